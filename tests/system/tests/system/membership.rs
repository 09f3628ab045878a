//! Adding and draining nodes, and filling them evenly.

use stripefs_system_tests::{Cluster, MIB, eventually};

/// 400 files of about 200 KiB, in the mount and beside it.
fn fill(cluster: &Cluster) {
    cluster.shell("mkdir tree; for name in $(seq 400); do head -c $((190000 + name * 50)) /dev/urandom > tree/$name; done; cp -r tree mnt/; sync mnt");
}

fn await_balance(cluster: &Cluster) {
    eventually("the slots came to rest", || cluster.status()["rebalancing"] == false);
}

/// The bytes that the nodes have been sent or have sent.
fn traffic(cluster: &Cluster) -> f64 {
    // A node that answers too late has no count.
    let sum = cluster.shell(
        r#"until stripefs metrics > metrics && grep -qx 'stripefs_health{health="ok"} 1' metrics; do sleep 0.2; done
           awk '/^stripefs_node_served_bytes_total/ { sum += $2 } END { printf "%.0f", sum }' metrics"#,
    );
    sum.parse().unwrap()
}

#[test]
fn a_node_is_added_and_another_drained_moving_little_more_than_must_move() {
    let cluster = Cluster::new("--nodes 4 --layout raid5 --stripe-unit 16K");
    cluster.shell(
        "mkdir mnt/bare; stripefs layout set mnt/bare raid0; cp -r /usr/include/linux/netfilter mnt/bare/",
    );
    fill(&cluster);
    cluster.refuses("stripefs node drain 1", 1, "add a node first");
    let (stored, before) = (cluster.total("used_bytes") as f64, traffic(&cluster));
    cluster.run("node add");
    // Each byte is read once and written once.
    let (moved, gained) = ((traffic(&cluster) - before) / 2.0, cluster.of_nodes("used_bytes")[4] as f64);
    println!(
        "the new node has {:.3} of the data; {:.3} times that was moved",
        gained / stored,
        moved / gained
    );
    assert!((0.15..0.25).contains(&(gained / stored)) && moved < 1.1 * gained);
    assert!(cluster.total("used_bytes") as f64 <= stored);

    let (held, before) = (cluster.of_nodes("used_bytes")[1] as f64, traffic(&cluster));
    cluster.run("node drain 1 --no-wait");
    await_balance(&cluster);
    let moved = (traffic(&cluster) - before) / 2.0;
    println!("the drain moved {:.3} times what the node held", moved / held);
    assert!(moved < 1.1 * held);
    cluster.shell("stripefs node drain 1; rm -r cluster/nodes/1");
    cluster.restart();
    cluster.assert_sound();
    cluster.shell("diff -r /usr/include/linux/netfilter mnt/bare/netfilter; stripefs node stop 0; diff -r tree mnt/tree");
}

#[test]
fn slots_move_under_verified_writes_and_a_restore_from_before_finds_them() {
    let cluster = Cluster::new("--nodes 4 --layout raid5");
    fill(&cluster);
    let printed = cluster.shell(
        "stripefs backup; for node in 0 1 2 3; do mkdir kept$node; cp cluster/nodes/$node/backup-* kept$node; done
         fio --directory=mnt --name=load --numjobs=6 --rw=randwrite --bsrange=4k-200k --size=8m --time_based --runtime=20 --rate=3m \\
             --verify=crc32c --verify_backlog=16 --verify_fatal=1 --verify_state_save=0 --direct=1 --fallocate=none &
         stripefs node add; stripefs node drain 0; wait $!",
    );
    assert_eq!(printed.matches("err= 0").count(), 6);
    cluster.assert_sound();
    cluster.shell(
        "stripefs down; rm -rf cluster/meta cluster/nodes/*/{backup,changes}-*; for node in 1 2 3; do cp kept$node/* cluster/nodes/$node; done
         stripefs restore; stripefs up mnt --daemon; diff -r tree mnt/tree",
    );
}

#[test]
fn a_node_that_stays_down_is_rebuilt_onto_the_others_and_filled_again_when_it_returns() {
    let cluster = Cluster::new("--nodes 5 --layout raid5:3+1 --stripe-unit 16K --rebuild-after 2s");
    fill(&cluster);
    cluster.kill_node(2);
    eventually("its slots had gone", || cluster.of_nodes("slots")[2] == 0);
    await_balance(&cluster);
    cluster.shell("stripefs node stop 3; diff -r tree mnt/tree; rm -r mnt/tree/1*; rm tree/1*; stripefs node start 3; stripefs node start 2; stripefs wait");
    await_balance(&cluster);
    assert!(cluster.of_nodes("used_bytes")[2] > 8 * MIB as u64);
    cluster.assert_sound();
    cluster.shell("stripefs node stop 0; diff -r tree mnt/tree");
}

#[test]
fn nodes_of_unequal_size_fill_in_proportion() {
    let cluster = Cluster::new("--nodes 4 --layout raid5:2+1 --stripe-unit 16K --capacity 1G");
    cluster.shell(r#"sed -i 's/^capacity = .*/capacity = "2G"/' cluster/cluster.toml; stripefs node add; stripefs node add"#);
    fill(&cluster);
    let used = cluster.of_nodes("used_bytes");
    let ratio = (used[4] + used[5]) as f64 / 2.0 / (used[..4].iter().sum::<u64>() as f64 / 4.0);
    println!("nodes of twice the size hold {ratio:.2} times as much: {used:?}");
    assert!((1.75..2.25).contains(&ratio));
}

#[test]
fn a_rebuild_onto_the_others_leaves_a_tenth_free_and_frees_what_it_gave_up() {
    let cluster = Cluster::without_bypass("--nodes 3 --layout raid5:1+1 --capacity 32M --rebuild-after 1s");
    // The slots are small on average, but this file's would fill 95% of a node.
    cluster.shell("head -c 29184K /dev/urandom > data; cp data mnt/file; sync mnt");
    let used = cluster.of_nodes("used_bytes");
    let [holder, spare] =
        [true, false].map(|holds| used.iter().position(|used| (*used > 0) == holds).unwrap());
    cluster.run(&format!("node stop {holder}"));
    eventually("the rebuild gave up", || {
        let status = cluster.status();
        let bytes = |field: &str| status["nodes"][spare][field].as_u64().unwrap();
        assert!(bytes("used_bytes") <= bytes("capacity_bytes") / 10 * 9, "{status}");
        status["rebalancing_problem"] == format!("node {spare} has no room for a slot")
    });
    cluster.expect_problem("degraded", "Data cannot move between nodes");
    eventually("the abandoned copy was freed", || cluster.of_nodes("used_bytes")[spare] == 0);
    cluster.shell("dd if=mnt/file bs=1M iflag=direct | cmp - data");
}
