//! Clocks that are years off.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use stripefs_driver::{DEFAULT_PATIENCE, Driver, File};
use stripefs_layout::Layout;
use stripefs_simulation::{Host, World, simulate};
use stripefs_wire::block::Rows;
use stripefs_wire::map::{NodeState, Policy};
use stripefs_wire::node::{Access, NodeReply, NodeRequest, Operation, Route};
use stripefs_wire::{Identity, NodeId, Peer, Timestamp};
use tokio::time::{sleep, timeout};

const BLOCK: usize = 4096;
const DAY_NANOS: u64 = 86_400 * 1_000_000_000;

/// Clients 0 and 1 get clocks that are right.
async fn cluster(seed: u64, layout: &str, nodes: usize) -> (Arc<World>, Arc<Driver>, File) {
    let world =
        World::new(seed, Layout::parse(layout, nodes, BLOCK as u64).unwrap(), nodes, Policy::default()).await;
    (0..2).for_each(|number| world.set_clock(Host::Client(number), 0));
    let client = world.client(Host::Client(0)).await;
    let file = world.create_file(&client, "file").await;
    write(&client, &file, 1).await;
    (world, client, file)
}

async fn write(client: &Driver, file: &File, fill: u8) {
    client.write(file, 0, vec![fill; file.layout.stripe_bytes() as usize].into()).await.unwrap();
    client.sync_one(file.object).await.unwrap();
    client.deliver_notices().await;
}

async fn read(client: &Driver, file: &File) -> u8 {
    let bytes = client.read(file, 0..file.layout.stripe_bytes()).await.unwrap().concat();
    assert!(bytes.iter().all(|byte| *byte == bytes[0]));
    bytes[0]
}

/// Each writes, and the other reads that.
async fn take_turns(one: &Driver, other: &Driver, file: &File) {
    for (fill, writer, reader) in [(2, one, other), (3, other, one)] {
        write(writer, file, fill).await;
        assert_eq!(read(reader, file).await, fill);
    }
}

async fn newest_nanos(world: &World) -> u64 {
    let replies = join_all(world.nodes.iter().map(|node| world.ask(*node, Operation::Status))).await;
    replies.into_iter().map(|reply| reply.unwrap().newest_nanos).max().unwrap()
}

async fn restart_nodes(world: &World) {
    world.nodes.iter().for_each(|node| world.crash(Host::Node(*node)));
    world.heal().await.unwrap();
}

#[test]
fn no_wrong_clock_stops_work_or_pulls_the_nodes_and_other_clients_along() {
    let (client, node) = (Host::Client(1), Host::Node(NodeId(0)));
    for hosts in [&[client][..], &[node], &[client, node]] {
        for years in [10, 200, -50] {
            let leap_nanos = simulate(async {
                let (world, right, file) = cluster(0, "raid5", 3).await;
                let before = newest_nanos(&world).await;
                hosts.iter().for_each(|host| world.set_clock(*host, years));
                restart_nodes(&world).await;
                let wrong = world.client(client).await;
                take_turns(&wrong, &right, &file).await;
                // After this, what the nodes show has come from their ceilings or from the other client.
                restart_nodes(&world).await;
                write(&right, &file, 4).await;
                newest_nanos(&world).await - before
            });
            assert!(
                leap_nanos < DAY_NANOS,
                "{hosts:?} at {years} years: a leap of {} days",
                leap_nanos / DAY_NANOS
            );
        }
    }
}

#[test]
fn stores_that_are_already_years_ahead_go_on_working() {
    simulate(async {
        let (world, first, file) = cluster(0, "raid5", 3).await;
        world.nodes.iter().for_each(|node| world.set_clock(Host::Node(*node), 0));
        restart_nodes(&world).await;

        // The year 2050, shown to one node only.
        let (node, timestamp) =
            (world.nodes[0], Timestamp { nanos: 80 * 365 * DAY_NANOS, ..Timestamp::ZERO });
        let status = world.status(node).await.unwrap();
        let access = Access { object: file.object, rows: Rows::new(0, 1), timestamp, annotation: None };
        let route = Some(Route { epoch: status.epoch, boot: status.boot });
        let mut request = NodeRequest { route, ..Operation::Read(access).into() };
        let peer = Peer { address: Identity::Node(node).to_string(), identity: Identity::Node(node) };
        let transport = world.network.transport(Host::Client(0));
        let reply: NodeReply =
            stripefs_wire::call(&*transport, &peer, &mut request, DEFAULT_PATIENCE).await.unwrap();
        reply.result.unwrap();

        // First a ceiling is ahead, and then the stamps are too.
        for number in [1, 2] {
            restart_nodes(&world).await;
            let newcomer = world.client(Host::Client(number)).await;
            take_turns(&newcomer, &first, &file).await;
            assert!(newest_nanos(&world).await > timestamp.nanos);
        }
    });
}

/// One mirror is replaced, and the other stops before any of the rebuild. A client that is behind then writes.
async fn read_after_a_write_to_a_new_store(seed: u64) -> u8 {
    let (world, _, file) = cluster(seed, "raid1", 2).await;
    let [replaced, survivor] = [0, 1].map(|position| world.node_at(&file, position));
    world.set_clock(Host::Client(1), -10);
    let behind = world.client(Host::Client(1)).await;
    // By then the survivor has synced the notice that the write is settled.
    sleep(Duration::from_secs(3)).await;
    world.stop(replaced).await;
    world.replace(replaced).await.unwrap();
    world.start(Host::Node(replaced)).await.unwrap();
    let joined = async {
        while world.state_of(replaced) != NodeState::CatchingUp {
            sleep(Duration::from_micros(100)).await;
        }
    };
    timeout(Duration::from_secs(60), joined).await.expect("the node never joined");
    // A mend would show it the time.
    world.network.0.lock().cuts.insert((Host::Meta, Host::Node(replaced)));
    world.stop(survivor).await;
    write(&behind, &file, 2).await;
    world.heal().await.unwrap();
    world.stop(replaced).await;
    read(&behind, &file).await
}

#[test]
fn a_write_to_a_new_store_is_not_ordered_before_one_that_the_old_store_had() {
    for seed in 0..20 {
        assert_eq!(simulate(read_after_a_write_to_a_new_store(seed)), 2, "seed {seed}");
    }
}
