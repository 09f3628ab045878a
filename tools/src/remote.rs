//! Talking to a running cluster.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use stripefs_driver::{DEFAULT_PATIENCE, Driver, Session, ask_meta};
use stripefs_wire::meta::{MetaAnswer, MetaOperation, Overview, SessionKind};
use stripefs_wire::node::{Answer, NodeReply, NodeRequest, NodeStatus, Operation};
use stripefs_wire::quic::QuicClient;
use stripefs_wire::{Identity, NodeId, SessionId, SystemClock};

use crate::local::{Cluster, MountRecord, Process};

/// For what should be answered at once, and for work.
const GLANCE_PATIENCE: Duration = Duration::from_secs(3);
const WORK_PATIENCE: Duration = Duration::from_secs(600);

pub struct Remote<'a> {
    pub cluster: &'a Cluster,
    transport: Arc<QuicClient>,
}

impl<'a> Remote<'a> {
    pub fn new(cluster: &'a Cluster, identity: Identity) -> Result<Self> {
        Ok(Self { cluster, transport: Arc::new(QuicClient::new(cluster.credentials(identity)?)?) })
    }

    /// Saves waiting for an answer from a process that is not there.
    fn check_running(&self, process: Process) -> Result<()> {
        match (process.pid(&self.cluster.folder)?, process) {
            (Some(_), _) => Ok(()),
            (None, Process::Node(node)) => {
                bail!("{process} is not running; start it with `stripefs node start {node}`")
            }
            (None, _) => bail!("{process} is not running; start the cluster with `stripefs up`"),
        }
    }

    pub async fn ask_meta(&self, operation: MetaOperation) -> Result<MetaAnswer> {
        self.check_running(Process::Meta)?;
        let patience =
            if matches!(operation, MetaOperation::Overview) { GLANCE_PATIENCE } else { WORK_PATIENCE };
        Ok(ask_meta(
            &*self.transport,
            &self.cluster.config.peer(Identity::Meta),
            SessionId(0),
            operation,
            patience,
        )
        .await?)
    }

    pub async fn overview(&self) -> Result<Overview> {
        match self.ask_meta(MetaOperation::Overview).await? {
            MetaAnswer::Overview(overview) => Ok(overview),
            _ => bail!(stripefs_driver::Error::unexpected_answer()),
        }
    }

    pub async fn ask_node(&self, node: NodeId, operation: Operation) -> Result<Answer> {
        self.check_running(Process::Node(node))?;
        let patience =
            if matches!(operation, Operation::Status) { GLANCE_PATIENCE } else { DEFAULT_PATIENCE };
        let (peer, mut request) = (
            self.cluster.config.peer(Identity::Node(node)),
            NodeRequest { route: None, settled: Vec::new(), operation },
        );
        let reply = stripefs_wire::call::<NodeReply>(&*self.transport, &peer, &mut request, patience).await;
        reply
            .map_err(anyhow::Error::from)
            .and_then(|reply| Ok(reply.result?))
            .with_context(|| format!("node {node}"))
    }

    pub async fn node_status(&self, node: NodeId) -> Result<NodeStatus> {
        match self.ask_node(node, Operation::Status).await? {
            Answer::Status(status) => Ok(status),
            _ => bail!(stripefs_driver::Error::unexpected_answer()),
        }
    }

    /// The caller must run it.
    pub async fn driver(&self, kind: SessionKind, patience: Duration) -> Result<Arc<Driver>> {
        let meta = self.cluster.config.peer(Identity::Meta);
        let session =
            Session::start(self.transport.clone(), meta, kind, Arc::new(SystemClock), patience).await?;
        Ok(Driver::new(self.transport.clone(), session))
    }

    pub async fn with_driver<T>(&self, work: impl AsyncFnOnce(&Driver) -> Result<T>) -> Result<T> {
        self.check_running(Process::Meta)?;
        let driver = self.driver(SessionKind::Tool, DEFAULT_PATIENCE).await?;
        let result = tokio::select! {
            () = driver.run() => unreachable!("a driver runs for ever"),
            result = work(&driver) => result,
        };
        let ended = driver.session.end().await;
        result.and_then(|result| Ok(ended.map(|()| result)?))
    }

    /// Ends the sessions of mounts that have died, so that nobody waits for their leases.
    pub async fn bury_dead_mounts(&self) -> Result<()> {
        self.check_running(Process::Meta)?;
        for mount in MountRecord::all(&self.cluster.folder)?.iter().filter(|mount| mount.pid.is_none()) {
            crate::local::mountpoint::clear_if_dead(&mount.path)?;
            self.ask_meta(MetaOperation::End(mount.session)).await?;
            mount.remove(&self.cluster.folder)?;
        }
        Ok(())
    }
}
