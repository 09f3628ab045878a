//! The other tests' scripts can fail, and are kept apart from the machine and each other.

use std::time::Duration;

use rustix::fs::{Access, access};
use rustix::io::Errno;
use rustix::process::Signal;
use serde_json::Value;
use stripefs_system_tests::{Cluster, signal};

/// Does some work, at whose start a process is stopped for longer than `status` waits.
fn while_late<T>(pid: &Value, work: impl FnOnce() -> T) -> T {
    signal(pid, Signal::STOP);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            std::thread::sleep(Duration::from_secs(5));
            signal(pid, Signal::CONT);
        });
        work()
    })
}

#[test]
fn a_test_cannot_write_to_the_root_filesystem() {
    assert_eq!(access("/", Access::WRITE_OK), Err(Errno::ROFS), "run this with tests/run");
}

#[test]
fn a_test_shares_its_part_of_the_processor_with_no_other() {
    // A session that began outside the test's namespace would have the number 0.
    let session = Cluster::unmade().shell("cut -d ' ' -f 6 /proc/self/stat");
    assert_eq!(session, "1\n", "run this with tests/run");
}

#[test]
fn a_test_does_not_take_a_late_server_for_a_dead_one() {
    let cluster = Cluster::new("--nodes 3 --layout raid5 --capacity 64m");
    let status = cluster.status();
    let capacities = while_late(&status["nodes"][1]["pid"], || cluster.of_nodes("capacity_bytes"));
    assert!(capacities[0] > 0 && capacities == [capacities[0]; 3], "{capacities:?}");
    assert_eq!(while_late(&status["meta"]["pid"], || cluster.status())["inodes"], 1);
}

#[test]
fn a_script_fails_with_any_part_of_it() {
    let cluster = Cluster::unmade();
    let succeeds = |script: &str| cluster.script(script).output().unwrap().status.success();
    for script in [
        "CHECK; true",
        "CHECK | cat",
        "echo $(CHECK)",
        "found=$(CHECK; echo late)",
        "[[ $(CHECK) != other ]]",
        "for word in $(CHECK); do :; done",
        "cat <(CHECK)",
        "work() { CHECK; }; work & wait",
    ] {
        let outcomes = ["true", "false"].map(|check| succeeds(&script.replace("CHECK", check)));
        assert_eq!(outcomes, [true, false], "{script}");
    }
}
