//! Becoming a site, starting as one, and ceasing to be one.

use stripefs_kv::{Key, Records};
use stripefs_wire::meta::{Kind, Time};
use stripefs_wire::sites::{Edition, Vector};
use stripefs_wire::{ObjectId, SiteId};
use tokio::time::Instant;

use super::compare::Comparison;
use super::log::SiteLog;
use super::state::{SITE_SHIFT, index_debt, note_inode_number, save_site_record};
use crate::counts::check_counts;
use crate::namespace::draft::Draft;
use crate::namespace::editions::Editions;
use crate::namespace::inodes::Inodes;
use crate::namespace::numbers;
use crate::records::{Counters, Inode};
use crate::sites::{Debt, Position, Record, SiteSettings, Sites, Standing, not_a_site};
use crate::{Result, Txn, invalid, keys};

const NUMBERS_PER_SECOND: u64 = 1 << 17;
const FIRST_SECOND: i64 = 1_700_000_000;
const KEYS_PER_STEP: usize = 1024;

/// It rises with the clock, so that a site with a new store keeps clear of numbers that it used and never told of.
pub fn first_inode(site: SiteId, now: Time) -> u64 {
    let seconds = now.seconds.saturating_sub(FIRST_SECOND).clamp(1, 1 << 31) as u64;
    (u64::from(site.0) << SITE_SHIFT) + seconds * NUMBERS_PER_SECOND
}

fn blank_record(set: u64, site: SiteId, may_be_overwritten: bool) -> Record {
    Record { set, site, needs_dismissal: true, may_be_overwritten, ..Record::default() }
}

/// For a store from a backup, which has since promised and logged what it no longer knows. Returns its site.
pub fn forget_site_state(txn: &mut Txn) -> Result<Option<SiteId>> {
    let Some(old) = txn.load::<Record>(&Key::table(keys::SITE))? else { return Ok(None) };
    let position: Position = txn.load(&Key::table(keys::SITE_POSITION))?.unwrap_or_default();
    txn.save(Key::table(keys::SITE), &blank_record(old.set, old.site, old.may_be_overwritten));
    txn.save(Key::table(keys::SITE_POSITION), &Position { applied: Default::default(), ..position });
    Ok(Some(old.site))
}

pub struct Membership<'a, 't> {
    pub(in crate::namespace) inodes: &'a mut Inodes<'t>,
    pub(in crate::namespace) draft: &'a mut Draft,
    pub(in crate::namespace) sites: &'a mut Option<Box<Sites>>,
}

impl<'t> Membership<'_, 't> {
    /// Does nothing unless the cluster is a site.
    pub fn load_site(&mut self) -> Result<()> {
        let Some(mut record) = self.inodes.txn.load::<Record>(&Key::table(keys::SITE))? else {
            return Ok(());
        };
        let position: Position = self.inodes.txn.load(&Key::table(keys::SITE_POSITION))?.unwrap_or_default();
        check_counts([
            record.starts,
            position.order,
            position.log_bytes,
            position.last_claim,
            position.applied[record.site],
        ])?;
        record.starts = (record.starts + 1).max(self.inodes.now.micros());
        let standing = Standing::new(record, position, Instant::now());
        let sites = self.sites.insert(Box::new(Sites::new(standing)));
        self.draft.is_at_site = true;
        SiteLog { inodes: self.inodes, sites }.load_claims_and_doubts()?;
        self.inodes
            .listed(keys::DEBT, ObjectId(0), usize::MAX)?
            .into_iter()
            .try_for_each(|file| index_debt(self.inodes, sites, file))?;
        save_site_record(self.inodes.txn, sites);
        Ok(())
    }

    /// Makes the cluster a site, which knows nothing until it has founded the filesystem or compared with another.
    pub fn become_site(&mut self, settings: &SiteSettings) -> Result<()> {
        let is_empty = Counters::load(self.inodes.txn)?.inodes <= 1;
        if !is_empty && settings.site != SiteId(0) {
            return Err(invalid("only site 0 may bring files of its own; join with an empty cluster"));
        }
        let first = first_inode(settings.site, self.inodes.now);
        Counters::update(self.inodes.txn, |counters| {
            // An earlier life as another site may have left them in that site's range.
            let own = Some(counters.inode_limit).filter(|limit| limit >> SITE_SHIFT == first >> SITE_SHIFT);
            counters.inode_limit = first.max(own.unwrap_or(0));
            counters.next_inode = counters.inode_limit;
        })?;
        numbers::renew(self.inodes.txn)?;
        self.inodes
            .txn
            .save(Key::table(keys::SITE), &blank_record(settings.charter.id, settings.site, is_empty));
        self.load_site()
    }

    /// Whether this site has yet to give out the number.
    pub fn is_unissued(&self, number: ObjectId) -> Result<bool> {
        let next = Counters::load(self.inodes.txn)?.next_inode;
        Ok(number.0 >= next && (self.sites.is_none() || number.0 >> SITE_SHIFT == next >> SITE_SHIFT))
    }

    /// Gives some of the founder's files their first edition. Returns the last that it looked at.
    pub fn give_first_editions(&mut self, after: ObjectId) -> Result<Option<ObjectId>> {
        let sites = self.sites.as_deref_mut().ok_or_else(not_a_site)?;
        let site = sites.standing.me();
        let inodes = self.inodes.txn.load_range::<Inode>(keys::after(keys::INODE, after.0), KEYS_PER_STEP)?;
        for (_, Inode { attributes, .. }) in &inodes {
            note_inode_number(self.inodes.txn, sites, attributes.inode)?;
            let key = keys::of(keys::EDITION, attributes.inode);
            if attributes.kind == Kind::File && attributes.size > 0 && self.inodes.txn.get(&key)?.is_none() {
                self.inodes.txn.save(key, &Edition { number: 1, size: attributes.size, site, entry: 1 });
            }
        }
        Ok(inodes.last().map(|(_, inode)| inode.attributes.inode))
    }

    /// The tree as it is stands for entry 1, which no log holds.
    pub fn found(&mut self) -> Result<()> {
        self.clear_table(keys::CLAIM, usize::MAX)?;
        let sites = self.sites.as_deref_mut().ok_or_else(not_a_site)?;
        let standing = &mut sites.standing;
        (standing.record.needs_dismissal, standing.record.may_be_overwritten) = (false, true);
        let mut applied = standing.position.applied;
        applied[standing.me()] = 1;
        Comparison { inodes: self.inodes, draft: self.draft, sites }
            .end_comparison(applied, Vector::default())?;
        sites.standing.comparisons = 0;
        Ok(())
    }

    fn clear_table(&mut self, table: u8, limit: usize) -> Result<bool> {
        let found = self.inodes.txn.scan(Key::table(table).prefixed(), limit)?;
        Ok(found.into_iter().map(|(key, _)| self.inodes.txn.delete(key)).count() > 0)
    }

    /// One step of ceasing to be a site. Says whether more are needed.
    pub fn leave_sites(&mut self) -> Result<bool> {
        self.draft.is_at_site = false;
        if let Some(sites) = self.sites.take() {
            // Should this be cut short, what is left must not pass for a replica.
            self.inodes.txn.save(Key::table(keys::SITE), &Record { set: u64::MAX, ..sites.standing.record });
        }
        let debts = self.inodes.txn.load_range::<Debt>(Key::table(keys::DEBT).prefixed(), KEYS_PER_STEP)?;
        for (key, debt) in &debts {
            let file = ObjectId(key.numbers::<1>()?[0]);
            tracing::warn!(
                "Inode {file} had not wholly arrived, and keeps its first {} bytes.",
                debt.whole.size
            );
            self.editions().set_replica_size(file, debt.whole.size)?;
            self.inodes.txn.delete(key.clone());
        }
        let mut has_more = !debts.is_empty();
        for table in [
            keys::CLAIM,
            keys::DOUBT,
            keys::EDITION,
            keys::SITE_LOG,
            keys::SITE_MARK,
            keys::SITE_POSITION,
            keys::SITE,
        ] {
            has_more = has_more || self.clear_table(table, KEYS_PER_STEP)?;
        }
        Ok(has_more)
    }

    fn editions(&mut self) -> Editions<'_, 't> {
        Editions { inodes: self.inodes, draft: self.draft, sites: self.sites.as_deref() }
    }
}
