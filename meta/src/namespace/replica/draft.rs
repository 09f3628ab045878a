//! Turning what a transaction has changed into an entry of this site's log.

use std::collections::BTreeSet;

use bytes::Bytes;
use stripefs_kv::Key;
use stripefs_wire::ObjectId;
use stripefs_wire::meta::Kind;
use stripefs_wire::sharing::Right;
use stripefs_wire::sites::{Claim, Entry, Grain, Target, Update};
use tokio::time::Instant;

use crate::namespace::Namespace;
use crate::records::Inode;
use crate::{Result, keys};

/// Nothing here takes effect in memory until the transaction is sure to commit.
#[derive(Default)]
pub struct Draft {
    keys: Vec<(Key, Option<Bytes>)>,
    pub(super) inodes: BTreeSet<ObjectId>,
    pub(super) updates: Vec<Update>,
    pub(super) inherited: BTreeSet<Target>,
    pub(super) used_claims: Vec<u64>,
    relocated: BTreeSet<ObjectId>,
    /// Files whose debt or doubt has changed.
    pub(super) debtors: BTreeSet<ObjectId>,
}

impl Namespace<'_, '_> {
    fn draft(&mut self) -> Option<&mut Draft> {
        self.sessions.sites.is_some().then_some(&mut self.effects.draft)
    }

    /// Sets or deletes a key that every site has alike.
    pub(in crate::namespace) fn set_shared(&mut self, key: Key, value: Option<Bytes>) {
        if let Some(draft) = self.draft() {
            draft.keys.push((key.clone(), value.clone()));
        }
        match value {
            Some(value) => self.txn.put(key, value),
            None => self.txn.delete(key),
        }
    }

    pub(in crate::namespace) fn note_relocated(&mut self, inode: ObjectId) {
        self.draft().map(|draft| draft.relocated.insert(inode));
    }

    /// A client's right to change an object rests on a claim to that very object, so a wider one can go without it.
    pub(in crate::namespace) fn inherit(&mut self, target: Target) {
        self.draft().map(|draft| draft.inherited.insert(target));
    }

    /// A new inode has its directory's primary.
    pub(in crate::namespace) fn inherit_new(
        &mut self,
        inode: ObjectId,
        kind: Kind,
        directory: ObjectId,
    ) -> Result<()> {
        let Some(sites) = self.sessions.sites.as_deref() else { return Ok(()) };
        let is_covered =
            !sites.claims.won(&self.claim_path(directory)?, Right::Deep, &sites.standing).is_empty();
        if !is_covered && sites.standing.settings.grain == Grain::Deep {
            self.inherit((inode, if kind == Kind::Directory { Right::Deep } else { Right::Shallow }));
        }
        Ok(())
    }

    /// Has the other sites told of all that the request has changed, under `claims`.
    pub fn share_changes(&mut self, claims: Vec<u64>) {
        if self.sessions.sites.is_some() {
            let changed = self.effects.changed();
            self.effects.draft.inodes.extend(changed);
            self.effects.draft.used_claims.extend(claims);
        }
    }

    /// The same for a batch, which was made under whatever covers its directories.
    pub fn share_batch(&mut self) -> Result<()> {
        let Some(sites) = self.sessions.sites.as_deref() else { return Ok(()) };
        let mut claims = Vec::new();
        for inode in self.effects.changed() {
            claims.extend(sites.claims.won(&self.claim_path(inode)?, Right::Shallow, &sites.standing));
        }
        self.share_changes(claims);
        Ok(())
    }

    /// The last step of every transaction.
    pub fn log_draft(&mut self) -> Result<()> {
        if self.sessions.sites.is_none() {
            return Ok(());
        }
        let mut draft = std::mem::take(&mut self.effects.draft);
        self.follow_moves(&draft.relocated)?;
        draft.debtors.iter().try_for_each(|file| self.index_debt(*file))?;
        if !self.sites()?.standing.may_log() {
            return Ok(());
        }
        let mut updates = self.describe(&draft)?;
        updates.append(&mut draft.updates);
        for target in draft.inherited {
            let sites = self.sites()?;
            if !sites.claims.has_inherited(sites.standing.me(), target) && self.named(target.0)?.is_some() {
                updates.push(self.new_claim(0, false, vec![target])?);
            }
        }
        if !updates.is_empty() {
            let standing = &self.sites()?.standing;
            self.append(Entry {
                site: standing.me(),
                number: standing.head() + 1,
                previous: standing.head(),
                updates,
            })?;
        }
        let sites = self.sites_mut()?;
        for id in draft.used_claims {
            if let Some(tenure) = sites.claims.tenures.get_mut(&id) {
                (tenure.is_used, tenure.last_use, tenure.last_entry) =
                    (true, Instant::now(), sites.standing.head());
            }
        }
        Ok(())
    }

    pub(super) fn new_claim(
        &mut self,
        stamp: u64,
        is_optional: bool,
        targets: Vec<Target>,
    ) -> Result<Update> {
        let position = &mut self.sites_mut()?.standing.position;
        position.last_claim += 1;
        Ok(Update::Claim(Claim { id: position.last_claim, stamp, is_optional, targets }))
    }

    fn describe(&self, draft: &Draft) -> Result<Vec<Update>> {
        let mut updates = Vec::new();
        for inode in &draft.inodes {
            updates.push(match self.find(*inode)?.filter(|found| found.attributes.links > 0) {
                Some(Inode { attributes, last_cursor }) => Update::Inode { attributes, last_cursor },
                None => Update::Unlinked(*inode),
            });
        }
        for (key, value) in &draft.keys {
            let owner = ObjectId(key.numbers::<1>()?[0]);
            let is_entry = matches!(key.as_bytes()[0], keys::ENTRY | keys::CURSOR);
            if draft.inodes.contains(&owner) && (is_entry || self.named(owner)?.is_some()) {
                updates.push(Update::Set { key: key.as_bytes().into(), value: value.clone().map(Vec::from) });
            }
        }
        Ok(updates)
    }

    /// All are taken off the tree before any is put back, since half of a set of moves can make a loop.
    fn follow_moves(&mut self, moved: &BTreeSet<ObjectId>) -> Result<()> {
        let mut loose = Vec::new();
        for inode in moved {
            let parent = self.peek(*inode)?.and_then(|attributes| attributes.parent);
            let tree = &mut self.sites_mut()?.claims.tree;
            if tree.parent(*inode).is_some_and(|known| known != parent) {
                tree.reparent(*inode, &[]);
                loose.extend(parent.map(|parent| (*inode, parent)));
            }
        }
        for (inode, parent) in loose {
            let parents = self.claim_path(parent)?;
            self.sites_mut()?.claims.tree.reparent(inode, &parents);
        }
        Ok(())
    }
}
