//! The long-running processes: a node, the metadata service with its healer, and a mount.

use std::sync::Arc;

use anyhow::{Context, Result, bail};
use stripefs_driver::{DEFAULT_PATIENCE, Healer};
use stripefs_meta::{Meta, RedbEngine};
use stripefs_mountd::{Filesystem, Mount};
use stripefs_nasd::Node;
use stripefs_wire::meta::SessionKind;
use stripefs_wire::quic::{QuicClient, QuicServer};
use stripefs_wire::{Identity, NodeId, SystemClock};
use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::cli::{self, ServeCommand};
use crate::local::{CHECKPOINT_BYTES, Child, Cluster, Folder, Process};
use crate::remote::Remote;

const LAST_BACKUP_PATIENCE: std::time::Duration = std::time::Duration::from_secs(20);

/// The signals that ask a process to stop. They are caught from when this is made.
pub struct StopSignals([Signal; 3]);

impl StopSignals {
    pub fn catch() -> Result<Self> {
        Ok(Self([
            signal(SignalKind::interrupt())?,
            signal(SignalKind::terminate())?,
            signal(SignalKind::hangup())?,
        ]))
    }

    pub async fn received(&mut self) {
        futures_util::future::select_all(self.0.iter_mut().map(|signal| Box::pin(signal.recv()))).await;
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
        .log_internal_errors(false)
        .init();
}

pub async fn run(folder: Folder, command: ServeCommand) -> Result<()> {
    // Ctrl-C must reach `up` alone, which stops the rest in order. A group leader is apart already.
    let _is_apart = rustix::process::setsid();
    start_logging();
    let serve = async {
        let cluster = &folder.open()?;
        match command {
            ServeCommand::Node { id } => node(cluster, cluster.config.node_id(id)?).await,
            ServeCommand::Meta => meta(cluster).await,
            ServeCommand::Mount(arguments) => mount(cluster, &arguments, || Child::tell_parent(Ok(()))).await,
        }
    };
    serve.await.inspect_err(|error| Child::tell_parent(Err(error)))
}

fn listen(cluster: &Cluster, identity: Identity) -> Result<Arc<QuicServer>> {
    let address = cluster.config.peer(identity).address;
    let server = QuicServer::bind(address.parse()?, &cluster.credentials(identity)?);
    Ok(Arc::new(server.with_context(|| format!("cannot listen on {address}"))?))
}

async fn node(cluster: &Cluster, id: NodeId) -> Result<()> {
    let (presence, mut stop) = (Process::Node(id).claim(&cluster.folder)?, StopSignals::catch()?);
    let (server, path) = (listen(cluster, Identity::Node(id))?, cluster.folder.node(id));
    let node = Node::open(Cluster::volume(&path)?, cluster.config.node(id)?, Arc::new(SystemClock)).await;
    let node = node.with_context(|| format!("cannot open the store in {path:?}"))?;
    let (peers, addresses) =
        (QuicClient::new(cluster.credentials(Identity::Node(id))?)?, cluster.config.node_addresses());
    Child::tell_parent(Ok(()));
    tokio::select! {
        () = server.serve(node.clone()) => bail!("the socket has failed"),
        () = node.run(&peers, &addresses) => {}
        () = stop.received() => {}
    }
    server.close().await;
    node.stop().await?;
    Ok(presence.withdraw()?)
}

async fn meta(cluster: &Cluster) -> Result<()> {
    let (presence, mut stop) = (Process::Meta.claim(&cluster.folder)?, StopSignals::catch()?);
    let (server, path) = (listen(cluster, Identity::Meta)?, cluster.folder.meta());
    let engine = RedbEngine::open(Cluster::volume(&path)?, cluster.config.id(), CHECKPOINT_BYTES);
    let engine = engine.with_context(|| format!("cannot open the store in {path:?}"))?;
    let meta = Meta::open(
        Box::new(engine),
        &cluster.config.node_addresses(),
        cluster.config.policy()?,
        Arc::new(SystemClock),
    )
    .await?;
    let heal_until_stopped = async {
        let driver =
            Remote::new(cluster, Identity::Meta)?.driver(SessionKind::Healer, Healer::PATIENCE).await?;
        let healer = Healer::new(meta.clone(), driver);
        Child::tell_parent(Ok(()));
        let last_backup = async {
            stop.received().await;
            tokio::time::timeout(LAST_BACKUP_PATIENCE, healer.back_up(false)).await
        };
        tokio::select! {
            () = healer.run() => {}
            copies = last_backup => if !matches!(copies, Ok(Ok(_))) {
                tracing::warn!(?copies, "stopping without a last backup");
            },
        }
        anyhow::Ok(())
    };
    tokio::select! {
        () = server.serve(meta.clone()) => bail!("the socket has failed"),
        failure = meta.run_upkeep() => bail!(failure),
        stopped = heal_until_stopped => stopped?,
    }
    server.close().await;
    meta.sync().await?;
    Ok(presence.withdraw()?)
}

/// Calls `announce` once the mount works.
pub async fn mount(cluster: &Cluster, arguments: &cli::Mount, announce: impl FnOnce()) -> Result<()> {
    let (mut presence, mut stop) =
        (Process::Mount(std::process::id()).claim(&cluster.folder)?, StopSignals::catch()?);
    let (path, options) =
        (&arguments.mountpoint, arguments.options.join(",").parse().map_err(anyhow::Error::msg)?);
    let driver =
        match Remote::new(cluster, Identity::Client)?.driver(SessionKind::Mount, DEFAULT_PATIENCE).await {
            Ok(driver) => driver,
            Err(error) => return presence.withdraw().map_err(anyhow::Error::from).and(Err(error)),
        };
    presence.describe_mount(driver.session.id(), path)?;
    tokio::spawn({
        let driver = driver.clone();
        async move { driver.run().await }
    });
    let filesystem = Filesystem::new(driver.clone()).await?;
    tokio::spawn({
        let filesystem = filesystem.clone();
        async move { filesystem.run().await }
    });

    let serve = async {
        let mut mount = Mount::attach(filesystem.clone(), path, options)
            .await
            .with_context(|| format!("cannot mount at {path:?}"))?;
        announce();
        let record_sessions = async {
            loop {
                let session = driver.session.successor(driver.session.id()).await;
                if let Err(error) = presence.describe_mount(session, path) {
                    tracing::warn!(%error, "cannot record the mount's new session");
                }
            }
        };
        tokio::select! {
            never = record_sessions => never,
            unmounted = mount.unmounted() => unmounted.context("the kernel connection failed"),
            () = stop.received() => mount.detach().await.with_context(|| format!("cannot unmount {path:?}")),
        }
    };
    let served = serve.await;
    filesystem.stop().await.context("cannot save all that was written")?;
    presence.withdraw()?;
    served
}
