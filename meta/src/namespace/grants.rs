//! Sessions' rights: which are in a request's way, and which it grants or ends.

use stripefs_wire::meta::{Attributes, MetaAnswer, MetaError};
use stripefs_wire::sharing::Right;
use stripefs_wire::{ObjectId, SessionId};
use tokio::time::Instant;

use super::draft::Draft;
use super::inodes::Inodes;
use crate::Result;
use crate::control::{Holding, Rights, Use};
use crate::drafts::Drafts;
use crate::records::Outcome;
use crate::sessions::Sessions;
use crate::sites::Sites;

/// How a request treats the rights of other sessions.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Manner {
    /// It touches only what its session has the rights for, or needs nothing to be current.
    Ignores,
    Recalls,
    OffersSharing,
    LeavesWriters,
}

pub struct Grants<'a, 't> {
    pub(super) inodes: &'a mut Inodes<'t>,
    pub(super) draft: &'a mut Draft,
    pub(super) sites: Option<&'a Sites>,
    pub(super) sessions: &'a mut Sessions,
    pub(super) rights: &'a mut Rights,
    pub(super) drafts: &'a mut Drafts,
    pub(super) session: SessionId,
}

impl Grants<'_, '_> {
    fn path(&self, inode: ObjectId) -> Result<Vec<ObjectId>> {
        self.inodes.path_in(&self.rights.tree, inode)
    }

    /// Brings the holds and the control tree up to date with a transaction that is about to commit.
    pub fn update_rights(&mut self) -> Result<()> {
        self.inodes.effects.holds.drain(..).try_for_each(|hold| self.sessions.open(self.session, hold))?;
        self.inodes.effects.drafts.drain(..).for_each(|(file, news)| self.drafts.hear(file, news));
        for inode in std::mem::take(&mut self.inodes.effects.moved) {
            self.draft.note_relocated(inode);
            let attributes = self.inodes.peek(inode)?;
            let parent = attributes.as_ref().and_then(|attributes| attributes.parent);
            if self.rights.tree.parent(inode).is_some_and(|known| known != parent) {
                let parents = parent.map(|parent| self.path(parent)).transpose()?.unwrap_or_default();
                self.rights.tree.reparent(inode, &parents);
            }
            let writers = self.inodes.writers(inode)?.map(|writers| writers.rights()).unwrap_or_default();
            let has_ended = |holding: &Holding<SessionId>| match holding.right {
                Right::Write | Right::Share => !writers.contains(&(holding.holder, holding.right)),
                _ => attributes.is_none(),
            };
            for holding in self.rights.tree.holdings(inode).filter(has_ended).collect::<Vec<_>>() {
                self.rights.revoke(holding);
            }
            for (writer, right) in writers {
                let path = self.path(inode)?;
                self.rights.tree.grant(&path, writer, right);
                if self.sites.is_some() && self.sessions.is_coherent(writer) {
                    self.draft.inherit((inode, Right::Write));
                }
            }
        }
        for (directory, right) in std::mem::take(&mut self.inodes.effects.controlled) {
            if self.inodes.peek(directory)?.is_some() {
                let path = self.path(directory)?;
                self.rights.tree.grant(&path, self.session, right);
                self.draft.inherit((directory, right));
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
            attributes.may_cache = !self.drafts.is_incomplete(attributes.inode)
                && (attributes.links > 0 || self.inodes.peek(attributes.inode)?.is_some())
                && self.rights.tree.conflicts(&path, self.session, Use::Read).is_empty()
                && self.is_cacheable_here(attributes)?
                && self.rights.grant_caching(self.session, &path, Instant::now());
        }
        Ok(())
    }

    /// Whether this site is sure to hear of any change to the inode before it is made, and has all of it.
    fn is_cacheable_here(&self, inode: &Attributes) -> Result<bool> {
        let Some(sites) = self.sites else { return Ok(true) };
        let standing = &sites.standing;
        Ok(standing.record.is_whole
            && (standing.is_member() || standing.is_cut_off(Instant::now()))
            && !sites.debts.is_unsettled(inode.inode)
            && (inode.links > 0 || self.inodes.debt(inode.inode)?.is_paid())
            && sites
                .claims
                .rivals(&self.inodes.path_in(&sites.claims.tree, inode.inode)?, Right::Shallow, standing.me())
                .is_empty())
    }

    /// Deep control if nobody else has a right under the directory, or else shallow. Caches of the
    /// directory itself are recalled for it, but another's control is not.
    pub fn control(&mut self, directory: ObjectId) -> Result<Outcome> {
        let (rights, path) = (&self.rights, self.path(directory)?);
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
        self.inodes.load_directory(directory)?;
        self.inodes.effects.note(directory, Use::Change);
        self.inodes.effects.controlled.push((directory, right));
        Ok(Outcome::Control(right))
    }

    /// Whether a mount may have deep control of the directory, as far as other sites go.
    fn may_control_deeply(&self, directory: ObjectId) -> Result<bool> {
        let Some(sites) = self.sites else { return Ok(true) };
        Ok(sites
            .claims
            .usable(&self.inodes.path_in(&sites.claims.tree, directory)?, Right::Deep, &sites.standing)
            .is_some())
    }

    pub fn release_control(&mut self, directories: &[ObjectId]) {
        for (object, right) in
            directories.iter().flat_map(|object| [(*object, Right::Shallow), (*object, Right::Deep)])
        {
            self.rights.revoke(Holding { object, holder: self.session, right });
        }
    }

    /// Fails with `Contended`, having recalled them, if the request has run into the rights of others.
    pub fn clear_the_way(&mut self, manner: Manner) -> Result<()> {
        if manner == Manner::Ignores {
            return Ok(());
        }
        // Until they have declared after a restart, nobody knows what other mounts hold.
        if !self.sessions.have_mounts_declared(Some(self.session)) {
            return Err(MetaError::Contended);
        }
        let conflicts = self.inodes.conflicts(&self.rights.tree, self.session)?;
        let is_writer = |right| matches!(right, Right::Write | Right::Share);
        if manner == Manner::LeavesWriters && conflicts.iter().any(|holding| is_writer(holding.right)) {
            return Err(MetaError::Busy);
        }
        for holding in &conflicts {
            self.rights.recall(*holding, self.session, manner == Manner::OffersSharing, Instant::now());
        }
        if conflicts.is_empty() { Ok(()) } else { Err(MetaError::Contended) }
    }
}
