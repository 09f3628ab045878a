//! Advisory locks, which the metadata service keeps for all mounts.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use stripefs_driver::{Error as DriverError, Session};
use stripefs_meta::LockTable;
use stripefs_wire::sharing::{FileLock, HeldLock, LockKind, LockOperation};
use stripefs_wire::{ObjectId, SessionId, meta_calls};
use tokio::sync::Notify;
use tokio::time::sleep;

use crate::error::{Error, Result};
use crate::handle::Handle;
use crate::losses::Losses;
use crate::service::Service;
use crate::stakes::Stakes;

pub struct Locks {
    pub(crate) session: Arc<Session>,
    pub(crate) losses: Arc<Losses>,
    pub(crate) stakes: Arc<Stakes>,
    pub(crate) service: Arc<Service>,
    /// Requests go one at a time, so that the service's table and ours change alike.
    pub(crate) turn: tokio::sync::Mutex<()>,
    pub(crate) held: Mutex<Held>,
    pub(crate) doubted: Notify,
}

#[derive(Default)]
pub(crate) struct Held {
    session: SessionId,
    table: LockTable,
    /// The handle that each owner last locked each file through.
    handles: BTreeMap<(ObjectId, u64), u64>,
    declarations: u64,
    /// Requests that went unanswered, so that the service's table may differ from ours there.
    doubts: Vec<FileLock>,
}

const RETRY_PAUSE: Duration = Duration::from_millis(100);

impl Locks {
    /// Forgets the locks of any earlier session.
    fn held_in(&self, session: SessionId) -> MutexGuard<'_, Held> {
        let mut held = self.held.lock();
        if held.session < session {
            *held = Held { session, declarations: held.declarations, ..Held::default() };
        }
        held
    }

    /// What to tell a service that has restarted.
    pub(crate) fn declare(&self) -> Vec<FileLock> {
        let mut held = self.held_in(self.session.id());
        held.declarations += 1;
        held.table.all().collect()
    }

    async fn ask(
        &self,
        session: SessionId,
        lock: FileLock,
        operation: LockOperation,
    ) -> Result<Option<HeldLock>> {
        Ok(self.session.call_within(Some(session), meta_calls::lock(lock, operation)).await?)
    }

    async fn set(&self, session: SessionId, lock: FileLock) -> Result<Option<HeldLock>> {
        self.ask(session, lock, LockOperation::Set { sequence: self.session.next_number() }).await
    }

    fn doubt(&self, session: SessionId, lock: FileLock) {
        let held = &mut *self.held_in(session);
        if held.session == session && !held.doubts.contains(&lock) {
            held.doubts.push(lock);
            self.doubted.notify_one();
        }
    }

    /// A session can outlast its unanswered requests, and would keep a lock that nobody here knows of. Never returns.
    pub(crate) async fn clear_doubts(&self) {
        loop {
            let session = self.session.id();
            let Some(doubt) = self.held_in(session).doubts.pop() else {
                self.doubted.notified().await;
                continue;
            };
            if let Err(error) = self.restate(session, doubt).await {
                tracing::debug!("The service may still have a lock that was given up: {error}.");
                self.doubt(session, doubt);
                sleep(RETRY_PAUSE).await;
            }
        }
    }

    /// Tells the service what the owner has in the range of `doubt`.
    async fn restate(&self, session: SessionId, doubt: FileLock) -> Result<()> {
        self.service.await_session().await?;
        let _turn = self.turn.lock().await;
        let kept = self.held_in(session).table.owned_within(session, doubt);
        let (unlock, mut from) = (FileLock { kind: LockKind::Unlock, ..doubt }, Some(doubt.first));
        for lock in kept {
            if let Some(first) = from.filter(|first| *first < lock.first) {
                self.set(session, FileLock { first, last: lock.first - 1, ..unlock }).await?;
            }
            if self.set(session, lock).await?.is_some() {
                self.losses.note_locks(lock.inode);
            }
            from = lock.last.checked_add(1);
        }
        if let Some(first) = from.filter(|first| *first <= doubt.last) {
            self.set(session, FileLock { first, ..unlock }).await?;
        }
        Ok(())
    }

    /// A lock that is in the way. Its process id is 0 if it is on another mount.
    pub async fn test(&self, lock: FileLock) -> Result<Option<FileLock>> {
        let test = |session| async move {
            let conflict = self.ask(session, lock, LockOperation::Test).await?;
            Ok(conflict
                .map(|(holder, held)| FileLock { pid: if holder == session { held.pid } else { 0 }, ..held }))
        };
        self.service.in_session(test).await
    }

    /// Says whether the lock was free.
    pub async fn try_set(&self, handle: &Handle, lock: FileLock) -> Result<bool> {
        let _turn = self.turn.lock().await;
        if lock.kind == LockKind::Unlock {
            return self.unlock(handle.number, lock).await.map(|()| true);
        }
        let set = |session| async move {
            handle.check()?;
            loop {
                let declarations = self.held_in(session).declarations;
                if self.set(session, lock).await.inspect_err(|_| self.doubt(session, lock))?.is_some() {
                    return Ok(false);
                }
                // The answer may have been the last of a service that has since been told of our locks without this one.
                if self.note(session, handle.number, lock)? == declarations {
                    return Ok(true);
                }
            }
        };
        self.service.in_session(set).await
    }

    async fn unlock(&self, handle: u64, lock: FileLock) -> Result<()> {
        // Without a lease the lock may be lost already, which the handle must come to know.
        let leased = self.service.await_session().await;
        let session = leased.clone().unwrap_or(self.session.id());
        self.note(session, handle, lock)?;
        match async { self.set(leased?, lock).await }.await {
            Ok(_) | Err(Error::Driver(DriverError::Fenced)) => Ok(()),
            Err(error) => {
                self.doubt(session, lock);
                Err(error)
            }
        }
    }

    /// Returns how many declarations there have been.
    fn note(&self, session: SessionId, handle: u64, lock: FileLock) -> Result<u64> {
        let held = &mut *self.held_in(session);
        if held.session != session {
            return Err(Error::FENCED);
        }
        held.table.set(session, lock)?;
        match held.table.is_locked_by(lock.inode, (session, lock.owner)) {
            true => held.handles.insert((lock.inode, lock.owner), handle),
            false => held.handles.remove(&(lock.inode, lock.owner)),
        };
        self.stakes.set_locked(session, lock.inode, held.table.is_locked(lock.inode));
        Ok(held.declarations)
    }

    /// Waits for up to `patience` while a lock is in the way of this one.
    pub async fn await_free(&self, lock: FileLock, patience: Duration) -> Result<()> {
        let wait = LockOperation::Await { millis: patience.as_millis() as u32 };
        self.service.in_session(|session| self.ask(session, lock, wait)).await.map(drop)
    }

    /// Gives up the locks on a file of the owners for which `has_gone` says so, given each one's handle.
    pub async fn drop_all(&self, inode: ObjectId, has_gone: impl Fn(u64, u64) -> bool) -> Result<()> {
        let mut owners = Vec::from_iter(
            self.held
                .lock()
                .handles
                .range((inode, 0)..=(inode, u64::MAX))
                .map(|((_, owner), handle)| (*owner, *handle)),
        );
        owners.retain(|(owner, handle)| has_gone(*owner, *handle));
        let mut outcome = Ok(());
        for (owner, handle) in owners {
            let _turn = self.turn.lock().await;
            let lock = FileLock { inode, owner, pid: 0, first: 0, last: u64::MAX, kind: LockKind::Unlock };
            outcome = outcome.and(Box::pin(self.unlock(handle, lock)).await);
        }
        outcome
    }
}
