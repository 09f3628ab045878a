//! How inodes end. One without names is an orphan while it is open, and then garbage until every node has
//! deleted its data.

use stripefs_kv::Records;
use stripefs_wire::meta::{Attributes, Hold, Kind};
use stripefs_wire::{ObjectId, SessionId};

use super::departures::Departures;
use super::draft::Draft;
use super::editions::Editions;
use super::inodes::{Inodes, MAX_BATCH};
use super::numbers;
use super::properties::Properties;
use crate::drafts::DraftNews;
use crate::records::Inode;
use crate::sessions::Sessions;
use crate::sites::Sites;
use crate::{Result, invalid, keys, rules};

pub struct Lifetime<'a, 't> {
    pub(super) inodes: &'a mut Inodes<'t>,
    pub(super) draft: &'a mut Draft,
    pub(super) sites: Option<&'a Sites>,
    pub(super) sessions: &'a mut Sessions,
}

impl<'t> Lifetime<'_, 't> {
    pub fn drop_links(&mut self, inode: ObjectId, count: u32) -> Result<Attributes> {
        let attributes = self.inodes.update(inode, |Inode { attributes, .. }| {
            rules::unlink(attributes, count);
            Ok(())
        })?;
        self.inodes.effects.moved.insert(inode);
        if attributes.links == 0 {
            self.editions().stop_replicating(&attributes)?;
        }
        match attributes.links {
            0 if attributes.kind == Kind::File && self.sessions.may_be_open(inode) => {
                self.inodes.txn.save(keys::of(keys::ORPHAN, inode), &())
            }
            0 => self.destroy(inode)?,
            _ => {}
        }
        Ok(attributes)
    }

    pub fn close(&mut self, session: SessionId, holds: &[Hold]) -> Result<()> {
        if holds.len() > MAX_BATCH {
            return Err(invalid("too many files in one request"));
        }
        holds.iter().try_for_each(|hold| {
            self.sessions.close(session, *hold)?;
            if !self.sessions.is_held_by(session, hold.inode) {
                // The client may never have heard that it became the writer.
                self.departures().take_from_writers(hold.inode, |writer| writer == session)?;
                if self.inodes.writers(hold.inode)?.is_none() {
                    self.inodes.effects.drafts.push((hold.inode, DraftNews::Ended));
                }
            }
            self.reap(hold.inode)
        })
    }

    /// Destroys `inode` if it is an orphan that nobody has open.
    pub fn reap(&mut self, inode: ObjectId) -> Result<()> {
        if self.inodes.txn.get(&keys::of(keys::ORPHAN, inode))?.is_some()
            && !self.sessions.may_be_open(inode)
            && self.inodes.txn.get(&keys::of(keys::LOG, inode))?.is_none()
        {
            self.destroy(inode)?;
        }
        Ok(())
    }

    fn destroy(&mut self, inode: ObjectId) -> Result<()> {
        self.inodes.effects.moved.insert(inode);
        self.inodes.effects.drafts.extend([(inode, DraftNews::Ended), (inode, DraftNews::Renewed)]);
        let attributes = self.inodes.attributes(inode)?;
        let tables: &[u8] = match attributes.kind {
            Kind::File => &[keys::INODE, keys::ORPHAN, keys::WRITER, keys::ABANDONED, keys::UNCHECKED],
            Kind::Symlink => &[keys::INODE, keys::LINK_TARGET],
            _ => &[keys::INODE],
        };
        tables.iter().for_each(|table| self.inodes.txn.delete(keys::of(*table, inode)));
        if self.sites.is_some() && attributes.kind == Kind::File {
            [keys::EDITION, keys::DEBT]
                .into_iter()
                .for_each(|table| self.inodes.txn.delete(keys::of(table, inode)));
        }
        for name in self.properties().stored_xattr_names(&attributes)? {
            self.inodes.txn.delete(keys::of(keys::XATTR, inode).bytes(&name));
        }
        self.inodes.count(&attributes, -1)?;
        if attributes.kind == Kind::File {
            numbers::add_garbage(self.inodes.txn, inode..ObjectId(inode.0 + 1))
        } else {
            Ok(())
        }
    }

    fn editions(&mut self) -> Editions<'_, 't> {
        Editions { inodes: self.inodes, draft: self.draft, sites: self.sites }
    }

    fn departures(&mut self) -> Departures<'_, 't> {
        Departures { inodes: self.inodes, draft: self.draft, sites: self.sites }
    }

    fn properties(&mut self) -> Properties<'_, 't> {
        Properties { inodes: self.inodes, draft: self.draft }
    }
}
