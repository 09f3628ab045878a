//! Several mounts under a model of the kernel, used as programs use them, and judged by `model`.

mod agreement;
mod faults;
mod kernel;
mod machines;
mod model;
mod programs;
mod stories;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::try_join_all;
use parking_lot::Mutex;
use stripefs_layout::Layout;
use stripefs_wire::map::Policy;
use stripefs_wire::masking::Masking;
use stripefs_wire::meta_calls;
use tokio::time::{sleep, timeout};

use self::machines::Machines;
use self::programs::{put, read_in_the_end};
use self::stories::{appends, copies, counter, edits, mapped, moves, saves, tree, unnamed};
use crate::{Verdict, World, simulate};

const CLUSTERS: [(&str, usize); 3] = [("raid5", 3), ("raid1", 2), ("raid6", 4)];
/// For each seed in turn. With one mount the kernel keeps names, and writes go through its pages.
const MOUNTS: [usize; 5] = [2, 3, 1, 2, 2];
const FAULTS: [usize; 7] = [2, 3, 0, 1, 2, 1, 3];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct MountsSummary {
    /// How many results were compared with the model, and how many calls failed for a fault.
    pub checks: u64,
    pub failures: u64,
    fingerprint: u64,
}

pub fn run_mounts_seed(seed: u64) -> Verdict<MountsSummary> {
    let in_turn = |count: usize| (seed % count as u64) as usize;
    let ((layout, nodes), mounts, faults) =
        (CLUSTERS[in_turn(CLUSTERS.len())], MOUNTS[in_turn(MOUNTS.len())], FAULTS[in_turn(FAULTS.len())]);
    let (layout, policy) =
        (Layout::parse(layout, nodes, 8192).unwrap(), Policy { masking: Masking::Off, ..Policy::default() });
    let run = async {
        let machines = Machines::new(World::new(seed, layout, nodes, policy).await);
        timeout(Duration::from_secs(1800), run(&machines, mounts, faults))
            .await
            .unwrap_or(Err("it got stuck".into()))
    };
    simulate(run).map_err(|why| format!("seed {seed} ({mounts} mounts on {layout}): {why}"))
}

async fn run(machines: &Machines, mounts: usize, faults: usize) -> Verdict<MountsSummary> {
    let world = &machines.world;
    for _ in 0..mounts {
        machines.mount().await;
    }
    for (path, bytes) in [(counter::PATH, vec![0; 8]), (appends::PATH, Vec::new())] {
        let made = machines.any().await.run(|paths| put(paths, path.into(), bytes)).await;
        made.map_err(|error| format!("cannot make {path}: {error:?}"))?;
    }
    let (count, records) = (Arc::default(), Mutex::default());
    let inject = async {
        sleep(Duration::from_secs(if faults == 0 { 30 } else { 8 })).await;
        for _ in 0..faults {
            faults::inject(machines).await?;
            sleep(Duration::from_millis(world.random(|random| random.u64(..8000)))).await;
        }
        machines.is_over.store(true, Relaxed);
        Ok(())
    };
    let (files, documents, trees, ..) = tokio::try_join!(
        try_join_all(["first", "second", "third"].map(|name| edits::tell(machines, name))),
        saves::tell(machines),
        tree::tell(machines),
        copies::tell(machines),
        unnamed::tell(machines),
        try_join_all([(); 2].map(|()| counter::tell(machines, &count))),
        try_join_all([(); 2].map(|()| appends::tell(machines, &records))),
        appends::watch(machines),
        async { if faults == 0 { mapped::tell(machines).await } else { Ok(()) } },
        async { if faults == 0 { moves::tell(machines).await } else { Ok(()) } },
        inject,
    )?;

    // Only what is durable counts, and nothing may keep a new mount from any of it.
    if !machines.was_calm(tokio::time::Instant::now(), tokio::time::Instant::now()) {
        sleep(Duration::from_secs(15)).await;
    }
    let (survivors, judge) = (machines.all(), machines.mount().await);
    // The reading recalls every right, which would leave a calm unmount nothing to flush.
    if faults > 0 {
        agreement::judge(&judge, survivors.iter().map(Arc::as_ref)).await?;
    }
    for mount in survivors {
        if world.random(fastrand::Rng::bool) {
            let stopped = mount.run(|paths| async move { Ok(paths.0.requests.files.stop().await) }).await;
            if faults == 0 && stopped != Ok(Ok(())) {
                return Err(format!("with nothing wrong, an unmount gave {stopped:?}"));
            }
            machines.crash(&mount);
        }
    }
    for file in files.iter().flatten() {
        file.judge(machines, &judge).await?;
    }
    for document in &documents {
        document.judge(&judge).await?;
    }
    for tree in &trees {
        tree.judge(&judge).await?;
    }
    let (log, found) = (
        read_in_the_end(&judge, appends::PATH).await?,
        counter::count_in(&read_in_the_end(&judge, counter::PATH).await?),
    );
    records.lock().judge(&log)?;
    if let Some(synced) = count.lock().last().filter(|synced| **synced > found) {
        return Err(format!("in the end, the count is {found}, and {synced} had been synced"));
    }
    match world.administer(meta_calls::check(false)).await {
        Ok(problems) if problems.is_empty() => {}
        found => return Err(format!("a check of the namespace gave {found:?}")),
    }
    let fingerprint = world.network.0.lock().fingerprint;
    Ok(MountsSummary {
        checks: machines.checks.load(Relaxed),
        failures: machines.failures.load(Relaxed),
        fingerprint,
    })
}
