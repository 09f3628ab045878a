//! Freed space going back to the host.

use stripefs_system_tests::{Cluster, eventually};

fn await_host_mib_below(cluster: &Cluster, most: u64) {
    eventually("the host had its space back", || {
        cluster.shell("du -m cluster/nodes/0/blocks-0 | cut -f1").trim().parse::<u64>().unwrap() < most
    });
}

#[test]
fn small_overwrites_do_not_keep_the_space_of_a_deleted_file() {
    let cluster = Cluster::new("--nodes 1 --layout raid0");
    cluster.shell("head -c 8M /dev/zero > mnt/kept; sync mnt; head -c 64M /dev/zero > mnt/large; echo > mnt/last; sync mnt; rm mnt/large");
    await_host_mib_below(&cluster, 12);
    cluster.shell(
        "fio --name=load --filename=mnt/kept --rw=randwrite --bs=4k --size=8m --io_size=60m --norandommap --direct=1 \\
             --verify=crc32c --verify_fatal=1 --verify_state_save=0 --fallocate=none",
    );
    await_host_mib_below(&cluster, 17);
}

#[test]
fn space_goes_back_beside_a_trickle_of_writes_and_across_a_restart() {
    let cluster = Cluster::new("--nodes 1 --layout raid0");
    let trickle = "while [ ! -e stop ]; do dd if=/dev/zero of=mnt/log bs=4k count=1 conv=notrunc,fsync status=none; sleep 0.1; done";
    let mut writer = cluster.script(trickle).spawn().unwrap();
    cluster.shell("head -c 32M /dev/zero > mnt/large; sync mnt/large; rm mnt/large");
    await_host_mib_below(&cluster, 8);
    cluster.shell("touch stop");
    assert!(writer.wait().unwrap().success());

    // What a node leaves that stops before it has trimmed the end of its store.
    cluster.shell("stripefs down; cd cluster/nodes/0; head -c 32M /dev/urandom >> blocks-0; head -c 8M /dev/urandom > blocks-1");
    cluster.up("");
    await_host_mib_below(&cluster, 8);
    assert_eq!(cluster.shell("stat -c %s cluster/nodes/0/blocks-1"), "4096\n");
    cluster.assert_sound();
}
