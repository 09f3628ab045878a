//! What `status` says of each fault in the manual's tables, and that its advice mends it.

mod hosts;
mod layouts;
mod metadata;

use std::fs;

use rustix::process::Signal;
use serde_json::json;
use stripefs_system_tests::{Cluster, eventually, repository, signal};

const FILE: &str = "head -c 3M /dev/urandom | tee data > mnt/file; sync mnt";
const COMPARE: &str = "dd if=mnt/file bs=1M iflag=direct status=none | cmp - data";

fn with_a_file(options: &str) -> Cluster {
    let cluster = Cluster::without_bypass(options);
    cluster.shell(FILE);
    cluster
}

#[test]
fn every_row_of_the_manual_s_tables_of_faults_has_a_test() {
    let tests = Cluster::unmade().shell("grep -rhoP 'expect_problem\\(.*' \"$REPOSITORY/tests/system\"");
    let manual = fs::read_to_string(repository().join("docs/failures.md")).unwrap();
    let lines = manual.lines().skip_while(|line| *line != "## What `status` says").skip(1);
    let rows = lines.take_while(|line| !line.starts_with("## ")).filter(|line| line.starts_with("| "));
    let rows = Vec::from_iter(
        rows.map(|row| Vec::from_iter(row.split('|').map(str::trim))).filter(|row| row[1] != "fault"),
    );
    assert!(rows.len() > 25);
    for row in rows {
        let call = format!("expect_problem({:?}, {})", row[2].trim_matches('`'), row[3]);
        assert!(tests.contains(&call), "no test calls {call}");
    }
}

#[test]
fn dead_and_silent_nodes_are_told_once_with_what_can_still_be_lost() {
    let cluster = with_a_file("");
    let can_lose = || cluster.status()["can_lose"]["nodes"].clone();
    cluster.expect_no_problem();
    let status = cluster.status();
    assert_eq!(
        (&status["can_lose"], &status["files"]),
        (&json!({"nodes": 2, "hosts": 0, "racks": 0}), &json!({"raid6:4+2": 1}))
    );
    assert_eq!(
        (&status["nodes"][0]["host"], &status["nodes"][0]["version"]),
        (&json!("127.0.0.1"), &json!(env!("CARGO_PKG_VERSION")))
    );
    cluster.kill_node(1);
    let advice = cluster.expect_problem("degraded", "down: not running");
    assert_eq!(can_lose(), 1);
    cluster.shell("stripefs node stop 2; stripefs node stop 3");
    cluster.expect_problem("failed", "cannot be read in full");
    cluster.expect_problem("failed", "Nodes 1, 2 and 3 are down");
    assert_eq!(can_lose(), 0);
    cluster.follow(&advice);
    cluster.shell("stripefs node start 2; stripefs node start 3");
    cluster.expect_no_problem();

    let pid = &cluster.status()["nodes"][4]["pid"];
    signal(pid, Signal::STOP);
    cluster.expect_problem("degraded", "down: no answer");
    signal(pid, Signal::CONT);
    cluster.expect_no_problem();
    cluster.shell(COMPARE);

    let logs = cluster.shell("cat cluster/logs/*.log");
    let is_sentence = |line: &str| {
        let text = line.split_whitespace().skip(2).collect::<Vec<_>>().join(" ");
        text.starts_with(char::is_uppercase)
            && text.ends_with('.')
            && !text.contains(['{', '[', '=', '"', '\x1b'])
    };
    assert!(logs.contains("Node 1 is down") && logs.lines().all(is_sentence), "{logs}");
}

#[test]
fn a_failing_disk_and_a_lost_one_are_replaced() {
    let cluster = with_a_file("--nodes 3 --layout raid5");
    cluster.shell(&format!("stripefs fault error 0; {FILE}"));
    cluster.follow(&cluster.expect_problem("degraded", "down: the disk"));
    cluster.expect_no_problem();
    cluster.shell("stripefs node stop 1; rm -r cluster/nodes/1");
    cluster.follow(&cluster.expect_problem("degraded", "down: the folder is gone"));
    cluster.expect_no_problem();
    cluster.shell(&format!("stripefs node stop 2; {COMPARE}"));
}

#[test]
fn a_node_is_rebuilt_elsewhere_only_once_its_maintenance_ends() {
    let cluster = with_a_file("--nodes 4 --layout raid5:2+1 --rebuild-after 1s");
    let held = cluster.of_nodes("slots");
    cluster.refuses("stripefs node maintain --host elsewhere --for 1h", 2, "no node is on host elsewhere");
    let warning = cluster.shell("stripefs node maintain --host 127.0.0.1 --for 1h 2>&1 > /dev/null");
    assert!(warning.contains("1 file will be out of reach"), "{warning}");
    cluster.shell("stripefs node maintain --host 127.0.0.1 --end; stripefs node maintain 3 --for 1h; stripefs node stop 3");
    cluster.expect_problem("degraded", "down for maintenance");
    cluster.shell("sleep 5");
    assert_eq!(cluster.of_nodes("slots"), held);
    cluster.run("node maintain 3 --end");
    cluster.follow(&cluster.expect_problem("ok", "down, with no data that is needed"));
    cluster.expect_no_problem();
}

#[test]
fn full_nodes_are_a_problem_and_leave_health_as_it_is() {
    let cluster = Cluster::without_bypass("--nodes 2 --layout raid1 --capacity 66M");
    cluster.shell("head -c 60M /dev/zero > mnt/large; sync mnt");
    cluster.expect_problem("ok", "more than 90% full");
    cluster.fill_up("mnt");
    cluster.expect_problem("ok", "full, so writes fail");
    cluster.shell("rm mnt/large");
    cluster.expect_no_problem();
}

#[test]
fn damage_that_a_scrub_has_found_counts_until_it_is_mended() {
    let cluster = with_a_file("--nodes 4 --layout raid6");
    cluster.run("fault corrupt 3");
    assert_eq!(cluster.report("scrub").0, 1);
    let status = cluster.status();
    assert_eq!((&status["health"], &status["can_lose"]["nodes"]), (&json!("degraded"), &json!(1)));
    cluster.restart();
    cluster.run("node stop 0");
    cluster.refuses("stripefs node replace 1", 1, "needed to mend damaged files");
    cluster.shell("stripefs node start 0");
    eventually("the node was back", || cluster.status()["nodes"][0]["state"] == "up");
    cluster.follow(&cluster.expect_problem("degraded", "damaged."));
    assert_eq!(cluster.status()["health"], "ok");

    cluster.shell("stripefs down; stripefs up mnt --daemon; for node in 0 1 2; do stripefs fault corrupt $node --blocks 9999; done");
    cluster.refuses("cat mnt/file > /dev/null", 1, "Input/output error");
    cluster.expect_problem("failed", "damaged beyond repair");
    assert_eq!(cluster.report("scrub --known").1["unrepairable_files"], json!(["/file"]));
    cluster.shell("rm mnt/file");
    cluster.expect_no_problem();
}

#[test]
fn damage_counts_together_with_the_nodes_that_are_down_unless_it_is_on_them() {
    let cluster = with_a_file("--nodes 4 --layout raid5");
    cluster.shell("stripefs down; stripefs up mnt --daemon; stripefs fault corrupt 1; stripefs node stop 2");
    let (_, report) = cluster.report("scrub --repair");
    assert_eq!(
        (&report["unrepairable_files"], &report["unreachable_files"]),
        (&json!([]), &json!(["/file"]))
    );
    cluster.expect_problem("failed", "1 file cannot be read in full");
    cluster.run("node start 2");
    cluster.expect_problem("degraded", "damaged.");
    cluster
        .shell(&format!("stripefs node stop 1; rm -r cluster/nodes/1; stripefs node replace 1; {COMPARE}"));
    cluster.expect_no_problem();
}

#[test]
fn no_node_of_a_file_that_is_partly_lost_is_replaced_without_force() {
    let cluster = with_a_file("--nodes 4 --layout raid5");
    cluster.shell("stripefs down; stripefs up mnt --daemon; for node in 0 1; do stripefs fault corrupt $node --blocks 9999; done");
    assert_eq!(cluster.report("scrub").1["unrepairable_files"], json!(["/file"]));
    cluster.refuses("stripefs node replace 3", 1, "needed to mend damaged files");
    cluster.run("node stop 3");
    cluster.refuses("stripefs node replace 3", 1, "needed to mend damaged files");
}

#[test]
fn a_scrub_runs_by_itself_and_is_missed_while_it_cannot() {
    let cluster = with_a_file("--nodes 3 --layout raid5");
    cluster.shell("stripefs fault corrupt 1 --blocks 3; stripefs down");
    cluster.up("--scrub-every 3s");
    eventually("the rot was mended", || cluster.total("repaired_blocks") == 3);
    eventually("the scrub ended", || cluster.status()["scrub"]["age_seconds"].is_u64());
    cluster.run("node stop 0");
    cluster.expect_problem("degraded", "No scrub has checked every block");
    cluster.run("node start 0");
    cluster.expect_no_problem();
}

#[test]
fn a_site_that_is_away_is_named() {
    let sites = Cluster::of_sites("--rtt 2ms");
    sites.expect_no_problem();
    sites.kill_site(2);
    sites.expect_problem("degraded", "is away");
    sites.kill_site(1);
    sites.expect_problem("failed", "cannot reach a majority of the sites");
    sites.shell("stripefs sites up mnt --daemon");
    sites.expect_no_problem();
}
