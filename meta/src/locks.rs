//! Advisory locks on ranges of files. Pure, and kept in memory: after a restart, mounts declare theirs again.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use stripefs_wire::meta::MetaError;
use stripefs_wire::sharing::{FileLock, HeldLock, LockKind};
use stripefs_wire::{ObjectId, SessionId};
use tokio::time::Instant;

const MAX_LOCKS: usize = 1 << 18;
/// A waiter that has not asked again for this long has given up.
const WAITER_LIFE: Duration = Duration::from_millis(500);

type Owner = (SessionId, u64);

/// A file's locks of one kind whose lengths have the same number of bits.
type Class = (ObjectId, u8);

#[derive(Default)]
pub struct LockTable {
    /// By first byte. One owner's locks on a file never overlap.
    by_owner: BTreeMap<(ObjectId, Owner, u64), FileLock>,
    /// Within a class, a lock that covers a byte begins not far before it.
    by_place: BTreeSet<(Class, u64, Owner)>,
    waiters: BTreeMap<Owner, (FileLock, Instant)>,
}

const NOBODY: Owner = (SessionId(0), 0);
const EVERYBODY: Owner = (SessionId(u64::MAX), u64::MAX);
/// The classes of shared locks begin here, after those of exclusive ones.
const SHARED: u8 = 128;

fn place_of((session, lock): HeldLock) -> (Class, u64, Owner) {
    let bits = (u64::BITS - (lock.last - lock.first).leading_zeros()) as u8;
    let class = if lock.kind == LockKind::Exclusive { bits } else { SHARED + bits };
    ((lock.inode, class), lock.first, (session, lock.owner))
}

impl LockTable {
    fn conflicts(&self, session: SessionId, wanted: FileLock) -> impl Iterator<Item = HeldLock> {
        let end = match wanted.kind {
            _ if wanted.first > wanted.last => 0,
            LockKind::Unlock => 0,
            LockKind::Shared => SHARED,
            LockKind::Exclusive => u8::MAX,
        };
        let class_from = move |least: u8| {
            let (class, ..) = self.by_place.range(((wanted.inode, least), 0, NOBODY)..).next()?;
            Some(*class).filter(|class| *class < (wanted.inode, end))
        };
        let classes = std::iter::successors(class_from(0), move |(_, class)| class_from(class + 1));
        let near = classes.flat_map(move |class| {
            let reach = ((1_u128 << (class.1 % SHARED)) - 1) as u64;
            self.by_place
                .range((class, wanted.first.saturating_sub(reach), NOBODY)..=(class, wanted.last, EVERYBODY))
        });
        near.filter(move |(.., owner)| *owner != (session, wanted.owner))
            .filter_map(move |(_, first, owner)| {
                Some((owner.0, *self.by_owner.get(&(wanted.inode, *owner, *first))?))
            })
            .filter(move |(_, held)| wanted.first <= held.last)
    }

    pub fn conflict(&self, session: SessionId, wanted: FileLock) -> Option<HeldLock> {
        self.conflicts(session, wanted).next()
    }

    /// Replaces whatever the owner had in the range, whether or not that conflicts.
    pub fn set(&mut self, session: SessionId, mut lock: FileLock) -> Result<(), MetaError> {
        if lock.first > lock.last {
            return Err(crate::invalid("the lock ends before it begins"));
        }
        if self.by_owner.len() >= MAX_LOCKS && lock.kind != LockKind::Unlock {
            return Err(MetaError::TooManyLocks);
        }
        self.waiters.remove(&(session, lock.owner));
        let FileLock { first, last, .. } = lock;
        let around = FileLock { first: first.saturating_sub(1), last: last.saturating_add(1), ..lock };
        for held in self.owned_within(session, around) {
            self.by_owner.remove(&(held.inode, (session, held.owner), held.first));
            self.by_place.remove(&place_of((session, held)));
            if held.kind == lock.kind {
                (lock.first, lock.last) = (lock.first.min(held.first), lock.last.max(held.last));
                continue;
            }
            if held.first < first {
                self.insert(session, FileLock { last: first - 1, ..held });
            }
            if held.last > last {
                self.insert(session, FileLock { first: last + 1, ..held });
            }
        }
        if lock.kind != LockKind::Unlock {
            self.insert(session, lock);
        }
        Ok(())
    }

    fn insert(&mut self, session: SessionId, lock: FileLock) {
        self.by_owner.insert((lock.inode, (session, lock.owner), lock.first), lock);
        self.by_place.insert(place_of((session, lock)));
    }

    /// The locks of the owner of `range` that overlap it, in order.
    pub fn owned_within(&self, session: SessionId, range: FileLock) -> Vec<FileLock> {
        let key = |first| (range.inode, (session, range.owner), first);
        let before = self.by_owner.range(key(0)..=key(range.last)).map(|(_, lock)| *lock);
        let mut found = Vec::from_iter(before.rev().take_while(|lock| lock.last >= range.first));
        found.reverse();
        found
    }

    /// Notes that an owner waits, unless those it would wait for are waiting for it.
    pub fn wait(&mut self, session: SessionId, wanted: FileLock, now: Instant) -> Result<(), MetaError> {
        self.waiters.retain(|_, (_, asked)| now < *asked + WAITER_LIFE);
        let (waiter, mut seen) = ((session, wanted.owner), BTreeSet::new());
        let mut unvisited = vec![(session, wanted)];
        while let Some((session, lock)) = unvisited.pop() {
            for owner in self.conflicts(session, lock).map(|(holder, held)| (holder, held.owner)) {
                if owner == waiter {
                    return Err(MetaError::Deadlock);
                }
                let its_wish = self.waiters.get(&owner).filter(|_| seen.insert(owner));
                unvisited.extend(its_wish.map(|(lock, _)| (owner.0, *lock)));
            }
        }
        self.waiters.insert(waiter, (wanted, now));
        Ok(())
    }

    pub fn is_locked(&self, inode: ObjectId) -> bool {
        self.by_owner.range((inode, NOBODY, 0)..=(inode, EVERYBODY, u64::MAX)).next().is_some()
    }

    pub fn is_locked_by(&self, inode: ObjectId, owner: Owner) -> bool {
        self.by_owner.range((inode, owner, 0)..=(inode, owner, u64::MAX)).next().is_some()
    }

    pub fn all(&self) -> impl Iterator<Item = FileLock> {
        self.by_owner.values().copied()
    }

    pub fn end_session(&mut self, session: SessionId) {
        self.by_owner.retain(|(_, (holder, _), _), _| *holder != session);
        self.by_place.retain(|(.., (holder, _))| *holder != session);
    }
}

#[cfg(test)]
mod tests {
    use LockKind::{Exclusive, Shared, Unlock};

    use super::*;

    fn lock(first: u64, last: u64, kind: LockKind) -> FileLock {
        FileLock { inode: ObjectId(2), owner: 7, pid: 0, first, last, kind }
    }

    #[test]
    fn ranges_split_and_merge_as_a_model_of_each_byte_does() {
        let (mut table, mut model, mut random) =
            (LockTable::default(), [Unlock; 12], fastrand::Rng::with_seed(1));
        for _ in 0..2000 {
            let (first, kind) = (random.usize(..12), [Shared, Exclusive, Unlock][random.usize(..3)]);
            let last = random.usize(first..12);
            table.set(SessionId(1), lock(first as u64, last as u64, kind)).unwrap();
            model[first..=last].fill(kind);
            let held = |byte| {
                table
                    .conflict(SessionId(2), lock(byte, byte, Exclusive))
                    .map_or(Unlock, |(_, held)| held.kind)
            };
            assert_eq!((0..12).map(held).collect::<Vec<_>>(), model);
            assert_eq!(
                table.by_place.len(),
                model.chunk_by(PartialEq::eq).filter(|run| run[0] != Unlock).count()
            );
        }
    }

    #[test]
    fn the_index_finds_the_conflicts_that_a_look_at_every_lock_does() {
        let (mut table, mut random) = (LockTable::default(), fastrand::Rng::with_seed(1));
        for _ in 0..3000 {
            let mut ends =
                [(); 2].map(|()| [u64::MAX, 0, random.u64(..)][random.usize(..3)] >> random.u32(..64));
            ends.sort_unstable();
            let wanted = FileLock {
                inode: ObjectId(random.u64(2..4)),
                owner: random.u64(..20),
                ..lock(ends[0], ends[1], [Shared, Exclusive, Unlock][random.usize(..3)])
            };
            let is_in_the_way = |held: &FileLock| {
                (held.inode == wanted.inode && held.owner != wanted.owner)
                    && (held.first <= wanted.last && wanted.first <= held.last)
                    && (wanted.kind != Unlock && [held.kind, wanted.kind].contains(&Exclusive))
            };
            let mut found = Vec::from_iter(table.conflicts(SessionId(1), wanted).map(|(_, held)| held));
            found.sort_by_key(|held| (held.owner, held.first));
            assert_eq!(found, Vec::from_iter(table.all().filter(is_in_the_way)));
            table.set(SessionId(1), wanted).unwrap();
        }
    }

    #[test]
    fn a_wait_that_closes_a_circle_is_refused() {
        let (mut table, now, [one, two]) = (LockTable::default(), Instant::now(), [1, 2].map(SessionId));
        [one, two].into_iter().for_each(|session| table.set(session, lock(0, u64::MAX, Shared)).unwrap());
        assert_eq!(table.wait(one, lock(5, 5, Exclusive), now), Ok(()));
        assert_eq!(table.wait(two, lock(9, 9, Exclusive), now), Err(MetaError::Deadlock));
        assert_eq!(table.wait(two, lock(9, 9, Exclusive), now + WAITER_LIFE), Ok(()));
        table.end_session(one);
        assert_eq!(table.conflict(two, lock(9, 9, Exclusive)), None);
    }
}
