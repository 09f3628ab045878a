//! What goes wrong, and when.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use stripefs_wire::NodeId;
use stripefs_wire::node::FaultEffect;
use tokio::time::{Instant, sleep};

use crate::workload::Workload;
use crate::{Host, Past, Verdict, World};

/// A stretch of faults, from one healthy moment to the next.
#[derive(Default)]
struct Episode {
    troubled: BTreeSet<NodeId>,
    /// Those of them that have been down, and not only slow.
    fallen: BTreeSet<NodeId>,
    has_crash: bool,
}

/// Shows that the masking of slow disks was at work.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Masked {
    pub global_hits: u64,
    pub bypasses: u64,
    pub hedges: u64,
}

pub struct Faults {
    workload: Arc<Workload>,
    episode: Mutex<Episode>,
    pub masked: Mutex<Masked>,
    /// How many copies of nodes, and of the metadata, have been put back.
    pub put_back: Mutex<[u64; 2]>,
}

impl Faults {
    pub fn new(workload: Arc<Workload>) -> Self {
        Self { workload, masked: Mutex::default(), put_back: Mutex::default(), episode: Mutex::default() }
    }

    fn world(&self) -> &World {
        &self.workload.world
    }

    async fn pause(&self) {
        let millis = self.world().random(|random| random.u64(..1000) * [1, 1, 3, 15][random.usize(..4)] / 2);
        sleep(Duration::from_millis(millis)).await;
    }

    /// Injects faults of one of several kinds, and heals the cluster.
    pub async fn run_episode(&self) -> Verdict {
        let (world, began) = (self.world(), self.world().now());
        *self.episode.lock() = Episode::default();
        let faults = async {
            self.pause().await;
            if world.random(|random| random.bool()) {
                self.limp().await;
            }
            if world.layout.width() < world.nodes.len() && world.random(|random| random.bool()) {
                let node = self.some_nodes(1)[0];
                tracing::info!(%node, "drain");
                world.drain(node).await?;
                self.pause().await;
            }
            match world.random(|random| random.u8(..15)) {
                0..3 => self.tolerable_crashes().await?,
                3..5 => self.mayhem(false).await?,
                5..8 => self.mayhem(true).await?,
                8..10 => self.rolling_outage().await?,
                10..12 => self.blackout().await?,
                12..14 => self.nodes_go_back().await?,
                _ => self.metadata_goes_back().await?,
            }
            world.heal().await
        };
        let watch = async {
            loop {
                self.episode.lock().troubled.extend(world.troubled_nodes());
                self.episode.lock().fallen.extend(world.fallen_nodes());
                sleep(Duration::from_millis(5)).await;
            }
        };
        tokio::select! {
            biased;
            () = watch => {}
            healed = faults => healed?,
        }
        let episode = self.episode.lock();
        if episode.has_crash && episode.troubled.len() > world.layout.check_units() {
            self.workload.history.lock().hazards.push(began..world.now());
        }
        Ok(())
    }

    /// How many nodes may lack what nobody keeps in their stead.
    fn nodes_lacking(&self) -> usize {
        let (episode, world) = (&mut *self.episode.lock(), self.world());
        episode.fallen.extend(world.fallen_nodes());
        if world.has_stand_ins() { episode.fallen.len() } else { episode.troubled.len() }
    }

    fn some_nodes(&self, most: usize) -> Vec<NodeId> {
        let mut nodes = self.world().nodes.clone();
        self.world().random(|random| {
            random.shuffle(&mut nodes);
            nodes.truncate(random.usize(most.min(1)..=most));
        });
        nodes
    }

    fn any_host(&self) -> Host {
        let (nodes, clients) = (&self.world().nodes, self.workload.clients());
        self.world().random(|random| match random.u8(..6) {
            0 => Host::Meta,
            1 | 2 => Host::Client(random.u64(..clients)),
            _ => Host::Node(nodes[random.usize(..nodes.len())]),
        })
    }

    /// The disk may stop a moment before the process, in the middle of a sync.
    async fn crash(&self, host: Host) {
        tracing::info!(?host, "crash");
        if let Host::Client(number) = host {
            return self.workload.start_client(number);
        }
        if let Host::Node(node) = host {
            let mut episode = self.episode.lock();
            episode.has_crash = true;
            episode.troubled.insert(node);
        }
        let (steps, millis) = self.world().random(|random| (random.u64(..8), random.u64(..300)));
        self.world().stop_disk(host, steps);
        *self.world().unreadable_until.lock() = Instant::now() + Duration::from_millis(millis);
        sleep(Duration::from_millis(millis)).await;
        self.world().crash(host);
    }

    /// Slows a disk or two for long enough to be masked. The faults that follow find them so.
    async fn limp(&self) {
        let world = self.world();
        for node in self.some_nodes(world.random(|random| 1 + usize::from(random.u8(..4) == 0))) {
            let effect = world.random(|random| match random.u8(..10) {
                0 => FaultEffect::Stall,
                _ => FaultEffect::Seek(Duration::from_millis(random.u64(5..100))),
            });
            tracing::info!(%node, ?effect, "limp");
            world.inject(node, effect).await;
        }
        sleep(Duration::from_millis(world.random(|random| random.u64(1000..6000)))).await;
        let statuses = join_all(world.nodes.iter().map(|node| world.status(*node))).await;
        let mut masked = self.masked.lock();
        masked.global_hits +=
            statuses.into_iter().flatten().map(|status| status.cache.global_hits).sum::<u64>();
        masked.bypasses += u64::from(world.is_any_bypassed());
    }

    /// No more nodes than the layout tolerates, and perhaps their disks, with clients or the metadata service.
    async fn tolerable_crashes(&self) -> Verdict {
        let nodes = self.some_nodes(self.world().layout.check_units());
        for node in &nodes {
            self.crash(Host::Node(*node)).await;
            let other = self.any_host();
            if !matches!(other, Host::Node(_)) {
                self.crash(other).await;
            }
            self.pause().await;
        }
        // A late message from an earlier episode may have brought another node down.
        let is_tolerable = self.nodes_lacking() <= self.world().layout.check_units();
        self.replace_some(nodes, is_tolerable).await
    }

    async fn replace_some(&self, nodes: Vec<NodeId>, is_tolerable: bool) -> Verdict {
        self.world().start(Host::Meta).await?;
        for node in
            nodes.into_iter().filter(|_| is_tolerable && self.world().random(|random| random.u8(..3) == 0))
        {
            tracing::info!(%node, "replace");
            self.world().replace(node).await?;
        }
        Ok(())
    }

    /// A copy of some hosts that has grown old, taken while they ran or while they were stopped.
    async fn old_copy(&self, hosts: &[Host]) -> Verdict<Option<Past>> {
        let world = self.world();
        if world.random(fastrand::Rng::bool) {
            for host in hosts {
                self.crash(*host).await;
            }
        }
        let past = Past::of(world, hosts.iter().copied());
        for host in hosts {
            world.start(*host).await?;
        }
        self.pause().await;
        Ok(past.grow_old(world).await.then_some(past))
    }

    /// No more nodes than the layout tolerates are given old copies of their stores.
    async fn nodes_go_back(&self) -> Verdict {
        let (world, nodes) = (self.world(), self.some_nodes(self.world().layout.check_units()));
        let hosts = Vec::from_iter(nodes.iter().copied().map(Host::Node));
        let Some(past) = self.old_copy(&hosts).await? else { return Ok(()) };
        for host in
            hosts.iter().copied().chain(Some(self.any_host()).filter(|host| !matches!(host, Host::Node(_))))
        {
            self.crash(host).await;
        }
        if self.nodes_lacking() <= world.layout.check_units() {
            past.put_back(world);
            self.put_back.lock()[0] += nodes.len() as u64;
        }
        // The start that follows is often cut short, in the middle of starting over.
        for host in hosts.iter().copied().chain([Host::Meta]) {
            world.start(host).await?;
        }
        self.pause().await;
        for host in
            hosts.into_iter().chain([Host::Meta]).filter(|_| world.random(|random| random.u8(..3) == 0))
        {
            self.crash(host).await;
        }
        Ok(())
    }

    /// The metadata is found to be an old copy, and is restored.
    async fn metadata_goes_back(&self) -> Verdict {
        let world = self.world();
        // The restore has all the nodes join afresh, and needs each to answer.
        world.heal().await?;
        let copying = async {
            let past = self.old_copy(&[Host::Meta]);
            let change = async {
                sleep(Duration::from_secs(2)).await;
                self.workload.start_client(0);
            };
            tokio::join!(past, change).0
        };
        let Some(past) = copying.await? else { return Ok(()) };
        past.put_back(world);
        self.put_back.lock()[1] += 1;
        world.expect_rewound_metadata().await?;
        let clients_survive = world.random(|random| random.u8(..4) == 0);
        (0..self.workload.clients())
            .filter(|_| !clients_survive)
            .for_each(|number| self.workload.start_client(number));
        world.restore().await.map(drop)
    }

    /// Lost and late messages, one-way partitions, and crashes of anything, all overlapping.
    async fn mayhem(&self, crashes_nodes: bool) -> Verdict {
        let world = self.world();
        let mishaps = world.random(|random| [0, 5, 50, 300][random.usize(..4)]);
        world.network.0.lock().mishaps = mishaps;
        for _ in 0..world.random(|random| random.u8(2..10)) {
            let (host, other) = (self.any_host(), self.any_host());
            match world.random(|random| random.u8(..6)) {
                0 | 1 if host != other => {
                    tracing::info!(?host, ?other, "cut");
                    world.network.0.lock().cuts.insert((host, other));
                }
                2 => _ = world.network.0.lock().cuts.pop_first(),
                3 | 4 if crashes_nodes || !matches!(host, Host::Node(_)) => self.crash(host).await,
                _ => {
                    for host in
                        self.some_nodes(world.nodes.len()).into_iter().map(Host::Node).chain([Host::Meta])
                    {
                        world.start(host).await?;
                    }
                }
            }
            self.pause().await;
        }
        Ok(())
    }

    /// Nodes go one after another, past what the layout tolerates, and return one after another.
    async fn rolling_outage(&self) -> Verdict {
        let world = self.world();
        let mut nodes = world.nodes.clone();
        world.random(|random| random.shuffle(&mut nodes));
        nodes.truncate(world.layout.check_units() + world.random(|random| random.usize(1..=2)));
        let pause =
            || sleep(Duration::from_millis(world.random(|random| random.u64(..40) << random.u8(..7))));
        for _ in 0..world.random(|random| random.u8(1..=2)) {
            self.episode.lock().has_crash = true;
            for node in &nodes {
                tracing::info!(%node, "stop");
                self.episode.lock().troubled.insert(*node);
                world.stop(*node).await;
                pause().await;
            }
            self.pause().await;
            for node in &nodes {
                world.start(Host::Node(*node)).await?;
                pause().await;
            }
            world.random(|random| random.shuffle(&mut nodes));
        }
        Ok(())
    }

    /// Everything loses power at once, and as many nodes as the layout tolerates stay away or lose their disks.
    async fn blackout(&self) -> Verdict {
        let world = self.world();
        let away = self.some_nodes(world.layout.check_units());
        let was_whole = self.nodes_lacking() == 0;
        tracing::info!(?away, "blackout");
        let all = BTreeSet::from_iter(world.nodes.iter().copied());
        *self.episode.lock() = Episode { troubled: all.clone(), fallen: all, has_crash: true };
        world.nodes.iter().copied().map(Host::Node).chain([Host::Meta]).for_each(|host| world.crash(host));
        let clients_survive = world.random(|random| random.u8(..4) == 0);
        (0..self.workload.clients())
            .filter(|_| !clients_survive)
            .for_each(|number| self.workload.start_client(number));
        for host in world
            .nodes
            .iter()
            .filter(|node| !away.contains(node))
            .copied()
            .map(Host::Node)
            .chain([Host::Meta])
        {
            world.start(host).await?;
        }
        self.pause().await;
        self.replace_some(away, was_whole).await
    }
}
