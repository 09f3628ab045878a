//! Locks for the library's clients, by Minuet's rule: a proposal is denied if a later one that
//! conflicts has been accepted, and otherwise waits its turn. Pure: it takes the time as an argument.
//!
//! Locks only spare clients from wasted work. So they are kept in memory, and are taken from a
//! holder that keeps others waiting, with no harm to data.

use std::collections::BTreeMap;
use std::time::Duration;

use stripefs_wire::block::Rows;
use stripefs_wire::{ObjectId, Timestamp};
use tokio::time::Instant;

use crate::ordering::Decision;

const CONTESTED_LIFE: Duration = Duration::from_secs(3);
const UNCONTESTED_LIFE: Duration = Duration::from_secs(60);
const MAX_LOCKS: usize = 16_384;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lock {
    pub object: ObjectId,
    pub rows: Rows,
    pub timestamp: Timestamp,
    pub is_exclusive: bool,
}

/// The accepted proposals by timestamp, granted or waiting, with when each was last asked for.
#[derive(Default)]
pub struct LockManager {
    accepted: BTreeMap<Timestamp, Vec<(Lock, Instant)>>,
}

impl LockManager {
    /// `None` if there is no room for another lock.
    pub fn propose(&mut self, lock: Lock, now: Instant) -> Option<Decision> {
        let conflicts = |other: &Lock| {
            other.timestamp != lock.timestamp
                && other.object == lock.object
                && other.rows.overlaps(lock.rows)
                && (other.is_exclusive || lock.is_exclusive)
        };
        self.remove(|(other, asked)| conflicts(other) && *asked + CONTESTED_LIFE <= now);
        let is_accepted = self
            .accepted
            .get(&lock.timestamp)
            .is_some_and(|locks| locks.iter().any(|(other, _)| *other == lock));
        let rivals = || self.accepted.values().flatten().filter(|(other, _)| conflicts(other));
        let latest = rivals().map(|(other, _)| other.timestamp).max();
        if let Some(latest) = latest.filter(|latest| *latest > lock.timestamp && !is_accepted) {
            return Some(Decision::Late(latest));
        }
        let earlier = rivals().filter(|(other, _)| other.timestamp < lock.timestamp);
        let turn = earlier.map(|(_, asked)| *asked + CONTESTED_LIFE).min();
        if self.accepted.values().map(Vec::len).sum::<usize>() >= MAX_LOCKS && !is_accepted {
            return None;
        }
        let own = self.accepted.entry(lock.timestamp).or_default();
        own.extend((!is_accepted).then_some((lock, now)));
        own.iter_mut().for_each(|(_, asked)| *asked = now);
        Some(turn.map_or(Decision::Go, Decision::Wait))
    }

    pub fn release(&mut self, timestamp: Timestamp) {
        self.accepted.remove(&timestamp);
    }

    pub fn age(&mut self, now: Instant) {
        self.remove(|(_, asked)| *asked + UNCONTESTED_LIFE <= now);
    }

    fn remove(&mut self, condition: impl Fn(&(Lock, Instant)) -> bool) {
        self.accepted.values_mut().for_each(|locks| locks.retain(|lock| !condition(lock)));
        self.accepted.retain(|_, locks| !locks.is_empty());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lock(nanos: u64, is_exclusive: bool) -> Lock {
        Lock {
            object: ObjectId(2),
            rows: Rows::new(0, 2),
            timestamp: Timestamp { nanos, ..Timestamp::ZERO },
            is_exclusive,
        }
    }

    #[test]
    fn proposals_wait_for_earlier_ones_and_are_denied_by_later_ones() {
        let (mut manager, now) = (LockManager::default(), Instant::now());
        assert_eq!([5, 3].map(|nanos| manager.propose(lock(nanos, false), now)), [Some(Decision::Go); 2]);
        assert_eq!(manager.propose(lock(3, true), now), Some(Decision::Late(lock(5, false).timestamp)));
        assert_eq!(manager.propose(lock(5, true), now), Some(Decision::Wait(now + CONTESTED_LIFE)));
        manager.release(lock(3, false).timestamp);
        assert_eq!(manager.propose(lock(5, true), now), Some(Decision::Go));
        assert_eq!(manager.propose(lock(4, true), now + CONTESTED_LIFE), Some(Decision::Go));
    }
}
