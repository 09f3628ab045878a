//! Changes that the metadata service makes, each after all that were deferred.

use std::sync::Arc;
use std::time::Duration;

use stripefs_driver::{Error as DriverError, Session};
use stripefs_wire::SessionId;
use stripefs_wire::meta::{Attributes, Change, MetaError, MetaOperation};
use stripefs_wire::meta_calls::{self, ChangeCall};
use tokio::time::{sleep, timeout};

use crate::caches::Caches;
use crate::control::deferrals::Deferrals;
use crate::error::{Error, Result};
use crate::inodes::{Asked, Inodes};
use crate::stakes::Stakes;

/// How long changes wait for others to be synced with. If the session ends first, they count as lost.
const SYNC_INTERVAL: Duration = Duration::from_millis(200);

pub(crate) struct Service {
    pub session: Arc<Session>,
    pub inodes: Arc<Inodes>,
    pub caches: Arc<Caches>,
    pub stakes: Arc<Stakes>,
    pub deferrals: Arc<Deferrals>,
}

impl Service {
    /// A session with a lease, with whatever its predecessors lost counted.
    pub async fn await_session(&self) -> Result<SessionId> {
        let session = self.session.await_lease().await?;
        self.stakes.catch_up();
        Ok(session)
    }

    /// Runs `work` again under the next session, if it did nothing because its own had ended.
    pub async fn in_session<T, F>(&self, work: impl Fn(SessionId) -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        loop {
            let session = self.await_session().await?;
            match work(session).await {
                Err(Error::Driver(DriverError::Fenced)) if self.session.lease_left(session).is_zero() => {
                    timeout(self.session.patience, self.session.successor(session))
                        .await
                        .map_err(|_| Error::FENCED)?;
                }
                result => return result,
            }
        }
    }

    pub async fn request<T>(&self, session: SessionId, change: ChangeCall<T>) -> Result<T> {
        self.deferrals.flush().await?;
        let answer = self.session.send_change_within(Some(session), change).await;
        if let Err(
            DriverError::MetaUnavailable(_)
            | DriverError::Interrupted
            | DriverError::Meta(MetaError::NoMajority),
        ) = answer
        {
            // It may have been made all the same.
            self.stakes.note_unanswered(session);
            self.caches.forget_all().await;
        }
        Ok(answer?)
    }

    /// The same, taking in and returning the inodes that it touched.
    pub async fn send(&self, session: SessionId, change: Change) -> Result<Vec<Attributes>> {
        let asked = self.inodes.asking_in(session);
        let touched = self.request(session, meta_calls::change(change)).await?;
        self.take_in(&touched, asked).await;
        Ok(touched)
    }

    pub async fn take_in(&self, touched: &[Attributes], asked: Asked) {
        self.inodes.absorb(touched, asked);
        // An inode that has been changed here meanwhile takes in no news until that has landed.
        let is_pending = |news: &Attributes| {
            self.inodes.get(news.inode).is_some_and(|inode| self.inodes.is_pending(&inode.state.lock()))
        };
        if touched.iter().any(is_pending) && self.deferrals.flush().await.is_err() {
            self.caches.forget_all().await;
        }
        self.inodes.absorb(touched, asked);
    }

    /// Makes every change so far survive a power loss, or else counts it as lost.
    pub async fn sync(&self) -> Result<()> {
        self.deferrals.flush().await?;
        self.sync_sent().await
    }

    async fn sync_sent(&self) -> Result<()> {
        self.in_session(|_| async {
            let cover = self.stakes.cover();
            self.session.call_within(Some(cover.session), MetaOperation::Sync).await?;
            self.stakes.settle(cover);
            Ok(())
        })
        .await
    }

    /// Never returns.
    pub async fn keep_syncing(&self) {
        loop {
            self.stakes.await_unsynced().await;
            sleep(SYNC_INTERVAL).await;
            if self.stakes.has_unsynced()
                && let Err(error) = self.sync_sent().await
            {
                tracing::debug!("Changes stay unsynced for now: {error}.");
            }
        }
    }
}
