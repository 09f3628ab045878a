//! The other tests' scripts can fail, and are kept apart from the machine and each other.

use rustix::fs::{Access, access};
use rustix::io::Errno;
use stripefs_system_tests::Cluster;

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
