//! Files that sessions are writing.
//!
//! A lone writer publishes a size before the data under it is synced. If it dies, the file falls back
//! to its last durable size, so it never shows zeros in place of what was lost. Sharers buffer nothing.

use stripefs_kv::Records;
use stripefs_wire::meta::{Attributes, Hold, MAX_FILE_BYTES, MetaError, Progress};
use stripefs_wire::node::LockSession;
use stripefs_wire::sharing::{Claim, Extension};
use stripefs_wire::{ObjectId, SessionId};

use super::draft::Draft;
use super::editions::Editions;
use super::inodes::{Inodes, MAX_BATCH, resize};
use crate::control::Use;
use crate::drafts::DraftNews;
use crate::records::Writers;
use crate::sessions::Sessions;
use crate::sites::Sites;
use crate::{Result, invalid, keys};

/// Their entry in the log between sites must fit a message.
const MAX_SPANS: usize = 1 << 17;

pub struct Writing<'a, 't> {
    pub(super) inodes: &'a mut Inodes<'t>,
    pub(super) draft: &'a mut Draft,
    pub(super) sites: Option<&'a Sites>,
    pub(super) sessions: &'a Sessions,
    pub(super) session: SessionId,
}

impl<'t> Writing<'_, 't> {
    /// A file's first writer has lock session 0, which the nodes need not store.
    pub fn become_only_writer(&mut self, file: &mut Attributes) {
        if file.size == 0 && self.sessions.is_mount(self.session) {
            self.inodes.effects.drafts.push((file.inode, DraftNews::Begun));
        }
        self.inodes.set_writers(file, Writers::One { session: self.session, durable_size: file.size });
    }

    pub fn open_for_writing(&mut self, hold: Hold, claim: Claim) -> Result<Attributes> {
        let mut inode = self.inodes.load(hold.inode)?;
        let (file, me) = (&mut inode.attributes, self.session);
        match self.inodes.writers(hold.inode)? {
            Some(Writers::One { session, .. }) if session == me => {}
            Some(Writers::Several(mut sessions))
                if claim == Claim::Any && sessions.iter().any(|other| *other != me) =>
            {
                sessions.insert(me);
                self.inodes.set_writers(file, Writers::Several(sessions));
            }
            Some(Writers::One { .. }) => return Err(MetaError::Busy),
            Some(Writers::Several(sessions)) if sessions.iter().any(|other| *other != me) => {
                self.inodes.effects.note(hold.inode, Use::Own);
                return Err(MetaError::Busy);
            }
            _ => {
                file.lock_session.exclusive = self.inodes.next_lock_number(file.lock_session);
                self.become_only_writer(file);
            }
        }
        self.inodes.open(hold)?;
        Ok(self.inodes.save(&mut inode))
    }

    /// Whether publishing the account would leave all else as it is. A site also logs what was overwritten.
    pub fn changes_only_times(&self, account: &Progress) -> Result<bool> {
        let is_same_writer = matches!(
            self.inodes.writers(account.inode)?,
            Some(Writers::One { session, durable_size }) if (session, durable_size) == (self.session, account.durable_size)
        );
        let is_same = |file: Attributes| (file.size, file.blocks) == (account.size, account.blocks);
        Ok(self.sites.is_none()
            && !account.last
            && is_same_writer
            && self.inodes.peek(account.inode)?.is_some_and(is_same)
            && self.inodes.unchecked(account.inode)?.is_none())
    }

    /// Answers with the files that were still this session's to write.
    pub fn publish(&mut self, accounts: Vec<Progress>) -> Result<Vec<Attributes>> {
        let spans: usize = accounts.iter().map(|account| account.overwritten.iter().len()).sum();
        if accounts.len() > MAX_BATCH
            || spans > MAX_SPANS
            || accounts.iter().any(|account| account.size > MAX_FILE_BYTES)
        {
            return Err(invalid("too many files, or too large a size"));
        }
        let (mut published, session) = (Vec::new(), self.session);
        for mut account in accounts {
            if !matches!(self.inodes.writers(account.inode)?, Some(Writers::One { session: writer, .. }) if writer == session)
            {
                continue;
            }
            if self.sites.is_some() {
                self.defer_to_other_sites(&mut account)?;
            }
            self.inodes.effects.drafts.extend(draft_news(&account).map(|news| (account.inode, news)));
            let mut inode = self.inodes.load(account.inode)?;
            let file = &mut inode.attributes;
            let writers = match account.last {
                false => Writers::One { session, durable_size: account.durable_size },
                true => Writers::Several(account.then_shares.then_some(session).into_iter().collect()),
            };
            self.inodes.set_writers(file, writers);
            file.content_revision = file.content_revision.saturating_add(account.changed.is_some().into());
            // A file's first writer has met no restore.
            if account.changed.is_some()
                && file.lock_session.exclusive > 0
                && self.inodes.unchecked(file.inode)?.is_some()
            {
                self.inodes.txn.delete(keys::of(keys::UNCHECKED, file.inode));
            }
            file.changed = file.changed.max(account.changed.unwrap_or(file.changed));
            file.modified = account.modified.unwrap_or(file.modified);
            if !self.editions().is_replica_only(file) {
                resize(file, account.size, account.blocks);
            }
            let durable_size =
                if account.last { account.size } else { account.durable_size.min(account.size) };
            self.editions().announce(file, durable_size, Some(account.overwritten))?;
            published.push(self.inodes.save(&mut inode));
        }
        Ok(published)
    }

    /// The healer and the checks hold a file without a claim, so other sites may have resized it meanwhile.
    fn defer_to_other_sites(&mut self, account: &mut Progress) -> Result<()> {
        let (file, is_upkeep) =
            (self.inodes.attributes(account.inode)?, !self.sessions.is_coherent(self.session));
        let is_cut = is_upkeep && account.size < file.size && self.editions().is_replicated(&file);
        if account.changed.is_some() && (is_cut || self.editions().is_replica_only(&file)) {
            // A repair would cut the file to the data that is left here, but the other sites have it all.
            self.editions().write_off(file.inode, account.size)?;
            (account.changed, account.modified) = (None, None);
        } else if account.changed.is_some() || !is_upkeep {
            return Ok(());
        } else if account.size > file.size {
            // The trim began past the new end.
            self.inodes.txn.save(keys::of(keys::ABANDONED, file.inode), &());
        }
        (account.size, account.durable_size, account.blocks) = (file.size, file.size, file.blocks);
        Ok(())
    }

    /// Answers with the file, if the session still had a share in it.
    pub fn extend(&mut self, extension: Extension) -> Result<Vec<Attributes>> {
        let Some(Writers::Several(mut sessions)) = self.inodes.writers(extension.inode)? else {
            return Ok(Vec::new());
        };
        if extension.size > MAX_FILE_BYTES {
            return Err(invalid("too large a size"));
        } else if !sessions.contains(&self.session) {
            return Ok(Vec::new());
        }
        self.inodes
            .effects
            .drafts
            .extend(extension.is_incomplete.then_some((extension.inode, DraftNews::WritesLost)));
        let mut inode = self.inodes.load(extension.inode)?;
        let file = &mut inode.attributes;
        resize(
            file,
            file.size.max(extension.size),
            file.blocks.saturating_add_signed(extension.gained_blocks),
        );
        if let Some(modified) = extension.modified {
            (file.modified, file.changed) = (modified, file.changed.max(modified));
        }
        self.editions().announce(file, file.size, Some(extension.written))?;
        if extension.last {
            sessions.remove(&self.session);
            self.inodes.set_writers(file, Writers::Several(sessions));
        }
        Ok(vec![self.inodes.save(&mut inode)])
    }

    /// The nodes have met a later lock session than the inode records, so a power loss undid its grant.
    pub fn raise_lock_session(&mut self, inode: ObjectId, seen: LockSession) -> Result<Attributes> {
        let mut inode = self.inodes.load(inode)?;
        let known = &mut inode.attributes.lock_session;
        if seen.shared <= known.shared && seen.exclusive <= known.exclusive {
            return Ok(inode.attributes);
        }
        let was_written = seen.exclusive > known.exclusive;
        *known = LockSession {
            shared: known.shared.max(seen.shared),
            exclusive: known.exclusive.max(seen.exclusive),
        };
        let file = self.inodes.save(&mut inode);
        if was_written && !self.sessions.is_coherent(self.session) {
            // A restore has found writes from after its backup.
            self.editions().refetch_overwritten(&file)?;
        }
        self.inodes.attributes(file.inode)
    }

    fn editions(&mut self) -> Editions<'_, 't> {
        Editions { inodes: self.inodes, draft: self.draft, sites: self.sites }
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
