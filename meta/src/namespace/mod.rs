//! The namespace, written once over any engine's transactions. The kernel checks permissions.

mod acl;
mod attributes;
mod batches;
mod check;
mod lifetime;
mod logs;
mod names;
mod replica;
mod rights;
mod writers;

use stripefs_kv::{Key, Records};
use stripefs_wire::meta::{Attributes, Change, Hold, Kind, MetaAnswer, MetaError, Query, Time};
use stripefs_wire::{ObjectId, SessionId};

pub use check::find_problems;
pub use replica::{COMPARED_TABLES, Fill, first_inode, forget_site_state, read_page};
pub use rights::Effects;

use crate::control::Use;
use crate::counts::check_counts;
use crate::records::{Inode, Outcome};
use crate::sessions::Sessions;
use crate::{Cluster, Result, Txn, keys};

const MAX_BATCH: usize = stripefs_wire::meta::MAX_PAGE_ENTRIES as usize;

/// One request's view of everything.
pub struct Namespace<'a, 't> {
    pub txn: &'a mut Txn<'t>,
    pub sessions: &'a mut Sessions,
    pub cluster: &'a Cluster,
    pub session: SessionId,
    pub now: Time,
    pub effects: Effects,
}

impl Namespace<'_, '_> {
    pub fn query(&mut self, query: Query) -> Result<MetaAnswer> {
        Ok(match query {
            Query::Lookup(at) => MetaAnswer::Attributes(self.lookup(&at)?),
            Query::Attributes(inode) | Query::Placement(inode) => {
                MetaAnswer::Attributes(self.attributes(inode)?)
            }
            Query::ReadLink(inode) => MetaAnswer::Bytes(
                self.txn.get(&keys::of(keys::LINK_TARGET, inode))?.ok_or(MetaError::Gone)?.into(),
            ),
            Query::ReadDirectory { directory, after, limit } => {
                self.read_directory(directory, after, limit as usize)?
            }
            Query::GetXattr { inode, name } => MetaAnswer::Bytes(self.xattr(inode, &name)?),
            Query::ListXattrs(inode) => MetaAnswer::Names(self.xattr_names(inode)?),
            Query::Open(hold) => MetaAnswer::Attributes(self.open(hold)?.attributes),
            Query::Peek(inodes) => {
                let found =
                    inodes.into_iter().take(MAX_BATCH).filter_map(|inode| self.peek(inode).transpose());
                MetaAnswer::Touched(found.collect::<Result<_>>()?)
            }
            Query::Inodes { after, limit } => {
                let found = self
                    .txn
                    .load_range::<Inode>(keys::after(keys::INODE, after.0), MAX_BATCH.min(limit as usize))?;
                let mut inodes = Vec::from_iter(found.into_iter().map(|(_, inode)| inode.attributes));
                if let Some(sites) = &self.sessions.sites {
                    // Checks must not take data that has yet to arrive for lost.
                    inodes
                        .iter_mut()
                        .filter(|file| sites.debts.is_unsettled(file.inode))
                        .for_each(|file| file.blocks = 0);
                }
                MetaAnswer::Touched(inodes)
            }
        })
    }

    pub fn change(&mut self, change: Change) -> Result<Outcome> {
        Ok(Outcome::Touched(match change {
            Change::Create { at, new, open } => self.create(&at, new, open, None)?,
            Change::CreateUnnamed { directory, new, open } => self.create_unnamed(directory, new, open)?,
            Change::Link { inode, at } => self.link(inode, &at)?,
            Change::Remove { at, directory } => self.remove(&at, directory)?,
            Change::Rename { from, to, mode } => self.rename(&from, &to, mode)?,
            Change::SetAttributes(inode, changes) => vec![self.set_attributes(inode, changes)?],
            Change::SetXattr { inode, name, value, mode } => {
                vec![self.set_xattr(inode, &name, Some(value), mode)?]
            }
            Change::RemoveXattr { inode, name } => {
                vec![self.set_xattr(inode, &name, None, stripefs_wire::meta::XattrMode::Replace)?]
            }
            Change::SetLayout { directory, layout } => vec![self.set_layout(directory, layout)?],
            Change::OpenForWriting(hold, claim) => vec![self.open_for_writing(hold, claim)?],
            Change::Extend(extension) => self.extend(extension)?,
            Change::RaiseLockSession(inode, seen) => vec![self.raise_lock_session(inode, seen)?],
            Change::Control(directory) => return self.control(directory),
            Change::ReleaseControl(directories) => {
                self.release_control(&directories);
                Vec::new()
            }
            Change::ReserveInodes => return self.reserve_inodes(),
            Change::CreateLog => vec![self.create_log()?],
            Change::DropLog(log) => self.drop_log(log).map(|()| Vec::new())?,
            Change::Disclaim(inode) => {
                let caller = self.session;
                self.take_from_writers(inode, |_, writer| writer == caller).map(|()| Vec::new())?
            }
            Change::Publish(accounts) => self.publish(accounts)?,
            Change::Close(holds) => self.close(&holds).map(|()| Vec::new())?,
        }))
    }

    /// Holds are kept in memory, so a change that is answered again after a restart takes its hold again.
    pub fn reopen(&mut self, change: &Change, answer: MetaAnswer) -> Result<MetaAnswer> {
        if let Change::Create { open: Some(token), .. } | Change::CreateUnnamed { open: token, .. } = change
            && let MetaAnswer::Touched(touched) = &answer
            && let Some(made) = touched.first()
        {
            self.open(Hold { inode: made.inode, token: *token })?;
        }
        Ok(answer)
    }

    pub fn attributes(&self, inode: ObjectId) -> Result<Attributes> {
        Ok(self.load(inode)?.attributes)
    }

    fn find(&self, inode: ObjectId) -> Result<Option<Inode>> {
        let found = self.txn.load::<Inode>(&keys::of(keys::INODE, inode))?;
        if let Some(Inode { attributes, last_cursor }) = &found {
            check_counts([inode.0, attributes.revision, attributes.content_revision, *last_cursor])?;
        }
        Ok(found)
    }

    fn load(&self, inode: ObjectId) -> Result<Inode> {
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
    fn save(&mut self, inode: &mut Inode) -> Attributes {
        self.effects.note(inode.attributes.inode, Use::Change);
        inode.attributes.revision += 1;
        self.txn.save(keys::of(keys::INODE, inode.attributes.inode), inode);
        inode.attributes.clone()
    }

    /// Changes an inode, and its change time.
    fn update(
        &mut self,
        inode: ObjectId,
        change: impl FnOnce(&mut Inode) -> Result<()>,
    ) -> Result<Attributes> {
        let mut inode = self.load(inode)?;
        change(&mut inode)?;
        inode.attributes.changed = self.now;
        Ok(self.save(&mut inode))
    }

    fn open(&mut self, hold: Hold) -> Result<Inode> {
        let inode = self.load(hold.inode)?;
        if inode.attributes.kind != Kind::File {
            return Err(crate::invalid("not a regular file"));
        }
        self.effects.holds.push(hold);
        Ok(inode)
    }

    /// The inodes that have a key in `table`, after `after`.
    pub fn listed(&self, table: u8, after: ObjectId, limit: usize) -> Result<Vec<ObjectId>> {
        let inode = |(key, _): (Key, _)| Ok(ObjectId(key.numbers::<1>()?[0]));
        self.txn.scan(keys::after(table, after.0), limit)?.into_iter().map(inode).collect()
    }
}
