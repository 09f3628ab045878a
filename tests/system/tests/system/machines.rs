//! Several machines, set up by the deployment page's own commands. The scripts are in `machines/`.

mod hosts;

use std::collections::BTreeMap;

use stripefs_system_tests::Cluster;

/// The longest pause of the load in each part of the script, in seconds.
fn pauses(script: &str) -> BTreeMap<String, f64> {
    let cluster = Cluster::unmade();
    let printed = cluster.shell(&format!(
        "unshare --net --mount --pid --fork --kill-child --mount-proc \"$REPOSITORY/tests/system/machines/{script}\" || {{
             tail -n 20 machines/*/stripefs-*.log stripefs/logs/*; false
         }}"
    ));
    let mut pauses = BTreeMap::<String, f64>::new();
    for (millis, what) in printed.lines().filter_map(|line| line.strip_prefix("pause ")?.split_once(' ')) {
        let longest = pauses.entry(what.into()).or_default();
        *longest = longest.max(millis.parse::<f64>().unwrap() / 1000.0);
    }
    println!("{pauses:#?}");
    pauses
}

#[test]
fn each_of_four_machines_with_three_nodes_is_cut_off_and_no_call_fails() {
    let pauses = pauses("outages.sh");
    for cut in ["three nodes", "the active metadata process", "the etcd leader"] {
        assert!(pauses[cut] < 10.0, "{pauses:?}");
    }
}

#[test]
fn credentials_nodes_disks_and_etcd_s_contents_are_replaced_without_a_loss() {
    assert_eq!(
        Vec::from_iter(pauses("upkeep.sh").into_keys()),
        ["a handover", "a renewal", "adding and draining"]
    );
}
