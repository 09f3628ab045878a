//! Giving orders to the nodes.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use stripefs_driver::{Driver, Error, Result};
use stripefs_wire::map::ClusterMap;
use stripefs_wire::node::Route;
use stripefs_wire::node_calls::{self, NodeCall};
use stripefs_wire::{Boot, NodeId, ObjectId};
use tokio::time::timeout;

use crate::metadata::Metadata;

const NEW_NODE_INTERVAL: Duration = Duration::from_millis(500);

pub(crate) struct Nodes {
    pub meta: Arc<dyn Metadata>,
    pub driver: Arc<Driver>,
}

impl Nodes {
    /// Runs `job` for each node, and for each that is added. Never returns.
    pub async fn for_every_node<Job: Future<Output = ()>>(&self, job: impl Fn(NodeId) -> Job) {
        let mut jobs = FuturesUnordered::new();
        loop {
            jobs.extend(self.meta.cluster().map.node_ids().skip(jobs.len()).map(&job));
            let _none_ends = timeout(NEW_NODE_INTERVAL, jobs.next()).await;
        }
    }

    /// Calls a node in the start that it last reported, whatever state the map has it in.
    pub async fn administer<T>(
        &self,
        map: &ClusterMap,
        node: NodeId,
        boot: Boot,
        call: impl Into<NodeCall<T>>,
    ) -> Result<T> {
        let peer =
            map.peer(node).filter(|_| self.meta.marks().has_compared(node)).ok_or(Error::Unavailable)?;
        self.driver.maintenance().call(&peer, node, Route { epoch: map.epoch, boot }, call).await
    }

    pub async fn administer_member<T>(
        &self,
        map: &ClusterMap,
        node: NodeId,
        call: impl Into<NodeCall<T>>,
    ) -> Result<T> {
        self.administer(map, node, map.node(node).ok_or(Error::Unavailable)?.boot, call).await
    }

    pub async fn delete(&self, map: &ClusterMap, node: NodeId, objects: Vec<Range<ObjectId>>) -> Result<()> {
        if !self.meta.marks().is_vouched_for() {
            return Err(Error::Unavailable);
        }
        while self.administer_member(map, node, node_calls::delete(objects.clone())).await? {}
        Ok(())
    }
}
