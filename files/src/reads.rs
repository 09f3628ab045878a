//! Reading, and seeking for data and holes.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use stripefs_driver::{Driver, Error as DriverError, File};
use stripefs_wire::meta::{Change, MetaError};
use tokio::sync::Semaphore;

use crate::accounts::Accounts;
use crate::claims::Claims;
use crate::control::deferrals::Deferrals;
use crate::error::{Error, Result};
use crate::handle::Handle;
use crate::holds::Holds;
use crate::inodes::{Inode, Inodes};
use crate::other_sites::OtherSites;
use crate::service::Service;
use crate::siblings::{Siblings, fetch_chunk};
use crate::state::{Chunk, ReadAhead, chunk_bytes};
use crate::stats::Stats;
use crate::tasks::Tasks;
use crate::write_back::WriteBack;

pub(crate) const READ_AHEAD_LIMIT_BYTES: usize = 96 << 20;
/// Each try after the first follows a change of writer.
const MAX_TRIES: u32 = 100;

pub struct Reads {
    pub(crate) driver: Arc<Driver>,
    pub(crate) tasks: Tasks,
    pub(crate) inodes: Arc<Inodes>,
    pub(crate) write_back: Arc<WriteBack>,
    pub(crate) deferrals: Arc<Deferrals>,
    pub(crate) service: Arc<Service>,
    pub(crate) accounts: Arc<Accounts>,
    pub(crate) stats: Arc<Stats>,
    pub(crate) holds: Arc<Holds>,
    pub(crate) claims: Arc<Claims>,
    pub(crate) other_sites: Arc<OtherSites>,
    pub(crate) siblings: Arc<Siblings>,
    pub(crate) read_ahead_bytes: Arc<Semaphore>,
}

impl Reads {
    /// The file for reading, and its size.
    async fn readable(&self, inode: &Arc<Inode>) -> Result<(File, u64)> {
        self.holds.hold(inode).await?;
        self.deferrals.await_placement(inode).await?;
        let (attributes, file) = {
            let state = inode.state.lock();
            let session = state.hold.map(|(session, _)| session);
            (state.attributes(), File { session, ..File::new(&state.published)? })
        };
        self.claims.fence(inode, &attributes, file).await?;
        Ok((file.shared(attributes.lock_session), attributes.size))
    }

    /// Returns less than was asked for only at the end of the file.
    pub async fn read(
        &self,
        handle: &Handle,
        offset: u64,
        length: u64,
        reads_ahead: bool,
    ) -> Result<Vec<Bytes>> {
        let (inode, mut tries) = (&handle.inode, 1..=MAX_TRIES);
        loop {
            self.stats.revalidate(inode).await?;
            match (
                self.read_once(handle, offset..offset.saturating_add(length), reads_ahead).await,
                tries.next(),
            ) {
                // The file can be held again under the new session, if it is still there.
                (Err(Error::Driver(DriverError::Fenced)), Some(1)) => {}
                // A guard has ended our lock session. The answer has the one that did.
                (Err(Error::Driver(DriverError::Superseded(seen))), Some(_)) => {
                    let raise =
                        |session| self.service.send(session, Change::RaiseLockSession(inode.id, seen));
                    Box::pin(self.service.in_session(raise)).await?;
                }
                (Err(Error::Driver(DriverError::Meta(MetaError::Shortened))), Some(_)) => {}
                (read, _) => return handle.check().and(read),
            }
        }
    }

    async fn read_once(&self, handle: &Handle, range: Range<u64>, reads_ahead: bool) -> Result<Vec<Bytes>> {
        let inode = &handle.inode;
        // What is appended during the wait is not on the nodes, and a write that fails takes the end back.
        let (_, size_before) = self.readable(inode).await?;
        self.accounts.store_range(inode, &range).await;
        let (file, size) = self.readable(inode).await.map(|(file, size)| (file, size.min(size_before)))?;
        let mut unread = range.start..size.min(range.end);
        if unread.is_empty() {
            return Ok(Vec::new());
        } else if let Some(bytes) = self.other_sites.read(inode, unread.clone()).await? {
            return Ok(vec![bytes]);
        }
        let chunks = if reads_ahead { self.read_ahead(handle, file, &unread, size) } else { Vec::new() };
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
        let fetched = self.siblings.note_read(&handle.inode, read);
        if !fetched.is_empty() {
            return fetched;
        }
        let (state, chunk_bytes) = (&mut *handle.inode.state.lock(), chunk_bytes(&file.layout));
        if read.start == 0 && read.end == size || !self.inodes.is_current(state) {
            return Vec::new();
        }
        let read_ahead = state.read_aheads.entry(handle.number).or_insert_with(ReadAhead::new);
        let wanted = read_ahead.advance(read);
        for start in
            (wanted.start.next_multiple_of(chunk_bytes)..wanted.end.min(size)).step_by(chunk_bytes as usize)
        {
            let range = start..size.min(start + chunk_bytes);
            if read_ahead.has(start) || state.access.writer().is_some_and(|writer| writer.is_pending(&range))
            {
                continue;
            }
            let Ok(memory) = self.read_ahead_bytes.clone().try_acquire_many_owned(chunk_bytes as u32) else {
                break;
            };
            read_ahead.insert(fetch_chunk(&self.tasks, &self.driver, file, range, memory));
        }
        let usable = read_ahead.overlapping(read);
        self.write_back.activate(&handle.inode, state);
        usable
    }

    /// The first offset from `offset` on that is in data, or else in a hole.
    pub async fn seek(&self, handle: &Handle, mut offset: u64, seeks_data: bool) -> Result<u64> {
        self.accounts.store_all(&handle.inode).await;
        self.stats.revalidate(&handle.inode).await?;
        let (file, size) = self.readable(&handle.inode).await?;
        handle.check()?;
        if offset >= size {
            return Err(Error::PastEnd);
        } else if self.other_sites.may_be_elsewhere(&handle.inode) {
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
