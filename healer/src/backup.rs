//! Copying the metadata onto the nodes, on a timer and on request. Each node gets a whole copy.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use stripefs_driver::{Error, Result};
use stripefs_wire::NodeId;
use stripefs_wire::meta::MetaError;
use stripefs_wire::node::AdminOperation;
use tokio::sync::{Mutex, Notify};
use tokio::time::{Instant, sleep, sleep_until};

use crate::metadata::Metadata;
use crate::nodes::Nodes;
use crate::report::report;

const FIRST_BACKUP_AFTER: Duration = Duration::from_secs(5);
const BACKUP_INTERVAL: Duration = Duration::from_secs(60);
/// A large store is backed up less often, so that backups cost each node no more than this.
const AVERAGE_BYTES_PER_SECOND: u64 = 1 << 20;
/// A backup that nobody waits for rests this many times as long as it works.
const REST_FACTOR: u32 = 7;

#[derive(Clone, Copy)]
struct LastBackup {
    sequence: u64,
    copies: u32,
    bytes: u64,
}

pub(crate) struct Backups {
    meta: Arc<dyn Metadata>,
    nodes: Arc<Nodes>,
    last_backup: Mutex<Option<LastBackup>>,
    /// Rung to call off an unhurried backup, for one that someone waits for.
    backup_awaited: Notify,
}

impl Backups {
    pub fn new(meta: Arc<dyn Metadata>, nodes: Arc<Nodes>) -> Self {
        Self { meta, nodes, last_backup: Mutex::default(), backup_awaited: Notify::new() }
    }

    pub async fn back_up_regularly(&self) {
        let mut due = Instant::now() + FIRST_BACKUP_AFTER;
        loop {
            let unhurried = async {
                sleep_until(due).await;
                tokio::select! {
                    biased;
                    () = self.backup_awaited.notified() => {}
                    copies = self.copy_metadata(false, REST_FACTOR) => report("backup", copies.map(drop)),
                }
            };
            let request = tokio::select! {
                biased;
                request = self.meta.backup_wanted() => Some(request),
                () = unhurried => None,
            };
            if let Some(asker) = request {
                // The asker may have gone.
                drop(
                    asker.send(
                        self.back_up(true).await.map_err(|error| MetaError::Invalid(error.to_string())),
                    ),
                );
            }
            let stored_bytes = self.last_backup.lock().await.map_or(0, |last| last.bytes);
            due = Instant::now()
                + BACKUP_INTERVAL.max(Duration::from_secs(stored_bytes / AVERAGE_BYTES_PER_SECOND));
        }
    }

    /// Returns how many nodes have the newest backup. Unless `always`, that may be an earlier one.
    pub async fn back_up(&self, always: bool) -> Result<u32> {
        self.backup_awaited.notify_waiters();
        self.copy_metadata(always, 0).await
    }

    /// It is safe to drop: a node's newest whole copy is never the one that is overwritten.
    async fn copy_metadata(&self, always: bool, rest_factor: u32) -> Result<u32> {
        let mut last = self.last_backup.lock().await;
        let ((id, mut backup), map) = (self.meta.backup().await?, &self.meta.cluster().map);
        let mut holders: Vec<NodeId> = map.node_ids().filter(|node| map.state(*node).is_readable()).collect();
        let is_current =
            |last: &LastBackup| last.sequence == id.sequence && last.copies as usize >= holders.len();
        if let Some(last) = last.filter(|last| !always && is_current(last)) {
            return Ok(last.copies);
        }
        let mut offset = 0;
        while !holders.is_empty() {
            let began = Instant::now();
            let (bytes, is_last) = backup.next_page()?;
            let put = async |node: NodeId| {
                let operation = AdminOperation::PutBackup { id, offset, bytes: bytes.clone(), is_last };
                self.nodes.administer_member(map, node, operation).await.is_ok().then_some(node)
            };
            holders = join_all(holders.into_iter().map(put)).await.into_iter().flatten().collect();
            offset += bytes.len() as u64;
            if is_last && !holders.is_empty() {
                return Ok(last
                    .insert(LastBackup { sequence: id.sequence, copies: holders.len() as u32, bytes: offset })
                    .copies);
            }
            if rest_factor > 0 {
                sleep(began.elapsed() * rest_factor).await;
            }
        }
        Err(Error::Unavailable)
    }
}
