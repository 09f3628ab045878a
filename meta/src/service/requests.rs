//! Queries and changes, each of which first waits for the rights in its way to be given back.

use std::ops::ControlFlow;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use stripefs_kv::Records;
use stripefs_layout::Layout;
use stripefs_wire::meta::{Change, MetaAnswer, MetaError, MetaReply, Query, TICKET_SLOTS, Ticket, Time};
use stripefs_wire::sharing::{Claim, Deferred};
use stripefs_wire::sites::SiteSet;
use stripefs_wire::{ObjectId, SessionId};
use tokio::time::Instant;

use super::clients::Clients;
use super::cluster::ClusterKeeper;
use super::sites::peers::Peers;
use super::store::{RECALL_PATIENCE, Store, WATCH_HOLD};
use super::times::LateTimes;
use crate::namespace::{Manner, Namespace};
use crate::records::TicketRow;
use crate::{Result, invalid, keys};

/// Control is only an aid to speed, and not worth a long wait.
const CONTROL_PATIENCE: Duration = Duration::from_millis(50);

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

pub struct Requests {
    store: Arc<Store>,
    keeper: Arc<ClusterKeeper>,
    clients: Arc<Clients>,
    peers: Arc<Peers>,
    pub times: LateTimes,
}

impl Requests {
    pub fn new(
        store: Arc<Store>,
        keeper: Arc<ClusterKeeper>,
        clients: Arc<Clients>,
        peers: Arc<Peers>,
    ) -> Self {
        Self { times: LateTimes::new(store.clone()), store, keeper, clients, peers }
    }

    pub async fn query(&self, session: SessionId, query: Query) -> MetaReply {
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
            match self
                .store
                .until_uncontended(RECALL_PATIENCE, || self.store.transact_for(session, attempt))
                .await?
            {
                ControlFlow::Break(answer) => return Ok(answer),
                ControlFlow::Continue(site) => {
                    self.peers.consult(site, query.clone()).await?;
                    consulted = consulted.with(site);
                }
            }
        }
    }

    pub async fn change(&self, session: SessionId, ticket: Ticket, now: Time, change: Change) -> MetaReply {
        if ticket.slot >= TICKET_SLOTS {
            return Err(invalid("no such ticket slot"));
        }
        if let Change::SetLayout { directory, layout } = change {
            self.store
                .transact_for(session, |namespace| namespace.inodes.load_directory(directory).map(drop))?;
            let layout = Layout::from_spec(layout).map_err(invalid)?;
            if layout.check_units() < self.store.cluster().floor.into() {
                return Err(MetaError::Forbidden);
            }
            self.keeper.update_cluster(|cluster| cluster.add_layout(layout)).await??;
        }
        if self.store.engine.is_backlogged() {
            self.store.sync().await?;
        }
        let (key, before, only_timed) =
            (keys::ticket(session, ticket.slot), self.store.engine.sequence(), OnceLock::new());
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
            // A writer would overwrite or cut off synced data that the restored size does not yet cover.
            if let Change::OpenForWriting(hold, _) = change
                && !namespace.memory.sessions.is_healer(session)
                && namespace.inodes.unchecked(hold.inode)?.is_some()
            {
                return Err(MetaError::Contended);
            }
            if let Change::Publish(accounts) = &change
                && let [account] = &accounts[..]
                && namespace.writing().changes_only_times(account)?
            {
                only_timed.get_or_init(|| account.inode);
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
        let answer = match self
            .store
            .until_uncontended(patience, || self.store.transact_for(session, attempt))
            .await
        {
            Err(MetaError::Contended) if is_control => Err(MetaError::Busy),
            reply => reply?,
        }?;
        let must_sync = match &change {
            // Blocks will be stored under these numbers, so they must never be given out again.
            Change::ReserveInodes | Change::CreateLog => true,
            Change::Publish(accounts) => accounts.iter().any(|account| account.syncs),
            _ => false,
        };
        let only_timed = only_timed.into_inner().inspect(|file| self.times.note(*file, before));
        if must_sync {
            self.times.sync_all_but(only_timed).await?;
        }
        self.peers.secure_across_sites(session, &change, &answer).await.map(|()| answer)
    }

    pub async fn apply_batch(&self, session: SessionId, sequence: u64, changes: Vec<Deferred>) -> MetaReply {
        if self.store.engine.is_backlogged() {
            self.store.sync().await?;
        }
        let applied = self.store.transact_for(session, |namespace| {
            let is_new = sequence > namespace.batching().batch_count()?;
            let mut answer = namespace.apply_batch(sequence, changes).map_err(|error| match error {
                MetaError::Storage(_) => error,
                _ if !is_new => error,
                _ => {
                    tracing::warn!("Cannot apply a batch of session {session}, which is ended: {error}.");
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
            self.clients.expire_session(session).await?;
        }
        applied
    }

    pub async fn recall_below(&self, session: SessionId, directory: ObjectId, most: u32) -> Result<()> {
        let recall = |namespace: &mut Namespace| {
            Ok(namespace.memory.rights.recall_below(session, directory, most as usize, Instant::now()))
        };
        if self.store.transact_for(session, recall)? {
            let is_clear = || !self.store.memory.lock().rights.tree.has_others_below(directory, session);
            self.store.wait_until(Instant::now() + CONTROL_PATIENCE, is_clear).await;
        }
        Ok(())
    }

    pub async fn await_recalls(&self, session: SessionId, after: u64) -> MetaReply {
        self.store.memory.lock().sessions.check(session)?;
        let recalls = || self.store.memory.lock().rights.recalls(session, after);
        self.store.wait_until(Instant::now() + 2 * WATCH_HOLD, || !recalls().is_empty()).await;
        Ok(MetaAnswer::Recalls(recalls()))
    }

    pub fn stop_caching(&self, session: SessionId, answered: &[(ObjectId, u64)]) -> Result<()> {
        self.store.transact_for(session, |namespace| {
            answered
                .iter()
                .for_each(|(inode, serial)| namespace.memory.rights.stop_caching(session, *inode, *serial));
            Ok(())
        })
    }
}
