//! Emptying the caches: this crate's, and any that is built on it.

use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use futures_util::future::BoxFuture;
use stripefs_wire::ObjectId;

use crate::error::Result;
use crate::inodes::Inodes;

/// How long the only mount's outer cache may go on using a name without asking.
pub const NAME_LIFE: Duration = Duration::from_secs(1);
/// A mount that joins others changes no name for this long, since one of them may have been alone until then.
pub const NEWCOMER_WAIT: Duration = NAME_LIFE.saturating_add(Duration::from_millis(250));

/// Keeps copies of what it has been told, for as long as [`Inodes::life_of`] allows.
pub trait OuterCache: Send + Sync + 'static {
    /// Returns once it will not use what it has of these inodes, or else of all, without asking.
    /// It must not wait for anything that may be waiting for the metadata service.
    fn forget(self: Arc<Self>, inodes: Option<Vec<ObjectId>>) -> BoxFuture<'static, ()>;

    fn has_writable_files(&self) -> bool;

    /// Those to which it may hold changes.
    fn writable_files(&self) -> Vec<ObjectId>;

    /// Returns once it has written all its changes to the file.
    fn hand_over(self: Arc<Self>, file: ObjectId) -> BoxFuture<'static, Result<()>>;
}

pub struct Caches {
    pub(crate) inodes: Arc<Inodes>,
    pub(crate) outer: OnceLock<Weak<dyn OuterCache>>,
}

impl Caches {
    pub fn set_outer(&self, outer: Weak<dyn OuterCache>) {
        self.outer.get_or_init(|| outer);
    }

    pub(crate) async fn forget(&self, ids: Vec<ObjectId>) {
        ids.iter().filter_map(|id| self.inodes.get(*id)).for_each(|inode| inode.state.lock().stop_caching());
        if !ids.is_empty() {
            self.tell_outer(Some(ids)).await;
        }
    }

    /// For when the service no longer knows what this client has cached.
    pub(crate) async fn forget_all(&self) {
        self.inodes.note_recall();
        for inode in self.inodes.all() {
            let state = &mut *inode.state.lock();
            // A power loss there may have taken revisions back.
            state.published.revision = 0;
            state.forget_contents();
            state.stop_caching();
        }
        self.tell_outer(None).await;
    }

    pub(crate) fn outer(&self) -> Option<Arc<dyn OuterCache>> {
        self.outer.get()?.upgrade()
    }

    async fn tell_outer(&self, ids: Option<Vec<ObjectId>>) {
        if let Some(outer) = self.outer() {
            outer.forget(ids).await;
        }
    }
}
