//! The command line: what it prints, and what it refuses.

mod doctor;
mod package;
mod settings;

use std::fs;
use std::io::{BufRead, BufReader};
use std::net::UdpSocket;
use std::process::Stdio;

use rustix::process::Signal;
use stripefs_system_tests::{Cluster, repository, signal};

/// Every file of the cluster, with its contents.
fn fingerprint(cluster: &Cluster) -> String {
    cluster.shell("find cluster -type f -print0 | sort -z | xargs -0 cksum")
}

#[test]
fn ctrl_c_flushes_unmounts_and_stops_everything() {
    let cluster = Cluster::unmade();
    let mut up =
        cluster.script("echo $$; exec stripefs up 'mnt/a b'").stdout(Stdio::piped()).spawn().unwrap();
    let lines: Vec<String> =
        BufReader::new(up.stdout.as_mut().unwrap()).lines().take(3).map(Result::unwrap).collect();
    assert!(lines[1].contains("raid6:4+2 on 6 nodes"), "{lines:?}");
    assert_eq!(cluster.processes().len(), 8);
    let mut still_open = fs::File::create(cluster.path("a b/file")).unwrap();
    std::io::Write::write_all(&mut still_open, b"kept").unwrap();
    signal(&lines[0].parse().unwrap(), Signal::INT);
    assert!(up.wait().unwrap().success());
    assert_eq!((cluster.processes(), cluster.mounts()), (vec![], vec![]));
    drop(still_open);
    cluster.up("");
    assert_eq!(cluster.shell("cat mnt/file"), "kept");
}

#[test]
fn commands_that_act_wait_for_a_late_metadata_service() {
    let cluster = Cluster::new("--nodes 4 --layout raid5:2+1");
    cluster.shell(
        "stripefs credentials issue laptop --client; stripefs unmount mnt
         nft add table inet cut; nft add chain inet cut out '{ type filter hook output priority 0; }'",
    );
    for (command, printed) in [
        ("stripefs up mnt --daemon", "Mounted"),
        // That mount is of the command's group, so it is cut off as it ends.
        ("stripefs unmount mnt", ""),
        ("transfers cluster /bank 1", "1 transfers"),
        ("stripefs fsck", "0 problems"),
        ("stripefs credentials revoke laptop", "Revoked 1 certificate"),
        ("stripefs backup", "Backed up"),
        ("stripefs node drain 0", "can be deleted"),
        // Last, since the new node is of the command's group.
        ("stripefs node add", "Added node 4"),
    ] {
        // The command's group tells its packets from those of the other processes.
        let output = cluster.shell(&format!(
            "nft add rule inet cut out meta skgid 4242 drop
             setpriv --regid 4242 --clear-groups {command} &
             sleep 5; nft flush chain inet cut out; wait $!"
        ));
        assert!(output.contains(printed), "{command}: {output}");
    }
}

#[test]
fn status_has_its_fields_whatever_is_down() {
    let cluster = Cluster::new("--nodes 3 --layout raid5 --cache 8MiB --capacity 64m --disk ssd");
    let status = cluster.status();
    assert_eq!(
        (&status["health"], &status["mounts"][0]["path"]),
        (&"ok".into(), &cluster.mount.to_str().unwrap().into())
    );
    let node = &status["nodes"][2];
    let numbers = [
        &status["meta"]["pid"],
        &status["mounts"][0]["pid"],
        &node["id"],
        &node["pid"],
        &node["used_bytes"],
        &node["perceived_bandwidth"],
    ];
    assert!(
        numbers
            .into_iter()
            .chain(["local_hits", "global_hits", "misses"].map(|field| &node["cache"][field]))
            .all(|field| field.is_u64())
    );
    assert!(node["state"] == "up" && fs::exists(node["data_dir"].as_str().unwrap()).unwrap());
    assert_eq!(cluster.shell("stat -c %a cluster/credentials/*.key | sort -u"), "600\n");

    cluster.kill_node(2);
    assert_eq!(cluster.status()["health"], "degraded");
    cluster.refuses("stripefs wait --timeout 100ms", 1, "node 2 is down");
    cluster.run("down");
    assert_eq!(cluster.status()["health"], "failed");
    assert!(cluster.run("status").contains("not running"));
}

#[test]
fn a_bad_first_up_says_what_to_do_and_makes_nothing() {
    let (cluster, busy) = (Cluster::unmade(), UdpSocket::bind("127.0.0.1:0").unwrap());
    cluster.refuses("stripefs up mnt --nodes 3", 2, "needs at least 4 nodes, not 3; use --nodes 4");
    cluster.refuses("stripefs up mnt --layout raid7", 2, "unknown layout");
    cluster.refuses("stripefs up mnt --stripe-unit 5000", 2, "multiple of 4K");
    cluster.refuses(
        &format!("stripefs up mnt --port {}", busy.local_addr().unwrap().port() - 2),
        1,
        "--port",
    );
    cluster.refuses(
        "unshare --mount sh -c 'mount -t tmpfs tmpfs /dev; stripefs up mnt'",
        1,
        "cannot open /dev/fuse",
    );
    cluster.refuses("stripefs up .", 1, "would hide the cluster's own folder");
    cluster.refuses("stripefs up /dev/null", 1, "not a directory");
    cluster.refuses("stripefs status", 1, "stripefs up");
    assert_eq!(cluster.shell("ls -A"), "");
}

#[test]
fn a_bad_later_up_says_what_to_do_and_changes_nothing() {
    let cluster = Cluster::new("");
    let (processes, config) = (cluster.processes(), cluster.shell("cat cluster/cluster.toml"));
    cluster.refuses("stripefs up mnt", 1, "already up");
    cluster.refuses("stripefs up elsewhere --cache 1M --daemon", 1, "stripefs mount");
    cluster.refuses("stripefs mount mnt", 1, "already mounted");
    cluster.refuses("stripefs fault slow 6 --factor 2", 2, "no node 6");
    assert_eq!(
        (cluster.processes(), cluster.shell("cat cluster/cluster.toml; ls")),
        (processes, config + "cluster\nmnt\n")
    );

    let address = cluster.status()["nodes"][3]["address"].as_str().unwrap().to_owned();
    cluster.run("down");
    let (before, _busy) = (fingerprint(&cluster), UdpSocket::bind(&address).unwrap());
    cluster.refuses("stripefs up mnt --nodes 7", 2, "has 6 nodes");
    cluster.refuses("stripefs up mnt --layout raid5", 2, "stripefs layout set");
    cluster.refuses("stripefs up mnt --cache 1M", 1, &address);
    assert_eq!((fingerprint(&cluster), cluster.processes()), (before, vec![]));
}

#[test]
fn a_client_of_another_cluster_is_refused() {
    let (cluster, stranger) =
        (Cluster::new("--nodes 1 --layout raid0"), Cluster::new("--nodes 1 --layout raid0"));
    cluster.shell(&format!("cp {:?}/credentials/client.* cluster/credentials", stranger.folder));
    cluster.refuses("stripefs mount other --daemon", 1, "use the credentials of this cluster");
    assert_eq!(cluster.shell("ls"), "cluster\nmnt\n");
}

#[test]
fn an_unknown_format_version_is_refused_and_left_untouched() {
    let cluster = Cluster::new("--nodes 2 --layout raid1");
    cluster.shell("stripefs down; cp -a cluster pristine");
    let bump =
        |file: &str| format!("printf '\\7' | dd of=cluster/{file} bs=1 seek=8 conv=notrunc status=none");
    let edits =
        ["meta/index", "meta/journal-0", "nodes/1/index", "nodes/1/journal-1", "nodes/0/blocks-0"].map(bump);
    for edit in
        edits.iter().map(String::as_str).chain(["sed -i 's/version = 1/version = 7/' cluster/cluster.toml"])
    {
        cluster.shell(&format!("rm -r cluster; cp -a pristine cluster; {edit}"));
        let before = fingerprint(&cluster);
        cluster.refuses("stripefs up mnt", 1, "format version 7");
        assert_eq!(fingerprint(&cluster), before);
    }
}

#[test]
fn swapped_disks_are_refused_and_not_erased() {
    let cluster = Cluster::new("--nodes 3 --layout raid5");
    let swap = "cd cluster/nodes; mv 0 spare; mv 1 0; mv spare 1; cd ../..";
    let warnings =
        cluster.shell(&format!("echo kept > mnt/file; stripefs down; {swap}; stripefs up mnt --daemon 2>&1"));
    assert!(warnings.contains("belongs to another cluster or another node"), "{warnings}");
    cluster.refuses("stripefs node replace 0", 1, "--force");
    assert_eq!(
        cluster.shell(&format!("{swap}; stripefs up mnt --daemon > /dev/null; cat mnt/file")),
        "kept\n"
    );
}

/// The archive holds a cluster that was killed with its journals in use. No release may fail to open it.
#[test]
fn a_cluster_in_format_version_1_opens_whole() {
    let cluster = Cluster::new("--nodes 4 --layout raid5");
    let (port, archive) = (
        cluster.status()["meta"]["address"].as_str().unwrap().replace("127.0.0.1:", ""),
        repository().join("tests/system/format-1.tar.gz"),
    );
    cluster.shell(&format!(
        "stripefs down; rm -r cluster/meta cluster/nodes; tar --xattrs --acls -xf {archive:?}"
    ));
    cluster.up(&format!("--port {port}"));
    cluster.assert_sound();
    assert_eq!(cluster.shell("rsync -aHXAcni --delete expected/ mnt/"), "");
    assert_eq!(cluster.shell("stripefs down; stripefs restore --force > /dev/null; stripefs up mnt --daemon > /dev/null; rsync -aHXAcni expected/ mnt/"), "");
}

#[test]
fn the_example_configuration_is_what_init_writes_and_an_edit_keeps_the_user_s_comments() {
    let cluster = Cluster::unmade();
    let written = cluster.shell("stripefs init --nodes a,b,c,d --meta-hosts a > /dev/null; sed 's/^id = .*/id = 1/' cluster/cluster.toml; rm -r cluster");
    assert_eq!(written, fs::read_to_string(repository().join("docs/cluster.toml")).unwrap());
    cluster.up("--nodes 1 --layout raid0");
    let edited = cluster.shell("stripefs down; sed -i 's/^disk.*/# mine\\n&/' cluster/cluster.toml; stripefs up mnt --daemon --cache 3M; cat cluster/cluster.toml");
    assert!(edited.contains("# mine\ndisk") && edited.contains("blocks.\ncache = \"3M\""), "{edited}");
}

#[test]
fn every_command_s_help_has_an_example_and_the_manual_has_every_command() {
    let cluster = Cluster::unmade();
    let missing = cluster.shell(
"stripefs man | MANWIDTH=200 man --warnings -l - > manual 2> warnings; cat warnings
         stripefs --help | awk '/^  [a-z]+  / && $1 != \"help\" { print $1 }' > commands; grep -qx up commands
         for command in $(< commands); do
             stripefs $command --help | grep -q ^Example && grep -q \"^ *stripefs $command\" manual || echo $command
         done");
    assert_eq!(missing, "");
}

#[test]
fn layouts_are_inherited_and_fixed_for_files() {
    let cluster = Cluster::new("");
    let layouts = cluster.shell(
        "mkdir mnt/a; touch mnt/a/before; stripefs layout set mnt/a RAID5:3+1 --stripe-unit 64k; mkdir mnt/a/b; touch mnt/a/b/after
         for path in mnt/a/before mnt/a/b/after; do stripefs layout get $path; done",
    );
    assert_eq!(
        layouts,
        "raid6:4+2 (256 KiB units, 6 nodes to a file)\nraid5:3+1 (64 KiB units, 4 nodes to a file)\n"
    );
    cluster.refuses("stripefs layout set mnt/a rs:6+3", 2, "at least 9 nodes");
    cluster.refuses("stripefs layout set mnt/a/before raid0", 1, "is a file");
    cluster.refuses("stripefs layout get .", 1, "not a file or directory in a stripefs mount");
}

#[test]
fn graphs_print_as_dot_with_their_writes_after_the_commit() {
    let cluster = Cluster::unmade();
    let labels = cluster.shell("stripefs graph raid5 small-write | dot -Tplain | grep ^node | grep -oE '(Read and pre-write|Write) [A-Z0-9]+|Commit|Update'");
    assert_eq!(labels, "Read and pre-write D0\nRead and pre-write P\nUpdate\nCommit\nWrite D0\nWrite P\n");
    for arguments in [
        "raid0 write",
        "raid1 mirrored-write",
        "raid6 degraded-read",
        "raid6 reconstruct-write",
        "rs:10+4 large-write",
        "raid5 mend",
    ] {
        assert!(cluster.shell(&format!("stripefs graph {arguments} | dot -Tsvg")).contains("Commit"));
    }
    cluster.refuses("stripefs graph raid0 small-write", 2, "use one of read, write, blind-write, mend");
}

#[test]
fn top_fits_80_columns_with_all_its_notes() {
    let cluster = Cluster::new("--nodes 3 --layout raid5");
    let frames = cluster.shell(
        "stripefs node stop 1; head -c 9M /dev/urandom > mnt/file; stripefs top -n 2 --interval 100ms",
    );
    assert!(frames.lines().all(|line| line.chars().count() <= 80), "{frames}");
    assert!(frames.contains("   1 down") && frames.contains("stripefs node start 1"), "{frames}");
}
