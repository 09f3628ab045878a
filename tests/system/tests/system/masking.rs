//! Slow nodes, as a user sees them. How much speed is kept is for `stripefs bench masking` to say.

use stripefs_system_tests::{Cluster, eventually};

fn cache_total(cluster: &Cluster, field: &str) -> u64 {
    cluster.status()["nodes"]
        .as_array()
        .unwrap()
        .iter()
        .map(|node| node["cache"][field].as_u64().unwrap())
        .sum()
}

#[test]
fn writes_leave_a_slow_node_out_say_so_and_survive_another_death() {
    let cluster = Cluster::new("--cache 1M --disk bandwidth=20M");
    cluster.shell(
        "head -c 16M /dev/urandom > original; cp original mnt/first; stripefs fault slow 2 --factor 20",
    );
    let mut writer =
        cluster.script("until [ -e enough ]; do cp original mnt/copy; sync mnt/copy; done").spawn().unwrap();
    eventually("the node was left out", || {
        let status = cluster.status();
        let node = &status["nodes"][2];
        node["state"] == "slow"
            && node["bypassed"] == true
            && status["missing_bytes"].as_u64() > Some(0)
            && status["health"] == "degraded"
    });
    cluster.expect_problem("degraded", "times slower than the other disks");
    let frame = cluster.run("top --count 1 --interval 100ms");
    assert!(
        frame.lines().any(|line| line.starts_with("   2 slow")) && frame.contains("redundancy is reduced"),
        "{frame}"
    );
    cluster.kill_node(4);
    cluster.shell("touch enough");
    assert!(writer.wait().unwrap().success());
    cluster.shell("stripefs fault clear; stripefs node start 4");
    cluster.assert_sound();
    eventually("the node was up", || cluster.status()["nodes"][2]["state"] == "up");
    cluster.shell(
        "stripefs node stop 0; stripefs node stop 1; dd if=mnt/copy iflag=direct bs=1M | cmp - original",
    );
}

#[test]
fn raid5_writes_around_a_slow_node_and_can_still_lose_another() {
    let cluster = Cluster::new("--nodes 4 --layout raid5 --cache 1M --disk bandwidth=20M");
    cluster.shell("head -c 8M /dev/urandom > original; stripefs fault slow 2 --factor 20");
    let mut writer =
        cluster.script("until [ -e enough ]; do cp original mnt/copy; sync mnt/copy; done").spawn().unwrap();
    eventually("others stood in for the node", || {
        cluster.status()["nodes"][2]["bypassed"] == true && cluster.total("stand_in_bytes") > 0
    });
    cluster.shell("touch enough");
    assert!(writer.wait().unwrap().success());
    cluster.shell("cp original mnt/last; sync mnt/last");
    cluster.kill_node(0);
    cluster.shell("stripefs fault clear 2; for file in copy last; do dd if=mnt/$file iflag=direct bs=1M | cmp - original; done");
    cluster.shell("stripefs node start 0");
    cluster.assert_sound();
    eventually("the stand-ins were relieved", || cluster.total("stand_in_bytes") == 0);
}

#[test]
fn a_slow_node_gets_every_write_when_none_can_be_spared() {
    let cluster = Cluster::without_bypass("--cache 1M --disk bandwidth=20M");
    cluster.shell("head -c 4M /dev/urandom > original; stripefs fault slow 2 --factor 10");
    let copy = || cluster.shell("cp original mnt/copy; sync mnt/copy");
    eventually("the node was found slow", || {
        copy();
        cluster.status()["nodes"][2]["state"] == "slow"
    });
    (0..2).for_each(|_| _ = copy());
    let status = cluster.status();
    assert!(status["nodes"][2]["bypassed"] == false && status["missing_bytes"] == 0, "{status}");
    [0, 1].into_iter().for_each(|node| cluster.kill_node(node));
    cluster.shell("dd if=mnt/copy iflag=direct bs=1M | cmp - original");
}

#[test]
fn peers_cache_for_a_slow_node_and_never_serve_old_bytes() {
    let cluster = Cluster::new("--nodes 4 --layout raid0 --cache 2M --disk bandwidth=20M --masking cache");
    let read = || cluster.shell("dd if=mnt/file iflag=direct bs=128K | cmp - original");
    let write = || {
        cluster.shell("head -c 12M /dev/urandom > original; dd if=original of=mnt/file conv=notrunc bs=1M")
    };
    write();
    cluster.run("fault slow 1 --factor 10");
    for _ in 0..2 {
        let before = cache_total(&cluster, "global_hits");
        eventually("a peer answered a read", || {
            read();
            cache_total(&cluster, "global_hits") > before
        });
        write();
    }
    read();
    cluster.shell("stripefs node stop 2; stripefs node start 2");
    read();

    cluster.shell("stripefs down; stripefs up mnt --daemon --masking off; stripefs fault slow 1 --factor 10");
    (0..2).for_each(|_| _ = read());
    assert_eq!([cache_total(&cluster, "global_hits"), cache_total(&cluster, "global_bytes")], [0, 0]);
}

#[test]
fn the_benchmark_replays_a_fio_log_and_names_a_bad_one() {
    let cluster = Cluster::unmade();
    let table = cluster.shell(
        "fio --name=job --filename=data --size=1m --rw=randrw --number_ios=20 --write_iolog=job.log > /dev/null
         TMPDIR=$PWD stripefs bench masking --only replay --iolog job.log",
    );
    assert!(table.contains("log of 20 requests") && table.contains("times off"), "{table}");
    cluster.refuses(
        "echo data lick 0 1 >> job.log; stripefs bench masking --iolog job.log",
        1,
        "is not an entry",
    );
}
