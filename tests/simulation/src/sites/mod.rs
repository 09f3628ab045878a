//! Several sites, each a whole simulated cluster, under partitions, crashes and the loss of one.

mod user;
mod verdict;
mod wan;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use stripefs_files::Filesystem;
use stripefs_layout::Layout;
use stripefs_meta::SiteSettings;
use stripefs_wire::SiteId;
use stripefs_wire::map::Policy;
use stripefs_wire::masking::Masking;
use stripefs_wire::meta::{Kind, MetaOperation, ROOT};
use stripefs_wire::meta_calls;
use stripefs_wire::sites::{Charter, Durability, Grain, SiteState, SitesOperation, SitesStatus};
use tokio::time::{Instant, sleep};

use self::user::{JOURNAL, Ledger, REGISTERS, User, name};
pub use self::wan::Wan;
use crate::{Host, Past, Verdict, World, simulate};

const NODES: usize = 3;
const FAULTS: usize = 8;
const HEALING_PATIENCE: Duration = Duration::from_secs(180);
/// Shorter than any message between sites takes.
const SAMPLE_INTERVAL: Duration = Duration::from_millis(40);
const SAMPLED_OBJECTS: usize = 24;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SitesSummary {
    pub acknowledged_writes: u64,
    pub forwarded_writes: u64,
    pub fresh_reads: u64,
    pub primaries_seen: u64,
    pub comparisons: u64,
    pub dismissals_of_the_founder: u64,
    pub lost_sites: u64,
    pub rewound_sites: u64,
    fingerprint: u64,
}

struct Scenario {
    random: fastrand::Rng,
    settings: SiteSettings,
    wan: Arc<Wan>,
    worlds: Vec<Arc<World>>,
    ledger: Arc<Mutex<Ledger>>,
    /// By site: the host of its user, who is new after each crash.
    users: Vec<Host>,
    summary: Arc<Mutex<SitesSummary>>,
}

pub fn run_sites_seed(seed: u64) -> Verdict<SitesSummary> {
    let mut random = fastrand::Rng::with_seed(seed);
    let durability = if seed.is_multiple_of(2) { Durability::Majority } else { Durability::Primary };
    let settings = SiteSettings {
        charter: Charter { id: 1, count: if random.u8(..6) == 0 { 5 } else { 3 }, durability },
        site: SiteId(0),
        grain: if random.u8(..4) == 0 { Grain::Fine } else { Grain::Deep },
        log_bytes: [0, 2 << 10, 1 << 20][random.usize(..3)],
    };
    let wan = Wan::new(random.u64(..));
    let mut scenario = Scenario {
        random,
        settings,
        wan,
        worlds: Vec::new(),
        ledger: Arc::default(),
        users: Vec::new(),
        summary: Arc::default(),
    };
    let outcome = simulate(scenario.run());
    // The agents and the network hold each other.
    settings.charter.sites().for_each(|site| scenario.wan.listen(site, None));
    outcome.map_err(|why| format!("seed {seed} ({settings:?}): {why}"))
}

impl Scenario {
    async fn run(&mut self) -> Verdict<SitesSummary> {
        for site in self.settings.charter.sites() {
            let world = self.new_world(site).await;
            self.worlds.push(world);
            self.users.push(Host::Client(0));
        }
        self.await_rest().await?;
        let founder = self.new_user(0).await;
        for file in REGISTERS.into_iter().chain([JOURNAL]) {
            founder
                .create(name(ROOT, file), Kind::File)
                .await
                .map_err(|error| format!("cannot make {file}: {error}"))?;
        }
        founder.files.stop().await.map_err(|error| format!("cannot save the first files: {error}"))?;
        self.await_rest().await?;
        let sampler = tokio::spawn(sample(self.wan.clone(), self.ledger.clone(), self.summary.clone()));
        for site in 0..self.worlds.len() {
            self.start_user(site).await;
        }
        self.wan.0.lock().mishaps = [0, 0, 5, 30][self.random.usize(..4)];
        for _ in 0..FAULTS {
            sleep(Duration::from_millis(
                [200, 2000, 6000, 12_000][self.random.usize(..4)] + self.random.u64(..1000),
            ))
            .await;
            self.inject_fault().await?;
        }
        sleep(Duration::from_secs(self.random.u64(..8))).await;
        (0..self.worlds.len()).for_each(|site| self.worlds[site].network.0.lock().kill(self.users[site]));
        let healed = self.heal().await;
        sampler.abort();
        self.ledger.lock().complaints.first().cloned().map_or(healed, Err)?;
        self.judge().await
    }

    async fn new_world(&mut self, site: SiteId) -> Arc<World> {
        let (layout, policy) = (
            Layout::parse("raid5", NODES, 8192).unwrap(),
            Policy { masking: Masking::Off, ..Policy::default() },
        );
        World::new_site(
            self.random.u64(..),
            layout,
            NODES,
            policy,
            Some((SiteSettings { site, ..self.settings }, self.wan.clone())),
        )
        .await
    }

    async fn new_user(&mut self, site: usize) -> User {
        self.worlds[site].network.0.lock().kill(self.users[site]);
        self.users[site] = Host::Client(self.random.u64(..1 << 32));
        let (world, host) = (&self.worlds[site], self.users[site]);
        let files = Filesystem::new(world.client(host).await, world.network.tasks(host));
        let running = files.clone();
        world.network.spawn(host, async move { running.run().await });
        User {
            site: SiteId(site as u8),
            files,
            ledger: self.ledger.clone(),
            wan: self.wan.clone(),
            random: self.random.fork(),
        }
    }

    async fn start_user(&mut self, site: usize) {
        let user = self.new_user(site).await;
        self.worlds[site].network.spawn(self.users[site], user.work());
    }

    fn crash(&self, site: usize) {
        let world = &self.worlds[site];
        world.nodes.iter().copied().map(Host::Node).chain([Host::Meta]).for_each(|host| world.crash(host));
        world.network.0.lock().kill(self.users[site]);
    }

    async fn restart(&mut self, site: usize) -> Verdict {
        let world = self.worlds[site].clone();
        for host in world.nodes.iter().copied().map(Host::Node).chain([Host::Meta]) {
            world.start(host).await?;
        }
        if !world.network.0.lock().is_running(self.users[site]) {
            self.start_user(site).await;
        }
        Ok(())
    }

    async fn inject_fault(&mut self) -> Verdict {
        let (count, choice) = (self.worlds.len(), self.random.u8(..15));
        let (site, other) = (self.random.usize(..count), self.random.usize(..count));
        let (id, other_id) = (SiteId(site as u8), SiteId(other as u8));
        tracing::info!(choice, site, other, "fault");
        match choice {
            0..3 => {
                let links = self.settings.charter.sites().flat_map(|other| [(id, other), (other, id)]);
                self.wan.0.lock().cuts = links.collect();
            }
            3 if site == other => self.wan.0.lock().behind_firewall = Some(id),
            3 => _ = self.wan.0.lock().cuts.insert((id, other_id)),
            4..6 => self.crash(site),
            6 => {
                // Its clients and nodes live on.
                self.worlds[site].crash(Host::Meta);
                self.restart(site).await?;
            }
            7 if self.settings.charter.durability == Durability::Majority => self.lose(site).await?,
            7 => {
                let (world, release) =
                    (self.worlds[other].clone(), SitesOperation::Release { site: id, is_confirmed: true });
                self.ledger.lock().may_have_lost = true;
                tokio::spawn(async move { world.administer(MetaOperation::Sites(release)).await });
            }
            8 => self.rewind(site).await?,
            _ => self.end_outages().await?,
        }
        Ok(())
    }

    async fn end_outages(&mut self) -> Verdict {
        self.wan.reconnect();
        for site in 0..self.worlds.len() {
            self.restart(site).await?;
        }
        Ok(())
    }

    /// An old copy of the whole site takes its place, which counts as losing it.
    async fn rewind(&mut self, site: usize) -> Verdict {
        self.end_outages().await?;
        let (world, mishaps) = (self.worlds[site].clone(), std::mem::take(&mut self.wan.0.lock().mishaps));
        let (past, metadata) = (Past::of(&world, world.servers()), Past::of(&world, [Host::Meta]));
        if self.summary.lock().lost_sites == 0 && metadata.grow_old(&world).await {
            self.summary.lock().lost_sites += 1;
            self.summary.lock().rewound_sites += 1;
            self.ledger.lock().may_have_lost |= self.settings.charter.durability == Durability::Primary;
            self.crash(site);
            past.put_back(&world);
            for host in world.servers() {
                world.start(host).await?;
            }
            // Its metadata process ends once it has found out, and a user could not connect until it runs again.
            sleep(crate::WINDOW).await;
            self.restart(site).await?;
        }
        self.wan.0.lock().mishaps = mishaps;
        Ok(())
    }

    /// An empty cluster takes the site's place. Losing two is beyond what is promised.
    async fn lose(&mut self, site: usize) -> Verdict {
        if self.summary.lock().lost_sites == 0 {
            self.summary.lock().lost_sites += 1;
            self.crash(site);
            sleep(Duration::from_secs(self.random.u64(..15))).await;
            self.worlds[site] = self.new_world(SiteId(site as u8)).await;
            self.start_user(site).await;
        }
        Ok(())
    }

    async fn heal(&mut self) -> Verdict {
        self.wan.reconnect();
        self.wan.0.lock().mishaps = 0;
        for world in &self.worlds {
            world.heal().await?;
        }
        self.await_rest().await
    }

    async fn statuses(&self) -> Vec<Option<Box<SitesStatus>>> {
        let mut statuses = Vec::new();
        for world in &self.worlds {
            statuses.push(
                world.administer(meta_calls::overview()).await.ok().and_then(|overview| overview.sites),
            );
        }
        statuses
    }

    async fn await_rest(&self) -> Verdict {
        let (deadline, mut quiet_looks) = (Instant::now() + HEALING_PATIENCE, 0);
        while quiet_looks < 3 {
            let statuses = self.statuses().await;
            let is_at_rest = |status: &SitesStatus| {
                status.sites.iter().all(|site| {
                    site.state == SiteState::Active
                        && (site.lag_entries, site.lag_bytes, site.controlled_objects) == (0, 0, 0)
                })
            };
            let has_doubts = self.wan.agents().iter().any(|agent| agent.replica.doubted(1) != Ok(Vec::new()));
            quiet_looks =
                if !has_doubts && statuses.iter().all(|status| status.as_deref().is_some_and(is_at_rest)) {
                    quiet_looks + 1
                } else {
                    0
                };
            if Instant::now() >= deadline {
                let outlooks = Vec::from_iter(self.wan.agents().into_iter().map(|agent| {
                    (agent.replica.outlook().map(|outlook| outlook.own), agent.replica.doubted(9))
                }));
                return Err(format!("the sites did not come to rest: {:?}\n{outlooks:?}", statuses[0]));
            }
            sleep(Duration::from_millis(400)).await;
        }
        Ok(())
    }

    async fn judge(&mut self) -> Verdict<SitesSummary> {
        let mut trees = Vec::new();
        for site in 0..self.worlds.len() {
            let tree = verdict::read_tree(&self.new_user(site).await).await;
            trees.push(tree.map_err(|error| format!("cannot read the tree of site {site}: {error}"))?);
            verdict::check_alike(site, &trees[site], &trees[0])?;
        }
        let (statuses, ledger) =
            (Vec::from_iter(self.statuses().await.into_iter().flatten()), self.ledger.lock());

        if !ledger.may_have_lost {
            verdict::check_nothing_lost(&trees[0], &ledger)?;
        }

        let (forwarded_writes, fingerprint) =
            Some(self.wan.0.lock()).map(|wan| (wan.forwarded_writes, wan.fingerprint)).unwrap_or_default();
        Ok(SitesSummary {
            acknowledged_writes: ledger.acknowledged,
            forwarded_writes,
            fresh_reads: ledger.fresh_reads,
            // Each site but the founder begins with a comparison and a dismissal.
            comparisons: statuses
                .iter()
                .map(|status| status.comparisons.saturating_sub((status.site.0 > 0).into()))
                .sum(),
            dismissals_of_the_founder: u64::from(statuses[0].view.cuts[SiteId(0)].next > 0),
            fingerprint,
            ..self.summary.lock().clone()
        })
    }
}

async fn sample(wan: Arc<Wan>, ledger: Arc<Mutex<Ledger>>, summary: Arc<Mutex<SitesSummary>>) {
    loop {
        sleep(SAMPLE_INTERVAL).await;
        let objects =
            ledger.lock().objects.iter().rev().take(SAMPLED_OBJECTS).copied().chain([ROOT]).collect();
        match verdict::check_primaries(&wan, &objects) {
            Ok(count) => summary.lock().primaries_seen += count as u64,
            Err(complaint) => return ledger.lock().complaints.push(complaint),
        }
    }
}
