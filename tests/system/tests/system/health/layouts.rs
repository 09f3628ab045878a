//! Which layouts count, and who may set them.

use serde_json::json;
use stripefs_system_tests::Cluster;

#[test]
fn only_the_layouts_of_files_that_exist_count() {
    let cluster = Cluster::without_bypass("");
    let judged = || {
        let status = cluster.status();
        (status["health"].clone(), status["can_lose"]["nodes"].clone())
    };
    let warning = cluster
        .shell("mkdir mnt/bare; stripefs layout set mnt/bare raid0 2>&1; echo kept > mnt/file; sync mnt");
    assert!(warning.contains("raid0 would not survive the loss of a machine"), "{warning}");
    assert_eq!(judged(), (json!("ok"), json!(2)));
    cluster.shell("echo text > mnt/bare/file; sync mnt");
    assert_eq!(judged(), (json!("ok"), json!(0)));
    cluster.shell("rm -r mnt/bare; stripefs down; stripefs up mnt --daemon; stripefs node stop 1");
    assert_eq!(judged(), (json!("degraded"), json!(1)));
    cluster.shell("stripefs node replace 1; stripefs node replace 2");
    cluster.assert_sound();
}

#[test]
fn only_root_or_the_owner_sets_a_layout_and_neither_below_the_floor() {
    let cluster = Cluster::new("--nodes 3 --layout raid5");
    let as_user = |command: &str| format!("setpriv --reuid 1000 --regid 1000 --clear-groups {command}");
    cluster.shell("cp $(command -v stripefs) .; mkdir -m 777 mnt/shared mnt/own; chown 1000 mnt/own");
    cluster.refuses(&as_user("./stripefs layout set mnt/shared raid0"), 1, "only root or the owner");
    cluster.refuses(&as_user("setfattr -n user.stripefs.layout -v raid0 mnt/shared"), 1, "not permitted");
    cluster.shell(&as_user("./stripefs layout set mnt/own raid0"));

    cluster.refuses("stripefs layout floor 3", 1, "no layout on these nodes can lose 3");
    assert!(cluster.shell("stripefs layout floor 1 2>&1").ends_with("on /own\n"));
    cluster.restart();
    assert_eq!(cluster.run("layout floor"), "1\n");
    cluster.refuses("stripefs layout set mnt/shared raid0", 1, "floor");
    cluster.expect_problem("ok", "below the floor");
    cluster.shell(&as_user("./stripefs layout set mnt/own raid1"));
    cluster.expect_no_problem();
}
