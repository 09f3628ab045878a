//! Machines, racks and standbys. Each loopback address stands for a machine.

use std::fs::File;
use std::process::{Child, Command};

use serde_json::json;
use stripefs_system_tests::{Cluster, Etcd, binary, eventually};

struct Server(Child);

impl Server {
    fn start(cluster: &Cluster, folder: &str, arguments: &str) -> Self {
        let log = File::create(cluster.beside(&format!("{folder}-{arguments}.log"))).unwrap();
        let mut command = Command::new(binary());
        command.args(arguments.split(' ')).arg("--cluster").arg(cluster.beside(folder)).stderr(log);
        Self(command.spawn().unwrap())
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).unwrap();
    }
}

fn start_nodes(cluster: &Cluster, nodes: &[usize]) -> Vec<Server> {
    let start = |node: &usize| {
        cluster.run(&format!("credentials issue node{node} --node {node}"));
        Server::start(cluster, &format!("node{node}"), "nasd")
    };
    nodes.iter().map(start).collect()
}

#[test]
fn a_rack_is_lost_and_no_file() {
    let (cluster, host) = (Cluster::unmade(), |node| format!("127.0.1.{node}"));
    let (nodes, [a, b, c, d]) =
        ([1, 2, 3, 4].map(|node| format!("{}:750{node}", host(node))).join(","), [1, 2, 3, 4].map(host));
    let init = format!("stripefs init --nodes {nodes} --meta-hosts 127.0.0.1 --racks {a},{b}=one");
    cluster.refuses(&format!("{init} --racks {a}=two"), 2, "cannot be in two racks");
    cluster.refuses(&format!("{init} --racks elsewhere=two"), 2, "no node is on host elsewhere");
    let told = cluster.shell(&format!("{init} --racks {c},{d}=two"));
    assert!(told.contains("raid6:2+2") && told.contains("survives the loss of any one rack"), "{told}");
    let (_meta, _kept) = (Server::start(&cluster, "cluster", "meta"), start_nodes(&cluster, &[2, 3]));
    let doomed = start_nodes(&cluster, &[0, 1]);
    cluster.shell(&format!("stripefs wait; stripefs mount mnt --daemon; {}; stripefs wait", super::FILE));
    let status = cluster.status();
    assert_eq!(
        (&status["can_lose"], &status["nodes"][2]["rack"]),
        (&json!({"nodes": 2, "hosts": 2, "racks": 1}), &json!("two"))
    );
    cluster.expect_problem("ok", "The metadata has no standby");

    let warning = cluster
        .shell("mkdir mnt/wide; stripefs layout set mnt/wide raid5 2>&1; touch mnt/wide/file; sync mnt");
    assert_eq!(warning, "stripefs: raid5:3+1 would not survive the loss of a rack; raid6:2+2 would\n");
    cluster.expect_problem("ok", "would not survive the loss of a");
    cluster.shell("rm -r mnt/wide; sync mnt");
    drop(doomed);
    cluster.expect_problem("degraded", "Node 1 is down");
    cluster.shell(&format!("{}; stripefs unmount mnt", super::COMPARE));
}

#[test]
fn a_standby_that_is_down_is_missed() {
    let cluster = Cluster::unmade();
    let etcd = Etcd::start(&cluster.beside(""), None);
    cluster.shell(&format!(
        "stripefs init --nodes 127.0.1.1:7501,127.0.1.2:7502 --meta-hosts 127.0.1.1,127.0.1.2 --meta etcd://{}
         for host in 1 2; do stripefs credentials issue meta$host --meta; done",
        etcd.members
    ));
    let meta =
        |host| Server::start(&cluster, &format!("meta{host}"), &format!("meta --listen 127.0.1.{host}:7400"));
    let (first, _nodes) = (meta(1), start_nodes(&cluster, &[0, 1]));
    assert_eq!(
        cluster.expect_problem("ok", "No metadata process answers at"),
        "Start `stripefs meta` there."
    );
    let _second = meta(2);
    cluster.expect_no_problem();
    drop(first);
    eventually("the other was missed", || {
        cluster.status()["problems"].to_string().contains("127.0.1.1:7400, so none stands by")
    });
}
