//! What a request has touched, whose rights that runs into, and what it changes in the control tree.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};

use stripefs_wire::meta::{Attributes, Hold, MetaAnswer, MetaError};
use stripefs_wire::sharing::Right;
use stripefs_wire::{ObjectId, SessionId};
use tokio::time::Instant;

use super::Namespace;
use super::replica::Draft;
use crate::Result;
use crate::control::{ControlTree, Holding, Use};
use crate::drafts::DraftNews;
use crate::records::Outcome;

#[derive(Default)]
pub struct Effects {
    uses: RefCell<BTreeMap<ObjectId, Use>>,
    /// Inodes whose place in the tree, or whose writers, may now differ from the control tree's.
    pub(super) moved: BTreeSet<ObjectId>,
    pub(super) holds: Vec<Hold>,
    pub(super) controlled: Vec<(ObjectId, Right)>,
    pub(super) drafts: Vec<(ObjectId, DraftNews)>,
    pub(super) draft: Draft,
}

impl Effects {
    pub(super) fn note(&self, inode: ObjectId, usage: Use) {
        let mut uses = self.uses.borrow_mut();
        let most = uses.entry(inode).or_insert(usage);
        *most = usage.max(*most);
    }

    pub(super) fn used(&self) -> Vec<ObjectId> {
        self.uses.borrow().keys().copied().collect()
    }

    pub(super) fn changed(&self) -> Vec<ObjectId> {
        self.uses
            .borrow()
            .iter()
            .filter(|(_, usage)| **usage >= Use::Change)
            .map(|(inode, _)| *inode)
            .collect()
    }
}

impl Namespace<'_, '_> {
    /// Reads an inode without counting that as a use.
    pub(super) fn peek(&self, inode: ObjectId) -> Result<Option<Attributes>> {
        Ok(self.find(inode)?.map(|inode| inode.attributes))
    }

    fn path(&self, inode: ObjectId) -> Result<Vec<ObjectId>> {
        self.path_in(&self.sessions.rights.tree, inode)
    }

    pub(super) fn path_in(
        &self,
        tree: &ControlTree<impl Copy + Ord>,
        inode: ObjectId,
    ) -> Result<Vec<ObjectId>> {
        let (mut path, mut seen) = (vec![inode], BTreeSet::from([inode]));
        while tree.parent(path[path.len() - 1]).is_none()
            && let Some(parent) = self.peek(path[path.len() - 1])?.and_then(|attributes| attributes.parent)
            && seen.insert(parent)
        {
            path.push(parent);
        }
        Ok(path)
    }

    /// The rights of other sessions that the request so far has run into.
    pub fn conflicts(&self) -> Result<Vec<Holding<SessionId>>> {
        let (tree, mut found) = (&self.sessions.rights.tree, Vec::new());
        if tree.holders().any(|holder| holder != self.session) {
            for (inode, usage) in self.effects.uses.borrow().iter() {
                found.extend(tree.conflicts(&self.path(*inode)?, self.session, *usage));
            }
        }
        Ok(found)
    }

    pub fn roll_back(&mut self) {
        self.txn.roll_back();
        self.effects = Effects::default();
    }

    /// Brings the holds and the control tree up to date with a transaction that is about to commit.
    pub fn update_rights(&mut self) -> Result<()> {
        self.effects.holds.drain(..).try_for_each(|hold| self.sessions.open(self.session, hold))?;
        self.effects.drafts.drain(..).for_each(|(file, news)| self.sessions.drafts.hear(file, news));
        for inode in std::mem::take(&mut self.effects.moved) {
            self.note_relocated(inode);
            let attributes = self.peek(inode)?;
            let parent = attributes.as_ref().and_then(|attributes| attributes.parent);
            if self.sessions.rights.tree.parent(inode).is_some_and(|known| known != parent) {
                let parents = parent.map(|parent| self.path(parent)).transpose()?.unwrap_or_default();
                self.sessions.rights.tree.reparent(inode, &parents);
            }
            let writers = self.writers(inode)?.map(|writers| writers.rights()).unwrap_or_default();
            let has_ended = |holding: &Holding<SessionId>| match holding.right {
                Right::Write | Right::Share => !writers.contains(&(holding.holder, holding.right)),
                _ => attributes.is_none(),
            };
            for holding in self.sessions.rights.tree.holdings(inode).filter(has_ended).collect::<Vec<_>>() {
                self.sessions.rights.revoke(holding);
            }
            for (writer, right) in writers {
                let path = self.path(inode)?;
                self.sessions.rights.tree.grant(&path, writer, right);
                if self.sessions.sites.is_some() && self.sessions.is_coherent(writer) {
                    self.inherit((inode, Right::Write));
                }
            }
        }
        for (directory, right) in std::mem::take(&mut self.effects.controlled) {
            if self.peek(directory)?.is_some() {
                let path = self.path(directory)?;
                self.sessions.rights.tree.grant(&path, self.session, right);
                self.inherit((directory, right));
            }
        }
        Ok(())
    }

    /// Lets a mount cache the inodes in `answer`, where nobody is waiting to change them.
    pub fn grant_caching(&mut self, answer: &mut MetaAnswer) -> Result<()> {
        if !self.sessions.is_mount(self.session) {
            return Ok(());
        }
        self.update_rights()?;
        let inodes: Vec<&mut Attributes> = match answer {
            MetaAnswer::Attributes(attributes) => vec![attributes],
            MetaAnswer::Touched(touched) | MetaAnswer::Applied { touched, .. } => {
                touched.iter_mut().collect()
            }
            MetaAnswer::Entries { entries, .. } => {
                entries.iter_mut().map(|entry| &mut entry.attributes).collect()
            }
            _ => Vec::new(),
        };
        for attributes in inodes.into_iter().filter(|attributes| attributes.sharers == 0) {
            let path = self.path(attributes.inode)?;
            // A mount that caches a file could rename it under its own control.
            attributes.may_cache = !self.sessions.drafts.is_incomplete(attributes.inode)
                && (attributes.links > 0 || self.peek(attributes.inode)?.is_some())
                && self.sessions.rights.tree.conflicts(&path, self.session, Use::Read).is_empty()
                && self.is_cacheable_here(attributes)?
                && self.sessions.rights.grant_caching(self.session, &path, Instant::now());
        }
        Ok(())
    }

    /// Deep control if nobody else has a right under the directory, or else shallow. Caches of the
    /// directory itself are recalled for it, but another's control is not.
    pub(super) fn control(&mut self, directory: ObjectId) -> Result<Outcome> {
        let (rights, path) = (&self.sessions.rights, self.path(directory)?);
        if !rights.may_control(self.session, directory, Instant::now())
            || !rights.tree.conflicts(&path, self.session, Use::Read).is_empty()
            || !self.sessions.have_mounts_declared(None)
        {
            return Err(MetaError::Busy);
        }
        let right = if rights.tree.has_others_below(directory, self.session)
            || !self.may_control_deeply(directory)?
        {
            Right::Shallow
        } else {
            Right::Deep
        };
        self.load_directory(directory)?;
        self.effects.note(directory, Use::Change);
        self.effects.controlled.push((directory, right));
        Ok(Outcome::Control(right))
    }

    pub(super) fn release_control(&mut self, directories: &[ObjectId]) {
        for (object, right) in
            directories.iter().flat_map(|object| [(*object, Right::Shallow), (*object, Right::Deep)])
        {
            self.sessions.rights.revoke(Holding { object, holder: self.session, right });
        }
    }
}
