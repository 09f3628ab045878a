//! Control of directories, under which this mount changes names in memory and tells the service later.

mod batches;
mod changes;

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use stripefs_wire::meta::Change;
use stripefs_wire::sharing::{Deferred, Right};
use stripefs_wire::{Latest, ObjectId, SessionId, meta_calls};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};

use crate::Filesystem;
use crate::error::Result;

/// Control is given up after this long without a change under it.
const IDLE_LIFE: Duration = Duration::from_secs(1);
/// Control takes more requests than a lone change does, so it is asked for only when changes come this close.
const BURST_GAP: Duration = Duration::from_millis(100);
/// After a refusal, the directory is not asked for again for this long.
const REFUSAL_LIFE: Duration = Duration::from_millis(500);
/// A directory up to this size is listed when it comes under control, so that lookups need not ask.
const LISTED_ENTRIES: u32 = 64;

#[derive(Default)]
pub struct Control {
    pub is_off: AtomicBool,
    state: Mutex<State>,
    /// Held while control is being taken or given back.
    turn: tokio::sync::Mutex<()>,
    /// Renames that could put what others hold under our control.
    renames: AtomicUsize,
    /// Rung when the queue stops being empty, and when someone waits for it.
    queued: Notify,
    hurried: Notify,
    taken: Notify,
    landed: Latest<u64>,
    /// Deferred changes were lost with their session, and no sync has said so.
    pub has_lost_changes: AtomicBool,
}

#[derive(Default)]
struct State {
    session: SessionId,
    /// With when each was last used.
    held: BTreeMap<ObjectId, (Right, Instant)>,
    refused: BTreeMap<ObjectId, Instant>,
    last_change: Option<Instant>,
    numbers: Range<ObjectId>,
    queue: VecDeque<Deferred>,
    /// The number of the last change in the queue.
    deferred: u64,
    batches: u64,
}

/// The directories whose entries a change is to.
fn directories_of(change: &Change) -> Vec<ObjectId> {
    match change {
        Change::Create { at, .. } | Change::Remove { at, .. } => vec![at.directory],
        Change::Rename { from, to, .. } => vec![from.directory, to.directory],
        _ => Vec::new(),
    }
}

/// Keeps control from being taken for as long as it lives.
pub struct Abstention<'a>(&'a AtomicUsize);

impl Drop for Abstention<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::SeqCst);
    }
}

impl Filesystem {
    /// Gets what `change` lacks to be deferred, if that is worth asking for. Says whether anything was got.
    pub(crate) async fn seek_control(&self, change: &Change) -> bool {
        let (control, now, session) = (&self.control, Instant::now(), self.session().id());
        let (mut directories, Ok(turn)) = (directories_of(change), control.turn.try_lock()) else {
            return false;
        };
        let needs_numbers = {
            let state = &mut *control.state.lock();
            let is_burst = !directories.is_empty()
                && state.last_change.replace(now).is_some_and(|last| now < last + BURST_GAP);
            state.refused.retain(|_, when| now < *when + REFUSAL_LIFE);
            let is_refused = directories.iter().any(|directory| state.refused.contains_key(directory));
            if !is_burst
                || is_refused
                || control.is_off.load(Ordering::Relaxed)
                || control.renames.load(Ordering::SeqCst) > 0
            {
                return false;
            } else if state.session != session && state.queue.is_empty() {
                *state = State { session, deferred: state.deferred, ..State::default() };
            } else if state.session != session {
                return false;
            }
            directories.dedup();
            directories.retain(|directory| self.controller(state, *directory).is_none());
            state.numbers.is_empty() && matches!(change, Change::Create { .. })
        };
        for directory in &directories {
            let Ok(right) = self.request(meta_calls::control(*directory)).await else {
                control.state.lock().refused.insert(*directory, now);
                return false;
            };
            control.state.lock().held.insert(*directory, (right, now));
            control.taken.notify_one();
        }
        if needs_numbers && let Ok(numbers) = self.request(meta_calls::reserve_inodes()).await {
            control.state.lock().numbers = numbers;
        }
        // A listing may wait for another mount, which may be waiting for us to give control back.
        drop(turn);
        for directory in &directories {
            let is_listed =
                self.inodes.get(*directory).is_none_or(|inode| inode.state.lock().entries.is_complete());
            // This is only to learn the names. Whoever needs one that is not learnt meets the error.
            if !is_listed && self.attributes(*directory).await.is_ok() {
                let _listed_or_not = self.list(*directory, 0, LISTED_ENTRIES).await;
            }
        }
        needs_numbers || !directories.is_empty()
    }

    /// Tells the service all that was done under control of `directories`, and gives them back.
    pub(crate) async fn release_control(&self, directories: Vec<ObjectId>) -> Result<()> {
        let _turn = self.control.turn.lock().await;
        self.control.state.lock().held.retain(|directory, _| !directories.contains(directory));
        self.send(Change::ReleaseControl(directories)).await.map(drop)
    }

    /// Gives all control back, until the result is dropped.
    pub(crate) async fn abstain_from_control(&self) -> Result<Abstention<'_>> {
        self.control.renames.fetch_add(1, Ordering::SeqCst);
        let abstention = Abstention(&self.control.renames);
        let _turn = self.control.turn.lock().await;
        let held: Vec<ObjectId> = std::mem::take(&mut self.control.state.lock().held).into_keys().collect();
        if !held.is_empty() {
            self.send(Change::ReleaseControl(held)).await?;
        }
        Ok(abstention)
    }

    /// For a service that has restarted and forgotten all control. Returns how many batches it has applied.
    pub(crate) async fn forget_control(&self) -> Result<u64> {
        let _turn = self.control.turn.lock().await;
        self.control.state.lock().held.clear();
        self.flush_changes().await?;
        let state = self.control.state.lock();
        Ok(if state.session == self.session().id() { state.batches } else { 0 })
    }

    /// Never returns.
    pub(crate) async fn release_idle_control(&self) {
        loop {
            if self.control.state.lock().held.is_empty() {
                self.control.taken.notified().await;
            }
            sleep(IDLE_LIFE / 4).await;
            let is_idle = |(directory, (_, used)): (&ObjectId, &(Right, Instant))| {
                (used.elapsed() >= IDLE_LIFE).then_some(*directory)
            };
            let idle: Vec<ObjectId> = self.control.state.lock().held.iter().filter_map(is_idle).collect();
            if !idle.is_empty()
                && let Err(error) = self.release_control(idle).await
            {
                tracing::debug!(%error, "the service will have to recall control");
            }
        }
    }
}
