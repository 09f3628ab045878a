//! Keeping the kernel's copy of a file, its pages and its size, in step with other mounts.

use std::io;
use std::sync::Arc;

use stripefs_wire::ObjectId;

use crate::Filesystem;
use crate::error::{Error, Result};
use crate::files::Handle;
use crate::inodes::Inode;

/// The kernel's caches of a mount. All but the first call block while a page is being read or written.
pub trait Kernel: Send + Sync + 'static {
    fn forget_attributes(&self, inode: ObjectId) -> io::Result<()>;
    fn forget_pages(&self, inode: ObjectId) -> io::Result<()>;
    /// Also raises the kernel's size of the file to take the bytes in.
    fn store(&self, inode: ObjectId, offset: u64, bytes: &[u8]) -> io::Result<()>;
}

impl Filesystem {
    /// Sees to it that the kernel's copy is current, before it reads from that.
    pub(crate) async fn revalidate_pages(&self, inode: &Arc<Inode>, handle: &Handle) -> Result<()> {
        let _turn = inode.refreshing.lock().await;
        self.revalidate(inode).await?;
        let (are_current, size, least_kernel_size) = {
            let state = inode.state.lock();
            (state.file.are_pages_current(), state.attributes().size, state.least_kernel_size)
        };
        if !are_current {
            self.drop_pages(inode).await?;
        }
        // The kernel discards an answer that any notice has overtaken, and would stop at the old end.
        if size > least_kernel_size {
            let last_byte = self.read(handle, size - 1, 1, true, false).await?.concat();
            if !last_byte.is_empty() {
                self.notify(inode, move |kernel, id| kernel.store(id, size - 1, &last_byte)).await?;
                // A write may have changed the byte since.
                self.drop_pages(inode).await?;
                inode.state.lock().least_kernel_size = size;
            }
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
