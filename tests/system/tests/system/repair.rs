//! Rotten blocks, scrub, fsck, and losing the metadata.

mod full_nodes;
mod host_space;
mod index_rot;

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;

use rustix::process::Signal;
use serde_json::json;
use stripefs_system_tests::{Cluster, eventually, signal};

use crate::redundancy::{compare, fill};

#[test]
fn rot_is_read_around_repaired_and_counted() {
    let cluster = Cluster::new("--nodes 5 --layout raid5");
    fill(&cluster, &["tree"]);
    cluster.restart();
    cluster.run("fault corrupt 1 --blocks 1000");
    compare(&cluster, &["tree"]);
    assert!(cluster.status()["nodes"][1]["repaired_blocks"].as_u64().unwrap() > 0);
    cluster.run("scrub --repair");

    cluster.restart();
    assert_eq!(cluster.run("fault corrupt 2 --blocks 5"), "Damaged 5 blocks on node 2.\n");
    for (arguments, code, repaired) in [("scrub", 1, 0), ("scrub", 1, 0), ("scrub --repair", 0, 5)] {
        let (found_code, report) = cluster.report(arguments);
        assert_eq!(
            (found_code, &report["damaged_blocks"], &report["repaired_blocks"]),
            (code, &json!(5), &json!(repaired))
        );
    }
    cluster.assert_sound();
}

#[test]
fn a_file_beyond_repair_is_named_safely() {
    let cluster = Cluster::new("--nodes 2 --layout raid1");
    fs::create_dir(cluster.path("folder")).unwrap();
    let path = cluster.path("folder").join(OsStr::from_bytes(b"\x1b[2J\"\xff\n"));
    fs::write(&path, "precious").unwrap();
    cluster.restart();
    cluster.shell("stripefs fault corrupt 0; stripefs fault corrupt 1");
    assert_eq!(fs::read(&path).unwrap_err().raw_os_error(), Some(libc::EIO));
    let (code, report) = cluster.report("scrub --repair");
    assert_eq!((code, &report["unrepairable_files"]), (1, &json!(["/folder/\x1b[2J\"\\xff\n"])));
    assert!(cluster.shell("stripefs scrub || true").contains(r#"beyond repair: /folder/\u{1b}[2J"\xff\n"#));
}

#[test]
fn scrub_and_fsck_raise_no_alarm_beside_a_busy_writer() {
    let cluster = Cluster::without_bypass("");
    let churn = "while [ ! -e stop ]; do for n in 1 2 3; do head -c ${n}M /dev/urandom > mnt/$n; done; rm mnt/2; done";
    let mut writer = cluster.script(churn).spawn().unwrap();
    (0..3).for_each(|_| cluster.assert_sound());
    fs::write(cluster.beside("stop"), "").unwrap();
    assert!(writer.wait().unwrap().success());
}

#[test]
fn fsck_takes_no_hole_for_lost_data_after_a_mount_died_in_a_truncation() {
    let cluster = Cluster::new("--nodes 2 --layout raid1");
    cluster.shell("dd if=/dev/urandom of=mnt/sparse bs=8K seek=2 count=1 conv=fsync status=none");
    let (mount, status) = (cluster.mount_pid("mnt"), cluster.status());
    let signal_nodes = |which| (0..2).for_each(|node| signal(&status["nodes"][node]["pid"], which));
    signal_nodes(Signal::STOP);
    let mut cut = cluster.script("truncate -s 920 mnt/sparse 2> /dev/null").spawn().unwrap();
    // By then it has published the size, and waits for the nodes.
    std::thread::sleep(std::time::Duration::from_secs(1));
    signal(&mount, Signal::KILL);
    signal_nodes(Signal::CONT);
    cut.wait().unwrap();
    cluster.shell("stripefs unmount mnt; stripefs mount mnt --daemon; truncate -s 920 mnt/sparse");
    eventually("the blocks were freed", || cluster.total("used_bytes") == 0);
    assert_eq!(cluster.report("fsck --repair").1["files_without_data"], json!([]));
    assert_eq!(fs::read(cluster.path("sparse")).unwrap(), [0; 920]);
}

#[test]
fn lost_metadata_comes_back_from_the_nodes_even_without_one_of_them() {
    let cluster = Cluster::without_bypass("");
    fill(&cluster, &["kept"]);
    cluster.shell("cp tree/70000 mnt/deleted; cp tree/70000 mnt/shortened; sync mnt; stripefs backup");
    let used_bytes = cluster.total("used_bytes");
    cluster.shell("cp -r cluster/nodes/0 earlier; rm mnt/deleted; truncate -s 8192 mnt/shortened; cp tree/70000 mnt/later; sync mnt");
    // The later file takes as much as the deleted one did, so the sum falls only once that one is gone.
    eventually("the deleted file was freed", || {
        cluster.report("fsck").0 == 0 && cluster.total("used_bytes") < used_bytes
    });
    cluster.refuses("stripefs restore", 1, "stripefs down");
    cluster.kill_everything();
    // The nodes are left with only the backup that was asked for, and none of the changes since.
    cluster.shell("rm -rf cluster/meta cluster/nodes/5; for node in cluster/nodes/*; do rm -f $node/{backup,changes}-*; done; cp earlier/backup-* cluster/nodes/0");
    cluster.refuses("stripefs up mnt --daemon", 1, "stripefs restore");

    let told = cluster.run("restore");
    assert!(told.contains("then: /deleted\n") && told.contains("then: /shortened\n"), "{told}");
    cluster.shell("stripefs up mnt --daemon; stripefs node replace 5; echo fresh > mnt/fresh");
    compare(&cluster, &["kept"]);
    assert_eq!(
        cluster.shell(
            "cd mnt; stat -c '%n %s' deleted shortened fresh; ls | wc -l; cmp lost+found/* ../tree/70000"
        ),
        "deleted 0\nshortened 8192\nfresh 6\n5\n"
    );
    cluster.assert_sound();
}

#[test]
fn down_leaves_a_backup_of_everything() {
    let cluster = Cluster::new("--nodes 3 --layout raid5");
    fill(&cluster, &["tree"]);
    cluster.run("down");
    cluster.refuses("stripefs restore", 1, "--force");
    cluster.shell("stripefs restore --force; stripefs up mnt --daemon");
    compare(&cluster, &["tree"]);
    cluster.assert_sound();
}
