//! Old copies that an operator puts back, and what a restore brings back.

use stripefs_system_tests::{Cluster, Etcd, eventually};

const UP: &str = "stripefs up mnt --daemon > /dev/null";

fn shelved_bytes(cluster: &Cluster) -> u64 {
    cluster.total("shelved_bytes")
}

#[test]
fn a_copy_of_a_running_node_is_rebuilt_and_never_read() {
    let cluster = Cluster::without_bypass("");
    cluster.shell(&format!(
        "head -c 4M /dev/urandom > new; head -c 4M /dev/zero > mnt/over; cp new mnt/deleted; sync mnt
         cp -a cluster/nodes/2 copy; rm mnt/deleted
         dd if=new of=mnt/over conv=notrunc status=none; for n in $(seq 12); do cp new mnt/$n; done
         stripefs down; rm -r cluster/nodes/2; mv copy cluster/nodes/2; {UP}
         for file in mnt/*; do cmp new $file; done; stripefs wait"
    ));
    eventually("the old blocks were freed", || shelved_bytes(&cluster) == 0);
    cluster.assert_sound();
    cluster.shell("stripefs node stop 0; stripefs node stop 1; for file in mnt/*; do cmp new $file; done");
}

#[test]
fn old_nodes_that_cannot_be_rebuilt_serve_only_once_they_are_trusted() {
    let cluster = Cluster::new("--nodes 2 --layout raid1");
    cluster.shell(&format!(
        "echo old > mnt/file; stripefs down; cp -a cluster/nodes copy; {UP}; echo new 1<> mnt/file
         stripefs down; mv cluster/nodes right; cp -a copy cluster/nodes; {UP}"
    ));
    // However often they are started.
    (0..2).for_each(|_| cluster.restart());
    let problem = cluster.status()["nodes"][0]["problem"].to_string();
    assert!(problem.contains("old copy") && problem.contains("node trust 0"), "{problem}");
    cluster.expect_problem("failed", "the store is an old copy");
    cluster.refuses("stripefs node trust 0", 1, "--force");
    // Nothing has been changed, so the right disks can still come back.
    let swap = |from| format!("stripefs down; rm -r cluster/nodes; mv {from} cluster/nodes; {UP}");
    assert_eq!(cluster.shell(&format!("{}; stripefs wait; cat mnt/file", swap("right"))), "new\n");
    cluster.shell(&format!("{}; stripefs node trust 0 --force; stripefs wait", swap("copy")));
    assert_eq!(cluster.shell("cat mnt/file"), "old\n");
    cluster.assert_sound();
}

#[test]
fn an_old_mirror_that_holds_up_a_restored_cluster_is_replaced_as_status_says() {
    let cluster = Cluster::new("--nodes 2 --layout raid1");
    cluster.shell(&format!(
        "echo old > mnt/file; stripefs down; cp -a cluster/nodes/0 copy; {UP}; echo new 1<> mnt/file
         stripefs down; {UP}; stripefs down; rm -r cluster/meta cluster/nodes/0; mv copy cluster/nodes/0
         stripefs restore; {UP}"
    ));
    cluster.follow(&cluster.expect_problem("failed", "other nodes wait for the right one"));
    assert_eq!(cluster.shell("stripefs wait; cat mnt/file"), "new\n");
    cluster.assert_sound();
}

#[test]
fn a_file_without_redundancy_gives_errors_until_its_old_blocks_are_trusted() {
    let cluster = Cluster::without_bypass("--nodes 3 --layout raid5");
    cluster.shell(&format!(
        "mkdir mnt/bare; stripefs layout set mnt/bare raid0; head -c 3M /dev/urandom | tee data > mnt/bare/file
         stripefs down; cp -a cluster/nodes/1 copy; {UP}; cp data mnt/later
         stripefs down; rm -r cluster/nodes/1; mv copy cluster/nodes/1; {UP}"
    ));
    eventually("all else was rebuilt", || {
        let node = &cluster.status()["nodes"][1];
        node["missing_bytes"] == 1 << 20 && node["shelved_bytes"] == 1 << 20
    });
    cluster.refuses("cat mnt/bare/file > /dev/null", 1, "Input/output error");
    assert!(cluster.expect_problem("failed", "damaged beyond repair").contains("node trust 1"));
    assert!(cluster.shell("stripefs node trust 1 || true").contains("/bare/file"));
    cluster.shell("stripefs node trust 1 --force; stripefs wait; cmp data mnt/bare/file; cmp data mnt/later");
}

#[test]
fn old_metadata_is_refused_and_a_restore_brings_back_what_came_later() {
    let cluster = Cluster::new("--nodes 3 --layout raid5");
    cluster.shell(&format!(
        "head -c 1000000 /dev/urandom | tee data > mnt/deleted; stripefs down; cp -a cluster/meta copy; {UP}
         cp data mnt/later; rm mnt/deleted; stripefs down; rm -r cluster/meta; mv copy cluster/meta"
    ));
    for _ in 0..2 {
        cluster.refuses(UP, 1, "stripefs restore --force");
    }
    let names = cluster.shell(&format!(
        "stripefs restore --force > /dev/null; {UP}; cmp data mnt/later
         truncate -s 1000000 mnt/fresh; cmp -n 1000000 mnt/fresh /dev/zero; ls mnt"
    ));
    assert_eq!(names, "fresh\nlater\n");
    cluster.assert_sound();
}

#[test]
fn an_old_snapshot_of_etcd_is_refused_and_a_restore_brings_back_what_came_later() {
    let cluster = Cluster::unmade();
    let mut etcd = Etcd::start(&cluster.beside(""), None);
    cluster.up(&format!("--nodes 3 --layout raid5 --meta etcd://{}", etcd.members));
    etcd.save_snapshot();
    cluster.shell("head -c 3000000 /dev/urandom | tee data > mnt/later; stripefs down");
    etcd.restore_snapshot();
    cluster.refuses(UP, 1, "stripefs restore --force");
    cluster.shell(&format!("stripefs restore --force; {UP}; cmp data mnt/later"));
    cluster.assert_sound();
}

#[test]
fn a_copy_of_the_whole_folder_opens_as_it_is() {
    let cluster = Cluster::without_bypass("--nodes 3 --layout raid5");
    let listing = cluster.shell(&format!(
        "echo old > mnt/file; stripefs down; cp -a cluster copy; {UP}; echo new > mnt/file; touch mnt/later
         stripefs down; rm -r cluster; mv copy cluster; {UP}; stripefs wait; ls mnt; cat mnt/file"
    ));
    assert_eq!(listing, "file\nold\n");
}

#[test]
fn a_restore_has_the_names_and_sizes_of_what_came_after_the_backup() {
    let cluster = Cluster::without_bypass("--nodes 3 --layout raid5");
    cluster.shell(
        "mkdir tree; cd tree; echo first > saved; echo short > grown; seq 99999 > cut; echo gone > deleted
         cp -a . ../mnt; stripefs backup
         for folder in . ../mnt; do (
           cd $folder; echo second > draft; mv draft saved; seq 5000 >> grown; truncate -s 5001 cut; rm deleted
           mkdir -m 750 later; printf 12345 > later/file; ln -s file later/link; truncate -s 1G later/sparse
         ) done; sync ../mnt",
    );
    // Data is deleted only once the nodes have the changes, all of which come before this one.
    let used_bytes = cluster.total("used_bytes");
    cluster.shell("head -c 9M /dev/zero > mnt/last; sync mnt; rm mnt/last; sync mnt");
    eventually("the last file was freed", || cluster.total("used_bytes") <= used_bytes);
    cluster.kill_everything();
    cluster.shell(&format!("rm -r cluster/meta; stripefs restore; {UP}"));
    assert_eq!(cluster.shell("rsync -rlpcni --delete tree/ mnt/"), "");
    cluster.assert_sound();
}

#[test]
fn a_file_whose_name_the_nodes_never_got_is_found_with_its_size() {
    let cluster = Cluster::without_bypass("--nodes 3 --layout raid5");
    let told = cluster.shell(&format!(
        "echo first > mnt/saved; stripefs backup; cp -a cluster/nodes/0 earlier
         (head -c 700001 /dev/urandom; head -c 100 /dev/zero) | tee data > mnt/later; seq 9999 >> mnt/saved
         stripefs down; rm -rf cluster/meta cluster/nodes/*/{{backup,changes}}-*; cp earlier/backup-* cluster/nodes/0
         stripefs restore; {UP}; cmp data mnt/lost+found/*; cmp <(echo first; seq 9999) mnt/saved"
    ));
    assert!(
        told.contains("not known: /lost+found/") && told.contains("written since then: /saved"),
        "{told}"
    );
    cluster.assert_sound();
}

#[test]
fn data_that_no_file_owns_is_kept_until_fsck_is_told_to_delete_it() {
    let cluster = Cluster::new("--nodes 2 --layout raid0");
    cluster.shell("stripefs backup; cp -a cluster/nodes/0 earlier; for n in $(seq 12); do echo $n > mnt/$n; done; sync mnt");
    cluster.kill_everything();
    // The restore cannot see what the second node holds.
    cluster.shell(&format!(
        "rm -rf cluster/meta cluster/nodes/*/{{backup,changes}}-*; cp earlier/backup-* cluster/nodes/0
         mv cluster/nodes/1 away; stripefs restore; mv away cluster/nodes/1; {UP}; stripefs wait"
    ));
    let found: usize = cluster.shell("ls mnt/lost+found | wc -l").trim().parse().unwrap();
    cluster.restart();
    let (code, report) = cluster.report("fsck");
    assert_eq!((code, found + report["stray_objects"].as_array().unwrap().len()), (1, 12), "{report}");
    cluster.shell(&format!("stripefs down; cp -a cluster copy; {UP}; stripefs fsck --repair"));
    cluster.assert_sound();
    assert_eq!(cluster.total("used_bytes"), 4096 * found as u64);
    // Another restore, with all the nodes, makes files of them instead.
    let again =
        format!("stripefs down; rm -r cluster; mv copy cluster; stripefs restore --force > /dev/null; {UP}");
    assert_eq!(cluster.shell(&format!("{again}; sort -n mnt/lost+found/*")), cluster.shell("seq 12"));
}

#[test]
fn a_restore_from_a_few_nodes_takes_force() {
    let cluster = Cluster::new("--nodes 3 --layout raid5");
    cluster.shell(
        "echo kept > mnt/file; stripefs down; rm -r cluster/meta; mkdir away; mv cluster/nodes/{1,2} away",
    );
    let told = cluster.shell("if stripefs restore 2>&1; then exit 1; fi");
    assert!(told.contains("only 1 of 3 nodes answer"), "{told}");
    let restore = format!("mv away/* cluster/nodes; stripefs restore > /dev/null; {UP}; cat mnt/file");
    assert_eq!(cluster.shell(&restore), "kept\n");
}

#[test]
fn a_restore_lists_even_an_empty_file_that_it_cannot_check() {
    let cluster = Cluster::new("--nodes 3 --layout raid0");
    cluster.shell("touch mnt/empty; stripefs down; rm -r cluster/meta; mv cluster/nodes/1 away");
    let told = cluster.shell("stripefs restore");
    assert!(told.contains("not checked, for want of nodes: /empty"), "{told}");
    let write = format!("mv away cluster/nodes/1; {UP}; echo later >> mnt/empty; cat mnt/empty");
    assert_eq!(cluster.shell(&write), "later\n");
}

#[test]
fn a_restore_keeps_the_size_of_a_sparse_file() {
    let cluster = Cluster::new("--nodes 3 --layout raid5");
    let size = cluster.shell(&format!(
        "stripefs node stop 0; truncate -s 4M mnt/image
         for n in $(seq 20); do dd if=/dev/urandom of=mnt/image bs=1536K count=1 conv=notrunc,fsync status=none; done
         stripefs node start 0; stripefs wait; stripefs down; stripefs restore --force > /dev/null; {UP}
         stat -c %s mnt/image"
    ));
    assert_eq!(size, "4194304\n");
}

#[test]
fn an_old_copy_of_a_site_catches_up_before_it_makes_a_file() {
    let sites = Cluster::of_sites("--rtt 2ms");
    let files = sites.shell(
        "restart() { stripefs sites up mnt --daemon > /dev/null; stripefs wait; }
         echo one > mnt/1/first; stripefs down; cp -a cluster/site-1 copy; restart
         for n in 1 2 3 4 5; do echo $n > mnt/1/file-$n; done; stripefs down
         rm -r cluster/site-1; mv copy cluster/site-1; restart
         echo new > mnt/1/new; stripefs down; restart; cat mnt/{0,1}/{file-?,new} | xargs",
    );
    assert_eq!(files, "1 2 3 4 5 new 1 2 3 4 5 new\n");
}
