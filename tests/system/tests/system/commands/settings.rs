//! Mistakes in `cluster.toml`.

use stripefs_system_tests::Cluster;

#[test]
fn status_unmount_and_down_work_despite_a_typo_and_name_it() {
    let cluster = Cluster::new("--nodes 3 --layout raid5");
    cluster.shell("cp cluster/cluster.toml good");
    for (edit, cause) in [
        ("s/^cache/cash/", "unknown field `cash`"),
        ("s/^node_addresses = ./node_addresses = /", "cluster.toml\": line"),
        ("s/^local = true/local = false/", "put back `local = true`"),
        ("d", "not a stripefs cluster's configuration"),
    ] {
        cluster.shell(&format!(
            "stripefs mount other --daemon; echo kept >> other/file; sed -i '{edit}' cluster/cluster.toml"
        ));
        let status = cluster.status();
        assert!(status["nodes"][2]["pid"].is_u64() && status["meta"]["active"].is_string(), "{status}");
        for command in ["status", "unmount other", "down"] {
            cluster.refuses(&format!("stripefs {command}"), 0, cause);
        }
        assert_eq!((cluster.processes(), cluster.mounts()), (vec![], vec![]));
        cluster.refuses("stripefs up mnt --daemon", 1, cause);
        cluster.shell("cp good cluster/cluster.toml");
        cluster.up("");
    }
    assert_eq!(cluster.shell("cat mnt/file"), "kept\n".repeat(4));
    cluster.shell("rm cluster/recorded.toml; echo nonsense > cluster/cluster.toml; stripefs down");
    assert_eq!((cluster.processes(), cluster.mounts()), (vec![], vec![]));
}

#[test]
fn a_setting_that_the_cluster_was_made_with_cannot_be_changed() {
    let cluster = Cluster::new("--nodes 4 --layout raid5");
    // As a folder of an earlier release is.
    cluster.shell("rm -f cluster/recorded.toml; cp cluster/cluster.toml good");
    cluster.restart();
    cluster.shell("stripefs credentials issue laptop --client; stripefs down");
    for (edit, cause) in [
        ("s/raid5:3+1/raid6:2+2/", "put back `layout = \"raid5:3+1\"`, and use `stripefs layout set`"),
        ("s/256K/64K/", "put back `stripe_unit = \"256K\"`"),
        ("s/^id = .*/id = 7/", "id cannot be changed"),
    ] {
        cluster.shell(&format!("sed '{edit}' good > cluster/cluster.toml"));
        cluster.refuses("stripefs up mnt --daemon", 1, cause);
    }
    cluster.shell("sed -i 's/^id = .*/id = 7/' laptop/cluster.toml");
    cluster.refuses("stripefs mount other --daemon --cluster laptop", 1, "id cannot be changed");
    cluster.shell("sed 's/raid5:3+1/RAID5/; s/256K/256 KiB/; s/64M/8M/' good > cluster/cluster.toml");
    cluster.up("");
    cluster.restart();
}

#[test]
fn sites_are_shown_and_stopped_despite_a_typo_at_one() {
    let sites = Cluster::of_sites("");
    sites.shell("sed -i 's/^cache/cash/' cluster/site-1/cluster.toml");
    for command in ["status", "down"] {
        sites.refuses(&format!("stripefs {command}"), 0, "site-1/cluster.toml");
    }
    assert_eq!((sites.processes(), sites.mounts()), (vec![], vec![]));
}
