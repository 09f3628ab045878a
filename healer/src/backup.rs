//! Copying the metadata onto the nodes, on a timer and on request. Each node gets a whole copy.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use stripefs_driver::{Error, Result};
use stripefs_wire::NodeId;
use stripefs_wire::meta::MetaError;
use stripefs_wire::node::AdminOperation;
use tokio::sync::{Mutex, Notify};
use tokio::time::{Instant, sleep};

use crate::metadata::Metadata;
use crate::nodes::Nodes;
use crate::report::report;
use crate::tails::Tails;

const LOOK_INTERVAL: Duration = Duration::from_millis(250);
const BACKUP_INTERVAL: Duration = Duration::from_secs(60);
/// For when a node lacks the last backup, or some of the changes since.
const SHORT_INTERVAL: Duration = Duration::from_secs(5);
/// For when no node gets the changes.
const SHORTEST_INTERVAL: Duration = Duration::from_secs(1);
/// A large store is backed up less often, so that backups cost each node no more than this.
const AVERAGE_BYTES_PER_SECOND: u64 = 1 << 20;
/// A backup that nobody waits for rests this many times as long as it works.
const REST_FACTOR: u32 = 7;

/// A try at a backup.
#[derive(Clone, Copy)]
struct Attempt {
    ended: Instant,
    bytes: u64,
}

pub(crate) struct Backups {
    meta: Arc<dyn Metadata>,
    nodes: Arc<Nodes>,
    tails: Arc<Tails>,
    last: Mutex<Option<Attempt>>,
    /// Rung to call off an unhurried backup, for one that someone waits for.
    backup_awaited: Notify,
}

impl Backups {
    pub fn new(meta: Arc<dyn Metadata>, nodes: Arc<Nodes>, tails: Arc<Tails>) -> Self {
        Self { meta, nodes, tails, last: Mutex::default(), backup_awaited: Notify::new() }
    }

    pub async fn back_up_regularly(&self) {
        loop {
            let unhurried = async {
                while !self.is_due().await {
                    sleep(LOOK_INTERVAL).await;
                }
                tokio::select! {
                    biased;
                    () = self.backup_awaited.notified() => sleep(LOOK_INTERVAL).await,
                    copies = self.copy_metadata(REST_FACTOR) => report("back up the metadata", copies.map(drop)),
                }
            };
            let request = tokio::select! {
                biased;
                request = self.meta.backup_wanted() => Some(request),
                () = unhurried => None,
            };
            if let Some(asker) = request {
                // The asker may have gone.
                drop(asker.send(self.back_up().await.map_err(|error| MetaError::Invalid(error.to_string()))));
            }
        }
    }

    /// The nodes to give a backup to. One from an old copy could displace the true one.
    fn readers(&self) -> Vec<NodeId> {
        let (map, is_vouched_for) = (&self.meta.cluster().map, self.meta.marks().is_vouched_for());
        Vec::from_iter(map.node_ids().filter(|node| is_vouched_for && map.state(*node).is_readable()))
    }

    async fn is_due(&self) -> bool {
        let ((holders, changed_bytes), readers) = (self.tails.holders().await, self.readers());
        let Some(last) = *self.last.lock().await else {
            return readers.iter().any(|node| self.meta.marks().has_compared(*node));
        };
        let interval = match readers.iter().all(|node| holders.contains(node)) {
            true if changed_bytes == 0 => return false,
            true => BACKUP_INTERVAL,
            false if holders.is_empty() => SHORTEST_INTERVAL,
            false => SHORT_INTERVAL,
        };
        last.ended.elapsed() >= interval.max(Duration::from_secs(last.bytes / AVERAGE_BYTES_PER_SECOND))
    }

    /// Returns how many nodes have the backup.
    pub async fn back_up(&self) -> Result<u32> {
        self.backup_awaited.notify_waiters();
        self.copy_metadata(0).await
    }

    /// Sees to it that the nodes which are up have the metadata as it is, in the quickest way.
    pub async fn bring_up_to_date(&self) -> Result<()> {
        self.tails.send().await?;
        let (holders, _) = self.tails.holders().await;
        if self.readers().iter().any(|node| !holders.contains(node)) || holders.is_empty() {
            self.back_up().await?;
        }
        Ok(())
    }

    /// It is safe to drop: a node's newest whole copy is never the one that is overwritten.
    async fn copy_metadata(&self, rest_factor: u32) -> Result<u32> {
        let (mut last, mut bytes) = (self.last.lock().await, 0);
        let copied = self.copy_pages(&mut bytes, rest_factor).await;
        match &copied {
            Ok(holders) => self.tails.finish(holders).await,
            Err(_) => self.tails.abandon().await,
        }
        *last = Some(Attempt { ended: Instant::now(), bytes });
        copied.map(|holders| holders.len() as u32)
    }

    /// Returns the nodes that took all of it.
    async fn copy_pages(&self, offset: &mut u64, rest_factor: u32) -> Result<Vec<NodeId>> {
        let mut holders = self.readers();
        let ((id, mut backup), map) = (self.tails.begin(holders.clone()).await?, &self.meta.cluster().map);
        while !holders.is_empty() {
            let (began, (bytes, is_last)) = (Instant::now(), backup.next_page()?);
            let put = async |node: NodeId| {
                let operation =
                    AdminOperation::PutBackup { id, offset: *offset, bytes: bytes.clone(), is_last };
                self.nodes.administer_member(map, node, operation).await.is_ok().then_some(node)
            };
            holders = join_all(holders.into_iter().map(put)).await.into_iter().flatten().collect();
            *offset += bytes.len() as u64;
            if is_last && !holders.is_empty() {
                return Ok(holders);
            }
            if rest_factor > 0 && !holders.is_empty() {
                let rest = began.elapsed() * rest_factor;
                // One slow answer must not leave the changes without a copy for long.
                let is_urgent = self.tails.holders().await.0.is_empty();
                sleep(if is_urgent { rest.min(SHORTEST_INTERVAL) } else { rest }).await;
            }
        }
        Err(Error::Unavailable)
    }
}
