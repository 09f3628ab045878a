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
/// A large store is backed up less often, so that it takes at most one part in this many of the time.
const REST_FACTOR: u32 = 50;

impl Healer {
    pub(super) async fn back_up_regularly(&self) {
        let mut due = Instant::now() + FIRST_BACKUP_AFTER;
        loop {
            let request = timeout_at(due, self.meta.backup_wanted()).await.ok();
            let began = Instant::now();
            let copies = self.back_up(request.is_some()).await;
            due = Instant::now() + BACKUP_INTERVAL.max(began.elapsed() * REST_FACTOR);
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
        let (mut backup, map) = (self.meta.backup().await?, &self.meta.cluster().map);
        let mut holders: Vec<NodeId> = map.node_ids().filter(|node| map.state(*node).is_readable()).collect();
        if let Some((_, copies)) = last.filter(|(sequence, copies)| {
            !always && *sequence == backup.id.sequence && *copies as usize >= holders.len()
        }) {
            return Ok(copies);
        }
        let mut offset = 0;
        while !holders.is_empty() {
            let (bytes, is_last) = backup.next_page()?;
            let put = async |node: NodeId| {
                let operation =
                    AdminOperation::PutBackup { id: backup.id, offset, bytes: bytes.clone(), is_last };
                self.administer_member(map, node, operation).await.is_ok().then_some(node)
            };
            holders = join_all(holders.into_iter().map(put)).await.into_iter().flatten().collect();
            offset += bytes.len() as u64;
            if is_last && !holders.is_empty() {
                return Ok(last.insert((backup.id.sequence, holders.len() as u32)).1);
            }
        }
        Err(Error::Unavailable)
    }
}
