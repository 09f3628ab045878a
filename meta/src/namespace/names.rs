//! Directory entries. Each is stored twice: by name for lookups, and by cursor for listings.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use stripefs_kv::{StorageError, encode};
use stripefs_wire::ObjectId;
use stripefs_wire::meta::{
    Attributes, DirectoryEntry, Kind, MAX_NAME_BYTES, MetaAnswer, MetaError, Name, NewInode, ROOT, RenameMode,
};

use super::{MAX_BATCH, Namespace};
use crate::control::Use;
use crate::{Result, invalid, keys};

/// As on ext4.
const MAX_HARD_LINKS: u32 = 65_000;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Entry {
    pub inode: ObjectId,
    pub cursor: u64,
}

impl Namespace<'_, '_> {
    pub(super) fn entry(&self, at: &Name) -> Result<Option<Entry>> {
        self.effects.note(at.directory, Use::Read);
        match &at.name[..] {
            name if name.len() > MAX_NAME_BYTES => Err(MetaError::NameTooLong),
            b"" | b"." | b".." => Err(invalid("that name is reserved")),
            name if name.contains(&b'/') || name.contains(&0) => {
                Err(invalid("a name cannot hold a slash or a NUL"))
            }
            _ => Ok(self.txn.load(&keys::entry(at))?),
        }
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

    /// Makes `at` name `target` or nothing, and returns its directory. A name that stays keeps its
    /// cursor, so a listing under way shows it once.
    pub(super) fn bind(&mut self, at: &Name, target: Option<&Attributes>) -> Result<Attributes> {
        let (mut directory, old) = (self.load_directory(at.directory)?, self.entry(at)?);
        if let Some(old) = old {
            let was_directory = self.attributes(old.inode)?.kind == Kind::Directory;
            directory.attributes.links = directory.attributes.links.saturating_sub(was_directory.into());
            self.set_shared(keys::entry(at), None);
            self.set_shared(keys::cursor(at.directory, old.cursor), None);
        }
        if let Some(target) = target {
            let links = directory.attributes.links.checked_add(u32::from(target.kind == Kind::Directory));
            directory.attributes.links = links.ok_or(MetaError::TooManyLinks)?;
            directory.last_cursor += u64::from(old.is_none());
            let cursor = old.map_or(directory.last_cursor, |old| old.cursor);
            self.set_shared(keys::entry(at), Some(encode(&Entry { inode: target.inode, cursor })));
            self.set_shared(keys::cursor(at.directory, cursor), Some(encode(&(target.inode, &at.name))));
        }
        (directory.attributes.modified, directory.attributes.changed) = (self.now, self.now);
        Ok(self.save(&mut directory))
    }

    pub(super) fn check_free(&self, at: &Name) -> Result<()> {
        self.entry(at)?.map_or(Ok(()), |_| Err(MetaError::Exists))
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
        let directory = self.bind(at, Some(&made))?;
        Ok(vec![made, directory])
    }

    pub(super) fn link(&mut self, inode: ObjectId, at: &Name) -> Result<Vec<Attributes>> {
        self.check_free(at)?;
        let linked = self.update(inode, |inode| match &mut inode.attributes {
            Attributes { kind: Kind::Directory, .. } => Err(MetaError::Forbidden),
            Attributes { links: MAX_HARD_LINKS.., .. } => Err(MetaError::TooManyLinks),
            Attributes { links, parent, .. } => {
                (*links, *parent) = (*links + 1, None);
                Ok(())
            }
        })?;
        self.effects.moved.insert(inode);
        self.txn.delete(keys::of(keys::ORPHAN, inode));
        if linked.links == 1 {
            self.announce_newly_named(&linked)?;
        }
        let directory = self.bind(at, Some(&linked))?;
        Ok(vec![linked, directory])
    }

    fn check_removable(&self, victim: &Attributes, as_directory: bool) -> Result<()> {
        let has_entries = || {
            self.txn.scan(keys::of(keys::CURSOR, victim.inode).prefixed(), 1).map(|found| !found.is_empty())
        };
        match (victim.kind == Kind::Directory, as_directory) {
            (true, false) => Err(MetaError::IsDirectory),
            (false, true) => Err(MetaError::NotDirectory),
            (true, true) if has_entries()? => Err(MetaError::NotEmpty),
            _ => Ok(()),
        }
    }

    pub(super) fn remove(&mut self, at: &Name, as_directory: bool) -> Result<Vec<Attributes>> {
        let victim = self.lookup(at)?;
        self.check_removable(&victim, as_directory)?;
        let directory = self.bind(at, None)?;
        Ok(vec![self.drop_links(victim.inode, 1)?, directory])
    }

    pub(super) fn rename(&mut self, from: &Name, to: &Name, mode: RenameMode) -> Result<Vec<Attributes>> {
        let moved = self.lookup(from)?;
        let target = self.entry(to)?.map(|entry| self.attributes(entry.inode)).transpose()?;
        match (mode, &target) {
            (RenameMode::NoReplace, Some(_)) => return Err(MetaError::Exists),
            (RenameMode::Exchange, None) => return Err(MetaError::NotFound),
            (_, Some(target)) if target.inode == moved.inode => return Ok(vec![moved]),
            _ => {}
        }
        let mut touched = vec![self.move_under(&moved, to.directory)?];
        let swapped = target.as_ref().filter(|_| mode == RenameMode::Exchange);
        if let Some(swapped) = swapped {
            touched.push(self.move_under(swapped, from.directory)?);
        }
        let replaced = target.as_ref().filter(|_| mode == RenameMode::Replace);
        replaced.map_or(Ok(()), |replaced| self.check_removable(replaced, moved.kind == Kind::Directory))?;
        touched.extend([self.bind(from, swapped)?, self.bind(to, Some(&moved))?]);
        replaced.inspect(|replaced| self.sessions.spare(replaced.inode));
        touched.extend(replaced.map(|replaced| self.drop_links(replaced.inode, 1)).transpose()?);
        Ok(touched)
    }

    pub(super) fn move_under(&mut self, moved: &Attributes, parent: ObjectId) -> Result<Attributes> {
        let (mut ancestor, mut passed) = (parent, BTreeSet::new());
        while moved.kind == Kind::Directory && ancestor != ROOT {
            if ancestor == moved.inode {
                return Err(invalid("a directory cannot be moved into itself"));
            }
            if !passed.insert(ancestor) {
                return Err(StorageError::Damaged(format!("directory {ancestor} is its own ancestor")).into());
            }
            ancestor = self.peek(ancestor)?.ok_or(MetaError::NotFound)?.parent.unwrap_or(ROOT);
        }
        self.effects.moved.insert(moved.inode);
        self.update(moved.inode, |inode| {
            inode.attributes.parent = inode.attributes.parent.and(Some(parent));
            Ok(())
        })
    }
}
