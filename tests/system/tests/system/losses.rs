//! Writes and locks that are lost after their calls have returned: nothing goes on as if they were not.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;

use rustix::fs::{FlockOperation, flock};
use rustix::process::Signal;
use stripefs_system_tests::{Cluster, MIB, close, eventually, random_bytes, signal};

#[test]
fn a_file_that_lost_writes_replaces_no_other_and_its_loss_outlives_the_inode() {
    let cluster = Cluster::without_bypass("--nodes 3 --layout raid5 --capacity 16M");
    cluster.shell("stripefs mount other --daemon; echo old > mnt/doc; sync mnt/doc");
    cluster.shell("for size in 1M 4k; do dd if=/dev/zero of=other/filler$size bs=$size oflag=direct 2> /dev/null || true; done");
    let mut draft = File::create(cluster.path("draft")).unwrap();
    draft.write_all(&random_bytes(1, 100_000)).unwrap();
    assert_eq!(close(draft).unwrap_err().raw_os_error(), Some(libc::ENOSPC));
    cluster.shell("sleep 1; mount -i -o remount mnt");
    for (mount, errno) in [("mnt", libc::ENOSPC), ("other", libc::EIO), ("mnt", libc::ENOSPC)] {
        let renamed = fs::rename(cluster.beside(mount).join("draft"), cluster.beside(mount).join("doc"));
        assert_eq!(renamed.unwrap_err().raw_os_error(), Some(errno), "on {mount}");
    }
    assert_eq!(cluster.shell("cat other/doc"), "old\n");
    cluster.shell("rm other/filler*; sleep 1; echo new > mnt/draft; mv mnt/draft mnt/doc");
    assert_eq!(cluster.shell("cat other/doc"), "new\n");
}

#[test]
fn after_a_sleep_a_lock_s_holder_fails_until_it_closes_and_a_file_without_a_name_is_whole() {
    let cluster = Cluster::with_two_mounts();
    cluster.shell("echo first | tee mnt/locked > mnt/guarded; sync mnt");
    // Started first, since a later child would close the files' descriptors and wait on the stopped mount.
    let rival = "until [ -e go-on ]; do sleep 0.05; done; flock other/locked sh -c 'echo later | tee other/locked > other/guarded'; sleep 5";
    let (pid, mut rival) = (cluster.mount_pid("mnt"), cluster.script(rival).spawn().unwrap());
    let open = |name| {
        File::options().read(true).write(true).create(true).truncate(false).open(cluster.path(name)).unwrap()
    };
    let (locked, guarded, unnamed, bytes) =
        (open("locked"), open("guarded"), open("unnamed"), random_bytes(1, MIB));
    flock(&locked, FlockOperation::LockExclusive).unwrap();
    unnamed.write_all_at(&bytes, 0).unwrap();
    fs::remove_file(cluster.path("unnamed")).unwrap();
    unnamed.sync_all().unwrap();

    // The other mount gets the lock only once the first has slept through its session.
    signal(&pid, Signal::STOP);
    fs::write(cluster.beside("go-on"), "").unwrap();
    let taken_over = rival.wait().unwrap();
    signal(&pid, Signal::CONT);
    assert!(taken_over.success());
    for _ in 0..3 {
        let results =
            [locked.write_at(b"stale", 0), guarded.write_at(b"stale", 0), locked.read_at(&mut [0], 0)];
        assert_eq!(results.map(|result| result.unwrap_err().raw_os_error()), [Some(libc::EIO); 3]);
        assert!(flock(&locked, FlockOperation::LockExclusive).is_err() && locked.sync_all().is_err());
    }
    unnamed.write_all_at(b"more", MIB as u64).unwrap();
    let mut found = vec![0; MIB + 4];
    unnamed.read_exact_at(&mut found, 0).unwrap();
    assert!(found == [&bytes[..], b"more"].concat());

    drop((locked, guarded, unnamed));
    assert_eq!(
        cluster.shell("flock mnt/locked sh -c 'echo again >> mnt/guarded'; cat other/{locked,guarded}"),
        "later\nlater\nagain\n"
    );
    eventually("the space came back", || cluster.total("used_bytes") < MIB as u64);
}

#[test]
fn umount_s_helper_waits_for_the_data() {
    let cluster = Cluster::new("--nodes 3 --layout raid5");
    cluster.shell("ln -s $(command -v stripefs) umount.fuse.stripefs; head -c 300000 /dev/urandom > data");
    cluster.refuses("exec 3< mnt; ./umount.fuse.stripefs mnt", 1, "busy");
    cluster
        .shell("for n in 1 2 3 4 5; do cp data mnt/$n; done; ./umount.fuse.stripefs mnt -n -t fuse.stripefs");
    assert!(cluster.mounts().is_empty());
    cluster.refuses("./umount.fuse.stripefs mnt", 1, "not mounted");
    cluster.restart();
    cluster.shell("for n in 1 2 3 4 5; do cmp data mnt/$n; done");
}
