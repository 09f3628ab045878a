//! Giving orders to the nodes.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use stripefs_driver::{Driver, Error, Result};
use stripefs_wire::map::ClusterMap;
use stripefs_wire::node::{AdminOperation, Answer, Operation, Route};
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
    pub async fn administer(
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

    pub async fn administer_member(
        &self,
        map: &ClusterMap,
        node: NodeId,
        operation: AdminOperation,
    ) -> Result<Answer> {
        self.administer(map, node, map.node(node).ok_or(Error::Unavailable)?.boot, operation).await
    }

    pub async fn delete(&self, map: &ClusterMap, node: NodeId, objects: Vec<Range<ObjectId>>) -> Result<()> {
        while let Answer::Deleted { more: true } =
            self.administer_member(map, node, AdminOperation::Delete(objects.clone())).await?
        {}
        Ok(())
    }
}
