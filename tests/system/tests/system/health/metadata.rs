//! Faults of the metadata service, its store, its backups and etcd, and of mounts.

use rustix::process::Signal;
use stripefs_system_tests::{Cluster, Etcd, eventually, signal};

use super::{COMPARE, FILE, with_a_file};

#[test]
fn dead_processes_and_a_lost_store_are_named() {
    let cluster = with_a_file("--nodes 3 --layout raid5");
    signal(&cluster.mount_pid("mnt"), Signal::KILL);
    cluster.expect_problem("ok", "process has died");
    cluster.run("unmount mnt");
    cluster.expect_no_problem();
    cluster.run("mount mnt --daemon");

    signal(&cluster.status()["meta"]["pid"], Signal::KILL);
    cluster.expect_problem("failed", "The metadata service is not running");
    cluster.up("");
    cluster.expect_no_problem();

    cluster.kill_everything();
    cluster.expect_problem("failed", "The cluster is not running");
    cluster.shell("rm -r cluster/meta");
    cluster.expect_problem("failed", "The metadata store is gone");
    cluster.shell(&format!("stripefs down; stripefs restore; stripefs up mnt --daemon; {COMPARE}"));
    cluster.expect_no_problem();
}

#[test]
fn backups_that_fail_are_a_problem() {
    let cluster = with_a_file("--nodes 2 --layout raid1");
    cluster.shell("stripefs down; for path in cluster/nodes/{0,1}/{backup,changes}-{0,1}; do rm -f $path; mkdir $path; done");
    cluster.up("");
    let advice = cluster.expect_problem("ok", "an up-to-date backup");
    cluster.shell("rmdir cluster/nodes/*/{backup,changes}-*");
    cluster.follow(&advice);
    cluster.expect_no_problem();
}

#[test]
fn etcd_s_members_are_watched_also_from_a_folder_without_its_secrets() {
    let cluster = Cluster::unmade();
    let mut etcd = Etcd::start(&cluster.beside(""), None);
    cluster.up(&format!("--nodes 3 --layout raid5 --meta etcd://{}", etcd.members));
    cluster.shell(&format!("{FILE}; stripefs credentials issue client --client"));
    cluster.expect_no_problem();
    etcd.signal(0, Signal::STOP);
    cluster.expect_problem("ok", "2 of etcd's 3 members answer");
    eventually("a client was told too", || {
        cluster.report("status --cluster client").1["problems"].to_string().contains("2 of etcd's 3 members")
    });
    etcd.signal(1, Signal::STOP);
    cluster.expect_problem("failed", "0 of etcd's 3 members answer");
    (0..2).for_each(|member| etcd.signal(member, Signal::CONT));
    cluster.expect_no_problem();

    cluster.run("backup");
    etcd.wipe();
    cluster.expect_problem("failed", "etcd holds no metadata");
    cluster.kill_everything();
    cluster.shell(&format!("stripefs down; stripefs restore; stripefs up mnt --daemon; {COMPARE}"));
    cluster.expect_no_problem();
}

#[test]
fn etcd_is_a_problem_before_it_is_full() {
    let cluster = Cluster::unmade();
    let mut etcd = Etcd::start(&cluster.beside(""), None);
    etcd.set_quota(8_000_000);
    cluster.up(&format!("--nodes 3 --layout raid5 --meta etcd://{}", etcd.members));
    let ctl = format!("etcdctl --endpoints {}", etcd.members);
    let put = format!("head -c 200000 /dev/zero | {ctl} put filler$((++n)) &> /dev/null");
    cluster.shell(&format!("{FILE}; n=0; until [[ $(stripefs status) == *holds* ]]; do {put}; done"));
    cluster.expect_problem("ok", "holds");
    cluster.shell(&format!("n=100; until [[ $({ctl} alarm list) ]]; do {put} || true; done"));
    cluster.expect_problem("failed", "etcd is full");
    etcd.set_quota(1 << 30);
    cluster.shell(&format!("{ctl} alarm disarm"));
    cluster.expect_no_problem();
    cluster.shell(COMPARE);
}
