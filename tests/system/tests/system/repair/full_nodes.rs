//! Healing where there is little room, and saying why where there is no way.

use std::fs;

use stripefs_system_tests::{Cluster, eventually};

/// A file of many times the reserve is overwritten while the nodes in `away` are stopped, and the cluster then fills.
fn catch_up_when_full(options: &str, away: &[usize]) -> Cluster {
    let cluster = Cluster::without_bypass(options);
    let each = |verb: &str| away.iter().for_each(|node| _ = cluster.run(&format!("node {verb} {node}")));
    cluster.shell("head -c 56M /dev/zero > mnt/file; sync mnt/file; head -c 56M /dev/urandom > data");
    cluster.shell("dd if=/dev/zero of=mnt/early bs=1M oflag=direct 2> /dev/null || true");
    // Room for the overwrites, which the filler takes again.
    cluster.shell("truncate -s -6M mnt/early; sync mnt/early");
    each("stop");
    cluster.shell("dd if=data of=mnt/file bs=1M conv=notrunc oflag=direct,sync 2> /dev/null");
    cluster.shell("dd if=/dev/zero of=mnt/early bs=1M conv=notrunc oflag=direct,append 2> /dev/null || true");
    each("start");
    cluster.run("wait --timeout 60s");
    cluster.run("scrub");
    cluster.shell("dd if=mnt/file bs=1M iflag=direct 2> /dev/null | cmp - data");
    cluster
}

#[test]
fn a_full_node_catches_up_and_is_rebuilt() {
    let cluster = catch_up_when_full("--nodes 3 --layout raid5 --capacity 36M", &[1]);
    cluster.shell(
        "stripefs node replace 2; stripefs node stop 0; dd if=mnt/file bs=1M iflag=direct | cmp - data",
    );
}

#[test]
fn a_full_mirror_catches_up_in_the_largest_stripe_units() {
    catch_up_when_full("--nodes 2 --layout raid1 --stripe-unit 1M --capacity 68M", &[0]);
}

#[test]
fn two_full_nodes_catch_up_together() {
    catch_up_when_full("--nodes 4 --layout raid6 --capacity 36M", &[1, 2]);
}

fn await_one_complaint(cluster: &Cluster, sentence: &str) {
    let count =
        || fs::read_to_string(cluster.folder.join("logs/meta.log")).unwrap().matches(sentence).count();
    eventually(sentence, || count() > 0);
    assert_eq!(count(), 1);
}

#[test]
fn a_node_without_room_says_so_and_catches_up_once_files_are_deleted() {
    let cluster = Cluster::without_bypass("--nodes 2 --layout raid1 --stripe-unit 1M --capacity 32M");
    cluster.shell(
        r#"head -c 4M /dev/urandom > data; head -c 4M /dev/zero > mnt/kept; sync mnt; stripefs node stop 1
           cp data mnt/kept; head -c 20M /dev/zero > mnt/large; sync mnt
           sed -i 's/^capacity = .*/capacity = "16M"/' cluster/cluster.toml; stripefs node start 1"#,
    );
    await_one_complaint(&cluster, "The repair of node 1 is stuck: node 1 has no room");
    cluster.expect_problem("degraded", "stuck in repair");
    cluster.shell(
        "rm mnt/large; stripefs wait; stripefs node stop 0; dd if=mnt/kept bs=1M iflag=direct | cmp - data",
    );
}

#[test]
fn a_repair_that_is_stuck_names_the_nodes_that_it_needs_and_then_what_is_beyond_it() {
    let cluster = Cluster::without_bypass("--nodes 3 --layout raid5");
    // The slow disk keeps the node from catching up before its sibling has gone.
    cluster.shell(
        "stripefs node stop 0; head -c 48M /dev/zero > mnt/file; sync mnt
         stripefs fault slow 1 --bandwidth 1M; stripefs node start 0",
    );
    cluster.run("node stop 1");
    await_one_complaint(&cluster, "node 0 is stuck: it needs data from nodes that are down (1)");
    cluster.expect_problem("failed", "behind, in files that cannot be read");
    cluster.run("node replace 1 --force --no-wait");
    await_one_complaint(&cluster, "node 0 is stuck: some of its rows are beyond repair");
}
