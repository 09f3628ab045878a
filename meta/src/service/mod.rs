//! The service: requests from clients, and the passing of time.

mod bypass;
mod cluster;
mod maintenance;
mod roles;
mod sharing;
mod sites;

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use stripefs_kv::{Key, Records};
use stripefs_layout::Layout;

use stripefs_wire::map::Policy;
use stripefs_wire::meta::{
    Hold, MetaAnswer, MetaError, MetaOperation, MetaRequest, SessionKind, TICKET_SLOTS, Ticket, Time, View,
};
use stripefs_wire::safeguard::Safeguard;
use stripefs_wire::sharing::FileLock;
use stripefs_wire::{
    Caller, Clock, Epoch, Frame, FrameError, Identity, Latest, Message, NodeId, ObjectId, Serial, Service,
    SessionId,
};
use tokio::sync::{Notify, mpsc};
use tokio::time::{Instant, sleep, timeout_at};

use self::maintenance::BackupRequest;
pub use self::sites::{Outlook, Replica, SiteLinks, Snapshot};
use crate::memory::Memory;
use crate::namespace::{Namespace, numbers};
use crate::records::{Counters, Outcome};
use crate::{Cluster, Engine, Result, invalid, keys};

const TICK: Duration = Duration::from_secs(1);
/// How long a watch is held when there is no news. It paces the renewal of leases.
const WATCH_HOLD: Duration = Duration::from_secs(2);
/// Inodes looked at in one transaction of a sweep.
const SWEEP_BATCH: usize = 16;

pub struct Meta {
    /// The host and process, for `status`.
    pub server: OnceLock<String>,
    /// Why slots that should move cannot.
    pub move_problem: Mutex<Option<String>>,
    engine: Box<dyn Engine>,
    clock: Arc<dyn Clock>,
    site_links: OnceLock<SiteLinks>,
    memory: Mutex<Memory>,
    /// Published only once durable, with the time of that.
    cluster: Latest<(Arc<Cluster>, Instant)>,
    updating_cluster: tokio::sync::Mutex<()>,
    bypass_requests: Mutex<BTreeMap<NodeId, bypass::Request>>,
    /// Rung when the map or a session changes.
    news: Notify,
    lock_changed: Notify,
    /// The number of the last garbage entry that the nodes which are up have deleted.
    reclaimed: Latest<u64>,
    reclaim_wanted: Notify,
    /// The numbers of any files whose creation was undone by a power loss before this start.
    lost_inodes: std::ops::Range<ObjectId>,
    backup_requests: (mpsc::Sender<BackupRequest>, tokio::sync::Mutex<mpsc::Receiver<BackupRequest>>),
}

impl Meta {
    /// Puts an empty filesystem into an empty engine.
    pub async fn format(
        engine: &dyn Engine,
        addresses: &[String],
        layout: Layout,
        owner: (u32, u32),
        now: Time,
    ) -> Result<()> {
        let mut cluster = Cluster::default();
        cluster.set_addresses(addresses);
        cluster.add_layout(layout)?;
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
        let (requests, requested) = mpsc::channel(8);
        let mut meta = Self {
            server: OnceLock::new(),
            site_links: OnceLock::new(),
            move_problem: Mutex::default(),
            lost_inodes: ObjectId(0)..ObjectId(0),
            backup_requests: (requests, requested.into()),
            engine,
            clock,
            memory: Mutex::default(),
            cluster: Latest::new((Arc::default(), Instant::now())),
            updating_cluster: tokio::sync::Mutex::new(()),
            bypass_requests: Mutex::default(),
            news: Notify::new(),
            lock_changed: Notify::new(),
            reclaimed: Latest::new(0),
            reclaim_wanted: Notify::new(),
        };
        let (cluster, lost_inodes) = meta.transact(|namespace| {
            for (key, kind) in
                namespace.inodes.txn.load_range(Key::table(keys::SESSION).prefixed(), usize::MAX)?
            {
                namespace.memory.sessions.add(SessionId(key.numbers::<1>()?[0]), kind, false);
            }
            let tickets = namespace.inodes.txn.scan(Key::table(keys::TICKET).prefixed(), usize::MAX)?;
            for (key, _) in tickets {
                let [session, slot] = key.numbers()?;
                if slot == keys::LAPSED_SLOT.into() {
                    let orphans = namespace.inodes.orphans()?;
                    namespace.memory.sessions.keep_for(SessionId(session), orphans);
                }
            }
            let cluster: Cluster = namespace
                .inodes
                .txn
                .load(&Key::table(keys::CLUSTER))?
                .ok_or(invalid("the metadata store is empty"))?;
            cluster.check()?;
            namespace.membership().load_site()?;
            numbers::renew(namespace.inodes.txn).map(|lost| (Arc::new(cluster), lost))
        })?;
        meta.cluster.set((cluster, Instant::now()));
        meta.lost_inodes = lost_inodes;
        // So that an answer to a recall from before this start is not taken for one to a new recall.
        meta.memory.lock().rights.last_serial = Time::now(&*meta.clock).micros();
        meta.sweep()?;
        meta.sync().await?;
        let configure = |cluster: &mut Cluster| {
            cluster.set_addresses(addresses);
            cluster.map.policy = policy;
        };
        meta.update_cluster(configure).await?;
        Ok(Arc::new(meta))
    }

    /// Expires silent sessions, and syncs. Returns only if the store fails.
    pub async fn run_upkeep(&self) -> MetaError {
        loop {
            sleep(TICK).await;
            let expired = self.memory.lock().tick();
            self.memory.lock().rights.forget_old_contests(Instant::now());
            // A client without a lease reads on for as long as the nodes still have its epoch.
            let has_one_lapsed = self.memory.lock().sessions.has_one_lapsed();
            if has_one_lapsed
                && let Err(error) = self
                    .update_cluster(|cluster| cluster.map.lapses = cluster.map.lapses.wrapping_add(1))
                    .await
            {
                return error;
            }
            self.news.notify_waiters();
            for session in expired {
                tracing::warn!(%session, "a client has been silent for too long; ending its session");
                if let Err(error) = self.expire_session(session).await {
                    return error;
                }
            }
            let given_up = self.memory.lock().sessions.given_up();
            for session in given_up {
                if let Err(error) = self.end_session(session).await {
                    return error;
                }
            }
            if let Err(error) = self.reap_spared().and(self.sync().await) {
                return error;
            }
        }
    }

    pub async fn sync(&self) -> Result<()> {
        Ok(self.engine.sync().await?)
    }

    fn transact<T>(&self, work: impl FnOnce(&mut Namespace) -> Result<T>) -> Result<T> {
        let (memory, now) = (&mut *self.memory.lock(), Time::now(&*self.clock));
        let result = transact(&*self.engine, memory, &self.cluster(), now, work);
        if memory.take_news() {
            self.news.notify_waiters();
        }
        result
    }

    fn transact_for<T>(
        &self,
        session: SessionId,
        work: impl FnOnce(&mut Namespace) -> Result<T>,
    ) -> Result<T> {
        self.transact(|namespace| {
            namespace.memory.sessions.check(session)?;
            namespace.session = session;
            work(namespace)
        })
    }

    async fn answer(
        &self,
        caller: Caller,
        MetaRequest { session, operation, after }: MetaRequest,
    ) -> Result<MetaAnswer> {
        if !roles::is_allowed(caller.identity, session, &operation) {
            return Err(MetaError::Forbidden);
        }
        self.check_remembered(session, after).await?;
        match operation {
            MetaOperation::Start(kind) => return self.start_session(kind).await.map(MetaAnswer::Session),
            MetaOperation::Overview => return self.overview().map(MetaAnswer::Overview),
            MetaOperation::Watch { epoch, mounts } => {
                return self.watch(session, epoch, mounts).await.map(MetaAnswer::View);
            }
            MetaOperation::Query(query) => return self.query(session, query).await,
            MetaOperation::Batch(sequence, changes) => {
                return self.apply_batch(session, sequence, changes).await;
            }
            MetaOperation::AwaitRecalls { after } => return self.await_recalls(session, after).await,
            MetaOperation::StopCaching(answered) => self.stop_caching(session, &answered)?,
            MetaOperation::Lock(lock, operation) => return self.lock(session, lock, operation).await,
            MetaOperation::Change(ticket, now, change) => {
                return self.change(session, ticket, now, change).await;
            }
            MetaOperation::End(ended) => self.end_session(ended).await?,
            MetaOperation::Redeclare { open, locks, last } => {
                self.redeclare(session, open, locks).await?;
                if last {
                    self.memory.lock().sessions.declared(session)?;
                    self.sweep()?;
                    self.news.notify_waiters();
                }
            }
            MetaOperation::LeaveOut(request) => {
                if !caller.identity.administers() {
                    self.memory.lock().sessions.check(session)?;
                }
                self.leave_out(request, caller.identity == Identity::Admin).await?;
            }
            MetaOperation::Bypass(node) => self.request_bypass(session, node, true).await?,
            MetaOperation::EndBypass(node) => self.request_bypass(session, node, false).await?,
            MetaOperation::Check { repair } => return self.check(repair).await.map(MetaAnswer::Problems),
            MetaOperation::Backup => return self.request_backup().await.map(MetaAnswer::Copies),
            MetaOperation::Discard(objects) => {
                objects.into_iter().try_for_each(|object| self.discard_if_gone(object))?
            }
            MetaOperation::Sync => {
                self.sync().await?;
                self.await_majority(Some(session), sites::Contents::None).await?
            }
            MetaOperation::Sites(operation) => return self.answer_about_sites(session, operation).await,
            MetaOperation::Reclaim => self.reclaim().await?,
            MetaOperation::Replace { node, force } => {
                self.update_cluster(|cluster| cluster.replace(node, force)).await??
            }
            MetaOperation::AddNode(address) => {
                return self.update_cluster(|cluster| cluster.add_node(address)).await?.map(MetaAnswer::Node);
            }
            MetaOperation::SetAddress(node, address) => {
                self.update_cluster(|cluster| cluster.set_address(node, address)).await??
            }
            MetaOperation::SetDuty(node, duty) => {
                self.update_cluster(|cluster| cluster.set_duty(node, duty)).await??
            }
            MetaOperation::Revoke(certificates) => {
                self.update_cluster(|cluster| cluster.revoke(certificates)).await??
            }
            MetaOperation::Enrol => {
                let Identity::Node(node) = caller.identity else { return Err(MetaError::Forbidden) };
                return self.update_cluster(|cluster| cluster.enrol(node)).await?.map(MetaAnswer::Boot);
            }
        }
        Ok(MetaAnswer::Done)
    }

    async fn start_session(&self, kind: SessionKind) -> Result<SessionId> {
        let session = self.transact(|namespace| {
            if kind != SessionKind::Healer && !namespace.memory.sessions.has_room() {
                return Err(invalid("too many clients are connected"));
            }
            let session = Counters::update(namespace.inodes.txn, |counters| {
                counters.last_session += 1;
                SessionId(counters.last_session)
            })?;
            if kind != SessionKind::Healer {
                namespace.inodes.txn.save(keys::session(keys::SESSION, session), &kind);
            }
            namespace.memory.sessions.add(session, kind, true);
            Ok(session)
        })?;
        // The number goes into timestamps, so it must never be given out again.
        self.sync().await?;
        self.news.notify_waiters();
        Ok(session)
    }

    async fn redeclare(&self, session: SessionId, open: Vec<Hold>, locks: Vec<FileLock>) -> Result<()> {
        // A client that went on would read its lost file as a hole.
        if open.iter().any(|hold| self.lost_inodes.contains(&hold.inode)) {
            self.expire_session(session).await?;
            return Err(MetaError::Expired);
        }
        let Memory { sessions, locks: table, .. } = &mut *self.memory.lock();
        open.into_iter().try_for_each(|hold| sessions.open(session, hold))?;
        locks.into_iter().try_for_each(|lock| table.set(session, lock))
    }

    /// A client that went on would build on changes that are gone, and take them for durable after a sync.
    async fn check_remembered(&self, session: SessionId, acknowledged: Vec<Ticket>) -> Result<()> {
        let doubtful = self.memory.lock().sessions.doubtful(session, acknowledged);
        for ticket in doubtful.into_iter().filter(|_| Safeguard::RememberedChanges.is_on()) {
            if !self.transact_for(session, |namespace| namespace.batching().has_made(ticket))? {
                tracing::warn!(%session, "a power loss has undone a client's changes; ending its session");
                self.expire_session(session).await?;
                return Err(MetaError::Expired);
            }
            self.memory.lock().sessions.note_survivor(session, ticket);
        }
        Ok(())
    }

    /// Ends a session whose client may live on, and keeps the files that it has open for a while.
    async fn expire_session(&self, session: SessionId) -> Result<()> {
        self.transact(|namespace| {
            if namespace.memory.sessions.check(session).is_err() {
                return Ok(());
            }
            let open = namespace
                .memory
                .sessions
                .open_files(session)
                .map_or_else(|| namespace.inodes.orphans(), Ok)?;
            namespace.remove_session(session);
            if !open.is_empty() && Safeguard::KeptFiles.is_on() {
                namespace.memory.sessions.keep_for(session, open);
                namespace
                    .inodes
                    .txn
                    .save(keys::ticket(session, keys::LAPSED_SLOT), &(0_u64, Result::Ok(Outcome::Lapsed)));
            }
            Ok(())
        })?;
        self.clear_up().await
    }

    async fn end_session(&self, session: SessionId) -> Result<()> {
        self.transact(|namespace| {
            namespace.remove_session(session);
            Ok(())
        })?;
        self.clear_up().await
    }

    async fn clear_up(&self) -> Result<()> {
        self.sweep()?;
        self.lock_changed.notify_waiters();
        self.news.notify_waiters();
        self.sync().await
    }

    fn reap_spared(&self) -> Result<()> {
        let inodes = self.memory.lock().sessions.stop_sparing();
        inodes.into_iter().try_for_each(|inode| self.transact(|namespace| namespace.lifetime().reap(inode)))
    }

    /// Clears up after sessions that have ended. It is safe to stop anywhere and run again.
    fn sweep(&self) -> Result<()> {
        for table in [keys::WRITER, keys::ORPHAN] {
            let mut after = Some(ObjectId(0));
            while let Some(from) = after {
                after = self.transact(|namespace| {
                    let inodes = namespace.inodes.listed(table, from, SWEEP_BATCH)?;
                    for inode in &inodes {
                        if table == keys::WRITER {
                            namespace.recover_from_writers(*inode)
                        } else {
                            namespace.lifetime().reap(*inode)
                        }?;
                    }
                    Ok(inodes.last().copied())
                })?;
            }
        }
        for session in
            self.transact(|namespace| namespace.inodes.listed(keys::BATCHES, ObjectId(0), usize::MAX))?
        {
            self.transact(|namespace| {
                let session = SessionId(session.0);
                namespace
                    .memory
                    .sessions
                    .check(session)
                    .or_else(|_| namespace.batching().forget_batches(session))
            })?;
        }
        let tickets = self.transact(|namespace| {
            Ok(namespace.inodes.txn.scan(Key::table(keys::TICKET).prefixed(), usize::MAX)?)
        })?;
        for batch in tickets.chunks(TICKET_SLOTS.into()) {
            self.transact(|namespace| {
                for (key, _) in batch {
                    let session = SessionId(key.numbers::<1>()?[0]);
                    if namespace.memory.sessions.check(session).is_err()
                        && !namespace.memory.sessions.has_lapsed(session)
                    {
                        namespace.inodes.txn.delete(key.clone());
                    }
                }
                Ok(())
            })?;
        }
        Ok(())
    }

    async fn watch(&self, session: SessionId, epoch: Epoch, mounts: u32) -> Result<View> {
        let wants_open_files = self.memory.lock().sessions.renew(session, epoch)?;
        self.news.notify_waiters();
        let has_news = || {
            let has_new_map = self.cluster().map.epoch != epoch;
            let sessions = &self.memory.lock().sessions;
            wants_open_files || has_new_map || sessions.mounts() != mounts || sessions.check(session).is_err()
        };
        self.wait_until(Instant::now() + WATCH_HOLD, has_news).await;
        let Memory { sessions, sites, .. } = &*self.memory.lock();
        sessions.check(session)?;
        let sites = sites.as_ref().map(|sites| sites.standing.settings.charter.durability);
        Ok(View { map: self.cluster().map.clone(), mounts: sessions.mounts(), wants_open_files, sites })
    }

    async fn wait_until(&self, deadline: Instant, condition: impl Fn() -> bool) {
        loop {
            let news = self.news.notified();
            if condition() || timeout_at(deadline, news).await.is_err() {
                return;
            }
        }
    }
}

fn transact<T>(
    engine: &dyn Engine,
    memory: &mut Memory,
    cluster: &Cluster,
    now: Time,
    work: impl FnOnce(&mut Namespace) -> Result<T>,
) -> Result<T> {
    let mut txn = engine.begin()?;
    let mut namespace = Namespace::new(&mut *txn, memory, cluster, now);
    let result = work(&mut namespace)?;
    namespace.finish()?;
    txn.commit()?;
    Ok(result)
}

impl Service for Meta {
    fn handle(
        self: Arc<Self>,
        caller: Caller,
        request: Frame,
    ) -> BoxFuture<'static, std::result::Result<Frame, FrameError>> {
        Box::pin(async move {
            let mut reply = self.answer(caller, MetaRequest::from_frame(request)?).await;
            self.engine.vouch().await.map_err(|_| FrameError::Unanswered)?;
            reply.to_frame()
        })
    }

    fn is_revoked(&self, certificate: Serial) -> bool {
        self.cluster().map.revoked.binary_search(&certificate).is_ok()
    }
}
