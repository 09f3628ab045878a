//! Changes that have been made in memory, and sending them in order and one batch at a time.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use stripefs_driver::{Error as DriverError, Session};
use stripefs_wire::meta::{Attributes, Change, MetaError};
use stripefs_wire::sharing::{Deferred, MAX_BATCH_CHANGES};
use stripefs_wire::{Latest, ObjectId, SessionId, meta_calls};
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::edit::{Edit, Mandate};
use crate::caches::Caches;
use crate::error::Result;
use crate::inodes::{Asked, Inode, Inodes};
use crate::losses::Losses;
use crate::stakes::{Stake, Stakes};
use crate::state::Event;
use crate::write_back::WriteBack;

/// Bounds the queue, and what a crash can lose.
const MAX_DEFERRED: usize = 4096;
/// How long a change waits for others to go with it.
const GATHERING_TIME: Duration = Duration::from_millis(20);
const RETRY_PAUSE: Duration = Duration::from_millis(100);

pub(crate) struct Deferrals {
    pub session: Arc<Session>,
    pub inodes: Arc<Inodes>,
    pub caches: Arc<Caches>,
    pub losses: Arc<Losses>,
    pub stakes: Arc<Stakes>,
    pub write_back: Arc<WriteBack>,
    pub queue: Queue,
}

#[derive(Default)]
pub(crate) struct Queue {
    state: Mutex<State>,
    /// Rung when it stops being empty, and when someone waits for it.
    filled: Notify,
    hurried: Notify,
    landed: Latest<u64>,
}

#[derive(Default)]
struct State {
    mandate: Mandate,
    changes: VecDeque<Deferred>,
    /// The number of the last change.
    last: u64,
    batches: u64,
}

/// The directories whose entries a change is to.
pub(crate) fn directories_of(change: &Change) -> Vec<ObjectId> {
    match change {
        Change::Create { at, .. } | Change::Remove { at, .. } => vec![at.directory],
        Change::Rename { from, to, .. } if from.directory == to.directory => vec![to.directory],
        Change::Rename { from, to, .. } => vec![from.directory, to.directory],
        _ => Vec::new(),
    }
}

impl Deferrals {
    /// `None` while an earlier session's changes are still in the queue, and for a session that has ended.
    pub fn with_mandate<T>(&self, session: SessionId, work: impl FnOnce(&mut Mandate) -> T) -> Option<T> {
        let state = &mut *self.queue.state.lock();
        if state.mandate.session < session && state.changes.is_empty() {
            *state = State {
                mandate: Mandate { session, ..Mandate::default() },
                last: state.last,
                ..State::default()
            };
        }
        (state.mandate.session == session).then(|| work(&mut state.mandate))
    }

    /// Returns the inode that the change is about, unless the service must make it.
    pub fn defer(&self, session: SessionId, change: &Change) -> Option<Arc<Inode>> {
        let State { mandate, changes, last, .. } = &mut *self.queue.state.lock();
        let has_room = changes.len() < MAX_DEFERRED && self.inodes.entry_budget.has_room();
        if mandate.held.is_empty()
            || mandate.session != session
            || !has_room
            || self.session.lease_left(session).is_zero()
        {
            return None;
        }
        let (inodes, losses, time) = (&*self.inodes, &*self.losses, self.session.now());
        let is_only_mount = self.session.is_only_mount();
        let edit = Edit {
            inodes,
            losses,
            mandate,
            number: *last + 1,
            time,
            is_only_mount,
            seen: Vec::with_capacity(4),
        };
        let (deferred, subject) = edit.make(change).ok()?;
        *last += 1;
        changes.push_back(deferred);
        if changes.len() == 1 {
            self.queue.filled.notify_one();
        }
        Some(subject)
    }

    /// Waits until the service has every change that has been deferred, or they have been lost.
    pub async fn flush(&self) -> Result<()> {
        let last = self.queue.state.lock().last;
        if self.queue.landed.get() < last {
            self.queue.hurried.notify_one();
            let landing =
                timeout(self.session.patience, self.queue.landed.wait_for(|landed| *landed >= last));
            landing.await.map_err(|_| MetaError::Contended)?;
        }
        Ok(())
    }

    /// The same, if any of them is to `inode`.
    pub async fn flush_to(&self, inode: &Inode) -> Result<()> {
        let is_pending = self.inodes.is_pending(&inode.state.lock());
        if is_pending { self.flush().await } else { Ok(()) }
    }

    /// Waits until a new file has its nodes.
    pub async fn await_placement(&self, inode: &Arc<Inode>) -> Result<()> {
        if !inode.state.lock().is_unplaced {
            return Ok(());
        }
        let flushed = Box::pin(self.flush()).await;
        self.check_placed(inode).map_err(|lost| flushed.err().unwrap_or(lost))
    }

    /// For when a file should have its nodes. If it has none, its writes are lost.
    fn check_placed(&self, inode: &Arc<Inode>) -> Result<()> {
        let state = &mut *inode.state.lock();
        if !state.is_unplaced {
            return Ok(());
        }
        self.stakes.note_unanswered(self.session.id());
        self.write_back.apply(inode, state, Event::RightLost);
        Err(DriverError::Fenced.into())
    }

    /// Never returns.
    pub async fn send_batches(&self) {
        loop {
            let waiting = self.queue.state.lock().changes.len();
            if waiting == 0 {
                self.queue.filled.notified().await;
                continue;
            } else if waiting < MAX_BATCH_CHANGES {
                let _hurried_or_due = timeout(GATHERING_TIME, self.queue.hurried.notified()).await;
            }
            let mut due = self.queue.state.lock().changes.len();
            while due > 0 {
                due = self.send_batch().await.map_or(0, |sent| due.saturating_sub(sent));
            }
        }
    }

    /// Returns how many changes landed, unless the session has ended.
    async fn send_batch(&self) -> Option<usize> {
        let (session, sequence, changes) = {
            let state = self.queue.state.lock();
            let changes = Vec::from_iter(state.changes.iter().take(MAX_BATCH_CHANGES).cloned());
            (state.mandate.session, state.batches + 1, changes)
        };
        loop {
            let asked = self.inodes.asking_in(session);
            match self.session.call_within(Some(session), meta_calls::batch(sequence, changes.clone())).await
            {
                Ok((touched, refused)) => {
                    let refused = refused.into_iter().filter_map(|place| changes.get(usize::from(place)));
                    self.land(changes.len(), &touched, refused.collect(), asked).await;
                    return Some(changes.len());
                }
                Err(DriverError::Fenced) => {
                    self.lose_all().await;
                    return None;
                }
                Err(error) => tracing::warn!("Cannot send a batch of changes, and will try again: {error}."),
            }
            sleep(RETRY_PAUSE).await;
        }
    }

    async fn land(&self, count: usize, touched: &[Attributes], refused: Vec<&Deferred>, asked: Asked) {
        self.stakes.raise(asked.session, touched.iter().map(Stake::of_change));
        for Deferred { subject, change, .. } in &refused {
            tracing::error!("The service refused a change to inode {subject} that had returned.");
            self.losses.note_changes(directories_of(change).into_iter().chain([*subject]));
        }
        let landed = {
            let state = &mut *self.queue.state.lock();
            state.changes.drain(..count);
            state.batches += 1;
            // Their placement comes first: once they are not pending, others take them to have it.
            touched.iter().for_each(|attributes| self.place(attributes));
            let landed = state.last - state.changes.len() as u64;
            self.inodes.note_landed(landed);
            self.inodes.absorb(touched, asked);
            landed
        };
        let refused_files = refused.iter().filter_map(|deferred| self.inodes.get(deferred.subject));
        refused_files.for_each(|inode| _ = self.check_placed(&inode));
        // New inodes have been cached on the strength of our control, which may be about to go.
        let uncovered = touched.iter().filter(|attributes| !attributes.may_cache && attributes.links > 0);
        self.caches.forget(uncovered.map(|attributes| attributes.inode).collect()).await;
        if !refused.is_empty() {
            self.caches.forget_all().await;
        }
        touched.iter().for_each(|attributes| self.inodes.drop_if_forgotten(attributes.inode));
        self.queue.landed.set(landed);
    }

    /// Gives a new file the group that the service has chosen, and lets its writes go.
    fn place(&self, attributes: &Attributes) {
        let Some(inode) = self.inodes.get(attributes.inode) else { return };
        let state = &mut *inode.state.lock();
        if let Some(placement) = attributes.placement.filter(|_| std::mem::take(&mut state.is_unplaced)) {
            state.published.placement = Some(placement);
            self.write_back.apply(&inode, state, Event::Placed(placement.group));
        }
    }

    async fn lose_all(&self) {
        let (last, changed) = {
            let state = &mut *self.queue.state.lock();
            tracing::error!(
                "The session has ended, and {} changes to names were lost with it.",
                state.changes.len()
            );
            let mandate = Mandate { session: SessionId(state.mandate.session.0 + 1), ..Mandate::default() };
            *state = State { mandate, last: state.last, ..State::default() };
            let mut changed = self.inodes.all();
            changed.retain(|inode| self.inodes.is_pending(&inode.state.lock()));
            self.losses.note_changes(changed.iter().map(|inode| inode.id));
            for inode in &changed {
                inode.state.lock().stop_caching();
                _ = self.check_placed(inode);
            }
            self.inodes.note_landed(state.last);
            (state.last, changed)
        };
        self.caches.forget(changed.iter().map(|inode| inode.id).collect()).await;
        self.queue.landed.set(last);
    }
}
