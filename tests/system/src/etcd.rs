//! Three etcd servers on loopback.

use std::fs::File;
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};

use rustix::process::Signal;

use crate::{eventually, succeed};

pub struct Etcd {
    servers: Vec<Child>,
    folder: PathBuf,
    /// For each server: the flags that say who it is, and the rest.
    flags: Vec<[String; 2]>,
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
        let flags = |name: usize| {
            let (client, peer) =
                (format!("http{}://{}", tls.map_or("", |_| "s"), clients[name]), &peers[name]);
            [
                format!(
                    "--name {name} --data-dir etcd-{name} --initial-cluster {cluster} --initial-advertise-peer-urls http://{peer}"
                ),
                format!(
                    "--listen-client-urls {client} --advertise-client-urls {client} --listen-peer-urls http://{peer} {}",
                    tls.unwrap_or_default()
                ),
            ]
        };
        let (flags, members) = ((0..3).map(flags).collect(), clients.join(","));
        let mut etcd = Self { servers: Vec::new(), folder: folder.into(), flags, members };
        etcd.serve();
        etcd
    }

    fn serve(&mut self) {
        for (name, flags) in self.flags.iter().enumerate() {
            // For a share of the processor of its own, as the other daemons have.
            let server = Command::new("setsid")
                .arg("etcd")
                .args(flags.join(" ").split_whitespace())
                // No test cuts the power, and a sync behind other tests' writes can outlast a lease.
                .arg("--unsafe-no-fsync")
                .current_dir(&self.folder)
                .stderr(File::create(self.folder.join(format!("etcd-{name}.log"))).unwrap())
                .spawn();
            self.servers.push(server.unwrap());
        }
    }

    fn stop(&mut self) {
        self.servers.drain(..).for_each(|mut server| _ = server.kill().and_then(|()| server.wait()).unwrap());
    }

    fn control(&self, arguments: &str) -> Command {
        let mut command = Command::new("timeout");
        command.args(["60", "etcdctl", "--endpoints"]).args(self.members.split(',').take(1));
        command.args(arguments.split_whitespace()).env("ETCDCTL_API", "3").current_dir(&self.folder);
        command
    }

    pub fn signal(&self, member: usize, signal: Signal) {
        crate::signal(&self.servers[member].id().into(), signal);
    }

    /// Restarts every member.
    pub fn set_quota(&mut self, bytes: u64) {
        self.stop();
        self.flags.iter_mut().for_each(|[_, flags]| *flags += &format!(" --quota-backend-bytes {bytes}"));
        self.serve();
        self.await_leader();
    }

    fn await_leader(&self) {
        eventually("etcd had a leader", || self.control("get key").output().unwrap().status.success());
    }

    /// Starts every member again without its data.
    pub fn wipe(&mut self) {
        self.stop();
        (0..3).for_each(|name| std::fs::remove_dir_all(self.folder.join(format!("etcd-{name}"))).unwrap());
        self.serve();
    }

    pub fn save_snapshot(&self) {
        succeed(&mut self.control("snapshot save etcd-snapshot"));
    }

    /// Puts every member back to the snapshot.
    pub fn restore_snapshot(&mut self) {
        self.stop();
        for (name, [identity, _]) in self.flags.iter().enumerate() {
            std::fs::remove_dir_all(self.folder.join(format!("etcd-{name}"))).unwrap();
            succeed(&mut self.control(&format!("snapshot restore etcd-snapshot {identity}")));
        }
        self.serve();
        self.await_leader();
    }
}

impl Drop for Etcd {
    fn drop(&mut self) {
        self.stop();
    }
}
