//! The log of every site's entries, in the order that they were applied here.
//!
//! Passing them on in that order keeps each after all that it rests on.

use stripefs_kv::{Key, Records};
use stripefs_wire::meta::Attributes;
use stripefs_wire::sites::{Claim, Entry, Update, Vector};
use stripefs_wire::{ObjectId, SiteId};
use tokio::time::Instant;

use super::state::{note_inode_number, save_position};
use crate::counts::check_counts;
use crate::namespace::inodes::Inodes;
use crate::records::{decode, encode};
use crate::sites::Sites;
use crate::{Result, keys};

const ENTRIES_PER_SCAN: usize = 64;
/// A message ends once it is this large.
const MESSAGE_BYTES: usize = 512 << 10;

pub struct SiteLog<'a, 't> {
    pub(in crate::namespace) inodes: &'a mut Inodes<'t>,
    pub(in crate::namespace) sites: &'a mut Sites,
}

impl SiteLog<'_, '_> {
    /// Stores an entry whose changes to the namespace have been made, and takes in its claims.
    pub fn append(&mut self, entry: Entry) -> Result<()> {
        let (site, number) = (entry.site, entry.number);
        let value = encode(&(self.sites.standing.position.order + 1, &entry));
        for update in entry.updates {
            match update {
                Update::Claim(claim) => {
                    self.inodes
                        .txn
                        .save(keys::of_site(keys::CLAIM, site).number(claim.id), &(&claim, number));
                    self.take_in_claim(site, claim, number)?;
                }
                Update::Release(id) => self.drop_claim(site, id)?,
                Update::Dismissed => {
                    let ids = Vec::from_iter(self.sites.claims.of(site).map(|claim| claim.id));
                    ids.into_iter().try_for_each(|id| self.drop_claim(site, id))?;
                }
                Update::Inode { attributes: Attributes { inode, .. }, .. } | Update::Unlinked(inode) => {
                    note_inode_number(self.inodes.txn, self.sites, inode)?
                }
                Update::Set { .. } | Update::Content { .. } => {}
            }
        }
        let position = &mut self.sites.standing.position;
        (position.applied[site], position.order) = (number, position.order + 1);
        position.log_bytes += value.len() as u64;
        self.inodes.txn.put(keys::of_site(keys::SITE_LOG, site).number(number), value);
        self.sites.ring();
        save_position(self.inodes.txn, self.sites);
        Ok(())
    }

    pub fn take_in_claim(&mut self, site: SiteId, claim: Claim, entry: u64) -> Result<()> {
        check_counts([claim.stamp])?;
        for (object, right) in &claim.targets {
            let path = self.inodes.path_in(&self.sites.claims.tree, *object)?;
            self.sites.claims.tree.grant(&path, site, *right);
        }
        let sites = &mut *self.sites;
        sites.claims.insert(site, claim, entry, &sites.standing, Instant::now());
        Ok(())
    }

    fn drop_claim(&mut self, site: SiteId, id: u64) -> Result<()> {
        self.inodes.txn.delete(keys::of_site(keys::CLAIM, site).number(id));
        let sites = &mut *self.sites;
        sites.claims.remove((site, id), sites.standing.me());
        Ok(())
    }

    pub fn load_claims_and_doubts(&mut self) -> Result<()> {
        let doubted = self.inodes.listed(keys::DOUBT, ObjectId(0), usize::MAX)?.into_iter().collect();
        let sites = &mut *self.sites;
        let elections = std::mem::take(&mut sites.claims).elections;
        (sites.claims.elections, sites.debts.doubted) = (elections, doubted);
        for (key, (claim, entry)) in
            self.inodes.txn.load_range::<(Claim, u64)>(Key::table(keys::CLAIM).prefixed(), usize::MAX)?
        {
            self.take_in_claim(SiteId(key.numbers::<1>()?[0] as u8), claim, entry)?;
        }
        Ok(())
    }

    /// The next entries for a site that has `theirs`, unless the log does not lead on from there.
    pub fn entries_after(&self, theirs: &Vector) -> Result<Option<Vec<Entry>>> {
        let standing = &self.sites.standing;
        let (mut found, mut horizon) = (Vec::new(), u64::MAX);
        for site in standing.settings.charter.sites().filter(|site| standing.durable[*site] > theirs[*site]) {
            let after = |number| keys::of_site(keys::SITE_LOG, site).number(number).next();
            let page =
                self.inodes.txn.scan(after(theirs[site])..after(standing.durable[site]), ENTRIES_PER_SCAN)?;
            // Each value starts with its order, and then the entry's site and two numbers.
            let heads = page.iter().map(|(_, value)| decode::<(u64, SiteId, u64, u64)>(value));
            let heads = heads.collect::<std::result::Result<Vec<_>, _>>()?;
            if heads.first().is_none_or(|(.., previous)| *previous != theirs[site]) {
                return Ok(None);
            }
            horizon = horizon.min(heads.get(ENTRIES_PER_SCAN - 1).map_or(u64::MAX, |(order, ..)| *order));
            found.extend(heads.into_iter().zip(page).map(|((order, ..), (_, value))| (order, value)));
        }
        found.sort_unstable_by_key(|(order, _)| *order);
        let (mut entries, mut bytes) = (Vec::new(), 0);
        for (order, value) in found {
            if order > horizon || bytes >= MESSAGE_BYTES {
                break;
            }
            bytes += value.len();
            entries.push(decode::<(u64, Entry)>(&value)?.1);
        }
        Ok(Some(entries))
    }

    /// Drops some entries that every site has or, past the limit, that every member has. Says whether it did.
    pub fn trim_log(&mut self) -> Result<bool> {
        let standing = &self.sites.standing;
        let now = Instant::now();
        // The members then serve each other, and this site may never hear what some of them have.
        let is_outsider = !standing.record.view.members.contains(standing.me())
            && standing.in_touch(now).any(|(_, report)| report.is_active);
        let is_awaited = |site: &SiteId| {
            // A site that is comparing would otherwise find the log gone again, for as long as the others write.
            let is_returning = standing.reaches(*site, now);
            let limit =
                if is_returning { standing.stretched_log_bytes() } else { standing.settings.log_bytes };
            standing.position.log_bytes <= limit
                || standing.record.view.members.contains(*site) && (is_returning || !is_outsider)
        };
        let awaited = standing.others().filter(is_awaited);
        let reached = |site| standing.peers[site].map(|heard| heard.report.acknowledged).unwrap_or_default();
        let through = awaited.map(reached).fold(standing.durable, Vector::min);
        self.drop_entries(&through)
    }

    /// Drops some of the log, which does not lead to the new tree. Says whether it did.
    pub fn clear_log(&mut self) -> Result<bool> {
        let mut everything = Vector::default();
        self.sites.standing.settings.charter.sites().for_each(|site| everything[site] = u64::MAX);
        self.drop_entries(&everything)
    }

    fn drop_entries(&mut self, through: &Vector) -> Result<bool> {
        let mut freed = 0;
        for site in self.sites.standing.settings.charter.sites() {
            let first = keys::of_site(keys::SITE_LOG, site);
            for (key, value) in
                self.inodes.txn.scan(first.clone()..first.number(through[site]).next(), ENTRIES_PER_SCAN)?
            {
                freed += value.len() as u64;
                self.inodes.txn.delete(key);
            }
        }
        if freed > 0 {
            let position = &mut self.sites.standing.position;
            position.log_bytes = position.log_bytes.saturating_sub(freed);
            save_position(self.inodes.txn, self.sites);
        }
        Ok(freed > 0)
    }
}
