//! Directory entries. Each is stored twice: by name for lookups, and by cursor for listings.

use stripefs_kv::Records;
use stripefs_wire::meta::{
    Attributes, DirectoryEntry, MetaAnswer, MetaError, Name, NewInode, ROOT, RenameMode,
};
use stripefs_wire::{ObjectId, SessionId};

use super::creation::Creation;
use super::draft::Draft;
use super::editions::Editions;
use super::inodes::{Inodes, MAX_BATCH};
use super::lifetime::Lifetime;
use crate::control::Use;
use crate::drafts::Drafts;
use crate::records::{Binding, encode};
use crate::rules::{Step, Tree};
use crate::sessions::Sessions;
use crate::sites::Sites;
use crate::{Cluster, Result, keys, rules};

/// The stored namespace, as the rules see it.
struct Stored<'a, 't> {
    inodes: &'a Inodes<'t>,
    drafts: &'a Drafts,
}

impl Tree for Stored<'_, '_> {
    type Error = MetaError;

    fn entry(&mut self, at: &Name) -> Result<Option<ObjectId>> {
        Ok(self.inodes.entry(at)?.map(|entry| entry.inode))
    }

    fn inode(&mut self, inode: ObjectId) -> Result<Attributes> {
        self.inodes.effects.note(inode, Use::Read);
        self.inodes.peek(inode)?.ok_or(MetaError::NotFound)
    }

    fn is_empty(&mut self, directory: ObjectId) -> Result<bool> {
        Ok(self.inodes.txn.scan(keys::of(keys::CURSOR, directory).prefixed(), 1)?.is_empty())
    }

    fn parent(&mut self, directory: ObjectId) -> Result<Option<ObjectId>> {
        Ok(self.inodes.peek(directory)?.ok_or(MetaError::NotFound)?.parent)
    }

    fn is_incomplete(&mut self, file: ObjectId) -> bool {
        self.drafts.is_incomplete(file)
    }
}

pub struct Names<'a, 't> {
    pub(super) inodes: &'a mut Inodes<'t>,
    pub(super) draft: &'a mut Draft,
    pub(super) sites: Option<&'a Sites>,
    pub(super) sessions: &'a mut Sessions,
    pub(super) drafts: &'a Drafts,
    pub(super) cluster: &'a Cluster,
    pub(super) session: SessionId,
}

impl<'t> Names<'_, 't> {
    pub fn lookup(&self, at: &Name) -> Result<Attributes> {
        self.inodes.attributes(self.inodes.entry(at)?.ok_or(MetaError::NotFound)?.inode)
    }

    pub fn read_directory(&self, directory: ObjectId, after: u64, limit: usize) -> Result<MetaAnswer> {
        let parent = self.inodes.load_directory(directory)?.attributes.parent.unwrap_or(ROOT);
        let unread = keys::cursor(directory, after).next()..keys::of(keys::CURSOR, directory).prefixed().end;
        let mut entries = Vec::new();
        for (key, (inode, name)) in self.inodes.txn.load_range(unread, limit.min(MAX_BATCH))? {
            entries.push(DirectoryEntry {
                name,
                cursor: key.numbers::<2>()?[1],
                // Busy writers are never all idle at once. An entry that has one cannot be cached.
                attributes: self.inodes.peek(inode)?.ok_or(MetaError::Gone)?,
            });
        }
        Ok(MetaAnswer::Entries { parent, entries })
    }

    /// Returns the inode that the step changed.
    pub fn take_step(&mut self, step: Step) -> Result<Attributes> {
        match step {
            Step::Bind { at, target, subdirectories } => self.bind(at, target, subdirectories),
            Step::Move { inode, under } => {
                self.inodes.effects.moved.insert(inode);
                self.inodes.update(inode, |inode| {
                    rules::move_under(&mut inode.attributes, under);
                    Ok(())
                })
            }
            Step::Unlink(inode) => self.lifetime().drop_links(inode, 1),
        }
    }

    /// A name that stays keeps its cursor, so a listing under way shows it once.
    fn bind(&mut self, at: &Name, target: Option<ObjectId>, subdirectories: i32) -> Result<Attributes> {
        let (mut directory, old) = (self.inodes.load_directory(at.directory)?, self.inodes.entry(at)?);
        if let Some(old) = old {
            self.draft.set_shared(self.inodes.txn, keys::entry(at), None);
            self.draft.set_shared(self.inodes.txn, keys::cursor(at.directory, old.cursor), None);
        }
        if let Some(inode) = target {
            directory.last_cursor += u64::from(old.is_none());
            let cursor = old.map_or(directory.last_cursor, |old| old.cursor);
            self.draft.set_shared(self.inodes.txn, keys::entry(at), Some(encode(&Binding { inode, cursor })));
            self.draft.set_shared(
                self.inodes.txn,
                keys::cursor(at.directory, cursor),
                Some(encode(&(inode, &at.name))),
            );
        }
        rules::rebind(&mut directory.attributes, subdirectories, self.inodes.now);
        Ok(self.inodes.save(&mut directory))
    }

    pub fn check_free(&self, at: &Name) -> Result<()> {
        rules::check_free(&mut Stored { inodes: self.inodes, drafts: self.drafts }, at)
    }

    pub fn create(
        &mut self,
        at: &Name,
        new: NewInode,
        open: Option<u64>,
        number: Option<ObjectId>,
    ) -> Result<Vec<Attributes>> {
        self.check_free(at)?;
        let made = self.creation().make_inode(at.directory, new, true, open, number)?;
        let directory = self.take_step(rules::name(at, &made))?;
        Ok(vec![made, directory])
    }

    pub fn link(&mut self, inode: ObjectId, at: &Name) -> Result<Vec<Attributes>> {
        self.check_free(at)?;
        let linked = self.inodes.update(inode, |inode| rules::link(&mut inode.attributes))?;
        self.inodes.effects.moved.insert(inode);
        self.inodes.txn.delete(keys::of(keys::ORPHAN, inode));
        if linked.links == 1 {
            self.editions().announce_newly_named(&linked)?;
        }
        let directory = self.take_step(rules::name(at, &linked))?;
        Ok(vec![linked, directory])
    }

    pub fn remove(&mut self, at: &Name, as_directory: bool) -> Result<Vec<Attributes>> {
        let steps =
            rules::remove(&mut Stored { inodes: self.inodes, drafts: self.drafts }, at, as_directory)?;
        let mut touched = steps.into_iter().map(|step| self.take_step(step)).collect::<Result<Vec<_>>>()?;
        touched.reverse();
        Ok(touched)
    }

    pub fn rename(&mut self, from: &Name, to: &Name, mode: RenameMode) -> Result<Vec<Attributes>> {
        let steps = rules::rename(&mut Stored { inodes: self.inodes, drafts: self.drafts }, from, to, mode)?;
        match steps.last() {
            None => return Ok(vec![self.lookup(from)?]),
            Some(Step::Unlink(replaced)) => self.sessions.spare(*replaced),
            Some(_) => {}
        }
        steps.into_iter().map(|step| self.take_step(step)).collect()
    }

    fn lifetime(&mut self) -> Lifetime<'_, 't> {
        Lifetime { inodes: self.inodes, draft: self.draft, sites: self.sites, sessions: self.sessions }
    }

    fn creation(&mut self) -> Creation<'_, 't> {
        Creation {
            inodes: self.inodes,
            draft: self.draft,
            sites: self.sites,
            sessions: self.sessions,
            cluster: self.cluster,
            session: self.session,
        }
    }

    fn editions(&mut self) -> Editions<'_, 't> {
        Editions { inodes: self.inodes, draft: self.draft, sites: self.sites }
    }
}
