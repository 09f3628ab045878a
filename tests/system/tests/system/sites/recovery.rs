//! Joining, leaving, restoring and repairing sites, and opening old ones.

use stripefs_system_tests::{Cluster, eventually, repository};

use super::{assert_alike, await_members, await_rest, await_state, glance_at, status_at};

fn free_addresses() -> String {
    let sockets = [(); 3].map(|()| std::net::UdpSocket::bind("127.0.0.1:0").unwrap());
    sockets.map(|socket| socket.local_addr().unwrap().to_string()).join(" ")
}

fn at(site: usize, script: &str) -> String {
    format!(
        "export STRIPEFS_CLUSTER=cluster/site-{site}; restart() {{ stripefs down; stripefs up mnt/{site} --daemon; }}; {script}"
    )
}

fn join(site: usize, addresses: &str) -> String {
    format!(
        "stripefs sites join set/site-{site}; echo 'listen = \"{}\"' >> $STRIPEFS_CLUSTER/site/site.toml",
        addresses.split(' ').nth(site).unwrap()
    )
}

#[test]
fn clusters_join_with_their_own_credentials_and_leave_with_the_files() {
    let (sites, addresses) = (Cluster::unmade(), free_addresses());
    for site in 0..3 {
        sites.shell(&at(
            site,
            &format!(
                "stripefs up mnt/{site} --daemon --nodes 3 --layout raid5; seq 99999 > mnt/{site}/own-{site}"
            ),
        ));
    }
    assert!(status_at(&sites, 0).get("sites").is_none());
    sites.shell(&format!("stripefs sites init set {addresses}; stripefs sites init stranger {addresses}"));
    sites.refuses(&at(1, "stripefs sites join set/site-1"), 1, "only site 0 may bring files");
    for site in 0..3 {
        let join = join(site, &addresses);
        let empty =
            if site > 0 { format!("rm mnt/{site}/own-{site}; stripefs down;") } else { String::new() };
        let forge = if site == 2 { "cp stranger/site-2/site-2.* $STRIPEFS_CLUSTER/site/;" } else { "" };
        sites.shell(&at(site, &format!("{empty} {join}; {forge} restart")));
    }
    eventually("the stranger was refused", || {
        sites.shell("cat cluster/site-0/logs/meta.log").contains("certificates do not match")
    });
    assert_eq!(status_at(&sites, 0)["sites"][2]["state"], "away");
    sites.shell(&at(2, "cp set/site-2/site-2.* $STRIPEFS_CLUSTER/site/; restart; stripefs wait"));
    assert_eq!(sites.shell("echo new > mnt/1/new; cmp mnt/2/own-0 <(seq 99999); cat mnt/0/new"), "new\n");
    await_rest(&sites);

    sites.shell(&at(1, "stripefs down; rm -r $STRIPEFS_CLUSTER/meta"));
    sites.shell("echo newer > mnt/0/new");
    sites.shell(&at(1, "stripefs restore; restart; stripefs wait"));
    assert_eq!(sites.shell("echo newest >> mnt/1/new; cat mnt/2/new"), "newer\nnewest\n");
    await_rest(&sites);

    sites.shell(&at(
        2,
        "stripefs sites leave; restart; echo alone > mnt/2/new; cmp mnt/2/own-0 <(seq 99999); stripefs fsck",
    ));
    assert!(status_at(&sites, 2).get("sites").is_none());
    assert_eq!(sites.shell("touch mnt/0/more; cat mnt/1/new"), "newer\nnewest\n");
}

#[test]
fn fsck_leaves_alone_a_site_that_has_yet_to_get_a_whole_tree() {
    let (sites, addresses) = (Cluster::unmade(), free_addresses());
    sites.shell(&format!("stripefs sites init set {addresses}"));
    sites.shell(&at(1, &format!("stripefs up mnt/1 --daemon; {}; restart", join(1, &addresses))));
    sites.refuses(&at(1, "stripefs fsck --repair"), 1, "yet to finish comparing its tree");
}

#[test]
fn a_site_founds_no_set_until_its_restore_has_ended() {
    let (sites, addresses) = (Cluster::unmade(), free_addresses());
    let up = |site| format!("stripefs up mnt/{site} --daemon --nodes 3 --layout raid5");
    sites.shell(&format!("stripefs sites init set {addresses}"));
    for site in 1..3 {
        sites.shell(&at(site, &format!("{}; {}; restart", up(site), join(site, &addresses))));
    }
    // The other files keep the restore busy for longer than a founding takes.
    let script = format!(
        "{}; seq 3000 | split -l 1 -a 3 - mnt/0/other-; seq 99999 > mnt/0/shortened; sync mnt/0
         stripefs backup; cp -r $STRIPEFS_CLUSTER/nodes/0 earlier; seq 9 > mnt/0/shortened; {}
         stripefs down; rm -rf $STRIPEFS_CLUSTER/{{meta,nodes/*/{{backup,changes}}-*}}; cp earlier/backup-* $STRIPEFS_CLUSTER/nodes/0
         stripefs restore; restart; stripefs wait",
        up(0),
        join(0, &addresses)
    );
    sites.shell(&at(0, &script));
    await_rest(&sites);
    assert_eq!(
        sites.shell("head -n 9 mnt/2/shortened | xargs; wc -c < mnt/2/shortened"),
        "1 2 3 4 5 6 7 8 9\n18\n"
    );
}

/// The archive holds sites that were killed with entries unsent and contents unfetched. No release may fail to open it.
#[test]
fn sites_in_format_version_1_open_whole() {
    let (sites, archive) = (Cluster::of_sites(""), repository().join("tests/system/sites-1.tar.gz"));
    sites.shell(&format!("stripefs down; rm -r cluster/site-*/{{meta,nodes}}; tar --xattrs -xf {archive:?}"));
    // Its ports are free in a network of its own.
    let differences = sites.shell(
        "unshare --net bash -euo pipefail -c 'ip link set lo up; stripefs sites up mnt --daemon > /dev/null; stripefs wait --timeout 120s
           for site in 2 1 0; do rsync -aHXcni --delete expected/ mnt/$site/; done
           echo more >> mnt/2/late; tail -n 1 mnt/0/late; stripefs down'",
    );
    assert_eq!(differences, "more\n");
}

#[test]
fn a_restored_site_drops_writes_that_only_its_nodes_know_of() {
    let sites = Cluster::of_sites("--rtt 20ms");
    sites.shell("mkdir mnt/1/d; echo shared > mnt/1/d/file");
    await_rest(&sites);
    // It takes the directory first, so that no other site need hear of the write.
    sites.shell(
        "stripefs backup --cluster cluster/site-1; cp -r cluster/site-1/nodes/0 earlier
         chmod 755 mnt/1/d; stripefs sites isolate 1; sleep 0.2
         echo secret | dd of=mnt/1/d/file conv=notrunc,fsync status=none",
    );
    sites.kill_site(1);
    await_members(&sites, 0, &[0, 2]);
    sites.shell(
        "stripefs sites reconnect; stripefs sites release 1 --force
         (export STRIPEFS_CLUSTER=cluster/site-1; stripefs down; rm -rf $STRIPEFS_CLUSTER/{meta,nodes/*/{backup,changes}-*}
          cp earlier/backup-* $STRIPEFS_CLUSTER/nodes/0; stripefs restore)
         stripefs sites up mnt --daemon",
    );
    assert_alike(&sites);
    assert_eq!(sites.shell("cat mnt/1/d/file"), "shared\n");
}

#[test]
fn sites_that_are_all_restored_leave_the_choice_to_the_admin() {
    let sites = Cluster::of_sites("--rtt 20ms");
    sites.shell("seq 99999 | tee mnt/1/file > mnt/1/shortened");
    await_rest(&sites);
    sites.shell(
        "for site in 0 1 2; do stripefs backup --cluster cluster/site-$site; cp -r cluster/site-$site/nodes/0 earlier-$site; done
         seq 9 > mnt/2/shortened",
    );
    await_rest(&sites);
    sites.shell(
        "stripefs down; rm -rf cluster/site-?/{meta,nodes/*/{backup,changes}-*}
         for site in 0 1 2; do cp earlier-$site/backup-* cluster/site-$site/nodes/0; stripefs restore --cluster cluster/site-$site; done
         timeout 5 stripefs sites up mnt --daemon || true",
    );
    eventually("site 0 asked", || {
        glance_at(&sites, 0)["replication"]["problem"].as_str().is_some_and(|why| why.contains("best backup"))
    });
    sites.shell(
        "stripefs down; export STRIPEFS_CLUSTER=cluster/site-2
         stripefs sites leave --force; stripefs up mnt/2 --daemon; cmp mnt/2/file <(seq 99999)",
    );
    assert_eq!(
        sites.shell("head -n 9 mnt/2/shortened | xargs; wc -c < mnt/2/shortened"),
        "1 2 3 4 5 6 7 8 9\n18\n"
    );
}

/// Site 1's nodes lack `file`, and its metadata does not know.
fn sites_with_a_lost_copy() -> Cluster {
    let sites = Cluster::of_sites("--rtt 20ms");
    let stop = "stripefs down --cluster cluster/site-1";
    sites.shell(&format!(
        "{stop}; cp -r cluster/site-1/nodes earlier; stripefs sites up mnt --daemon; seq 99999 > mnt/0/file"
    ));
    await_rest(&sites);
    sites.shell(&format!(
        "{stop}; rm -r cluster/site-1/nodes; mv earlier cluster/site-1/nodes; stripefs sites up mnt --daemon
         export STRIPEFS_CLUSTER=cluster/site-1; stripefs node trust 0 --force; stripefs node trust 1 --force; stripefs wait"
    ));
    await_rest(&sites);
    sites
}

#[test]
fn a_lost_copy_is_never_kept_as_zeros() {
    let sites = sites_with_a_lost_copy();
    sites.run("sites isolate 1");
    await_state(&sites, 1, 1, "cut-off");
    assert_eq!(sites.report("fsck --repair --cluster cluster/site-1").1["files_without_data"][0], "/file");
    let size = sites.shell(
        "export STRIPEFS_CLUSTER=cluster/site-1
         { stripefs sites leave --force; stripefs down; stripefs up mnt/1 --daemon; } >&2; wc -c < mnt/1/file",
    );
    assert_eq!(size, "0\n");
}

#[test]
fn a_repair_fetches_a_lost_file_from_the_other_sites() {
    let sites = sites_with_a_lost_copy();
    assert_eq!(sites.report("fsck --repair --cluster cluster/site-1").1["files_without_data"][0], "/file");
    assert_alike(&sites);
    sites.shell("cmp mnt/1/file <(seq 99999)");
}

#[test]
fn a_site_that_cannot_store_a_revived_file_says_why_and_holds_up_nobody() {
    let sites = Cluster::of_sites("--rtt 20ms");
    sites.shell("mkdir mnt/1/d; echo kept > mnt/1/d/file; stripefs node stop 0 --cluster cluster/site-1");
    await_rest(&sites);
    sites.shell("chmod 755 mnt/1/d; stripefs sites isolate 1; sleep 0.2; rm mnt/1/d/file; sync mnt/1");
    await_members(&sites, 0, &[0, 2]);
    sites.shell("stripefs sites release 1 --force; stripefs sites reconnect");
    eventually("it named the node", || {
        glance_at(&sites, 1)["replication"]["problem"]
            .as_str()
            .is_some_and(|why| why.contains("node 0 is down"))
    });
    sites.shell("echo more >> mnt/0/d/file; echo most >> mnt/2/d/file; stripefs node start 0 --cluster cluster/site-1");
    assert_alike(&sites);
    assert_eq!(sites.shell("cat mnt/1/d/file"), "kept\nmore\nmost\n");
}
