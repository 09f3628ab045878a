//! Nodes that die, limp, come back and are replaced.

mod logged;
mod replacing;
mod waits;

use std::fs;
use std::time::{Duration, Instant};

use stripefs_system_tests::{Cluster, eventually};

/// Files of awkward sizes, beside the mount and in each of `folders` in it.
pub fn fill(cluster: &Cluster, folders: &[&str]) {
    cluster.shell("mkdir -p tree; for size in 0 1 4096 70000 1048576 1310721 9000000; do head -c $size /dev/urandom > tree/$size; done");
    for folder in folders {
        cluster.shell(&format!("mkdir -p mnt/{folder}; cp tree/* mnt/{folder}; sync mnt"));
    }
}

/// Reads through a new mount, so that no page is cached.
pub fn compare(cluster: &Cluster, folders: &[&str]) {
    cluster.shell("stripefs unmount mnt; stripefs mount mnt --daemon");
    folders.iter().for_each(|folder| assert_eq!(cluster.shell(&format!("diff -r tree mnt/{folder}")), ""));
}

fn lay_out(cluster: &Cluster, layouts: &[&str]) {
    layouts.iter().for_each(|layout| {
        _ = cluster.shell(&format!("mkdir mnt/{layout}; stripefs layout set mnt/{layout} {layout}"))
    });
    fill(cluster, layouts);
}

#[test]
fn every_layout_reads_and_writes_without_as_many_nodes_as_it_tolerates() {
    let (cluster, layouts) = (
        Cluster::without_bypass(""),
        ["rs:3+3", "raid6", "raid1", "raid4", "raid5", "raid5:3+1", "chained", "interleaved"],
    );
    lay_out(&cluster, &layouts);
    for (node, layouts) in [(1, &layouts[..]), (4, &layouts[..2]), (5, &layouts[..1])] {
        cluster.kill_node(node);
        for layout in layouts {
            cluster.shell(&format!("cd mnt/{layout}; rm 70000; cp ../../tree/70000 .; sync 70000"));
        }
        compare(&cluster, layouts);
        assert_eq!(cluster.status()["nodes"][node]["state"], "down");
    }
    cluster.shell("stripefs node start 4; stripefs node start 5");
    assert_eq!(cluster.status()["health"], "degraded");
    cluster.shell("head -c 500000 /dev/urandom > patch; for top in tree mnt/*; do dd if=patch of=$top/9000000 bs=500000 seek=3 conv=notrunc; truncate -s 5000 $top/1310721; cp patch $top/new; done");
    compare(&cluster, &layouts);
    cluster.run("node start 1");
    cluster.assert_sound();
    cluster.run("node stop 2");
    compare(&cluster, &layouts);
}

#[test]
fn a_node_that_missed_writes_waits_for_those_who_know_of_them() {
    let cluster = Cluster::new("--nodes 2 --layout raid1");
    cluster.shell("echo old > mnt/file; sync mnt/file; stripefs node stop 0; echo new > mnt/file; sync mnt/file; stripefs node stop 1; stripefs node start 0");
    let node = &cluster.status()["nodes"][0];
    assert!(node["state"] == "down" && node["problem"].as_str().unwrap().ends_with("return: 1"), "{node}");
    cluster.expect_problem("failed", "waiting to learn of missed writes");
    cluster.refuses("stripefs node replace 1", 1, "--force");
    cluster.shell("stripefs node start 1; stripefs wait; stripefs node stop 1; stripefs unmount mnt; stripefs mount mnt --daemon");
    assert_eq!(cluster.shell("cat mnt/file"), "new\n");
}

#[test]
fn a_replaced_node_is_rebuilt_across_a_restart_with_its_holes() {
    let (cluster, layouts) =
        (Cluster::without_bypass("--disk bandwidth=8M"), ["raid6", "raid5:3+1", "interleaved"]);
    lay_out(&cluster, &layouts);
    cluster.shell("truncate -s 1T mnt/sparse; echo end >> mnt/sparse; sync mnt");
    cluster.assert_sound();
    let used_bytes = cluster.total("used_bytes");
    cluster.run("node replace 3 --no-wait");
    cluster.expect_problem("degraded", "catching up, with");
    cluster.kill_everything();
    cluster.up("--disk none");
    cluster.assert_sound();
    eventually("the same space was in use", || cluster.total("used_bytes") == used_bytes);
    assert!(cluster.shell("stripefs node replace 0 2>&1").contains("100%"));
    cluster.run("node stop 1");
    compare(&cluster, &layouts);
}

#[test]
fn data_without_redundancy_is_lost_as_an_error_and_never_as_zeros() {
    let cluster = Cluster::new("--nodes 2 --layout raid0");
    cluster.shell("head -c 2M /dev/urandom > mnt/file; sync mnt");
    cluster.refuses("stripefs node replace 0", 1, "only copy of raid0 data");
    cluster.shell("stripefs down; rm -r cluster/nodes/0; stripefs up mnt --daemon");
    cluster.refuses("stripefs node replace 0", 1, "only copy of raid0 data, in 1 file (/file)");
    let told = cluster.shell("stripefs node replace 0 --no-wait --force 2>&1");
    assert!(told.contains("only copy of raid0 data, in 1 file (/file)"), "{told}");
    eventually("the file was named", || cluster.report("scrub").1["unrepairable_files"][0] == "/file");
    cluster.refuses("cat mnt/file > /dev/null", 1, "Input/output error");
    fs::remove_file(cluster.path("file")).unwrap();
    cluster.assert_sound();
}

#[test]
fn a_failing_or_stalled_disk_goes_unnoticed_and_catches_up() {
    let cluster = Cluster::new("--nodes 4 --layout raid5");
    for (fault, problem) in [("error", "failing every request"), ("stall", "finished nothing")] {
        cluster.run(&format!("fault {fault} 2"));
        fill(&cluster, &[fault]);
        eventually("the node said why", || {
            cluster.status()["nodes"][2]["problem"].as_str().is_some_and(|text| text.contains(problem))
        });
        cluster.run("fault clear");
        cluster.assert_sound();
        compare(&cluster, &[fault]);
    }
}

#[test]
fn a_node_whose_host_disk_is_full_says_so_and_loses_nothing() {
    let cluster = Cluster::new("--nodes 3 --layout raid5");
    cluster.shell(
        "stripefs down; mkdir small; mount -t tmpfs -o size=600M tmpfs small
         mv cluster/nodes/1 small/store; ln -s $PWD/small/store cluster/nodes/1; stripefs up mnt --daemon",
    );
    fill(&cluster, &["before"]);
    // Stopping the node keeps it from seeing the disk fill, so it may promise space that has gone.
    let pid = &cluster.status()["nodes"][1]["pid"];
    let written = cluster.script(&format!("kill -STOP {pid}; mount -o remount,size=$(du -sk small | cut -f1)k small; kill -CONT {pid}; cp tree/9000000 mnt/after; sync mnt/after")).output().unwrap();
    let problem = cluster.status()["nodes"][1]["problem"].to_string();
    let told =
        if written.status.success() { problem } else { String::from_utf8_lossy(&written.stderr).into() };
    assert!(told.contains("No space left"), "{told}");
    cluster.shell("mount -o remount,size=600M small; stripefs down || true; stripefs up mnt --daemon");
    if written.status.success() {
        cluster.shell("cmp tree/9000000 mnt/after");
    }
    cluster.shell("cp tree/9000000 mnt/after");
    cluster.assert_sound();
    compare(&cluster, &["before"]);
}

#[test]
fn a_slow_fault_delays_real_io_until_it_ends() {
    let cluster = Cluster::new("--nodes 1 --layout raid0");
    cluster.run("fault slow 0 --bandwidth 1M");
    assert_eq!(cluster.status()["nodes"][0]["faults"][0], "bandwidth 1 MiB/s");
    let began = Instant::now();
    cluster.shell("head -c 2M /dev/urandom > mnt/file");
    // A lower bound, which no load on the machine can break.
    assert!(began.elapsed() >= Duration::from_millis(1900));
    let began = Instant::now();
    cluster.shell("stripefs fault clear; stripefs fault slow 0 --factor 10 --for 1s");
    eventually("the fault ended by itself", || cluster.status()["nodes"][0]["faults"][0].is_null());
    assert!(began.elapsed() >= Duration::from_secs(1));
}
