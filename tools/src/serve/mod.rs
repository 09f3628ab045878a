//! The long-running processes: a node, the metadata service with its healer, and a mount.

mod meta;
mod mount;
mod node;
mod relay;
mod site;

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use anyhow::{Context, Result};
use futures_util::FutureExt;
use stripefs_wire::quic::QuicServer;
use stripefs_wire::{Identity, NodeId};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tracing_subscriber::field::MakeExt;
use tracing_subscriber::fmt::format::debug_fn;

pub use self::meta::meta;
pub use self::mount::mount;
pub use self::node::{node, only_node};
use crate::address::port_of;
use crate::cli::ServeCommand;
use crate::local::{Child, Cluster, Folder, SiteGroup};
use crate::{Usage, printable};

/// The signals that ask a process to stop. They are caught from when this is made.
pub struct StopSignals {
    signals: [Signal; 3],
    has_come: bool,
}

impl StopSignals {
    pub fn catch() -> Result<Self> {
        let signals = [
            signal(SignalKind::interrupt())?,
            signal(SignalKind::terminate())?,
            signal(SignalKind::hangup())?,
        ];
        Ok(Self { signals, has_come: false })
    }

    pub async fn received(&mut self) {
        futures_util::future::select_all(self.signals.iter_mut().map(|signal| Box::pin(signal.recv()))).await;
        self.has_come = true;
    }

    pub fn has_come(&mut self) -> bool {
        self.has_come || self.received().now_or_never().is_some()
    }
}

pub fn start_logging() {
    let level = std::env::var("STRIPEFS_LOG")
        .ok()
        .and_then(|level| level.parse().ok())
        .unwrap_or(tracing::Level::INFO);
    // A full disk must not turn each log line into a crash.
    tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .with_max_level(level)
        .with_target(false)
        .fmt_fields(
            debug_fn(|line, _, value| line.write_str(&printable(&format!("{value:?}")))).delimited(" "),
        )
        .log_internal_errors(false)
        .init();
}

pub async fn run(folder: Folder, command: ServeCommand) -> Result<()> {
    // Ctrl-C must reach `up` alone, which stops the rest in order. A group leader is apart already.
    let _is_apart = rustix::process::setsid();
    start_logging();
    let serve = async {
        let announce = || Child::tell_parent(Ok(()));
        match command {
            ServeCommand::Node { id } => node(&folder.open()?, NodeId(id), None, announce).await,
            ServeCommand::Meta => meta(&folder.open()?, None, announce).await,
            ServeCommand::Mount(arguments) => mount(&folder.open()?, &arguments, announce).await,
            ServeCommand::Relay => relay::relay(&SiteGroup::open(&folder)?, announce).await,
        }
    };
    serve.await.inspect_err(|error| Child::tell_parent(Err(error)))
}

/// Without an address, a local cluster's process listens on loopback and any other everywhere.
fn listen(cluster: &Cluster, identity: Identity, given: Option<SocketAddr>) -> Result<QuicServer> {
    let bind = |address: SocketAddr| {
        let credentials = cluster.credentials(identity)?;
        QuicServer::bind(address, credentials).with_context(|| format!("cannot listen on {address}"))
    };
    let known = cluster.config.peer(identity).address;
    if let Some(address) = given.or(known.parse().ok().filter(|_| cluster.config.local)) {
        return bind(address);
    }
    bind(everywhere(&known).ok_or_else(|| {
        Usage(format!("cluster.toml does not give {identity} one port; add --listen ADDRESS:PORT"))
    })?)
}

/// Every interface, at the port that all of `addresses` have.
fn everywhere(addresses: &str) -> Option<SocketAddr> {
    let mut ports = BTreeSet::from_iter(addresses.split(',').map(port_of));
    let port = ports.pop_first()?.filter(|_| ports.is_empty())?;
    let has_ipv6 = UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0)).is_ok();
    Some(if has_ipv6 { (Ipv6Addr::UNSPECIFIED, port).into() } else { (Ipv4Addr::UNSPECIFIED, port).into() })
}
