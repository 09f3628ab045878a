//! Writes to a node that has missed others.

use std::time::Duration;

use stripefs_driver::DEFAULT_PATIENCE;
use stripefs_layout::Layout;
use stripefs_simulation::{Host, World, simulate};
use stripefs_wire::map::{NodeState, Policy};
use tokio::time::{sleep, timeout};

const BLOCK: usize = 4096;
const OUTDATED: u8 = 1;
const SYNCED: u8 = 2;
const UNSYNCED: u8 = 3;
const LATEST: u8 = 4;

/// The second data node is behind when the parity node dies. It takes a write, and dies in the sync.
async fn read_after_a_lost_write(seed: u64) -> Vec<u8> {
    let world =
        World::new(seed, Layout::parse("raid5", 3, BLOCK as u64).unwrap(), 3, Policy::default()).await;
    let writer = world.client(Host::Client(0)).await;
    let file = world.create_file(&writer, "file").await;
    let [behind, parity] = [1, 2].map(|position| world.node_at(&file, position));
    for (fill, stopped) in [(OUTDATED, behind), (SYNCED, parity)] {
        writer.write(&file, 0, vec![fill; 2 * BLOCK].into()).await.unwrap();
        assert_eq!(writer.sync(&[file.object], DEFAULT_PATIENCE).await, [].into());
        writer.deliver_notices().await;
        world.stop(stopped).await;
    }
    world.start(Host::Node(behind)).await.unwrap();
    sleep(Duration::from_secs(5)).await;

    writer.write(&file, BLOCK as u64, vec![UNSYNCED; BLOCK].into()).await.unwrap();
    world.crash(Host::Node(behind));
    timeout(Duration::from_secs(1), writer.sync(&[file.object], DEFAULT_PATIENCE)).await.unwrap_err();
    world.crash(Host::Client(0));
    world.heal().await.unwrap();
    let reader = world.client(Host::Client(1)).await;
    reader.read(&file, BLOCK as u64..2 * BLOCK as u64).await.unwrap().concat()
}

#[test]
fn a_lost_write_does_not_bring_back_a_block_that_a_synced_one_replaced() {
    for seed in 0..10 {
        let block = simulate(read_after_a_lost_write(seed));
        assert!(block == [SYNCED; BLOCK] || block == [UNSYNCED; BLOCK], "seed {seed} read {}", block[0]);
    }
}

/// One mirror misses a write, and the other dies while it is joining. A second client, whose clock may be
/// behind the first one's, writes before the other is back.
async fn read_after_a_write_to_a_joining_mirror(seed: u64) -> Vec<u8> {
    let world =
        World::new(seed, Layout::parse("raid1", 2, BLOCK as u64).unwrap(), 2, Policy::default()).await;
    let first = world.client(Host::Client(0)).await;
    let file = world.create_file(&first, "file").await;
    let [behind, ahead] = [0, 1].map(|position| world.node_at(&file, position));
    world.stop(behind).await;
    first.write(&file, 0, vec![SYNCED; BLOCK].into()).await.unwrap();
    first.sync_one(file.object).await.unwrap();
    first.deliver_notices().await;
    let second = world.client(Host::Client(1)).await;
    world.start(Host::Node(behind)).await.unwrap();
    let joining = async {
        while world.state_of(behind) == NodeState::Down {
            sleep(Duration::from_micros(100)).await;
        }
    };
    timeout(Duration::from_secs(60), joining).await.expect("the node never began to join");
    world.crash(Host::Node(ahead));

    let come_back = async {
        sleep(Duration::from_secs(10)).await;
        world.start(Host::Node(ahead)).await.unwrap();
    };
    let write = async {
        second.write(&file, 0, vec![LATEST; BLOCK].into()).await.unwrap();
        second.sync_one(file.object).await.unwrap();
    };
    tokio::join!(write, come_back);
    world.heal().await.unwrap();
    second.read(&file, 0..BLOCK as u64).await.unwrap().concat()
}

#[test]
fn a_write_to_a_joining_node_is_not_ordered_before_one_that_it_missed() {
    for seed in 0..40 {
        let block = simulate(read_after_a_write_to_a_joining_mirror(seed));
        assert!(block == [LATEST; BLOCK], "seed {seed} read {}", block[0]);
    }
}
