//! An open file. Dropping it closes it, without waiting for anything.

use std::sync::Arc;

use stripefs_wire::SessionId;

use crate::error::{Error, Result};
use crate::inodes::{Inode, InodeState};
use crate::losses::{Listener, Losses, Reporter};
use crate::other_sites::OtherSites;
use crate::stakes::Stakes;
use crate::write_back::WriteBack;

/// What every handle refers to.
pub(crate) struct Ties {
    pub losses: Arc<Losses>,
    pub stakes: Arc<Stakes>,
    pub write_back: Arc<WriteBack>,
    pub other_sites: Arc<OtherSites>,
}

pub struct Handle {
    /// No other has had it.
    pub number: u64,
    pub inode: Arc<Inode>,
    pub writes: bool,
    listener: Listener,
    ties: Arc<Ties>,
}

impl Handle {
    /// It is counted at once, so that no background pass closes the file while it is being opened.
    pub(crate) fn new(number: u64, inode: Arc<Inode>, writes: bool, ties: Arc<Ties>) -> Self {
        {
            let state = &mut *inode.state.lock();
            state.handles += 1;
            state.write_handles += u32::from(writes);
        }
        Self { number, writes, listener: ties.losses.listen(inode.id), inode, ties }
    }

    /// What was lost before the opening was complete is no concern of this handle's.
    pub(crate) fn opened(mut self) -> Self {
        let session = self.ties.stakes.catch_up();
        self.listener = self.ties.losses.listen(self.inode.id);
        if self.writes {
            // A sync through it also answers for what other handles write.
            self.ties.other_sites.note_change(self.number, session);
        }
        self
    }

    /// Lets a handle that [`Self::check`] refuses be used again, for a caller that keeps track of what it lost.
    pub fn renew(&self) {
        self.ties.losses.renew(&self.listener);
        self.ties.other_sites.forget(self.number);
    }

    /// Fails, for as long as it is open, once it has lost a lock or its writes with a session.
    pub fn check(&self) -> Result<()> {
        self.ties.stakes.catch_up();
        self.ties
            .losses
            .check_fence(&self.listener, self.writes, || self.inode.state.lock().published.links > 0)
    }

    /// For changes to a cache of the file that could not be written back.
    pub fn note_refusal(&self, error: Error) {
        self.ties.losses.note_refusal(self.inode.id, error);
    }

    /// As [`Self::check`], and reports a loss to a write that someone waits for. The caller has caught up with the session.
    pub(crate) fn check_for_write(&self, state: &InodeState, is_awaited: bool) -> Result<()> {
        let reported =
            if is_awaited { self.ties.losses.report(&self.listener, Reporter::Write) } else { Ok(()) };
        reported.and(self.ties.losses.check_fence(&self.listener, self.writes, || state.published.links > 0))
    }

    pub(crate) fn report(&self, reporter: Reporter) -> Result<()> {
        let checked = self.check();
        self.ties.losses.report(&self.listener, reporter).and(checked)
    }

    pub(crate) fn note_change(&self, session: SessionId) {
        self.ties.losses.note_change_by(&self.listener);
        self.ties.other_sites.note_change(self.number, session);
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        if self.writes {
            self.ties.other_sites.forget(self.number);
        }
        let state = &mut *self.inode.state.lock();
        state.handles -= 1;
        state.write_handles -= u32::from(self.writes);
        state.read_aheads.remove(&self.number);
        self.ties.write_back.activate(&self.inode, state);
    }
}
