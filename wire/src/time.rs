//! Timestamps that order device requests, and the clocks that make them.

use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::{ObjectId, SessionId};

/// Set in the client number of a stamp that is a commit session id.
const PREPARED: u64 = 1 << 63;

/// A place in the total order of array operations. The client breaks ties.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Timestamp {
    pub nanos: u64,
    pub client: SessionId,
}

impl Timestamp {
    /// Before every operation. It is also the stamp of a hole.
    pub const ZERO: Self = Self { nanos: 0, client: SessionId(0) };
    /// Marks the rows that a new store lacks. Any real write is later, and so replaces the mark.
    pub const BEFORE_ALL_WRITES: Self = Self { nanos: 1, client: SessionId(0) };
    pub const MAX: Self = Self { nanos: u64::MAX, client: SessionId(u64::MAX) };

    /// The stamp of the blocks that a transaction has prepared.
    pub fn commit_session(log: ObjectId, transaction: u64) -> Self {
        Self { nanos: transaction, client: SessionId(PREPARED | log.0) }
    }

    /// The redo log and the transaction, if this stamp is one of those.
    pub fn as_commit_session(self) -> Option<(ObjectId, u64)> {
        (self.client.0 & PREPARED != 0).then_some((ObjectId(self.client.0 & !PREPARED), self.nanos))
    }

    /// Whether this is a later timestamp of the same client.
    pub fn follows_in_series(self, earlier: Self) -> bool {
        self.client == earlier.client && self > earlier
    }
}

/// The time of day. It may be wrong or jump: only speed and file times depend on it.
pub trait Clock: Send + Sync + 'static {
    fn unix_nanos(&self) -> u64;
}

pub struct SystemClock;

impl Clock for SystemClock {
    fn unix_nanos(&self) -> u64 {
        SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_nanos() as u64)
    }
}

/// Issues rising timestamps that keep pace with the fastest clock this client has heard of.
pub struct HybridClock {
    clock: Arc<dyn Clock>,
    client: SessionId,
    state: Mutex<Pace>,
}

#[derive(Default)]
struct Pace {
    last_nanos: u64,
    /// Kept as an offset so that a client that had to jump ahead goes on ticking at the real rate.
    lead_nanos: u64,
}

impl HybridClock {
    pub fn new(clock: Arc<dyn Clock>, client: SessionId) -> Self {
        Self { clock, client, state: Mutex::default() }
    }

    pub fn client(&self) -> SessionId {
        self.client
    }

    pub fn next(&self) -> Timestamp {
        let mut pace = self.state.lock();
        let now = self.clock.unix_nanos().saturating_add(pace.lead_nanos);
        pace.last_nanos = now.max(pace.last_nanos.saturating_add(1));
        Timestamp { nanos: pace.last_nanos, client: self.client }
    }

    /// Makes every later timestamp exceed `seen`.
    pub fn observe(&self, seen: Timestamp) {
        let mut pace = self.state.lock();
        pace.last_nanos = pace.last_nanos.max(seen.nanos);
        pace.lead_nanos = pace.lead_nanos.max(seen.nanos.saturating_sub(self.clock.unix_nanos()));
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

    use super::*;

    impl Clock for AtomicU64 {
        fn unix_nanos(&self) -> u64 {
            self.load(Relaxed)
        }
    }

    #[test]
    fn timestamps_rise_when_the_clock_falls_and_keep_pace_after_a_jump() {
        let wall = Arc::new(AtomicU64::new(1000));
        let clock = HybridClock::new(wall.clone(), SessionId(1));
        assert_eq!(clock.next().nanos, 1000);
        wall.store(10, Relaxed);
        assert_eq!(clock.next().nanos, 1001);
        clock.observe(Timestamp { nanos: 5000, client: SessionId(2) });
        assert_eq!(clock.next().nanos, 5001);
        wall.store(110, Relaxed);
        assert_eq!(clock.next().nanos, 5100);
    }
}
