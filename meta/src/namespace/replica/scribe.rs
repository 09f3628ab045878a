//! Turning what a transaction has changed into an entry of this site's log.

use std::collections::BTreeSet;

use stripefs_wire::ObjectId;
use stripefs_wire::sites::{Entry, Update};
use tokio::time::Instant;

use super::log::SiteLog;
use super::state::index_debt;
use crate::namespace::draft::Draft;
use crate::namespace::inodes::Inodes;
use crate::records::Inode;
use crate::sites::Sites;
use crate::{Result, keys};

pub struct Scribe<'a, 't> {
    pub(in crate::namespace) inodes: &'a mut Inodes<'t>,
    pub(in crate::namespace) sites: &'a mut Sites,
}

impl<'t> Scribe<'_, 't> {
    /// The last step of every transaction.
    pub fn log_draft(&mut self, mut draft: Draft) -> Result<()> {
        self.follow_moves(&draft.relocated)?;
        draft.debtors.iter().try_for_each(|file| index_debt(self.inodes, self.sites, *file))?;
        if !self.sites.standing.may_log() {
            return Ok(());
        }
        let mut updates = self.describe(&draft)?;
        updates.append(&mut draft.updates);
        for target in draft.inherited {
            let sites = &*self.sites;
            if !sites.claims.has_inherited(sites.standing.me(), target)
                && self.inodes.named(target.0)?.is_some()
            {
                updates.push(self.sites.new_claim(0, false, vec![target]));
            }
        }
        if !updates.is_empty() {
            let (site, head) = (self.sites.standing.me(), self.sites.standing.head());
            self.site_log().append(Entry { site, number: head + 1, previous: head, updates })?;
        }
        let sites = &mut *self.sites;
        for id in draft.used_claims {
            if let Some(tenure) = sites.claims.tenures.get_mut(&id) {
                (tenure.is_used, tenure.last_use, tenure.last_entry) =
                    (true, Instant::now(), sites.standing.head());
            }
        }
        Ok(())
    }

    fn describe(&self, draft: &Draft) -> Result<Vec<Update>> {
        let mut updates = Vec::new();
        for inode in &draft.inodes {
            updates.push(match self.inodes.find(*inode)?.filter(|found| found.attributes.links > 0) {
                Some(Inode { attributes, last_cursor }) => Update::Inode { attributes, last_cursor },
                None => Update::Unlinked(*inode),
            });
        }
        for (key, value) in &draft.keys {
            let owner = ObjectId(key.numbers::<1>()?[0]);
            let is_entry = matches!(key.as_bytes()[0], keys::ENTRY | keys::CURSOR);
            if draft.inodes.contains(&owner) && (is_entry || self.inodes.named(owner)?.is_some()) {
                updates.push(Update::Set { key: key.as_bytes().into(), value: value.clone().map(Vec::from) });
            }
        }
        Ok(updates)
    }

    /// All are taken off the tree before any is put back, since half of a set of moves can make a loop.
    fn follow_moves(&mut self, moved: &BTreeSet<ObjectId>) -> Result<()> {
        let mut loose = Vec::new();
        for inode in moved {
            let parent = self.inodes.peek(*inode)?.and_then(|attributes| attributes.parent);
            let tree = &mut self.sites.claims.tree;
            if tree.parent(*inode).is_some_and(|known| known != parent) {
                tree.reparent(*inode, &[]);
                loose.extend(parent.map(|parent| (*inode, parent)));
            }
        }
        for (inode, parent) in loose {
            let parents = self.inodes.path_in(&self.sites.claims.tree, parent)?;
            self.sites.claims.tree.reparent(inode, &parents);
        }
        Ok(())
    }

    fn site_log(&mut self) -> SiteLog<'_, 't> {
        SiteLog { inodes: self.inodes, sites: self.sites }
    }
}
