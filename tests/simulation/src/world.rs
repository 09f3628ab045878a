//! Starting and crashing the production code on simulated hosts.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::sync::{Arc, Once};
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use stripefs_driver::{DEFAULT_PATIENCE, Driver, File, Session, ask_meta};
use stripefs_healer::Healer;
use stripefs_kv::disk::SimulatedVolume;
use stripefs_layout::Layout;
use stripefs_meta::{Meta, RedbEngine, SiteSettings, check_not_rewound};
use stripefs_nasd::{DiskProfile, Node, NodeConfig};
use stripefs_sites::Agent;
use stripefs_wire::map::{Duty, NodeState, Policy};
use stripefs_wire::meta::{Change, Kind, MetaError, MetaOperation, Name, NewInode, ROOT, SessionKind, Time};
use stripefs_wire::node::{
    AdminOperation, Answer, Fault, FaultEffect, NodeReply, NodeRequest, NodeStatus, Operation, Route,
};
use stripefs_wire::{Boot, Clock, ClusterId, Identity, NodeId, Peer, SessionId, meta_calls};
use tokio::time::{Instant, sleep};

use crate::Verdict;
use crate::network::{Host, Network};
use crate::sites::Wan;

const CLUSTER: ClusterId = ClusterId(1);
/// Small, so that checkpoints are among the things that crashes interrupt.
const CHECKPOINT_BYTES: u64 = 32 << 10;
/// Less than a node's share of the files, so that blocks are evicted.
const CACHE_BYTES: u64 = 32 << 10;
/// The first is folded only at rest or by other mends. The second fills, and is folded beside the writes.
const LOG_BYTES: [u64; 2] = [16 << 20, 24 << 10];
const START_OF_TIME_NANOS: u64 = 1_800_000_000_000_000_000;
const YEAR_NANOS: i64 = 365 * 86_400 * 1_000_000_000;
const HEALING_PATIENCE: Duration = Duration::from_secs(300);

/// Runs `scenario` in virtual time.
pub fn simulate<T>(scenario: impl Future<Output = T>) -> T {
    // The runtime swallows a task's panic, which would pass for a lost message. A real process would end.
    thread_local!(static HAS_PANICKED: Cell<bool> = const { Cell::new(false) });
    static WATCH_PANICS: Once = Once::new();
    WATCH_PANICS.call_once(|| {
        let report = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            HAS_PANICKED.set(true);
            report(panic);
        }));
    });
    HAS_PANICKED.set(false);
    // For the ids of the stores' starts.
    fastrand::seed(0);
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let outcome = runtime.enable_time().start_paused(true).build().unwrap().block_on(scenario);
    assert!(!HAS_PANICKED.get(), "a task panicked");
    outcome
}

struct SkewedClock {
    began: Instant,
    first_nanos: u64,
}

impl Clock for SkewedClock {
    fn unix_nanos(&self) -> u64 {
        self.first_nanos + self.began.elapsed().as_nanos() as u64
    }
}

pub struct World {
    pub network: Arc<Network>,
    pub layout: Layout,
    pub nodes: Vec<NodeId>,
    pub policy: Policy,
    /// Until then some running node cannot read its disk.
    pub unreadable_until: Mutex<Instant>,
    /// For each node, from its next start on.
    pub capacity_bytes: Mutex<u64>,
    began: Instant,
    log_bytes: u64,
    scrub_interval: Mutex<Option<Duration>>,
    years_ahead: Mutex<BTreeMap<Host, i64>>,
    volumes: Mutex<BTreeMap<Host, SimulatedVolume>>,
    meta: Mutex<Option<Arc<Meta>>>,
    site: Option<(SiteSettings, Arc<Wan>)>,
}

pub(crate) fn peer(identity: Identity) -> Peer {
    Peer { address: identity.to_string(), identity }
}

impl World {
    fn node_config(&self, id: NodeId) -> NodeConfig {
        NodeConfig {
            cluster: CLUSTER,
            id,
            masking: self.policy.masking,
            cache_bytes: CACHE_BYTES,
            capacity_bytes: *self.capacity_bytes.lock(),
            host_sharers: 1,
            disk: DiskProfile::NONE,
            checkpoint_bytes: CHECKPOINT_BYTES,
            log_bytes: self.log_bytes,
        }
    }

    /// A healthy cluster.
    pub async fn new(seed: u64, layout: Layout, nodes: usize, policy: Policy) -> Arc<Self> {
        Self::new_site(seed, layout, nodes, policy, None).await
    }

    pub(crate) async fn new_site(
        seed: u64,
        layout: Layout,
        nodes: usize,
        policy: Policy,
        site: Option<(SiteSettings, Arc<Wan>)>,
    ) -> Arc<Self> {
        let (network, nodes) = (Network::new(seed), (0..nodes as u32).map(NodeId).collect());
        let world = Arc::new(Self {
            network,
            layout,
            nodes,
            policy,
            unreadable_until: Mutex::new(Instant::now()),
            began: Instant::now(),
            capacity_bytes: Mutex::new(1 << 30),
            log_bytes: LOG_BYTES[(seed % 11 % 2) as usize],
            years_ahead: Mutex::default(),
            scrub_interval: Mutex::default(),
            volumes: Mutex::default(),
            meta: Mutex::default(),
            site,
        });
        let engine = world.new_engine();
        Meta::format(&engine, &world.addresses(), &Default::default(), layout, (0, 0), Time::default())
            .await
            .unwrap();
        drop(engine);
        for node in &world.nodes {
            Node::create(world.new_volume(Host::Node(*node)), &world.node_config(*node), 1, Boot(0))
                .await
                .unwrap();
        }
        world.heal().await.unwrap();
        world
    }

    pub fn now(&self) -> Duration {
        self.began.elapsed()
    }

    pub fn random<T>(&self, draw: impl FnOnce(&mut fastrand::Rng) -> T) -> T {
        draw(&mut self.network.0.lock().random)
    }

    fn addresses(&self) -> Vec<String> {
        self.nodes.iter().map(|node| peer(Identity::Node(*node)).address).collect()
    }

    fn new_volume(&self, host: Host) -> Arc<SimulatedVolume> {
        let volume = SimulatedVolume::new(self.random(|random| random.u64(..)));
        self.volumes.lock().insert(host, volume.clone());
        Arc::new(volume)
    }

    /// An empty store in the place of the metadata service's.
    pub(crate) fn new_engine(&self) -> RedbEngine {
        let volume = self.new_volume(Host::Meta);
        RedbEngine::create(&*volume, CLUSTER, CHECKPOINT_BYTES, 1).unwrap();
        RedbEngine::open(volume, CLUSTER, CHECKPOINT_BYTES).unwrap()
    }

    pub(crate) fn volume(&self, host: Host) -> SimulatedVolume {
        self.volumes.lock()[&host].clone()
    }

    pub(crate) fn set_volume(&self, host: Host, volume: SimulatedVolume) {
        self.volumes.lock().insert(host, volume);
    }

    /// The latest metadata service, which may have crashed.
    pub(crate) fn meta(&self) -> Arc<Meta> {
        self.meta.lock().clone().unwrap()
    }

    pub fn scrub_every(&self, interval: Duration) {
        *self.scrub_interval.lock() = Some(interval);
        self.meta().logbook.set_scrub_interval(Some(interval));
    }

    pub fn servers(&self) -> Vec<Host> {
        self.nodes.iter().copied().map(Host::Node).chain([Host::Meta]).collect()
    }

    /// Sets the clock that the host's later processes get.
    pub fn set_clock(&self, host: Host, years_ahead: i64) {
        self.years_ahead.lock().insert(host, years_ahead);
    }

    /// Each process gets a clock that is off by up to a few milliseconds, seconds or hours, and some by years.
    pub(crate) fn clock(&self, host: Host) -> Arc<dyn Clock> {
        let (skew_nanos, years) = self.random(|random| {
            let skew_nanos = random.u64(..10_000_000) * [1, 1, 1000, 1_000_000][random.usize(..4)];
            (skew_nanos, if random.u8(..8) == 0 { random.i64(-50..=50) } else { 0 })
        });
        let years = self.years_ahead.lock().get(&host).copied().unwrap_or(years);
        let first_nanos = (START_OF_TIME_NANOS + skew_nanos).saturating_add_signed(years * YEAR_NANOS);
        Arc::new(SkewedClock { began: self.began, first_nanos })
    }

    /// Does nothing if the host is running.
    pub async fn start(&self, host: Host) -> Verdict {
        if self.network.0.lock().is_running(host) {
            return Ok(());
        }
        let volume = {
            let (mut volumes, only_the_process_died) =
                (self.volumes.lock(), self.random(|random| random.u8(..4) == 0));
            let volume = volumes.get_mut(&host).unwrap();
            *volume = if only_the_process_died { volume.kill_process() } else { volume.lose_power() };
            Arc::new(volume.clone())
        };
        let failed = |error: &dyn std::fmt::Display| format!("{host:?} cannot start: {error}");
        if let Host::Node(id) = host {
            let node = Node::open(volume, self.node_config(id), self.clock(host))
                .await
                .map_err(|error| failed(&error))?;
            self.network.listen(host, node.clone());
            let transport = self.network.transport(host);
            self.network.spawn(host, async move { node.run(&*transport).await });
            return Ok(());
        }
        let engine = RedbEngine::open(volume, CLUSTER, CHECKPOINT_BYTES).map_err(|error| failed(&error))?;
        let transport = self.network.transport(host);
        check_not_rewound(&engine, &self.addresses(), &*transport).await.map_err(|error| failed(&error))?;
        let meta = Meta::open(Box::new(engine), &self.addresses(), self.policy, self.clock(host))
            .await
            .map_err(|error| failed(&error))?;
        let replica = match &self.site {
            Some((settings, wan)) => Some((
                meta.join_sites(*settings, wan.links(settings)).await.map_err(|error| failed(&error))?,
                settings.site,
                wan,
            )),
            None => None,
        };
        meta.logbook.set_scrub_interval(*self.scrub_interval.lock());
        *self.meta.lock() = Some(meta.clone());
        self.network.listen(host, meta.clone());
        let healer =
            Healer::new(meta.clone(), self.connect(host, SessionKind::Healer, Healer::PATIENCE).await);
        if let Some((replica, site, wan)) = replica {
            let driver = self.connect(host, SessionKind::Healer, Agent::PATIENCE).await;
            let agent = Agent::with_tasks(replica, driver, self.network.tasks(host));
            wan.listen(site, Some((agent.clone(), self.network.clone())));
            self.network.spawn(host, async move { drop(agent.run().await) });
        }
        self.network.spawn(host, async move { healer.run().await });
        let (network, site) = (Arc::downgrade(&self.network), self.site.clone());
        self.network.spawn(host, async move {
            if let MetaError::Rewound(_) | MetaError::SiteRewound(_) = meta.run_upkeep().await {
                site.inspect(|(settings, wan)| wan.listen(settings.site, None));
                network.upgrade().inspect(|network| network.0.lock().kill(host));
            }
        });
        Ok(())
    }

    /// The disk stops after `steps` more writes and syncs, which may be in the middle of anything.
    pub fn stop_disk(&self, host: Host, steps: u64) {
        self.volumes.lock().get(&host).inspect(|volume| volume.stop_after(steps));
    }

    /// For a host that has crashed, whose next start might otherwise find all that it wrote.
    pub fn lose_power(&self, host: Host) {
        self.volumes.lock().entry(host).and_modify(|volume| *volume = volume.lose_power());
    }

    /// Has other programs fill the host's disk, or make room again.
    pub fn set_full(&self, host: Host, is_full: bool) {
        self.volumes.lock().get(&host).inspect(|volume| volume.set_full(is_full));
    }

    pub fn crash(&self, host: Host) {
        self.stop_disk(host, 0);
        self.network.0.lock().kill(host);
        if let (Host::Meta, Some((settings, wan))) = (host, &self.site) {
            wan.listen(settings.site, None);
        }
    }

    /// Ends a node and has it marked down, as `stripefs node stop` does.
    pub async fn stop(&self, node: NodeId) {
        self.crash(Host::Node(node));
        self.meta().update_cluster(|cluster| cluster.mark_down(node, cluster.map.epoch)).await.unwrap();
    }

    /// Gives a crashed node an empty store, as `stripefs node replace` does.
    pub async fn replace(&self, node: NodeId) -> Verdict {
        let replaced = self.administer(MetaOperation::Replace { node, force: false }).await;
        replaced.map_err(|error| format!("cannot replace node {node}: {error}"))?;
        let boot = self.meta().cluster().map.nodes[node.0 as usize].boot;
        Node::create(self.new_volume(Host::Node(node)), &self.node_config(node), 1, boot)
            .await
            .map_err(|error| error.to_string())
    }

    /// Has the slots of `drained` moved away, and any other node that was draining filled again.
    pub async fn drain(&self, drained: NodeId) -> Verdict {
        let others = self.nodes.iter().filter(|node| **node != drained).map(|node| (*node, Duty::Serving));
        for (node, duty) in others.chain([(drained, Duty::Draining)]) {
            let set = self.administer(MetaOperation::SetDuty(node, duty)).await;
            set.map_err(|error| format!("cannot drain node {drained}: {error}"))?;
        }
        Ok(())
    }

    pub fn nodes_of(&self, file: &File) -> Vec<NodeId> {
        self.meta().cluster().map.group(file.group).unwrap().into()
    }

    /// Ends a session that its client may still believe in, as a slow clock or a wrong suspicion would.
    pub async fn end_session(&self, session: SessionId) {
        self.administer(MetaOperation::End(session)).await.unwrap();
    }

    pub async fn administer<T>(
        &self,
        call: impl Into<meta_calls::MetaCall<T>>,
    ) -> stripefs_driver::Result<T> {
        ask_meta(
            &*self.network.admin_transport(),
            &peer(Identity::Meta),
            SessionId(0),
            call,
            DEFAULT_PATIENCE,
        )
        .await
    }

    pub async fn connect(&self, host: Host, kind: SessionKind, patience: Duration) -> Arc<Driver> {
        let (transport, clock) = (self.network.transport(host), self.clock(host));
        loop {
            if let Ok(session) =
                Session::start(transport.clone(), peer(Identity::Meta), kind, clock.clone(), patience).await
            {
                return Driver::new(transport, session);
            }
        }
    }

    /// A driver that runs until its host is killed.
    pub async fn client(&self, host: Host) -> Arc<Driver> {
        let driver = self.connect(host, SessionKind::Mount, DEFAULT_PATIENCE).await;
        let running = driver.clone();
        self.network.spawn(host, async move { running.run().await });
        driver
    }

    pub async fn create_file(&self, driver: &Driver, name: &str) -> File {
        let new = NewInode::plain(Kind::File, 0o644, (0, 0));
        let made = driver
            .session
            .change(Change::Create { at: Name { directory: ROOT, name: name.into() }, new, open: None })
            .await;
        driver.session.call(MetaOperation::Sync).await.unwrap();
        File::new(&made.unwrap()[0]).unwrap()
    }

    pub fn state_of(&self, node: NodeId) -> NodeState {
        self.meta().cluster().map.state(node)
    }

    /// The node that holds a position of the file's first stripe.
    pub fn node_at(&self, file: &File, position: usize) -> NodeId {
        self.nodes_of(file)[file.layout.slot(0, position)]
    }

    /// The nodes that the map does not have up, or that are not running.
    pub fn troubled_nodes(&self) -> Vec<NodeId> {
        let cluster = self.meta.lock().as_ref().map(|meta| meta.cluster());
        let is_up = |node| {
            cluster.as_ref().is_some_and(|cluster| {
                cluster.map.state(node) == NodeState::Up && !cluster.map.is_bypassed(node)
            })
        };
        self.nodes
            .iter()
            .copied()
            .filter(|node| !is_up(*node) || !self.network.0.lock().is_running(Host::Node(*node)))
            .collect()
    }

    /// The nodes that the map has down, or that are not running.
    pub fn fallen_nodes(&self) -> Vec<NodeId> {
        let cluster = self.meta.lock().as_ref().map(|meta| meta.cluster());
        let is_down =
            |node| cluster.as_ref().is_some_and(|cluster| cluster.map.state(node) == NodeState::Down);
        let has_fallen =
            |node: &NodeId| is_down(*node) || !self.network.0.lock().is_running(Host::Node(*node));
        self.nodes.iter().copied().filter(has_fallen).collect()
    }

    /// Whether a node that is bypassed costs no redundancy.
    pub fn has_stand_ins(&self) -> bool {
        self.layout.spec().has_stand_ins() && self.policy.min_spare > 0
    }

    pub fn is_any_bypassed(&self) -> bool {
        self.meta
            .lock()
            .as_ref()
            .is_some_and(|meta| self.nodes.iter().any(|node| meta.cluster().map.is_bypassed(*node)))
    }

    /// Sends a request that needs no route, as an administrator.
    pub async fn ask(&self, node: NodeId, operation: Operation) -> Option<NodeReply> {
        let mut request = NodeRequest::from(operation);
        let (transport, peer) = (self.network.admin_transport(), peer(Identity::Node(node)));
        stripefs_wire::call(&*transport, &peer, &mut request, DEFAULT_PATIENCE).await.ok()
    }

    /// For an order that needs a route.
    pub async fn order(&self, node: NodeId, order: AdminOperation) {
        let map = &self.meta().cluster().map;
        let route = Some(Route { epoch: map.epoch, boot: map.nodes[node.0 as usize].boot });
        let (mut request, transport) =
            (NodeRequest { route, ..Operation::Admin(order).into() }, self.network.admin_transport());
        let reply: NodeReply =
            stripefs_wire::call(&*transport, &peer(Identity::Node(node)), &mut request, DEFAULT_PATIENCE)
                .await
                .unwrap();
        reply.result.unwrap();
    }

    pub async fn status(&self, node: NodeId) -> Option<NodeStatus> {
        if let Ok(Answer::Status(status)) = self.ask(node, Operation::Status).await?.result {
            Some(*status)
        } else {
            None
        }
    }

    pub async fn inject(&self, node: NodeId, effect: FaultEffect) {
        let fault = Fault { effect, after: Duration::ZERO, lasting: None };
        self.ask(node, Operation::Admin(AdminOperation::AddFault(fault))).await;
    }

    /// Ends every fault, and demands that the cluster becomes whole.
    pub async fn heal(&self) -> Verdict {
        self.network.0.lock().cuts.clear();
        self.network.0.lock().mishaps = 0;
        for host in self.servers() {
            self.start(host).await?;
        }
        let deadline = Instant::now() + HEALING_PATIENCE;
        loop {
            join_all(
                self.nodes.iter().map(|node| self.ask(*node, Operation::Admin(AdminOperation::ClearFaults))),
            )
            .await;
            let statuses = join_all(self.nodes.iter().map(|node| self.status(*node))).await;
            let cluster = self.meta().cluster();
            let is_whole = |(status, entry): (&Option<NodeStatus>, &stripefs_wire::map::NodeEntry)| {
                entry.state == NodeState::Up
                    && entry.bypass.is_none()
                    && status.as_ref().is_some_and(|status| {
                        status.boot == entry.boot && status.stale_rows == 0 && status.missed_by.is_empty()
                    })
            };
            if statuses.iter().zip(&cluster.map.nodes).all(is_whole) && !cluster.is_rebalancing() {
                return Ok(());
            }
            if Instant::now() >= deadline {
                return Err(format!(
                    "the cluster did not heal: {:?} {:?} {:?} {:?} {statuses:?}",
                    cluster.map.nodes, cluster.standings, cluster.stores, cluster.map.moves
                ));
            }
            sleep(Duration::from_millis(300)).await;
        }
    }
}
