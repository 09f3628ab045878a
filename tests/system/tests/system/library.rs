//! The library and its examples, beside a mount.

use std::fs;

use rustix::process::Signal;
use stripefs_client::{Client, ErrorKind, Fault};
use stripefs_system_tests::{Cluster, MIB, random_bytes, signal};

fn numbers(cluster: &Cluster, name: &str) -> Vec<i64> {
    let bytes = fs::read(cluster.path(name)).unwrap();
    bytes.as_chunks().0.iter().map(|number| i64::from_le_bytes(*number)).collect()
}

#[test]
fn transfers_keep_their_sum_through_crashes_and_a_mount_finishes_them() {
    let cluster = Cluster::new("");
    assert_eq!(cluster.shell("transfers cluster /bank 20"), "20 transfers; the balances add up to 0\n");
    // A dead client keeps its share until its session ends, so all the rounds come before the look.
    cluster.shell(
        "for round in $(seq 6); do
            for voters in majority one own; do
                { timeout -s KILL 1.$round transfers cluster /bank 1000000 $voters || test $? = 137; } &
            done
            wait
         done",
    );
    let balances = [numbers(&cluster, "bank.0"), numbers(&cluster, "bank.1")].concat();
    assert!(balances.iter().sum::<i64>() == 0 && balances.iter().any(|balance| *balance != 0));
    assert_eq!(cluster.shell("transfers cluster /bank 5"), "5 transfers; the balances add up to 0\n");
    cluster.assert_sound();
}

#[test]
fn without_a_majority_of_lock_managers_clients_grant_their_own_locks_and_lose_no_update() {
    // Whichever three nodes have the file's lock managers, two of them can be stopped.
    let cluster = Cluster::without_bypass("--nodes 4 --layout rs:1+3");
    cluster.shell("chunkmap cluster /map 10; for node in 0 1 2; do stripefs node stop $node; done");
    cluster.refuses("chunkmap cluster /map 1 majority", 1, "lock managers");
    cluster.shell(
        "for n in 1 2 3; do chunkmap cluster /map 60 own & pids+=($!); done; for pid in ${pids[@]}; do wait $pid; done",
    );
    assert_eq!(numbers(&cluster, "map").iter().sum::<i64>(), 190);
}

#[test]
fn two_clients_grow_one_tree() {
    let cluster = Cluster::new("");
    let printed = cluster.shell("btree cluster /tree 150 one > /dev/null & btree cluster /tree 150 > /dev/null; wait $!; btree cluster /tree 0");
    assert!(printed.ends_with("the tree has 270, in order: true\n"), "{printed}");
    cluster.refuses("btree cluster /absent/tree", 1, "/absent/tree");
    cluster.refuses("btree nowhere /tree", 1, "nowhere");
}

#[test]
fn a_program_can_tell_a_loss_from_damage_and_no_second_sync_hides_it() {
    let cluster = Cluster::without_bypass("--nodes 2 --layout raid0");
    let (client, bytes) = (Client::connect(&cluster.folder).unwrap(), random_bytes(1, MIB));
    // The nodes sync by themselves within a second, so a kill may come too late.
    let (file, loss) = (0..20)
        .find_map(|round| {
            let (file, status) = (client.create(format!("/{round}")).unwrap(), cluster.status());
            file.write_at(0, &bytes).unwrap();
            (0..2).for_each(|node| signal(&status["nodes"][node]["pid"], Signal::KILL));
            cluster.up("");
            file.sync().err().map(|loss| (file, loss))
        })
        .expect("no write was ever lost");
    for error in [loss, file.sync().unwrap_err(), file.sync().unwrap_err()] {
        assert_eq!((error.kind(), error.fault()), (ErrorKind::Unavailable, Some(Fault::Lost)));
    }
    file.write_at(0, &bytes[..9]).unwrap();
    assert!(file.sync().is_err());
    file.write_at(9, &bytes[9..]).and(file.sync()).unwrap();
    assert!(file.read_at(0..MIB as u64).unwrap() == bytes);

    let file = client.create("/rotten").unwrap();
    file.write_at(0, &bytes).and(file.sync()).unwrap();
    cluster.run("fault corrupt 0 --blocks 100000");
    let error = file.read_at(0..MIB as u64).unwrap_err();
    assert_eq!((error.kind(), error.fault()), (ErrorKind::Unavailable, Some(Fault::Damaged)));
    assert_eq!(client.open("/absent").err().map(|error| error.fault()), Some(None));
}
