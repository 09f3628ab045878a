//! Three etcd servers on loopback.

use std::fs::File;
use std::net::TcpListener;
use std::path::Path;
use std::process::{Child, Command};

pub struct Etcd {
    servers: Vec<Child>,
    /// As `host:port`, with commas between.
    pub members: String,
}

impl Etcd {
    /// With `tls`, clients must use TLS, and those are the flags that say how.
    pub fn start(folder: &Path, tls: Option<&str>) -> Self {
        let listeners = [(); 6].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
        let addresses = listeners.map(|listener| listener.local_addr().unwrap().to_string());
        let (clients, peers) = addresses.split_at(3);
        let cluster =
            Vec::from_iter(peers.iter().enumerate().map(|(name, peer)| format!("{name}=http://{peer}")))
                .join(",");
        let start = |name: usize| {
            let (client, peer) =
                (format!("http{}://{}", tls.map_or("", |_| "s"), clients[name]), &peers[name]);
            let flags = format!(
                "--name {name} --data-dir etcd-{name} --initial-cluster {cluster} --listen-client-urls {client} --advertise-client-urls {client}
                 --listen-peer-urls http://{peer} --initial-advertise-peer-urls http://{peer} {}",
                tls.unwrap_or_default()
            );
            // For a share of the processor of its own, as the other daemons have.
            Command::new("setsid")
                .arg("etcd")
                .args(flags.split_whitespace())
                // No test cuts the power, and a sync behind other tests' writes can outlast a lease.
                .arg("--unsafe-no-fsync")
                .current_dir(folder)
                .stderr(File::create(folder.join(format!("etcd-{name}.log"))).unwrap())
                .spawn()
                .unwrap()
        };
        Self { servers: (0..3).map(start).collect(), members: clients.join(",") }
    }
}

impl Drop for Etcd {
    fn drop(&mut self) {
        self.servers.iter_mut().for_each(|server| _ = server.kill().and_then(|()| server.wait()).unwrap());
    }
}
