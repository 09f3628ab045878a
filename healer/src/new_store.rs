//! Telling a replaced node's empty store what it lacks. From there it catches up like any other.

use std::sync::Arc;

use parking_lot::Mutex;
use stripefs_driver::{Driver, Error, File, Result, for_all};
use stripefs_meta::Cluster;
use stripefs_wire::block::Rows;
use stripefs_wire::meta::{Attributes, Kind, MAX_FILE_BYTES};
use stripefs_wire::node::{AdminOperation, MAX_LIST_ENTRIES, Settled};
use stripefs_wire::{Boot, NodeId, ObjectId, Timestamp};
use tokio::sync::Notify;

use crate::inodes::inodes_after;
use crate::metadata::Metadata;
use crate::nodes::Nodes;

/// Marking every stripe of a file with more holes than this would fill the node.
const MAX_UNKNOWN_HOLES: u64 = 1 << 22;

struct Marks<'a> {
    driver: &'a Driver,
    nodes: &'a Nodes,
    cluster: &'a Cluster,
    node: NodeId,
    boot: Boot,
    unsent: Mutex<Vec<Settled>>,
}

pub(crate) struct NewStores {
    pub meta: Arc<dyn Metadata>,
    pub driver: Arc<Driver>,
    pub nodes: Arc<Nodes>,
    pub node_returned: Arc<Notify>,
}

impl NewStores {
    /// Tells a node's new store what it lacks of the next page of files. Writes meanwhile leave it out.
    pub async fn mark_new_store(&self, node: NodeId, boot: Boot, through: ObjectId) -> Result<()> {
        let page = inodes_after(&self.driver.session, through).await?;
        let cluster = self.meta.cluster();
        let marks = Marks {
            driver: &self.driver,
            nodes: &self.nodes,
            cluster: &cluster,
            node,
            boot,
            unsent: Mutex::default(),
        };
        for_all(page.iter().filter(|inode| inode.kind == Kind::File).collect(), |inode| {
            marks.mark_file(inode)
        })
        .await?;
        marks.send(0).await?;
        // It may have to order a write with no sibling there. The surveys have shown how far those had got.
        let low_water = AdminOperation::RaiseLowWater(self.driver.maintenance().next_timestamp());
        self.nodes.administer(&cluster.map, node, boot, low_water).await?;
        let is_same_store = |now: &Cluster| {
            now.map.node(node) == cluster.map.node(node)
                && now.map.nodes[node.0 as usize].boot <= boot
                && now.standings[node.0 as usize].marked_through == Some(through)
        };
        let note = |now: &mut Cluster| {
            if is_same_store(now) {
                now.standings[node.0 as usize].marked_through = page.last().map(|inode| inode.inode);
            }
        };
        self.meta.update_cluster(note).await?;
        self.node_returned.notify_one();
        Ok(())
    }
}

impl Marks<'_> {
    async fn mark_file(&self, inode: &Attributes) -> Result<()> {
        let (file, map) = (File::new(inode)?, &self.cluster.map);
        let (layout, slots) = (file.layout, file.slots(map).unwrap_or_default());
        let Some(slot) = slots.iter().position(|holder| *holder == self.node) else { return Ok(()) };
        let asked: Vec<Option<NodeId>> = slots
            .iter()
            .map(|holder| map.presence(*holder, layout.spare_units()).state.is_readable().then_some(*holder))
            .collect();

        let mut unsurveyed = layout.rows_around(&(0..MAX_FILE_BYTES));
        if !layout.survives(|slot| asked[slot].is_none()) {
            if layout.survives(|slot| self.cluster.standings[slots[slot].0 as usize].marked_through.is_some())
            {
                // Those that are away will be back, and can say more than a guess.
                return Err(Error::Unavailable);
            }
            // Nobody is left to say which rows were holes, so none may be taken for one.
            if inode.size / layout.stripe_bytes() > inode.blocks + MAX_UNKNOWN_HOLES {
                return Err(Error::TooSparse(inode.inode));
            }
            let unknown = layout.rows_around(&(0..inode.size));
            self.mark(&file, slot, layout.by_stripe(unknown)).await?;
            unsurveyed.start = unknown.end;
        }
        while !unsurveyed.is_empty() {
            let holdings =
                self.driver.maintenance().holdings_on(map, &file, unsurveyed, asked.clone()).await?;
            self.mark(&file, slot, holdings.bands(&file).into_iter()).await?;
            unsurveyed.start = holdings.end_row;
        }
        Ok(())
    }

    async fn mark(&self, file: &File, slot: usize, bands: impl Iterator<Item = Rows>) -> Result<()> {
        let layout = file.layout;
        for rows in bands {
            if (0..layout.positions())
                .any(|position| layout.slot(layout.stripe_of(rows.start), position) == slot)
            {
                self.unsent.lock().push(Settled {
                    object: file.object,
                    rows,
                    timestamp: Timestamp::BEFORE_ALL_WRITES,
                });
                self.send(MAX_LIST_ENTRIES).await?;
            }
        }
        Ok(())
    }

    /// Sends the marks gathered so far, if there are at least `least`.
    async fn send(&self, least: usize) -> Result<()> {
        let stale = Some(self.unsent.lock())
            .filter(|unsent| unsent.len() >= least)
            .map(|mut unsent| std::mem::take(&mut *unsent));
        if let Some(stale) = stale.filter(|stale| !stale.is_empty()) {
            let operation = AdminOperation::Mark { doubted: Vec::new(), stale };
            self.nodes.administer(&self.cluster.map, self.node, self.boot, operation).await?;
        }
        Ok(())
    }
}
