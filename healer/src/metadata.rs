//! All that the healer needs of the metadata service, beyond what any client may ask.

use std::ops::Range;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use stripefs_meta::{Cluster, Logbook, Marks, Meta, Packer, Unchecked};
use stripefs_wire::meta::{Attributes, MetaError};
use stripefs_wire::node::BackupId;
use stripefs_wire::{Epoch, NodeId, ObjectId};
use tokio::sync::oneshot;

type Result<T> = std::result::Result<T, MetaError>;
pub type ClusterChange<'a> = Box<dyn FnOnce(&mut Cluster) + Send + 'a>;

pub trait Metadata: Send + Sync {
    fn cluster(&self) -> Arc<Cluster>;
    fn marks(&self) -> &Marks;
    fn logbook(&self) -> &Logbook;
    /// Makes every change durable, and the nodes' marks too.
    fn sync(&self) -> BoxFuture<'_, Result<()>>;
    /// Changes the cluster record durably, under a new epoch if the map changes.
    fn change_cluster<'a>(&'a self, change: ClusterChange<'a>) -> BoxFuture<'a, Result<()>>;
    /// Waits until no client can act on a map from before `epoch`.
    fn await_clients(&self, epoch: Epoch) -> BoxFuture<'_, ()>;
    /// Whether a client has stopped answering, and still has its lease.
    fn is_any_client_silent(&self) -> bool;
    /// Whether `node` is bypassed and should now return.
    fn is_bypass_over(&self, node: NodeId) -> bool;
    /// Whether an administrator has said that `node` will be back.
    fn is_in_maintenance(&self, node: NodeId) -> bool;

    /// `None` if it has been deleted.
    fn inode(&self, inode: ObjectId) -> Result<Option<Attributes>>;
    /// Whether no file owns `object`, though one that a restore has forgotten may have.
    fn is_unaccounted(&self, object: ObjectId) -> Result<bool>;
    /// Has the nodes delete `object` if its file is known to have been deleted.
    fn discard_if_gone(&self, object: ObjectId) -> Result<()>;
    /// Resolves when a client is waiting for garbage to be deleted.
    fn reclaim_wanted(&self) -> BoxFuture<'_, ()>;
    /// Numbered ranges of objects that may be deleted, and the number that this list is whole up to.
    fn garbage(&self, after: u64, limit: usize) -> BoxFuture<'_, Result<(Vec<Range<ObjectId>>, u64)>>;
    /// Notes how far the nodes that are up, and all the nodes, have deleted garbage.
    fn reclaimed(&self, by_those_up: u64, by_all: u64) -> Result<()>;
    /// Files whose writer died, and which may have data past their end.
    fn abandoned_files(&self, after: ObjectId) -> Result<Vec<ObjectId>>;
    fn forget_abandoned(&self, inode: ObjectId) -> Result<()>;
    /// Restored files whose end has yet to be found.
    fn unchecked_files(&self, after: ObjectId) -> Result<Vec<(Attributes, Unchecked)>>;
    fn is_unchecked(&self, inode: ObjectId) -> Result<bool>;
    fn forget_unchecked(&self, inodes: &[ObjectId]) -> Result<()>;
    /// The redo logs of sessions that have ended.
    fn abandoned_logs(&self) -> Result<Vec<ObjectId>>;

    /// Waits for someone to ask for a backup. Returns where to send the number of copies.
    fn backup_wanted(&self) -> BoxFuture<'_, oneshot::Sender<Result<u32>>>;
    fn backup(&self) -> BoxFuture<'_, Result<(BackupId, Packer)>>;
    /// The pages that have all the changes since the last call, or `None` if there were too many to keep.
    fn take_changes(&self) -> BoxFuture<'_, Result<Option<Vec<Vec<u8>>>>>;
}

impl dyn Metadata {
    /// As [`Metadata::change_cluster`], and returns what `change` does.
    pub(crate) async fn update_cluster<T: Send>(
        &self,
        change: impl FnOnce(&mut Cluster) -> T + Send,
    ) -> Result<T> {
        let mut outcome = None;
        self.change_cluster(Box::new(|cluster| outcome = Some(change(cluster)))).await?;
        Ok(outcome.expect("a change that succeeds has been run"))
    }
}

impl Metadata for Meta {
    fn cluster(&self) -> Arc<Cluster> {
        Meta::cluster(self)
    }

    fn marks(&self) -> &Marks {
        &self.marks
    }

    fn logbook(&self) -> &Logbook {
        &self.logbook
    }

    fn sync(&self) -> BoxFuture<'_, Result<()>> {
        Box::pin(Meta::sync(self))
    }

    fn change_cluster<'a>(&'a self, change: ClusterChange<'a>) -> BoxFuture<'a, Result<()>> {
        Box::pin(Meta::update_cluster(self, change))
    }

    fn await_clients(&self, epoch: Epoch) -> BoxFuture<'_, ()> {
        Box::pin(Meta::await_clients(self, epoch))
    }

    fn is_any_client_silent(&self) -> bool {
        Meta::is_any_client_silent(self)
    }

    fn is_bypass_over(&self, node: NodeId) -> bool {
        Meta::is_bypass_over(self, node)
    }

    fn is_in_maintenance(&self, node: NodeId) -> bool {
        self.maintenance().contains_key(&node)
    }

    fn inode(&self, inode: ObjectId) -> Result<Option<Attributes>> {
        Meta::inode(self, inode)
    }

    fn is_unaccounted(&self, object: ObjectId) -> Result<bool> {
        Meta::is_unaccounted(self, object)
    }

    fn discard_if_gone(&self, object: ObjectId) -> Result<()> {
        Meta::discard_if_gone(self, object)
    }

    fn reclaim_wanted(&self) -> BoxFuture<'_, ()> {
        Box::pin(Meta::reclaim_wanted(self))
    }

    fn garbage(&self, after: u64, limit: usize) -> BoxFuture<'_, Result<(Vec<Range<ObjectId>>, u64)>> {
        Box::pin(Meta::garbage(self, after, limit))
    }

    fn reclaimed(&self, by_those_up: u64, by_all: u64) -> Result<()> {
        Meta::reclaimed(self, by_those_up, by_all)
    }

    fn abandoned_files(&self, after: ObjectId) -> Result<Vec<ObjectId>> {
        Meta::abandoned_files(self, after)
    }

    fn unchecked_files(&self, after: ObjectId) -> Result<Vec<(Attributes, Unchecked)>> {
        Meta::unchecked_files(self, after)
    }

    fn forget_unchecked(&self, inodes: &[ObjectId]) -> Result<()> {
        Meta::forget_unchecked(self, inodes)
    }

    fn is_unchecked(&self, inode: ObjectId) -> Result<bool> {
        Meta::is_unchecked(self, inode)
    }

    fn forget_abandoned(&self, inode: ObjectId) -> Result<()> {
        Meta::forget_abandoned(self, inode)
    }

    fn abandoned_logs(&self) -> Result<Vec<ObjectId>> {
        Meta::abandoned_logs(self)
    }

    fn backup_wanted(&self) -> BoxFuture<'_, oneshot::Sender<Result<u32>>> {
        Box::pin(Meta::backup_wanted(self))
    }

    fn backup(&self) -> BoxFuture<'_, Result<(BackupId, Packer)>> {
        Box::pin(Meta::backup(self))
    }

    fn take_changes(&self) -> BoxFuture<'_, Result<Option<Vec<Vec<u8>>>>> {
        Box::pin(Meta::take_changes(self))
    }
}
