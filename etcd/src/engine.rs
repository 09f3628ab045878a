//! The leader's engine. A commit goes to the mirror's memory at once, and to etcd with those around it.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use stripefs_kv::{Key, Reader, StorageError, Store, Transaction, encode};
use stripefs_meta::Engine;
use stripefs_wire::Latest;
use tokio::sync::Notify;
use tokio::task::AbortHandle;
use tokio::time::sleep;

use crate::lease::Lease;
use crate::mirror::{position_key, position_of};
use crate::record::{Changes, Position, Record};
use crate::snapshot::Head;
use crate::{Error, Result};

const UPKEEP_INTERVAL: Duration = Duration::from_secs(1);
/// A snapshot is taken when the log is this long, and as long as the last one.
const LEAST_LOG_BYTES: u64 = 16 << 20;
/// Each commit may be a key in etcd, which costs more than its bytes.
const COMMIT_OVERHEAD_BYTES: u64 = 512;
/// Lets mirrors read the end of the old log, which spares them the snapshot.
const TRIM_DELAY: Duration = Duration::from_secs(3);

type Outcome<T = ()> = std::result::Result<T, StorageError>;

pub struct EtcdEngine(Arc<Shared>);

/// A process's time as leader. It ends when this is dropped, if not before.
pub struct Tenure {
    shared: Arc<Shared>,
    work: AbortHandle,
}

struct Shared {
    store: Arc<Store>,
    lease: Lease,
    /// The newest commit, and the changes that have yet to be sent.
    unsent: Mutex<(Position, Changes)>,
    has_unsent: Notify,
    /// The last commit that etcd has, until something fails.
    logged: Latest<Result<u64>>,
}

impl EtcdEngine {
    pub(crate) fn start(store: Arc<Store>, lease: Lease, head: Head) -> Result<(Self, Tenure)> {
        let position = position_of(&*store.begin()?)?.ok_or(Error::Gap)?;
        let (unsent, logged) = (Mutex::new((position, Changes::new())), Latest::new(Ok(position.sequence)));
        let shared = Arc::new(Shared { store, lease, unsent, has_unsent: Notify::new(), logged });
        let working = shared.clone();
        let work = tokio::spawn(async move {
            let Err(error) = tokio::select! {
                error = working.lease.keep() => Err(error),
                failed = working.send_commits(position) => failed,
                failed = working.keep_mirror() => failed,
                failed = working.take_snapshots(head) => failed,
            };
            working.logged.set(Err(error));
        });
        Ok((Self(shared.clone()), Tenure { shared, work: work.abort_handle() }))
    }
}

impl Tenure {
    pub async fn ended(&self) -> Error {
        self.shared.logged.wait_for(Result::is_err).await.err().unwrap_or(Error::Deposed)
    }

    pub fn has_ended(&self) -> bool {
        self.shared.logged.get().is_err() || self.shared.lease.check().is_err()
    }

    pub async fn resign(self) {
        let shared = self.shared.clone();
        drop(self);
        shared.lease.give_up().await;
    }
}

impl Drop for Tenure {
    fn drop(&mut self) {
        self.work.abort();
        self.shared.logged.set(Err(Error::Deposed));
    }
}

impl Shared {
    async fn send_commits(&self, mut logged: Position) -> Result<std::convert::Infallible> {
        loop {
            self.has_unsent.notified().await;
            let record = {
                let (last, changes) = &mut *self.unsent.lock();
                Record {
                    first: logged.sequence + 1,
                    earlier_term: logged.term,
                    last: *last,
                    changes: std::mem::take(changes),
                }
            };
            if record.last.sequence > logged.sequence {
                for part in record.parts(&self.lease.client) {
                    self.lease.write(vec![part]).await?;
                }
                logged = record.last;
                self.logged.update(|known| known.iter_mut().for_each(|known| *known = logged.sequence));
            }
        }
    }

    async fn await_log(&self) -> Result<()> {
        let wanted = self.unsent.lock().0.sequence;
        self.logged.wait_for(|logged| !logged.as_ref().is_ok_and(|logged| *logged < wanted)).await.map(drop)
    }

    /// What etcd never got must not reach the disk.
    async fn sync_mirror(self: &Arc<Self>) -> Outcome {
        let (shared, runtime) = (self.clone(), tokio::runtime::Handle::current());
        self.store.sync(move || Ok(runtime.block_on(shared.await_log())?)).await
    }

    async fn keep_mirror(self: &Arc<Self>) -> Result<std::convert::Infallible> {
        loop {
            sleep(UPKEEP_INTERVAL).await;
            self.sync_mirror().await?;
        }
    }

    fn freeze(&self) -> Outcome<(Box<dyn Reader + Send + Sync>, Position)> {
        let (reader, _) = self.store.freeze()?;
        let position = position_of(&*reader)?.ok_or(Error::Gap)?;
        Ok((reader, position))
    }

    async fn take_snapshots(&self, mut head: Head) -> Result<std::convert::Infallible> {
        loop {
            sleep(UPKEEP_INTERVAL).await;
            let log_bytes = self.unsent.lock().0.log_bytes.saturating_sub(head.position.log_bytes);
            if log_bytes > head.bytes.max(LEAST_LOG_BYTES) {
                let (reader, position) = self.freeze()?;
                self.await_log().await?;
                head = Head::write(&self.lease, reader, position, Vec::new()).await?;
                sleep(TRIM_DELAY).await;
                head.trim(&self.lease).await?;
            }
        }
    }
}

impl Engine for EtcdEngine {
    fn begin(&self) -> Outcome<Box<dyn Transaction + '_>> {
        self.0.logged.get()?;
        Ok(Box::new(Logged { inner: self.0.store.begin()?, shared: &self.0 }))
    }

    fn vouch(&self) -> BoxFuture<'_, Outcome> {
        Box::pin(async { Ok(self.0.await_log().await.and_then(|()| self.0.lease.check())?) })
    }

    fn sync(&self) -> BoxFuture<'_, Outcome> {
        Box::pin(async {
            if self.is_backlogged() {
                self.0.sync_mirror().await?;
            }
            self.vouch().await
        })
    }

    fn freeze(&self) -> Outcome<(Box<dyn Reader + Send + Sync>, u64)> {
        self.0.freeze().map(|(reader, position)| (reader, position.sequence))
    }

    fn sequence(&self) -> u64 {
        self.0.unsent.lock().0.sequence
    }

    fn is_backlogged(&self) -> bool {
        self.0.store.is_backlogged()
    }
}

/// A transaction on the mirror whose changes also go to the log.
struct Logged<'a> {
    inner: Box<dyn Transaction + 'a>,
    shared: &'a Shared,
}

impl Reader for Logged<'_> {
    fn get(&self, key: &Key) -> Outcome<Option<Bytes>> {
        self.inner.get(key)
    }

    fn scan(&self, range: Range<Key>, limit: usize) -> Outcome<Vec<(Key, Bytes)>> {
        self.inner.scan(range, limit)
    }
}

impl Transaction for Logged<'_> {
    fn put(&mut self, key: Key, value: Bytes) {
        self.inner.put(key, value);
    }

    fn delete(&mut self, key: Key) {
        self.inner.delete(key);
    }

    fn changes(&self) -> &stripefs_kv::Changes {
        self.inner.changes()
    }

    fn roll_back(&mut self) {
        self.inner.roll_back();
    }

    fn commit(self: Box<Self>) -> Outcome {
        let Self { mut inner, shared } = *self;
        let copy = |(key, value): (&Key, &Option<Bytes>)| (key.clone(), value.as_deref().map(Vec::from));
        let changes = Changes::from_iter(inner.changes().iter().map(copy));
        if changes.is_empty() {
            return Ok(());
        }
        let bytes: usize = changes
            .iter()
            .map(|(key, value)| key.after_numbers(0).len() + value.as_ref().map_or(0, Vec::len))
            .sum();
        let (last, unsent) = &mut *shared.unsent.lock();
        let log_bytes = last.log_bytes.saturating_add(bytes as u64 + COMMIT_OVERHEAD_BYTES);
        let position = Position {
            sequence: last.sequence.checked_add(1).ok_or(Error::Gap)?,
            term: shared.lease.id,
            log_bytes,
        };
        inner.put(position_key(), encode(&position));
        inner.commit()?;
        *last = position;
        unsent.extend(changes);
        shared.has_unsent.notify_one();
        Ok(())
    }
}
