//! Queries and changes, each of which first waits for the rights in its way to be given back. And file locks.

use std::ops::ControlFlow;
use std::time::Duration;

use stripefs_kv::Records;
use stripefs_layout::Layout;
use stripefs_wire::meta::{Change, MetaAnswer, MetaError, MetaReply, Query, TICKET_SLOTS, Ticket, Time};
use stripefs_wire::sharing::{Claim, Deferred, FileLock, LockOperation, Right};
use stripefs_wire::sites::SiteSet;
use stripefs_wire::{ObjectId, SessionId};
use tokio::time::{Instant, timeout_at};

use super::{Meta, WATCH_HOLD};
use crate::memory::Memory;
use crate::namespace::{Manner, Namespace};
use crate::records::TicketRow;
use crate::{Result, invalid, keys};

/// After this long a client is told to ask again, so that it need not wonder whether it was heard.
pub(super) const RECALL_PATIENCE: Duration = Duration::from_secs(2);
/// Control is only an aid to speed, and not worth a long wait.
const CONTROL_PATIENCE: Duration = Duration::from_millis(50);
const RETRY_INTERVAL: Duration = Duration::from_millis(50);

fn manner_of(change: &Change) -> Manner {
    match change {
        Change::Publish(_) | Change::Extend(_) | Change::Close(_) | Change::ReleaseControl(_) => {
            Manner::Ignores
        }
        Change::ReserveInodes | Change::CreateLog | Change::DropLog(_) | Change::Disclaim(_) => {
            Manner::Ignores
        }
        Change::OpenForWriting(_, Claim::Any) => Manner::OffersSharing,
        Change::OpenForWriting(_, Claim::IfIdle) => Manner::LeavesWriters,
        _ => Manner::Recalls,
    }
}

impl Meta {
    pub(super) async fn until_uncontended<T>(
        &self,
        patience: Duration,
        attempt: impl Fn() -> Result<T>,
    ) -> Result<T> {
        let deadline = Instant::now() + patience;
        loop {
            let news = self.news.notified();
            match attempt() {
                Err(MetaError::Contended | MetaError::InTransit) if Instant::now() < deadline => {}
                result => return result,
            }
            let _news_or_due = timeout_at(deadline.min(Instant::now() + RETRY_INTERVAL), news).await;
        }
    }

    pub(super) async fn query(&self, session: SessionId, query: Query) -> MetaReply {
        let needs_news = !matches!(query, Query::Placement(_) | Query::Inodes { .. });
        let mut consulted = SiteSet::default();
        loop {
            let attempt = |namespace: &mut Namespace| {
                let mut reply = namespace.query(query.clone());
                if needs_news && namespace.memory.sessions.is_coherent(session) {
                    if let Some(site) = namespace.site_to_consult(&query, &reply, consulted)? {
                        return Ok(ControlFlow::Continue(site));
                    }
                    namespace.grants().clear_the_way(Manner::Recalls)?;
                    reply.as_mut().map_or(Ok(()), |answer| namespace.grants().grant_caching(answer))?;
                }
                reply.map(ControlFlow::Break)
            };
            match self.until_uncontended(RECALL_PATIENCE, || self.transact_for(session, attempt)).await? {
                ControlFlow::Break(answer) => return Ok(answer),
                ControlFlow::Continue(site) => {
                    self.consult(site, query.clone()).await?;
                    consulted = consulted.with(site);
                }
            }
        }
    }

    pub(super) async fn change(
        &self,
        session: SessionId,
        ticket: Ticket,
        now: Time,
        change: Change,
    ) -> MetaReply {
        if ticket.slot >= TICKET_SLOTS {
            return Err(invalid("no such ticket slot"));
        }
        if let Change::SetLayout { directory, layout } = change {
            self.transact_for(session, |namespace| namespace.inodes.load_directory(directory).map(drop))?;
            let layout = Layout::from_spec(layout).map_err(invalid)?;
            self.update_cluster(|cluster| cluster.add_layout(layout)).await??;
        }
        if self.engine.is_backlogged() {
            self.sync().await?;
        }
        let key = keys::ticket(session, ticket.slot);
        let attempt = |namespace: &mut Namespace| {
            match namespace.inodes.txn.load::<TicketRow>(&key)? {
                Some((sequence, reply)) if sequence == ticket.sequence => {
                    return Ok(reply.and_then(|outcome| namespace.reopen(&change, outcome.into())));
                }
                Some((sequence, _)) if sequence > ticket.sequence => {
                    return Err(invalid("the request was superseded"));
                }
                _ => {}
            }
            if let Change::OpenForWriting(hold, Claim::Any) = change
                && namespace.memory.rights.is_closed_to(session, hold.inode)
            {
                return Err(MetaError::Contended);
            }
            namespace.inodes.now = now;
            let claims = namespace.admit(&change)?;
            let outcome = namespace.change(change.clone());
            // A refusal too may rest on what another session has changed and not yet told.
            namespace.grants().clear_the_way(manner_of(&change))?;
            if outcome.is_err() {
                namespace.roll_back();
            }
            if !claims.is_empty() {
                namespace.share_changes(claims);
            }
            namespace.inodes.txn.save(key.clone(), &(ticket.sequence, &outcome));
            let mut reply = outcome.map(MetaAnswer::from);
            reply.as_mut().map_or(Ok(()), |answer| namespace.grants().grant_caching(answer))?;
            Ok(reply)
        };
        let is_control = matches!(change, Change::Control(_));
        let patience = if is_control { CONTROL_PATIENCE } else { RECALL_PATIENCE };
        let answer = match self.until_uncontended(patience, || self.transact_for(session, attempt)).await {
            Err(MetaError::Contended) if is_control => Err(MetaError::Busy),
            reply => reply?,
        }?;
        let must_sync = match &change {
            // Blocks will be stored under these numbers, so they must never be given out again.
            Change::ReserveInodes | Change::CreateLog => true,
            Change::Publish(accounts) => accounts.iter().any(|account| account.syncs),
            _ => false,
        };
        if must_sync {
            self.sync().await?;
        }
        self.secure_across_sites(session, &change, &answer).await.map(|()| answer)
    }

    pub(super) async fn apply_batch(
        &self,
        session: SessionId,
        sequence: u64,
        changes: Vec<Deferred>,
    ) -> MetaReply {
        if self.engine.is_backlogged() {
            self.sync().await?;
        }
        let applied = self.transact_for(session, |namespace| {
            let is_new = sequence > namespace.batching().batch_count()?;
            let mut answer = namespace.apply_batch(sequence, changes).map_err(|error| match error {
                MetaError::Storage(_) => error,
                _ if !is_new => error,
                _ => {
                    tracing::warn!(%session, %error, "cannot apply a batch; ending its session");
                    MetaError::Expired
                }
            })?;
            if is_new {
                namespace.share_batch()?;
                namespace.grants().grant_caching(&mut answer)?;
            }
            Ok(answer)
        });
        // Later batches build on this one, so the namespace can stay a prefix only if none follows.
        if applied == Err(MetaError::Expired) {
            self.expire_session(session).await?;
        }
        applied
    }

    pub(super) async fn await_recalls(&self, session: SessionId, after: u64) -> MetaReply {
        self.memory.lock().sessions.check(session)?;
        let recalls = || self.memory.lock().rights.recalls(session, after);
        self.wait_until(Instant::now() + 2 * WATCH_HOLD, || !recalls().is_empty()).await;
        Ok(MetaAnswer::Recalls(recalls()))
    }

    pub(super) fn stop_caching(&self, session: SessionId, answered: &[(ObjectId, u64)]) -> Result<()> {
        self.transact_for(session, |namespace| {
            answered
                .iter()
                .for_each(|(inode, serial)| namespace.memory.rights.stop_caching(session, *inode, *serial));
            Ok(())
        })
    }

    /// Has mounts send what they have changed under their control, and gives them a little time for it.
    pub(super) async fn recall_all_control(&self) -> Result<()> {
        let recall = |namespace: &mut Namespace| {
            let rights = &mut namespace.memory.rights;
            let held = rights.tree.holders().flat_map(|holder| rights.tree.held_by(holder));
            let controls: Vec<_> = held.filter(|holding| holding.right >= Right::Shallow).collect();
            controls.iter().for_each(|holding| rights.recall(*holding, SessionId(0), false, Instant::now()));
            if controls.is_empty() { Ok(()) } else { Err(MetaError::Contended) }
        };
        match self.until_uncontended(RECALL_PATIENCE, || self.transact(recall)).await {
            Err(MetaError::Contended) => Ok(()),
            recalled => recalled,
        }
    }

    pub(super) async fn lock(
        &self,
        session: SessionId,
        lock: FileLock,
        operation: LockOperation,
    ) -> MetaReply {
        let attempt = || {
            let Memory { sessions, locks, .. } = &mut *self.memory.lock();
            sessions.check(session)?;
            if !sessions.have_mounts_declared(None) {
                return Err(MetaError::Contended);
            }
            let conflict = locks.conflict(session, lock);
            match operation {
                LockOperation::Set { sequence } if conflict.is_none() => {
                    sessions.check_lock_order(session, sequence)?;
                    locks.set(session, lock)?;
                    self.lock_changed.notify_waiters();
                }
                LockOperation::Await { .. } if conflict.is_some() => {
                    locks.wait(session, lock, Instant::now())?
                }
                _ => {}
            }
            Ok(conflict)
        };
        let changed = self.lock_changed.notified();
        let conflict = self.until_uncontended(RECALL_PATIENCE, attempt).await?;
        if let (LockOperation::Await { millis }, Some(_)) = (operation, conflict) {
            let until = Instant::now() + RECALL_PATIENCE.min(Duration::from_millis(millis.into()));
            let mut changed = Box::pin(changed);
            while timeout_at(until, &mut changed).await.is_ok() {
                changed.set(self.lock_changed.notified());
                if self.memory.lock().locks.conflict(session, lock).is_none() {
                    return Ok(MetaAnswer::Lock(None));
                }
            }
        }
        Ok(MetaAnswer::Lock(conflict))
    }
}
