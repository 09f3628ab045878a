//! The work that keeps a cluster whole. It runs beside the metadata service, with a driver of its own.
//!
//! Internal to stripefs: this crate's API may change in any release.

mod backup;
mod join;
mod metadata;
mod monitor;
mod new_store;
mod rebalance;
mod reclaim;
mod repair;
mod wave;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use parking_lot::Mutex;
use stripefs_driver::{Driver, Error, Result};

use stripefs_wire::map::ClusterMap;
use stripefs_wire::node::{AdminOperation, Answer, Operation, Route};
use stripefs_wire::{Boot, NodeId};
use tokio::sync::Notify;
use tokio::time::timeout;

pub use metadata::{ClusterChange, Metadata};

const NEW_NODE_INTERVAL: Duration = Duration::from_millis(500);

pub struct Healer {
    meta: Arc<dyn Metadata>,
    driver: Arc<Driver>,
    probes: Mutex<BTreeMap<NodeId, monitor::Probe>>,
    /// Rung when a node that is down answers.
    node_returned: Notify,
    /// Rung when nodes have joined.
    repair_wanted: Notify,
    /// Held while marks are being handed out, so that a node is not called whole in the middle.
    marking: tokio::sync::Mutex<()>,
    /// Held for a batch of mends and the rest after it, so that the nodes take turns.
    mending: tokio::sync::Mutex<()>,
    last_backup: tokio::sync::Mutex<Option<backup::LastBackup>>,
    /// Rung to call off an unhurried backup, for one that someone waits for.
    backup_awaited: Notify,
}

impl Healer {
    /// What its driver's session should be given: the healer would rather move on than wait.
    pub const PATIENCE: Duration = Duration::from_secs(2);

    pub fn new(meta: Arc<dyn Metadata>, driver: Arc<Driver>) -> Self {
        let (node_returned, repair_wanted) = (Notify::new(), Notify::new());
        Self {
            meta,
            driver,
            probes: Mutex::default(),
            node_returned,
            repair_wanted,
            marking: Default::default(),
            mending: Default::default(),
            last_backup: Default::default(),
            backup_awaited: Notify::new(),
        }
    }

    /// Never returns.
    pub async fn run(&self) {
        tokio::join!(
            self.driver.run(),
            self.monitor(),
            self.admit(),
            self.repair(),
            self.rebalance(),
            self.reclaim(),
            self.trim_abandoned(),
            self.retire_logs(),
            self.back_up_regularly()
        );
    }

    /// Runs `job` for each node, and for each that is added. Never returns.
    async fn for_every_node<Job: Future<Output = ()>>(&self, job: impl Fn(NodeId) -> Job) {
        let mut jobs = FuturesUnordered::new();
        loop {
            jobs.extend(self.meta.cluster().map.node_ids().skip(jobs.len()).map(&job));
            let _none_ends = timeout(NEW_NODE_INTERVAL, jobs.next()).await;
        }
    }

    /// Calls a node in the start that it last reported, whatever state the map has it in.
    async fn administer(
        &self,
        map: &ClusterMap,
        node: NodeId,
        boot: Boot,
        operation: AdminOperation,
    ) -> Result<Answer> {
        let peer = map.peer(node).ok_or(Error::Unavailable)?;
        self.driver
            .maintenance()
            .call(&peer, node, Route { epoch: map.epoch, boot }, Operation::Admin(operation))
            .await
    }

    async fn administer_member(
        &self,
        map: &ClusterMap,
        node: NodeId,
        operation: AdminOperation,
    ) -> Result<Answer> {
        self.administer(map, node, map.node(node).ok_or(Error::Unavailable)?.boot, operation).await
    }
}

/// Each of the healer's jobs is tried again, so a failure needs only to be told.
fn report(job: &str, result: Result<()>) {
    match result {
        Ok(()) => {}
        Err(Error::Unavailable) => tracing::debug!(job, "waiting for nodes"),
        Err(error) => tracing::warn!(job, %error, "will try again"),
    }
}
