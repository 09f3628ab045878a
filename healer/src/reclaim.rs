//! Freeing the data of deleted files.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use stripefs_driver::{Error, Result};
use stripefs_wire::NodeId;
use stripefs_wire::map::{ClusterMap, Duty, NodeState};
use tokio::time::{Instant, timeout};

use crate::metadata::Metadata;
use crate::nodes::Nodes;
use crate::report::report;
use crate::tails::Tails;

const RECLAIM_INTERVAL: Duration = Duration::from_millis(500);
/// How long deletions wait for a backup, while no node has the changes that ordered them.
const BACKUP_PATIENCE: Duration = Duration::from_secs(60);
const OBJECTS_PER_REQUEST: usize = 1024;

pub(crate) struct Reclaimer {
    pub meta: Arc<dyn Metadata>,
    pub nodes: Arc<Nodes>,
    pub tails: Arc<Tails>,
}

impl Reclaimer {
    pub async fn run(&self) {
        // How far each node has got. Starting over after a restart only repeats deletions.
        let mut cursors: BTreeMap<NodeId, u64> = BTreeMap::new();
        let mut last_backed_up = Instant::now();
        loop {
            let is_wanted = timeout(RECLAIM_INTERVAL, self.meta.reclaim_wanted()).await.is_ok();
            if !self.tails.holders().await.0.is_empty() {
                last_backed_up = Instant::now();
            }
            // Full disks may be what keeps the backups off the nodes.
            let is_urgent = is_wanted || last_backed_up.elapsed() >= BACKUP_PATIENCE;
            let map = &self.meta.cluster().map;
            map.node_ids().for_each(|node| _ = cursors.entry(node).or_default());
            cursors.retain(|node, _| map.duty(*node) != Duty::Retired);
            let is_present = |node: &NodeId| map.state(*node) != NodeState::Down;
            let advancing = cursors
                .iter_mut()
                .filter(|(node, _)| is_present(node))
                .map(|(node, cursor)| self.reclaim_on(map, *node, cursor, is_urgent));
            join_all(advancing)
                .await
                .into_iter()
                .for_each(|result| report("free the space of deleted files", result));

            let by_those_up =
                cursors.iter().filter(|(node, _)| is_present(node)).map(|(_, cursor)| *cursor).min();
            let by_all = cursors.values().copied().min();
            report(
                "free the space of deleted files",
                self.meta.reclaimed(by_those_up.unwrap_or(0), by_all.unwrap_or(0)).map_err(Error::from),
            );
        }
    }

    async fn reclaim_on(
        &self,
        map: &ClusterMap,
        node: NodeId,
        cursor: &mut u64,
        is_urgent: bool,
    ) -> Result<()> {
        loop {
            let (objects, through) = self.meta.garbage(*cursor, OBJECTS_PER_REQUEST).await?;
            let is_last = objects.len() < OBJECTS_PER_REQUEST;
            if !objects.is_empty() {
                // A restore would otherwise bring back files without their data.
                if !self.tails.send().await? && !is_urgent {
                    return Ok(());
                }
                self.nodes.delete(map, node, objects).await?;
            }
            *cursor = through;
            if is_last {
                return Ok(());
            }
        }
    }
}
