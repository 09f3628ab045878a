//! Telling a node of the writes that its siblings hold, and that it lacks or may lack.

use std::sync::Arc;

use futures_util::future::try_join_all;
use stripefs_driver::{Error, Result};
use stripefs_wire::map::{ClusterMap, Duty, NodeState};
use stripefs_wire::node::{AdminOperation, MAX_LIST_ENTRIES, Unsettled};
use stripefs_wire::{Boot, NodeId, node_calls};
use tokio::sync::{Mutex, MutexGuard};

use crate::metadata::Metadata;
use crate::nodes::Nodes;

pub(crate) struct Handover {
    meta: Arc<dyn Metadata>,
    nodes: Arc<Nodes>,
    marking: Mutex<()>,
}

impl Handover {
    pub fn new(meta: Arc<dyn Metadata>, nodes: Arc<Nodes>) -> Self {
        Self { meta, nodes, marking: Mutex::default() }
    }

    /// Held while marks are being handed out, so that a node is not called whole in the middle.
    pub async fn turn(&self) -> MutexGuard<'_, ()> {
        self.marking.lock().await
    }

    pub async fn hand_over_doubts(&self, map: &ClusterMap, source: NodeId, boot: Boot) -> Result<()> {
        // A write that a node which stayed up never got was never acknowledged, so that node is
        // left to deny it. One that left the node out is another matter.
        let should_doubt = |target: NodeId, write: &Unsettled| match map.state(target) {
            NodeState::Down => false,
            NodeState::Joining => write.linkage.nodes().any(|named| named == target),
            _ => map.state(source) == NodeState::Joining && write.linkage.missed.contains(&target),
        };
        let mut after = None;
        loop {
            let listing = node_calls::list_unsettled(after, false);
            let page = self.nodes.administer(map, source, boot, listing).await?;
            let tell = async |target: NodeId| {
                let doubted: Vec<Unsettled> =
                    page.iter().filter(|write| should_doubt(target, write)).cloned().collect();
                if !doubted.is_empty() {
                    self.nodes
                        .administer_member(map, target, AdminOperation::Mark { doubted, stale: Vec::new() })
                        .await?;
                }
                Ok::<(), Error>(())
            };
            try_join_all(map.node_ids().filter(|target| *target != source).map(tell)).await?;
            match page.get(MAX_LIST_ENTRIES - 1) {
                Some(last) => after = Some(last.place()),
                None => return Ok(()),
            }
        }
    }

    pub async fn hand_over_missed(
        &self,
        map: &ClusterMap,
        source: NodeId,
        boot: Boot,
        target: NodeId,
    ) -> Result<()> {
        let mut after = None;
        loop {
            let listing = node_calls::list_missed(target, after);
            let page = self.nodes.administer(map, source, boot, listing).await?;
            let Some(last) = page.last() else { return Ok(()) };
            after = Some(last.write);
            if map.state(target) == NodeState::Up {
                self.meta
                    .update_cluster(|cluster| cluster.advance(target, map.epoch, NodeState::CatchingUp))
                    .await?;
            }
            if map.duty(target) != Duty::Retired {
                let stale = page.iter().map(|missed| missed.write).collect();
                self.nodes
                    .administer_member(map, target, AdminOperation::Mark { doubted: Vec::new(), stale })
                    .await?;
            }
            self.nodes.administer(map, source, boot, AdminOperation::ForgetMissed(page)).await?;
        }
    }
}
