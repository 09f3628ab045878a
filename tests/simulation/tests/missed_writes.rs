//! A node is told that it missed a write which was then lost.

use std::time::Duration;

use stripefs_driver::DEFAULT_PATIENCE;
use stripefs_layout::Layout;
use stripefs_simulation::{Host, World, simulate};
use stripefs_wire::map::Policy;
use tokio::time::{sleep, timeout};

const BLOCK: usize = 4096;
const OUTDATED: u8 = 1;
const SYNCED: u8 = 2;
const UNSYNCED: u8 = 3;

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
