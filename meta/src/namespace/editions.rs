//! The editions of files' contents: announcing this site's, and owing those of others.

use stripefs_kv::Records;
use stripefs_wire::ObjectId;
use stripefs_wire::meta::{Attributes, Kind, MAX_FILE_BYTES, MetaError};
use stripefs_wire::sharing::Right;
use stripefs_wire::sites::{Edition, Spans, Update};

use super::draft::Draft;
use super::inodes::Inodes;
use crate::counts::check_counts;
use crate::sites::{Debt, Sites, not_a_site};
use crate::{Result, invalid, keys};

/// Editions start with the ballot of their view, so that one which was discarded ranks below all later ones.
pub const BALLOT_SHIFT: u32 = 32;
const MAX_SPANS: usize = 1024;

/// Without `sites`, it announces nothing.
pub struct Editions<'a, 't> {
    pub(super) inodes: &'a mut Inodes<'t>,
    pub(super) draft: &'a mut Draft,
    pub(super) sites: Option<&'a Sites>,
}

impl Editions<'_, '_> {
    pub fn save_debt(&mut self, file: ObjectId, debt: &Debt) {
        let key = keys::of(keys::DEBT, file);
        if debt.is_paid() {
            self.inodes.txn.delete(key)
        } else {
            self.inodes.txn.save(key, debt)
        }
        self.draft.debtors.insert(file);
    }

    /// For a file that has lost its last name. What it lacks stays on record while it is open.
    pub fn stop_replicating(&mut self, file: &Attributes) -> Result<()> {
        let Some(sites) = self.sites.filter(|_| file.kind == Kind::File) else {
            return Ok(());
        };
        if sites.debts.is_unsettled(file.inode) {
            self.inodes.txn.delete(keys::of(keys::DOUBT, file.inode));
            self.draft.debtors.insert(file.inode);
        }
        // Having an edition tells it from a file that never had a name.
        let edition = self.inodes.edition(file.inode)?;
        self.inodes.txn.save(keys::of(keys::EDITION, file.inode), &edition);
        Ok(())
    }

    /// Whether other sites have the file. Those that a founder brings are its own until it has founded.
    pub fn is_replicated(&self, file: &Attributes) -> bool {
        self.sites.is_some_and(|sites| sites.standing.record.may_be_overwritten)
            && file.kind == Kind::File
            && file.links > 0
    }

    /// Whether only another site may say how long the file is. Claims are out of date until a comparison ends.
    pub fn is_replica_only(&self, file: &Attributes) -> bool {
        let is_whole = self.sites.is_some_and(|sites| sites.standing.record.is_whole);
        self.is_replicated(file)
            && !(is_whole && self.sites.and_then(|sites| sites.write_claim(file.inode)).is_some())
    }

    /// Announces what a writer here has made durable: `overwritten`, or else everything, and any growth to `size`.
    pub fn announce(&mut self, file: &Attributes, size: u64, overwritten: Option<Spans>) -> Result<()> {
        let Some(claim) =
            self.sites.and_then(|sites| sites.write_claim(file.inode)).filter(|_| file.links > 0)
        else {
            return Ok(());
        };
        self.draft.used_claims.push(claim);
        self.new_edition(file.inode, size, overwritten)
    }

    pub fn new_edition(&mut self, inode: ObjectId, size: u64, overwritten: Option<Spans>) -> Result<()> {
        let (old, standing) = (self.inodes.edition(inode)?, &self.sites.ok_or_else(not_a_site)?.standing);
        if !standing.may_log() {
            return Ok(());
        }
        let number = (old.number + 1).max(standing.record.last_membership.0 << BALLOT_SHIFT);
        let edition = Edition { number, size, site: standing.me(), entry: standing.head() + 1 };
        let changed = |spans: &Spans| Spans::from_iter(spans.iter().chain([Spans::around(old.size..size)]));
        let blocks =
            overwritten.as_ref().map_or_else(|| Spans::whole(size), changed).within(Spans::around(0..size));
        self.draft.inodes.insert(inode);
        if size != old.size || !blocks.is_empty() || overwritten.is_none() {
            self.inodes.txn.save(keys::of(keys::EDITION, inode), &edition);
            self.draft.updates.push(Update::Content { inode, edition, blocks: blocks.coarsened(MAX_SPANS) });
            self.draft.inherit((inode, Right::Write));
        }
        Ok(())
    }

    /// For a file that was made without a name, and has been given one.
    pub fn announce_newly_named(&mut self, file: &Attributes) -> Result<()> {
        if self.sites.is_none() {
            return Ok(());
        } else if self.inodes.txn.get(&keys::of(keys::EDITION, file.inode))?.is_some() {
            // The other sites have deleted it.
            return Err(MetaError::NotFound);
        }
        for (key, value) in self.inodes.txn.scan(keys::of(keys::XATTR, file.inode).prefixed(), usize::MAX)? {
            self.draft.set_shared(self.inodes.txn, key, Some(value));
        }
        self.new_edition(file.inode, self.inodes.durable_size(file)?, None)
    }

    /// A power loss may have undone accounts of files that were being written.
    pub fn announce_afresh(&mut self, file: ObjectId) -> Result<()> {
        let file = self.inodes.attributes(file)?;
        self.announce(&file, self.inodes.durable_size(&file)?, None)
    }

    /// Has the whole file fetched again, and ends any doubt about it.
    pub fn distrust(&mut self, file: ObjectId) -> Result<()> {
        self.take_edition(file, self.inodes.edition(file)?, None)
    }

    /// For a copy whose nodes had a writer that the store has forgotten. No other site may have heard of it.
    pub fn refetch_overwritten(&mut self, file: &Attributes) -> Result<()> {
        if self.is_replica_only(file) {
            self.refetch(file.inode, self.inodes.debt(file.inode)?.whole)?;
        }
        Ok(())
    }

    /// For a copy of which only `size` bytes are left. It ranks below every other.
    pub fn write_off(&mut self, file: ObjectId, size: u64) -> Result<()> {
        self.refetch(file, Edition { size, ..Edition::default() })
    }

    /// Only this site knows of it, so a doubt, which all sites share, must stay.
    fn refetch(&mut self, file: ObjectId, whole: Edition) -> Result<()> {
        let (mut debt, edition) = (Debt::none(whole), self.inodes.edition(file)?);
        debt.add(edition, Spans::whole(edition.size));
        self.save_debt(file, &debt);
        self.set_replica_size(file, edition.size)
    }

    /// Takes in an edition that differs from the last in `blocks`, or else anywhere.
    pub fn take_edition(&mut self, file: ObjectId, edition: Edition, blocks: Option<&Spans>) -> Result<()> {
        if self.inodes.named(file)?.is_none_or(|found| found.kind != Kind::File) {
            return Ok(());
        } else if edition.size > MAX_FILE_BYTES || check_counts([edition.number]).is_err() {
            return Err(invalid("the edition is impossible"));
        }
        let (mut debt, doubt) = (self.inodes.debt(file)?, keys::of(keys::DOUBT, file));
        if blocks.is_none() || self.inodes.txn.get(&doubt)?.is_some() {
            debt = Debt::none(debt.whole);
            self.inodes.txn.delete(doubt);
        }
        debt.add(edition, blocks.cloned().unwrap_or_else(|| Spans::whole(edition.size)));
        self.save_debt(file, &debt);
        self.inodes.txn.save(keys::of(keys::EDITION, file), &edition);
        self.set_replica_size(file, edition.size)
    }

    pub fn set_replica_size(&mut self, file: ObjectId, size: u64) -> Result<()> {
        let mut inode = self.inodes.load(file)?;
        if size < inode.attributes.size {
            // The healer frees what is past the end of these.
            self.inodes.txn.save(keys::of(keys::ABANDONED, file), &());
        }
        (inode.attributes.size, inode.attributes.content_revision) =
            (size, inode.attributes.content_revision + 1);
        self.inodes.save(&mut inode);
        self.inodes.set_durable_size(file, size)
    }
}
