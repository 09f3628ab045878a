//! Directory entries. Each is stored twice: by name for lookups, and by cursor for listings.

use stripefs_kv::Records;
use stripefs_wire::ObjectId;
use stripefs_wire::meta::{
    Attributes, DirectoryEntry, MetaAnswer, MetaError, Name, NewInode, ROOT, RenameMode,
};

use super::{MAX_BATCH, Namespace};
use crate::control::Use;
use crate::records::{Binding, encode};
use crate::rules::{self, Step, Tree};
use crate::{Result, keys};

/// The stored namespace, as the rules see it.
struct Stored<'n, 'a, 't>(&'n Namespace<'a, 't>);

impl Tree for Stored<'_, '_, '_> {
    type Error = MetaError;

    fn entry(&mut self, at: &Name) -> Result<Option<ObjectId>> {
        Ok(self.0.entry(at)?.map(|entry| entry.inode))
    }

    fn inode(&mut self, inode: ObjectId) -> Result<Attributes> {
        self.0.effects.note(inode, Use::Read);
        self.0.peek(inode)?.ok_or(MetaError::NotFound)
    }

    fn is_empty(&mut self, directory: ObjectId) -> Result<bool> {
        Ok(self.0.txn.scan(keys::of(keys::CURSOR, directory).prefixed(), 1)?.is_empty())
    }

    fn parent(&mut self, directory: ObjectId) -> Result<Option<ObjectId>> {
        Ok(self.0.peek(directory)?.ok_or(MetaError::NotFound)?.parent)
    }

    fn is_incomplete(&mut self, file: ObjectId) -> bool {
        self.0.sessions.drafts.is_incomplete(file)
    }
}

impl Namespace<'_, '_> {
    pub(super) fn entry(&self, at: &Name) -> Result<Option<Binding>> {
        self.effects.note(at.directory, Use::Read);
        rules::check_name(&at.name)?;
        Ok(self.txn.load(&keys::entry(at))?)
    }

    pub(super) fn lookup(&self, at: &Name) -> Result<Attributes> {
        self.attributes(self.entry(at)?.ok_or(MetaError::NotFound)?.inode)
    }

    pub(super) fn read_directory(&self, directory: ObjectId, after: u64, limit: usize) -> Result<MetaAnswer> {
        let parent = self.load_directory(directory)?.attributes.parent.unwrap_or(ROOT);
        let unread = keys::cursor(directory, after).next()..keys::of(keys::CURSOR, directory).prefixed().end;
        let mut entries = Vec::new();
        for (key, (inode, name)) in self.txn.load_range(unread, limit.min(MAX_BATCH))? {
            entries.push(DirectoryEntry {
                name,
                cursor: key.numbers::<2>()?[1],
                // Busy writers are never all idle at once. An entry that has one cannot be cached.
                attributes: self.peek(inode)?.ok_or(MetaError::Gone)?,
            });
        }
        Ok(MetaAnswer::Entries { parent, entries })
    }

    /// Returns the inode that the step changed.
    pub(super) fn take_step(&mut self, step: Step) -> Result<Attributes> {
        match step {
            Step::Bind { at, target, subdirectories } => self.bind(at, target, subdirectories),
            Step::Move { inode, under } => {
                self.effects.moved.insert(inode);
                self.update(inode, |inode| {
                    rules::move_under(&mut inode.attributes, under);
                    Ok(())
                })
            }
            Step::Unlink(inode) => self.drop_links(inode, 1),
        }
    }

    /// A name that stays keeps its cursor, so a listing under way shows it once.
    fn bind(&mut self, at: &Name, target: Option<ObjectId>, subdirectories: i32) -> Result<Attributes> {
        let (mut directory, old) = (self.load_directory(at.directory)?, self.entry(at)?);
        if let Some(old) = old {
            self.set_shared(keys::entry(at), None);
            self.set_shared(keys::cursor(at.directory, old.cursor), None);
        }
        if let Some(inode) = target {
            directory.last_cursor += u64::from(old.is_none());
            let cursor = old.map_or(directory.last_cursor, |old| old.cursor);
            self.set_shared(keys::entry(at), Some(encode(&Binding { inode, cursor })));
            self.set_shared(keys::cursor(at.directory, cursor), Some(encode(&(inode, &at.name))));
        }
        rules::rebind(&mut directory.attributes, subdirectories, self.now);
        Ok(self.save(&mut directory))
    }

    pub(super) fn check_free(&self, at: &Name) -> Result<()> {
        rules::check_free(&mut Stored(self), at)
    }

    pub(super) fn create(
        &mut self,
        at: &Name,
        new: NewInode,
        open: Option<u64>,
        number: Option<ObjectId>,
    ) -> Result<Vec<Attributes>> {
        self.check_free(at)?;
        let made = self.make_inode(at.directory, new, true, open, number)?;
        let directory = self.take_step(rules::name(at, &made))?;
        Ok(vec![made, directory])
    }

    pub(super) fn link(&mut self, inode: ObjectId, at: &Name) -> Result<Vec<Attributes>> {
        self.check_free(at)?;
        let linked = self.update(inode, |inode| rules::link(&mut inode.attributes))?;
        self.effects.moved.insert(inode);
        self.txn.delete(keys::of(keys::ORPHAN, inode));
        if linked.links == 1 {
            self.announce_newly_named(&linked)?;
        }
        let directory = self.take_step(rules::name(at, &linked))?;
        Ok(vec![linked, directory])
    }

    pub(super) fn remove(&mut self, at: &Name, as_directory: bool) -> Result<Vec<Attributes>> {
        let steps = rules::remove(&mut Stored(self), at, as_directory)?;
        let mut touched = steps.into_iter().map(|step| self.take_step(step)).collect::<Result<Vec<_>>>()?;
        touched.reverse();
        Ok(touched)
    }

    pub(super) fn rename(&mut self, from: &Name, to: &Name, mode: RenameMode) -> Result<Vec<Attributes>> {
        let steps = rules::rename(&mut Stored(self), from, to, mode)?;
        match steps.last() {
            None => return Ok(vec![self.lookup(from)?]),
            Some(Step::Unlink(replaced)) => self.sessions.spare(*replaced),
            Some(_) => {}
        }
        steps.into_iter().map(|step| self.take_step(step)).collect()
    }
}
