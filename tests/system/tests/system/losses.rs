//! Writes and locks that are lost after their calls have returned: nothing goes on as if they were not.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use rustix::fs::{FlockOperation, flock};
use rustix::process::Signal;
use stripefs_system_tests::{Cluster, MIB, Map, eventually, random_bytes, signal};

#[test]
fn a_loss_that_no_program_heard_of_is_owed_to_a_sync_and_takes_back_no_earlier_size() {
    let cluster = Cluster::without_bypass("--nodes 3 --layout raid5 --capacity 16M");
    cluster.fill_up("mnt");
    // The shell lets go of the file with `dup2`, which returns no error.
    cluster.shell("touch mnt/unheard; sleep 0.2; printf %050000d 1 > mnt/unheard");
    cluster.refuses("sync mnt/unheard", 1, "No space left");
    cluster.shell("sync mnt/unheard");

    let grown = File::create(cluster.path("grown")).unwrap();
    grown.set_len(8 * MIB as u64).unwrap();
    grown.write_all_at(&[1; 50_000], 0).unwrap();
    // A child closes its copy of the descriptor inside `exec`.
    cluster.shell("true");
    assert_eq!(grown.sync_all().unwrap_err().raw_os_error(), Some(libc::ENOSPC));
    assert_eq!(grown.metadata().unwrap().len(), 8 * MIB as u64);
}

#[test]
fn after_a_sleep_a_lock_s_holder_fails_until_it_closes_and_a_file_without_a_name_is_whole() {
    let cluster = Cluster::with_two_mounts();
    cluster.shell("echo first | tee mnt/locked mnt/draft > mnt/guarded; sync mnt");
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
    let (old_map, draft) = (Map::new(&locked, 5), Map::new(&open("draft"), 5));
    draft.fill(b'n');

    // The other mount gets the lock only once the first has slept through its session.
    signal(&pid, Signal::STOP);
    fs::write(cluster.beside("go-on"), "").unwrap();
    let taken_over = rival.wait().unwrap();
    signal(&pid, Signal::CONT);
    assert!(taken_over.success());
    // The kernel would write the old map's stores back through a later one's descriptor.
    let later = open("locked");
    let new_map = Map::new(&later, 5);
    new_map.fill(b's');
    new_map.sync().unwrap_err();
    drop(draft);
    fs::rename(cluster.path("draft"), cluster.path("guarded")).unwrap_err();
    for _ in 0..3 {
        fs::read(cluster.path("locked")).unwrap();
        let results =
            [locked.write_at(b"stale", 0), guarded.write_at(b"stale", 0), locked.read_at(&mut [0], 0)];
        assert_eq!(results.map(|result| result.unwrap_err().raw_os_error()), [Some(libc::EIO); 3]);
        assert!(flock(&locked, FlockOperation::LockExclusive).is_err() && locked.sync_all().is_err());
    }
    unnamed.write_all_at(b"more", MIB as u64).unwrap();
    let mut found = vec![0; MIB + 4];
    unnamed.read_exact_at(&mut found, 0).unwrap();
    assert!(found == [&bytes[..], b"more"].concat());

    drop((old_map, new_map, later, locked, guarded, unnamed));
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
