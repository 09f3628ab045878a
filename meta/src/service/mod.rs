//! The service. It passes each request from a client or the healer to the part that deals with it.

mod admin;
mod backups;
mod bypass;
mod check;
mod clients;
mod cluster;
mod garbage;
mod locks;
mod logbook;
mod marks;
mod requests;
mod roles;
mod sites;
mod store;
mod times;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures_util::future::{BoxFuture, OptionFuture};
use stripefs_kv::{Key, Records};
use stripefs_layout::Layout;
use stripefs_wire::health::Problem;
use stripefs_wire::map::{NodeState, Policy, Racks};
use stripefs_wire::meta::{
    Attributes, MetaAnswer, MetaError, MetaOperation, MetaRequest, Overview, ROOT, Time,
};
use stripefs_wire::node::BackupId;
use stripefs_wire::{
    Caller, Clock, Epoch, Frame, FrameError, Identity, Message, NodeId, ObjectId, Serial, Service, SessionId,
};
use tokio::time::{Instant, sleep};

use self::backups::{BackupRequest, Backups};
use self::bypass::Bypasses;
use self::check::check;
use self::clients::Clients;
use self::cluster::ClusterKeeper;
use self::garbage::Garbage;
use self::locks::FileLocks;
pub use self::logbook::Logbook;
pub use self::marks::Marks;
use self::requests::Requests;
pub use self::sites::links::SiteLinks;
use self::sites::peers::{Contents, Peers};
pub use self::sites::replica::{Outlook, Replica, Snapshot};
use self::sites::status::describe_sites;
pub(crate) use self::store::transact;
use self::store::{SWEEP_BATCH, Store, TICK};
use crate::census::{self, Recount};
use crate::marks::load_node_marks;
use crate::memory::Memory;
use crate::opening::{self, Opened};
use crate::records::Counters;
use crate::records::Unchecked;
use crate::sites::SiteSettings;
use crate::{Cluster, Engine, Packer, Result, invalid, keys};

/// Finds what is wrong with the servers that hold the metadata.
pub type EngineInspector = Box<dyn Fn() -> BoxFuture<'static, Vec<Problem>> + Send + Sync>;

pub struct Meta {
    /// The host and process, for `status`.
    pub server: OnceLock<String>,
    pub engine_inspector: OnceLock<EngineInspector>,
    pub logbook: Logbook,
    pub marks: Marks,
    store: Arc<Store>,
    keeper: Arc<ClusterKeeper>,
    locks: Arc<FileLocks>,
    clients: Arc<Clients>,
    peers: Arc<Peers>,
    requests: Requests,
    bypasses: Bypasses,
    garbage: Garbage,
    backups: Backups,
}

async fn take_census(store: &Store) -> Result<()> {
    let mut recount = Recount::default();
    while store.transact(|namespace| recount.step(namespace.inodes.txn))? {
        // The lease in etcd must be renewed meanwhile.
        tokio::task::yield_now().await;
    }
    store.transact(|namespace| {
        let shortfalls = recount.shortfalls(namespace.inodes.txn)?;
        census::correct(namespace.inodes.txn, &shortfalls)
    })
}

impl Meta {
    /// Puts an empty filesystem into an empty engine.
    pub async fn format(
        engine: &dyn Engine,
        addresses: &[String],
        racks: &Racks,
        layout: Layout,
        owner: (u32, u32),
        now: Time,
    ) -> Result<()> {
        let mut cluster = Cluster::first(addresses, racks, Some(layout))?;
        (cluster.map.epoch, cluster.map.roster_version) = (Epoch(1), Epoch(1));
        transact(engine, &mut Memory::default(), &cluster, now, |namespace| {
            namespace.inodes.txn.save(Key::table(keys::CLUSTER), &cluster);
            namespace.creation().make_root(owner.0, owner.1, layout.spec())
        })?;
        Ok(engine.sync().await?)
    }

    /// `addresses` replace those that the map has for the first nodes.
    pub async fn open(
        engine: Box<dyn Engine>,
        addresses: &[String],
        policy: Policy,
        clock: Arc<dyn Clock>,
    ) -> Result<Arc<Self>> {
        let store = Arc::new(Store::new(engine, clock));
        let sequence = store.engine.sequence();
        let Opened { cluster, lost_inodes, was_rewound } =
            store.transact(|namespace| opening::open(namespace, sequence))?;
        *store.node_marks.lock() =
            store.transact(|namespace| load_node_marks(namespace.inodes.txn, keys::NODE_MARK))?;
        if !store.transact(|namespace| census::is_taken(namespace.inodes.txn))? {
            take_census(&store).await?;
        }
        store.published.set((Arc::new(cluster), Instant::now()));
        // So that an answer to a recall from before this start is not taken for one to a new recall.
        store.memory.lock().rights.last_serial = store.now().micros();
        let meta = Self::assemble(store, lost_inodes);
        if was_rewound {
            meta.clients.end_coherent_sessions().await?;
        }
        meta.marks.load_hearsay()?;
        meta.logbook.scrub_status()?;
        meta.clients.sweep()?;
        meta.sync().await?;
        let configure = |cluster: &mut Cluster| {
            cluster.set_addresses(addresses);
            cluster.map.policy = policy;
        };
        meta.update_cluster(configure).await?;
        Ok(Arc::new(meta))
    }

    fn assemble(store: Arc<Store>, lost_inodes: Range<ObjectId>) -> Self {
        let keeper = Arc::new(ClusterKeeper::new(store.clone()));
        let locks = Arc::new(FileLocks::new(store.clone()));
        let clients = Arc::new(Clients::new(store.clone(), locks.clone(), lost_inodes));
        let peers = Arc::new(Peers::new(store.clone()));
        Self {
            server: OnceLock::new(),
            engine_inspector: OnceLock::new(),
            logbook: Logbook::new(store.clone()),
            marks: Marks::new(store.clone()),
            requests: Requests::new(store.clone(), keeper.clone(), clients.clone(), peers.clone()),
            bypasses: Bypasses::new(store.clone(), keeper.clone()),
            garbage: Garbage::new(store.clone(), clients.clone()),
            backups: Backups::new(store.clone()),
            store,
            keeper,
            locks,
            clients,
            peers,
        }
    }

    /// Expires silent sessions, and syncs. Returns only if the store fails, or is found to be an old copy.
    pub async fn run_upkeep(&self) -> MetaError {
        tokio::select! {
            biased;
            Some(cause) = self.store.halted.wait_for(Option::is_some) => cause,
            error = self.keep_up() => error,
            error = self.requests.times.run() => error,
        }
    }

    async fn keep_up(&self) -> MetaError {
        loop {
            sleep(TICK).await;
            let expired = self.store.memory.lock().tick();
            self.store.memory.lock().rights.forget_old_contests(Instant::now());
            // A client without a lease reads on for as long as the nodes still have its epoch.
            let has_one_lapsed = self.store.memory.lock().sessions.has_one_lapsed();
            if has_one_lapsed
                && let Err(error) = self
                    .keeper
                    .update_cluster(|cluster| cluster.map.lapses = cluster.map.lapses.wrapping_add(1))
                    .await
            {
                return error;
            }
            self.store.news.notify_waiters();
            for session in expired {
                tracing::warn!(
                    "Session {session} is ended: its client is silent, or has not answered a restart."
                );
                if let Err(error) = self.clients.expire_session(session).await {
                    return error;
                }
            }
            let given_up = self.store.memory.lock().sessions.given_up();
            for session in given_up {
                if let Err(error) = self.clients.end_session(session).await {
                    return error;
                }
            }
            if let Err(error) = self.clients.reap_spared().and(self.sync().await) {
                return error;
            }
        }
    }

    async fn answer(
        &self,
        caller: Caller,
        MetaRequest { session, operation, after }: MetaRequest,
    ) -> Result<MetaAnswer> {
        if !roles::is_allowed(caller.identity, session, &operation) {
            return Err(MetaError::Forbidden);
        }
        self.clients.check_remembered(session, after).await?;
        if matches!(operation, MetaOperation::Change(..) | MetaOperation::Batch(..)) {
            self.marks.await_comparison().await?;
        }
        match operation {
            MetaOperation::Start(kind) => {
                return self.clients.start_session(kind).await.map(MetaAnswer::Session);
            }
            MetaOperation::Overview => return self.overview().map(Box::new).map(MetaAnswer::Overview),
            MetaOperation::Watch { epoch, mounts } => {
                return self.clients.watch(session, epoch, mounts).await.map(MetaAnswer::View);
            }
            MetaOperation::Query(query) => return self.requests.query(session, query).await,
            MetaOperation::Batch(sequence, changes) => {
                return self.requests.apply_batch(session, sequence, changes).await;
            }
            MetaOperation::AwaitRecalls { after } => {
                return self.requests.await_recalls(session, after).await;
            }
            MetaOperation::RecallBelow(directory, most) => {
                self.requests.recall_below(session, directory, most).await?
            }
            MetaOperation::StopCaching(answered) => self.requests.stop_caching(session, &answered)?,
            MetaOperation::Lock(lock, operation) => return self.locks.lock(session, lock, operation).await,
            MetaOperation::Change(ticket, now, change) => {
                return self.requests.change(session, ticket, now, change).await;
            }
            MetaOperation::End(ended) => self.clients.end_session(ended).await?,
            MetaOperation::AcknowledgeEnd(ended) => self.clients.note_aware(ended),
            MetaOperation::Redeclare { open, locks, last } => {
                self.clients.redeclare(session, open, locks).await?;
                if last {
                    self.store.memory.lock().sessions.declared(session)?;
                    self.clients.sweep()?;
                    self.store.news.notify_waiters();
                }
            }
            MetaOperation::LeaveOut(request) => {
                if !caller.identity.administers() {
                    self.store.memory.lock().sessions.check(session)?;
                }
                self.keeper.leave_out(request, caller.identity == Identity::Admin).await?;
            }
            MetaOperation::Bypass(node) => self.bypasses.request_bypass(session, node, true).await?,
            MetaOperation::EndBypass(node) => self.bypasses.request_bypass(session, node, false).await?,
            MetaOperation::Check { repair } => {
                return check(&self.store, repair).await.map(MetaAnswer::Problems);
            }
            MetaOperation::Backup => return self.backups.request_backup().await.map(MetaAnswer::Copies),
            MetaOperation::Discard(objects) => {
                objects.into_iter().try_for_each(|object| self.garbage.discard_if_gone(object))?
            }
            MetaOperation::Sync => {
                // What an ended session was told may have been forgotten, and nothing shows that any more.
                if session != SessionId(0) {
                    self.store.memory.lock().sessions.check(session)?;
                }
                self.store.sync().await?;
                self.peers.await_majority(Some(session), Contents::None).await?
            }
            MetaOperation::Sites(operation) => {
                return self.peers.answer_about_sites(session, operation).await;
            }
            MetaOperation::Reclaim => self.garbage.reclaim().await?,
            MetaOperation::Trust(node) => self.trust(node).await?,
            MetaOperation::Replace { .. }
            | MetaOperation::AddNode(_)
            | MetaOperation::SetAddress(..)
            | MetaOperation::SetDuty(..)
            | MetaOperation::Revoke(_)
            | MetaOperation::Maintain(..)
            | MetaOperation::SetRacks(_)
            | MetaOperation::SetFloor(_) => {
                return self
                    .keeper
                    .update_cluster(|cluster| admin::change(cluster, operation, self.store.now()))
                    .await?;
            }
            MetaOperation::NoteDamage(mut inspections) => {
                inspections
                    .iter_mut()
                    .filter(|_| !caller.identity.administers())
                    .for_each(|one| one.checked = None);
                self.logbook.note_damage(&inspections)?
            }
            MetaOperation::ListDamage(after) => return self.logbook.damage(after).map(MetaAnswer::Damage),
            MetaOperation::NoteScrub => self.logbook.note_scrub()?,
            MetaOperation::InspectEngine => {
                let inspection = OptionFuture::from(self.engine_inspector.get().map(|inspect| inspect()));
                return Ok(MetaAnswer::EngineProblems(inspection.await.unwrap_or_default()));
            }
            MetaOperation::Enrol => {
                let Identity::Node(node) = caller.identity else { return Err(MetaError::Forbidden) };
                return self
                    .keeper
                    .update_cluster(|cluster| cluster.enrol(node))
                    .await?
                    .map(MetaAnswer::Boot);
            }
        }
        Ok(MetaAnswer::Done)
    }

    async fn trust(&self, node: NodeId) -> Result<()> {
        if !self.marks.rewound().contains(&node) {
            return Err(invalid(format!("node {node} is not waiting with an old copy")));
        }
        let latest = self.marks.last_start_of(node);
        self.keeper.update_cluster(|cluster| cluster.order_start_over(node, latest, true)).await?
    }

    fn overview(&self) -> Result<Overview> {
        let (counters, census, root) = self.store.transact(|namespace| {
            let inodes = &namespace.inodes;
            Ok((Counters::load(inodes.txn)?, census::load(inodes.txn)?, inodes.peek(ROOT)?))
        })?;
        let cluster = self.store.cluster();
        let standings = cluster.map.node_ids().zip(&cluster.standings);
        let replaced = standings
            .filter(|(_, standing)| standing.marked_through.is_some())
            .map(|(node, _)| node)
            .collect();
        let mut rewound = self.marks.rewound();
        rewound.retain(|node| !cluster.awaits_empty_store(*node, self.marks.last_start_of(*node)));
        let layouts = cluster.layouts.iter().copied().collect();
        let awaited = |node| {
            (node, cluster.awaited_witnesses(node, |witness| cluster.map.state(witness) != NodeState::Down))
        };
        let awaiting =
            cluster.map.node_ids().map(awaited).filter(|(_, witnesses)| !witnesses.is_empty()).collect();
        Ok(Overview {
            map: cluster.map.clone(),
            layouts,
            root_layout: root
                .and_then(|root| root.placement)
                .ok_or(invalid("the root has no layout"))?
                .layout,
            census,
            floor: cluster.floor,
            racks: cluster.racks.clone(),
            maintenance: self.maintenance(),
            upkeep: self.logbook.upkeep()?,
            inodes: counters.inodes,
            replaced,
            rewound,
            awaiting,
            is_rebalancing: cluster.is_rebalancing(),
            move_problem: self.logbook.move_problem(),
            server: self.server.get().cloned().unwrap_or_default(),
            sites: self.store.with_sites(|sites| describe_sites(sites, Instant::now())).ok().map(Box::new),
        })
    }
}

/// For the healer.
impl Meta {
    /// Makes every change durable, and the nodes' marks too.
    pub async fn sync(&self) -> Result<()> {
        self.marks.save()?;
        self.store.sync_mark().await
    }

    #[cfg(test)]
    pub(crate) fn is_synced(&self) -> bool {
        self.store.synced_sequence() == self.store.engine.sequence()
    }

    pub fn cluster(&self) -> Arc<Cluster> {
        self.store.cluster()
    }

    /// Changes the cluster record durably, under a new epoch if the map changes.
    pub async fn update_cluster<T>(&self, change: impl FnOnce(&mut Cluster) -> T) -> Result<T> {
        self.keeper.update_cluster(change).await
    }

    /// Waits until no client can act on a map from before `epoch`.
    pub async fn await_clients(&self, epoch: Epoch) {
        self.keeper.await_clients(epoch).await
    }

    /// The time that is left of each node's.
    pub fn maintenance(&self) -> BTreeMap<NodeId, Duration> {
        self.store.cluster().maintenance_at(self.store.now())
    }

    /// Whether a node is bypassed, and should no longer be.
    pub fn is_bypass_over(&self, node: NodeId) -> bool {
        self.bypasses.is_bypass_over(node)
    }

    /// Resolves when a client is waiting for garbage to be deleted.
    pub async fn reclaim_wanted(&self) {
        self.garbage.reclaim_wanted().await
    }

    /// Numbered ranges of objects that may be deleted, and the number that this list is whole up to.
    pub async fn garbage(&self, after: u64, limit: usize) -> Result<(Vec<Range<ObjectId>>, u64)> {
        self.garbage.garbage(after, limit).await
    }

    /// Notes how far the nodes that are up, and all the nodes, have deleted garbage.
    pub fn reclaimed(&self, by_those_up: u64, by_all: u64) -> Result<()> {
        self.garbage.reclaimed(by_those_up, by_all)
    }

    /// Whether no file owns `object`, though one that a restore has forgotten may have.
    pub fn is_unaccounted(&self, object: ObjectId) -> Result<bool> {
        self.garbage.is_unaccounted(object)
    }

    /// Has the nodes delete `object` if its file is known to have been deleted.
    pub fn discard_if_gone(&self, object: ObjectId) -> Result<()> {
        if self.is_unaccounted(object)? { Ok(()) } else { self.garbage.discard_if_gone(object) }
    }

    /// The pages that have all the changes since the last call, or `None` if there were too many to keep.
    pub async fn take_changes(&self) -> Result<Option<Vec<Vec<u8>>>> {
        self.backups.take_changes().await
    }

    pub async fn backup_wanted(&self) -> BackupRequest {
        self.backups.backup_wanted().await
    }

    pub async fn backup(&self) -> Result<(BackupId, Packer)> {
        self.backups.backup().await
    }

    /// Whether a client has stopped answering, and still has its lease.
    pub fn is_any_client_silent(&self) -> bool {
        self.store.memory.lock().sessions.is_any_silent()
    }

    /// `None` if it has been deleted.
    pub fn inode(&self, inode: ObjectId) -> Result<Option<Attributes>> {
        match self.store.transact(|namespace| namespace.inodes.attributes(inode)) {
            Err(MetaError::Gone) => Ok(None),
            found => found.map(Some),
        }
    }

    /// Files whose writer died, and which may have data past their end.
    pub fn abandoned_files(&self, after: ObjectId) -> Result<Vec<ObjectId>> {
        self.store.transact(|namespace| namespace.inodes.listed(keys::ABANDONED, after, SWEEP_BATCH))
    }

    /// Restored files whose end has yet to be found.
    pub fn unchecked_files(&self, after: ObjectId) -> Result<Vec<(Attributes, Unchecked)>> {
        self.store.transact(|namespace| namespace.inodes.unchecked_files(after, SWEEP_BATCH))
    }

    pub fn is_unchecked(&self, inode: ObjectId) -> Result<bool> {
        self.store.transact(|namespace| Ok(namespace.inodes.unchecked(inode)?.is_some()))
    }

    pub fn forget_unchecked(&self, inodes: &[ObjectId]) -> Result<()> {
        self.store.transact(|namespace| {
            inodes.iter().for_each(|inode| namespace.inodes.txn.delete(keys::of(keys::UNCHECKED, *inode)));
            Ok(())
        })
    }

    pub fn forget_abandoned(&self, inode: ObjectId) -> Result<()> {
        self.store.transact(|namespace| namespace.departures().forget_abandoned(inode))
    }

    /// The redo logs of sessions that have ended.
    pub fn abandoned_logs(&self) -> Result<Vec<ObjectId>> {
        self.store.transact(|namespace| namespace.redo_logs().abandoned_logs())
    }
}

/// As one of several sites.
impl Meta {
    pub fn is_site(&self) -> bool {
        self.store.memory.lock().sites.is_some()
    }

    pub fn lacks_contents(&self) -> bool {
        self.store.with_sites(|sites| sites.debts.missing_bytes() > 0).unwrap_or(false)
    }

    /// Must come before any client is served. The first time, it makes the cluster a site.
    pub async fn join_sites(self: &Arc<Self>, settings: SiteSettings, links: SiteLinks) -> Result<Replica> {
        if !self.is_site() {
            self.clients.end_coherent_sessions().await?;
            self.store.transact(|namespace| namespace.membership().become_site(&settings))?;
        }
        self.store.transact(|namespace| {
            let standing = &mut namespace.sites_mut()?.standing;
            if (standing.record.set, standing.me()) != (settings.charter.id, settings.site) {
                return Err(invalid(format!(
                    "this cluster is already site {} of set {}",
                    standing.me(),
                    standing.record.set
                )));
            }
            standing.settings = settings;
            Ok(())
        })?;
        for file in
            self.store.transact(|namespace| namespace.inodes.listed(keys::WRITER, ObjectId(0), usize::MAX))?
        {
            self.store.transact(|namespace| namespace.editions().announce_afresh(file))?;
        }
        self.peers.connect(links);
        self.store.sync().await?;
        Ok(Replica { store: self.store.clone(), clients: self.clients.clone(), peers: self.peers.clone() })
    }

    /// Makes the cluster an ordinary one, with what it has. Must come before any client is served.
    pub async fn leave_sites(&self) -> Result<()> {
        self.clients.end_coherent_sessions().await?;
        while self.store.transact(|namespace| namespace.membership().leave_sites())? {
            self.store.sync().await?;
        }
        Ok(())
    }
}

impl Service for Meta {
    fn handle(
        self: Arc<Self>,
        caller: Caller,
        request: Frame,
    ) -> BoxFuture<'static, std::result::Result<Frame, FrameError>> {
        Box::pin(async move {
            let mut reply = self.answer(caller, MetaRequest::from_frame(request)?).await;
            self.store.engine.vouch().await.map_err(|_| FrameError::Unanswered)?;
            if self.store.halted.with(Option::is_some) {
                Err(FrameError::Unanswered)
            } else {
                reply.to_frame()
            }
        })
    }

    fn is_revoked(&self, certificate: Serial) -> bool {
        self.store.cluster().map.revoked.binary_search(&certificate).is_ok()
    }
}
