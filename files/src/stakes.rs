//! What the end of the session would cost: its locks, and the changes that the service has
//! acknowledged and may not have synced. A power loss that undoes one of those ends the session.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use parking_lot::Mutex;
use stripefs_driver::{Error as DriverError, Session};
use stripefs_wire::meta::Attributes;
use stripefs_wire::{ObjectId, SessionId};
use tokio::sync::Notify;
use tokio::time::Instant;

use crate::losses::Losses;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Stake {
    /// A change to names or attributes that touched the inode.
    Change(ObjectId),
    /// The size that goes with writes to the file.
    Writes(ObjectId),
}

#[derive(Default)]
struct State {
    session: SessionId,
    /// When it was first seen, unless it is the first.
    succeeded: Option<Instant>,
    /// Each with the count when it was last at stake.
    unsynced: BTreeMap<Stake, u64>,
    count: u64,
    locked: BTreeSet<ObjectId>,
}

pub(crate) struct Stakes {
    session: Arc<Session>,
    losses: Arc<Losses>,
    state: Mutex<State>,
    /// The state's session, to look at without its lock.
    caught_up_with: AtomicU64,
    raised: Notify,
    /// The last session in which a change went unanswered.
    unanswered_in: AtomicU64,
}

/// The stakes that a sync which begins now will cover.
#[derive(Clone, Copy)]
pub(crate) struct Cover {
    pub session: SessionId,
    count: u64,
}

impl Stake {
    pub fn of_change(touched: &Attributes) -> Self {
        Self::Change(touched.inode)
    }
}

impl Stakes {
    pub fn new(session: Arc<Session>, losses: Arc<Losses>) -> Self {
        Self {
            state: Mutex::new(State { session: session.id(), ..State::default() }),
            caught_up_with: AtomicU64::new(session.id().0),
            session,
            losses,
            raised: Notify::new(),
            unanswered_in: AtomicU64::new(0),
        }
    }

    /// Counts what an earlier session had at stake as lost. Must come before any look at the losses.
    pub fn catch_up(&self) -> SessionId {
        let session = self.session.id();
        if self.caught_up_with.load(SeqCst) != session.0 {
            return self.current().session;
        }
        session
    }

    fn current(&self) -> parking_lot::MutexGuard<'_, State> {
        let mut state = self.state.lock();
        let session = self.session.id();
        if state.session != session {
            let next = State { session, succeeded: Some(Instant::now()), ..State::default() };
            let ended = std::mem::replace(&mut *state, next);
            ended.unsynced.into_keys().for_each(|stake| self.lose(stake));
            ended.locked.into_iter().for_each(|file| self.losses.note_locks(file));
            self.caught_up_with.store(session.0, SeqCst);
        }
        state
    }

    fn lose(&self, stake: Stake) {
        match stake {
            Stake::Change(inode) => self.losses.note_changes([inode]),
            Stake::Writes(file) => self.losses.note_writes(file, DriverError::Fenced),
        }
    }

    /// For what the service has acknowledged to `session`.
    pub fn raise(&self, session: SessionId, stakes: impl IntoIterator<Item = Stake>) {
        let state = &mut *self.current();
        if state.session != session {
            return stakes.into_iter().for_each(|stake| self.lose(stake));
        }
        state.count += 1;
        let was_empty = state.unsynced.is_empty();
        state.unsynced.extend(stakes.into_iter().map(|stake| (stake, state.count)));
        if was_empty && !state.unsynced.is_empty() {
            self.raised.notify_one();
        }
    }

    pub fn succeeded(&self) -> Option<Instant> {
        self.current().succeeded
    }

    pub fn cover(&self) -> Cover {
        let state = self.current();
        Cover { session: state.session, count: state.count }
    }

    /// The sync has succeeded.
    pub fn settle(&self, cover: Cover) {
        let state = &mut *self.state.lock();
        if state.session == cover.session {
            state.unsynced.retain(|_, count| *count > cover.count);
        }
    }

    pub fn has_unsynced(&self) -> bool {
        !self.current().unsynced.is_empty()
    }

    pub async fn await_unsynced(&self) {
        while !self.has_unsynced() {
            self.raised.notified().await;
        }
    }

    pub fn note_unanswered(&self, session: SessionId) {
        self.unanswered_in.fetch_max(session.0, SeqCst);
    }

    /// Whether the service may count the session as the writer of a file that it does not know it has.
    pub fn may_have_stray_rights(&self, session: SessionId) -> bool {
        self.unanswered_in.load(SeqCst) == session.0
    }

    pub fn set_locked(&self, session: SessionId, file: ObjectId, is_locked: bool) {
        let state = &mut *self.current();
        match (state.session == session, is_locked) {
            (true, true) => _ = state.locked.insert(file),
            (true, false) => _ = state.locked.remove(&file),
            (false, true) => self.losses.note_locks(file),
            (false, false) => {}
        }
    }
}
