//! Making this site's tree the same as another's, for when no log leads from one to the other.
//!
//! Only metadata is compared. A file whose edition differs is then owed whole.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;
use stripefs_kv::{Key, Reader, Records};
use stripefs_wire::meta::{Kind, MetaError, ROOT};
use stripefs_wire::sharing::Right;
use stripefs_wire::sites::{Claim, Edition, Page, Vector, term};
use stripefs_wire::{ObjectId, SiteId};

use super::apply::is_possible;
use crate::counts::check_counts;
use crate::namespace::Namespace;
use crate::records::{Counters, Inode, decode};
use crate::sites::Position;
use crate::{Result, invalid, keys};

/// In this order, since the others go by which inodes exist.
pub const COMPARED_TABLES: [u8; 8] = [
    keys::INODE,
    keys::EDITION,
    keys::DOUBT,
    keys::CLAIM,
    keys::CURSOR,
    keys::ENTRY,
    keys::LINK_TARGET,
    keys::XATTR,
];
const KEYS_PER_SCAN: usize = 256;
const PAGE_BYTES: usize = 1 << 20;

/// From `from` to the end of its table.
fn rest_of_table(from: &[u8]) -> Result<Range<Key>> {
    let table = from
        .first()
        .filter(|table| COMPARED_TABLES.contains(table))
        .ok_or(invalid("that table is not compared"))?;
    Ok(Key::from_bytes(from.into())..Key::table(*table).prefixed().end)
}

/// Whether the key describes a file without a name, which no other site has.
fn is_private(reader: &dyn Reader, key: &Key) -> Result<bool> {
    if !matches!(key.as_bytes()[0], keys::INODE | keys::EDITION | keys::XATTR) {
        return Ok(false);
    }
    Ok(reader.get(&keys::of(keys::ORPHAN, ObjectId(key.numbers::<1>()?[0])))?.is_some())
}

pub fn read_page(
    reader: &dyn Reader,
    &Position { applied, highest_inodes, .. }: &Position,
    from: &[u8],
) -> Result<Page> {
    let (mut unread, mut page, mut bytes) =
        (rest_of_table(from)?, Page { applied, highest_inodes, entries: Vec::new(), next: None }, 0);
    loop {
        let found = reader.scan(unread.clone(), KEYS_PER_SCAN)?;
        let Some((last, _)) = found.last() else { return Ok(page) };
        unread.start = last.clone().next();
        for (key, value) in found {
            if bytes >= PAGE_BYTES {
                return Ok(Page { next: Some(key.as_bytes().into()), ..page });
            }
            bytes += key.as_bytes().len() + value.len();
            if !is_private(reader, &key)? {
                page.entries.push((key.as_bytes().into(), value.into()));
            }
        }
    }
}

impl Namespace<'_, '_> {
    /// Stops serving, to be made like a tree that has `theirs` applied. That must lose nothing that still counts.
    pub fn begin_comparison(&mut self, theirs: &Vector) -> Result<()> {
        let (standing, tree) = (&self.sites()?.standing, &self.sessions.rights.tree);
        let mut has_writers = false;
        for holding in tree
            .holders()
            .flat_map(|holder| tree.held_by(holder))
            .filter(|holding| holding.right > Right::Cache)
        {
            has_writers |= self.named(holding.object)?.is_some();
        }
        let (me, is_dismissed) = (standing.me(), term(theirs[standing.me()]) > term(standing.head()));
        if standing.settings.charter.sites().any(|site| check_counts([theirs[site]]).is_err()) {
            return Err(invalid("the other site's position is impossible"));
        } else if !standing.record.may_be_overwritten {
            return Err(invalid(
                "this cluster has files of its own, and the other sites already have a filesystem",
            ));
        } else if !theirs.covers(&standing.position.applied)
            || standing
                .settings
                .charter
                .sites()
                .any(|site| standing.record.view.cuts[site].discards(theirs[site]))
            || is_dismissed && !standing.may_take_dismissal()
            || has_writers
            || !self.sessions.have_mounts_declared(None)
        {
            return Err(MetaError::Contended);
        }
        self.distrust_files_in_flux(|site| site != me || is_dismissed)?;
        self.recall_all_caches();
        let sites = self.sites_mut()?;
        (sites.standing.record.is_whole, sites.debts.generation) = (false, sites.debts.generation + 1);
        self.save_site_record()
    }

    /// These may hold bytes of writes that were never announced.
    fn distrust_files_in_flux(&mut self, is_suspect: impl Fn(SiteId) -> bool) -> Result<()> {
        for site in self.sites()?.standing.settings.charter.sites().filter(|site| is_suspect(*site)) {
            for file in self.files_written_by(site)? {
                self.distrust(file)?;
            }
        }
        Ok(())
    }

    /// Makes the next few keys from `from` as the page has them. Returns where to go on, if the page does.
    pub fn merge_page(&mut self, page: &Page, from: &[u8]) -> Result<Option<Vec<u8>>> {
        let mut range = rest_of_table(from)?;
        range.end = page.next.clone().map_or(range.end.clone(), |next| Key::from_bytes(next).min(range.end));
        if range.is_empty() {
            return Ok(None);
        }
        let own = self.txn.scan(range.clone(), KEYS_PER_SCAN + 1)?;
        let theirs = &page.entries[page.entries.partition_point(|(key, _)| &key[..] < from)..];
        let limits = [
            own.get(KEYS_PER_SCAN).map(|(key, _)| key.clone()),
            theirs.get(KEYS_PER_SCAN).map(|(key, _)| Key::from_bytes(key.clone())),
        ];
        let next = limits.into_iter().flatten().filter(|key| *key > range.start && *key < range.end).min();
        range.end = next.clone().unwrap_or(range.end);

        let mut pairs = BTreeMap::<Key, [Option<Bytes>; 2]>::new();
        own.into_iter().for_each(|(key, value)| pairs.entry(key).or_default()[0] = Some(value));
        for (key, value) in theirs.iter().take(KEYS_PER_SCAN) {
            pairs.entry(Key::from_bytes(key.clone())).or_default()[1] = Some(value.clone().into());
        }
        for (key, [own, theirs]) in pairs.into_iter().filter(|(key, _)| range.contains(key)) {
            if own != theirs && (theirs.is_some() || !is_private(&*self.txn, &key)?) {
                self.merge_key(key, theirs)?;
            }
        }
        Ok(next.map(|key| key.as_bytes().into()))
    }

    fn merge_key(&mut self, key: Key, theirs: Option<Bytes>) -> Result<()> {
        let inode = ObjectId(key.numbers::<1>().map_err(invalid)?[0]);
        match (key.as_bytes()[0], theirs) {
            (keys::INODE, Some(value)) => {
                // Its removal was discarded. Nobody needed a claim to write to it meanwhile.
                let is_revived =
                    self.peek(inode)?.is_some_and(|own| own.kind == Kind::File && own.links == 0);
                if is_revived {
                    self.take_from_writers(inode, |_, _| true)?;
                }
                self.merge_inode(decode::<Inode>(&value).map_err(invalid)?)?;
                if is_revived {
                    self.distrust(inode)?;
                }
            }
            (keys::INODE, None) if inode != ROOT => self.unlink_replica(inode)?,
            (keys::INODE, None) => return Err(invalid("the other tree has no root")),
            (keys::EDITION, Some(value)) => {
                self.take_edition(inode, decode(&value).map_err(invalid)?, None)?
            }
            (keys::EDITION, None) => {
                self.take_edition(inode, Edition::default(), None)?;
                self.txn.delete(key);
            }
            (keys::CLAIM, Some(value))
                if decode::<(Claim, u64)>(&value).is_ok_and(|(claim, _)| is_possible(&claim)) =>
            {
                self.txn.put(key, value)
            }
            (keys::CLAIM, Some(_)) => return Err(invalid("the other site has an impossible claim")),
            (_, Some(value)) => self.txn.put(key, value),
            (_, None) => self.txn.delete(key),
        }
        Ok(())
    }

    /// Drops some of the log, which does not lead to the new tree. Says whether it did.
    pub fn clear_log(&mut self) -> Result<bool> {
        let mut everything = Vector::default();
        self.sites()?.standing.settings.charter.sites().for_each(|site| everything[site] = u64::MAX);
        self.drop_entries(&everything)
    }

    pub fn end_comparison(&mut self, theirs: Vector, highest_inodes: Vector) -> Result<()> {
        for site in self.sites()?.standing.settings.charter.sites() {
            self.note_inode_number(ObjectId(highest_inodes[site]))?;
        }
        let garbage_mark = Counters::load(self.txn)?.last_garbage;
        let standing = &mut self.sites_mut()?.standing;
        (standing.position.applied, standing.record.garbage_mark) = (theirs, garbage_mark);
        (standing.record.is_whole, standing.must_compare) = (true, false);
        standing.comparisons += 1;
        let is_new = standing.record.needs_dismissal;
        self.load_claims_and_doubts()?;
        if is_new {
            // A restored store's nodes hold whatever was written after its backup.
            let doubted = self.sites()?.debts.doubted.clone();
            self.distrust_files_in_flux(|_| true)?;
            doubted.into_iter().for_each(|file| self.txn.save(keys::of(keys::DOUBT, file), &()));
        }
        self.save_position()?;
        self.save_site_record()
    }
}
