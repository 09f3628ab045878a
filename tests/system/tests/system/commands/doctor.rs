//! `stripefs doctor`, with each fault that it looks for made real where a test can do that.

use serde_json::Value;
use stripefs_system_tests::{Cluster, Etcd};

/// Whether one check is ok, and all that it says. `setup` runs first, in the same shell.
#[track_caller]
fn check(cluster: &Cluster, setup: &str, name: &str) -> (bool, String) {
    let output = cluster.script(&format!("{setup}\nstripefs doctor --json")).output().unwrap();
    let checks: Vec<Value> = serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"));
    assert_eq!(output.status.code(), Some(checks.iter().any(|check| check["ok"] == false).into()));
    assert!(checks.iter().all(|check| check["ok"] == (check["advice"] == "")), "{checks:?}");
    let check = checks.iter().find(|check| check["check"] == name).unwrap_or_else(|| panic!("{checks:?}"));
    (check["ok"] == true, format!("{} {}", check["found"], check["advice"]))
}

#[track_caller]
fn expect(cluster: &Cluster, setup: &str, name: &str, ok: bool, words: &str) {
    let found = check(cluster, setup, name);
    assert!(found.0 == ok && found.1.contains(words), "{found:?}");
}

#[test]
fn doctor_checks_a_machine_without_a_cluster_and_the_open_file_limit_is_raised() {
    let cluster = Cluster::unmade();
    expect(&cluster, "ulimit -n 512", "open-files", false, "512 files");
    expect(&cluster, "ulimit -n 4096; ulimit -Sn 512", "open-files", true, "4096 files");
    let least: u64 =
        cluster.shell("sort -n /proc/sys/net/core/[rw]mem_max | sed -n 1p").trim().parse().unwrap();
    expect(&cluster, "", "socket-buffers", least >= 8 << 20, "a socket gets");
    let printed = cluster.shell("ulimit -n 512; stripefs doctor || true");
    assert!(printed.contains("BAD  open-files") && printed.lines().all(|line| line.len() <= 80), "{printed}");
    assert_eq!(cluster.shell("ls -A"), "");
}

#[test]
fn doctor_finds_shared_disks_lost_packets_and_typos() {
    let cluster = Cluster::new("--nodes 3 --layout raid5");
    expect(&cluster, "", "clock", true, "this machine's clock");
    expect(&cluster, "", "shared-disks", false, "nodes 0, 1, 2 share");
    expect(&cluster, "", "mtu", true, "works");
    let narrow =
        "nft add table inet narrow; nft add chain inet narrow in '{ type filter hook input priority 0; }'
                  nft add rule inet narrow in udp length gt 1480 drop";
    expect(&cluster, narrow, "mtu", false, "large packets are lost");
    expect(&cluster, "ip link set lo mtu 1500", "mtu", true, "MTU 1500 works");
    cluster.shell("nft delete table inet narrow; ip link set lo mtu 65536; stripefs down");
    expect(&cluster, "", "mtu", true, "not measured");
    expect(&cluster, "ip link set lo mtu 1000", "mtu", false, "too small");
    let apart =
        "ip link set lo mtu 65536; for node in 0 1; do mount -t tmpfs tmpfs cluster/nodes/$node; done";
    expect(&cluster, apart, "shared-disks", true, "a disk of its own");
    expect(
        &cluster,
        "sed -i 's/^cache/cash/' cluster/cluster.toml",
        "settings",
        false,
        "unknown field `cash`",
    );
}

#[test]
fn doctor_finds_what_etcd_forbids_and_which_members_are_silent() {
    let cluster = Cluster::unmade();
    let etcd = Etcd::start(&cluster.beside(""), None);
    let ctl = format!("etcdctl --endpoints {} --dial-timeout 30s --command-timeout 30s", etcd.members);
    let as_root = format!("{ctl} --user root:secret");
    cluster.shell(&format!(
        "{ctl} user add root:secret; {ctl} user add fs:right; {ctl} role add fs; {ctl} user grant-role fs fs
         {ctl} role grant-permission fs --prefix readwrite /stripefs/; {ctl} auth enable; echo right > password
         stripefs init --nodes 127.0.0.1,127.0.0.1 --meta-hosts 127.0.0.1 --meta etcd://{} --etcd-user fs --etcd-password-file password",
        etcd.members
    ));
    let contents =
        format!("{as_root} get --prefix '' --write-out fields | grep -v 'MemberID\\|RaftTerm' | cksum");
    let before = cluster.shell(&contents);
    expect(&cluster, "", "etcd-members", true, "all 3 answer");
    expect(&cluster, "", "etcd-quota", true, "of 2 GiB\"");
    // That depends on etcd's release.
    let may_compact = !cluster
        .shell(&format!("{ctl} --user fs:right compact 1 2>&1 || true"))
        .contains("permission denied");
    expect(&cluster, "", "etcd-permissions", may_compact, "compact");
    assert_eq!(cluster.shell(&contents), before);

    let read_only = format!("{as_root} role grant-permission fs --prefix read /stripefs/ > /dev/null");
    expect(&cluster, &read_only, "etcd-permissions", false, "may not read and write");
    cluster.expect_problem("failed", "stripefs may not");
    let root = format!("{as_root} user grant-role fs root > /dev/null");
    expect(&cluster, &root, "etcd-permissions", true, "may read, write and compact");

    let (first, _) = etcd.members.split_once(',').unwrap();
    let cut = format!(
        "nft add table inet cut; nft add chain inet cut in '{{ type filter hook input priority 0; }}'
         nft add rule inet cut in tcp dport {} drop",
        first.replace("127.0.0.1:", "")
    );
    expect(
        &cluster,
        &cut,
        "etcd-members",
        false,
        &format!("2 of etcd's 3 members answer; {first}: no answer"),
    );
    let forget = format!("sed -i 's/{first},//' cluster/cluster.toml");
    expect(&cluster, &forget, "etcd-members", false, "names 2 of etcd's 3");
    expect(
        &cluster,
        "echo wrong > cluster/credentials/etcd-password",
        "etcd-permissions",
        false,
        "authentication failed",
    );
}
