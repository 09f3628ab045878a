//! Reading, and seeking for data and holes.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use stripefs_driver::{Error as DriverError, File};
use tokio::sync::SetOnce;

use super::read_ahead::{Chunk, ReadAhead};
use super::{Handle, chunk_bytes};
use crate::Filesystem;
use crate::error::{Error, Result};
use crate::inodes::Inode;

impl Filesystem {
    /// The file for reading, and its size.
    async fn readable(&self, inode: &Arc<Inode>) -> Result<(File, u64)> {
        self.hold(inode, false).await?;
        let state = inode.state.lock();
        let session = state.file.hold.map(|(session, _)| session);
        let size = state.file.writer.as_ref().map_or(state.published.size, |writer| writer.now.size);
        Ok((File { session, ..File::new(&state.published)? }, size))
    }

    /// Returns less than was asked for only at the end of the file.
    pub(crate) async fn read(
        &self,
        handle: &Handle,
        offset: u64,
        length: u64,
        is_direct: bool,
    ) -> Result<Vec<Bytes>> {
        if handle.bypasses_pages() && !self.session().is_only_mount() {
            self.attributes(handle.inode.id).await?;
        }
        match self.read_once(handle, offset, length, is_direct).await {
            // The file can be held again under the new session, if it is still there.
            Err(Error::Driver(DriverError::Fenced)) => {
                self.read_once(handle, offset, length, is_direct).await
            }
            read => read,
        }
    }

    async fn read_once(
        &self,
        handle: &Handle,
        offset: u64,
        length: u64,
        is_direct: bool,
    ) -> Result<Vec<Bytes>> {
        let inode = &handle.inode;
        // What is appended during the wait is not on the nodes, and a write that fails takes the end back.
        let (_, size_before) = self.readable(inode).await?;
        self.store_range(inode, &(offset..offset.saturating_add(length))).await;
        let (file, size) = self.readable(inode).await.map(|(file, size)| (file, size.min(size_before)))?;
        let mut unread = offset..size.min(offset.saturating_add(length));
        if unread.is_empty() {
            return Ok(Vec::new());
        }
        let chunks = if is_direct { Vec::new() } else { self.read_ahead(handle, file, &unread, size) };
        let mut pieces = Vec::new();
        for chunk in chunks {
            if unread.start < chunk.range.start {
                pieces.extend(self.driver.read(&file, unread.start..chunk.range.start).await?);
                unread.start = chunk.range.start;
            }
            if let Some(fetched) = chunk.slice(&unread).await {
                pieces.extend(fetched);
                unread.start = chunk.range.end;
            }
        }
        if !unread.is_empty() {
            pieces.extend(self.driver.read(&file, unread).await?);
        }
        Ok(pieces)
    }

    /// Starts fetching what `read` suggests will come next, and returns the chunks that `read` can use.
    fn read_ahead(&self, handle: &Handle, file: File, read: &Range<u64>, size: u64) -> Vec<Arc<Chunk>> {
        if read.start == 0 && read.end == size {
            return Vec::new();
        }
        let (state, chunk_bytes) = (&mut handle.inode.state.lock().file, chunk_bytes(&file.layout));
        let read_ahead = state.read_aheads.entry(handle.number).or_insert_with(ReadAhead::new);
        let wanted = read_ahead.advance(read);
        for start in
            (wanted.start.next_multiple_of(chunk_bytes)..wanted.end.min(size)).step_by(chunk_bytes as usize)
        {
            let range = start..size.min(start + chunk_bytes);
            if read_ahead.has(start) || state.writer.as_ref().is_some_and(|writer| writer.is_pending(&range))
            {
                continue;
            }
            let Ok(memory) = self.files.read_ahead_bytes.clone().try_acquire_many_owned(chunk_bytes as u32)
            else {
                break;
            };
            let (chunk, driver) =
                (Arc::new(Chunk { range, pieces: SetOnce::new(), _memory: memory }), self.driver.clone());
            read_ahead.insert(chunk.clone());
            tokio::spawn(async move {
                chunk.pieces.set(driver.read(&file, chunk.range.clone()).await.ok()).is_ok()
            });
        }
        let usable = read_ahead.overlapping(read);
        self.files.activate(&handle.inode, state);
        usable
    }

    /// The first offset from `offset` on that is in data, or else in a hole.
    pub(crate) async fn seek(&self, handle: &Handle, mut offset: u64, seeks_data: bool) -> Result<u64> {
        self.store_all(&handle.inode).await;
        self.attributes(handle.inode.id).await?;
        let (file, size) = self.readable(&handle.inode).await?;
        if offset >= size {
            return Err(Error::PastEnd);
        }
        while offset < size {
            let occupancy = self.driver.survey(&file, offset..size).await?;
            offset = match occupancy.ranges.first() {
                Some(data) if seeks_data => return Ok(data.start),
                None if seeks_data => occupancy.surveyed_to,
                Some(data) if data.start == offset && data.end == occupancy.surveyed_to => data.end,
                Some(data) if data.start == offset => return Ok(data.end),
                _ => return Ok(offset),
            };
        }
        if seeks_data { Err(Error::PastEnd) } else { Ok(size) }
    }
}
