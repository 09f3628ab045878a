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

#[derive(Default)]
pub struct LockTable {
    /// One owner's locks on a file never overlap.
    by_file: BTreeMap<ObjectId, Vec<HeldLock>>,
    count: usize,
    waiters: BTreeMap<Owner, (FileLock, Instant)>,
}

impl LockTable {
    fn conflicts(&self, session: SessionId, wanted: FileLock) -> impl Iterator<Item = HeldLock> {
        let conflicts = move |(holder, held): &HeldLock| {
            (*holder, held.owner) != (session, wanted.owner)
                && held.first <= wanted.last
                && wanted.first <= held.last
                && wanted.kind != LockKind::Unlock
                && [held.kind, wanted.kind].contains(&LockKind::Exclusive)
        };
        self.by_file.get(&wanted.inode).into_iter().flatten().copied().filter(conflicts)
    }

    pub fn conflict(&self, session: SessionId, wanted: FileLock) -> Option<HeldLock> {
        self.conflicts(session, wanted).next()
    }

    /// Replaces whatever the owner had in the range, whether or not that conflicts.
    pub fn set(&mut self, session: SessionId, mut lock: FileLock) -> Result<(), MetaError> {
        if lock.first > lock.last {
            return Err(crate::invalid("the lock ends before it begins"));
        }
        if self.count >= MAX_LOCKS && lock.kind != LockKind::Unlock {
            return Err(MetaError::TooManyLocks);
        }
        self.waiters.remove(&(session, lock.owner));
        let (old, mut new) = (self.by_file.remove(&lock.inode).unwrap_or_default(), Vec::new());
        let FileLock { first, last, .. } = lock;
        self.count -= old.len();
        for (holder, held) in old {
            let touches = held.first <= last.saturating_add(1) && first <= held.last.saturating_add(1);
            if (holder, held.owner) != (session, lock.owner) || !touches {
                new.push((holder, held));
            } else if held.kind == lock.kind {
                (lock.first, lock.last) = (lock.first.min(held.first), lock.last.max(held.last));
            } else {
                new.extend((held.first < first).then(|| (holder, FileLock { last: first - 1, ..held })));
                new.extend((held.last > last).then(|| (holder, FileLock { first: last + 1, ..held })));
            }
        }
        new.extend((lock.kind != LockKind::Unlock).then_some((session, lock)));
        self.count += new.len();
        if !new.is_empty() {
            self.by_file.insert(lock.inode, new);
        }
        Ok(())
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

    pub fn of_file(&self, inode: ObjectId) -> impl Iterator<Item = FileLock> {
        self.by_file.get(&inode).into_iter().flatten().map(|(_, lock)| *lock)
    }

    pub fn all(&self) -> impl Iterator<Item = FileLock> {
        self.by_file.values().flatten().map(|(_, lock)| *lock)
    }

    pub fn end_session(&mut self, session: SessionId) {
        self.by_file.values_mut().for_each(|locks| locks.retain(|(holder, _)| *holder != session));
        self.by_file.retain(|_, locks| !locks.is_empty());
        self.count = self.by_file.values().map(Vec::len).sum();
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
            assert_eq!(table.count, model.chunk_by(PartialEq::eq).filter(|run| run[0] != Unlock).count());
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
