//! Truncating, allocating and punching holes.

use std::sync::Arc;

use stripefs_driver::{Error as DriverError, Session};
use stripefs_wire::SessionId;
use stripefs_wire::block::BLOCK_BYTES;
use stripefs_wire::meta::MAX_FILE_BYTES;
use stripefs_wire::sharing::Claim;

use crate::accounts::Accounts;
use crate::claims::Claims;
use crate::error::{Error, Result};
use crate::handle::Handle;
use crate::inodes::Turn;
use crate::state::{Event, Tail, Writer, WriterEvent};
use crate::stats::Stats;
use crate::tails::Tails;
use crate::write_back::WriteBack;

const BLOCK: u64 = BLOCK_BYTES as u64;

pub struct Sizes {
    pub(crate) session: Arc<Session>,
    pub(crate) write_back: Arc<WriteBack>,
    pub(crate) accounts: Arc<Accounts>,
    pub(crate) stats: Arc<Stats>,
    pub(crate) tails: Arc<Tails>,
    pub(crate) claims: Arc<Claims>,
}

#[derive(Clone, Copy, Debug)]
pub struct Allocation {
    pub zeroes: bool,
    pub keeps_size: bool,
    /// Fail unless there is room for the range just now. A copy-on-write store cannot set it aside.
    pub checks_space: bool,
}

impl Sizes {
    pub async fn truncate(&self, handle: &Handle, size: u64) -> Result<()> {
        if size > MAX_FILE_BYTES {
            return Err(Error::TooLarge);
        }
        let (turn, session) = self.claim(handle).await?;
        self.resize(handle, &turn, session, |_| size).await
    }

    /// Truncates to `size`, but removes nothing that a caller who takes that for the file's size cannot know of.
    pub async fn take_back(&self, handle: &Handle, size: u64) -> Result<()> {
        let (turn, session) = self.claim(handle).await?;
        self.resize(handle, &turn, session, |writer| size.max(writer.inherited_size).min(writer.now.size))
            .await
    }

    async fn claim<'a>(&self, handle: &'a Handle) -> Result<(Turn<'a>, SessionId)> {
        let (turn, session) = self.claims.claim(&handle.inode, Claim::Exclusive).await?;
        handle.check()?;
        handle.note_change(session);
        Ok((turn, session))
    }

    async fn resize(
        &self,
        handle: &Handle,
        turn: &Turn<'_>,
        session: SessionId,
        new_size: impl Fn(&Writer) -> u64,
    ) -> Result<()> {
        let inode = &handle.inode;
        let least_size = {
            let state = &mut *inode.state.lock();
            let writer = state.access.open_writer(session).ok_or(Error::FENCED)?;
            let (old_size, size) = (writer.now.size, new_size(writer));
            self.write_back.apply(inode, state, Event::Writer(WriterEvent::Cut(size, self.session.now())));
            if size == old_size {
                return Ok(());
            }
            state.read_aheads.clear();
            // If writes before the cut fail, the file stays shorter than that.
            if size > old_size { size } else { 0 }
        };
        loop {
            self.tails.clean(inode, turn).await?;
            let state = &mut *inode.state.lock();
            let writer = state.access.open_writer(session).ok_or(Error::FENCED)?;
            // Meanwhile a write may have failed, or have taken the end further.
            if writer.tail == Tail::Clean {
                if least_size > writer.now.size {
                    // The caller may take the file to be longer, and would get zeros for its lost writes.
                    handle.check_for_write(state, true)?;
                }
                let growth = WriterEvent::Grow(least_size.max(writer.now.size));
                self.write_back.apply(inode, state, Event::Writer(growth));
                return Ok(());
            }
        }
    }

    pub async fn allocate(
        &self,
        handle: &Handle,
        offset: u64,
        length: u64,
        allocation: Allocation,
    ) -> Result<()> {
        let inode = &handle.inode;
        let end = offset.checked_add(length).filter(|end| *end <= MAX_FILE_BYTES).ok_or(Error::TooLarge)?;
        let ((turn, session), attributes) = (self.claim(handle).await?, inode.attributes());
        let needed = length.saturating_sub(attributes.blocks.saturating_mul(BLOCK));
        if allocation.checks_space && needed > 0 && needed > self.stats.space(inode.id).await?.free_bytes {
            return Err(DriverError::NoSpace.into());
        }
        if allocation.zeroes && offset < attributes.size {
            // Punching to the end of the last block frees it, where stopping at the file's end could not.
            let range =
                offset..if end >= attributes.size { attributes.size.next_multiple_of(BLOCK) } else { end };
            self.accounts.store_range(inode, &range).await;
            self.tails.punch(inode, range, &turn).await?;
        }
        let least_size = if allocation.keeps_size { 0 } else { end };
        self.resize(handle, &turn, session, |writer| writer.now.size.max(least_size)).await
    }
}
