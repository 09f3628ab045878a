//! Small writes that go to the nodes' logs, and their folding.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use stripefs_driver::{Driver, Error, File, Scope};
use stripefs_layout::{Findings, Layout};
use stripefs_simulation::{Host, World, simulate};
use stripefs_wire::block::Rows;
use stripefs_wire::label::SizeNote;
use stripefs_wire::map::{Policy, SmallWrites};
use stripefs_wire::masking::Masking;
use stripefs_wire::node::{AdminOperation, LockSession, NodeStatus, Operation, Unsettled};
use stripefs_wire::safeguard::{SWITCHED_OFF, Safeguard};
use stripefs_wire::{NodeId, Timestamp};
use tokio::time::sleep;

const BLOCK: u64 = 4096;
const UNIT_BLOCKS: u64 = 2;
const BLOCKS: u64 = 48;
const REST: Duration = Duration::from_secs(10);
/// The world gives the nodes a large log under the first, and under the second one of six blocks.
const ROOMY: u64 = 0;
const CRAMPED: u64 = 1;

/// A file that has been written once, and what it should hold.
struct Fixture {
    world: Arc<World>,
    driver: Arc<Driver>,
    file: File,
    model: Vec<u8>,
    fill: u8,
}

impl Fixture {
    async fn new(seed: u64, layout: &str, nodes: usize) -> Self {
        Self::with(seed, layout, nodes, SmallWrites::Logged).await
    }

    async fn with(seed: u64, layout: &str, nodes: usize, small_writes: SmallWrites) -> Self {
        let policy = Policy { masking: Masking::Off, small_writes, ..Policy::default() };
        let layout = Layout::parse(layout, nodes, UNIT_BLOCKS * BLOCK).unwrap();
        let world = World::new(seed, layout, nodes, policy).await;
        let driver = world.client(Host::Client(0)).await;
        let file = world.create_file(&driver, "file").await.exclusive(LockSession::default());
        let mut fixture = Self { world, driver, file, model: vec![0; (BLOCKS * BLOCK) as usize], fill: 0 };
        fixture.write(0, BLOCKS).await;
        fixture.sync().await;
        fixture.file.note = SizeNote { size: BLOCKS * BLOCK, ..file.note };
        fixture
    }

    async fn write(&mut self, first: u64, blocks: u64) {
        self.fill = self.fill % 250 + 1;
        let written = &mut self.model[(first * BLOCK) as usize..][..(blocks * BLOCK) as usize];
        written.fill(self.fill);
        self.driver.write(&self.file, first * BLOCK, written.to_vec().into()).await.unwrap();
    }

    async fn sync(&self) {
        self.driver.sync_one(self.file.object).await.unwrap();
        self.driver.deliver_notices().await;
    }

    async fn log_every_third_block(&mut self) {
        for block in (0..BLOCKS).step_by(3) {
            self.write(block, 1).await;
        }
        self.sync().await;
    }

    async fn each(&self, figure: fn(NodeStatus) -> u64) -> Vec<u64> {
        let running =
            self.world.nodes.iter().filter(|node| self.world.network.0.lock().is_running(Host::Node(**node)));
        let statuses =
            join_all(Vec::from_iter(running).into_iter().map(|node| self.world.status(*node))).await;
        statuses.into_iter().flatten().map(figure).collect()
    }

    async fn total(&self, figure: fn(NodeStatus) -> u64) -> u64 {
        self.each(figure).await.into_iter().sum()
    }

    async fn logged_blocks(&self) -> u64 {
        self.total(|status| status.logged_bytes / BLOCK).await
    }

    /// Another client trusts only what has been secured.
    async fn reads_right(&self) -> Result<bool, Error> {
        let reader = self.world.client(Host::Client(1)).await;
        let file = File { annotation: None, ..self.file };
        Ok(reader.read(&file, 0..BLOCKS * BLOCK).await?.concat() == self.model)
    }

    async fn assert_sound(&self) {
        assert_eq!(
            self.driver.scrub(&self.file, Scope::whole(false)).await.unwrap().findings,
            Findings::default()
        );
        assert_eq!(self.reads_right().await, Ok(true));
    }
}

#[test]
fn an_overwrite_is_one_request_to_each_of_its_nodes_and_is_folded_at_rest() {
    for (layout, nodes, copies) in [("raid5", 5, 2), ("raid6", 6, 3)] {
        simulate(async {
            let mut fixture = Fixture::new(ROOMY, layout, nodes).await;
            let (requests, used) =
                (|status: NodeStatus| status.client_requests, |status: NodeStatus| status.used_bytes);
            let before = (fixture.total(requests).await, fixture.total(used).await);
            fixture.write(5, 1).await;
            fixture.sync().await;
            assert_eq!(fixture.total(requests).await, before.0 + copies);
            assert_eq!(fixture.total(used).await, before.1 + copies * BLOCK);
            fixture.assert_sound().await;
            assert_eq!(fixture.logged_blocks().await, copies);

            sleep(REST).await;
            assert_eq!((fixture.logged_blocks().await, fixture.total(used).await), (0, before.1));
            fixture.assert_sound().await;
        });
    }
}

#[test]
fn in_place_logs_nothing() {
    simulate(async {
        let mut fixture = Fixture::with(ROOMY, "raid5", 5, SmallWrites::InPlace).await;
        fixture.log_every_third_block().await;
        assert_eq!(fixture.logged_blocks().await, 0);
        fixture.assert_sound().await;
    });
}

#[test]
fn a_block_that_is_written_often_is_in_each_log_once() {
    simulate(async {
        let mut fixture = Fixture::new(ROOMY, "raid5", 5).await;
        for _ in 0..50 {
            fixture.write(5, 1).await;
        }
        fixture.sync().await;
        assert_eq!(fixture.logged_blocks().await, 2);
        fixture.assert_sound().await;
    });
}

#[test]
fn reads_without_any_two_nodes_consult_the_logs_and_fold_nothing() {
    for pair in (0..1_u32 << 6).filter(|set| set.count_ones() == 2) {
        simulate(async {
            let mut fixture = Fixture::new(ROOMY, "raid6", 6).await;
            fixture.log_every_third_block().await;
            for node in (0..6).filter(|node| pair >> node & 1 == 1) {
                fixture.world.stop(NodeId(node)).await;
            }
            let logged = fixture.logged_blocks().await;
            assert_eq!(fixture.reads_right().await, Ok(true));
            assert!(logged > 0 && fixture.logged_blocks().await == logged);
        });
    }
}

/// The checks come to cover one logged version of a block, and then a later one is secured.
async fn read_through_a_covered_version() -> Result<bool, Error> {
    let mut fixture = Fixture::new(ROOMY, "raid5", 5).await;
    fixture.write(0, 1).await;
    fixture.write(UNIT_BLOCKS, 2 * UNIT_BLOCKS).await;
    fixture.write(0, 1).await;
    fixture.sync().await;
    fixture.world.crash(Host::Node(fixture.world.node_at(&fixture.file, 3)));
    fixture.reads_right().await
}

#[test]
fn a_logged_version_stays_while_a_check_covers_it() {
    assert_eq!(simulate(read_through_a_covered_version()), Ok(true));
    SWITCHED_OFF.set(Some(Safeguard::Pins));
    assert!(simulate(read_through_a_covered_version()).is_err());
    SWITCHED_OFF.set(None);
}

#[test]
fn a_log_survives_a_loss_of_power_and_then_of_any_disk() {
    for replaced in (0..5).map(NodeId) {
        simulate(async {
            let mut fixture = Fixture::new(ROOMY, "raid5", 5).await;
            fixture.log_every_third_block().await;
            fixture.world.servers().into_iter().for_each(|host| {
                fixture.world.crash(host);
                fixture.world.lose_power(host)
            });
            fixture.world.start(Host::Meta).await.unwrap();
            fixture.world.replace(replaced).await.unwrap();
            fixture.world.heal().await.unwrap();
            fixture.assert_sound().await;
            fixture.world.crash(Host::Node(NodeId((replaced.0 + 1) % 5)));
            assert_eq!(fixture.reads_right().await, Ok(true));
        });
    }
}

#[test]
fn a_slot_moves_with_its_log() {
    for position in 0..3 {
        simulate(async {
            let mut fixture = Fixture::new(ROOMY, "raid5:2+1", 4).await;
            fixture.log_every_third_block().await;
            let drained = fixture.world.node_at(&fixture.file, position);
            fixture.world.drain(drained).await.unwrap();
            while fixture.world.nodes_of(&fixture.file).contains(&drained) {
                fixture.write(u64::from(fixture.fill) % BLOCKS, 1).await;
                sleep(Duration::from_millis(20)).await;
            }
            fixture.sync().await;
            fixture.assert_sound().await;
            fixture.world.crash(Host::Node(fixture.world.node_at(&fixture.file, (position + 1) % 3)));
            assert_eq!(fixture.reads_right().await, Ok(true));
        });
    }
}

#[test]
fn rot_in_a_log_or_beneath_it_is_mended_by_the_fold() {
    for node in (0..5).map(NodeId) {
        simulate(async {
            let mut fixture = Fixture::new(ROOMY, "raid5", 5).await;
            fixture.log_every_third_block().await;
            fixture
                .world
                .ask(node, Operation::Admin(AdminOperation::Corrupt { blocks: 1000 }))
                .await
                .unwrap();
            sleep(REST).await;
            assert_eq!(fixture.logged_blocks().await, 0);
            assert_eq!(
                fixture.driver.scrub(&fixture.file, Scope::whole(true)).await.unwrap().findings.lost,
                []
            );
            fixture.assert_sound().await;
        });
    }
}

#[test]
fn a_log_returns_from_the_shelf() {
    simulate(async {
        let mut fixture = Fixture::new(ROOMY, "raid5", 5).await;
        fixture.driver.punch(&fixture.file, 0..BLOCKS * BLOCK / 2).await.unwrap();
        fixture.model[..(BLOCKS * BLOCK / 2) as usize].fill(0);
        fixture.log_every_third_block().await;
        let (object, logged) = (fixture.file.object, fixture.logged_blocks().await);
        for (order, then_logged) in [
            (AdminOperation::Shelve(object), 0),
            (AdminOperation::Reinstate(vec![(object, Rows::new(0, BLOCKS))]), logged),
        ] {
            for node in &fixture.world.nodes {
                fixture.world.order(*node, order.clone()).await;
            }
            assert_eq!(fixture.logged_blocks().await, then_logged);
        }
        assert_eq!(fixture.total(|status| status.shelved_bytes).await, 0);
        fixture.assert_sound().await;
    });
}

#[test]
fn a_doubted_write_takes_nothing_from_a_log_that_is_shelved() {
    simulate(async {
        let mut fixture = Fixture::new(ROOMY, "raid5", 5).await;
        fixture.log_every_third_block().await;
        let (object, rows, logged) =
            (fixture.file.object, Rows::new(0, BLOCKS), fixture.logged_blocks().await);
        let now = fixture.driver.session.now();
        let timestamp = Timestamp { nanos: (now.seconds as u64 + 1) * 1_000_000_000, ..Timestamp::ZERO };
        let doubted = vec![Unsettled { object, rows, timestamp, linkage: Default::default() }];
        for order in [
            AdminOperation::Mark { doubted, stale: Vec::new() },
            AdminOperation::Shelve(object),
            AdminOperation::Reinstate(vec![(object, rows)]),
        ] {
            fixture.world.order(NodeId(0), order).await;
        }
        assert_eq!(fixture.logged_blocks().await, logged);
        fixture.assert_sound().await;
    });
}

#[test]
fn two_writers_of_one_row_never_fail() {
    simulate(async {
        let fixture = Fixture::new(ROOMY, "raid6", 6).await;
        let file = fixture.file.shared(LockSession::default());
        let hammer = async |number: u8| {
            let driver = fixture.world.client(Host::Client(2 + u64::from(number))).await;
            for turn in 0..200 {
                driver
                    .write(&file, turn % 2 * UNIT_BLOCKS * BLOCK, vec![number; BLOCK as usize].into())
                    .await
                    .unwrap();
            }
            driver.sync_one(file.object).await.unwrap();
            driver.deliver_notices().await;
        };
        join_all([100, 101].map(hammer)).await;
        assert!(fixture.logged_blocks().await > 0);
        let read = async || fixture.driver.read(&file, 0..BLOCKS * BLOCK).await.unwrap().concat();
        let healthy = read().await;
        assert!(healthy[0] >= 100 && healthy[(UNIT_BLOCKS * BLOCK) as usize] >= 100);
        (0..2).for_each(|position| fixture.world.crash(Host::Node(fixture.world.node_at(&file, position))));
        assert!(read().await == healthy);
    });
}

#[test]
fn a_full_log_stays_within_its_limit_and_fails_no_write() {
    simulate(async {
        let (mut fixture, mut fullest) = (Fixture::new(CRAMPED, "raid5", 5).await, 0);
        for turn in 0..600 {
            fixture.write(turn * 7 % BLOCKS, 1).await;
            fullest =
                fixture.each(|status| status.logged_bytes / BLOCK).await.into_iter().fold(fullest, Ord::max);
        }
        fixture.sync().await;
        assert_eq!(fullest, 6);
        fixture.assert_sound().await;
    });
}

/// How many stripes of another file fit into a small cluster.
async fn stripes_that_fit(logs_first: bool) -> u64 {
    let mut fixture = Fixture::new(ROOMY, "raid5", 3).await;
    *fixture.world.capacity_bytes.lock() = 2 << 20;
    fixture.world.nodes.iter().for_each(|node| fixture.world.crash(Host::Node(*node)));
    fixture.world.heal().await.unwrap();
    if logs_first {
        fixture.log_every_third_block().await;
        assert!(fixture.logged_blocks().await > 0);
    }
    let (other, stripe) =
        (fixture.world.create_file(&fixture.driver, "other").await, fixture.file.layout.stripe_bytes());
    let mut count = 0;
    while fixture.driver.write(&other, count * stripe, vec![1; stripe as usize].into()).await.is_ok() {
        count += 1;
    }
    fixture.assert_sound().await;
    count
}

#[test]
fn a_log_gives_its_room_back_before_the_cluster_is_called_full() {
    let [without, with] = [false, true].map(|logs_first| simulate(stripes_that_fit(logs_first)));
    assert!(without > 100 && with == without, "{with} of {without}");
}
