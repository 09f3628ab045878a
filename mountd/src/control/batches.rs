//! Sending deferred changes to the metadata service, in order and one batch at a time.

use std::sync::atomic::Ordering;
use std::time::Duration;

use stripefs_driver::Error as DriverError;
use stripefs_wire::meta::{Attributes, MetaError};
use stripefs_wire::meta_calls;
use stripefs_wire::sharing::MAX_BATCH_CHANGES;
use tokio::time::{sleep, timeout};

use super::State;
use crate::Filesystem;
use crate::error::Result;
use crate::inodes::{Asked, Inode};

/// How long a change waits for others to go with it.
const GATHERING_TIME: Duration = Duration::from_millis(20);
const RETRY_PAUSE: Duration = Duration::from_millis(100);

impl Filesystem {
    /// Waits until the service has every change that has been deferred, or they have been lost.
    pub(crate) async fn flush_changes(&self) -> Result<()> {
        let last = self.control.state.lock().deferred;
        if self.control.landed.get() < last {
            self.control.hurried.notify_one();
            let landing =
                timeout(self.session().patience, self.control.landed.wait_for(|landed| *landed >= last));
            landing.await.map_err(|_| MetaError::Contended)?;
        }
        Ok(())
    }

    /// The same, if any of them is to `inode`.
    pub(crate) async fn flush_changes_to(&self, inode: &Inode) -> Result<()> {
        let is_pending = self.inodes.is_pending(&inode.state.lock());
        if is_pending { self.flush_changes().await } else { Ok(()) }
    }

    /// Never returns.
    pub(crate) async fn send_batches(&self) {
        loop {
            let waiting = self.control.state.lock().queue.len();
            if waiting == 0 {
                self.control.queued.notified().await;
                continue;
            } else if waiting < MAX_BATCH_CHANGES {
                let _hurried_or_due = timeout(GATHERING_TIME, self.control.hurried.notified()).await;
            }
            let mut due = self.control.state.lock().queue.len();
            while due > 0 {
                due = self.send_batch().await.map_or(0, |sent| due.saturating_sub(sent));
            }
        }
    }

    /// Returns how many changes landed, unless the session has ended.
    async fn send_batch(&self) -> Option<usize> {
        let (session, sequence, changes) = {
            let state = self.control.state.lock();
            (
                state.session,
                state.batches + 1,
                state.queue.iter().take(MAX_BATCH_CHANGES).cloned().collect::<Vec<_>>(),
            )
        };
        loop {
            let asked = self.inodes.asking(session);
            match self
                .session()
                .call_within(Some(session), meta_calls::batch(sequence, changes.clone()))
                .await
            {
                Ok(touched) => {
                    self.land(changes.len(), &touched, asked).await;
                    return Some(changes.len());
                }
                Err(DriverError::Fenced) => {
                    self.lose_changes().await;
                    return None;
                }
                failure => tracing::warn!(?failure, "cannot send a batch of changes; trying again"),
            }
            sleep(RETRY_PAUSE).await;
        }
    }

    async fn land(&self, count: usize, touched: &[Attributes], asked: Asked) {
        let landed = {
            let state = &mut *self.control.state.lock();
            state.queue.drain(..count);
            state.batches += 1;
            // Their placement comes first: once they are not pending, others take them to have it.
            touched.iter().for_each(|attributes| self.place(attributes));
            let landed = state.deferred - state.queue.len() as u64;
            self.inodes.landed.store(landed, Ordering::SeqCst);
            self.inodes.absorb(touched, asked);
            landed
        };
        // New inodes have been cached on the strength of our control, which may be about to go.
        let uncovered = touched.iter().filter(|attributes| !attributes.may_cache && attributes.links > 0);
        self.stop_caching(uncovered.filter_map(|attributes| self.inodes.get(attributes.inode)).collect())
            .await;
        touched.iter().for_each(|attributes| self.inodes.forget(attributes.inode, 0));
        self.control.landed.set(landed);
    }

    async fn lose_changes(&self) {
        let (deferred, changed) = {
            let state = &mut *self.control.state.lock();
            tracing::error!(count = state.queue.len(), "changes to names were lost with the mount's session");
            *state = State { deferred: state.deferred, ..State::default() };
            let mut changed = self.inodes.all();
            changed.retain(|inode| self.inodes.is_pending(&inode.state.lock()));
            self.inodes.landed.store(state.deferred, Ordering::SeqCst);
            (state.deferred, changed)
        };
        self.control.has_lost_changes.store(true, Ordering::SeqCst);
        changed.iter().for_each(|inode| self.disown(inode));
        self.stop_caching(changed).await;
        self.control.landed.set(deferred);
    }
}
