//! Small overwrites, which the nodes log.

use std::fs::File;
use std::os::unix::fs::FileExt;

use stripefs_system_tests::{Cluster, eventually, random_bytes};

use super::{compare, fill};

/// Makes the same synced overwrites in the mount and beside it.
fn overwrite(cluster: &Cluster, round: u64) {
    for path in [cluster.path("files/9000000"), cluster.beside("tree/9000000")] {
        let file = File::options().write(true).open(path).unwrap();
        for number in round * 40..(round + 1) * 40 {
            file.write_all_at(&random_bytes(number, 4096), number * 37 % 2000 * 4096).unwrap();
        }
        file.sync_all().unwrap();
    }
}

#[test]
fn logged_writes_outlive_a_crash_and_a_node_and_are_folded() {
    let (cluster, mut rounds) = (Cluster::without_bypass("--nodes 4 --layout raid5"), 0..);
    fill(&cluster, &["files"]);
    eventually("writes are logged", || {
        overwrite(&cluster, rounds.next().unwrap());
        cluster.total("logged_bytes") > 0
    });
    overwrite(&cluster, rounds.next().unwrap());
    cluster.kill_everything();
    cluster.up("");
    cluster.kill_node(1);
    compare(&cluster, &["files"]);
    overwrite(&cluster, rounds.next().unwrap());
    cluster.run("node start 1");
    eventually("the logs are folded", || cluster.total("logged_bytes") == 0);
    cluster.assert_sound();
    cluster.kill_node(2);
    compare(&cluster, &["files"]);
}

#[test]
fn writes_in_place_log_nothing() {
    let cluster = Cluster::without_bypass("--nodes 4 --layout raid5 --small-writes in-place");
    fill(&cluster, &["files"]);
    for round in 0..3 {
        overwrite(&cluster, round);
        assert_eq!(cluster.total("logged_bytes"), 0);
    }
    cluster.kill_node(1);
    compare(&cluster, &["files"]);
    let complaint = cluster.shell("stripefs up mnt --daemon --small-writes sideways 2>&1 || echo status $?");
    assert!(complaint.contains("use logged or in-place") && complaint.ends_with("status 2\n"), "{complaint}");
}
