//! Giving rights back when the metadata service asks, and emptying the caches that rested on them.
//!
//! No answer waits on a lock in the kernel, whose holder might be waiting for the service. So names are
//! never left with the kernel while other mounts run, and its pages are checked at each read.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use stripefs_driver::{Declaration, Error as DriverError};
use stripefs_wire::meta::MetaOperation;
use stripefs_wire::sharing::{Recall, Right};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use crate::Filesystem;
use crate::inodes::Inode;

/// The kernel ignores a notice about an inode that it has been sent and has not yet taken in.
const KERNEL_INTAKE: Duration = Duration::from_millis(5);
/// How long a recall waits for mapped pages to go.
const UNMAPPING_PATIENCE: Duration = Duration::from_millis(100);

const RETRY_PAUSE: Duration = Duration::from_millis(100);

impl Filesystem {
    /// Never returns.
    pub(crate) async fn answer_recalls(&self) {
        let mut after = 0;
        loop {
            let (caches, others): (Vec<_>, Vec<_>) = self
                .session()
                .recalls(&mut after)
                .await
                .into_iter()
                .partition(|recall| recall.right == Right::Cache);
            if !caches.is_empty() {
                tokio::spawn(self.shared().give_up_caches(caches));
            }
            // The service repeats these until they are answered.
            for recall in
                others.into_iter().filter(|recall| self.answering.lock().insert((recall.inode, recall.right)))
            {
                tokio::spawn(self.shared().give_up(recall));
            }
        }
    }

    async fn give_up_caches(self: Arc<Self>, recalls: Vec<Recall>) {
        self.inodes.note_recall();
        self.stop_caching(recalls.iter().filter_map(|recall| self.inodes.get(recall.inode)).collect()).await;
        while let Err(error) = self.tell_holds().await {
            tracing::warn!(%error, "cannot say which files are open; trying again");
            sleep(RETRY_PAUSE).await;
        }
        let answer =
            MetaOperation::StopCaching(recalls.iter().map(|recall| (recall.inode, recall.serial)).collect());
        while let Err(DriverError::MetaUnavailable(_)) = self.session().call(answer.clone()).await {}
    }

    async fn give_up(self: Arc<Self>, Recall { inode: id, right, offers_sharing, .. }: Recall) {
        let given = match (right, self.inodes.get(id)) {
            (Right::Shallow | Right::Deep, _) => self.release_control(vec![id]).await,
            (Right::Write, Some(inode)) => {
                self.finish_writing(&inode, &inode.control.lock().await, offers_sharing).await
            }
            (Right::Share, Some(inode)) => self.finish_sharing(&inode, &inode.control.lock().await).await,
            _ => Ok(()),
        };
        if let Err(error) = given {
            tracing::warn!(inode = %id, ?right, %error, "cannot give a right back");
        }
        self.answering.lock().remove(&(id, right));
    }

    /// Returns once neither this process nor the kernel will use what it has cached of `inodes` without asking.
    pub(crate) async fn stop_caching(&self, inodes: Vec<Arc<Inode>>) {
        let (mut known, mut open, mut taken_in) = (Vec::new(), Vec::new(), Instant::now());
        for inode in inodes {
            let mut state = inode.state.lock();
            state.stop_caching();
            if state.lookups > 0 {
                known.push(inode.id);
                taken_in = taken_in.max(state.first_seen + KERNEL_INTAKE);
                open.extend(state.file.is_open().then(|| inode.clone()));
            }
        }
        if taken_in > Instant::now() {
            sleep_until(taken_in).await;
        }
        for (kernel, id) in
            self.kernel.get().into_iter().flat_map(|kernel| known.iter().map(move |id| (kernel, *id)))
        {
            if let Err(error) = kernel.forget_attributes(id) {
                tracing::debug!(inode = %id, %error, "the kernel took no notice");
            }
        }
        // Only a map reads pages without first asking for the attributes.
        if !open.is_empty() {
            let unmapping = open.into_iter().map(|inode| tokio::spawn(self.shared().unmap(inode)));
            let _gone_or_going = timeout(UNMAPPING_PATIENCE, join_all(unmapping)).await;
        }
    }

    /// For when the service no longer knows what this mount has cached.
    pub(crate) async fn stop_all_caching(&self) {
        self.inodes.note_recall();
        let inodes = self.inodes.all();
        for inode in &inodes {
            // A power loss there may have taken revisions back.
            let state = &mut *inode.state.lock();
            state.published.revision = 0;
            state.file.forget_cached_data();
        }
        self.stop_caching(inodes).await;
    }

    pub(crate) async fn declare(self: Arc<Self>) -> std::result::Result<Declaration, DriverError> {
        let batches = self.forget_control().await.map_err(|_| DriverError::Interrupted)?;
        self.stop_all_caching().await;
        Ok(Declaration { locks: self.locks.declare(self.session().id()), batches })
    }
}
