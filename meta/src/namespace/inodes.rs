//! Each inode's rows in the store, as one transaction sees them. Every other part is built on this one.

use std::collections::BTreeSet;

use stripefs_kv::{Key, Records};
use stripefs_wire::block::BLOCK_BYTES;
use stripefs_wire::map::Placement;
use stripefs_wire::meta::{Attributes, Hold, Kind, MAX_PAGE_ENTRIES, MetaError, Name, Time};
use stripefs_wire::node::LockSession;
use stripefs_wire::sites::Edition;
use stripefs_wire::{ObjectId, SessionId};

use super::effects::Effects;
use crate::control::{ControlTree, Holding, Use};
use crate::counts::check_counts;
use crate::records::{Binding, Counters, Inode, Unchecked, Writers};
use crate::sessions::MAX_OPEN_FILES;
use crate::sites::Debt;
use crate::{Result, Txn, census, invalid, keys, rules};

pub const MAX_BATCH: usize = MAX_PAGE_ENTRIES as usize;

pub struct Inodes<'t> {
    pub txn: &'t mut Txn<'t>,
    /// The time that changes are stamped with.
    pub now: Time,
    pub(super) effects: Effects,
}

impl Inodes<'_> {
    pub fn attributes(&self, inode: ObjectId) -> Result<Attributes> {
        Ok(self.load(inode)?.attributes)
    }

    pub fn find(&self, inode: ObjectId) -> Result<Option<Inode>> {
        let found = self.txn.load::<Inode>(&keys::of(keys::INODE, inode))?;
        if let Some(Inode { attributes, last_cursor }) = &found {
            check_counts([inode.0, attributes.revision, attributes.content_revision, *last_cursor])?;
        }
        Ok(found)
    }

    /// Reads an inode without counting that as a use.
    pub fn peek(&self, inode: ObjectId) -> Result<Option<Attributes>> {
        Ok(self.find(inode)?.map(|inode| inode.attributes))
    }

    /// An inode without a name belongs to its site alone.
    pub fn named(&self, inode: ObjectId) -> Result<Option<Attributes>> {
        Ok(self.peek(inode)?.filter(|attributes| attributes.links > 0))
    }

    pub fn load(&self, inode: ObjectId) -> Result<Inode> {
        self.effects.note(inode, Use::Read);
        self.find(inode)?.ok_or(MetaError::Gone)
    }

    pub fn load_directory(&self, inode: ObjectId) -> Result<Inode> {
        self.effects.note(inode, Use::Read);
        match self.find(inode)? {
            Some(found) if found.attributes.kind == Kind::Directory => Ok(found),
            Some(_) => Err(MetaError::NotDirectory),
            None => Err(MetaError::NotFound),
        }
    }

    /// Stores an inode as it is, under a new revision.
    pub fn save(&mut self, inode: &mut Inode) -> Attributes {
        self.effects.note(inode.attributes.inode, Use::Change);
        inode.attributes.revision += 1;
        self.txn.save(keys::of(keys::INODE, inode.attributes.inode), inode);
        inode.attributes.clone()
    }

    /// Gives an inode that exists another layout or group.
    pub fn place(&mut self, inode: ObjectId, placement: Placement) -> Result<Attributes> {
        let old = self.attributes(inode)?;
        census::adjust(self.txn, &old, -1)?;
        let new = self.update(inode, |inode| {
            inode.attributes.placement = Some(placement);
            Ok(())
        })?;
        census::adjust(self.txn, &new, 1).map(|()| new)
    }

    /// Counts an inode that begins, or with -1 one that ends.
    pub fn count(&mut self, inode: &Attributes, change: i64) -> Result<()> {
        Counters::update(self.txn, |counters| {
            counters.inodes = counters.inodes.saturating_add_signed(change)
        })?;
        census::adjust(self.txn, inode, change)
    }

    /// Changes an inode, and its change time.
    pub fn update(
        &mut self,
        inode: ObjectId,
        change: impl FnOnce(&mut Inode) -> Result<()>,
    ) -> Result<Attributes> {
        let mut inode = self.load(inode)?;
        change(&mut inode)?;
        inode.attributes.changed = self.now;
        Ok(self.save(&mut inode))
    }

    pub fn open(&mut self, hold: Hold) -> Result<Inode> {
        let inode = self.load(hold.inode)?;
        if inode.attributes.kind != Kind::File {
            return Err(invalid("not a regular file"));
        }
        self.effects.holds.push(hold);
        Ok(inode)
    }

    /// The inodes that have a key in `table`, after `after`.
    pub fn listed(&self, table: u8, after: ObjectId, limit: usize) -> Result<Vec<ObjectId>> {
        let inode = |(key, _): (Key, _)| Ok(ObjectId(key.numbers::<1>()?[0]));
        self.txn.scan(keys::after(table, after.0), limit)?.into_iter().map(inode).collect()
    }

    pub fn unchecked(&self, file: ObjectId) -> Result<Option<Unchecked>> {
        Ok(self.txn.load(&keys::of(keys::UNCHECKED, file))?)
    }

    pub fn unchecked_files(&self, after: ObjectId, limit: usize) -> Result<Vec<(Attributes, Unchecked)>> {
        let records = self.txn.load_range(keys::after(keys::UNCHECKED, after.0), limit)?.into_iter();
        records.map(|(key, known)| Ok((self.attributes(ObjectId(key.numbers::<1>()?[0]))?, known))).collect()
    }

    pub fn orphans(&self) -> Result<BTreeSet<ObjectId>> {
        Ok(self.listed(keys::ORPHAN, ObjectId(0), MAX_OPEN_FILES)?.into_iter().collect())
    }

    pub fn entry(&self, at: &Name) -> Result<Option<Binding>> {
        self.effects.note(at.directory, Use::Read);
        rules::check_name(&at.name)?;
        Ok(self.txn.load(&keys::entry(at))?)
    }

    pub fn path_in(&self, tree: &ControlTree<impl Copy + Ord>, inode: ObjectId) -> Result<Vec<ObjectId>> {
        let (mut path, mut seen) = (vec![inode], BTreeSet::from([inode]));
        while tree.parent(path[path.len() - 1]).is_none()
            && let Some(parent) = self.peek(path[path.len() - 1])?.and_then(|attributes| attributes.parent)
            && seen.insert(parent)
        {
            path.push(parent);
        }
        Ok(path)
    }

    pub fn writers(&self, inode: ObjectId) -> Result<Option<Writers>> {
        Ok(self.txn.load(&keys::of(keys::WRITER, inode))?)
    }

    pub fn durable_size(&self, file: &Attributes) -> Result<u64> {
        Ok(match self.writers(file.inode)? {
            Some(Writers::One { durable_size, .. }) => durable_size.min(file.size),
            _ => file.size,
        })
    }

    /// For a size that another site has set, which a lone writer's death must not undo.
    pub fn set_durable_size(&mut self, inode: ObjectId, durable_size: u64) -> Result<()> {
        if let Some(Writers::One { session, .. }) = self.writers(inode)? {
            self.txn.save(keys::of(keys::WRITER, inode), &Writers::One { session, durable_size });
        }
        Ok(())
    }

    pub fn set_writers(&mut self, file: &mut Attributes, writers: Writers) {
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
    pub fn next_lock_number(&self, last: LockSession) -> u64 {
        self.now.micros().max(last.shared.max(last.exclusive).saturating_add(1))
    }

    pub fn edition(&self, file: ObjectId) -> Result<Edition> {
        let edition: Edition = self.txn.load(&keys::of(keys::EDITION, file))?.unwrap_or_default();
        check_counts([edition.number]).map(|()| edition)
    }

    pub fn debt(&self, file: ObjectId) -> Result<Debt> {
        self.txn.load(&keys::of(keys::DEBT, file))?.map_or_else(|| self.edition(file).map(Debt::none), Ok)
    }

    /// The rights in `tree` that the request so far has run into, other than those of `session`.
    pub fn conflicts(
        &self,
        tree: &ControlTree<SessionId>,
        session: SessionId,
    ) -> Result<Vec<Holding<SessionId>>> {
        let mut found = Vec::new();
        if tree.holders().any(|holder| holder != session) {
            self.effects.for_each_use(|inode, usage| {
                found.extend(tree.conflicts(&self.path_in(tree, inode)?, session, usage));
                Ok(())
            })?;
        }
        Ok(found)
    }
}

pub fn resize(attributes: &mut Attributes, size: u64, blocks: u64) {
    (attributes.size, attributes.blocks) = (size, blocks.min(size.div_ceil(BLOCK_BYTES as u64)));
}
