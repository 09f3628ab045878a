//! Kinds of fault that users of other filesystems have met.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::Write;

use stripefs_system_tests::{Cluster, MIB, close, eventually, random_bytes, repository};

#[test]
fn a_late_flush_never_changes_a_copied_time() {
    let cluster = Cluster::new("");
    cluster.shell(
        "head -c 3000000 /dev/urandom > old; touch -d @1000000000.123456789 old
         cp -p old mnt/copied; tar --format=posix -cf - old | tar -C mnt -xpf -
         exec 3> mnt/held; echo unflushed >&3; touch -r old mnt/held; sleep 10",
    );
    cluster.restart();
    assert_eq!(cluster.shell("stat -c %.9Y mnt/copied mnt/old mnt/held"), "1000000000.123456789\n".repeat(3));
}

#[test]
fn a_tree_that_was_just_copied_does_not_change_under_tar() {
    let cluster = Cluster::new("");
    let warnings = cluster.shell("cp -r /usr/include/linux mnt/tree; head -c 40M /dev/urandom > mnt/tree/large; tar -C mnt -cf tree.tar tree 2>&1");
    assert_eq!(warnings, "");
}

#[test]
fn git_clones_checks_and_packs() {
    let cluster = Cluster::new("");
    let complaints = cluster.shell(&format!(
        "export GIT_AUTHOR_NAME=test GIT_AUTHOR_EMAIL=test@invalid GIT_COMMITTER_NAME=test GIT_COMMITTER_EMAIL=test@invalid
         git init -q source; cp -r /usr/include/linux /usr/include/asm-generic {:?} source; cd source
         for round in 1 2 3; do head -c 10M /dev/urandom > large; git add .; git commit -qm $round; done
         cd ../mnt; git clone -q --no-hardlinks ../source clone; cd clone
         git fsck --full 2>&1; git gc -q 2>&1; git fsck --full 2>&1; git status --porcelain",
        repository().join("driver")
    ));
    assert_eq!(complaints, "");
    cluster.restart();
    assert_eq!(cluster.shell("git -C mnt/clone fsck --full 2>&1; diff -r -x .git source mnt/clone"), "");
}

#[test]
fn sqlite_in_wal_mode_stays_whole() {
    let cluster = Cluster::new("");
    let printed = cluster.shell(
        "sqlite3 mnt/db 'pragma journal_mode=wal; create table t(n, b); create index i on t(b)'
         fill() { for n in $(seq 20); do
             sqlite3 -cmd '.timeout 60000' mnt/db 'insert into t select value, randomblob(700) from generate_series(1, 200)'
         done; }
         fill & fill; wait $!
         sqlite3 mnt/db 'delete from t where n % 2; vacuum; pragma integrity_check'",
    );
    assert_eq!(printed, "wal\nok\n");
    cluster.restart();
    assert_eq!(
        cluster.shell("sqlite3 mnt/db 'pragma integrity_check; select count(*) from t'"),
        "ok\n4000\n"
    );
}

#[test]
fn a_listing_shows_each_survivor_once_while_entries_are_deleted() {
    let cluster = Cluster::new("");
    cluster.shell("mkdir mnt/many; cd mnt/many; seq 5000 | xargs touch");
    let (mut listed, mut deleted, mut random) = (Vec::new(), BTreeSet::new(), fastrand::Rng::with_seed(1));
    for entry in fs::read_dir(cluster.path("many")).unwrap() {
        listed.push(entry.unwrap().file_name().to_str().unwrap().parse::<u32>().unwrap());
        let victim = random.u32(1..=5000);
        if deleted.insert(victim) {
            fs::remove_file(cluster.path(&format!("many/{victim}"))).unwrap();
        }
    }
    listed.retain(|number| !deleted.contains(number));
    listed.sort_unstable();
    assert_eq!(listed, (1..=5000).filter(|number| !deleted.contains(number)).collect::<Vec<_>>());
    assert_eq!(cluster.shell("rm -rf mnt/many; ls -A mnt"), "");
}

/// Writes as `cp` does, and does not drop the error from `close`.
fn write_and_close(path: &std::path::Path, bytes: &[u8]) -> std::io::Result<()> {
    let mut file = File::create(path)?;
    let written = bytes.chunks(128 << 10).try_for_each(|chunk| file.write_all(chunk));
    written.and(close(file))
}

#[test]
fn a_full_cluster_says_so_keeps_what_it_has_and_gets_its_space_back() {
    let cluster = Cluster::without_bypass("--capacity 16M");
    let (path, bytes) =
        (|number: u64| cluster.path(&number.to_string()), |number| random_bytes(number, 5 * MIB + 1000));
    let (count, error) = (0..)
        .find_map(|number| Some((number, write_and_close(&path(number), &bytes(number)).err()?)))
        .unwrap();
    assert_eq!(error.raw_os_error(), Some(libc::ENOSPC));
    assert!(count >= 10, "only {count} files fitted");

    cluster.restart();
    assert!((0..count).all(|number| fs::read(path(number)).unwrap() == bytes(number)));
    assert!(
        bytes(count).starts_with(&fs::read(path(count)).unwrap()),
        "the last file is not a prefix of what was written"
    );
    // The failure comes after the write has returned, so only the sync of the root can tell of it.
    let mut held = File::create(cluster.path("held")).unwrap();
    held.write_all(&bytes(0)[..MIB - 1]).unwrap();
    assert_eq!(File::open(&cluster.mount).unwrap().sync_all().unwrap_err().raw_os_error(), Some(libc::EIO));
    drop(held);
    cluster.refuses("fallocate -l 100M mnt/reserved", 1, "No space left");
    cluster.shell("rm mnt/0 mnt/1; truncate -s 1000 mnt/2");
    (0..2).for_each(|number| write_and_close(&path(number), &bytes(number)).unwrap());
    cluster.assert_sound();
}

#[test]
fn df_shows_the_space_that_files_can_use() {
    let cluster = Cluster::without_bypass("--capacity 130M");
    let df = |column: &str, path: &str| {
        cluster.shell(&format!("df -BM --output={column} {path} | tail -1")).trim().to_owned()
    };
    cluster
        .shell("mkdir mnt/mirror; stripefs layout set mnt/mirror raid1; head -c 16M /dev/urandom > mnt/file");
    // Each node keeps about 2 MiB back.
    assert_eq!([df("size", "mnt"), df("size", "mnt/mirror"), df("used", "mnt")], ["512M", "384M", "16M"]);
}

#[test]
fn a_copy_fails_past_the_tolerance_and_the_same_mount_then_works() {
    let cluster = Cluster::new("--disk bandwidth=4M");
    cluster.shell("mkdir tree; for n in $(seq 30); do head -c 2M /dev/urandom > tree/$n; done");
    let mut copy = cluster.script("cp -r tree mnt/tree 2> complaints").spawn().unwrap();
    eventually("the copy began", || cluster.total("used_bytes") > 0);
    (0..3).for_each(|node| _ = cluster.run(&format!("node stop {node}")));
    assert_eq!(cluster.status()["health"], "failed");
    eventually("cp complained", || {
        fs::read_to_string(cluster.beside("complaints")).unwrap().contains("Input/output error")
    });
    (0..3).for_each(|node| _ = cluster.run(&format!("node start {node}")));
    assert!(!copy.wait().unwrap().success());
    // The first copy's files may be owed errors, so this one has files of its own.
    assert_eq!(cluster.shell("cp -r tree mnt/again; diff -r tree mnt/again"), "");
    cluster.assert_sound();
}

#[test]
fn a_write_finishes_when_one_client_is_cut_off_from_one_node() {
    let cluster = Cluster::unmade();
    // The mount's group tells its packets from those of the other processes.
    cluster.shell(
        r#"unshare --net bash -euc '
            ip link set lo up
            stripefs up mnt --daemon --port 20000; stripefs unmount mnt
            setpriv --regid 4242 --clear-groups stripefs mount mnt --daemon
            nft add table inet cut
            nft add chain inet cut out "{ type filter hook output priority 0; }"
            nft add rule inet cut out meta skgid 4242 udp dport 20003 counter drop
            head -c 20M /dev/urandom > original; cp original mnt/copy; sync mnt/copy
            nft list table inet cut | grep "packets [1-9]"
            nft delete table inet cut
            stripefs wait --timeout 120s; stripefs scrub; stripefs down'"#,
    );
    cluster.up("");
    cluster.shell("cmp original mnt/copy");
}
