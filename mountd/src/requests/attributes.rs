//! Requests for attributes and to change them, the size among them.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use stripefs_files::{Filesystem, Inode};
use stripefs_wire::meta::{AttributeChanges, Kind};
use stripefs_wire::safeguard::Safeguard;

use super::privileges::unprivileged_permissions;
use crate::caches::known::{Entry, KernelId, KnownInodes, Terms};
use crate::caches::open::{KernelHandle, OpenFiles};
use crate::caches::pages::{Pages, Sequel};
use crate::caches::size::KernelSize;
use crate::error::Result;
use crate::kernel::Call;

pub struct AttributeRequests {
    files: Arc<Filesystem>,
    known: Arc<KnownInodes>,
    open: Arc<OpenFiles>,
    pages: Arc<Pages>,
}

#[derive(Clone, Copy, Debug)]
pub struct Truncation {
    pub size: u64,
    pub handle: Option<u64>,
    pub thread: u32,
}

impl AttributeRequests {
    pub(super) fn new(pages: &Arc<Pages>) -> Self {
        Self {
            files: pages.files.clone(),
            known: pages.known.clone(),
            open: pages.open.clone(),
            pages: pages.clone(),
        }
    }

    /// The kernel names a handle when it is about to read or seek.
    pub async fn get(&self, id: KernelId, handle: Option<u64>) -> Result<Entry> {
        let inode = self.files.stats.inode(id.object()).await?;
        self.files.stats.revalidate(&inode).await?;
        if inode.attributes().kind == Kind::Directory {
            self.known.loans.settle(inode.id).await;
        }
        let terms = match handle.map(|handle| self.open.handle(handle)).transpose()? {
            Some(open) => {
                open.handle.check()?;
                self.pages.refresh(&open.file, Sequel::Answer).await?
            }
            None => self.pages.prepare_answer(&inode).await?,
        };
        Ok(self.known.describe(id, &inode, terms))
    }

    pub async fn set(
        &self,
        id: KernelId,
        truncation: Option<Truncation>,
        mut changes: AttributeChanges,
        drops_privileges: bool,
    ) -> Result<Entry> {
        let inode = self.files.stats.inode(id.object()).await?;
        // A request to change nothing is how the kernel announces an unprivileged write, or `chown(-1, -1)`.
        let is_empty = truncation.is_none() && changes == AttributeChanges::default();
        if (drops_privileges || is_empty) && changes.permissions.is_none() {
            self.files.stats.revalidate(&inode).await?;
            changes.permissions = unprivileged_permissions(&inode.attributes());
        }
        if let Some(truncation) = truncation {
            Box::pin(self.truncate(&inode, truncation)).await?;
        }
        if truncation.is_none() || changes != AttributeChanges::default() {
            self.files.names.set_attributes(&inode, changes).await?;
        }
        // During a truncation the kernel holds write-back, so its pages cannot be dropped.
        let terms = if truncation.is_none() { self.pages.prepare_answer(&inode).await? } else { Terms::ANY };
        let entry = self.known.describe(id, &inode, terms);
        if truncation.is_some() {
            self.known.note_size(inode.id, |size| *size = KernelSize::exactly(entry.attributes.size));
            self.open.file(inode.id).inspect(|file| file.seams.lock().add(entry.attributes.size));
        }
        // Some kernels let this answer outlive a notice that overtakes it.
        Ok(Entry { life: entry.life.min(entry.name_life), ..entry })
    }

    async fn truncate(&self, inode: &Arc<Inode>, truncation: Truncation) -> Result<()> {
        let open = truncation
            .handle
            .map(|handle| self.open.handle(handle))
            .transpose()?
            .filter(|open| open.handle.writes);
        let is_clean_up = match &open {
            Some(open) => self.is_clean_up(open, truncation).await,
            None => false,
        };
        // After a failed write, the kernel has not taken in the pieces that succeeded.
        self.known.note_size(inode.id, |size| size.lower(truncation.size));
        let (sizes, size) = (&self.files.sizes, truncation.size);
        Ok(match open {
            Some(open) if is_clean_up => sizes.take_back(&open.handle, size).await,
            Some(open) => sizes.truncate(&open.handle, size).await,
            None => sizes.truncate(&self.files.openings.handle(inode.clone(), true), size).await,
        }?)
    }

    /// After a failed asynchronous write past its end, the kernel truncates a file to the size that it has for
    /// it, which may be stale. The request looks just like that of `ftruncate`.
    async fn is_clean_up(&self, open: &KernelHandle, Truncation { size, thread, .. }: Truncation) -> bool {
        let has_failed_write = open.has_failed_write.swap(false, SeqCst);
        Safeguard::KeptEnd.is_on()
            && (has_failed_write || size >= self.known.size(open.file.inode.id).floor)
            && match self.pages.call_of(thread).await {
                Call::Write { .. } => true,
                call @ (Call::Ring | Call::Unknown) if has_failed_write || call == Call::Ring => {
                    self.pages.size_in_kernel(open.file.inode.id).await.ok().is_none_or(|shown| shown == size)
                }
                _ => false,
            }
    }
}
