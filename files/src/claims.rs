//! Becoming a file's writer or one of its sharers, and ceasing to be.

use std::sync::Arc;

use stripefs_driver::{Driver, Error as DriverError, File};
use stripefs_wire::meta::{Attributes, Change, Hold};
use stripefs_wire::node::LockSession;
use stripefs_wire::sharing::Claim;
use stripefs_wire::{ObjectId, SessionId, meta_calls};
use tokio::time::Instant;

use crate::accounts::Accounts;
use crate::control::deferrals::Deferrals;
use crate::error::{Error, Result};
use crate::handle::Handle;
use crate::holds::Holds;
use crate::inodes::{Inode, Inodes, Turn};
use crate::service::Service;
use crate::shares::{Share, Shares};
use crate::stakes::Stakes;
use crate::state::{Event, Phase, Sharer, SharerEvent, Writer};
use crate::tails::Tails;
use crate::write_back::WriteBack;

pub struct Claims {
    pub(crate) driver: Arc<Driver>,
    pub(crate) inodes: Arc<Inodes>,
    pub(crate) stakes: Arc<Stakes>,
    pub(crate) write_back: Arc<WriteBack>,
    pub(crate) deferrals: Arc<Deferrals>,
    pub(crate) service: Arc<Service>,
    pub(crate) accounts: Arc<Accounts>,
    pub(crate) holds: Arc<Holds>,
    pub(crate) tails: Arc<Tails>,
    pub(crate) shares: Arc<Shares>,
    /// Held for reading from the request that makes a file until its writer is in place.
    pub(crate) creating: tokio::sync::RwLock<()>,
}

impl Claims {
    /// Waits, if need be, for other clients to give way. The right stays for as long as the turn is kept.
    pub(crate) async fn claim<'a>(
        &self,
        inode: &'a Arc<Inode>,
        claim: Claim,
    ) -> Result<(Turn<'a>, SessionId)> {
        let turn = inode.turn.lock().await;
        let session = self.service.in_session(|session| self.claim_in(session, inode, claim, &turn)).await?;
        Ok((turn, session))
    }

    async fn claim_in(
        &self,
        session: SessionId,
        inode: &Arc<Inode>,
        claim: Claim,
        turn: &Turn<'_>,
    ) -> Result<SessionId> {
        {
            let access = &inode.state.lock().access;
            if access.open_writer(session).is_some()
                || claim == Claim::Any && access.open_sharer(session).is_some()
            {
                return Ok(session);
            }
        }
        // If an earlier writer's last account is refused, the file's handles hear of that.
        match self.give_way(inode, turn, false).await {
            Err(Error::Driver(DriverError::Fenced)) if inode.state.lock().access.is_reading() => {}
            given => given?,
        }
        self.shares.give_up(inode, turn).await?;
        if !inode.state.lock().access.is_reading() {
            return Err(DriverError::Interrupted.into());
        }

        let (hold, asked) = (self.holds.new_hold(inode.id), self.inodes.asking_in(session));
        let opened = self.service.request(session, meta_calls::open_for_writing(hold, claim)).await;
        self.holds.note_opening(inode, session, hold, opened.is_ok());
        let attributes = opened?;
        self.service.take_in(std::slice::from_ref(&attributes), asked).await;
        let (file, has_sites) =
            (File { session: Some(session), ..File::new(&attributes)? }, self.has_sites());
        let event = match attributes.sharers {
            0 => Event::Granted(
                Phase::Fencing,
                Box::new(Writer::new(file.exclusive(attributes.lock_session), &attributes, has_sites)),
            ),
            _ => Event::Joined(Box::new(Sharer::new(file.shared(attributes.lock_session), has_sites))),
        };
        self.write_back.tell(inode, event);
        inode.state.lock().stint.began = Some(Instant::now());
        let fenced = self.fence(inode, &attributes, file).await;
        self.write_back.tell(inode, if fenced.is_ok() { Event::PredecessorFenced } else { Event::Recalled });
        fenced.map(|()| session)
    }

    fn has_sites(&self) -> bool {
        self.driver.session.sites().is_some()
    }

    /// Makes a file with `make`, which must open it under the token that it is given, and becomes its writer.
    pub(crate) async fn claim_new<F>(&self, session: SessionId, make: impl FnOnce(u64) -> F) -> Result<Handle>
    where
        F: Future<Output = Result<Handle>>,
    {
        let (_creating, token) = (self.creating.read().await, self.driver.session.next_number());
        let handle = make(token).await?;
        let (inode, hold) = (&handle.inode, Hold { inode: handle.inode.id, token });
        self.driver.session.note_hold(hold);
        self.holds.note_opening(inode, session, hold, true);
        {
            let (_turn, first) = (inode.turn.lock().await, LockSession::default());
            let state = &mut *inode.state.lock();
            // Another call may have found the new name and claimed the file already.
            if state.access.is_reading()
                && (state.published.content_revision, state.published.lock_session) == (0, first)
            {
                let file = File { session: Some(session), ..File::new(&state.published)? }.exclusive(first);
                let writer = Box::new(Writer::of_new_file(file, &state.published, self.has_sites()));
                let phase = if state.is_unplaced { Phase::Unplaced } else { Phase::Writing };
                self.write_back.apply(inode, state, Event::Granted(phase, writer));
            }
        }
        Ok(handle)
    }

    /// A share that a power loss at the service cannot take away unnoticed, for a client that holds no other rights.
    pub async fn share(&self, handle: &Handle) -> Result<Share> {
        let inode = &handle.inode;
        let share = match self.shares.take(inode, self.service.await_session().await?) {
            Some(share) => share,
            None => {
                let (turn, session) = self.claim(inode, Claim::Any).await?;
                self.give_way(inode, &turn, true).await?;
                self.shares.take(inode, session).ok_or(Error::FENCED)?
            }
        };
        if inode.state.lock().access.sharer().is_some_and(|sharer| !sharer.is_secured) {
            self.service.sync().await?;
            self.write_back.tell(inode, Event::Sharer(SharerEvent::Secured));
        }
        handle.check().map(|()| share)
    }

    /// After a writer's death, shuts it out on every node before the file is used.
    pub(crate) async fn fence(&self, inode: &Inode, attributes: &Attributes, file: File) -> Result<()> {
        if attributes.is_abandoned && inode.state.lock().fenced != Some(attributes.lock_session) {
            self.driver.fence(&file.shared(attributes.lock_session)).await?;
            inode.state.lock().fenced = Some(attributes.lock_session);
        }
        Ok(())
    }

    /// Makes all that a lone writer wrote durable and gives the file up, or else goes on as one of its sharers.
    pub(crate) async fn give_way(&self, inode: &Arc<Inode>, turn: &Turn<'_>, may_share: bool) -> Result<()> {
        if inode.state.lock().access.writer().is_none() {
            return Ok(());
        }
        self.deferrals.await_placement(inode).await?;
        let (is_draining, then_shares) = {
            let state = &mut *inode.state.lock();
            self.write_back.apply(inode, state, Event::Recalled);
            (
                state.access.keeper() == Some(self.driver.session.id()),
                may_share && self.write_back.is_in_use(state),
            )
        };
        if is_draining {
            // Without a clean tail it gets no share, and that must not keep the file from others.
            if then_shares && let Err(error) = self.tails.clean(inode, turn).await {
                tracing::warn!("Cannot free the space past the end of inode {}: {error}.", inode.id);
            }
            self.accounts.sync_data(inode).await?;
            self.driver.settle_synced().await;
            self.write_back.tell(inode, Event::Drained { then_shares });
        }
        // The notices go first. A reader that overtook them would take the writes for torn ones, and mend them.
        let published = self.accounts.publish(std::slice::from_ref(inode), false);
        tokio::join!(biased; self.driver.deliver_notices(), published).1
    }

    /// For a recall of a right to write that this client may have got by a request that went unanswered.
    pub(crate) async fn disclaim(&self, id: ObjectId) -> Result<()> {
        let session = self.driver.session.id();
        if !self.stakes.may_have_stray_rights(session) {
            return Ok(());
        }
        drop(self.creating.write().await);
        let asked = self.inodes.asking_in(session);
        let inode = match self.inodes.get(id) {
            Some(inode) => inode,
            None => self.inodes.admit(self.driver.session.call(meta_calls::placement(id)).await?, asked),
        };
        let _turn = inode.turn.lock().await;
        if inode.state.lock().access.is_reading() {
            self.service.send(session, Change::Disclaim(id)).await?;
        }
        Ok(())
    }
}
