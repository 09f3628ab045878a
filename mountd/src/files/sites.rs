//! What open files need when the cluster is one of several sites.

use std::ops::Range;

use bytes::Bytes;
use stripefs_driver::Error as DriverError;
use stripefs_wire::block::Rows;
use stripefs_wire::meta::{MetaError, MetaOperation};
use stripefs_wire::meta_calls;
use stripefs_wire::sites::{Durability, ForwardedWrite, SitesOperation, Spans};

use super::Handle;
use crate::Filesystem;
use crate::error::Result;
use crate::inodes::Inode;

/// Past these, the narrowest gaps between spans are taken for changed too.
const MAX_NOTED_SPANS: usize = 8192;
const MAX_REPORTED_SPANS: usize = 1024;

/// The blocks that the other sites must fetch again, each with the first and last change to them.
#[derive(Default)]
pub struct Overwrites(Vec<(u64, u64, Rows)>);

impl Overwrites {
    pub fn note(&mut self, change: u64, bytes: Range<u64>) {
        self.0.extend((!bytes.is_empty()).then(|| (change, change, Spans::around(bytes))));
        if let Some((first, ..)) = self.0.first().copied().filter(|_| self.0.len() > MAX_NOTED_SPANS) {
            self.0 = self.through(u64::MAX).iter().map(|span| (first, change, span)).collect();
        }
    }

    pub fn through(&self, change: u64) -> Spans {
        let spans = self.0.iter().filter(|(first, ..)| *first <= change).map(|(.., span)| *span);
        spans.collect::<Spans>().coarsened(MAX_REPORTED_SPANS)
    }

    pub fn forget_through(&mut self, change: u64) {
        self.0.retain(|(_, last, _)| *last > change);
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl Filesystem {
    /// A file may be cached only if this site has all of it and no other controls it.
    pub(super) fn may_be_elsewhere(&self, inode: &Inode) -> bool {
        self.session().sites().is_some() && !self.is_current(&inode.state.lock())
    }

    /// `None` if the bytes are on this site's nodes.
    pub(super) async fn read_elsewhere(&self, inode: &Inode, range: Range<u64>) -> Result<Option<Bytes>> {
        Ok(self.session().call(meta_calls::read_elsewhere(inode.id, range)).await?.map(Bytes::from))
    }

    /// Says no if no other site is writing the file. Without an offset, it appends.
    pub(super) async fn write_elsewhere(
        &self,
        inode: &Inode,
        offset: Option<u64>,
        bytes: &[u8],
    ) -> Result<bool> {
        if !self.may_be_elsewhere(inode) {
            return Ok(false);
        }
        let write =
            ForwardedWrite { inode: inode.id, offset, time: self.session().now(), bytes: bytes.into() };
        let answer = self.session().call_once(MetaOperation::Sites(SitesOperation::Write(write))).await;
        inode.state.lock().file.forget_cached_data();
        match answer {
            Err(DriverError::Meta(MetaError::NotForwarded)) => Ok(false),
            answer => Ok(answer.map(|_| true)?),
        }
    }

    /// The same as [`Self::secure_across_sites`], for all that is durable here.
    pub(super) async fn secure_all_across_sites(&self) -> Result<()> {
        if self.session().sites() != Some(Durability::Majority) {
            return Ok(());
        }
        self.session().call(MetaOperation::Sites(SitesOperation::Secure(None))).await?;
        // Each ended session is reported once, or one forgotten handle would fail every later sync.
        let (current, handles) = (self.session().id(), self.files.handles.lock());
        let writers = handles.values().filter(|handle| handle.mode.writes).map(|handle| handle.session);
        let ended = writers.filter(|session| *session != current).max();
        let mut reported = self.files.last_reported_session.lock();
        if ended > *reported {
            *reported = ended;
            return Err(DriverError::Fenced.into());
        }
        Ok(())
    }

    /// In majority mode, waits until a majority of the sites have what was written through the handle.
    pub(super) async fn secure_across_sites(&self, handle: &Handle) -> Result<()> {
        if self.session().sites() == Some(Durability::Majority) {
            self.secure(&handle.inode).await?;
            // A site that has been dismissed ends its sessions, since what they wrote may be lost.
            let session = handle.mode.writes.then_some(handle.session);
            self.session()
                .call_within(session, MetaOperation::Sites(SitesOperation::Secure(Some(handle.inode.id))))
                .await?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_overwrite_is_reported_once_durable_however_many_follow_it() {
        let mut overwrites = Overwrites::default();
        (1..20_000).for_each(|change| overwrites.note(change, change << 14..(change << 14) + 1));
        assert!(overwrites.through(0).is_empty());
        assert!(overwrites.through(5).overlaps(Spans::around(5 << 14..6 << 14)));
        overwrites.forget_through(5);
        assert!(overwrites.through(9000).overlaps(Spans::around(9000 << 14..9001 << 14)));
        overwrites.forget_through(20_000);
        assert!(overwrites.is_empty());
    }
}
