//! Keeping what a mount remembers within bounds, however many inodes the kernel holds on to.

use std::sync::Arc;
use std::time::Duration;

use stripefs_wire::ObjectId;
use stripefs_wire::meta::{Kind, MetaError};
use stripefs_wire::meta_calls;
use tokio::time::sleep;

use crate::Filesystem;
use crate::entries::Entries;
use crate::error::Result;
use crate::inodes::Inode;

const MAX_INODES: usize = 1 << 16;
const KEPT_INODES: usize = MAX_INODES / 4 * 3;
const INTERVAL: Duration = Duration::from_millis(500);
/// Requests are served between batches.
const INODES_PER_BATCH: usize = 256;

impl Filesystem {
    /// An inode that the kernel has a reference to.
    pub(crate) async fn inode(&self, id: ObjectId) -> Result<Arc<Inode>> {
        if let Some(inode) = self.inodes.get(id) {
            return Ok(inode);
        } else if !self.inodes.is_parked(id) {
            return Ok(self.inodes.get(id).ok_or(MetaError::Gone)?);
        }
        let asked = self.asking();
        let inode =
            self.inodes.reference(Box::pin(self.session().call(meta_calls::attributes(id))).await?, asked);
        self.inodes.forget(id, 1);
        Ok(inode)
    }

    /// Never returns.
    pub(crate) async fn evict(&self) {
        loop {
            sleep(INTERVAL).await;
            if Entries::are_nearly_full() {
                let mut directories = self.inodes.all();
                directories.retain(|inode| {
                    Some(inode.state.lock())
                        .is_some_and(|state| !state.entries.is_empty() && !self.inodes.is_pending(&state))
                });
                self.stop_caching(directories).await;
            }
            if self.inodes.count() > MAX_INODES {
                self.park_oldest().await;
            }
        }
    }

    async fn park_oldest(&self) {
        let rank = |inode: Arc<Inode>| {
            let state = Some(inode.state.lock()).filter(|state| self.inodes.is_idle(state))?;
            Some((state.published.kind == Kind::Directory, state.first_seen, inode.id))
        };
        let mut idle: Vec<_> = self.inodes.all().into_iter().filter_map(rank).collect();
        idle.sort_unstable();
        idle.truncate(self.inodes.count().saturating_sub(KEPT_INODES));
        for batch in idle.chunks(INODES_PER_BATCH) {
            self.stop_caching(batch.iter().filter_map(|(.., id)| self.inodes.get(*id)).collect()).await;
            batch.iter().for_each(|(.., id)| self.inodes.park(*id));
            tokio::task::yield_now().await;
        }
    }
}
