//! What `node replace` refuses to disown.

use stripefs_system_tests::Cluster;

fn refuses_two_unmounted_disks(options: &str, cause: &str) {
    let cluster = Cluster::without_bypass(options);
    cluster.shell(
        "head -c 3M /dev/urandom > data; for name in a b c d e; do cp data mnt/$name; done; stripefs down
         for node in 1 2; do mv cluster/nodes/$node disk$node; mkdir cluster/nodes/$node; done; stripefs up mnt --daemon",
    );
    (1..=2).for_each(|node| cluster.refuses(&format!("stripefs node replace {node} --no-wait"), 1, cause));
    cluster.shell(
        "stripefs down; for node in 1 2; do rmdir cluster/nodes/$node; mv disk$node cluster/nodes/$node; done
         stripefs up mnt --daemon; stripefs wait; cmp data mnt/a",
    );
}

#[test]
fn two_unmounted_disks_are_not_disowned_and_the_files_at_stake_are_named() {
    refuses_two_unmounted_disks("--nodes 3 --layout raid5", "in 5 files (/a, /b, /c and 2 more)");
}

#[test]
fn two_unmounted_disks_are_not_disowned_even_where_the_layout_could_spare_them() {
    refuses_two_unmounted_disks("--nodes 4 --layout raid6", "nodes 1, 2 have no store and no disk mounted");
}

#[test]
fn a_lost_disk_needs_no_force_where_no_file_depends_on_it() {
    let cluster = Cluster::without_bypass("--nodes 3 --layout raid5");
    cluster.shell(
        "echo kept > mnt/file; mkdir mnt/bare; stripefs layout set mnt/bare raid0
         stripefs down; rm -r cluster/nodes/1; stripefs up mnt --daemon",
    );
    assert!(cluster.shell("stripefs node replace 1 2>&1").starts_with("Nothing is lost"));
    cluster.assert_sound();
}
