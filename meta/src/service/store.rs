//! Transactions over the engine and the memory together, and waiting for what they change.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::Mutex;
use stripefs_wire::marks::Mark;
use stripefs_wire::meta::{MetaError, Time};
use stripefs_wire::sites::Vector;
use stripefs_wire::{Clock, Latest, NodeId, SessionId};
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

use crate::memory::Memory;
use crate::namespace::Namespace;
use crate::sites::{Sites, not_a_site};
use crate::{Cluster, Engine, Result, Txn};

pub const TICK: Duration = Duration::from_secs(1);
/// How long a watch is held when there is no news. It paces the renewal of leases.
pub const WATCH_HOLD: Duration = Duration::from_secs(2);
/// Inodes looked at in one transaction of a sweep.
pub const SWEEP_BATCH: usize = 16;
/// After this long a client is told to ask again, so that it need not wonder whether it was heard.
pub const RECALL_PATIENCE: Duration = Duration::from_secs(2);
const RETRY_INTERVAL: Duration = Duration::from_millis(50);

pub struct Store {
    pub engine: Box<dyn Engine>,
    clock: Arc<dyn Clock>,
    pub memory: Mutex<Memory>,
    /// Published only once durable, with the time of that.
    pub published: Latest<(Arc<Cluster>, Instant)>,
    /// Rung when the map or a session changes.
    pub news: Notify,
    /// The latest that each node has shown.
    pub node_marks: Mutex<BTreeMap<NodeId, Mark>>,
    durable_mark: Mutex<Mark>,
    synced_sequence: AtomicU64,
    /// Why the service must stop. It changes nothing and answers nobody from then on.
    pub halted: Latest<Option<MetaError>>,
}

impl Store {
    pub fn new(engine: Box<dyn Engine>, clock: Arc<dyn Clock>) -> Self {
        Self {
            engine,
            clock,
            memory: Mutex::default(),
            published: Latest::new((Arc::default(), Instant::now())),
            news: Notify::new(),
            node_marks: Mutex::default(),
            durable_mark: Mutex::default(),
            synced_sequence: AtomicU64::new(0),
            halted: Latest::new(None),
        }
    }

    pub async fn sync(&self) -> Result<()> {
        let sequence = self.engine.sequence();
        self.engine.sync().await?;
        self.synced_sequence.fetch_max(sequence, SeqCst);
        Ok(())
    }

    /// The commits through this number are durable.
    pub fn synced_sequence(&self) -> u64 {
        self.synced_sequence.load(SeqCst)
    }

    /// Syncs, and moves on the mark that peers may be shown.
    pub async fn sync_mark(&self) -> Result<()> {
        let mark = {
            let memory = self.memory.lock();
            memory.marker.at(self.engine.sequence())
        };
        self.sync().await?;
        let mut durable = self.durable_mark.lock();
        *durable = mark.max(*durable);
        Ok(())
    }

    pub fn durable_mark(&self) -> Mark {
        *self.durable_mark.lock()
    }

    pub fn halt(&self, cause: MetaError) {
        self.halted.update(|halted| _ = halted.get_or_insert(cause));
    }

    fn check_running(&self) -> Result<()> {
        self.halted.with(|halted| halted.clone().map_or(Ok(()), Err))
    }

    /// A transaction that only notes the marks of peers.
    pub fn note<T>(&self, work: impl FnOnce(&mut Txn) -> Result<T>) -> Result<T> {
        self.check_running()?;
        let memory = &mut *self.memory.lock();
        let before = self.engine.sequence();
        let result = transact(&*self.engine, memory, &self.cluster(), self.now(), |namespace| {
            work(namespace.inodes.txn)
        })?;
        memory.marker.overlook(before, self.engine.sequence());
        Ok(result)
    }

    pub fn transact<T>(&self, work: impl FnOnce(&mut Namespace) -> Result<T>) -> Result<T> {
        self.check_running()?;
        let (memory, now) = (&mut *self.memory.lock(), self.now());
        let result = transact(&*self.engine, memory, &self.cluster(), now, work);
        if memory.take_news() {
            self.news.notify_waiters();
        }
        result
    }

    pub fn transact_for<T>(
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

    pub fn cluster(&self) -> Arc<Cluster> {
        self.published.get().0
    }

    pub async fn wait_until(&self, deadline: Instant, condition: impl Fn() -> bool) {
        loop {
            let news = self.news.notified();
            if condition() || timeout_at(deadline, news).await.is_err() {
                return;
            }
        }
    }

    pub async fn until_uncontended<T>(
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

    pub fn with_sites<T>(&self, look: impl FnOnce(&mut Sites) -> T) -> Result<T> {
        self.memory.lock().sites.as_deref_mut().map(look).ok_or_else(not_a_site)
    }

    /// Says whether they were applied in time.
    pub async fn await_applied(&self, entries: &Vector, patience: Duration) -> bool {
        let has_them =
            || self.with_sites(|sites| sites.standing.position.applied.covers(entries)).unwrap_or(false);
        self.wait_until(Instant::now() + patience, has_them).await;
        has_them()
    }

    pub fn now(&self) -> Time {
        Time::now(&*self.clock)
    }
}

pub fn transact<T>(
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
    memory.unsent.add(txn.changes());
    txn.commit()?;
    Ok(result)
}
