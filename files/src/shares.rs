//! Writing a file beside other clients. Each write goes straight to the nodes, whose timestamp
//! ordering keeps the stripes whole. The metadata service need hear at once only when the file grows.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use stripefs_driver::{Driver, Error as DriverError, File};
use stripefs_wire::SessionId;
use stripefs_wire::meta::{Change, MAX_FILE_BYTES};
use stripefs_wire::sharing::Extension;

use crate::accounts::Syncing;
use crate::error::{Error, Result};
use crate::inodes::{Inode, Turn};
use crate::losses::Losses;
use crate::service::Service;
use crate::stakes::{Stake, Stakes};
use crate::state::{Event, SharerEvent};
use crate::write_back::WriteBack;

pub struct Shares {
    pub(crate) driver: Arc<Driver>,
    pub(crate) losses: Arc<Losses>,
    pub(crate) stakes: Arc<Stakes>,
    pub(crate) write_back: Arc<WriteBack>,
    pub(crate) service: Arc<Service>,
}

/// While it lives, the share is not given up, so the file is not shortened.
pub struct Share {
    pub file: File,
    pub(crate) session: SessionId,
    inode: Arc<Inode>,
    write_back: Arc<WriteBack>,
}

impl Drop for Share {
    fn drop(&mut self) {
        self.write_back.tell(&self.inode, Event::Sharer(SharerEvent::Returned));
    }
}

pub(crate) fn range_of(offset: u64, bytes: &[u8]) -> Result<Range<u64>> {
    let end = offset.checked_add(bytes.len() as u64).filter(|end| *end <= MAX_FILE_BYTES);
    Ok(offset..end.ok_or(Error::TooLarge)?)
}

impl Shares {
    /// `None` unless the session has a share in the file.
    pub(crate) fn take(&self, inode: &Arc<Inode>, session: SessionId) -> Option<Share> {
        let state = &mut *inode.state.lock();
        let file = state.access.open_sharer(session)?.file;
        self.write_back.apply(inode, state, Event::Sharer(SharerEvent::Taken));
        Some(Share { file, session, inode: inode.clone(), write_back: self.write_back.clone() })
    }

    /// Without bytes, it only makes the file reach `offset`.
    pub(crate) async fn write(&self, share: &Share, offset: u64, bytes: &[u8]) -> Result<()> {
        let (inode, range) = (&share.inode, range_of(offset, bytes)?);
        let gained = match bytes {
            [] => Ok(0),
            _ => self.driver.write(&share.file, offset, Bytes::copy_from_slice(bytes)).await,
        };
        self.note_write(share, range.clone(), *gained.as_ref().unwrap_or(&0));
        gained?;
        if range.end > inode.state.lock().published.size {
            self.tell(inode, range.end, false).await
        } else if self.service.await_session().await? != share.session {
            // Others may have cached the old bytes since.
            Err(DriverError::Interrupted.into())
        } else {
            Ok(())
        }
    }

    /// Counts a change that has been made to the blocks of `range`.
    pub fn note_write(&self, Share { inode, .. }: &Share, range: Range<u64>, gained_blocks: i64) {
        let (wrote, state) = (
            SharerEvent::Wrote { range, gained_blocks, time: self.driver.session.now() },
            &mut *inode.state.lock(),
        );
        state.forget_contents();
        self.write_back.apply(inode, state, Event::Sharer(wrote));
    }

    /// Tells the metadata service what has been written under the share, if anything.
    pub async fn publish(&self, inode: &Arc<Inode>) -> Result<()> {
        self.tell(inode, 0, false).await
    }

    async fn tell(&self, inode: &Arc<Inode>, size: u64, last: bool) -> Result<()> {
        let (news, session, writes) = {
            let state = &mut *inode.state.lock();
            let Some(sharer) = state.access.sharer().filter(|sharer| size > 0 || last || sharer.has_news())
            else {
                return Ok(());
            };
            let account = (sharer.news(size, last), sharer.file.session.unwrap_or_default(), sharer.writes);
            self.write_back.apply(inode, state, Event::Sharer(SharerEvent::NewsSent));
            account
        };
        let news = Extension { is_incomplete: self.losses.incompleteness(inode.id).is_some(), ..news };
        let is_accepted = match self.service.send(session, Change::Extend(news)).await {
            Err(Error::Driver(DriverError::Fenced)) => false,
            answer => !answer?.is_empty(),
        };
        self.write_back.tell(inode, Event::Sharer(SharerEvent::NewsAccepted(writes)));
        // The bytes are on the nodes, and without the share only times are left to tell.
        match (size, is_accepted) {
            (0, _) => {}
            (_, true) => self.stakes.raise(session, [Stake::Writes(inode.id)]),
            (_, false) => return Err(DriverError::Interrupted.into()),
        }
        Ok(())
    }

    /// Makes the writes under the share durable, if there is one.
    pub(crate) async fn sync(&self, inode: &Arc<Inode>) -> Result<()> {
        if inode.state.lock().access.sharer().is_none() {
            return Ok(());
        }
        let _turn = Syncing::in_turn(inode).await;
        let synced = self.driver.sync_one(inode.id).await;
        if synced == Err(DriverError::Lost) {
            self.losses.note_writes(inode.id, DriverError::Lost);
            inode.state.lock().forget_contents();
        }
        Ok(synced?)
    }

    pub(crate) async fn give_up(&self, inode: &Arc<Inode>, _turn: &Turn<'_>) -> Result<()> {
        if inode.state.lock().access.sharer().is_none() {
            return Ok(());
        }
        // If no answer comes the share may have ended, so from here on it is not used again.
        self.write_back.tell(inode, Event::Recalled);
        inode
            .wait_for(|state| state.access.sharer().is_none_or(|sharer| sharer.users == 0).then_some(()))
            .await;
        self.sync(inode).await?;
        self.driver.deliver_notices().await;
        self.tell(inode, 0, true).await?;
        self.write_back.tell(inode, Event::Left(None));
        Ok(())
    }
}
