//! Old copies of stores that are put back, and restores.

use std::sync::Arc;
use std::time::Duration;

use stripefs_driver::{Driver, Error, File, Scope};
use stripefs_layout::Layout;
use stripefs_meta::LOST_AND_FOUND;
use stripefs_simulation::{Host, Past, WINDOW, World, simulate};
use stripefs_wire::map::{NodeState, Policy};
use stripefs_wire::masking::Masking;
use stripefs_wire::meta::{Change, MAX_FILE_BYTES, MetaError, MetaOperation, Name, ROOT};
use stripefs_wire::node::{AdminOperation, Answer, Operation};
use stripefs_wire::{NodeId, ObjectId, meta_calls};
use tokio::time::sleep;

const BYTES: usize = 100_000;

async fn cluster(layout: &str, nodes: usize) -> (Arc<World>, Arc<Driver>) {
    let policy = Policy { masking: Masking::Off, ..Policy::default() };
    let world = World::new(1, Layout::parse(layout, nodes, 8192).unwrap(), nodes, policy).await;
    let driver = world.client(Host::Client(0)).await;
    (world, driver)
}

async fn fill(driver: &Driver, file: &File, byte: u8) {
    driver.write(file, 0, vec![byte; BYTES].into()).await.unwrap();
    driver.sync_one(file.object).await.unwrap();
    driver.deliver_notices().await;
}

async fn read(driver: &Driver, file: &File) -> Result<Vec<u8>, Error> {
    Ok(driver.read(file, 0..BYTES as u64).await?.concat())
}

fn name(directory: ObjectId, name: impl ToString) -> Name {
    Name { directory, name: name.to_string().into() }
}

async fn start(world: &World, nodes: &[NodeId]) {
    for node in nodes {
        world.start(Host::Node(*node)).await.unwrap();
    }
}

async fn objects_on(world: &World, node: NodeId) -> Vec<ObjectId> {
    let listing = Operation::Admin(AdminOperation::ListObjects { after: ObjectId(0) });
    let Ok(Answer::Objects(objects)) = world.ask(node, listing).await.unwrap().result else { panic!() };
    objects
}

#[test]
fn what_an_old_copy_knows_of_missed_writes_hides_no_later_hole() {
    simulate(async {
        let (world, driver) = cluster("raid5", 3).await;
        let file = world.create_file(&driver, "file").await;
        let [behind, copied] = [0, 1].map(|position| world.node_at(&file, position));
        world.stop(behind).await;
        fill(&driver, &file, 1).await;
        world.crash(Host::Node(copied));
        let past = Past::of(&world, [Host::Node(copied)]);
        world.heal().await.unwrap();
        sleep(Duration::from_secs(10)).await;
        driver.punch(&file, 0..8192).await.unwrap();
        driver.sync_one(file.object).await.unwrap();
        driver.deliver_notices().await;
        sleep(WINDOW).await;
        world.crash(Host::Node(copied));
        past.put_back(&world);
        world.heal().await.unwrap();
        assert!(read(&driver, &file).await.unwrap() == [vec![0; 8192], vec![1; BYTES - 8192]].concat());
    });
}

#[test]
fn a_copy_that_starts_as_the_same_start_is_never_read() {
    simulate(async {
        let ((world, driver), node) = (cluster("raid1", 2).await, NodeId(0));
        let (file, deleted) =
            (world.create_file(&driver, "file").await, world.create_file(&driver, "deleted").await);
        fill(&driver, &file, 1).await;
        fill(&driver, &deleted, 1).await;
        world.crash(Host::Node(node));
        let past = Past::of(&world, [Host::Node(node)]);
        world.heal().await.unwrap();
        fill(&driver, &file, 2).await;
        driver.session.change(Change::Remove { at: name(ROOT, "deleted"), directory: false }).await.unwrap();
        sleep(WINDOW).await;

        // The map goes on showing it up, since the service cannot ask it.
        world.network.0.lock().cuts.insert((Host::Meta, Host::Node(node)));
        past.put_back(&world);
        start(&world, &[node]).await;
        assert_eq!(read(&driver, &file).await.unwrap(), [2; BYTES]);

        world.heal().await.unwrap();
        sleep(WINDOW).await;
        assert_eq!(world.status(node).await.unwrap().shelved_bytes, 0);
        assert_eq!(objects_on(&world, node).await, [file.object]);
        world.stop(NodeId(1)).await;
        assert_eq!(read(&driver, &file).await.unwrap(), [2; BYTES]);
    });
}

#[test]
fn a_node_that_cannot_be_rebuilt_is_left_as_it_is_until_it_is_trusted() {
    simulate(async {
        let ((world, driver), nodes) = (cluster("raid1", 2).await, [NodeId(0), NodeId(1)]);
        let file = world.create_file(&driver, "file").await;
        fill(&driver, &file, 1).await;
        sleep(WINDOW).await;
        let past = Past::of(&world, nodes.map(Host::Node));
        fill(&driver, &file, 2).await;
        sleep(WINDOW).await;
        past.put_back(&world);
        start(&world, &nodes).await;
        assert!(read(&driver, &file).await.is_err());
        assert_eq!(world.administer(meta_calls::overview()).await.unwrap().rewound, nodes);
        for node in nodes {
            assert_eq!(world.status(node).await.unwrap().shelved_bytes, 0);
        }

        world.administer(MetaOperation::Trust(nodes[0])).await.unwrap();
        world.heal().await.unwrap();
        assert_eq!(read(&driver, &file).await.unwrap(), [1; BYTES]);
    });
}

#[test]
fn a_node_keeps_its_old_blocks_until_they_are_rebuilt() {
    simulate(async {
        let ((world, driver), [old, other]) = (cluster("raid1", 2).await, [NodeId(0), NodeId(1)]);
        let file = world.create_file(&driver, "file").await;
        fill(&driver, &file, 1).await;
        sleep(WINDOW).await;
        let past = Past::of(&world, [Host::Node(old)]);
        fill(&driver, &file, 2).await;
        sleep(WINDOW).await;
        let held_bytes = world.status(old).await.unwrap().used_bytes;
        world.ask(other, Operation::Admin(AdminOperation::Corrupt { blocks: 1 })).await;
        past.put_back(&world);
        start(&world, &[old]).await;
        sleep(Duration::from_secs(30)).await;

        let status = world.status(old).await.unwrap();
        assert_eq!(world.state_of(old), NodeState::CatchingUp);
        assert_eq!((status.stale_rows, status.shelved_bytes, status.used_bytes), (1, 4096, held_bytes));
        assert_eq!(read(&driver, &file).await, Err(Error::Damaged));

        let lost = driver.scrub(&file, Scope::whole(false)).await.unwrap().findings.lost;
        let unshelve = AdminOperation::Unshelve(lost.into_iter().map(|rows| (file.object, rows)).collect());
        world.ask(old, Operation::Admin(unshelve)).await.unwrap().result.unwrap();
        let status = world.status(old).await.unwrap();
        assert_eq!((status.stale_rows, status.shelved_bytes, status.used_bytes), (0, 0, held_bytes));
    });
}

#[test]
fn stores_that_are_put_back_together_open_as_they_are() {
    simulate(async {
        let (world, driver) = cluster("raid5", 3).await;
        let file = world.create_file(&driver, "file").await;
        fill(&driver, &file, 1).await;
        let past = Past::of(&world, world.servers());
        fill(&driver, &file, 2).await;
        sleep(WINDOW).await;
        world.crash(Host::Client(0));
        past.put_back(&world);
        world.heal().await.unwrap();
        assert_eq!(read(&*world.client(Host::Client(1)).await, &file).await.unwrap(), [1; BYTES]);
        assert_eq!(world.status(NodeId(0)).await.unwrap().boot.0, 2);
    });
}

#[test]
fn an_idle_cluster_stops_changing() {
    simulate(async {
        let (world, driver) = cluster("raid5", 3).await;
        fill(&driver, &world.create_file(&driver, "file").await, 1).await;
        sleep(Duration::from_secs(130)).await;
        world.servers().into_iter().for_each(|host| world.stop_disk(host, 1));
        sleep(Duration::from_secs(130)).await;
        assert_eq!(world.troubled_nodes(), []);
        world.administer(meta_calls::overview()).await.unwrap();
    });
}

#[test]
fn old_metadata_hands_out_no_number_before_a_node_has_answered() {
    simulate(async {
        let (world, driver) = cluster("raid5", 3).await;
        let past = Past::of(&world, [Host::Meta]);
        let later = world.create_file(&driver, "later").await;
        fill(&driver, &later, 1).await;
        sleep(WINDOW).await;
        world.servers().into_iter().chain([Host::Client(0)]).for_each(|host| world.crash(host));
        past.put_back(&world);
        world.start(Host::Meta).await.unwrap();
        let driver = world.client(Host::Client(1)).await;
        assert_eq!(driver.session.change(Change::CreateLog).await, Err(MetaError::Contended.into()));

        world.expect_rewound_metadata().await.unwrap();
        world.restore_and_check().await.unwrap();
        let found = driver.session.call(meta_calls::lookup(name(ROOT, "later"))).await.unwrap();
        assert_eq!(read(&driver, &File::new(&found).unwrap()).await.unwrap(), [1; BYTES]);
    });
}

#[test]
fn a_node_that_is_put_back_with_the_metadata_is_found_out_by_the_others() {
    simulate(async {
        let (world, driver) = cluster("raid5", 3).await;
        let file = world.create_file(&driver, "file").await;
        fill(&driver, &file, 1).await;
        sleep(WINDOW).await;
        let past = Past::of(&world, [Host::Meta, Host::Node(NodeId(0))]);
        fill(&driver, &file, 2).await;
        world.create_file(&driver, "later").await;
        sleep(WINDOW).await;
        world.crash(Host::Client(0));
        past.put_back(&world);
        world.expect_rewound_metadata().await.unwrap();
        world.restore_and_check().await.unwrap();
        assert_eq!(read(&*world.client(Host::Client(1)).await, &file).await.unwrap(), [2; BYTES]);
    });
}

#[test]
fn an_old_machine_that_runs_by_itself_leaves_nothing_for_a_restore_to_follow() {
    simulate(async {
        let (world, driver) = cluster("raid6", 6).await;
        let file = world.create_file(&driver, "file").await;
        fill(&driver, &file, 1).await;
        sleep(WINDOW).await;
        let past = Past::of(&world, [Host::Meta, Host::Node(NodeId(0))]);
        let later = world.create_file(&driver, "later").await;
        for file in [&file, &later] {
            fill(&driver, file, 2).await;
        }
        sleep(WINDOW).await;
        world.servers().into_iter().chain([Host::Client(0)]).for_each(|host| world.crash(host));
        past.put_back(&world);
        start(&world, &[NodeId(0)]).await;
        world.start(Host::Meta).await.unwrap();
        sleep(Duration::from_secs(90)).await;
        world.crash(Host::Meta);

        world.restore_and_check().await.unwrap();
        let driver = world.client(Host::Client(1)).await;
        driver.session.call(meta_calls::lookup(name(ROOT, "later"))).await.unwrap();
        for file in [&file, &later] {
            assert_eq!(read(&driver, file).await.unwrap(), [2; BYTES]);
        }
    });
}

#[test]
fn a_file_of_the_last_moment_comes_back_with_its_exact_size() {
    for (layout, nodes) in [("raid0", 3), ("raid1", 4), ("raid5", 3), ("raid6", 6), ("interleaved", 4)] {
        for (written, cut) in
            [(1, None), (4096, None), (70_001, None), (70_001, Some(9001)), (70_001, Some(69_000))]
        {
            simulate(async {
                let (world, driver) = cluster(layout, nodes).await;
                sleep(WINDOW).await;
                let cuts = world.nodes.iter().map(|node| (Host::Meta, Host::Node(*node)));
                world.network.0.lock().cuts.extend(cuts);
                let file = world.create_file(&driver, "file").await;
                driver.write(&file, 0, vec![0; written as usize].into()).await.unwrap();
                if let Some(size) = cut {
                    driver.punch(&file, size..MAX_FILE_BYTES).await.unwrap();
                }
                driver.sync_one(file.object).await.unwrap();
                [Host::Meta, Host::Client(0)].into_iter().for_each(|host| world.crash(host));
                world.network.0.lock().cuts.clear();

                assert_eq!(Vec::from_iter(world.restore_and_check().await.unwrap().found), [file.object]);
                let session = world.client(Host::Client(1)).await.session.clone();
                let folder = session.call(meta_calls::lookup(name(ROOT, LOST_AND_FOUND))).await.unwrap();
                let found = session.call(meta_calls::lookup(name(folder.inode, file.object))).await.unwrap();
                assert_eq!(found.size, cut.unwrap_or(written), "{layout}");
                assert_eq!((File::new(&found).unwrap().group, folder.permissions), (file.group, 0o700));
            });
        }
    }
}

#[test]
fn data_is_deleted_only_once_the_nodes_know_of_the_deletion() {
    for millis in (0..1200).step_by(100) {
        simulate(async {
            let (world, driver) = cluster("raid5", 3).await;
            let file = world.create_file(&driver, "file").await;
            fill(&driver, &file, 1).await;
            sleep(WINDOW).await;
            driver.session.change(Change::Remove { at: name(ROOT, "file"), directory: false }).await.unwrap();
            sleep(Duration::from_millis(millis)).await;
            [Host::Meta, Host::Client(0)].into_iter().for_each(|host| world.crash(host));
            world.restore_and_check().await.unwrap();
            let driver = world.client(Host::Client(1)).await;
            match driver.session.call(meta_calls::lookup(name(ROOT, "file"))).await {
                Ok(_) => assert_eq!(read(&driver, &file).await.unwrap(), [1; BYTES], "after {millis} ms"),
                Err(error) => assert_eq!(error, MetaError::NotFound.into()),
            }
        });
    }
}

#[test]
fn a_node_that_was_away_during_a_restore_shows_up_the_old_copy_that_it_used() {
    simulate(async {
        let ((world, driver), [old, away]) = (cluster("raid1", 2).await, [NodeId(0), NodeId(1)]);
        let file = world.create_file(&driver, "file").await;
        fill(&driver, &file, 1).await;
        sleep(4 * WINDOW).await;
        let past = Past::of(&world, [Host::Node(old)]);
        fill(&driver, &file, 2).await;
        sleep(WINDOW).await;
        [Host::Meta, Host::Node(away), Host::Client(0)].into_iter().for_each(|host| world.crash(host));
        past.put_back(&world);
        world.restore_from(&[old]).await.unwrap();
        world.start(Host::Meta).await.unwrap();
        sleep(WINDOW).await;

        start(&world, &[away]).await;
        sleep(4 * WINDOW).await;
        assert_eq!(world.administer(meta_calls::overview()).await.unwrap().rewound, [old]);
        world.administer(MetaOperation::Replace { node: old, force: true }).await.unwrap();
        sleep(4 * WINDOW).await;
        assert_eq!(read(&*world.client(Host::Client(1)).await, &file).await.unwrap(), [2; BYTES]);
    });
}

#[test]
fn backups_resume_soon_after_no_node_took_them() {
    for seconds in 8..24 {
        simulate(async {
            let (world, driver) = cluster("raid1", 2).await;
            sleep(WINDOW).await;
            world.network.0.lock().loses_backups = true;
            world.create_file(&driver, "during").await;
            sleep(Duration::from_secs(seconds)).await;
            world.network.0.lock().loses_backups = false;
            sleep(3 * WINDOW).await;
            [Host::Meta, Host::Client(0)].into_iter().for_each(|host| world.crash(host));
            world.restore_and_check().await.unwrap();
            let driver = world.client(Host::Client(1)).await;
            let found = driver.session.call(meta_calls::lookup(name(ROOT, "during"))).await;
            assert!(found.is_ok(), "after {seconds} s: {found:?}");
        });
    }
}
