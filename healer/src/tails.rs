//! Sending the nodes each change to the metadata since their backup, so that a restore loses only moments.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use stripefs_driver::Result;
use stripefs_meta::Packer;
use stripefs_wire::NodeId;
use stripefs_wire::map::ClusterMap;
use stripefs_wire::node::{AdminOperation, BackupId};
use tokio::sync::Mutex;
use tokio::time::{sleep, timeout};

use crate::metadata::Metadata;
use crate::nodes::Nodes;
use crate::report::report;

const INTERVAL: Duration = Duration::from_secs(1);
/// Deletions wait for the changes that ordered them. A slower node has to wait for the next backup.
const NODE_PATIENCE: Duration = Duration::from_secs(3);

/// The changes since one backup.
struct Tail {
    id: BackupId,
    bytes: u64,
    /// The nodes that have all of them.
    holders: Vec<NodeId>,
}

#[derive(Default)]
struct Open {
    whole: Option<Tail>,
    /// Of a backup that is still being copied.
    arriving: Option<Tail>,
}

pub(crate) struct Tails {
    meta: Arc<dyn Metadata>,
    nodes: Arc<Nodes>,
    open: Mutex<Open>,
}

impl Tails {
    pub fn new(meta: Arc<dyn Metadata>, nodes: Arc<Nodes>) -> Self {
        Self { meta, nodes, open: Mutex::default() }
    }

    pub async fn run(&self) {
        loop {
            sleep(INTERVAL).await;
            report("back up the metadata", self.send().await.map(drop));
        }
    }

    /// Takes a backup. No step from before it can follow it, which would undo some of it.
    pub async fn begin(&self, holders: Vec<NodeId>) -> Result<(BackupId, Packer)> {
        let mut open = self.open.lock().await;
        let (id, packer) = self.meta.backup().await?;
        open.arriving = Some(Tail { id, bytes: 0, holders });
        Ok((id, packer))
    }

    /// For when `holders` have all of the last backup that was begun.
    pub async fn finish(&self, holders: &[NodeId]) {
        let open = &mut *self.open.lock().await;
        open.whole = open.arriving.take();
        open.whole.iter_mut().for_each(|tail| tail.holders.retain(|node| holders.contains(node)));
    }

    pub async fn abandon(&self) {
        self.open.lock().await.arriving = None;
    }

    /// The nodes that have a backup and all the changes since, and how large those are.
    pub async fn holders(&self) -> (Vec<NodeId>, u64) {
        self.open
            .lock()
            .await
            .whole
            .as_ref()
            .map(|tail| (tail.holders.clone(), tail.bytes))
            .unwrap_or_default()
    }

    /// Says whether any node then has every change so far.
    pub async fn send(&self) -> Result<bool> {
        let mut open = self.open.lock().await;
        // If this is dropped half-way, the changes are gone, and no tail may go on without them.
        let Open { mut whole, mut arriving } = std::mem::take(&mut *open);
        let (pages, map) = (self.meta.take_changes().await?, &self.meta.cluster().map);
        let Some(pages) = pages else { return Ok(false) };
        join_all(whole.iter_mut().chain(&mut arriving).map(|tail| self.append(map, tail, &pages))).await;
        *open = Open { whole, arriving };
        let copies = open.whole.as_ref().map_or(0, |tail| tail.holders.len());
        self.meta.logbook().note_backup(copies);
        Ok(copies > 0)
    }

    async fn append(&self, map: &ClusterMap, tail: &mut Tail, pages: &[Vec<u8>]) {
        for page in pages {
            let append = async |node: NodeId| {
                let operation =
                    AdminOperation::AppendChanges { id: tail.id, offset: tail.bytes, bytes: page.clone() };
                let appended =
                    timeout(NODE_PATIENCE, self.nodes.administer_member(map, node, operation)).await;
                matches!(appended, Ok(Ok(()))).then_some(node)
            };
            let present = tail.holders.iter().copied().filter(|node| map.state(*node).is_readable());
            tail.holders = join_all(present.map(append)).await.into_iter().flatten().collect();
            tail.bytes += page.len() as u64;
        }
    }
}
