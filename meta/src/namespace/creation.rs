//! How inodes begin.

use stripefs_kv::Records;
use stripefs_wire::map::{LayoutSpec, Placement};
use stripefs_wire::meta::{Attributes, Hold, Kind, LAST_DOT_CURSOR, NewInode, ROOT};
use stripefs_wire::sharing::Right;
use stripefs_wire::sites::Grain;
use stripefs_wire::{GroupId, ObjectId, SessionId};

use super::draft::Draft;
use super::inodes::Inodes;
use super::numbers;
use super::properties::Properties;
use super::writing::Writing;
use crate::records::{Counters, Inode};
use crate::sessions::Sessions;
use crate::sites::Sites;
use crate::{Cluster, Result, invalid, keys, rules};

pub struct Creation<'a, 't> {
    pub(super) inodes: &'a mut Inodes<'t>,
    pub(super) draft: &'a mut Draft,
    pub(super) sites: Option<&'a Sites>,
    pub(super) sessions: &'a Sessions,
    pub(super) cluster: &'a Cluster,
    pub(super) session: SessionId,
}

impl<'t> Creation<'_, 't> {
    pub fn make_root(&mut self, uid: u32, gid: u32, layout: LayoutSpec) -> Result<()> {
        let new = NewInode::plain(Kind::Directory, 0o755, (uid, gid));
        let mut root = Inode {
            attributes: Attributes::new(ROOT, &new, None, self.inodes.now),
            last_cursor: LAST_DOT_CURSOR,
        };
        root.attributes.placement = Some(Placement { layout, group: GroupId(0) });
        self.inodes.save(&mut root);
        let first = ROOT.0 + 1;
        Counters::update(self.inodes.txn, |counters| {
            *counters = Counters { next_inode: first, inode_limit: first, inodes: 1, ..*counters }
        })
    }

    pub fn make_inode(
        &mut self,
        directory: ObjectId,
        new: NewInode,
        is_named: bool,
        open: Option<u64>,
        reserved: Option<ObjectId>,
    ) -> Result<Attributes> {
        rules::check_new(&new, open.is_some())?;
        let parent = self.inodes.load_directory(directory)?.attributes;
        let number = reserved.map_or_else(|| numbers::take(self.inodes.txn, 1), Ok)?;
        let mut inode = Inode {
            attributes: Attributes::new(number, &new, Some(&parent), self.inodes.now),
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
        self.properties().inherit_acl(attributes, new.permissions, &parent)?;
        self.inodes.count(attributes, 1)?;
        if new.kind == Kind::Symlink {
            self.draft.set_shared(
                self.inodes.txn,
                keys::of(keys::LINK_TARGET, number),
                Some(new.link_target.into()),
            );
        }
        if !is_named {
            (attributes.links, attributes.parent) = (0, None);
            self.inodes.txn.save(keys::of(keys::ORPHAN, number), &());
        }
        if let Some(token) = open {
            self.inodes.effects.holds.push(Hold { inode: number, token });
            self.writing().become_only_writer(attributes);
        } else {
            self.inherit_new(number, new.kind, directory)?;
        }
        Ok(self.inodes.save(&mut inode))
    }

    pub fn create_unnamed(
        &mut self,
        directory: ObjectId,
        new: NewInode,
        open: u64,
    ) -> Result<Vec<Attributes>> {
        Ok(vec![self.make_inode(directory, new, false, Some(open), None)?])
    }

    /// A new inode has its directory's primary.
    fn inherit_new(&mut self, inode: ObjectId, kind: Kind, directory: ObjectId) -> Result<()> {
        let Some(sites) = self.sites else { return Ok(()) };
        let is_covered = !sites
            .claims
            .won(&self.inodes.path_in(&sites.claims.tree, directory)?, Right::Deep, &sites.standing)
            .is_empty();
        if !is_covered && sites.standing.settings.grain == Grain::Deep {
            self.draft.inherit((inode, if kind == Kind::Directory { Right::Deep } else { Right::Shallow }));
        }
        Ok(())
    }

    fn properties(&mut self) -> Properties<'_, 't> {
        Properties { inodes: self.inodes, draft: self.draft }
    }

    fn writing(&mut self) -> Writing<'_, 't> {
        Writing {
            inodes: self.inodes,
            draft: self.draft,
            sites: self.sites,
            sessions: self.sessions,
            session: self.session,
        }
    }
}
