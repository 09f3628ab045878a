//! Keeping the kernel's copy of a file, its pages and its size, in step with other mounts.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use stripefs_wire::ObjectId;
use tokio::time::{sleep, timeout};

use crate::Filesystem;
use crate::error::{Error, Result};
use crate::files::Handle;
use crate::inodes::Inode;

/// A probe may wait for the root's lock, whose holder may wait for the caller that we have yet to answer.
const PROBE_PATIENCE: Duration = Duration::from_secs(2);
/// The kernel takes no size while it is changing that itself.
const PROBE_PAUSE: Duration = Duration::from_millis(10);

/// The kernel's caches of a mount.
pub trait Kernel: Send + Sync + 'static {
    fn forget_attributes(&self, inode: ObjectId) -> io::Result<()>;
    /// Blocks while a page is being read or written.
    fn forget_pages(&self, inode: ObjectId) -> io::Result<()>;
    /// Blocks likewise. It also raises the kernel's size of the file to take the bytes in.
    fn store(&self, inode: ObjectId, offset: u64, bytes: &[u8]) -> io::Result<()>;
    /// Has the kernel ask for the file's attributes, and returns its size of the file after that.
    fn probe(&self, inode: ObjectId) -> BoxFuture<'_, io::Result<u64>>;
}

impl Filesystem {
    /// Sees to it that the kernel's copy is current, before it reads from that.
    ///
    /// The answer to its request is not enough, since it discards one that any notice has overtaken.
    pub(crate) async fn revalidate_pages(&self, inode: &Arc<Inode>, handle: &Handle) -> Result<()> {
        let _turn = inode.refreshing.lock().await;
        self.revalidate(inode).await?;
        let (are_current, size, known) = {
            let state = &mut *inode.state.lock();
            let (size, known) = (state.attributes().size, state.kernel_size);
            state.kernel_size.most = known.most.min(size);
            (state.file.are_pages_current(), size, known)
        };
        if size < known.most
            && let Err(error) = self.lower_size(inode, size).await
        {
            tracing::warn!(inode = %inode.id, %error, "cannot check that the kernel knows of a truncation");
            // Left alone, the answer brings the new size, and a new size drops the pages.
            if size < known.least {
                return Ok(());
            }
        }
        // Changed pages of a map must go out before the size rises, and before a byte is put in them.
        if !are_current || size > known.least {
            self.drop_pages(inode).await?;
        }
        if size > known.least { self.raise_size(inode, handle, size).await } else { Ok(()) }
    }

    async fn lower_size(&self, inode: &Inode, size: u64) -> io::Result<()> {
        let Some(kernel) = self.kernel.get() else { return Ok(()) };
        let probing = async {
            while kernel.probe(inode.id).await? > inode.state.lock().attributes().size.max(size) {
                sleep(PROBE_PAUSE).await;
            }
            Ok(())
        };
        timeout(PROBE_PATIENCE, probing).await?
    }

    async fn raise_size(&self, inode: &Arc<Inode>, handle: &Handle, size: u64) -> Result<()> {
        let last_byte = self.read(handle, size - 1, 1, true, false).await?.concat();
        if !last_byte.is_empty() {
            inode.state.lock().kernel_size.may_reach(size);
            self.notify(inode, move |kernel, id| kernel.store(id, size - 1, &last_byte)).await?;
            // A write may have changed the byte since.
            self.drop_pages(inode).await?;
            inode.state.lock().kernel_size.raise(size);
        }
        Ok(())
    }

    pub(crate) async fn unmap(self: Arc<Self>, inode: Arc<Inode>) {
        if let Err(error) = self.drop_pages(&inode).await {
            tracing::debug!(inode = %inode.id, %error, "the kernel keeps its pages");
        }
    }

    async fn drop_pages(&self, inode: &Inode) -> Result<()> {
        let changes = inode.state.lock().file.data_changes;
        self.notify(inode, |kernel, id| kernel.forget_pages(id)).await?;
        let file = &mut inode.state.lock().file;
        file.paged_changes = file.paged_changes.max(changes);
        Ok(())
    }

    async fn notify(
        &self,
        inode: &Inode,
        notice: impl FnOnce(&dyn Kernel, ObjectId) -> io::Result<()> + Send + 'static,
    ) -> Result<()> {
        // A thread that waits on this process's own reads would keep it from being killed.
        drop(inode.paging.write().await);
        let (filesystem, id) = (self.shared(), inode.id);
        let notify = move || filesystem.kernel.get().map_or(Ok(()), |kernel| notice(&**kernel, id));
        let notified = tokio::task::spawn_blocking(notify).await.map_err(|_| Error::Stopping)?;
        notified.map_err(|error| Error::StalePages(error.to_string()))
    }
}
