//! Talking to a running cluster.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use parking_lot::Mutex;
use stripefs_driver::{DEFAULT_PATIENCE, Driver, Session, ask_meta, until_reached};
use stripefs_wire::credentials::Credentials;
use stripefs_wire::map::Roster;
use stripefs_wire::meta::{MetaOperation, Overview, SessionKind};
use stripefs_wire::meta_calls::MetaCall;
use stripefs_wire::node::{NodeReply, NodeRequest, NodeStatus, Operation};
use stripefs_wire::node_calls::{self, NodeCall};
use stripefs_wire::quic::{Door, QuicClient};
use stripefs_wire::{Call, Identity, NodeId, Peer, SessionId, SystemClock, Transport, meta_calls};

use crate::Usage;
use crate::local::{Cluster, MountRecord, Process, RETIRED};

/// For what should be answered at once, and for work.
const GLANCE_PATIENCE: Duration = Duration::from_secs(3);
const WORK_PATIENCE: Duration = Duration::from_secs(600);

pub fn is_out_of_reach(error: &anyhow::Error) -> bool {
    error.downcast_ref().is_some_and(stripefs_driver::Error::is_meta_away)
}

pub struct Remote<'a> {
    pub cluster: &'a Cluster,
    transport: Arc<QuicClient>,
    /// As the map last had them, or else the configuration.
    node_addresses: Mutex<Vec<String>>,
}

impl<'a> Remote<'a> {
    pub fn new(cluster: &'a Cluster, identity: Identity) -> Result<Self> {
        let (transport, node_addresses) = (
            Arc::new(QuicClient::new(cluster.credentials(identity)?)?),
            Mutex::new(cluster.config.node_addresses.clone()),
        );
        Ok(Self { cluster, transport, node_addresses })
    }

    /// For commands that only look.
    pub fn observer(cluster: &'a Cluster) -> Result<Self> {
        let mut roles = vec![Identity::Admin, Identity::Client, Identity::Meta];
        roles.extend(cluster.folder.own_nodes()?.into_iter().map(Identity::Node));
        let held = roles.into_iter().find(|role| Credentials::exist(&cluster.folder.credentials(), *role));
        Self::new(cluster, held.unwrap_or(Identity::Client))
    }

    pub fn node_addresses(&self) -> Vec<String> {
        self.node_addresses.lock().clone()
    }

    /// Takes in a list in which a node that has retired has no address.
    pub fn learn_addresses(&self, addresses: Vec<String>) {
        *self.node_addresses.lock() = addresses
            .into_iter()
            .map(|address| if address.is_empty() { RETIRED.into() } else { address })
            .collect();
    }

    /// Counting those that have retired.
    pub fn node_ids(&self) -> impl Iterator<Item = NodeId> + use<> {
        (0..self.node_addresses.lock().len() as u32).map(NodeId)
    }

    pub fn is_retired(&self, node: NodeId) -> bool {
        self.node_addresses.lock().get(node.0 as usize).is_none_or(|address| address == RETIRED)
    }

    pub fn members(&self) -> Vec<NodeId> {
        self.node_ids().filter(|node| !self.is_retired(*node)).collect()
    }

    /// Learns of nodes that were added from another machine.
    pub async fn refresh(&self) {
        if !self.cluster.config.local {
            // Without the service, the configuration's list has to do.
            let _current_or_not = self.glance().await;
        }
    }

    /// Checks a number that the user gave.
    pub async fn member(&self, number: u32) -> Result<NodeId> {
        self.refresh().await;
        let count = self.node_ids().count();
        ensure!(
            (number as usize) < count,
            Usage(format!("there is no node {number}; the nodes are 0 to {}", count - 1))
        );
        ensure!(
            !self.is_retired(NodeId(number)),
            Usage(format!("node {number} has been drained, and has left the cluster"))
        );
        Ok(NodeId(number))
    }

    /// Brings the configuration's list of nodes up to date with the map.
    pub async fn record_nodes(&self) -> Result<()> {
        self.overview().await?;
        let mut config = self.cluster.folder.clone().open()?.config;
        config.node_addresses = self.node_addresses();
        self.cluster.folder.write_config(&config)
    }

    /// Saves waiting for an answer from a process that is not there.
    fn check_running(&self, process: Process) -> Result<()> {
        if !self.cluster.config.local {
            return Ok(());
        }
        match (process.pid(&self.cluster.folder)?, process) {
            (Some(_), _) => Ok(()),
            (None, Process::Node(node)) => {
                bail!("{process} is not running; start it with `stripefs node start {node}`")
            }
            (None, _) => bail!("{process} is not running; start the cluster with `stripefs up`"),
        }
    }

    /// Waits for a service that is busy, starting or failing over, so `call` may run twice.
    pub async fn ask_meta<T>(&self, call: impl Into<MetaCall<T>>) -> Result<T> {
        self.ask_meta_in(SessionId(0), call, DEFAULT_PATIENCE).await
    }

    pub async fn ask_meta_once<T>(&self, call: impl Into<MetaCall<T>>) -> Result<T> {
        self.ask_meta_in(SessionId(0), call, Duration::ZERO).await
    }

    async fn ask_meta_in<T>(
        &self,
        session: SessionId,
        call: impl Into<MetaCall<T>>,
        repeat_for: Duration,
    ) -> Result<T> {
        self.check_running(Process::Meta)?;
        let (peer, Call { request, reader }) = (self.cluster.config.peer(Identity::Meta), call.into());
        let patience = if matches!(request, MetaOperation::Overview | MetaOperation::InspectEngine) {
            GLANCE_PATIENCE
        } else {
            WORK_PATIENCE
        };
        let ask = || {
            ask_meta(&*self.transport, &peer, session, Call { request: request.clone(), reader }, patience)
        };
        Ok(until_reached(repeat_for, ask).await?)
    }

    pub async fn overview(&self) -> Result<Overview> {
        Ok(self.take_in(self.ask_meta(meta_calls::overview()).await?))
    }

    /// Gives up soon, so it is for callers that can do without the answer.
    pub async fn glance(&self) -> Result<Overview> {
        Ok(self.take_in(self.ask_meta_once(meta_calls::overview()).await?))
    }

    fn take_in(&self, overview: Overview) -> Overview {
        self.transport.revoke(&overview.map.revoked);
        self.learn_addresses(Roster::of(&overview.map).addresses);
        overview
    }

    /// Whether the metadata process at one address is active or stands by.
    pub async fn knock(&self, address: &str) -> Result<Door> {
        let peer = Peer { address: address.into(), identity: Identity::Meta };
        Ok(tokio::time::timeout(GLANCE_PATIENCE, self.transport.knock(&peer))
            .await
            .ok()
            .context("no answer")??)
    }

    pub async fn ask_node<T>(&self, node: NodeId, call: impl Into<NodeCall<T>>) -> Result<T> {
        let Call { request: operation, reader } = call.into();
        ensure!(!self.is_retired(node), "it has been drained, and has left the cluster");
        self.check_running(Process::Node(node))?;
        let patience =
            if matches!(operation, Operation::Status) { GLANCE_PATIENCE } else { DEFAULT_PATIENCE };
        let (peer, mut request) = (
            Peer {
                address: self.node_addresses.lock().get(node.0 as usize).cloned().unwrap_or_default(),
                identity: Identity::Node(node),
            },
            NodeRequest::from(operation),
        );
        let reply = stripefs_wire::call::<NodeReply>(&*self.transport, &peer, &mut request, patience).await;
        reply
            .map_err(anyhow::Error::from)
            .and_then(|reply| Ok(reader.read(reply.result?)?))
            .with_context(|| format!("node {node}"))
    }

    pub async fn node_status(&self, node: NodeId) -> Result<NodeStatus> {
        self.ask_node(node, node_calls::status()).await
    }

    /// The caller must run it.
    pub async fn driver(&self, kind: SessionKind, patience: Duration) -> Result<Arc<Driver>> {
        self.driver_at(self.cluster.config.peer(Identity::Meta).address, kind, patience).await
    }

    pub async fn driver_at(
        &self,
        address: String,
        kind: SessionKind,
        patience: Duration,
    ) -> Result<Arc<Driver>> {
        let meta = Peer { address, identity: Identity::Meta };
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
            self.ask_meta_in(mount.session, MetaOperation::End(mount.session), DEFAULT_PATIENCE).await?;
            mount.remove(&self.cluster.folder)?;
        }
        Ok(())
    }
}
