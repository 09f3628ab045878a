//! What goes wrong around the mounts, and when.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use stripefs_wire::meta::{Change, Kind, MetaOperation};
use stripefs_wire::sharing::Deferred;
use tokio::time::{sleep, timeout};

use super::machines::Machines;
use crate::network::RequestFilter;
use crate::{Host, Past, Verdict, WINDOW};

#[derive(Clone, Copy, Debug)]
enum Fault {
    MountCrashes,
    MountSleeps,
    MountIsCutOff,
    MetaLosesPower,
    MetaIsAway,
    ClusterIsFull,
    NodesCrash,
    MessagesGoAstray,
    Blackout,
    NodeGoesBack,
    MetadataGoesBack,
}

const FAULTS: [Fault; 14] = {
    use Fault::*;
    [
        MountCrashes,
        MountSleeps,
        MountSleeps,
        MountIsCutOff,
        MetaLosesPower,
        MetaLosesPower,
        MetaIsAway,
        ClusterIsFull,
        ClusterIsFull,
        NodesCrash,
        MessagesGoAstray,
        Blackout,
        NodeGoesBack,
        MetadataGoesBack,
    ]
};

/// What a mount has just asked of the service when it falls asleep.
const LAST_REQUESTS: [RequestFilter; 4] = [
    |_| true,
    |request| matches!(request, MetaOperation::Change(..)),
    |request| matches!(request, MetaOperation::Batch(..)),
    |request| matches!(request, MetaOperation::Batch(_, changes) if changes.iter().any(makes_a_file)),
];

fn makes_a_file(deferred: &Deferred) -> bool {
    matches!(&deferred.change, Change::Create { new, .. } if new.kind == Kind::File)
}

/// Injects one fault, and heals the cluster.
pub async fn inject(machines: &Machines) -> Verdict {
    let (world, mount) = (&machines.world, machines.any().await);
    let fault = world.random(|random| FAULTS[random.usize(..FAULTS.len())]);
    let lasting = |seconds: &[u64]| {
        sleep(Duration::from_secs(world.random(|random| seconds[random.usize(..seconds.len())])))
    };
    let nodes = || world.nodes.iter().copied().map(Host::Node);
    tracing::info!(?fault, mount = ?mount.host);
    machines.begin_trouble();
    if matches!(fault, Fault::MetaLosesPower | Fault::MetaIsAway | Fault::Blackout) {
        machines.meta_starts.fetch_add(1, Relaxed);
        world.crash(Host::Meta);
    }
    match fault {
        Fault::MountCrashes => {
            machines.crash(&mount);
            // A new mount on the same machine ends the dead one's session.
            if world.random(fastrand::Rng::bool) {
                let _ended_or_not = world.administer(MetaOperation::End(mount.session())).await;
            }
            machines.mount().await;
        }
        Fault::MountSleeps => {
            // A random moment seldom finds a change under way.
            let is_awaited = world.random(|random| LAST_REQUESTS[random.usize(..LAST_REQUESTS.len())]);
            let asker = timeout(Duration::from_secs(5), world.network.await_request(is_awaited)).await;
            let sleeper = asker.ok().flatten().unwrap_or(mount.host);
            tracing::info!(?sleeper);
            world.network.set_asleep(sleeper, true);
            lasting(&[3, 8, 16, 22, 22, 40]).await;
            world.network.set_asleep(sleeper, false);
        }
        Fault::MountIsCutOff => {
            let others = if world.random(fastrand::Rng::bool) { vec![Host::Meta] } else { nodes().collect() };
            let is_outward = world.random(fastrand::Rng::bool);
            let cuts = others
                .into_iter()
                .map(|other| if is_outward { (mount.host, other) } else { (other, mount.host) });
            world.network.0.lock().cuts.extend(cuts);
            lasting(&[2, 16, 35]).await;
        }
        Fault::MetaLosesPower => world.lose_power(Host::Meta),
        Fault::MetaIsAway => lasting(&[1, 8, 35]).await,
        Fault::ClusterIsFull => {
            nodes().for_each(|node| world.set_full(node, true));
            lasting(&[3, 8]).await;
            nodes().for_each(|node| world.set_full(node, false));
        }
        Fault::NodesCrash => {
            nodes().take(world.random(|random| random.usize(1..=3))).for_each(|node| world.crash(node));
            lasting(&[0, 5, 35]).await;
        }
        Fault::MessagesGoAstray => {
            world.network.0.lock().mishaps = 200;
            lasting(&[3, 10]).await;
        }
        Fault::Blackout => {
            let mounts = machines.all();
            nodes().for_each(|node| world.crash(node));
            mounts.iter().for_each(|mount| machines.crash(mount));
            world.heal().await?;
            for _ in mounts {
                machines.mount().await;
            }
        }
        Fault::NodeGoesBack => {
            let past = Past::of(world, nodes().take(1));
            if past.grow_old(world).await && world.troubled_nodes().is_empty() {
                past.put_back(world);
            }
        }
        Fault::MetadataGoesBack => {
            let past = Past::of(world, [Host::Meta]);
            if past.grow_old(world).await {
                let mounts = machines.all();
                mounts.iter().for_each(|mount| machines.crash(mount));
                // A restore has only the names that are as old as this.
                sleep(WINDOW).await;
                machines.meta_starts.fetch_add(1, Relaxed);
                past.put_back(world);
                world.expect_rewound_metadata().await?;
                let verdicts = world.restore_and_check().await?;
                machines.listed_by_restores.lock().extend(verdicts.being_written);
                for _ in mounts {
                    machines.mount().await;
                }
            }
        }
    }
    world.heal().await.inspect(|()| machines.end_trouble())
}
