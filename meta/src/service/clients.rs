//! Clients' sessions: starting, renewing and ending them, and clearing up afterwards.

use std::ops::Range;
use std::sync::Arc;

use stripefs_kv::{Key, Records};
use stripefs_wire::meta::{Hold, MetaError, SessionKind, TICKET_SLOTS, Ticket, View};
use stripefs_wire::safeguard::Safeguard;
use stripefs_wire::sharing::FileLock;
use stripefs_wire::{Epoch, ObjectId, SessionId};
use tokio::time::Instant;

use super::locks::FileLocks;
use super::store::{SWEEP_BATCH, Store, WATCH_HOLD};
use crate::memory::Memory;
use crate::records::{Counters, Outcome};
use crate::{Result, invalid, keys};

pub struct Clients {
    store: Arc<Store>,
    locks: Arc<FileLocks>,
    /// The numbers of any files whose creation was undone by a power loss before this start.
    lost_inodes: Range<ObjectId>,
}

impl Clients {
    pub fn new(store: Arc<Store>, locks: Arc<FileLocks>, lost_inodes: Range<ObjectId>) -> Self {
        Self { store, locks, lost_inodes }
    }

    pub async fn start_session(&self, kind: SessionKind) -> Result<SessionId> {
        let session = self.store.transact(|namespace| {
            if kind != SessionKind::Healer && !namespace.memory.sessions.has_room() {
                return Err(invalid("too many clients are connected"));
            }
            let session = Counters::update(namespace.inodes.txn, |counters| {
                counters.last_session += 1;
                SessionId(counters.last_session)
            })?;
            if kind != SessionKind::Healer {
                namespace.inodes.txn.save(keys::session(keys::SESSION, session), &kind);
            }
            namespace.memory.sessions.add(session, kind, true);
            Ok(session)
        })?;
        // The number goes into timestamps, so it must never be given out again.
        self.store.sync().await?;
        self.store.news.notify_waiters();
        Ok(session)
    }

    pub async fn redeclare(&self, session: SessionId, open: Vec<Hold>, locks: Vec<FileLock>) -> Result<()> {
        // A client that went on would read its lost file as a hole.
        if open.iter().any(|hold| self.lost_inodes.contains(&hold.inode)) {
            self.expire_session(session).await?;
            return Err(MetaError::Expired);
        }
        let Memory { sessions, locks: table, .. } = &mut *self.store.memory.lock();
        open.into_iter().try_for_each(|hold| sessions.open(session, hold))?;
        locks.into_iter().try_for_each(|lock| table.set(session, lock))
    }

    /// A client that went on would build on changes that are gone, and take them for durable after a sync.
    pub async fn check_remembered(&self, session: SessionId, acknowledged: Vec<Ticket>) -> Result<()> {
        let doubtful = self.store.memory.lock().sessions.doubtful(session, acknowledged);
        for ticket in doubtful.into_iter().filter(|_| Safeguard::RememberedChanges.is_on()) {
            if !self.store.transact_for(session, |namespace| namespace.batching().has_made(ticket))? {
                tracing::warn!("A power loss has undone changes of session {session}, which is ended.");
                self.expire_session(session).await?;
                return Err(MetaError::Expired);
            }
            self.store.memory.lock().sessions.note_survivor(session, ticket);
        }
        Ok(())
    }

    /// Ends a session whose client may live on, and keeps the files that it has open for a while.
    pub async fn expire_session(&self, session: SessionId) -> Result<()> {
        self.store.transact(|namespace| {
            if namespace.memory.sessions.check(session).is_err() {
                return Ok(());
            }
            let open = namespace
                .memory
                .sessions
                .open_files(session)
                .map_or_else(|| namespace.inodes.orphans(), Ok)?;
            namespace.memory.sessions.note_unaware(session);
            namespace.remove_session(session);
            if !open.is_empty() && Safeguard::KeptFiles.is_on() {
                namespace.memory.sessions.keep_for(session, open);
                namespace
                    .inodes
                    .txn
                    .save(keys::ticket(session, keys::LAPSED_SLOT), &(0_u64, Result::Ok(Outcome::Lapsed)));
            }
            Ok(())
        })?;
        self.clear_up().await
    }

    pub fn note_aware(&self, session: SessionId) {
        self.store.memory.lock().sessions.note_aware(session);
        self.store.news.notify_waiters();
    }

    pub async fn end_session(&self, session: SessionId) -> Result<()> {
        self.store.transact(|namespace| {
            namespace.memory.sessions.note_aware(session);
            namespace.remove_session(session);
            Ok(())
        })?;
        self.clear_up().await
    }

    pub async fn end_coherent_sessions(&self) -> Result<()> {
        let sessions = self.store.memory.lock().sessions.coherent();
        for session in sessions {
            self.expire_session(session).await?;
        }
        Ok(())
    }

    async fn clear_up(&self) -> Result<()> {
        self.sweep()?;
        self.locks.wake_waiters();
        self.store.news.notify_waiters();
        self.store.sync().await
    }

    pub fn reap_spared(&self) -> Result<()> {
        let inodes = self.store.memory.lock().sessions.stop_sparing();
        inodes
            .into_iter()
            .try_for_each(|inode| self.store.transact(|namespace| namespace.lifetime().reap(inode)))
    }

    /// Clears up after sessions that have ended. It is safe to stop anywhere and run again.
    pub fn sweep(&self) -> Result<()> {
        for table in [keys::WRITER, keys::ORPHAN] {
            let mut after = Some(ObjectId(0));
            while let Some(from) = after {
                after = self.store.transact(|namespace| {
                    let inodes = namespace.inodes.listed(table, from, SWEEP_BATCH)?;
                    for inode in &inodes {
                        if table == keys::WRITER {
                            namespace.recover_from_writers(*inode)
                        } else {
                            namespace.lifetime().reap(*inode)
                        }?;
                    }
                    Ok(inodes.last().copied())
                })?;
            }
        }
        for session in self
            .store
            .transact(|namespace| namespace.inodes.listed(keys::BATCHES, ObjectId(0), usize::MAX))?
        {
            self.store.transact(|namespace| {
                let session = SessionId(session.0);
                namespace
                    .memory
                    .sessions
                    .check(session)
                    .or_else(|_| namespace.batching().forget_batches(session))
            })?;
        }
        let tickets = self.store.transact(|namespace| {
            Ok(namespace.inodes.txn.scan(Key::table(keys::TICKET).prefixed(), usize::MAX)?)
        })?;
        for batch in tickets.chunks(TICKET_SLOTS.into()) {
            self.store.transact(|namespace| {
                for (key, _) in batch {
                    let session = SessionId(key.numbers::<1>()?[0]);
                    if namespace.memory.sessions.check(session).is_err()
                        && !namespace.memory.sessions.has_lapsed(session)
                    {
                        namespace.inodes.txn.delete(key.clone());
                    }
                }
                Ok(())
            })?;
        }
        Ok(())
    }

    pub async fn watch(&self, session: SessionId, epoch: Epoch, mounts: u32) -> Result<View> {
        let wants_open_files = self.store.memory.lock().sessions.renew(session, epoch)?;
        self.store.news.notify_waiters();
        let has_news = || {
            let has_new_map = self.store.cluster().map.epoch != epoch;
            let sessions = &self.store.memory.lock().sessions;
            wants_open_files || has_new_map || sessions.mounts() != mounts || sessions.check(session).is_err()
        };
        self.store.wait_until(Instant::now() + WATCH_HOLD, has_news).await;
        let Memory { sessions, sites, .. } = &*self.store.memory.lock();
        sessions.check(session)?;
        let sites = sites.as_ref().map(|sites| sites.standing.settings.charter.durability);
        // The marks come second, so that none is of an earlier start than the map has.
        let (map, marks) = (self.store.cluster().map.clone(), self.store.node_marks.lock().clone());
        Ok(View { map, mounts: sessions.mounts(), wants_open_files, sites, marks })
    }
}
