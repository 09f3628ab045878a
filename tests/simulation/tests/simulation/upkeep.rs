//! The scheduled scrub, known damage, and maintenance.

use std::sync::Arc;
use std::time::Duration;

use stripefs_driver::{Driver, Error, File, Scope};
use stripefs_layout::{Findings, Layout};
use stripefs_simulation::{Host, World, simulate};
use stripefs_wire::health::Upkeep;
use stripefs_wire::map::Policy;
use stripefs_wire::masking::Masking;
use stripefs_wire::meta::MetaOperation;
use stripefs_wire::node::{AdminOperation, FaultEffect, Operation};
use stripefs_wire::{NodeId, meta_calls};
use tokio::time::sleep;

const BYTES: usize = 4 << 20;
const SECOND: Duration = Duration::from_secs(1);

async fn cluster_with_a_file(layout: &str, nodes: usize) -> (Arc<World>, Arc<Driver>, File) {
    let policy = Policy { masking: Masking::Off, rebuild_after: Some(10 * SECOND), ..Policy::default() };
    let world = World::new(1, Layout::parse(layout, nodes, 8192).unwrap(), nodes, policy).await;
    let driver = world.client(Host::Client(0)).await;
    let file = world.create_file(&driver, "file").await;
    fill(&driver, &file).await;
    (world, driver, file)
}

async fn fill(driver: &Driver, file: &File) {
    driver.write(file, 0, vec![1; BYTES].into()).await.unwrap();
    driver.sync_one(file.object).await.unwrap();
    driver.deliver_notices().await;
}

async fn corrupt(world: &World, node: u32, blocks: u32) {
    world
        .ask(NodeId(node), Operation::Admin(AdminOperation::Corrupt { blocks }))
        .await
        .unwrap()
        .result
        .unwrap();
}

async fn upkeep(world: &World) -> Upkeep {
    world.administer(meta_calls::overview()).await.unwrap().upkeep
}

async fn served_bytes(world: &World) -> u64 {
    world.status(NodeId(0)).await.unwrap().served.bytes
}

#[test]
fn the_scheduled_scrub_rests_resumes_after_a_crash_and_mends_rot() {
    simulate(async {
        let (world, driver, file) = cluster_with_a_file("raid1", 2).await;
        corrupt(&world, 1, 20).await;
        world.inject(NodeId(0), FaultEffect::Bandwidth { bytes_per_second: 128 << 10 }).await;
        let (before, began) = (served_bytes(&world).await, world.now());
        world.scrub_every(SECOND);
        while served_bytes(&world).await - before < BYTES as u64 / 2 {
            sleep(SECOND).await;
        }
        // At full speed that takes 16 s.
        assert!(world.now() - began > 48 * SECOND, "{:?}", world.now() - began);
        assert!(upkeep(&world).await.scrub.is_under_way);

        world.scrub_every(u32::MAX * SECOND);
        world.crash(Host::Meta);
        world.lose_power(Host::Meta);
        world.start(Host::Meta).await.unwrap();
        while !upkeep(&world).await.scrub.has_ever_ended {
            sleep(SECOND).await;
        }
        let read_bytes = served_bytes(&world).await - before;
        assert!((BYTES as u64..BYTES as u64 * 5 / 4).contains(&read_bytes), "{read_bytes}");
        world.heal().await.unwrap();
        assert_eq!(driver.scrub(&file, Scope::whole(false)).await.unwrap().findings, Findings::default());
    });
}

#[test]
fn damage_that_a_read_meets_is_known_across_a_restart_until_it_is_overwritten() {
    simulate(async {
        let (world, driver, file) = cluster_with_a_file("raid0", 1).await;
        corrupt(&world, 0, 1).await;
        assert_eq!(driver.read(&file, 0..BYTES as u64).await, Err(Error::Damaged));
        sleep(2 * SECOND).await;
        world.crash(Host::Meta);
        world.heal().await.unwrap();
        sleep(30 * SECOND).await;
        let known = upkeep(&world).await.damage.files;
        assert!(
            matches!(known[..], [only] if only.file == file.object && only.damage.is_beyond_repair),
            "{known:?}"
        );
        fill(&driver, &file).await;
        sleep(30 * SECOND).await;
        assert_eq!(upkeep(&world).await.damage.files, []);
    });
}

#[test]
fn a_node_in_maintenance_keeps_its_slots_across_a_restart_until_the_time_is_up() {
    simulate(async {
        let ((world, ..), node) = (cluster_with_a_file("raid5:2+1", 4).await, NodeId(0));
        let slots = async || world.administer(meta_calls::overview()).await.unwrap().map.slot_count(node);
        let held = slots().await;
        let restart = async || {
            world.crash(Host::Meta);
            world.set_clock(Host::Meta, 0);
            world.start(Host::Meta).await.unwrap();
        };
        restart().await;
        // Each start has a clock that is off by up to three hours.
        world.administer(MetaOperation::Maintain(vec![node], 4 * 3600 * SECOND)).await.unwrap();
        world.stop(node).await;
        restart().await;
        sleep(60 * SECOND).await;
        world.administer(MetaOperation::Maintain(vec![node], 60 * SECOND)).await.unwrap();
        sleep(55 * SECOND).await;
        assert_eq!(slots().await, held);
        sleep(120 * SECOND).await;
        assert_eq!(slots().await, 0);
    });
}
