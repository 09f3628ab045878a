//! Where metadata is kept. The rest of this crate sees only ordered key-value transactions.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use stripefs_kv::disk::Volume;
use stripefs_kv::{Format, Logging, Owner, Reader, Settings, StorageError, Store, Transaction};
use stripefs_wire::ClusterId;

pub trait Engine: Send + Sync + 'static {
    /// Transactions run one at a time.
    fn begin(&self) -> Result<Box<dyn Transaction + '_>, StorageError>;
    /// Resolves once every commit so far would survive the death of this process. It fails if another
    /// process may have taken over, and then nothing may be said to a client.
    fn vouch(&self) -> BoxFuture<'_, Result<(), StorageError>>;

    /// Makes every commit so far survive a power loss too.
    fn sync(&self) -> BoxFuture<'_, Result<(), StorageError>>;
    /// The store as it is now, and a number that rises with each commit.
    fn freeze(&self) -> Result<(Box<dyn Reader + Send + Sync>, u64), StorageError>;
    /// That number. It must not be asked for during a transaction.
    fn sequence(&self) -> u64;
    /// Whether to sync before committing more.
    fn is_backlogged(&self) -> bool;
}

pub struct RedbEngine(Arc<Store>);

impl RedbEngine {
    fn settings(cluster: ClusterId, checkpoint_bytes: u64) -> Settings {
        let (format, owner) =
            (Format { magic: *b"SFSMETAX", version: 2 }, Owner { cluster: cluster.0, member: u64::MAX });
        Settings { format, owner, logging: Logging::AtCommit, checkpoint_bytes }
    }

    pub fn create(
        volume: &dyn Volume,
        cluster: ClusterId,
        checkpoint_bytes: u64,
        salt: u32,
    ) -> Result<(), StorageError> {
        Store::create(volume, Self::settings(cluster, checkpoint_bytes), salt)
    }

    /// Checks that the store is this cluster's and that this release can read it. Changes nothing.
    pub fn check_labels(volume: &dyn Volume, cluster: ClusterId) -> Result<(), StorageError> {
        Store::check_labels(volume, Self::settings(cluster, 0))
    }

    pub fn open(
        volume: Arc<dyn Volume>,
        cluster: ClusterId,
        checkpoint_bytes: u64,
    ) -> Result<Self, StorageError> {
        Store::open(volume, Self::settings(cluster, checkpoint_bytes)).map(Self)
    }
}

impl Engine for RedbEngine {
    fn begin(&self) -> Result<Box<dyn Transaction + '_>, StorageError> {
        self.0.begin()
    }

    fn vouch(&self) -> BoxFuture<'_, Result<(), StorageError>> {
        Box::pin(async { Ok(()) })
    }

    fn sync(&self) -> BoxFuture<'_, Result<(), StorageError>> {
        Box::pin(self.0.sync(|| Ok(())))
    }

    fn freeze(&self) -> Result<(Box<dyn Reader + Send + Sync>, u64), StorageError> {
        self.0.freeze()
    }

    fn sequence(&self) -> u64 {
        self.0.sequence()
    }

    fn is_backlogged(&self) -> bool {
        self.0.is_backlogged()
    }
}
