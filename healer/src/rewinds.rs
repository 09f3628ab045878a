//! Copies from the past: giving the nodes the marks to remember, and mending a node that is found to be one.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use stripefs_driver::Result;
use stripefs_meta::Cluster;
use stripefs_wire::marks::PeerMarks;
use stripefs_wire::node::AdminOperation;
use stripefs_wire::{Boot, NodeId, node_calls};
use tokio::time::{sleep, timeout};

use crate::metadata::Metadata;
use crate::monitor::{Answer, Monitor};
use crate::nodes::Nodes;
use crate::report::report;

const INTERVAL: Duration = Duration::from_millis(500);
/// A node that has gone must not hold up a stop.
const PARTING_PATIENCE: Duration = Duration::from_millis(500);

pub(crate) struct Rewinds {
    pub meta: Arc<dyn Metadata>,
    pub nodes: Arc<Nodes>,
    pub monitor: Arc<Monitor>,
}

impl Rewinds {
    pub async fn run(&self) {
        let watch = async |node| {
            let mut told = None;
            loop {
                sleep(INTERVAL).await;
                report("give a node its marks", self.tell_marks(node, &mut told).await);
                if self.meta.marks().rewound().contains(&node) {
                    report("mend an old copy", self.start_over(node).await);
                }
            }
        };
        self.nodes.for_every_node(watch).await;
    }

    /// For a stop, after which a copy from its last moments would otherwise pass for the store.
    pub async fn exchange_marks(&self) -> Result<()> {
        let nodes =
            || self.meta.cluster().map.node_ids().filter(|node| self.monitor.status_of(*node).is_some());
        join_all(nodes().map(|node| timeout(PARTING_PATIENCE, self.monitor.probe(node)))).await;
        self.meta.sync().await?;
        join_all(nodes().map(async |node| timeout(PARTING_PATIENCE, self.tell_marks(node, &mut None)).await))
            .await;
        Ok(())
    }

    async fn tell_marks(&self, node: NodeId, told: &mut Option<(Boot, PeerMarks)>) -> Result<()> {
        let status = self.monitor.status_of(node).filter(|_| self.meta.marks().is_vouched_for());
        let Some(status) = status else { return Ok(()) };
        let news = (status.boot, self.meta.marks().for_node(node));
        if told.as_ref() != Some(&news) {
            let remember = AdminOperation::Remember(news.1.clone());
            self.nodes.administer(&self.meta.cluster().map, node, status.boot, remember).await?;
            *told = Some(news);
        }
        Ok(())
    }

    /// Leaves the node as it is until the others can rebuild it, or an administrator trusts it.
    async fn start_over(&self, node: NodeId) -> Result<()> {
        let Answer::Rewound(boot) = self.monitor.ask(node).await? else { return Ok(()) };
        let latest = boot.max(self.meta.marks().last_start_of(node));
        let is_whole = |cluster: &Cluster, other: NodeId| {
            let status = self.monitor.status_of(other);
            status.is_some_and(|status| status.boot == cluster.map.nodes[other.0 as usize].boot)
                && self.meta.marks().hearsay_of(other).is_none()
        };
        let order = |cluster: &mut Cluster| {
            let pending = cluster.pending_start_over(node, latest);
            if pending.is_some()
                || cluster.awaits_empty_store(node, latest)
                || !cluster.can_rebuild(node, |other| is_whole(cluster, other))
            {
                return pending;
            }
            // It may be the only witness of what another node missed, which then has to return first.
            cluster.order_start_over(node, latest, false).ok().map(|()| cluster.start_overs[&node])
        };
        let Some(order) = self.meta.update_cluster(order).await? else { return Ok(()) };
        let fate =
            if order.is_trusted { "serves them as they are" } else { "keeps them until it has been rebuilt" };
        tracing::warn!("Node {node} has blocks from the past, and {fate}.");
        let map = &self.meta.cluster().map;
        while self.nodes.administer(map, node, boot, node_calls::start_over(order)).await? {}
        self.monitor.probe(node).await.map(drop)
    }
}
