//! Taking control of directories, and giving it back.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use stripefs_driver::Session;
use stripefs_wire::meta::{Change, MetaOperation};
use stripefs_wire::sharing::Right;
use stripefs_wire::{ObjectId, SessionId, meta_calls};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};

use super::deferrals::{Deferrals, directories_of};
use crate::error::Result;
use crate::inodes::Inodes;
use crate::service::Service;

/// Control is given up after this long without a change under it.
const IDLE_LIFE: Duration = Duration::from_secs(1);
/// Control takes more requests than a lone change does, so it is asked for only when changes come this close.
const BURST_GAP: Duration = Duration::from_millis(100);
/// After a refusal, the directory is not asked for again for this long.
const REFUSAL_LIFE: Duration = Duration::from_millis(500);
/// A run of removals that the service had to make may cost others this many cached inodes for each.
const RECALLS_PER_REMOVAL: u32 = 128;

pub struct Control {
    pub(crate) session: Arc<Session>,
    pub(crate) inodes: Arc<Inodes>,
    pub(crate) deferrals: Arc<Deferrals>,
    pub(crate) service: Arc<Service>,
    pub(crate) seeking: Seeking,
}

#[derive(Default)]
pub(crate) struct Seeking {
    is_off: AtomicBool,
    /// Held while control is being taken or given back.
    turn: tokio::sync::Mutex<()>,
    /// Renames that could put what others hold under our control.
    renames: AtomicUsize,
    last_change: Mutex<Option<Instant>>,
    /// How many of the last changes of this burst were removals.
    removals: AtomicU32,
    refused: Mutex<BTreeMap<ObjectId, Instant>>,
    taken: Notify,
}

/// Keeps control from being taken for as long as it lives.
pub(crate) struct Abstention<'a>(&'a AtomicUsize);

impl Drop for Abstention<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::SeqCst);
    }
}

impl Control {
    /// From now on, every change to a name waits for the metadata service.
    pub fn switch_off(&self) {
        self.seeking.is_off.store(true, Ordering::Relaxed);
    }

    fn is_worth_seeking(&self, directories: &[ObjectId], now: Instant) -> bool {
        let Seeking { is_off, renames, last_change, removals, refused, .. } = &self.seeking;
        let is_burst = !directories.is_empty()
            && last_change.lock().replace(now).is_some_and(|last| now < last + BURST_GAP);
        if !is_burst {
            removals.store(0, Ordering::Relaxed);
        }
        let refused = &mut *refused.lock();
        refused.retain(|_, when| now < *when + REFUSAL_LIFE);
        is_burst
            && !directories.iter().any(|directory| refused.contains_key(directory))
            && !is_off.load(Ordering::Relaxed)
            && renames.load(Ordering::SeqCst) == 0
    }

    /// Gets what `change` lacks to be deferred, if that is worth asking for. Unless nothing was got,
    /// returns the directories that have come under control.
    pub(crate) async fn seek(&self, session: SessionId, change: &Change) -> Option<Vec<ObjectId>> {
        let (mut directories, now, _turn) =
            (directories_of(change), Instant::now(), self.seeking.turn.try_lock().ok()?);
        if !self.is_worth_seeking(&directories, now) {
            return None;
        }
        let removals = self.count_removal(change);
        let needs_numbers = self.deferrals.with_mandate(session, |mandate| {
            // Only deep control covers the files that are removed.
            directories.retain(|directory| {
                let control = mandate.controller(&self.inodes, *directory);
                control.is_none_or(|(_, right)| right == Right::Shallow && removals.is_power_of_two())
            });
            mandate.numbers.is_empty() && matches!(change, Change::Create { .. })
        })?;
        for directory in &directories {
            let Ok(right) = self.ask_for(session, *directory, removals).await else {
                self.seeking.refused.lock().insert(*directory, now);
                return None;
            };
            self.deferrals.with_mandate(session, |mandate| mandate.held.insert(*directory, (right, now)))?;
            self.seeking.taken.notify_one();
        }
        if needs_numbers
            && let Ok(numbers) = self.service.request(session, meta_calls::reserve_inodes()).await
        {
            self.deferrals.with_mandate(session, |mandate| mandate.numbers = numbers)?;
        }
        (needs_numbers || !directories.is_empty()).then_some(directories)
    }

    /// The length of the run of removals that `change` ends.
    fn count_removal(&self, change: &Change) -> u32 {
        let run = self.seeking.removals.load(Ordering::Relaxed).saturating_add(1);
        let run = if matches!(change, Change::Remove { .. }) { run } else { 0 };
        self.seeking.removals.store(run, Ordering::Relaxed);
        run
    }

    async fn ask_for(&self, session: SessionId, directory: ObjectId, removals: u32) -> Result<Right> {
        if removals > 0 && !self.session.is_only_mount() {
            let recall = MetaOperation::RecallBelow(directory, removals.saturating_mul(RECALLS_PER_REMOVAL));
            self.session.call_within(Some(session), recall).await?;
        }
        self.service.request(session, meta_calls::control(directory)).await
    }

    /// Stops using control of the chosen directories, and returns them.
    fn take(&self, session: SessionId, is_chosen: impl Fn(ObjectId, Instant) -> bool) -> Vec<ObjectId> {
        let taken = self.deferrals.with_mandate(session, |mandate| {
            mandate
                .held
                .extract_if(.., |directory, (_, used)| is_chosen(*directory, *used))
                .map(|(id, _)| id)
                .collect()
        });
        taken.unwrap_or_default()
    }

    async fn give_back(&self, session: SessionId, directories: Vec<ObjectId>) -> Result<()> {
        if directories.is_empty() {
            return Ok(());
        }
        self.service.request(session, meta_calls::change(Change::ReleaseControl(directories))).await.map(drop)
    }

    /// Tells the service all that was done under control of `directory`, and gives it back.
    pub(crate) async fn release(&self, directory: ObjectId) -> Result<()> {
        let (_turn, session) = (self.seeking.turn.lock().await, self.session.id());
        self.take(session, |held, _| held == directory);
        self.give_back(session, vec![directory]).await
    }

    /// Gives all control back, until the result is dropped.
    pub(crate) async fn abstain(&self, session: SessionId) -> Result<Abstention<'_>> {
        self.seeking.renames.fetch_add(1, Ordering::SeqCst);
        let (abstention, _turn) = (Abstention(&self.seeking.renames), self.seeking.turn.lock().await);
        self.give_back(session, self.take(session, |_, _| true)).await.map(|()| abstention)
    }

    /// For a service that has restarted and forgotten all control.
    pub(crate) async fn forget(&self) -> Result<()> {
        let _turn = self.seeking.turn.lock().await;
        self.take(self.session.id(), |_, _| true);
        self.deferrals.flush().await
    }

    /// Never returns.
    pub(crate) async fn release_idle(&self) {
        loop {
            if self.deferrals.with_mandate(self.session.id(), |mandate| mandate.held.is_empty())
                != Some(false)
            {
                self.seeking.taken.notified().await;
            }
            sleep(IDLE_LIFE / 4).await;
            let (_turn, session) = (self.seeking.turn.lock().await, self.session.id());
            if let Err(error) =
                self.give_back(session, self.take(session, |_, used| used.elapsed() >= IDLE_LIFE)).await
            {
                tracing::debug!("The service will have to recall control: {error}.");
            }
        }
    }
}
