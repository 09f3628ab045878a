//! One short trip through everything, for `tests/run --quick`.

use stripefs_system_tests::Cluster;

#[test]
fn files_are_shared_between_mounts_and_outlive_a_restart_and_two_nodes() {
    let cluster = Cluster::with_two_mounts();
    cluster.shell(
        "cp -r /usr/include/linux/netfilter tree; head -c 5M /dev/urandom > tree/large; cp -r tree mnt/draft; mv mnt/draft mnt/tree
         for top in tree other/tree; do echo changed | dd of=$top/large bs=1 seek=300000 conv=notrunc status=none; done
         diff -r tree mnt/tree",
    );
    cluster.restart();
    cluster.assert_sound();
    cluster.shell("stripefs node stop 0; stripefs node stop 3; diff -r tree mnt/tree");
}
