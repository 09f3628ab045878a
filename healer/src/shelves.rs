//! Freeing the shelved blocks that are no longer anyone's last copy.

use std::sync::Arc;
use std::time::Duration;

use stripefs_driver::Result;
use stripefs_wire::map::ClusterMap;
use stripefs_wire::node::AdminOperation;
use stripefs_wire::{NodeId, node_calls};
use tokio::time::{Instant, sleep};

use crate::metadata::Metadata;
use crate::monitor::Monitor;
use crate::nodes::Nodes;
use crate::report::report;

const LOOK_INTERVAL: Duration = Duration::from_secs(1);
/// A node frees a shelved block by itself when that is rebuilt, so only a join calls for haste.
const TIDY_INTERVAL: Duration = Duration::from_secs(60);
const ROWS_PER_REQUEST: usize = 512;

pub(crate) struct Shelves {
    pub meta: Arc<dyn Metadata>,
    pub nodes: Arc<Nodes>,
    pub monitor: Arc<Monitor>,
}

impl Shelves {
    pub async fn run(&self) {
        let watch = async |node: NodeId| {
            let mut tidied = None;
            loop {
                sleep(LOOK_INTERVAL).await;
                let map = &self.meta.cluster().map;
                let entry = &map.nodes[node.0 as usize];
                let is_due = tidied.is_none_or(|(since, when): (_, Instant)| {
                    since != entry.since || when.elapsed() >= TIDY_INTERVAL
                });
                // Until it has joined, it does not know which rows it is waiting for.
                let has_shelved = self.monitor.status_of(node).is_some_and(|status| status.shelved_bytes > 0);
                if is_due && has_shelved && entry.state.is_readable() {
                    let outcome = self.tidy(map, node).await;
                    tidied = outcome.is_ok().then(|| (entry.since, Instant::now()));
                    report("free shelved blocks", outcome);
                }
            }
        };
        self.nodes.for_every_node(watch).await;
    }

    async fn tidy(&self, map: &ClusterMap, node: NodeId) -> Result<()> {
        let mut after = None;
        loop {
            let page = self.nodes.administer_member(map, node, node_calls::list_shelved(after)).await?;
            let Some(last) = page.last() else { return Ok(()) };
            after = Some(*last);
            let mut of_files = Vec::new();
            for same in page.chunk_by(|one, next| one.0 == next.0) {
                match self.meta.inode(same[0].0)? {
                    Some(_) => of_files.extend(same),
                    None => self.meta.discard_if_gone(same[0].0)?,
                }
            }
            for some in of_files.chunks(ROWS_PER_REQUEST) {
                self.nodes.administer_member(map, node, AdminOperation::DropShelved(some.into())).await?;
            }
        }
    }
}
