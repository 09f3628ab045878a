//! Commands that must not report success before their work is done.

use std::process::Stdio;

use rustix::process::Signal;
use stripefs_system_tests::{Cluster, eventually, signal};

#[test]
fn node_replace_fails_if_the_metadata_service_dies_before_the_rebuild_ends() {
    let cluster = Cluster::without_bypass("--nodes 2 --layout raid1");
    cluster.shell("head -c 32M /dev/zero > mnt/file; sync mnt; stripefs fault slow 0 --bandwidth 1M");
    let meta = cluster.status()["meta"]["pid"].clone();
    let replace = cluster.script("stripefs node replace 1").stderr(Stdio::piped()).spawn().unwrap();
    eventually("the rebuild began", || cluster.status()["nodes"][1]["missing_bytes"].as_u64() > Some(0));
    signal(&meta, Signal::KILL);
    let output = replace.wait_with_output().unwrap();
    let told = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.code() == Some(1) && told.contains("metadata service is not running"), "{told}");
    assert!(!told.contains("100%"), "{told}");
    assert_eq!(cluster.status()["nodes"][1]["state"], "rebuilding");
}

#[test]
fn node_start_fails_if_the_node_cannot_come_back() {
    let cluster = Cluster::without_bypass("--nodes 2 --layout raid1");
    cluster.shell(
        "stripefs node stop 0; cp -a cluster/nodes/0 copy
         for _ in 1 2; do stripefs node start 0; stripefs wait; stripefs node stop 0; done
         rm -r cluster/nodes/0; mv copy cluster/nodes/0; stripefs node stop 1",
    );
    cluster.refuses("stripefs node start 0", 1, "node 0 stays down");
    cluster.shell("stripefs node start 1; stripefs wait; stripefs node stop 0");
    signal(&cluster.status()["meta"]["pid"], Signal::KILL);
    cluster.refuses("stripefs node start 0", 1, "cannot join");
}
