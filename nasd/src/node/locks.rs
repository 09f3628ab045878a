//! Requests to the node's lock manager.

use std::time::Duration;

use stripefs_wire::Timestamp;
use stripefs_wire::node::{Answer, Refusal};
use tokio::time::{Instant, timeout_at};

use super::{Node, Outcome};
use crate::lock_manager::Lock;
use crate::ordering::Decision;

/// After this long a waiter is told that it is late, and proposes anew. A longer silence would pass for a failure.
const LONGEST_WAIT: Duration = Duration::from_secs(4);
/// A waiter renews its own locks this often.
const RENEWAL: Duration = Duration::from_secs(1);

impl Node {
    pub(super) async fn lock(&self, lock: Lock) -> Outcome {
        self.check_timestamp(lock.timestamp)?;
        let deadline = Instant::now() + LONGEST_WAIT;
        loop {
            let (unlocked, now) = (self.unlocked.notified(), Instant::now());
            let until = {
                let mut state = self.state.lock();
                state.newest_nanos = state.newest_nanos.max(lock.timestamp.nanos);
                match state.locks.propose(lock, now).ok_or(Refusal::Busy)? {
                    Decision::Go => return Ok(Answer::Done),
                    Decision::Late(latest) => return Err(Refusal::Late(latest)),
                    Decision::Wait(_) if now >= deadline => return Err(Refusal::Late(lock.timestamp)),
                    Decision::Wait(until) => until,
                }
            };
            let _expired_or_unlocked = timeout_at(until.min(now + RENEWAL), unlocked).await;
        }
    }

    pub(super) fn unlock(&self, timestamp: Timestamp) -> Answer {
        self.state.lock().locks.release(timestamp);
        self.unlocked.notify_waiters();
        Answer::Done
    }
}
