//! Opening a cached file without asking. Nobody else can delete it before recalling the right to cache
//! it, so the service need hear of the hold only before that right goes, or this mount removes a name.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use stripefs_driver::{Error as DriverError, Result};
use stripefs_wire::meta::{Hold, MAX_PAGE_ENTRIES, MetaOperation};
use stripefs_wire::{ObjectId, SessionId};

use crate::Filesystem;
use crate::inodes::Inode;

#[derive(Default)]
pub struct UntoldHolds {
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
pub struct Removal<'a>(&'a UntoldHolds);

impl Drop for Removal<'_> {
    fn drop(&mut self) {
        self.0.state.lock().removals -= 1;
    }
}

impl Filesystem {
    /// Says whether the file could be held that way.
    pub(super) fn hold_untold(&self, inode: &Inode) -> bool {
        let (state, untold) = (&mut *inode.state.lock(), &mut *self.files.untold.state.lock());
        let is_safe = self.is_cached(state)
            && state.published.may_cache
            && state.published.links > 0
            && !self.inodes.is_pending(state);
        let Some(session) = state.cached_in.filter(|_| is_safe && untold.removals == 0) else { return false };
        let (_, Hold { token, .. }) = self.new_hold(inode);
        untold.holds.insert(inode.id, (session, token));
        state.file.hold = Some((session, token));
        true
    }

    pub(crate) async fn tell_holds(&self) -> Result<()> {
        let untold = &self.files.untold;
        if untold.state.lock().holds.is_empty() {
            return Ok(());
        }
        let _turn = untold.turn.lock().await;
        let (session, holds) = (self.session().id(), untold.state.lock().holds.clone());
        let current = holds.iter().filter(|(_, (held_in, _))| *held_in == session);
        let open = Vec::from_iter(current.map(|(inode, (_, token))| Hold { inode: *inode, token: *token }));
        for page in open.chunks(MAX_PAGE_ENTRIES as usize) {
            let declaration =
                MetaOperation::Redeclare { open: page.into(), locks: Vec::new(), batches: 0, last: false };
            match self.session().call_within(Some(session), declaration).await {
                // The next session holds the open files afresh.
                Ok(_) | Err(DriverError::Fenced) => {}
                Err(error) => return Err(error),
            }
        }
        untold.state.lock().holds.retain(|inode, hold| holds.get(inode) != Some(hold));
        Ok(())
    }

    /// Must come before any change that can take a file's last name.
    pub(crate) async fn begin_removal(&self) -> Result<Removal<'_>> {
        self.files.untold.state.lock().removals += 1;
        let removal = Removal(&self.files.untold);
        self.tell_holds().await.map(|()| removal)
    }

    pub(super) async fn close_holds(&self, holds: Vec<Hold>) -> Result<()> {
        let _turn = self.files.untold.turn.lock().await;
        for hold in &holds {
            let untold = &mut self.files.untold.state.lock().holds;
            if untold.get(&hold.inode).is_some_and(|(_, token)| *token <= hold.token) {
                untold.remove(&hold.inode);
            }
        }
        self.session().close(holds).await
    }
}
