//! One seed's run: a workload under faults, and then every promise checked.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use stripefs_driver::{Error, Scope};
use stripefs_layout::{Findings, Layout};
use stripefs_wire::map::Policy;
use stripefs_wire::masking::Masking;
use stripefs_wire::node::LockSession;
use stripefs_wire::{ObjectId, meta_calls};
use tokio::time::{Instant, sleep, timeout};

use crate::faults::{Faults, Masked};
use crate::workload::Workload;
use crate::{Host, Verdict, World, simulate};

/// The healer's longest rest between two looks at known damage, and time for the look.
const RECHECK_PATIENCE: Duration = Duration::from_secs(65);

const FOLDING_TIME: Duration = Duration::from_secs(6);

const CLUSTERS: [(&str, usize); 12] = [
    ("raid0", 3),
    ("raid1", 2),
    ("raid1", 4),
    ("raid4", 4),
    ("raid5", 3),
    ("raid5", 5),
    ("raid5:2+1", 5),
    ("raid6", 4),
    ("raid6", 6),
    ("rs:2+3", 5),
    ("chained", 3),
    ("interleaved", 4),
];
/// A spare of none lets writes leave a slow node out in every redundant layout.
const POLICIES: [(Masking, u8); 5] =
    [(Masking::Full, 1), (Masking::Full, 0), (Masking::Paper, 1), (Masking::Full, 1), (Masking::Cache, 1)];
/// It shares no factor with the counts above.
const SCRUBBED_SEEDS: u64 = 7;
const EPISODES: usize = 3;
const CLIENTS: u64 = 3;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Summary {
    pub writes: usize,
    pub cells_read: usize,
    pub masked: Masked,
    /// How many files ended an episode on other nodes than they began it on.
    pub moved_files: u64,
    /// How many old copies of nodes, and of the metadata, were put back.
    pub put_back: [u64; 2],
    pub fingerprint: u64,
}

pub fn run_seed(seed: u64) -> Verdict<Summary> {
    let (text, nodes) = CLUSTERS[(seed % CLUSTERS.len() as u64) as usize];
    let layout = Layout::parse(text, nodes, 8192).unwrap();
    let (masking, min_spare) = POLICIES[(seed / CLUSTERS.len() as u64 % POLICIES.len() as u64) as usize];
    // A node that the layout can do without lets slots move, also from one that is away.
    let nodes = nodes + (seed / (CLUSTERS.len() * POLICIES.len()) as u64 % 2) as usize;
    let policy =
        Policy { masking, min_spare, rebuild_after: Some(Duration::from_secs(2)), ..Policy::default() };
    let run = async {
        let world = World::new(seed, layout, nodes, policy).await;
        // Not in every seed, since it would mend what the healer has wrongly left.
        if seed.is_multiple_of(SCRUBBED_SEEDS) {
            world.scrub_every(Duration::from_secs(2));
        }
        timeout(Duration::from_secs(3600), run(world)).await.unwrap_or(Err("it got stuck".into()))
    };
    simulate(run).map_err(|why| format!("seed {seed} ({layout} on {nodes} nodes, {policy:?}): {why}"))
}

async fn run(world: Arc<World>) -> Verdict<Summary> {
    let (founder, mut files) = (world.client(Host::Client(CLIENTS)).await, Vec::new());
    for number in 0..=CLIENTS {
        files.push(world.create_file(&founder, &number.to_string()).await);
    }
    let workload = Arc::new(Workload {
        world: world.clone(),
        lock_sessions: vec![Default::default(); files.len()].into(),
        files,
        history: Default::default(),
        is_over: AtomicBool::new(false),
        hedges: Default::default(),
        working: Default::default(),
    });
    (0..CLIENTS).for_each(|number| workload.start_client(number));
    let faults = Faults::new(workload.clone());
    let (places, mut moved_files) =
        (|| Vec::from_iter(workload.files.iter().map(|file| world.nodes_of(file))), 0);
    for _ in 0..EPISODES {
        let before = places();
        faults.run_episode().await?;
        moved_files += before.iter().zip(places()).filter(|(before, after)| *before != after).count() as u64;
    }
    workload.is_over.store(true, Ordering::Relaxed);
    while !workload.working.lock().is_empty() {
        sleep(Duration::from_millis(100)).await;
    }
    workload.history.lock().check()?;
    check_the_healed_cluster(&workload).await?;

    let (history, network) = (workload.history.lock(), world.network.0.lock());
    history.check()?;
    Ok(Summary {
        writes: history.writes.len(),
        cells_read: history.read_count(),
        masked: Masked { hedges: workload.hedges.load(Ordering::Relaxed), ..*faults.masked.lock() },
        moved_files,
        put_back: *faults.put_back.lock(),
        fingerprint: network.fingerprint,
    })
}

async fn check_the_healed_cluster(workload: &Arc<Workload>) -> Verdict {
    let world = &workload.world;
    // Long enough for the last late message, and for the healer to find what dead clients left.
    sleep(Duration::from_secs(25)).await;
    world.heal().await?;
    let (client, failed) =
        (workload.connect(CLIENTS + 1).await, |error| format!("with no faults left, {error}"));
    for (index, file) in workload.files.iter().enumerate() {
        let findings = client.driver.scrub(file, Scope::whole(false)).await.map_err(failed)?.findings;
        if findings != Findings::default() {
            return Err(format!("after healing, a scrub of file {index} found {findings:?}"));
        }
        let mut read = client.read(index, 0..workload.cells()).await;
        // These clients make up their lock sessions. Only the service's have a shared part: a healer that
        // crashed in its check of a restored file leaves the next one to take that over.
        if let Err(Error::Superseded(healer_s @ LockSession { shared: 1.., .. })) = read {
            workload.lock_sessions.lock()[index] = healer_s;
            read = client.read(index, 0..workload.cells()).await;
        }
        read.map_err(failed)?;
        client.write(index, 1..2, false).await.map_err(failed)?;
        client.sync(index).await.map_err(failed)?;
    }
    client.driver.deliver_notices().await;
    // A node may have seemed slow by chance, and have been left out of those writes.
    sleep(Duration::from_secs(1)).await;
    if !world.troubled_nodes().is_empty() {
        sleep(Duration::from_secs(25)).await;
        world.heal().await?;
    }
    let deadline = Instant::now() + RECHECK_PATIENCE;
    while let [damaged, ..] =
        &world.administer(meta_calls::list_damage(ObjectId(0))).await.map_err(failed)?.files[..]
    {
        if Instant::now() >= deadline {
            return Err(format!("after healing, health still knows of {damaged:?}"));
        }
        sleep(Duration::from_secs(1)).await;
    }
    sleep(FOLDING_TIME).await;
    for node in &world.nodes {
        let kept = world.status(*node).await.map(|status| {
            (status.unsettled_writes, status.shelved_bytes, status.logged_bytes, status.stand_in_bytes)
        });
        if kept != Some((0, 0, 0, 0)) {
            return Err(format!(
                "node {node} still keeps {kept:?} unsettled writes, shelved, logged and spare bytes"
            ));
        }
    }
    world.nodes.iter().take(world.layout.check_units()).for_each(|node| world.crash(Host::Node(*node)));
    for index in 0..workload.files.len() {
        client.read(index, 0..workload.cells()).await.map_err(failed)?;
    }
    Ok(())
}
