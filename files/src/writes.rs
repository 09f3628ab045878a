//! Taking a write: into memory for a lone writer, or else to the nodes or to another site.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use stripefs_driver::Session;
use stripefs_wire::meta::Time;
use stripefs_wire::sharing::Claim;

use crate::accounts::Accounts;
use crate::claims::Claims;
use crate::error::{Error, Result};
use crate::handle::Handle;
use crate::losses::{Losses, Reporter};
use crate::other_sites::OtherSites;
use crate::room::Room;
use crate::service::Service;
use crate::shares::{Share, Shares, range_of};
use crate::stakes::Stakes;
use crate::state::{Event, WriterEvent};
use crate::tails::Tails;
use crate::write_back::WriteBack;

pub struct Writes {
    pub(crate) session: Arc<Session>,
    pub(crate) losses: Arc<Losses>,
    pub(crate) stakes: Arc<Stakes>,
    pub(crate) write_back: Arc<WriteBack>,
    pub(crate) room: Arc<Room>,
    pub(crate) service: Arc<Service>,
    pub(crate) accounts: Arc<Accounts>,
    pub(crate) tails: Arc<Tails>,
    pub(crate) shares: Arc<Shares>,
    pub(crate) claims: Arc<Claims>,
    pub(crate) other_sites: Arc<OtherSites>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    At(u64),
    /// For a cache's write-back. What lies past the file's end is dropped.
    Within(u64),
    /// At the file's end, which the caller takes to be here.
    End(u64),
}

#[derive(Clone, Copy)]
pub struct Write<'a> {
    pub place: Place,
    pub bytes: &'a [u8],
    /// It returns only once the nodes have it.
    pub is_direct: bool,
}

/// What came of trying to take a write into memory.
enum Buffering {
    /// With where it went, and the losses' mark before that.
    Taken(Range<u64>, u64),
    NotTheWriter,
    DirtyTail,
    TooMuchDirty,
}

impl<'a> Write<'a> {
    /// Its offset and bytes in a file of this size.
    fn resolve(&self, size: u64) -> (u64, &'a [u8]) {
        match self.place {
            Place::At(offset) => (offset, self.bytes),
            Place::Within(offset) => {
                (offset, &self.bytes[..size.saturating_sub(offset).min(self.bytes.len() as u64) as usize])
            }
            Place::End(_) => (size, self.bytes),
        }
    }

    fn is_awaited(&self) -> bool {
        !matches!(self.place, Place::Within(_))
    }

    fn offset(&self) -> Option<u64> {
        if let Place::At(offset) | Place::Within(offset) = self.place { Some(offset) } else { None }
    }
}

impl Writes {
    /// Takes a write without waiting, and says whether it could.
    pub fn write_now(&self, handle: &Handle, write: Write) -> Result<bool> {
        Ok(!write.is_direct
            && matches!(self.buffer(handle, write, self.session.now())?, Buffering::Taken(..)))
    }

    pub async fn write(&self, handle: &Handle, write: Write<'_>) -> Result<()> {
        self.write_anyhow(handle, write).await.map_err(Error::of_open_file)
    }

    async fn write_anyhow(&self, handle: &Handle, write: Write<'_>) -> Result<()> {
        let (inode, mut turn) = (&handle.inode, None);
        let (range, mark) = loop {
            let dirty_fell = self.write_back.dirty_fell.notified();
            match self.buffer(handle, write, self.session.now())? {
                Buffering::Taken(range, mark) => break (range, mark),
                Buffering::NotTheWriter => {
                    let session = self.service.await_session().await?;
                    // Only a lone writer knows where the file ends.
                    if let Some(share) = write.offset().and_then(|_| self.shares.take(inode, session)) {
                        drop(turn);
                        return self.write_shared(handle, &share, write).await;
                    }
                    drop(turn.take());
                    handle.check()?;
                    if inode.state.lock().access.sharer().is_none()
                        && self.other_sites.write(inode, write.offset(), write.bytes).await?
                    {
                        return Ok(());
                    }
                    let claim = if write.offset().is_some() { Claim::Any } else { Claim::Exclusive };
                    turn = Some(self.claims.claim(inode, claim).await?.0);
                }
                Buffering::DirtyTail => {
                    let held = match turn.take() {
                        Some(held) => held,
                        None => inode.turn.lock().await,
                    };
                    if inode.state.lock().access.open_writer(self.session.id()).is_some() {
                        self.tails.clean(inode, &held).await?;
                    }
                    turn = Some(held);
                }
                Buffering::TooMuchDirty => {
                    turn = None;
                    self.room.wait(dirty_fell).await;
                }
            }
        };
        drop(turn);
        if write.is_direct {
            self.accounts.store_range(inode, &range).await;
            // Another write on the handle may have used up the report of this one's failure.
            handle.report(Reporter::Write).and(self.losses.check_since(inode.id, mark))?;
        }
        Ok(())
    }

    /// Writes under a share that the caller has.
    pub async fn write_shared(&self, handle: &Handle, share: &Share, write: Write<'_>) -> Result<()> {
        let (offset, bytes) = {
            let state = handle.inode.state.lock();
            handle.check_for_write(&state, write.is_awaited())?;
            write.resolve(state.published.size)
        };
        if bytes.is_empty() && write.place != Place::At(offset) {
            return Ok(());
        }
        handle.note_change(share.session);
        self.shares.write(share, offset, bytes).await
    }

    /// Writes as the file's lone writer, makes that durable and gives the file up, with nothing published in between.
    pub async fn write_once(&self, handle: &Handle, write: Write<'_>, time: Time) -> Result<()> {
        let inode = &handle.inode;
        let (turn, _) = self.claims.claim(inode, Claim::Exclusive).await?;
        let taken = async {
            loop {
                let dirty_fell = self.write_back.dirty_fell.notified();
                match self.buffer(handle, write, time)? {
                    Buffering::Taken(..) => return Ok(()),
                    Buffering::NotTheWriter => return Err(Error::FENCED),
                    Buffering::DirtyTail => self.tails.clean(inode, &turn).await?,
                    Buffering::TooMuchDirty => self.room.wait(dirty_fell).await,
                }
            }
        };
        taken.await.and(self.claims.give_way(inode, &turn, false).await).and(handle.report(Reporter::Close))
    }

    fn buffer(&self, handle: &Handle, write: Write, time: Time) -> Result<Buffering> {
        let (inode, session) = (&handle.inode, self.stakes.catch_up());
        let (mark, state) = (self.losses.mark(), &mut *inode.state.lock());
        handle.check_for_write(state, write.is_awaited())?;
        if self.write_back.is_stopping.load(SeqCst) {
            return Err(Error::Stopping);
        }
        let writer =
            state.access.open_writer(session).filter(|_| !self.session.lease_left(session).is_zero());
        let Some(writer) = writer else { return Ok(Buffering::NotTheWriter) };
        let (offset, bytes) = write.resolve(writer.now.size);
        let range = range_of(offset, bytes)?;
        if range.is_empty() {
            return Ok(Buffering::Taken(range, mark));
        } else if writer.needs_trim_for(&range) {
            return Ok(Buffering::DirtyTail);
        } else if !self.room.admit(bytes.len() as u64, writer.is_filled_on_by(&range)) {
            return Ok(Buffering::TooMuchDirty);
        }
        state.read_aheads.values_mut().for_each(|read_ahead| read_ahead.invalidate(&range));
        handle.note_change(session);
        self.write_back.apply(inode, state, Event::Writer(WriterEvent::Write { offset, bytes, time }));
        if matches!(write.place, Place::End(expected) if expected != offset) {
            state.forget_contents();
            self.write_back.apply(inode, state, Event::Writer(WriterEvent::Displaced));
        }
        Ok(Buffering::Taken(range, mark))
    }
}
