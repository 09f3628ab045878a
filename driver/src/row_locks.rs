//! Orders one client's operations on the same rows, so that they never reject each other and none
//! sees a write that may yet be torn. Between clients there are no locks.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use stripefs_wire::ObjectId;
use stripefs_wire::block::Rows;
use tokio::sync::Notify;

#[derive(Default)]
pub(crate) struct RowLocks {
    queue: Mutex<Queue>,
    released: Notify,
}

#[derive(Default)]
struct Queue {
    last_ticket: u64,
    /// Holders and waiters, with whether each is exclusive.
    requests: BTreeMap<(ObjectId, u64), (Rows, bool)>,
}

pub(crate) struct RowLock<'a> {
    locks: &'a RowLocks,
    key: (ObjectId, u64),
}

impl RowLocks {
    /// Granted in order of asking.
    pub async fn lock(&self, object: ObjectId, rows: Rows, is_exclusive: bool) -> RowLock<'_> {
        let key = {
            let queue = &mut *self.queue.lock();
            queue.last_ticket += 1;
            queue.requests.insert((object, queue.last_ticket), (rows, is_exclusive));
            (object, queue.last_ticket)
        };
        let lock = RowLock { locks: self, key };
        let conflicts = |(other, other_is_exclusive): (Rows, bool)| {
            other.overlaps(rows) && (is_exclusive || other_is_exclusive)
        };
        loop {
            let released = self.released.notified();
            if !self.queue.lock().requests.range((object, 0)..key).any(|(_, earlier)| conflicts(*earlier)) {
                return lock;
            }
            released.await;
        }
    }
}

impl Drop for RowLock<'_> {
    fn drop(&mut self) {
        self.locks.queue.lock().requests.remove(&self.key);
        self.locks.released.notify_waiters();
    }
}
