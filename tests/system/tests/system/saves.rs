//! Saving by rename: afterwards the name has the old file, or all of the new one.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;

use rustix::fs::{CWD, RenameFlags, renameat_with};
use rustix::process::Signal;
use stripefs_system_tests::{Cluster, Map, close, random_bytes, signal};

const LENGTH: usize = 100_000;

/// A new file that has been filled through a map, which alone keeps it open.
fn mapped_draft(cluster: &Cluster, name: &str) -> Map {
    let file = File::create_new(cluster.path(name)).unwrap();
    file.set_len(LENGTH as u64).unwrap();
    let map = Map::new(&file, LENGTH);
    drop(file);
    map.fill(b'n');
    map
}

#[test]
fn what_has_taken_another_s_place_outlives_the_mount() {
    let saves: [fn(&Cluster) -> Map; 2] = [
        |cluster| {
            let map = mapped_draft(cluster, "draft");
            fs::rename(cluster.path("draft"), cluster.path("live/doc")).unwrap();
            File::open(cluster.path("live")).unwrap().sync_all().unwrap();
            map
        },
        |cluster| {
            fs::create_dir_all(cluster.path("next")).unwrap();
            fs::write(cluster.path("next/doc"), [b'n'; LENGTH]).unwrap();
            let map = mapped_draft(cluster, "next/mapped");
            renameat_with(CWD, cluster.path("next"), CWD, cluster.path("live"), RenameFlags::EXCHANGE)
                .unwrap();
            map
        },
    ];
    for (number, save) in saves.into_iter().enumerate() {
        let cluster = Cluster::new("--nodes 3 --layout raid5");
        cluster.shell("mkdir mnt/live; echo old > mnt/live/doc; sync mnt");
        let (pid, _map) = (cluster.mount_pid("mnt"), save(&cluster));
        signal(&pid, Signal::KILL);
        cluster.run("mount other --daemon");
        for name in &["doc", "mapped"][..=number] {
            assert!(
                fs::read(cluster.beside("other/live").join(name)).unwrap() == [b'n'; LENGTH],
                "{name} of save {number}"
            );
        }
    }
}

#[test]
fn a_file_that_lost_writes_replaces_no_other_and_its_loss_outlives_the_inode() {
    let cluster = Cluster::without_bypass("--nodes 3 --layout raid5 --capacity 16M");
    cluster.shell("stripefs mount other --daemon; echo old > mnt/doc; sync mnt/doc");
    cluster.fill_up("other");
    let mut draft = File::create(cluster.path("draft")).unwrap();
    draft.write_all(&random_bytes(1, 100_000)).unwrap();
    assert_eq!(close(draft).unwrap_err().raw_os_error(), Some(libc::ENOSPC));
    cluster.shell("sleep 1; mount -i -o remount mnt");
    for (mount, errno) in [("mnt", libc::ENOSPC), ("other", libc::EIO), ("mnt", libc::ENOSPC)] {
        let renamed = fs::rename(cluster.beside(mount).join("draft"), cluster.beside(mount).join("doc"));
        assert_eq!(renamed.unwrap_err().raw_os_error(), Some(errno), "on {mount}");
    }
    let _map = mapped_draft(&cluster, "mapped");
    fs::rename(cluster.path("mapped"), cluster.path("doc")).unwrap_err();
    assert_eq!(cluster.shell("cat other/doc"), "old\n");
    cluster.shell("rm other/filler*; sleep 1; echo new > mnt/draft; mv mnt/draft mnt/doc");
    assert_eq!(cluster.shell("cat other/doc"), "new\n");
}

#[test]
fn a_file_replaces_no_other_if_another_mount_s_writes_to_it_were_lost() {
    let cluster = Cluster::without_bypass("--nodes 3 --layout raid5");
    cluster.shell("stripefs mount other --daemon; echo old > mnt/doc; sync mnt");
    let (status, draft) = (cluster.status(), File::create(cluster.path("draft")).unwrap());
    let drafts = [draft, File::options().write(true).open(cluster.beside("other/draft")).unwrap()];
    for part in 0..4 {
        drafts[part % 2].write_all_at(&[b'n'; LENGTH], (part * LENGTH) as u64).unwrap();
    }
    drop(drafts);
    (0..3).for_each(|node| signal(&status["nodes"][node]["pid"], Signal::KILL));
    cluster.shell("sleep 1; for node in 0 1 2; do stripefs node start $node; done");
    let renamed = fs::rename(cluster.path("draft"), cluster.path("doc"));
    let expected = if renamed.is_ok() { vec![b'n'; 4 * LENGTH] } else { b"old\n".into() };
    assert!(fs::read(cluster.path("doc")).unwrap() == expected, "the rename gave {renamed:?}");
}
