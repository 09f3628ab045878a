//! Several nodes on a host. Each loopback address stands for one.

use stripefs_system_tests::Cluster;

/// The nodes are children of the script, which kills those of the first host and reads everything back.
fn read_without_the_first_host(nodes: &str, layout: &str) {
    let cluster = Cluster::unmade();
    let printed = cluster.shell(&format!(
        "nodes='{nodes}' doomed=() others=()
         trap 'kill -9 ${{doomed[*]}} ${{others[*]}} 2> /dev/null || true' EXIT
         stripefs init --nodes ${{nodes// /,}} --meta-hosts 127.0.0.1 2>&1
         stripefs meta 2> meta.log & others+=($!)
         node=0
         for address in $nodes; do
             stripefs credentials issue node$node --node $node > /dev/null
             (exec stripefs nasd --cluster node$node 2> node$node.log) &
             if [[ $address == ${{nodes%%:*}}:* ]]; then doomed+=($!); else others+=($!); fi
             node=$((node + 1))
         done
         stripefs wait; stripefs mount mnt --daemon
         head -c 3000000 /dev/urandom > data
         for n in {{1..20}}; do cp data mnt/$n; done
         stripefs unmount mnt; stripefs wait
         disown -a; kill -9 ${{doomed[*]}}
         stripefs mount mnt --daemon
         for n in {{1..20}}; do cmp data mnt/$n; done
         cp data mnt/later; sync mnt/later; cmp data mnt/later
         stripefs unmount mnt"
    ));
    assert!(
        printed.contains(layout) && printed.contains("survives the loss of any one machine"),
        "{printed}"
    );
}

fn addresses(sizes: &[u16]) -> String {
    let of_host = |(size, host): (&u16, u16)| {
        (0..*size).map(move |disk| format!("127.0.1.{host}:{}", 7500 + 10 * host + disk))
    };
    Vec::from_iter(sizes.iter().zip(1..).flat_map(of_host)).join(" ")
}

#[test]
fn twelve_nodes_on_four_hosts_lose_one_host_and_no_file() {
    read_without_the_first_host(&addresses(&[3, 3, 3, 3]), "raid6:6+2");
}

#[test]
fn uneven_hosts_lose_the_largest_and_no_file() {
    read_without_the_first_host(&addresses(&[3, 1, 1, 1]), "raid6:3+2");
    read_without_the_first_host(&addresses(&[3, 1]), "raid5:1+1");
    read_without_the_first_host(&addresses(&[4, 1]), "raid6:1+2");
}

#[test]
fn init_and_node_add_say_when_a_machine_cannot_be_lost() {
    let cluster = Cluster::unmade();
    let warning = |arguments: &str| {
        cluster.shell(&format!(
            "rm -rf cluster; stripefs init --meta-hosts 127.0.0.1 {arguments} 2>&1 > /dev/null"
        ))
    };
    assert_eq!(warning("--nodes a:1,a:2,b:1,b:2"), "");
    assert_eq!(
        warning("--nodes a:1,a:2,b:1,b:2 --layout raid5"),
        "stripefs: raid5:3+1 would not survive the loss of a machine; raid6:2+2 would\n"
    );
    cluster.refuses("stripefs init --nodes a --meta-hosts a --cluster lone", 2, "add --layout raid0");
    assert_eq!(
        warning("--nodes 127.0.1.1:1,127.0.1.1:2,127.0.1.1:3"),
        "stripefs: raid5:2+1 would not survive the loss of a machine; all nodes are on one host\n"
    );
    let warnings = cluster.shell(
        "stripefs meta 2> meta.log & trap 'kill $!; wait' EXIT
         for host in 127.0.1.2 127.0.1.3; do stripefs node add $host 2>&1 > /dev/null; done",
    );
    assert_eq!(
        warnings,
        "stripefs: raid5:2+1 would not survive the loss of a machine; raid5:1+1 would\n\
         stripefs: raid5:2+1 will not survive the loss of a machine until the data has moved\n"
    );
}

#[test]
fn a_host_that_is_named_again_gets_another_port_and_one_folder_for_its_nodes() {
    let cluster = Cluster::unmade();
    let printed = cluster.shell(
        "stripefs init --nodes 127.0.1.1,127.0.1.1,127.0.1.2,127.0.1.1 --meta-hosts 127.0.0.1 > /dev/null
         stripefs credentials issue two --host 127.0.1.2 > /dev/null
         stripefs meta 2> meta.log & trap 'kill $!; wait' EXIT
         for places in 127.0.1.2 127.0.1.2,127.0.1.2,127.0.1.2,127.0.1.3 127.0.1.3; do stripefs node add $places > /dev/null; done
         stripefs credentials issue two --host 127.0.1.2 2>&1 > /dev/null | grep -o stripefs-nasd@NODE
         grep ^node_addresses two/cluster.toml | grep -oE '[0-9]:[0-9]+' | xargs; cd two/credentials; echo *.key",
    );
    assert_eq!(
        printed,
        "stripefs-nasd@NODE\n1:7401 1:7403 2:7401 1:7404 2:7403 2:7404 3:7401\nnode-2.key node-4.key node-5.key\n"
    );
    cluster.refuses("stripefs credentials issue none --host elsewhere", 2, "no node is on \"elsewhere\"");
    cluster.refuses("stripefs init --nodes a:1,a:1 --meta-hosts a --cluster twice", 2, "named twice");
}
