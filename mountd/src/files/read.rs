//! Reading, and seeking for data and holes.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use stripefs_driver::{Error as DriverError, File};
use stripefs_wire::meta::{Change, MetaError};
use tokio::sync::SetOnce;

use super::read_ahead::{Chunk, ReadAhead};
use super::{Handle, chunk_bytes};
use crate::Filesystem;
use crate::error::{Error, Result};
use crate::inodes::Inode;

/// Each try after the first follows a change of writer.
const MAX_TRIES: u32 = 100;

impl Filesystem {
    /// The file for reading, and its size.
    async fn readable(&self, inode: &Arc<Inode>) -> Result<(File, u64)> {
        self.hold(inode).await?;
        self.await_placement(inode).await?;
        let (attributes, file) = {
            let state = inode.state.lock();
            let session = state.file.hold.map(|(session, _)| session);
            (state.attributes(), File { session, ..File::new(&state.published)? })
        };
        self.fence(inode, &attributes, file).await?;
        Ok((file.shared(attributes.lock_session), attributes.size))
    }

    pub(super) async fn await_placement(&self, inode: &Inode) -> Result<()> {
        if inode.state.lock().file.is_unplaced {
            self.flush_changes().await?;
        }
        if inode.state.lock().file.is_unplaced { Err(DriverError::Fenced.into()) } else { Ok(()) }
    }

    /// Returns less than was asked for only at the end of the file.
    pub(crate) async fn read(
        &self,
        handle: &Handle,
        offset: u64,
        length: u64,
        is_direct: bool,
        fills_pages: bool,
    ) -> Result<Vec<Bytes>> {
        let inode = &handle.inode;
        let _paging = if fills_pages { Some(inode.paging.read().await) } else { None };
        let mut tries = 1..=MAX_TRIES;
        let pieces = loop {
            self.revalidate(inode).await?;
            match (self.read_once(handle, offset, length, is_direct).await, tries.next()) {
                // The file can be held again under the new session, if it is still there.
                (Err(Error::Driver(DriverError::Fenced)), Some(1)) => {}
                // A guard has ended our lock session. The answer has the one that did.
                (Err(Error::Driver(DriverError::Superseded(seen))), Some(_)) => {
                    self.send(Change::RaiseLockSession(inode.id, seen)).await?;
                }
                // Another site has shortened the file.
                (Err(Error::Driver(DriverError::Meta(MetaError::Shortened))), Some(_)) => {}
                (read, _) => break read?,
            }
        };
        let state = &mut *inode.state.lock();
        // The kernel takes a short read for the end of the file.
        let read_bytes = pieces.iter().map(|piece| piece.len() as u64).sum::<u64>();
        if fills_pages && read_bytes < length {
            state.kernel_size.least = state.kernel_size.least.min(offset + read_bytes);
        }
        if fills_pages && state.cached_in.is_none() {
            state.file.has_stray_pages = true;
            self.files.activate(inode, &mut state.file);
        }
        Ok(pieces)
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
        } else if self.may_be_elsewhere(inode)
            && let Some(bytes) = self.read_elsewhere(inode, unread.clone()).await?
        {
            return Ok(vec![bytes]);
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
        if read.start == 0 && read.end == size || !self.is_current(&handle.inode.state.lock()) {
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
        self.revalidate(&handle.inode).await?;
        let (file, size) = self.readable(&handle.inode).await?;
        if offset >= size {
            return Err(Error::PastEnd);
        } else if self.may_be_elsewhere(&handle.inode) {
            // A hole here may be data that has yet to arrive.
            return Ok(if seeks_data { offset } else { size });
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
