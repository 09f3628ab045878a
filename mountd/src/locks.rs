//! `fcntl` and `flock` locks, which the metadata service keeps for all mounts.
//!
//! A `flock` arrives as a lock on the whole file, so the two kinds conflict with each other, as on NFS.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use parking_lot::Mutex;
use stripefs_meta::LockTable;
use stripefs_wire::sharing::{FileLock, HeldLock, LockKind, LockOperation};
use stripefs_wire::{ObjectId, SessionId, meta_calls};

use crate::Filesystem;
use crate::error::{Error, Result};

/// How often a waiter looks whether its process has been sent a signal.
const SIGNAL_INTERVAL: Duration = Duration::from_millis(50);
/// The kernel tells of a `flock`'s last close only after that has returned, so a lock on a whole file is given this long to go.
const CLOSING_TIME: Duration = Duration::from_millis(20);
const LAST_BYTE: u64 = i64::MAX as u64;

#[derive(Default)]
pub struct Locks {
    /// Requests go one at a time, so that the service's table and ours change alike.
    turn: tokio::sync::Mutex<()>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    session: SessionId,
    table: LockTable,
    /// The handle that each owner last locked each file through.
    handles: BTreeMap<(ObjectId, u64), u64>,
    declarations: u64,
}

impl Locks {
    pub fn declare(&self, session: SessionId) -> Vec<FileLock> {
        let state = &mut *self.state.lock();
        state.declarations += 1;
        state.table.all().filter(|_| state.session == session).collect()
    }

    /// Forgets the locks of any earlier session, and returns the files that had some.
    pub fn begin_session(&self, session: SessionId) -> BTreeSet<ObjectId> {
        let state = &mut *self.state.lock();
        if state.session == session {
            return BTreeSet::new();
        }
        std::mem::replace(state, State { session, ..State::default() })
            .table
            .all()
            .map(|lock| lock.inode)
            .collect()
    }
}

/// Whether a thread has a signal of its own to act on, and whether its process has one for any thread.
fn pending_signals(thread: u32) -> (bool, bool) {
    let status = std::fs::read_to_string(format!("/proc/{thread}/status")).unwrap_or_default();
    let mask = |key: &str| {
        let text = status.lines().find_map(|line| line.strip_prefix(key));
        text.and_then(|text| u64::from_str_radix(text.trim(), 16).ok()).unwrap_or(0)
    };
    let heeded = !mask("SigBlk:") & !mask("SigIgn:");
    (mask("SigPnd:") & heeded != 0, mask("ShdPnd:") & heeded != 0)
}

impl Filesystem {
    async fn ask_about(
        &self,
        session: SessionId,
        lock: FileLock,
        operation: LockOperation,
    ) -> Result<Option<HeldLock>> {
        Ok(self.session().call_within(Some(session), meta_calls::lock(lock, operation)).await?)
    }

    /// A lock that is in the way. Its process id is 0 if it is on another mount.
    pub(crate) async fn test_lock(&self, lock: FileLock) -> Result<Option<FileLock>> {
        let session = self.session().await_lease().await?;
        let conflict = self.ask_about(session, lock, LockOperation::Test).await?;
        Ok(conflict
            .map(|(holder, held)| FileLock { pid: if holder == session { held.pid } else { 0 }, ..held }))
    }

    /// Says whether the lock was free.
    async fn try_lock(&self, handle: u64, lock: FileLock) -> Result<bool> {
        let _turn = self.locks.turn.lock().await;
        let session = self.session().await_lease().await?;
        self.report_lost_locks(session);
        let note = || {
            let state = &mut *self.locks.state.lock();
            state.table.set(session, lock)?;
            match state.table.of_file(lock.inode).any(|held| held.owner == lock.owner) {
                true => state.handles.insert((lock.inode, lock.owner), handle),
                false => state.handles.remove(&(lock.inode, lock.owner)),
            };
            Ok::<(), Error>(())
        };
        if lock.kind == LockKind::Unlock {
            // Should the service not hear of this, it will have restarted, or will end the session.
            note()?;
        }
        loop {
            let (declarations, sequence) =
                (self.locks.state.lock().declarations, self.session().next_number());
            if self.ask_about(session, lock, LockOperation::Set { sequence }).await?.is_some() {
                return Ok(false);
            }
            note()?;
            // The answer may have been the last of a service that has since been told of our locks without this one.
            if self.locks.state.lock().declarations == declarations {
                return Ok(true);
            }
        }
    }

    /// `waiter` is the thread to wait for the lock on behalf of, until it is sent a signal.
    pub(crate) async fn set_lock(&self, handle: u64, lock: FileLock, waiter: Option<u32>) -> Result<()> {
        let (mut is_first_try, mut process_had_signal) = (true, false);
        while !self.try_lock(handle, lock).await? {
            let is_whole_file = (lock.first, lock.last) == (0, LAST_BYTE);
            let Some(thread) = waiter else {
                if !is_whole_file || !std::mem::take(&mut is_first_try) {
                    return Err(Error::Locked);
                }
                tokio::time::sleep(CLOSING_TIME).await;
                continue;
            };
            let wait = LockOperation::Await { millis: SIGNAL_INTERVAL.as_millis() as u32 };
            self.ask_about(self.session().await_lease().await?, lock, wait).await?;
            // Any other thread would soon have taken a signal that was meant for the process.
            let (own, shared) = pending_signals(thread);
            if own || std::mem::replace(&mut process_had_signal, shared) && shared {
                return Err(Error::Interrupted);
            }
        }
        Ok(())
    }

    /// Gives up the locks on a file of the owners for which `has_gone` says so, given each one's handle.
    pub(crate) async fn drop_locks(
        &self,
        inode: ObjectId,
        has_gone: impl Fn(u64, u64) -> bool,
    ) -> Result<()> {
        let owners: Vec<(u64, u64)> = {
            let handles = &self.locks.state.lock().handles;
            handles
                .range((inode, 0)..=(inode, u64::MAX))
                .map(|((_, owner), handle)| (*owner, *handle))
                .collect()
        };
        for (owner, handle) in owners.into_iter().filter(|(owner, handle)| has_gone(*owner, *handle)) {
            self.try_lock(
                handle,
                FileLock { inode, owner, pid: 0, first: 0, last: u64::MAX, kind: LockKind::Unlock },
            )
            .await?;
        }
        Ok(())
    }
}
