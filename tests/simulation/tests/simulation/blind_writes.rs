//! Writes that a lone writer makes in one round trip, because nothing need be read.

use std::sync::Arc;

use stripefs_driver::{Driver, File, Scope};
use stripefs_layout::{Findings, Layout};
use stripefs_simulation::{Host, Tripwire, World, simulate};
use stripefs_wire::map::Policy;
use stripefs_wire::node::LockSession;

const BLOCK: u64 = 4096;
const STRIPE: u64 = 4 * BLOCK;

/// A file whose writer has heard from every node. Only its first stripe holds anything.
async fn prepare() -> (Arc<World>, Arc<Driver>, File) {
    let world = World::new(0, Layout::parse("raid5", 5, BLOCK).unwrap(), 5, Policy::default()).await;
    let driver = world.client(Host::Client(0)).await;
    let file = world.create_file(&driver, "file").await.exclusive(LockSession::default());
    driver.write(&file, 0, vec![1; STRIPE as usize].into()).await.unwrap();
    driver.sync_one(file.object).await.unwrap();
    driver.deliver_notices().await;
    (world, driver, file)
}

async fn requests(world: &World) -> u64 {
    let mut total = 0;
    for node in &world.nodes {
        total += world.status(*node).await.unwrap().client_requests;
    }
    total
}

#[test]
fn whole_rows_and_fresh_ones_take_one_request_to_each_node() {
    simulate(async {
        let (world, driver, file) = prepare().await;
        let fresh = File { is_fresh: true, ..file };
        let cases = [(file, 0, 4, (5, 0)), (fresh, STRIPE, 1, (2, 1)), (file, 2 * STRIPE, 1, (4, 1))];
        for (file, offset, blocks, expected) in cases {
            let before = requests(&world).await;
            let gained =
                driver.write(&file, offset, vec![2; (blocks * BLOCK) as usize].into()).await.unwrap();
            assert_eq!((requests(&world).await - before, gained), expected);
        }
    });
}

#[test]
fn rows_that_are_not_as_fresh_as_the_writer_thinks_keep_their_other_blocks() {
    simulate(async {
        let (world, driver, file) = prepare().await;
        driver.write(&file, STRIPE + BLOCK, vec![3; BLOCK as usize].into()).await.unwrap();
        let fresh = File { is_fresh: true, ..file };
        // Both nodes refuse the first, and only the parity's the second.
        for offset in [0, STRIPE] {
            driver.write(&fresh, offset, vec![2; BLOCK as usize].into()).await.unwrap();
        }
        driver.sync_one(file.object).await.unwrap();
        assert_eq!(driver.scrub(&file, Scope::whole(false)).await.unwrap().findings, Findings::default());
        world.crash(Host::Node(world.node_at(&file, 0)));
        let blocks = driver.read(&file, 0..2 * STRIPE).await.unwrap().concat();
        assert_eq!(Vec::from_iter(blocks.chunks(4096).map(|block| block[7])), [2, 1, 1, 1, 2, 3, 0, 0]);
    });
}

#[test]
fn a_fresh_write_that_a_nodes_death_tears_still_counts_its_blocks() {
    for (position, steps_before) in (0..5).flat_map(|position| (0..6).map(move |steps| (position, steps))) {
        simulate(async {
            let (world, driver, file) = prepare().await;
            let victims = vec![world.node_at(&file, position)];
            world.network.0.lock().tripwire = Some(Tripwire { steps_before, victims });
            let gained = driver
                .write(&File { is_fresh: true, ..file }, STRIPE, vec![2; 2 * BLOCK as usize].into())
                .await;
            assert_eq!(gained, Ok(2), "{position} {steps_before}");
        });
    }
}
