//! Sites that are cut off, or die.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt};

use stripefs_client::Client;
use stripefs_system_tests::{Cluster, MIB, close, eventually, random_bytes};

use super::{assert_alike, await_members, await_rest, await_state, glance_at, status_at};

#[test]
fn a_site_that_is_cut_off_refuses_writes_and_catches_up_from_the_log_or_by_comparing() {
    for (log, comparisons) in [("64M", 0), ("0", 1)] {
        let sites = Cluster::of_sites(&format!("--rtt 20ms --log {log}"));
        sites.shell("cp -r /usr/include/linux/netfilter mnt/2/old; echo kept > mnt/2/kept; head -c 9M /dev/urandom > mnt/2/big");
        await_rest(&sites);
        let compared = || status_at(&sites, 2)["replication"]["comparisons"].as_u64().unwrap();
        let before = compared();
        sites.run("sites isolate 2");
        await_state(&sites, 2, 2, "cut-off");
        sites.refuses("touch mnt/2/new", 1, "Read-only file system");
        sites.refuses("truncate -s 0 mnt/2/kept", 1, "Read-only file system");
        assert_eq!(sites.shell("cat mnt/2/kept"), "kept\n");
        sites.shell("cp -r /usr/include/linux/netfilter mnt/0/new; rm -r mnt/1/old; mv mnt/1/kept mnt/1/new/; dd if=/dev/urandom of=mnt/0/big bs=1k count=9 seek=99 conv=notrunc status=none");
        let status = sites.status();
        assert!(
            status["health"] == "degraded" && status["sites"][2]["lag_entries"].as_u64() > Some(0),
            "{status}"
        );
        if comparisons > 0 {
            eventually("the log ran out", || {
                (0..2).all(|site| glance_at(&sites, site)["replication"]["log_bytes"] == 0)
            });
        }
        sites.shell(
            "stripefs sites reconnect; for n in {1..40}; do echo $n > mnt/0/meanwhile-$n; sleep 0.1; done",
        );
        await_rest(&sites);
        assert_eq!(compared() - before, comparisons);
        assert_eq!(sites.shell("echo back >> mnt/2/new/kept; cat mnt/0/new/kept"), "kept\nback\n");
        assert_alike(&sites);
    }
}

/// Has site 1 be writing `d/file` when it dies.
fn kill_a_writer(sites: &Cluster, bytes: &[u8], is_cut_off_first: bool) {
    let mut file = File::create(sites.path("1/d/file")).unwrap();
    if is_cut_off_first {
        eventually("site 0 knew of the file", || sites.path("0/d/file").exists());
        file.write_all(b"-").unwrap();
        sites.run("sites isolate 1");
        std::thread::sleep(std::time::Duration::from_millis(300));
    }
    file.write_all_at(bytes, 0).and_then(|()| file.sync_all()).unwrap();
    sites.kill_site(1);
    sites.run("sites reconnect");
    await_members(sites, 0, &[0, 2]);
}

#[test]
fn an_absent_primary_keeps_its_files_until_it_returns_or_is_released() {
    let (sites, bytes) = (Cluster::of_sites("--rtt 20ms"), random_bytes(1, MIB));
    sites.shell("mkdir mnt/0/d mnt/0/free");
    await_rest(&sites);
    kill_a_writer(&sites, &bytes, true);
    sites.refuses("cat mnt/0/d/file", 1, "Input/output error");
    sites.shell("echo works > mnt/2/free/file; stripefs sites up mnt --daemon");
    assert!(fs::read(sites.path("2/d/file")).unwrap() == bytes);
    await_rest(&sites);

    fs::remove_file(sites.path("1/d/file")).unwrap();
    kill_a_writer(&sites, &bytes, true);
    let warned = sites.script("stripefs sites release 1").output().unwrap();
    assert!(
        !warned.status.success() && String::from_utf8_lossy(&warned.stdout).contains("contents of /d/file"),
        "{warned:?}"
    );
    sites.refuses("cat mnt/0/d/file", 1, "Input/output error");
    sites.shell("stripefs sites release 1 --force; echo anew > mnt/2/d/file; stripefs sites up mnt --daemon");
    assert_eq!(sites.shell("cat mnt/1/d/file"), "anew\n");
    assert_alike(&sites);
}

#[test]
fn in_majority_mode_a_site_can_be_lost_with_nothing_that_was_acknowledged() {
    let (sites, bytes) = (Cluster::of_sites("--rtt 20ms --durability majority"), random_bytes(1, 20 * MIB));
    sites.shell("mkdir mnt/1/d; for n in {1..9}; do echo $n > mnt/1/d/$n; done");
    kill_a_writer(&sites, &bytes, false);
    assert!(fs::read(sites.path("0/d/file")).unwrap() == bytes);
    assert_eq!(sites.shell("echo 10 >> mnt/2/d/9; cat mnt/0/d/[1-9] | wc -l"), "10\n");
    sites.shell("(cd cluster/site-1; rm -r cluster.toml credentials meta nodes); stripefs sites up mnt --daemon --nodes 4 --layout raid1");
    assert_alike(&sites);

    let mut file = File::create(sites.path("1/unacknowledged")).unwrap();
    sites.run("sites isolate 1");
    await_members(&sites, 0, &[0, 2]);
    assert!(file.write_all(b"x").and_then(|()| close(file)).is_err());
    sites.run("sites reconnect");
    assert_alike(&sites);
}

#[test]
fn in_majority_mode_a_nameless_file_is_safe_once_it_is_linked() {
    let (sites, bytes) = (Cluster::of_sites("--rtt 20ms --durability majority"), random_bytes(1, 30 * MIB));
    let mut nameless =
        File::options().write(true).custom_flags(libc::O_TMPFILE).open(sites.path("1")).unwrap();
    nameless.write_all(&bytes).and_then(|()| nameless.sync_all()).unwrap();
    sites.shell(&format!("ln -L /proc/{}/fd/{} mnt/1/named", std::process::id(), nameless.as_raw_fd()));
    sites.kill_site(1);
    await_members(&sites, 0, &[0, 2]);
    assert!(fs::read(sites.path("2/named")).unwrap() == bytes);
}

#[test]
fn no_sync_vouches_for_writes_that_a_dismissal_has_discarded() {
    let sites = Cluster::of_sites("--rtt 20ms --durability majority");
    let file = Client::connect(sites.beside("cluster/site-1")).unwrap().create("/file").unwrap();
    file.write_at(0, b"kept").and_then(|()| file.sync()).unwrap();
    let _left_open = File::create(sites.path("1/open")).unwrap();
    // The last of these is unsynced at the cut, so that the mount has a second loss to report.
    let folder = sites.path("1");
    let making =
        std::thread::spawn(move || (0..).find(|n| fs::create_dir(folder.join(format!("{n}"))).is_err()));
    sites.run("sites isolate 1");
    std::thread::sleep(std::time::Duration::from_millis(300));
    file.write_at(0, b"lost").unwrap();
    await_members(&sites, 0, &[0, 2]);
    making.join().unwrap();
    assert_eq!(sites.shell("cat mnt/0/file; stripefs sites reconnect"), "kept");
    await_rest(&sites);
    assert!(file.sync().is_err() && file.sync().is_err());
    file.write_at(4, b" more").unwrap();
    assert_eq!(file.sync().unwrap_err().fault(), Some(stripefs_client::Fault::Fenced));
    file.write_at(0, b"kept").and_then(|()| file.sync()).unwrap();
    assert_eq!(sites.shell("cat mnt/2/file"), "kept more");
    sites.refuses("sync mnt/1", 1, "error syncing");
    sites.shell("echo later > mnt/1/later; sync mnt/1");
}
