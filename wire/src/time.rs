//! Timestamps that order device requests, and the clocks that make them.

use std::time::{SystemTime, UNIX_EPOCH};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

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

/// The time of day. It may be wrong or jump: no timestamp is made from it.
pub trait Clock: Send + Sync + 'static {
    fn unix_nanos(&self) -> u64;
}

pub struct SystemClock;

impl Clock for SystemClock {
    fn unix_nanos(&self) -> u64 {
        SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_nanos() as u64)
    }
}

/// Issues rising timestamps that keep pace with the latest that this client has heard of.
///
/// It starts at zero and counts steady time. It never reads the time of day, since timestamps cannot
/// go back: one wrong clock would move those of the whole cluster for good.
pub struct HybridClock {
    client: SessionId,
    began: Instant,
    state: Mutex<Pace>,
}

struct Pace {
    last_nanos: u64,
    /// Kept as an offset so that a client that had to jump ahead goes on ticking at the real rate.
    offset_nanos: u64,
}

impl HybridClock {
    pub fn new(client: SessionId) -> Self {
        let pace = Pace { last_nanos: Timestamp::BEFORE_ALL_WRITES.nanos, offset_nanos: 0 };
        Self { client, began: Instant::now(), state: Mutex::new(pace) }
    }

    pub fn client(&self) -> SessionId {
        self.client
    }

    fn age_nanos(&self) -> u64 {
        self.began.elapsed().as_nanos() as u64
    }

    pub fn next(&self) -> Timestamp {
        let mut pace = self.state.lock();
        let now = self.age_nanos().saturating_add(pace.offset_nanos);
        pace.last_nanos = now.max(pace.last_nanos.saturating_add(1));
        Timestamp { nanos: pace.last_nanos, client: self.client }
    }

    /// Makes every later timestamp exceed `seen`.
    pub fn observe(&self, seen: Timestamp) {
        let mut pace = self.state.lock();
        pace.last_nanos = pace.last_nanos.max(seen.nanos);
        pace.offset_nanos = pace.offset_nanos.max(seen.nanos.saturating_sub(self.age_nanos()));
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use tokio::time::advance;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn timestamps_rise_while_time_stands_still_and_keep_pace_after_a_jump() {
        let clock = HybridClock::new(SessionId(1));
        assert_eq!([clock.next().nanos, clock.next().nanos], [2, 3]);
        advance(Duration::from_nanos(1000)).await;
        assert_eq!(clock.next().nanos, 1000);
        for nanos in [5000, 10] {
            clock.observe(Timestamp { nanos, client: SessionId(2) });
        }
        assert_eq!(clock.next().nanos, 5001);
        advance(Duration::from_nanos(100)).await;
        assert_eq!(clock.next().nanos, 5100);
    }
}
