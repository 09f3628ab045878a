//! Files that a session is writing.
//!
//! A size is published before the data under it is synced. If the writer dies, the file falls back
//! to its last durable size, so it never shows zeros in place of what was lost.

use serde::{Deserialize, Serialize};
use stripefs_wire::block::BLOCK_BYTES;
use stripefs_wire::meta::{Attributes, Hold, MAX_FILE_BYTES, MetaAnswer, MetaError, Progress};
use stripefs_wire::{ObjectId, SessionId};

use super::{Inode, MAX_BATCH, Namespace};
use crate::sessions::Sessions;
use crate::{Result, invalid, keys};

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Writer {
    session: SessionId,
    durable_size: u64,
}

impl Namespace<'_, '_> {
    fn writer(&self, inode: ObjectId) -> Result<Option<Writer>> {
        Ok(self.txn.load(&keys::of(keys::WRITER, inode))?)
    }

    /// A file's first writer has lock session 0, which the nodes need not store.
    pub(super) fn become_first_writer(&mut self, inode: &mut Inode) {
        inode.last_writer = self.session;
        let writer = Writer { session: self.session, durable_size: inode.attributes.size };
        self.txn.save(keys::of(keys::WRITER, inode.attributes.inode), &writer);
    }

    pub(super) fn open_for_writing(&mut self, hold: Hold) -> Result<MetaAnswer> {
        let writer = self.writer(hold.inode)?;
        if writer.is_some_and(|writer| writer.session != self.session) {
            return Err(MetaError::Busy);
        }
        let mut inode = self.open(hold)?;
        if inode.last_writer != self.session {
            // Taken from the clock, so that it still rises if a power loss undoes this commit.
            inode.lock_session = self.now.micros().max(inode.lock_session + 1);
        }
        if writer.is_none() {
            self.become_first_writer(&mut inode);
        }
        Ok(MetaAnswer::Writable(self.save(&mut inode), inode.lock_session))
    }

    /// Answers with the files that are still this session's to write.
    pub(super) fn publish(&mut self, accounts: Vec<Progress>) -> Result<Vec<Attributes>> {
        if accounts.len() > MAX_BATCH || accounts.iter().any(|account| account.size > MAX_FILE_BYTES) {
            return Err(invalid("too many files, or too large a size"));
        }
        let mut published = Vec::new();
        for account in accounts {
            if self.writer(account.inode)?.is_none_or(|writer| writer.session != self.session) {
                continue;
            }
            let key = keys::of(keys::WRITER, account.inode);
            if account.last {
                self.txn.delete(key);
            } else {
                self.txn.save(key, &Writer { session: self.session, durable_size: account.durable_size });
            }
            let mut inode = self.load(account.inode)?;
            let attributes = &mut inode.attributes;
            attributes.content_revision += u64::from(account.changed.is_some());
            attributes.changed = attributes.changed.max(account.changed.unwrap_or(attributes.changed));
            attributes.modified = account.modified.unwrap_or(attributes.modified);
            resize(attributes, account.size, account.blocks);
            published.push(self.save(&mut inode));
        }
        Ok(published)
    }

    pub fn recover_from_writer(&mut self, inode: ObjectId) -> Result<()> {
        self.take_from_writer(inode, |sessions, writer| sessions.check(writer).is_err())
    }

    /// Takes `inode` from its writer if that `has_left`, and lists it to have its tail trimmed.
    pub(super) fn take_from_writer(
        &mut self,
        inode: ObjectId,
        has_left: impl Fn(&mut Sessions, SessionId) -> bool,
    ) -> Result<()> {
        let Some(writer) = self.writer(inode)?.filter(|writer| has_left(self.sessions, writer.session))
        else {
            return Ok(());
        };
        self.txn.delete(keys::of(keys::WRITER, inode));
        self.txn.save(keys::of(keys::ABANDONED, inode), &());
        let mut inode = self.load(inode)?;
        let attributes = &mut inode.attributes;
        attributes.content_revision += 1;
        resize(attributes, attributes.size.min(writer.durable_size), attributes.blocks);
        self.save(&mut inode);
        Ok(())
    }
}

fn resize(attributes: &mut Attributes, size: u64, blocks: u64) {
    (attributes.size, attributes.blocks) = (size, blocks.min(size.div_ceil(BLOCK_BYTES as u64)));
}
