//! Testing, setting and awaiting file locks.

use std::sync::Arc;
use std::time::Duration;

use stripefs_wire::SessionId;
use stripefs_wire::meta::{MetaAnswer, MetaError, MetaReply};
use stripefs_wire::sharing::{FileLock, LockOperation};
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

use super::store::{RECALL_PATIENCE, Store};
use crate::memory::Memory;

pub struct FileLocks {
    store: Arc<Store>,
    changed: Notify,
}

impl FileLocks {
    pub fn new(store: Arc<Store>) -> Self {
        Self { store, changed: Notify::new() }
    }

    pub async fn lock(&self, session: SessionId, lock: FileLock, operation: LockOperation) -> MetaReply {
        let attempt = || {
            let Memory { sessions, locks, .. } = &mut *self.store.memory.lock();
            sessions.check(session)?;
            if !sessions.have_mounts_declared(None) {
                return Err(MetaError::Contended);
            }
            let conflict = locks.conflict(session, lock);
            match operation {
                LockOperation::Set { sequence } if conflict.is_none() => {
                    sessions.check_lock_order(session, sequence)?;
                    locks.set(session, lock)?;
                    self.changed.notify_waiters();
                }
                LockOperation::Await { .. } if conflict.is_some() => {
                    locks.wait(session, lock, Instant::now())?
                }
                _ => {}
            }
            Ok(conflict)
        };
        let changed = self.changed.notified();
        let conflict = self.store.until_uncontended(RECALL_PATIENCE, attempt).await?;
        if let (LockOperation::Await { millis }, Some(_)) = (operation, conflict) {
            let until = Instant::now() + RECALL_PATIENCE.min(Duration::from_millis(millis.into()));
            let mut changed = Box::pin(changed);
            while timeout_at(until, &mut changed).await.is_ok() {
                changed.set(self.changed.notified());
                if self.store.memory.lock().locks.conflict(session, lock).is_none() {
                    return Ok(MetaAnswer::Lock(None));
                }
            }
        }
        Ok(MetaAnswer::Lock(conflict))
    }

    /// For when a session has ended, and its locks with it.
    pub fn wake_waiters(&self) {
        self.changed.notify_waiters();
    }
}
