//! `fcntl` and `flock` locks.
//!
//! A `flock` arrives as a lock on the whole file, so the two kinds conflict with each other, as on NFS.

use std::sync::Arc;
use std::time::Duration;

use stripefs_files::Filesystem;
use stripefs_wire::sharing::FileLock;

use crate::caches::open::OpenFiles;
use crate::error::{Error, Result};

/// How often a waiter looks whether its process has been sent a signal.
const SIGNAL_INTERVAL: Duration = Duration::from_millis(50);
/// The kernel tells of a `flock`'s last close only after that has returned, so a lock on a whole file is given this long to go.
const CLOSING_TIME: Duration = Duration::from_millis(20);
const LAST_BYTE: u64 = i64::MAX as u64;

pub struct LockRequests {
    pub(super) files: Arc<Filesystem>,
    pub(super) open: Arc<OpenFiles>,
}

impl LockRequests {
    pub async fn set(&self, handle: u64, lock: FileLock) -> Result<()> {
        let open = self.open.handle(handle)?;
        let mut is_set = self.files.locks.try_set(&open.handle, lock).await?;
        if !is_set && (lock.first, lock.last) == (0, LAST_BYTE) {
            tokio::time::sleep(CLOSING_TIME).await;
            is_set = self.files.locks.try_set(&open.handle, lock).await?;
        }
        if is_set { Ok(()) } else { Err(Error::Locked) }
    }

    pub async fn wait_and_set(
        &self,
        handle: u64,
        lock: FileLock,
        mut has_signal: impl FnMut() -> bool,
    ) -> Result<()> {
        let open = self.open.handle(handle)?;
        while !self.files.locks.try_set(&open.handle, lock).await? {
            self.files.locks.await_free(lock, SIGNAL_INTERVAL).await?;
            if has_signal() {
                return Err(Error::Interrupted);
            }
        }
        Ok(())
    }
}
