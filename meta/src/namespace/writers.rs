//! Files that sessions are writing.
//!
//! A lone writer publishes a size before the data under it is synced. If it dies, the file falls back
//! to its last durable size, so it never shows zeros in place of what was lost. Sharers buffer nothing.

use std::collections::BTreeSet;

use stripefs_kv::Records;
use stripefs_wire::block::BLOCK_BYTES;
use stripefs_wire::meta::{Attributes, Hold, MAX_FILE_BYTES, MetaError, Progress};
use stripefs_wire::node::LockSession;
use stripefs_wire::sharing::{Claim, Extension};
use stripefs_wire::{ObjectId, SessionId};

use super::{MAX_BATCH, Namespace};
use crate::control::Use;
use crate::drafts::DraftNews;
use crate::records::Writers;
use crate::sessions::Sessions;
use crate::{Result, invalid, keys};

/// Their entry in the log between sites must fit a message.
const MAX_SPANS: usize = 1 << 17;

impl Namespace<'_, '_> {
    pub(super) fn writers(&self, inode: ObjectId) -> Result<Option<Writers>> {
        Ok(self.txn.load(&keys::of(keys::WRITER, inode))?)
    }

    pub(super) fn durable_size(&self, file: &Attributes) -> Result<u64> {
        Ok(match self.writers(file.inode)? {
            Some(Writers::One { durable_size, .. }) => durable_size.min(file.size),
            _ => file.size,
        })
    }

    /// For a size that another site has set, which a lone writer's death must not undo.
    pub(super) fn set_durable_size(&mut self, inode: ObjectId, durable_size: u64) -> Result<()> {
        if let Some(Writers::One { session, .. }) = self.writers(inode)? {
            self.txn.save(keys::of(keys::WRITER, inode), &Writers::One { session, durable_size });
        }
        Ok(())
    }

    fn set_writers(&mut self, file: &mut Attributes, writers: Writers) {
        let (key, was_shared) = (keys::of(keys::WRITER, file.inode), file.sharers > 0);
        file.sharers = if let Writers::Several(sessions) = &writers { sessions.len() as u16 } else { 0 };
        match writers {
            Writers::Several(sessions) if sessions.is_empty() => self.txn.delete(key),
            writers => self.txn.save(key, &writers),
        }
        // Sharers do not announce each write.
        file.content_revision = file.content_revision.saturating_add((was_shared || file.sharers > 0).into());
        self.effects.moved.insert(file.inode);
    }

    /// Taken from the clock, so that it still rises if a power loss undoes this commit.
    pub(super) fn next_lock_number(&self, last: LockSession) -> u64 {
        self.now.micros().max(last.shared.max(last.exclusive).saturating_add(1))
    }

    /// A file's first writer has lock session 0, which the nodes need not store.
    pub(super) fn become_only_writer(&mut self, file: &mut Attributes) {
        if file.size == 0 && self.sessions.is_mount(self.session) {
            self.effects.drafts.push((file.inode, DraftNews::Begun));
        }
        self.set_writers(file, Writers::One { session: self.session, durable_size: file.size });
    }

    pub(super) fn open_for_writing(&mut self, hold: Hold, claim: Claim) -> Result<Attributes> {
        let mut inode = self.load(hold.inode)?;
        let (file, me) = (&mut inode.attributes, self.session);
        match self.writers(hold.inode)? {
            Some(Writers::One { session, .. }) if session == me => {}
            Some(Writers::Several(mut sessions))
                if claim == Claim::Any && sessions.iter().any(|other| *other != me) =>
            {
                sessions.insert(me);
                self.set_writers(file, Writers::Several(sessions));
            }
            Some(Writers::One { .. }) => return Err(MetaError::Busy),
            Some(Writers::Several(sessions)) if sessions.iter().any(|other| *other != me) => {
                self.effects.note(hold.inode, Use::Own);
                return Err(MetaError::Busy);
            }
            _ => {
                file.lock_session.exclusive = self.next_lock_number(file.lock_session);
                self.become_only_writer(file);
            }
        }
        self.open(hold)?;
        Ok(self.save(&mut inode))
    }

    /// Answers with the files that were still this session's to write.
    pub(super) fn publish(&mut self, accounts: Vec<Progress>) -> Result<Vec<Attributes>> {
        let spans: usize = accounts.iter().map(|account| account.overwritten.iter().len()).sum();
        if accounts.len() > MAX_BATCH
            || spans > MAX_SPANS
            || accounts.iter().any(|account| account.size > MAX_FILE_BYTES)
        {
            return Err(invalid("too many files, or too large a size"));
        }
        let (mut published, session) = (Vec::new(), self.session);
        for mut account in accounts {
            if !matches!(self.writers(account.inode)?, Some(Writers::One { session: writer, .. }) if writer == session)
            {
                continue;
            }
            if self.sessions.sites.is_some() {
                self.defer_to_other_sites(&mut account)?;
            }
            self.effects.drafts.extend(draft_news(&account).map(|news| (account.inode, news)));
            let mut inode = self.load(account.inode)?;
            let file = &mut inode.attributes;
            let writers = match account.last {
                false => Writers::One { session, durable_size: account.durable_size },
                true => Writers::Several(account.then_shares.then_some(session).into_iter().collect()),
            };
            self.set_writers(file, writers);
            file.content_revision = file.content_revision.saturating_add(account.changed.is_some().into());
            file.changed = file.changed.max(account.changed.unwrap_or(file.changed));
            file.modified = account.modified.unwrap_or(file.modified);
            if !self.is_replica_only(file) {
                resize(file, account.size, account.blocks);
            }
            let durable_size =
                if account.last { account.size } else { account.durable_size.min(account.size) };
            self.announce(file, durable_size, Some(account.overwritten))?;
            published.push(self.save(&mut inode));
        }
        Ok(published)
    }

    /// The healer and the checks hold a file without a claim, so other sites may have resized it meanwhile.
    fn defer_to_other_sites(&mut self, account: &mut Progress) -> Result<()> {
        let (file, is_upkeep) = (self.attributes(account.inode)?, !self.sessions.is_coherent(self.session));
        let is_cut = is_upkeep && account.size < file.size && self.is_replicated(&file);
        if account.changed.is_some() && (is_cut || self.is_replica_only(&file)) {
            // A repair would cut the file to the data that is left here, but the other sites have it all.
            self.write_off(file.inode, account.size)?;
            (account.changed, account.modified) = (None, None);
        } else if account.changed.is_some() || !is_upkeep {
            return Ok(());
        } else if account.size > file.size {
            // The trim began past the new end.
            self.txn.save(keys::of(keys::ABANDONED, file.inode), &());
        }
        (account.size, account.durable_size, account.blocks) = (file.size, file.size, file.blocks);
        Ok(())
    }

    /// Answers with the file, if the session still had a share in it.
    pub(super) fn extend(&mut self, extension: Extension) -> Result<Vec<Attributes>> {
        let Some(Writers::Several(mut sessions)) = self.writers(extension.inode)? else {
            return Ok(Vec::new());
        };
        if extension.size > MAX_FILE_BYTES {
            return Err(invalid("too large a size"));
        } else if !sessions.contains(&self.session) {
            return Ok(Vec::new());
        }
        let mut inode = self.load(extension.inode)?;
        let file = &mut inode.attributes;
        resize(
            file,
            file.size.max(extension.size),
            file.blocks.saturating_add_signed(extension.gained_blocks),
        );
        if let Some(modified) = extension.modified {
            (file.modified, file.changed) = (modified, file.changed.max(modified));
        }
        self.announce(file, file.size, Some(extension.written))?;
        if extension.last {
            sessions.remove(&self.session);
            self.set_writers(file, Writers::Several(sessions));
        }
        Ok(vec![self.save(&mut inode)])
    }

    /// The nodes have met a later lock session than the inode records, so a power loss undid its grant.
    pub(super) fn raise_lock_session(&mut self, inode: ObjectId, seen: LockSession) -> Result<Attributes> {
        let mut inode = self.load(inode)?;
        let known = &mut inode.attributes.lock_session;
        if seen.shared <= known.shared && seen.exclusive <= known.exclusive {
            return Ok(inode.attributes);
        }
        let was_written = seen.exclusive > known.exclusive;
        *known = LockSession {
            shared: known.shared.max(seen.shared),
            exclusive: known.exclusive.max(seen.exclusive),
        };
        let file = self.save(&mut inode);
        if was_written && !self.sessions.is_coherent(self.session) {
            // A restore has found writes from after its backup.
            self.refetch_overwritten(&file)?;
        }
        self.attributes(file.inode)
    }

    pub fn recover_from_writers(&mut self, inode: ObjectId) -> Result<()> {
        // At a start, this is also how the control tree learns of those that remain.
        self.effects.moved.insert(inode);
        if let Some(Writers::One { session, durable_size }) = self.writers(inode)?
            && self.sessions.check(session).is_err()
        {
            // A restart forgets which files are drafts.
            self.effects.drafts.extend((durable_size == 0).then_some((inode, DraftNews::Begun)));
            self.effects.drafts.push((inode, DraftNews::WriterDied));
        }
        self.take_from_writers(inode, |sessions, writer| sessions.check(writer).is_err())
    }

    /// Takes `inode` from each writer that `has_left`, and lists it to have its tail trimmed.
    pub(super) fn take_from_writers(
        &mut self,
        inode: ObjectId,
        has_left: impl Fn(&mut Sessions, SessionId) -> bool,
    ) -> Result<()> {
        let (remaining, most_size) = match self.writers(inode)? {
            Some(Writers::One { session, durable_size }) if has_left(self.sessions, session) => {
                (BTreeSet::new(), durable_size)
            }
            Some(Writers::Several(mut sessions))
                if sessions.iter().any(|session| has_left(self.sessions, *session)) =>
            {
                sessions.retain(|session| !has_left(self.sessions, *session));
                (sessions, u64::MAX)
            }
            _ => return Ok(()),
        };
        self.txn.save(keys::of(keys::ABANDONED, inode), &());
        let mut inode = self.load(inode)?;
        let file = &mut inode.attributes;
        if remaining.is_empty() {
            // With this, the first reader's guard shuts out whatever the writer still has on its way.
            file.lock_session.exclusive = self.next_lock_number(file.lock_session);
            file.lock_session.shared = file.lock_session.exclusive;
        }
        self.set_writers(file, Writers::Several(remaining));
        (file.content_revision, file.is_abandoned) = (file.content_revision.saturating_add(1), true);
        if !self.is_replicated(file) || self.write_claim(file.inode).is_some() {
            resize(file, file.size.min(most_size), file.blocks);
        }
        self.announce(file, file.size, None)?;
        self.save(&mut inode);
        Ok(())
    }

    pub fn forget_abandoned(&mut self, inode: ObjectId) -> Result<()> {
        self.txn.delete(keys::of(keys::ABANDONED, inode));
        match self.load(inode) {
            Ok(mut inode) => {
                inode.attributes.is_abandoned = false;
                self.save(&mut inode);
                Ok(())
            }
            Err(MetaError::Gone) => Ok(()),
            Err(error) => Err(error),
        }
    }
}

fn draft_news(account: &Progress) -> impl Iterator<Item = DraftNews> {
    let is_changed = account.changed.is_some();
    [
        (is_changed && account.size == 0 && !account.last, DraftNews::Begun),
        (account.syncs, DraftNews::Ended),
        (is_changed, DraftNews::Renewed),
        (account.is_incomplete, DraftNews::WritesLost),
    ]
    .into_iter()
    .filter_map(|(holds, news)| holds.then_some(news))
}

fn resize(attributes: &mut Attributes, size: u64, blocks: u64) {
    (attributes.size, attributes.blocks) = (size, blocks.min(size.div_ceil(BLOCK_BYTES as u64)));
}
