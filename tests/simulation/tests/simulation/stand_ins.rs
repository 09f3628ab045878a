//! Single parity writes around a slow node, and two others keep its blocks meanwhile.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use stripefs_driver::{Driver, Error, File, Scope};
use stripefs_layout::{Findings, Layout};
use stripefs_simulation::{Host, Tripwire, World, simulate};
use stripefs_wire::NodeId;
use stripefs_wire::map::{NodeState, Policy};
use stripefs_wire::node::{AdminOperation, FaultEffect, Operation};
use stripefs_wire::safeguard::{SWITCHED_OFF, Safeguard};
use tokio::time::sleep;

const BLOCK: u64 = 4096;
const NODES: usize = 5;
/// One stripe for each place that the slow node can have.
const BLOCKS: u64 = 20;

struct Fixture {
    world: Arc<World>,
    driver: Arc<Driver>,
    /// Empty. A node catches up on this first.
    backlog: File,
    file: File,
    slow: NodeId,
    model: Vec<u8>,
    fill: u8,
}

impl Fixture {
    /// A file that has been written while its first node became slow, and again once that was bypassed.
    async fn limping() -> Self {
        let world =
            World::new(2, Layout::parse("raid5", NODES, BLOCK).unwrap(), NODES, Policy::default()).await;
        let driver = world.client(Host::Client(0)).await;
        let backlog = world.create_file(&driver, "backlog").await;
        let file = world.create_file(&driver, "file").await;
        let (slow, model) = (world.node_at(&file, 0), vec![0; (BLOCKS * BLOCK) as usize]);
        world.inject(slow, FaultEffect::Bandwidth { bytes_per_second: 40 << 10 }).await;
        let mut fixture = Self { world, driver, backlog, file, slow, model, fill: 0 };
        for _ in 0..60 {
            if !fixture.world.is_any_bypassed() {
                fixture.write(0, BLOCKS).await;
            }
        }
        assert!(fixture.world.is_any_bypassed());
        fixture.write(0, BLOCKS).await;
        for block in (0..BLOCKS).step_by(3) {
            fixture.write(block, 1).await;
        }
        fixture
    }

    /// Another node has died. The slow one is back, and will lack the file's rows for a while.
    async fn catching_up_without(position: usize) -> Self {
        let fixture = Self::limping().await;
        let Self { world, driver, backlog, file, slow, .. } = &fixture;
        driver.write(backlog, 0, vec![1; 2000 * BLOCK as usize].into()).await.unwrap();
        driver.sync_one(backlog.object).await.unwrap();
        driver.deliver_notices().await;
        world.crash(Host::Node(world.node_at(file, position)));
        await_catching_up(world, *slow).await;
        fixture
    }

    async fn write(&mut self, first: u64, blocks: u64) {
        self.fill = self.fill % 250 + 1;
        let written = &mut self.model[(first * BLOCK) as usize..][..(blocks * BLOCK) as usize];
        written.fill(self.fill);
        self.driver.write(&self.file, first * BLOCK, written.to_vec().into()).await.unwrap();
        self.driver.sync_one(self.file.object).await.unwrap();
    }

    async fn read(&self) -> Result<Vec<u8>, Error> {
        let reader = self.world.client(Host::Client(1)).await;
        Ok(reader.read(&self.file, 0..BLOCKS * BLOCK).await?.concat())
    }

    async fn spare_blocks(&self) -> u64 {
        let statuses = join_all(self.world.nodes.iter().map(|node| self.world.status(*node))).await;
        statuses.into_iter().flatten().map(|status| status.stand_in_bytes / BLOCK).sum()
    }

    async fn check_healed(&self) {
        self.world.heal().await.unwrap();
        let scrubbed = self.driver.scrub(&self.file, Scope::whole(false)).await.unwrap();
        assert_eq!(scrubbed.findings, Findings::default());
    }
}

async fn await_catching_up(world: &World, node: NodeId) {
    while world.state_of(node) != NodeState::CatchingUp {
        sleep(Duration::from_millis(1)).await;
    }
}

/// What a reader gets once another node has gone, with the writer's last writes settled or only synced.
async fn after_losing(position: usize, is_settled: bool) -> Result<bool, Error> {
    let fixture = Fixture::limping().await;
    if is_settled {
        fixture.driver.deliver_notices().await;
    }
    assert!(fixture.world.is_any_bypassed());
    fixture.world.crash(Host::Client(0));
    fixture.world.crash(Host::Node(fixture.world.node_at(&fixture.file, position)));
    Ok(fixture.read().await? == fixture.model)
}

#[test]
fn any_other_node_can_be_lost_while_the_slow_one_is_left_out() {
    for position in 1..NODES {
        for is_settled in [true, false] {
            assert_eq!(simulate(after_losing(position, is_settled)), Ok(true), "{position} {is_settled}");
        }
    }
}

#[test]
fn a_writer_that_outlives_such_a_loss_is_told_of_none() {
    for (position, is_synced) in (1..NODES).flat_map(|position| [(position, true), (position, false)]) {
        simulate(async {
            let mut fixture = Fixture::limping().await;
            for fill in [7, 8].into_iter().filter(|_| !is_synced) {
                fixture.model[..BLOCK as usize].fill(fill);
                fixture.driver.write(&fixture.file, 0, vec![fill; BLOCK as usize].into()).await.unwrap();
            }
            fixture.world.crash(Host::Node(fixture.world.node_at(&fixture.file, position)));
            sleep(Duration::from_secs(15)).await;
            assert_eq!(fixture.driver.sync_one(fixture.file.object).await, Ok(()), "{position} {is_synced}");
            assert!(fixture.read().await.unwrap() == fixture.model);
        });
    }
}

#[test]
fn a_punch_lasts_when_the_lost_node_returns_and_tells_the_slow_one_of_older_writes() {
    for (position, dies_again) in (1..NODES).flat_map(|position| [(position, false), (position, true)]) {
        simulate(async {
            let mut fixture = Fixture::catching_up_without(position).await;
            let Fixture { world, driver, file, slow, model, .. } = &mut fixture;
            driver.punch(file, 0..BLOCKS * BLOCK).await.unwrap();
            driver.sync_one(file.object).await.unwrap();
            driver.deliver_notices().await;
            model.fill(0);
            let lost = world.node_at(file, position);
            world.start(Host::Node(lost)).await.unwrap();
            await_catching_up(world, lost).await;
            assert_eq!(world.state_of(*slow), NodeState::CatchingUp);
            if dies_again {
                world.crash(Host::Node(lost));
            }
            assert!(fixture.read().await.unwrap() == fixture.model, "{position} {dies_again}");
            fixture.check_healed().await;
            assert!(fixture.read().await.unwrap() == fixture.model, "{position} {dies_again}");
            assert_eq!(fixture.driver.end_of_data(&fixture.file, BLOCKS * BLOCK).await, Ok(0));
            sleep(Duration::from_secs(10)).await;
            assert!(!fixture.world.status(fixture.slow).await.unwrap().ages_holes);
        });
    }
}

#[test]
fn writes_that_build_on_each_other_while_the_slow_node_catches_up_need_no_absent_node() {
    for position in 1..NODES {
        simulate(async {
            let mut fixture = Fixture::catching_up_without(position).await;
            let Fixture { world, driver, file, slow, model, .. } = &mut fixture;
            world.ask(*slow, Operation::Admin(AdminOperation::ClearFaults)).await;
            // The slow node has the last block of this stripe. Neither write is settled.
            for blocks in [4, 3] {
                let written = &mut model[12 * BLOCK as usize..][..blocks * BLOCK as usize];
                written.fill(70 + blocks as u8);
                driver.write(file, 12 * BLOCK, written.to_vec().into()).await.unwrap();
            }
            world.crash(Host::Client(0));
            assert_eq!(world.state_of(*slow), NodeState::CatchingUp);
            assert!(fixture.read().await.unwrap() == fixture.model, "{position}");
        });
    }
}

#[test]
fn a_sync_of_writes_from_before_and_after_the_loss_reports_none_as_lost() {
    for position in 1..NODES {
        simulate(async {
            let fixture = Fixture::limping().await;
            let Fixture { world, driver, backlog, file, slow, .. } = &fixture;
            driver.write(backlog, 0, vec![1; 2000 * BLOCK as usize].into()).await.unwrap();
            driver.write(file, 0, vec![2; 4 * BLOCK as usize].into()).await.unwrap();
            world.crash(Host::Node(world.node_at(file, position)));
            let beyond = BLOCKS * BLOCK;
            while world.state_of(*slow) != NodeState::CatchingUp {
                driver.write(file, beyond, vec![3; 4 * BLOCK as usize].into()).await.unwrap();
            }
            for fill in [4, 5] {
                driver.write(file, beyond, vec![fill; 4 * BLOCK as usize].into()).await.unwrap();
            }
            driver.punch(file, beyond..beyond + 4 * BLOCK).await.unwrap();
            assert_eq!(driver.sync_one(file.object).await, Ok(()), "{position}");
        });
    }
}

#[test]
fn without_spares_that_loss_leaves_the_file_unreadable() {
    SWITCHED_OFF.set(Some(Safeguard::Spares));
    assert!(simulate(after_losing(1, true)).is_err());
}

#[test]
fn a_disk_that_is_lost_meanwhile_is_rebuilt() {
    for position in 1..NODES {
        simulate(async {
            let fixture = Fixture::limping().await;
            let lost = fixture.world.node_at(&fixture.file, position);
            fixture.world.crash(Host::Node(lost));
            fixture.world.replace(lost).await.unwrap();
            fixture.check_healed().await;
            assert!(fixture.read().await.unwrap() == fixture.model);
        });
    }
}

#[test]
fn a_write_that_is_torn_by_its_writers_and_a_nodes_death_harms_no_other_block() {
    for (position, first, blocks) in
        (1..NODES).flat_map(|position| [(position, 0, 1), (position, 0, 4), (position, 4, 1)])
    {
        for steps_before in 0..14 {
            simulate(async {
                let fixture = Fixture::limping().await;
                let (Fixture { world, driver, file, .. }, context) =
                    (&fixture, (position, first, blocks, steps_before));
                let victim = world.node_at(file, position);
                world.network.0.lock().tripwire = Some(Tripwire { steps_before, victims: vec![victim] });
                let death = async {
                    while world.network.0.lock().is_running(Host::Node(victim)) {
                        sleep(Duration::from_micros(100)).await;
                    }
                };
                tokio::select! {
                    biased;
                    () = death => {}
                    _ = driver.write(file, first * BLOCK, vec![255; (blocks * BLOCK) as usize].into()) => {}
                }
                world.network.0.lock().tripwire = None;
                world.crash(Host::Client(0));
                world.crash(Host::Node(victim));
                let read = fixture.read().await.unwrap_or_else(|error| panic!("{context:?}: {error}"));
                for (block, (found, old)) in (0..).zip(read.chunks(4096).zip(fixture.model.chunks(4096))) {
                    let is_new = (first..first + blocks).contains(&block) && found == [255; 4096];
                    assert!(found == old || is_new, "{context:?}: block {block}");
                }
            });
        }
    }
}

#[test]
fn spares_replace_each_other_and_go_once_the_node_has_caught_up() {
    simulate(async {
        let mut fixture = Fixture::limping().await;
        for _ in 0..30 {
            fixture.write(0, BLOCKS).await;
        }
        fixture.driver.deliver_notices().await;
        assert!(fixture.world.is_any_bypassed());
        // Each row has two, and some have one more on a node that stood in for a smaller write.
        assert!((10..=15).contains(&fixture.spare_blocks().await));
        fixture.check_healed().await;
        sleep(Duration::from_secs(5)).await;
        assert_eq!(fixture.spare_blocks().await, 0);
        fixture.world.crash(Host::Node(fixture.world.node_at(&fixture.file, 1)));
        assert!(fixture.read().await.unwrap() == fixture.model);
    });
}

#[test]
fn stand_ins_without_room_send_writes_back_to_the_slow_node() {
    simulate(async {
        let mut fixture = Fixture::limping().await;
        fixture.world.heal().await.unwrap();
        *fixture.world.capacity_bytes.lock() = 200 * BLOCK;
        for node in fixture.world.nodes.clone() {
            fixture.world.stop(node).await;
        }
        fixture.world.heal().await.unwrap();
        fixture.world.inject(fixture.slow, FaultEffect::Bandwidth { bytes_per_second: 40 << 10 }).await;
        fixture.model.resize((400 * BLOCK) as usize, 0);
        let (mut most_spares, mut has_ended_a_bypass, mut was_bypassed) = (0, false, false);
        for first in (0..400).step_by(4) {
            fixture.write(first, 4).await;
            most_spares = most_spares.max(fixture.spare_blocks().await);
            let is_bypassed = fixture.world.is_any_bypassed();
            has_ended_a_bypass |= std::mem::replace(&mut was_bypassed, is_bypassed) && !is_bypassed;
        }
        assert!(has_ended_a_bypass && (1..=4 * 200 / 8).contains(&most_spares), "{most_spares}");
        assert!(fixture.driver.read(&fixture.file, 0..400 * BLOCK).await.unwrap().concat() == fixture.model);
    });
}
