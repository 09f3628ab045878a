//! What open files need when the cluster is one of several sites.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use stripefs_driver::{Error as DriverError, Session};
use stripefs_wire::meta::{MetaError, MetaOperation, SessionKind};
use stripefs_wire::sites::{Durability, ForwardedWrite, SitesOperation};
use stripefs_wire::{ObjectId, SessionId, meta_calls};

use crate::error::{Error, Result};
use crate::inodes::{Inode, Inodes};

pub(crate) struct OtherSites {
    pub session: Arc<Session>,
    pub inodes: Arc<Inodes>,
    pub unsecured: Mutex<Unsecured>,
}

/// Changes that a majority of the sites may lack. A site that has been dismissed ends its sessions,
/// since what they wrote may be lost.
#[derive(Default)]
pub(crate) struct Unsecured {
    /// By handle: the session of its first such change, and how many it has made.
    changes: BTreeMap<u64, (SessionId, u64)>,
    /// The latest whose end a sync of everything has reported.
    reported: Option<SessionId>,
}

impl OtherSites {
    pub fn needs_majority(&self) -> bool {
        self.session.sites() == Some(Durability::Majority)
    }

    /// A file may be cached only if this site has all of it and no other controls it.
    pub fn may_be_elsewhere(&self, inode: &Inode) -> bool {
        self.session.sites().is_some() && !self.inodes.is_current(&inode.state.lock())
    }

    /// `None` if the bytes are on this site's nodes.
    pub async fn read(&self, inode: &Inode, range: Range<u64>) -> Result<Option<Bytes>> {
        if !self.may_be_elsewhere(inode) {
            return Ok(None);
        }
        Ok(self.session.call(meta_calls::read_elsewhere(inode.id, range)).await?.map(Bytes::from))
    }

    /// Says no if no other site is writing the file. Without an offset, it appends.
    pub async fn write(&self, inode: &Inode, offset: Option<u64>, bytes: &[u8]) -> Result<bool> {
        if !self.may_be_elsewhere(inode) {
            return Ok(false);
        }
        let write = ForwardedWrite { inode: inode.id, offset, time: self.session.now(), bytes: bytes.into() };
        let answer = self.session.call_once(MetaOperation::Sites(SitesOperation::Write(write))).await;
        inode.state.lock().forget_contents();
        match answer {
            Err(DriverError::Meta(MetaError::NotForwarded)) => Ok(false),
            answer => Ok(answer.map(|()| true)?),
        }
    }

    pub fn note_change(&self, handle: u64, session: SessionId) {
        if self.needs_majority() {
            self.unsecured.lock().changes.entry(handle).or_insert((session, 0)).1 += 1;
        }
    }

    pub fn forget(&self, handle: u64) {
        self.unsecured.lock().changes.remove(&handle);
    }

    /// Waits until a majority of the sites have what is durable here of the file.
    /// `made_durable` does that for the changes so far.
    pub async fn secure(
        &self,
        handle: u64,
        file: ObjectId,
        made_durable: impl Future<Output = Result<()>>,
    ) -> Result<()> {
        let changes = self.unsecured.lock().changes.get(&handle).copied();
        made_durable.await?;
        let securing = MetaOperation::Sites(SitesOperation::Secure(Some(file)));
        self.session.call_within(changes.map(|(session, _)| session), securing).await?;
        let unsecured = &mut self.unsecured.lock().changes;
        // A mount's handle also answers for what is written through its others.
        if unsecured.get(&handle).copied() == changes && self.session.kind() != SessionKind::Mount {
            unsecured.remove(&handle);
        }
        Ok(())
    }

    /// The same for all that is durable here.
    pub async fn secure_all(&self) -> Result<()> {
        Ok(self.session.call(MetaOperation::Sites(SitesOperation::Secure(None))).await?)
    }

    /// Fails once for each ended session, or one forgotten handle would fail every later sync.
    pub fn report_dismissal(&self) -> Result<()> {
        let (current, unsecured) = (self.session.id(), &mut *self.unsecured.lock());
        let ended = unsecured
            .changes
            .values()
            .map(|(session, _)| *session)
            .filter(|session| *session != current)
            .max();
        if ended > unsecured.reported {
            unsecured.reported = ended;
            return Err(Error::FENCED);
        }
        Ok(())
    }
}
