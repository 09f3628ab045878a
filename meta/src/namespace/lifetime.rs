//! How inodes begin and end. One without names is an orphan while it is open, and then garbage
//! until every node has deleted its data.

use std::collections::BTreeSet;
use std::ops::Range;

use stripefs_kv::{Key, Records};
use stripefs_wire::map::{LayoutSpec, Placement};
use stripefs_wire::meta::{Attributes, Hold, Kind, LAST_DOT_CURSOR, NewInode, ROOT};
use stripefs_wire::{GroupId, ObjectId, SessionId};

use super::{MAX_BATCH, Namespace};
use crate::counts::check_counts;
use crate::drafts::DraftNews;
use crate::records::{Counters, Inode};
use crate::sessions::MAX_OPEN_FILES;
use crate::{Result, Txn, invalid, keys, rules};

/// Half of this is more inodes than can be made between two syncs.
const INODES_RESERVED: u64 = 1 << 17;

impl Counters {
    pub fn load(txn: &Txn) -> Result<Self> {
        let counters: Self = txn.load(&Key::table(keys::COUNTERS))?.unwrap_or_default();
        let Self { next_inode, inode_limit, inodes, last_session, last_garbage } = counters;
        check_counts([next_inode, inode_limit, inodes, last_session, last_garbage]).map(|()| counters)
    }

    pub fn update<T>(txn: &mut Txn, change: impl FnOnce(&mut Self) -> T) -> Result<T> {
        let mut counters = Self::load(txn)?;
        let result = change(&mut counters);
        txn.save(Key::table(keys::COUNTERS), &counters);
        Ok(result)
    }
}

impl Namespace<'_, '_> {
    pub fn make_root(&mut self, uid: u32, gid: u32, layout: LayoutSpec) -> Result<()> {
        let new = NewInode::plain(Kind::Directory, 0o755, (uid, gid));
        let mut root =
            Inode { attributes: Attributes::new(ROOT, &new, None, self.now), last_cursor: LAST_DOT_CURSOR };
        root.attributes.placement = Some(Placement { layout, group: GroupId(0) });
        self.save(&mut root);
        let first = ROOT.0 + 1;
        Counters::update(self.txn, |counters| {
            *counters = Counters { next_inode: first, inode_limit: first, inodes: 1, ..*counters }
        })
    }

    /// At a start: files whose creation a power loss undid may have left data under reserved numbers.
    /// Returns those numbers.
    pub fn renew_inode_numbers(&mut self) -> Result<Range<ObjectId>> {
        let unused = Counters::update(self.txn, |counters| {
            let unused = ObjectId(counters.next_inode)..ObjectId(counters.inode_limit);
            counters.next_inode = counters.inode_limit;
            counters.inode_limit += INODES_RESERVED;
            unused
        })?;
        if !unused.is_empty() {
            self.add_garbage(unused.clone())?;
        }
        Ok(unused)
    }

    /// Goes on from well past `used`, which files that this store never made may have reached.
    pub(super) fn skip_numbers_through(&mut self, used: ObjectId) -> Result<()> {
        check_counts([used.0]).map_err(invalid)?;
        Counters::update(self.txn, |counters| {
            if used.0 >= counters.next_inode {
                counters.next_inode = used.0 + 128 * INODES_RESERVED;
                counters.inode_limit = counters.next_inode + INODES_RESERVED;
            }
        })
    }

    /// The first of `count` inode numbers that have never been used.
    pub(super) fn take_numbers(&mut self, count: u64) -> Result<ObjectId> {
        Counters::update(self.txn, |counters| {
            if counters.inode_limit.saturating_sub(counters.next_inode) < INODES_RESERVED / 2 {
                counters.inode_limit += INODES_RESERVED / 2;
            }
            counters.next_inode += count;
            ObjectId(counters.next_inode - count)
        })
    }

    pub(super) fn make_inode(
        &mut self,
        directory: ObjectId,
        new: NewInode,
        is_named: bool,
        open: Option<u64>,
        reserved: Option<ObjectId>,
    ) -> Result<Attributes> {
        rules::check_new(&new, open.is_some())?;
        let parent = self.load_directory(directory)?.attributes;
        let number = reserved.map_or_else(|| self.take_numbers(1), Ok)?;
        let mut inode = Inode {
            attributes: Attributes::new(number, &new, Some(&parent), self.now),
            last_cursor: LAST_DOT_CURSOR,
        };
        let attributes = &mut inode.attributes;
        if new.kind == Kind::File {
            let place = |inherited: Placement| {
                Some(Placement { group: self.cluster.place(number, inherited.layout)?, ..inherited })
            };
            attributes.placement =
                Some(parent.placement.and_then(place).ok_or(invalid("the layout has no placement group"))?);
        }
        // In a batch nothing is rolled back, so all that can be refused comes before any write.
        self.inherit_acl(attributes, new.permissions, &parent)?;
        Counters::update(self.txn, |counters| counters.inodes += 1)?;
        if new.kind == Kind::Symlink {
            self.set_shared(keys::of(keys::LINK_TARGET, number), Some(new.link_target.into()));
        }
        if !is_named {
            (attributes.links, attributes.parent) = (0, None);
            self.txn.save(keys::of(keys::ORPHAN, number), &());
        }
        if let Some(token) = open {
            self.effects.holds.push(Hold { inode: number, token });
            self.become_only_writer(attributes);
        } else {
            self.inherit_new(number, new.kind, directory)?;
        }
        Ok(self.save(&mut inode))
    }

    pub(super) fn create_unnamed(
        &mut self,
        directory: ObjectId,
        new: NewInode,
        open: u64,
    ) -> Result<Vec<Attributes>> {
        Ok(vec![self.make_inode(directory, new, false, Some(open), None)?])
    }

    pub(super) fn drop_links(&mut self, inode: ObjectId, count: u32) -> Result<Attributes> {
        let attributes = self.update(inode, |Inode { attributes, .. }| {
            rules::unlink(attributes, count);
            Ok(())
        })?;
        self.effects.moved.insert(inode);
        if attributes.links == 0 {
            self.stop_replicating(&attributes)?;
        }
        match attributes.links {
            0 if attributes.kind == Kind::File && self.sessions.may_be_open(inode) => {
                self.txn.save(keys::of(keys::ORPHAN, inode), &())
            }
            0 => self.destroy(inode)?,
            _ => {}
        }
        Ok(attributes)
    }

    pub(super) fn close(&mut self, holds: &[Hold]) -> Result<()> {
        if holds.len() > MAX_BATCH {
            return Err(invalid("too many files in one request"));
        }
        holds.iter().try_for_each(|hold| {
            self.sessions.close(self.session, *hold)?;
            if !self.sessions.is_held_by(self.session, hold.inode) {
                // The client may never have heard that it became the writer.
                let closer = self.session;
                self.take_from_writers(hold.inode, |_, writer| writer == closer)?;
                if self.writers(hold.inode)?.is_none() {
                    self.effects.drafts.push((hold.inode, DraftNews::Ended));
                }
            }
            self.reap(hold.inode)
        })
    }

    pub fn orphans(&self) -> Result<BTreeSet<ObjectId>> {
        Ok(self.listed(keys::ORPHAN, ObjectId(0), MAX_OPEN_FILES)?.into_iter().collect())
    }

    pub fn remove_session(&mut self, session: SessionId) {
        self.sessions.remove(session);
        self.txn.delete(keys::session(keys::SESSION, session));
    }

    /// Destroys `inode` if it is an orphan that nobody has open.
    pub fn reap(&mut self, inode: ObjectId) -> Result<()> {
        if self.txn.get(&keys::of(keys::ORPHAN, inode))?.is_some()
            && !self.sessions.may_be_open(inode)
            && self.txn.get(&keys::of(keys::LOG, inode))?.is_none()
        {
            self.destroy(inode)?;
        }
        Ok(())
    }

    fn destroy(&mut self, inode: ObjectId) -> Result<()> {
        self.effects.moved.insert(inode);
        self.effects.drafts.extend([(inode, DraftNews::Ended), (inode, DraftNews::Renewed)]);
        let attributes = self.attributes(inode)?;
        let tables: &[u8] = match attributes.kind {
            Kind::File => &[keys::INODE, keys::ORPHAN, keys::WRITER, keys::ABANDONED],
            Kind::Symlink => &[keys::INODE, keys::LINK_TARGET],
            _ => &[keys::INODE],
        };
        tables.iter().for_each(|table| self.txn.delete(keys::of(*table, inode)));
        if self.sessions.sites.is_some() && attributes.kind == Kind::File {
            [keys::EDITION, keys::DEBT].into_iter().for_each(|table| self.txn.delete(keys::of(table, inode)));
        }
        for name in self.stored_xattr_names(&attributes)? {
            self.txn.delete(keys::of(keys::XATTR, inode).bytes(&name));
        }
        Counters::update(self.txn, |counters| counters.inodes = counters.inodes.saturating_sub(1))?;
        if attributes.kind == Kind::File { self.add_garbage(inode..ObjectId(inode.0 + 1)) } else { Ok(()) }
    }

    pub fn add_garbage(&mut self, objects: Range<ObjectId>) -> Result<()> {
        let number = Counters::update(self.txn, |counters| {
            counters.last_garbage += 1;
            counters.last_garbage
        })?;
        self.txn.save(Key::table(keys::GARBAGE).number(number), &objects);
        Ok(())
    }
}
