//! The log of every site's entries, in the order that they were applied here.
//!
//! Passing them on in that order keeps each after all that it rests on.

use stripefs_kv::Records;
use stripefs_wire::SiteId;
use stripefs_wire::meta::Attributes;
use stripefs_wire::sites::{Claim, Entry, Update, Vector};
use tokio::time::Instant;

use crate::counts::check_counts;
use crate::namespace::Namespace;
use crate::records::{decode, encode};
use crate::{Result, keys};

const ENTRIES_PER_SCAN: usize = 64;
/// A message ends once it is this large.
const MESSAGE_BYTES: usize = 512 << 10;

impl Namespace<'_, '_> {
    /// Stores an entry whose changes to the namespace have been made, and takes in its claims.
    pub(super) fn append(&mut self, entry: Entry) -> Result<()> {
        let (site, number) = (entry.site, entry.number);
        let value = encode(&(self.sites()?.standing.position.order + 1, &entry));
        for update in entry.updates {
            match update {
                Update::Claim(claim) => {
                    self.txn.save(keys::of_site(keys::CLAIM, site).number(claim.id), &(&claim, number));
                    self.take_in_claim(site, claim, number)?;
                }
                Update::Release(id) => self.drop_claim(site, id)?,
                Update::Dismissed => {
                    let ids = Vec::from_iter(self.sites()?.claims.of(site).map(|claim| claim.id));
                    ids.into_iter().try_for_each(|id| self.drop_claim(site, id))?;
                }
                Update::Inode { attributes: Attributes { inode, .. }, .. } | Update::Unlinked(inode) => {
                    self.note_inode_number(inode)?
                }
                Update::Set { .. } | Update::Content { .. } => {}
            }
        }
        let position = &mut self.sites_mut()?.standing.position;
        (position.applied[site], position.order) = (number, position.order + 1);
        position.log_bytes += value.len() as u64;
        self.txn.put(keys::of_site(keys::SITE_LOG, site).number(number), value);
        self.ring();
        self.save_position()
    }

    pub(super) fn take_in_claim(&mut self, site: SiteId, claim: Claim, entry: u64) -> Result<()> {
        check_counts([claim.stamp])?;
        for (object, right) in &claim.targets {
            let path = self.claim_path(*object)?;
            self.sites_mut()?.claims.tree.grant(&path, site, *right);
        }
        let sites = self.sites_mut()?;
        sites.claims.insert(site, claim, entry, &sites.standing, Instant::now());
        Ok(())
    }

    fn drop_claim(&mut self, site: SiteId, id: u64) -> Result<()> {
        self.txn.delete(keys::of_site(keys::CLAIM, site).number(id));
        let sites = self.sites_mut()?;
        sites.claims.remove((site, id), sites.standing.me());
        Ok(())
    }

    /// The next entries for a site that has `theirs`, unless the log does not lead on from there.
    pub fn entries_after(&self, theirs: &Vector) -> Result<Option<Vec<Entry>>> {
        let standing = &self.sites()?.standing;
        let (mut found, mut horizon) = (Vec::new(), u64::MAX);
        for site in standing.settings.charter.sites().filter(|site| standing.durable[*site] > theirs[*site]) {
            let after = |number| keys::of_site(keys::SITE_LOG, site).number(number).next();
            let page = self.txn.scan(after(theirs[site])..after(standing.durable[site]), ENTRIES_PER_SCAN)?;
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
        let standing = &self.sites()?.standing;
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

    pub(super) fn drop_entries(&mut self, through: &Vector) -> Result<bool> {
        let mut freed = 0;
        for site in self.sites()?.standing.settings.charter.sites() {
            let first = keys::of_site(keys::SITE_LOG, site);
            for (key, value) in
                self.txn.scan(first.clone()..first.number(through[site]).next(), ENTRIES_PER_SCAN)?
            {
                freed += value.len() as u64;
                self.txn.delete(key);
            }
        }
        if freed > 0 {
            let position = &mut self.sites_mut()?.standing.position;
            position.log_bytes = position.log_bytes.saturating_sub(freed);
            self.save_position()?;
        }
        Ok(freed > 0)
    }
}
