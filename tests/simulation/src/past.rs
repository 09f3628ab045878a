//! Copies of stores that are put back later.

use std::time::Duration;

use stripefs_driver::DEFAULT_PATIENCE;
use stripefs_healer::restore::{Sources, Verdicts, check_restored_files};
use stripefs_kv::disk::SimulatedVolume;
use stripefs_meta::{Restored, Survey};
use stripefs_wire::marks::Mark;
use stripefs_wire::meta::{SessionKind, Time};
use stripefs_wire::{Identity, NodeId};
use tokio::time::sleep;

use crate::world::peer;
use crate::{Host, Verdict, World};

/// In a cluster whose servers reach each other, a change is known to the store's peers after this long.
pub const WINDOW: Duration = Duration::from_secs(3);
const LOOKS: usize = 10;

/// Some hosts' disks at one moment.
pub struct Past(Vec<(Host, SimulatedVolume)>);

impl Past {
    pub fn of(world: &World, hosts: impl IntoIterator<Item = Host>) -> Self {
        Self(hosts.into_iter().map(|host| (host, world.volume(host).copy())).collect())
    }

    async fn marks(&self, world: &World) -> Vec<Option<Mark>> {
        let mut marks = Vec::new();
        for (host, _) in &self.0 {
            marks.push(match host {
                Host::Node(node) => world.status(*node).await.map(|status| status.mark),
                _ => Some(world.meta().marks.for_node(NodeId(0)).metadata),
            });
        }
        marks
    }

    /// Waits until each host has changed, and then for the [`WINDOW`]. Says no if one stays as it is.
    pub async fn grow_old(&self, world: &World) -> bool {
        // By then all that the copies have is durable.
        sleep(WINDOW / 2).await;
        let before = self.marks(world).await;
        for _ in 0..LOOKS {
            sleep(WINDOW / 6).await;
            let has_changed = |(now, then): (Option<Mark>, &Option<Mark>)| then.is_some() && now > *then;
            if self.marks(world).await.into_iter().zip(&before).all(has_changed) {
                sleep(WINDOW).await;
                return true;
            }
        }
        false
    }

    /// Leaves the hosts stopped.
    pub fn put_back(self, world: &World) {
        for (host, volume) in self.0 {
            tracing::info!(?host, "put back");
            world.crash(host);
            world.set_volume(host, volume);
        }
    }
}

impl World {
    /// Starts the metadata service on a copy from the past, which must be found out.
    pub async fn expect_rewound_metadata(&self) -> Verdict {
        match self.start(Host::Meta).await {
            Err(why) if why.contains("is an old copy") => return Ok(()),
            started => started?,
        }
        // The nodes that know may not be running yet.
        for node in &self.nodes {
            self.start(Host::Node(*node)).await?;
        }
        sleep(WINDOW).await;
        let is_running = self.network.0.lock().is_running(Host::Meta);
        if is_running { Err("old metadata was taken for the latest".into()) } else { Ok(()) }
    }

    /// Gives the stopped metadata service a new store from the nodes, as `stripefs restore` does.
    pub async fn restore(&self) -> Verdict<(Survey, Restored)> {
        self.restore_from(&self.nodes).await
    }

    pub async fn restore_from(&self, nodes: &[NodeId]) -> Verdict<(Survey, Restored)> {
        let transport = self.network.admin_transport();
        let (mut sources, failed) = (Sources::new(&*transport), |error| format!("cannot restore: {error}"));
        for &node in nodes {
            self.start(Host::Node(node)).await?;
            sources.visit(node, peer(Identity::Node(node))).await.map_err(failed)?;
        }
        let (copy, engine) = (sources.next_copy().ok_or("no node has a backup")?, self.new_engine());
        let (_, restored) =
            sources.restore(&copy, &engine, Time::now(&*self.clock(Host::Meta))).await.map_err(failed)?;
        Ok((sources.survey, restored))
    }

    /// The whole of `stripefs restore`.
    pub async fn restore_and_check(&self) -> Verdict<Verdicts> {
        self.check_restore(self.restore().await?).await
    }

    /// Starts all servers, and checks the files as `stripefs restore` does.
    pub async fn check_restore(&self, (survey, restored): (Survey, Restored)) -> Verdict<Verdicts> {
        self.heal().await?;
        let driver = self.connect(Host::Meta, SessionKind::Tool, DEFAULT_PATIENCE).await;
        let checked = tokio::select! {
            biased;
            checked = check_restored_files(&driver, &survey, &restored) => checked,
            () = driver.run() => unreachable!("a driver runs for ever"),
        };
        driver
            .session
            .end()
            .await
            .and(checked)
            .map_err(|error| format!("cannot check the restored files: {error}"))
    }
}
