//! What a transaction has changed that other sites must be told of. `replica/scribe` makes an entry of it.

use std::collections::BTreeSet;

use bytes::Bytes;
use stripefs_kv::Key;
use stripefs_wire::ObjectId;
use stripefs_wire::sharing::Right;
use stripefs_wire::sites::{Target, Update};

use super::inodes::Inodes;
use crate::sites::Sites;
use crate::{Result, Txn};

/// Nothing here takes effect in memory until the transaction is sure to commit.
#[derive(Default)]
pub struct Draft {
    /// Otherwise there is nobody to tell, and nothing need be noted.
    pub is_at_site: bool,
    pub keys: Vec<(Key, Option<Bytes>)>,
    pub inodes: BTreeSet<ObjectId>,
    pub updates: Vec<Update>,
    pub inherited: BTreeSet<Target>,
    pub used_claims: Vec<u64>,
    pub relocated: BTreeSet<ObjectId>,
    /// Files whose debt or doubt has changed.
    pub debtors: BTreeSet<ObjectId>,
}

impl Draft {
    pub fn new(is_at_site: bool) -> Self {
        Self { is_at_site, ..Self::default() }
    }

    /// Sets or deletes a key that every site has alike.
    pub fn set_shared(&mut self, txn: &mut Txn, key: Key, value: Option<Bytes>) {
        if self.is_at_site {
            self.keys.push((key.clone(), value.clone()));
        }
        match value {
            Some(value) => txn.put(key, value),
            None => txn.delete(key),
        }
    }

    pub fn note_relocated(&mut self, inode: ObjectId) {
        self.relocated.extend(self.is_at_site.then_some(inode));
    }

    /// A client's right to change an object rests on a claim to that very object, so a wider one can go without it.
    pub fn inherit(&mut self, target: Target) {
        self.inherited.extend(self.is_at_site.then_some(target));
    }

    /// Has the other sites told of all that the request has changed, under `claims`.
    pub fn share_changes(&mut self, inodes: &Inodes, claims: Vec<u64>) {
        if self.is_at_site {
            self.inodes.extend(inodes.effects.changed());
            self.used_claims.extend(claims);
        }
    }

    /// The same for a batch, which was made under whatever covers its directories.
    pub fn share_batch(&mut self, inodes: &Inodes, sites: &Sites) -> Result<()> {
        let mut claims = Vec::new();
        for inode in inodes.effects.changed() {
            let path = inodes.path_in(&sites.claims.tree, inode)?;
            claims.extend(sites.claims.won(&path, Right::Shallow, &sites.standing));
        }
        self.share_changes(inodes, claims);
        Ok(())
    }
}
