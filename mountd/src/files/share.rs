//! Writing a file beside other clients. Each write goes straight to the nodes, whose timestamp
//! ordering keeps the stripes whole. The metadata service hears only when the file grows.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use stripefs_driver::{Error as DriverError, File};
use stripefs_wire::meta::{Change, MAX_FILE_BYTES, Time};
use stripefs_wire::sharing::Extension;
use tokio::sync::MutexGuard;
use tokio::time::Instant;

use super::Handle;
use super::open::Reporter;
use super::sites::Overwrites;
use crate::Filesystem;
use crate::error::{Error, Result};
use crate::inodes::Inode;

/// A share is given up after this long alone or idle, so that the file can be buffered and cached again.
const SHARE_LIFE: Duration = Duration::from_secs(1);

pub struct Sharer {
    pub file: File,
    /// Not yet published.
    pub modified: Option<Time>,
    gained_blocks: i64,
    /// Only if there are other sites, and by the session's numbers.
    written: Overwrites,
    last_write: Instant,
    /// When another client was last seen to have a share.
    accompanied: Instant,
}

impl Sharer {
    pub fn new(file: File) -> Self {
        Self {
            file,
            modified: None,
            gained_blocks: 0,
            written: Overwrites::default(),
            last_write: Instant::now(),
            accompanied: Instant::now(),
        }
    }
}

impl Filesystem {
    /// Says no if this mount has no share in the file.
    pub(super) async fn write_shared(&self, handle: &Handle, offset: u64, bytes: &[u8]) -> Result<bool> {
        let (inode, session) = (&handle.inode, self.session().await_lease().await?);
        let _turn = inode.sharing.read().await;
        let file = inode.state.lock().file.sharer.as_ref().map(|sharer| sharer.file);
        let Some(file) = file.filter(|file| file.session == Some(session)) else { return Ok(false) };
        let end = offset
            .checked_add(bytes.len() as u64)
            .filter(|end| *end <= MAX_FILE_BYTES)
            .ok_or(Error::TooLarge)?;
        let gained = self.driver.write(&file, offset, Bytes::copy_from_slice(bytes)).await;
        let size = {
            let state = &mut *inode.state.lock();
            // One that failed may have changed some of its blocks.
            if let Some(sharer) = state.file.sharer.as_mut().filter(|_| self.session().sites().is_some()) {
                sharer.written.note(self.session().next_number(), offset..end);
            }
            let gained = gained?;
            handle.report(&state.file, Reporter::Write)?;
            state.file.forget_cached_data();
            if let Some(sharer) = &mut state.file.sharer {
                (sharer.modified, sharer.last_write) = (Some(self.session().now()), Instant::now());
                sharer.gained_blocks += gained;
            }
            state.published.size
        };
        if end > size {
            self.extend(inode, end, false).await?;
        } else if self.session().await_lease().await? != session {
            // Others may have cached the old bytes since.
            return Err(DriverError::Fenced.into());
        }
        Ok(true)
    }

    /// Tells the metadata service what this mount has written under its share, if anything.
    pub(super) async fn extend(&self, inode: &Inode, size: u64, last: bool) -> Result<()> {
        // A close must not overtake an account of its writes that is on its way.
        let _turn = if self.session().sites().is_some() { Some(inode.extending.lock().await) } else { None };
        let through = self.session().next_number();
        let extension = match &mut inode.state.lock().file.sharer {
            Some(sharer) if size > 0 || last || sharer.modified.is_some() || !sharer.written.is_empty() => {
                let (gained_blocks, modified) =
                    (std::mem::take(&mut sharer.gained_blocks), sharer.modified.take());
                Extension {
                    inode: inode.id,
                    size,
                    gained_blocks,
                    modified,
                    written: sharer.written.through(through),
                    last,
                }
            }
            _ => return Ok(()),
        };
        let is_accepted = !self.send(Change::Extend(extension)).await?.is_empty();
        inode.state.lock().file.sharer.iter_mut().for_each(|sharer| sharer.written.forget_through(through));
        if is_accepted || last { Ok(()) } else { Err(DriverError::Fenced.into()) }
    }

    pub(super) async fn sync_shared(&self, inode: &Inode) -> Result<()> {
        let failure = self.driver.sync(&[inode.id], self.session().patience).await.remove(&inode.id);
        if failure == Some(DriverError::Lost) {
            self.files.fail(inode.id, &mut inode.state.lock().file, DriverError::Lost.into());
        }
        failure.map_or(Ok(()), |error| Err(error.into()))
    }

    pub(crate) async fn finish_sharing(
        &self,
        inode: &Arc<Inode>,
        _control: &MutexGuard<'_, ()>,
    ) -> Result<()> {
        let _no_writes = inode.sharing.write().await;
        if inode.state.lock().file.sharer.is_none() {
            return Ok(());
        }
        self.sync_shared(inode).await?;
        self.driver.deliver_notices().await;
        let extended = self.extend(inode, 0, true).await;
        // The share may have ended even if no answer came, and it must not be used on a guess.
        if let Some(sharer) = &mut inode.state.lock().file.sharer.as_mut().filter(|_| extended.is_err()) {
            sharer.file.session = None;
        }
        extended.map(|()| inode.state.lock().file.sharer = None)
    }

    /// The background pass's part.
    pub(super) async fn tend_share(&self, inode: &Arc<Inode>) -> Result<()> {
        let Ok(control) = inode.control.try_lock() else { return Ok(()) };
        let is_over = {
            let state = &mut *inode.state.lock();
            let Some(sharer) = &mut state.file.sharer else { return Ok(()) };
            if state.published.sharers > 1 {
                sharer.accompanied = Instant::now();
            }
            state.file.write_handles == 0 || sharer.accompanied.min(sharer.last_write).elapsed() >= SHARE_LIFE
        };
        if is_over { self.finish_sharing(inode, &control).await } else { self.extend(inode, 0, false).await }
    }
}
