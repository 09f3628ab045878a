//! Truncating, allocating and punching holes.

use std::ops::Range;
use std::sync::Arc;

use stripefs_driver::Error as DriverError;
use stripefs_wire::meta::MAX_FILE_BYTES;
use stripefs_wire::sharing::Claim;
use tokio::sync::MutexGuard;

use super::sync::Occasion;
use super::writer::Writer;
use super::{Handle, OpenMode};
use crate::Filesystem;
use crate::error::{Error, Result};
use crate::inodes::Inode;

#[derive(Clone, Copy, Debug)]
pub struct Allocation {
    pub zeroes: bool,
    pub keeps_size: bool,
    /// Fail unless there is room for the range just now. A copy-on-write store cannot set it aside.
    pub checks_space: bool,
}

impl Filesystem {
    fn writer<T>(&self, inode: &Arc<Inode>, change: impl FnOnce(&mut Writer) -> T) -> Result<T> {
        let file = &mut inode.state.lock().file;
        let result = self.drive_writer(inode, file, change).ok_or(DriverError::Fenced)?;
        self.files.activate(inode, file);
        Ok(result)
    }

    pub(crate) async fn truncate(&self, inode: &Arc<Inode>, size: u64) -> Result<()> {
        if size > MAX_FILE_BYTES {
            return Err(Error::TooLarge);
        }
        let handle = self.open_unseen(inode, OpenMode { writes: true, ..OpenMode::default() }).await?;
        let resized =
            async { self.resize(inode, &self.become_writer(inode, Claim::Exclusive).await?, |_| size).await }
                .await;
        self.release(handle.number);
        resized
    }

    async fn resize(
        &self,
        inode: &Arc<Inode>,
        control: &MutexGuard<'_, ()>,
        new_size: impl Fn(u64) -> u64,
    ) -> Result<()> {
        let time = self.session().now();
        let size = self.writer(inode, |writer| new_size(writer.now.size))?;
        let is_changing = self.writer(inode, |writer| {
            let old_size = writer.now.size;
            if size < old_size {
                writer.shrink(size);
                writer.abandon(size);
            }
            writer.touch(time);
            size != old_size
        })?;
        if is_changing {
            self.clean_tail(inode, control).await?;
            self.writer(inode, |writer| {
                writer.now.size = size;
                writer.blocks = if size == 0 { 0 } else { writer.blocks };
                writer.count_change();
            })?;
        }
        Ok(())
    }

    /// Removes whatever the nodes hold past the file's end, so that growing the file shows zeros.
    pub(super) async fn clean_tail(&self, inode: &Arc<Inode>, _control: &MutexGuard<'_, ()>) -> Result<()> {
        if self.writer(inode, |writer| writer.is_tail_clean)? {
            return Ok(());
        }
        self.writer(inode, |writer| writer.is_trimming = true)?;
        let trimmed = self.trim(inode).await;
        self.writer(inode, |writer| {
            // A write that failed meanwhile may have moved the end again.
            writer.is_tail_clean = trimmed == Ok(writer.now.size);
            writer.has_debris &= !writer.is_tail_clean;
            writer.is_trimming = false;
        })?;
        trimmed.map(drop)
    }

    async fn trim(&self, inode: &Arc<Inode>) -> Result<u64> {
        self.store_all(inode).await;
        let (size, size_ceiling) = self.writer(inode, |writer| (writer.now.size, writer.size_ceiling))?;
        if size_ceiling > size {
            // Otherwise a crash could bring back the old size, over zeros.
            self.publish(std::slice::from_ref(inode), Occasion::News).await?;
            self.sync_changes().await?;
            self.writer(inode, |writer| writer.size_ceiling = size)?;
        }
        self.punch(inode, size..MAX_FILE_BYTES).await.map(|()| size)
    }

    /// Frees what a failed write left. If that fails too, it stays hidden until the file grows or goes.
    pub(super) async fn clear_debris(self: Arc<Self>, inode: Arc<Inode>) {
        let Ok(control) = inode.control.try_lock() else { return };
        if let Err(error) = self.clean_tail(&inode, &control).await {
            tracing::warn!(inode = %inode.id, %error, "cannot free the space past a file's end");
        }
        self.with_writer(&inode, |writer| writer.has_debris = false);
    }

    async fn punch(&self, inode: &Arc<Inode>, range: Range<u64>) -> Result<()> {
        self.await_placement(inode).await?;
        let file = self.writer(inode, |writer| writer.file)?;
        let gained = self.driver.punch(&file, range.clone()).await;
        inode.state.lock().file.read_aheads.clear();
        self.writer(inode, |writer| {
            writer.blocks += gained.as_ref().unwrap_or(&0);
            writer.note_overwrite(range);
            writer.count_change();
        })?;
        Ok(gained.map(drop)?)
    }

    pub(crate) async fn allocate(
        &self,
        handle: &Handle,
        offset: u64,
        length: u64,
        allocation: Allocation,
    ) -> Result<()> {
        let inode = &handle.inode;
        let end = offset.checked_add(length).filter(|end| *end <= MAX_FILE_BYTES).ok_or(Error::TooLarge)?;
        let control = self.become_writer(inode, Claim::Exclusive).await?;
        let attributes = inode.state.lock().attributes();
        let held_bytes = attributes.blocks * stripefs_wire::block::BLOCK_BYTES as u64;
        if allocation.checks_space
            && length > held_bytes
            && length - held_bytes > self.space(inode.id).await?.free_bytes
        {
            return Err(DriverError::NoSpace.into());
        }
        if allocation.zeroes && offset < attributes.size {
            // Punching to the end of the last block frees it, where stopping at the file's end could not.
            let range =
                offset..if end >= attributes.size { attributes.size.next_multiple_of(4096) } else { end };
            self.store_range(inode, &range).await;
            self.punch(inode, range).await?;
        }
        let least_size = if allocation.keeps_size { 0 } else { end };
        self.resize(inode, &control, |size| size.max(least_size)).await?;
        inode.state.lock().kernel_size.raise(least_size);
        Ok(())
    }
}
