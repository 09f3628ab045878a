//! Copying the metadata onto the nodes, on a timer and on request. Each node gets a whole copy.

use std::time::Duration;

use futures_util::future::join_all;
use stripefs_wire::NodeId;
use stripefs_wire::meta::MetaError;
use stripefs_wire::node::AdminOperation;
use tokio::time::{Instant, timeout_at};

use super::{Healer, report};
use crate::{Error, Result};

const FIRST_BACKUP_AFTER: Duration = Duration::from_secs(5);
const BACKUP_INTERVAL: Duration = Duration::from_secs(60);
/// A large store is backed up less often, so that backups cost each node no more than this.
const AVERAGE_BYTES_PER_SECOND: u64 = 1 << 20;

#[derive(Clone, Copy)]
pub(super) struct LastBackup {
    sequence: u64,
    copies: u32,
    bytes: u64,
}

impl Healer {
    pub(super) async fn back_up_regularly(&self) {
        let mut due = Instant::now() + FIRST_BACKUP_AFTER;
        loop {
            let request = timeout_at(due, self.meta.backup_wanted()).await.ok();
            let copies = self.back_up(request.is_some()).await;
            let stored_bytes = self.last_backup.lock().await.map_or(0, |last| last.bytes);
            due = Instant::now()
                + BACKUP_INTERVAL.max(Duration::from_secs(stored_bytes / AVERAGE_BYTES_PER_SECOND));
            match request {
                // The asker may have gone.
                Some(asker) => {
                    drop(asker.send(copies.map_err(|error| MetaError::Invalid(error.to_string()))))
                }
                None => report("backup", copies.map(drop)),
            }
        }
    }

    /// Returns how many nodes have the newest backup. Unless `always`, that may be an earlier one.
    pub async fn back_up(&self, always: bool) -> Result<u32> {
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
            let (bytes, is_last) = backup.next_page()?;
            let put = async |node: NodeId| {
                let operation = AdminOperation::PutBackup { id, offset, bytes: bytes.clone(), is_last };
                self.administer_member(map, node, operation).await.is_ok().then_some(node)
            };
            holders = join_all(holders.into_iter().map(put)).await.into_iter().flatten().collect();
            offset += bytes.len() as u64;
            if is_last && !holders.is_empty() {
                return Ok(last
                    .insert(LastBackup { sequence: id.sequence, copies: holders.len() as u32, bytes: offset })
                    .copies);
            }
        }
        Err(Error::Unavailable)
    }
}
