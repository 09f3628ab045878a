//! Taking files from writers that have left without a last account.

use std::collections::BTreeSet;

use stripefs_kv::Records;
use stripefs_wire::meta::MetaError;
use stripefs_wire::{ObjectId, SessionId};

use super::draft::Draft;
use super::editions::Editions;
use super::inodes::{Inodes, resize};
use crate::drafts::DraftNews;
use crate::records::Writers;
use crate::sessions::Sessions;
use crate::sites::Sites;
use crate::{Result, keys};

pub struct Departures<'a, 't> {
    pub(super) inodes: &'a mut Inodes<'t>,
    pub(super) draft: &'a mut Draft,
    pub(super) sites: Option<&'a Sites>,
}

impl<'t> Departures<'_, 't> {
    pub fn recover_from_writers(&mut self, inode: ObjectId, sessions: &Sessions) -> Result<()> {
        // At a start, this is also how the control tree learns of those that remain.
        self.inodes.effects.moved.insert(inode);
        if let Some(Writers::One { session, durable_size }) = self.inodes.writers(inode)?
            && sessions.check(session).is_err()
        {
            // A restart forgets which files are drafts.
            self.inodes.effects.drafts.extend((durable_size == 0).then_some((inode, DraftNews::Begun)));
            self.inodes.effects.drafts.push((inode, DraftNews::WriterDied));
        }
        self.take_from_writers(inode, |writer| sessions.check(writer).is_err())
    }

    /// Takes `inode` from each writer that `has_left`, and lists it to have its tail trimmed.
    pub fn take_from_writers(&mut self, inode: ObjectId, has_left: impl Fn(SessionId) -> bool) -> Result<()> {
        let (remaining, most_size) = match self.inodes.writers(inode)? {
            Some(Writers::One { session, durable_size }) if has_left(session) => {
                (BTreeSet::new(), durable_size)
            }
            Some(Writers::Several(mut sessions)) if sessions.iter().any(|session| has_left(*session)) => {
                sessions.retain(|session| !has_left(*session));
                (sessions, u64::MAX)
            }
            _ => return Ok(()),
        };
        self.inodes.txn.save(keys::of(keys::ABANDONED, inode), &());
        let mut inode = self.inodes.load(inode)?;
        let file = &mut inode.attributes;
        if remaining.is_empty() {
            // With this, the first reader's guard shuts out whatever the writer still has on its way.
            file.lock_session.exclusive = self.inodes.next_lock_number(file.lock_session);
            file.lock_session.shared = file.lock_session.exclusive;
        }
        self.inodes.set_writers(file, Writers::Several(remaining));
        (file.content_revision, file.is_abandoned) = (file.content_revision.saturating_add(1), true);
        if !self.editions().is_replicated(file)
            || self.sites.and_then(|sites| sites.write_claim(file.inode)).is_some()
        {
            resize(file, file.size.min(most_size), file.blocks);
        }
        self.editions().announce(file, file.size, None)?;
        self.inodes.save(&mut inode);
        Ok(())
    }

    pub fn forget_abandoned(&mut self, inode: ObjectId) -> Result<()> {
        self.inodes.txn.delete(keys::of(keys::ABANDONED, inode));
        match self.inodes.load(inode) {
            Ok(mut inode) => {
                inode.attributes.is_abandoned = false;
                self.inodes.save(&mut inode);
                Ok(())
            }
            Err(MetaError::Gone) => Ok(()),
            Err(error) => Err(error),
        }
    }

    fn editions(&mut self) -> Editions<'_, 't> {
        Editions { inodes: self.inodes, draft: self.draft, sites: self.sites }
    }
}
