//! Keeping open files from being deleted.
//!
//! A cached file is held without asking. Nobody else can delete it before recalling the right to cache it,
//! so the service need hear of the hold only before that right goes, or this client removes a name.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use stripefs_driver::{Error as DriverError, Session};
use stripefs_wire::meta::{Hold, MAX_PAGE_ENTRIES, MetaOperation};
use stripefs_wire::{ObjectId, SessionId, meta_calls};

use crate::accounts::Accounts;
use crate::control::deferrals::Deferrals;
use crate::error::Result;
use crate::inodes::{Inode, Inodes};
use crate::stakes::Stakes;

pub(crate) struct Holds {
    pub session: Arc<Session>,
    pub inodes: Arc<Inodes>,
    pub stakes: Arc<Stakes>,
    pub deferrals: Arc<Deferrals>,
    pub accounts: Arc<Accounts>,
    pub untold: Untold,
}

#[derive(Default)]
pub(crate) struct Untold {
    state: Mutex<State>,
    /// Held while holds are told of or closed, so that a close never overtakes its opening.
    turn: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct State {
    holds: BTreeMap<ObjectId, (SessionId, u64)>,
    removals: usize,
}

/// While it lives, every opening asks the service.
pub(crate) struct Removal<'a>(&'a Untold);

impl Drop for Removal<'_> {
    fn drop(&mut self) {
        self.0.state.lock().removals -= 1;
    }
}

impl Holds {
    pub fn new_hold(&self, inode: ObjectId) -> Hold {
        let hold = Hold { inode, token: self.session.next_number() };
        self.session.note_hold(hold);
        hold
    }

    /// Sees to it that the file is held.
    pub async fn hold(&self, inode: &Arc<Inode>) -> Result<()> {
        loop {
            let session = self.stakes.catch_up();
            self.accounts.retire_if_expired(inode, session).await;
            if inode.state.lock().is_held(session) || self.hold_untold(inode) {
                return Ok(());
            }
            self.deferrals.flush_to(inode).await?;
            let (hold, asked) = (self.new_hold(inode.id), self.inodes.asking_in(session));
            let opened = self.session.call(meta_calls::open(hold)).await;
            self.note_opening(inode, session, hold, opened.is_ok());
            self.inodes.absorb([&opened?], asked);
        }
    }

    /// An opening that failed may have got through, so it is closed later like any other.
    pub fn note_opening(&self, inode: &Inode, session: SessionId, hold: Hold, is_granted: bool) {
        let held = &mut inode.state.lock().hold;
        let (held_in, token) = held.unwrap_or_default();
        *held = Some((if is_granted { session.max(held_in) } else { held_in }, hold.token.max(token)));
    }

    /// Says whether the file could be held without asking.
    fn hold_untold(&self, inode: &Inode) -> bool {
        let (state, untold) = (&mut *inode.state.lock(), &mut *self.untold.state.lock());
        let is_safe = self.inodes.is_cached(state)
            && state.published.may_cache
            && state.published.links > 0
            && !self.inodes.is_pending(state);
        let Some(session) = state.cached_in.filter(|_| is_safe && untold.removals == 0) else { return false };
        let held = (session, self.new_hold(inode.id).token);
        untold.holds.insert(inode.id, held);
        state.hold = Some(held);
        true
    }

    pub async fn tell(&self) -> Result<()> {
        if self.untold.state.lock().holds.is_empty() {
            return Ok(());
        }
        let _turn = self.untold.turn.lock().await;
        let (session, holds) = (self.session.id(), self.untold.state.lock().holds.clone());
        let current = holds.iter().filter(|(_, (held_in, _))| *held_in == session);
        let open = Vec::from_iter(current.map(|(inode, (_, token))| Hold { inode: *inode, token: *token }));
        for page in open.chunks(MAX_PAGE_ENTRIES as usize) {
            let declaration = MetaOperation::Redeclare { open: page.into(), locks: Vec::new(), last: false };
            match self.session.call_within(Some(session), declaration).await {
                // The next session holds the open files afresh.
                Ok(()) | Err(DriverError::Fenced) => {}
                Err(error) => return Err(error.into()),
            }
        }
        self.untold.state.lock().holds.retain(|inode, hold| holds.get(inode) != Some(hold));
        Ok(())
    }

    /// Must come before any change that can take a file's last name.
    pub async fn begin_removal(&self) -> Result<Removal<'_>> {
        self.untold.state.lock().removals += 1;
        let removal = Removal(&self.untold);
        self.tell().await.map(|()| removal)
    }

    pub async fn close(&self, holds: Vec<Hold>) -> Result<()> {
        // A close must not overtake the creation that opened the file.
        let flushed = if holds.is_empty() { Ok(()) } else { self.deferrals.flush().await };
        let _turn = self.untold.turn.lock().await;
        for hold in &holds {
            let untold = &mut self.untold.state.lock().holds;
            if untold.get(&hold.inode).is_some_and(|(_, token)| *token <= hold.token) {
                untold.remove(&hold.inode);
            }
        }
        flushed.and(self.session.close(holds).await.map_err(Into::into))
    }
}
