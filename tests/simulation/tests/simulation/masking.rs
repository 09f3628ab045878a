//! Gossip in a large cluster, and what leaving a slow node out may cost.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use stripefs_driver::{DEFAULT_PATIENCE, Driver, File, Scope};
use stripefs_layout::{Findings, Layout};
use stripefs_simulation::{Host, World, simulate};
use stripefs_wire::NodeId;
use stripefs_wire::map::Policy;
use stripefs_wire::node::{FaultEffect, Operation};
use tokio::time::{Instant, sleep};

const SECOND: Duration = Duration::from_secs(1);

async fn write(driver: &Driver, file: &File, fill: u8) {
    driver.write(file, 0, vec![fill; file.layout.stripe_bytes() as usize].into()).await.unwrap();
    assert_eq!(driver.sync(&[file.object], DEFAULT_PATIENCE).await, [].into());
}

async fn nodes_that_know(world: &World, slow: NodeId) -> usize {
    let replies = join_all(world.nodes.iter().map(|node| world.ask(*node, Operation::Notify))).await;
    replies.iter().flatten().filter(|reply| reply.slow_nodes.iter().any(|(node, _)| *node == slow)).count()
}

/// How long after its fault a node is known to all to be slow, and each node's bytes of gossip a second meanwhile.
async fn spread(nodes: usize) -> (Duration, f64) {
    let world = World::new(1, Layout::parse("raid0", nodes, 4096).unwrap(), nodes, Policy::default()).await;
    let driver = world.client(Host::Client(0)).await;
    let file = world.create_file(&driver, "file").await;
    let slow = world.node_at(&file, 0);
    for stripe in 0..file.layout.width() as u64 {
        let driver = driver.clone();
        world.network.spawn(Host::Client(0), async move {
            loop {
                driver.write(&file, stripe * 4096, vec![1; 4096].into()).await.unwrap();
                sleep(SECOND / 20).await;
            }
        });
    }
    sleep(3 * SECOND).await;
    assert_eq!(nodes_that_know(&world, slow).await, 0);

    world.inject(slow, FaultEffect::Bandwidth { bytes_per_second: 200 << 10 }).await;
    let began = Instant::now();
    while nodes_that_know(&world, slow).await < nodes {
        assert!(began.elapsed() < 10 * SECOND);
        sleep(SECOND / 20).await;
    }
    let (took, before) = (began.elapsed(), world.network.0.lock().peer_bytes);
    world.crash(Host::Client(0));
    sleep(2 * SECOND).await;
    let bytes = (world.network.0.lock().peer_bytes - before) as f64 / nodes as f64 / 2.0;

    world.crash(Host::Node(slow));
    sleep(7 * SECOND).await;
    assert_eq!(nodes_that_know(&world, slow).await, 0, "a dead node's report has not aged out");
    (took, bytes)
}

#[test]
fn two_hundred_nodes_all_learn_of_a_slow_one_within_two_seconds_and_each_says_no_more_than_twelve_do() {
    let [(_, small_bytes), (took, large_bytes)] = [12, 200].map(|nodes| simulate(spread(nodes)));
    println!(
        "200 nodes knew after {took:?}; each sent {large_bytes:.0} bytes a second, and each of 12 sent {small_bytes:.0}"
    );
    assert!(took <= 2 * SECOND && large_bytes < 1.5 * small_bytes);
}

/// Slows the node of a new file's first position, and writes until well after that could be masked.
async fn limping(layout: &str, nodes: usize) -> (Arc<World>, Arc<Driver>, File) {
    let world = World::new(2, Layout::parse(layout, nodes, 4096).unwrap(), nodes, Policy::default()).await;
    let driver = world.client(Host::Client(0)).await;
    let file = world.create_file(&driver, "file").await;
    world.inject(world.node_at(&file, 0), FaultEffect::Bandwidth { bytes_per_second: 40 << 10 }).await;
    for fill in 1..=60 {
        write(&driver, &file, fill).await;
    }
    (world, driver, file)
}

#[test]
fn speed_never_costs_the_last_redundancy() {
    simulate(async {
        assert!(!limping("raid1", 4).await.0.is_any_bypassed());

        let (world, driver, file) = limping("raid6", 6).await;
        assert!(world.is_any_bypassed());
        world.stop(world.node_at(&file, 1)).await;
        sleep(SECOND / 20).await;
        write(&driver, &file, 99).await;
        assert!(!world.is_any_bypassed());
        world.crash(Host::Node(world.node_at(&file, 2)));
        assert!(driver.read(&file, 0..4 * 4096).await.unwrap().concat() == [99; 4 * 4096]);
    });
}

#[test]
fn two_deaths_during_a_bypass_cost_only_the_rows_that_left_the_slow_node_out() {
    for dead in [[1, 4], [1, 5], [4, 5], [2, 3]] {
        simulate(async {
            let (world, driver, file) = limping("raid6", 6).await;
            let cold = file.layout.stripe_bytes()..2 * file.layout.stripe_bytes();
            world.heal().await.unwrap();
            sleep(10 * SECOND).await;
            driver.write(&file, cold.start, vec![7; 4 * 4096].into()).await.unwrap();
            assert_eq!(driver.sync(&[file.object], DEFAULT_PATIENCE).await, [].into());
            world
                .inject(world.node_at(&file, 0), FaultEffect::Bandwidth { bytes_per_second: 40 << 10 })
                .await;
            for _ in 0..100 {
                driver.write(&file, 0, vec![8; 4096].into()).await.unwrap();
            }
            assert!(world.is_any_bypassed());
            dead.into_iter().for_each(|position| world.crash(Host::Node(world.node_at(&file, position))));
            assert!(driver.read(&file, cold).await.unwrap().concat() == [7; 4 * 4096]);
        });
    }
}

#[test]
fn a_node_that_was_left_out_catches_up_once_writes_pause() {
    simulate(async {
        let (world, driver, file) = limping("raid6", 6).await;
        sleep(8 * SECOND).await;
        assert_eq!(world.troubled_nodes(), []);
        assert_eq!(driver.scrub(&file, Scope::whole(false)).await.unwrap().findings, Findings::default());
    });
}

#[test]
fn new_files_avoid_a_slow_node_where_the_pool_allows() {
    simulate(async {
        let (world, driver, first) = limping("raid5:2+1", 6).await;
        for number in 0..30 {
            let file = world.create_file(&driver, &number.to_string()).await;
            assert!((0..3).all(|position| world.node_at(&file, position) != world.node_at(&first, 0)));
        }
    });
}
