//! Two mounts of one cluster.

use std::fs::{self, File, OpenOptions};
use std::io::Write;
use std::os::unix::fs::FileExt;

use rustix::process::Signal;
use stripefs_system_tests::{Cluster, MIB, random_bytes, signal};

fn two_mounts() -> Cluster {
    let cluster = Cluster::new("");
    cluster.run("mount other --daemon");
    cluster
}

#[test]
fn what_one_mount_has_closed_the_other_sees() {
    let cluster = two_mounts();
    let seen = cluster.shell(
        "echo one > mnt/file; cat other/file; echo two > mnt/file; cat other/file
         echo more >> mnt/file; stat -c %s other/file; mv other/file other/moved; ls mnt",
    );
    assert_eq!(seen, "one\ntwo\n9\nmoved\n");
    cluster.shell(
        "for mount in mnt other; do for n in 1 2 3 4 5; do echo $mount $n >> $mount/log; done & done; wait",
    );
    assert_eq!(
        cluster.shell("sort -u mnt/log | grep -cE '^(mnt|other) [1-5]$'; wc -l < other/log"),
        "10\n10\n"
    );
}

#[test]
fn a_file_removed_on_one_mount_stays_readable_where_it_is_open() {
    let (cluster, bytes) = (two_mounts(), random_bytes(1, MIB));
    fs::write(cluster.path("file"), &bytes).unwrap();
    let (file, mut found) = (File::open(cluster.beside("other/file")).unwrap(), vec![0; MIB]);
    fs::remove_file(cluster.path("file")).unwrap();
    signal(&cluster.status()["meta"]["pid"], Signal::KILL);
    cluster.up("");
    cluster.assert_sound();
    file.read_exact_at(&mut found, 0).unwrap();
    assert!(found == bytes);
}

#[test]
fn a_writer_that_was_silent_too_long_is_told_and_harms_nothing() {
    let cluster = two_mounts();
    let mut file = OpenOptions::new().create_new(true).write(true).open(cluster.path("file")).unwrap();
    let (pid, go_on) = (&cluster.status()["mounts"][0]["pid"], cluster.beside("go-on"));
    // Started first, since a later child would close the file's descriptor and wait on the stopped mount.
    let mut rival = cluster
        .script("until [ -e go-on ]; do sleep 0.05; done; echo newer > other/file; sync other/file")
        .spawn()
        .unwrap();
    file.write_all(b"older bytes").unwrap();
    signal(pid, Signal::STOP);
    fs::write(go_on, "").unwrap();
    let taken_over = rival.wait().unwrap();
    signal(pid, Signal::CONT);
    assert!(taken_over.success());
    assert_eq!(file.sync_all().unwrap_err().raw_os_error(), Some(libc::EIO));
    drop(file);
    assert_eq!(cluster.shell("cat mnt/file other/file"), "newer\nnewer\n");
}
