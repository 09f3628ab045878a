//! Rights over a tree of objects, after Zhang and Honeyman. Pure, and blind to what a holder is.
//!
//! The tree has only the objects that someone holds, and their ancestors. Each counts the rights
//! under it by holder. That is the ancestry table: one look says whether deep control can be given.

use std::collections::{BTreeMap, BTreeSet};

use stripefs_wire::ObjectId;
use stripefs_wire::sharing::Right;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Holding<Holder> {
    pub object: ObjectId,
    pub holder: Holder,
    pub right: Right,
}

/// Each conflicts with all that the one before it does, and more.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Use {
    Read,
    Change,
    /// Have a file to oneself.
    Own,
}

struct Branch<Holder> {
    parent: Option<ObjectId>,
    rights: Vec<(Holder, Right)>,
    below: BTreeMap<Holder, usize>,
}

pub struct ControlTree<Holder> {
    branches: BTreeMap<ObjectId, Branch<Holder>>,
    /// Each branch that has a parent, after that parent.
    edges: BTreeSet<(ObjectId, ObjectId)>,
    by_holder: BTreeMap<Holder, BTreeSet<(ObjectId, Right)>>,
}

impl<Holder> Default for ControlTree<Holder> {
    fn default() -> Self {
        Self { branches: BTreeMap::new(), edges: BTreeSet::new(), by_holder: BTreeMap::new() }
    }
}

/// A *path* is an object and then its ancestors, up to the top or to one that the tree has.
impl<Holder: Copy + Ord> ControlTree<Holder> {
    /// `None` if the tree does not have the object.
    pub fn parent(&self, object: ObjectId) -> Option<Option<ObjectId>> {
        self.branches.get(&object).map(|branch| branch.parent)
    }

    fn ancestors(&self, object: ObjectId) -> impl Iterator<Item = ObjectId> {
        let parent = |object: &ObjectId| self.branches.get(object)?.parent;
        std::iter::successors(parent(&object), parent)
    }

    pub fn holdings(&self, object: ObjectId) -> impl Iterator<Item = Holding<Holder>> {
        let rights = self.branches.get(&object).into_iter().flat_map(|branch| &branch.rights);
        rights.map(move |&(holder, right)| Holding { object, holder, right })
    }

    pub fn held_by(&self, holder: Holder) -> impl Iterator<Item = Holding<Holder>> {
        self.by_holder.get(&holder).into_iter().flatten().map(move |&(object, right)| Holding {
            object,
            holder,
            right,
        })
    }

    pub fn count(&self, holder: Holder) -> usize {
        self.by_holder.get(&holder).map_or(0, BTreeSet::len)
    }

    pub fn holders(&self) -> impl Iterator<Item = Holder> {
        self.by_holder.keys().copied()
    }

    /// The rights of others that stand in the way of a use of the path's object.
    pub fn conflicts(&self, path: &[ObjectId], user: Holder, usage: Use) -> Vec<Holding<Holder>> {
        let least = |right| match right {
            Right::Write | Right::Shallow | Right::Deep => Use::Read,
            Right::Cache => Use::Change,
            Right::Share => Use::Own,
        };
        let above = path[1..].iter().copied().chain(self.ancestors(path[path.len() - 1]));
        let deep =
            above.flat_map(|ancestor| self.holdings(ancestor)).filter(|holding| holding.right == Right::Deep);
        let own = self.holdings(path[0]).filter(|holding| usage >= least(holding.right));
        own.chain(deep).filter(|holding| holding.holder != user).collect()
    }

    pub fn has_others_below(&self, directory: ObjectId, user: Holder) -> bool {
        self.branches.get(&directory).is_some_and(|branch| branch.below.keys().any(|holder| *holder != user))
    }

    pub fn count_others_below(&self, directory: ObjectId, user: Holder) -> usize {
        let counts = self.branches.get(&directory).into_iter().flat_map(|branch| &branch.below);
        counts.filter(|(holder, _)| **holder != user).map(|(_, count)| count).sum()
    }

    pub fn others_below(&self, directory: ObjectId, user: Holder) -> Vec<Holding<Holder>> {
        let (mut found, mut unvisited) = (Vec::new(), vec![directory]);
        while let Some(parent) = unvisited.pop() {
            if self.has_others_below(parent, user) {
                for (_, child) in self.edges.range((parent, ObjectId(0))..=(parent, ObjectId(u64::MAX))) {
                    found.extend(self.holdings(*child).filter(|holding| holding.holder != user));
                    unvisited.push(*child);
                }
            }
        }
        found
    }

    pub fn has_any_below(&self, directory: ObjectId) -> bool {
        self.branches.get(&directory).is_some_and(|branch| !branch.below.is_empty())
    }

    fn attach(&mut self, path: &[ObjectId]) {
        for (index, object) in path.iter().enumerate() {
            let parent = path.get(index + 1).copied();
            self.branches.entry(*object).or_insert_with(|| {
                self.edges.extend(parent.map(|parent| (parent, *object)));
                Branch { parent, rights: Vec::with_capacity(1), below: BTreeMap::new() }
            });
        }
    }

    /// The caller has seen to it that nothing conflicts.
    pub fn grant(&mut self, path: &[ObjectId], holder: Holder, right: Right) {
        if self.by_holder.entry(holder).or_default().insert((path[0], right)) {
            self.attach(path);
            self.branches.entry(path[0]).and_modify(|branch| branch.rights.push((holder, right)));
            self.count_above(path[0], holder, 1);
        }
    }

    pub fn revoke(&mut self, Holding { object, holder, right }: Holding<Holder>) {
        if !self.by_holder.get_mut(&holder).is_some_and(|held| held.remove(&(object, right))) {
            return;
        }
        if self.count(holder) == 0 {
            self.by_holder.remove(&holder);
        }
        self.branches
            .entry(object)
            .and_modify(|branch| branch.rights.retain(|held| *held != (holder, right)));
        self.count_above(object, holder, -1);
        self.prune(Some(object));
    }

    /// Moves an object, with all that is held under it, to the end of `parents`, which is a path or empty.
    pub fn reparent(&mut self, object: ObjectId, parents: &[ObjectId]) {
        let Some(branch) = self.branches.get(&object) else { return };
        let own = branch.rights.iter().map(|(holder, _)| (*holder, 1));
        let counts: Vec<_> =
            own.chain(branch.below.iter().map(|(holder, count)| (*holder, *count as isize))).collect();
        let old_parent = branch.parent;
        counts.iter().for_each(|(holder, count)| self.count_above(object, *holder, -count));
        self.attach(parents);
        let makes_loop = parents.contains(&object)
            || parents.last().is_some_and(|top| self.ancestors(*top).any(|above| above == object));
        let parent = parents.first().copied().filter(|_| !makes_loop);
        self.branches.entry(object).and_modify(|branch| branch.parent = parent);
        old_parent.inspect(|old| _ = self.edges.remove(&(*old, object)));
        self.edges.extend(parent.map(|parent| (parent, object)));
        counts.iter().for_each(|(holder, count)| self.count_above(object, *holder, *count));
        self.prune(old_parent);
    }

    fn count_above(&mut self, object: ObjectId, holder: Holder, change: isize) {
        let mut next = self.parent(object).flatten();
        while let Some(branch) = next.and_then(|ancestor| self.branches.get_mut(&ancestor)) {
            match branch.below.get(&holder).unwrap_or(&0).saturating_add_signed(change) {
                0 => branch.below.remove(&holder),
                count => branch.below.insert(holder, count),
            };
            next = branch.parent;
        }
    }

    fn prune(&mut self, mut next: Option<ObjectId>) {
        while let Some(object) = next
            && self
                .branches
                .get(&object)
                .is_some_and(|branch| branch.rights.is_empty() && branch.below.is_empty())
        {
            next = self.branches.remove(&object).and_then(|branch| branch.parent);
            next.inspect(|parent| _ = self.edges.remove(&(*parent, object)));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn path(numbers: &[u64]) -> Vec<ObjectId> {
        numbers.iter().copied().map(ObjectId).collect()
    }

    #[test]
    fn deep_control_covers_a_subtree_and_shallow_control_one_directory() {
        let mut tree = ControlTree::default();
        tree.grant(&path(&[2, 1]), 'a', Right::Deep);
        tree.grant(&path(&[3, 1]), 'a', Right::Shallow);
        tree.grant(&path(&[1]), 'c', Right::Cache);
        let in_the_way = |numbers, user, usage| tree.conflicts(&path(numbers), user, usage).len();
        assert_eq!([in_the_way(&[9, 8, 2], 'b', Use::Read), in_the_way(&[9, 8, 2], 'a', Use::Own)], [1, 0]);
        assert_eq!([in_the_way(&[3], 'b', Use::Read), in_the_way(&[9, 3], 'b', Use::Own)], [1, 0]);
        assert_eq!([in_the_way(&[1], 'b', Use::Read), in_the_way(&[1], 'b', Use::Change)], [0, 1]);
    }

    #[test]
    fn the_ancestry_table_agrees_with_a_walk_through_grants_revocations_and_moves() {
        let (mut random, mut tree) = (fastrand::Rng::with_seed(1), ControlTree::default());
        // An object's parent has a lower number, so no move makes a loop.
        let (mut parents, mut held) =
            ((0..12_u64).map(|object| object / 2).collect::<Vec<_>>(), BTreeSet::new());
        for _ in 0..3000 {
            let (object, holder) = (random.u64(2..12), random.u8(..3));
            let holding = Holding { object: ObjectId(object), holder, right: Right::Cache };
            let choice = random.u8(..4);
            if choice == 0 {
                parents[object as usize] = random.u64(1..object);
            }
            let up = |from: u64| {
                path(
                    &std::iter::successors(Some(from), |at| (*at > 1).then(|| parents[*at as usize]))
                        .collect::<Vec<_>>(),
                )
            };
            match choice {
                0 => tree.reparent(holding.object, &up(object)[1..]),
                1 if held.insert(holding) => tree.grant(&up(object), holder, Right::Cache),
                _ if held.remove(&holding) => tree.revoke(holding),
                _ => {}
            }
            for directory in (1..12).map(ObjectId) {
                let is_below = |other: &Holding<u8>| {
                    other.holder != holder && up(other.object.0)[1..].contains(&directory)
                };
                assert_eq!(tree.has_others_below(directory, holder), held.iter().any(is_below));
                let found = BTreeSet::from_iter(tree.others_below(directory, holder));
                assert_eq!(found.len(), tree.count_others_below(directory, holder));
                assert_eq!(found, held.iter().copied().filter(is_below).collect());
            }
        }
        held.into_iter().for_each(|holding| tree.revoke(holding));
        assert!(tree.branches.is_empty() && tree.edges.is_empty() && tree.by_holder.is_empty());
    }
}
