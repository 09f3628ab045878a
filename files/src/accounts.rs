//! Taking a lone writer's writes through their stages: stored, durable, and published.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use stripefs_driver::{Driver, Error as DriverError, File};
use stripefs_wire::label::SizeNote;
use stripefs_wire::meta::{Attributes, Change, Progress};
use stripefs_wire::{ObjectId, SessionId};

use crate::control::deferrals::Deferrals;
use crate::error::{Error, Result};
use crate::inodes::{Inode, InodeState};
use crate::losses::Losses;
use crate::service::Service;
use crate::stakes::{Stake, Stakes};
use crate::state::{Account, EVERYTHING, Event, Phase, Sharer, WriterEvent};
use crate::write_back::WriteBack;

pub(crate) struct Accounts {
    pub driver: Arc<Driver>,
    pub losses: Arc<Losses>,
    pub stakes: Arc<Stakes>,
    pub write_back: Arc<WriteBack>,
    pub deferrals: Arc<Deferrals>,
    pub service: Arc<Service>,
}

/// A file's turn to be synced.
pub(crate) struct Syncing<'a>(&'a Arc<Inode>);

impl<'a> Syncing<'a> {
    pub fn if_free(inode: &'a Arc<Inode>) -> Option<Self> {
        Self::take(inode, &mut inode.state.lock())
    }

    pub async fn in_turn(inode: &'a Arc<Inode>) -> Self {
        inode.wait_for(|state| Self::take(inode, state)).await
    }

    fn take(inode: &'a Arc<Inode>, state: &mut InodeState) -> Option<Self> {
        (!std::mem::replace(&mut state.is_syncing, true)).then(|| Self(inode))
    }
}

impl Drop for Syncing<'_> {
    fn drop(&mut self) {
        self.0.state.lock().is_syncing = false;
        self.0.progress.notify_waiters();
    }
}

impl Accounts {
    /// Waits until the nodes have all that was written to `range`, or it has failed.
    pub async fn store_range(&self, inode: &Arc<Inode>, range: &Range<u64>) {
        self.store(inode, WriterEvent::Send(range.clone()), range).await;
    }

    pub async fn store_all(&self, inode: &Arc<Inode>) {
        self.store(inode, WriterEvent::Seal, &EVERYTHING).await;
    }

    async fn store(&self, inode: &Arc<Inode>, sending: WriterEvent<'_>, range: &Range<u64>) {
        let has_landed = |state: &InodeState, last| {
            state.access.writer().is_none_or(|writer| writer.flights.have_landed(last, range))
        };
        let last = {
            let state = &mut *inode.state.lock();
            if state.access.writer().is_some() {
                self.write_back.apply(inode, state, Event::Writer(sending));
            }
            let last = state.access.writer().map(|writer| writer.flights.last());
            let Some(last) = last.filter(|last| !has_landed(state, *last)) else { return };
            last
        };
        // Without nodes, the writes have been counted as lost.
        if self.deferrals.await_placement(inode).await.is_ok() {
            inode.wait_for(|state| has_landed(state, last).then_some(())).await;
        }
    }

    /// Makes all that has been written durable.
    pub async fn sync_data(&self, inode: &Arc<Inode>) -> Result<()> {
        self.store_all(inode).await;
        self.sync_stored(vec![Syncing::in_turn(inode).await], self.driver.session.patience).await
    }

    /// Makes what is stored durable.
    pub async fn sync_stored(&self, turns: Vec<Syncing<'_>>, patience: Duration) -> Result<()> {
        let begin = |Syncing(inode): &Syncing| {
            let state = &mut *inode.state.lock();
            let is_due = state.access.writer().is_some_and(|writer| writer.stored != writer.durable);
            is_due
                .then(|| self.write_back.apply(inode, state, Event::Writer(WriterEvent::SyncBegan)))
                .is_some()
        };
        let due = Vec::from_iter(turns.into_iter().filter(begin));
        if due.is_empty() {
            return Ok(());
        }
        let objects: Vec<ObjectId> = due.iter().map(|Syncing(inode)| inode.id).collect();
        let failures = self.driver.sync(&objects, patience).await;
        for Syncing(inode) in &due {
            let result = failures.get(&inode.id).cloned().map_or(Ok(()), Err);
            self.write_back.tell_writer(inode, WriterEvent::SyncEnded(result));
        }
        failures.into_values().next().map_or(Ok(()), |error| Err(error.into()))
    }

    pub async fn publish_in_turn(&self, inode: &Arc<Inode>, syncs: bool) -> Result<()> {
        let _turn = inode.turn.lock().await;
        self.publish(std::slice::from_ref(inode), syncs).await
    }

    /// Tells the metadata service what has changed, and with `syncs` has it make that and all before it durable.
    /// The caller has each inode's turn.
    pub async fn publish(&self, inodes: &[Arc<Inode>], syncs: bool) -> Result<()> {
        let (session, mark) = (self.stakes.catch_up(), self.losses.mark());
        let (mut accounts, mut sent) = (Vec::new(), Vec::new());
        for inode in inodes {
            self.retire_if_expired(inode, session).await;
            let state = &mut *inode.state.lock();
            if let Some((progress, account)) = state.access.account(syncs) {
                let has_changes = state.access.writer().is_some_and(|writer| writer.now.change > 0);
                self.write_back.apply(inode, state, Event::Writer(WriterEvent::AccountSent));
                accounts.push(Progress {
                    is_incomplete: self.losses.incompleteness(inode.id).is_some(),
                    ..progress
                });
                sent.push((inode, account, has_changes));
            }
        }
        let is_synced = !accounts.is_empty() && self.give_accounts(session, accounts, sent, syncs).await?;
        if syncs && !is_synced {
            self.service.sync().await?;
        }
        inodes.iter().try_for_each(|inode| self.losses.check_since(inode.id, mark))
    }

    /// Says whether the session lasted.
    async fn give_accounts(
        &self,
        session: SessionId,
        accounts: Vec<Progress>,
        sent: Vec<(&Arc<Inode>, Account, bool)>,
        syncs: bool,
    ) -> Result<bool> {
        let cover = self.stakes.cover();
        let accepted = match self.service.send(session, Change::Publish(accounts)).await {
            Err(Error::Driver(DriverError::Fenced | DriverError::Interrupted)) => None,
            accepted => Some(accepted?),
        };
        if syncs && accepted.is_some() && cover.session == session {
            self.stakes.settle(cover);
        }
        for (inode, account, has_changes) in sent {
            match accepted.iter().flatten().find(|attributes| attributes.inode == inode.id) {
                Some(attributes) => {
                    self.stakes.raise(session, (has_changes && !syncs).then_some(Stake::Writes(inode.id)));
                    self.accept(inode, account, attributes);
                }
                None => self.retire(inode).await,
            }
        }
        Ok(accepted.is_some())
    }

    fn accept(&self, inode: &Arc<Inode>, account: Account, attributes: &Attributes) {
        let state = &mut *inode.state.lock();
        let event = match state.access.writer() {
            Some(writer)
                if matches!(state.access.phase(), Some(Phase::Leaving { .. } | Phase::Overtaken)) =>
            {
                let (file, has_sites) = (
                    File { note: SizeNote::of(attributes), ..writer.file }.shared(attributes.lock_session),
                    self.driver.session.sites().is_some(),
                );
                Event::Left((attributes.sharers > 0).then(|| Box::new(Sharer::new(file, has_sites))))
            }
            _ => Event::Writer(WriterEvent::AccountAccepted(account)),
        };
        self.write_back.apply(inode, state, event);
    }

    /// Drops a writer that may no longer write. What it had not made durable is lost, and is reported.
    async fn retire(&self, inode: &Arc<Inode>) {
        self.write_back.tell(inode, Event::RightLost);
        await_retirement(inode).await;
    }

    /// A writer from an earlier session knows a size that the file may no longer have.
    pub async fn retire_if_expired(&self, inode: &Arc<Inode>, session: SessionId) {
        {
            let state = &mut *inode.state.lock();
            if state.access.writer().is_some_and(|writer| writer.file.session < Some(session)) {
                self.write_back.apply(inode, state, Event::RightLost);
            }
            if state.access.phase() != Some(Phase::Fenced) {
                return;
            }
        }
        await_retirement(inode).await;
    }
}

async fn await_retirement(inode: &Inode) {
    inode.wait_for(|state| (state.access.phase() != Some(Phase::Fenced)).then_some(())).await;
}
