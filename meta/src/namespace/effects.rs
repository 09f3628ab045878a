//! What a request has touched, and what it will change in memory once it is sure to commit.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};

use stripefs_wire::ObjectId;
use stripefs_wire::meta::Hold;
use stripefs_wire::sharing::Right;

use crate::Result;
use crate::control::Use;
use crate::drafts::DraftNews;

#[derive(Default)]
pub struct Effects {
    uses: RefCell<BTreeMap<ObjectId, Use>>,
    /// Inodes whose place in the tree, or whose writers, may now differ from the control tree's.
    pub(super) moved: BTreeSet<ObjectId>,
    pub(super) holds: Vec<Hold>,
    pub(super) controlled: Vec<(ObjectId, Right)>,
    pub(super) drafts: Vec<(ObjectId, DraftNews)>,
}

impl Effects {
    pub fn note(&self, inode: ObjectId, usage: Use) {
        let mut uses = self.uses.borrow_mut();
        let most = uses.entry(inode).or_insert(usage);
        *most = usage.max(*most);
    }

    pub fn used(&self) -> Vec<ObjectId> {
        self.uses.borrow().keys().copied().collect()
    }

    pub fn changed(&self) -> Vec<ObjectId> {
        self.uses
            .borrow()
            .iter()
            .filter(|(_, usage)| **usage >= Use::Change)
            .map(|(inode, _)| *inode)
            .collect()
    }

    pub fn for_each_use(&self, mut visit: impl FnMut(ObjectId, Use) -> Result<()>) -> Result<()> {
        self.uses.borrow().iter().try_for_each(|(inode, usage)| visit(*inode, *usage))
    }
}
