//! Keeping the kernel's copy of an open file, its pages and its size, in step with other mounts.
//!
//! Before a `read` the kernel asks for the attributes, and its copy is made current then. An answer alone
//! would not do, since the kernel discards one that any notice has overtaken.
//!
//! No answer raises the size of an open file. The kernel would zero the page past that size a moment later,
//! by when the size may have risen again, and the zeros would be read or written back as data.

use std::io;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::{BoxFuture, join_all};
use futures_util::stream::FuturesUnordered;
use stripefs_files::Error::Withheld;
use stripefs_files::{Filesystem, Inode, OuterCache};
use stripefs_wire::ObjectId;
use stripefs_wire::safeguard::Safeguard;
use tokio::time::{Instant, sleep_until, timeout, timeout_at};

use super::known::{KnownInodes, SizeLimit, Terms};
use super::open::{OpenFile, OpenFiles};
use crate::error::{Error, Result};
use crate::kernel::{Call, Kernel};

/// How long a recall waits for mapped pages to go.
const UNMAPPING_PATIENCE: Duration = Duration::from_millis(100);
/// A probe may wait for the root's lock, whose holder may wait for the caller that we have yet to answer.
const PROBE_PATIENCE: Duration = Duration::from_secs(2);
const FIRST_PROBE_PAUSE: Duration = Duration::from_millis(10);

pub struct Pages {
    pub files: Arc<Filesystem>,
    pub known: Arc<KnownInodes>,
    pub open: Arc<OpenFiles>,
    /// It is there from before the first request.
    pub kernel: OnceLock<Arc<dyn Kernel>>,
}

/// What the kernel hears of a file next.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sequel {
    /// An answer that has the size.
    Answer,
    Silence,
}

fn stale(error: io::Error) -> Error {
    Error::StalePages(error.to_string())
}

fn terms_for(file: &OpenFile) -> Terms {
    // Only if the kernel asks before each read can a handle that has lost its lock be refused.
    Terms {
        size_limit: SizeLimit::Raised(file.inode.attributes().size),
        may_last: !file.has_handle(|open| open.handle.check().is_err()),
    }
}

impl Pages {
    fn kernel(&self) -> io::Result<&dyn Kernel> {
        self.kernel.get().map(|kernel| &**kernel).ok_or(io::ErrorKind::NotConnected.into())
    }

    pub async fn call_of(&self, thread: u32) -> Call {
        let Ok(kernel) = self.kernel() else { return Call::Unknown };
        kernel.call_of(thread).await
    }

    pub fn page_bytes(&self) -> u64 {
        self.kernel().map_or(4096, Kernel::page_bytes)
    }

    /// Makes the kernel's copy agree with what is known of the file.
    pub async fn refresh(&self, file: &OpenFile, sequel: Sequel) -> Result<Terms> {
        let _turn = file.refreshing.lock().await;
        let terms = terms_for(file);
        if self.lower_size(file, sequel).await {
            let contents = file.inode.describe().contents;
            self.follow_growth(file).await?;
            if self.known.with(&file.inode, |known, _| known.paged < contents) {
                self.drop_pages(file).await?;
            }
        }
        Ok(terms)
    }

    /// Must come before any other answer that has the inode's size.
    pub async fn prepare_answer(&self, inode: &Inode) -> Result<Terms> {
        let Some(file) = self.open.file(inode.id) else { return Ok(Terms::ANY) };
        let terms = terms_for(&file);
        self.follow_growth(&file).await.map(|()| terms)
    }

    pub async fn follow_growth(&self, file: &OpenFile) -> Result<()> {
        match self.growth(file) {
            Some(size) => Box::pin(self.raise_size(file, size)).await,
            None => Ok(()),
        }
    }

    /// The file's size, if the kernel may have a smaller one, or a page that is padded from a smaller one.
    pub fn growth(&self, file: &OpenFile) -> Option<u64> {
        let (size, least) =
            self.known.with(&file.inode, |known, now| (now.attributes.size, known.size.least));
        (size > least || file.seams.lock().rise.is_some()).then_some(size)
    }

    pub async fn raise_size(&self, file: &OpenFile, size: u64) -> Result<()> {
        let _turn = file.dropping.lock().await;
        let before = self.known.size(file.inode.id);
        let raised = if size <= before.least {
            Ok(())
        } else if size <= before.floor {
            // The bytes came through the pages. A drop could pad over those of the next such write.
            self.send_size(file, size).await
        } else {
            self.raise_past_padding(file, size).await
        };
        file.seams.lock().rise = None;
        raised
    }

    async fn raise_past_padding(&self, file: &OpenFile, size: u64) -> Result<()> {
        // A reader would take the last page's padding for data.
        self.drop_pages_in_turn(file).await?;
        let rise = self.known.size(file.inode.id).likely..size;
        file.seams.lock().rise = Safeguard::DoubtedZeros.is_on().then_some(rise);
        self.send_size(file, size).await?;
        // A page that was written back meanwhile has been padded anew.
        self.drop_pages_in_turn(file).await
    }

    async fn send_size(&self, file: &OpenFile, size: u64) -> Result<()> {
        self.known.note_size(file.inode.id, |known| known.most = known.most.max(size));
        self.kernel().map_err(stale)?.raise_size(file.inode.id, size).await.map_err(stale)?;
        self.known.with(&file.inode, |known, now| match size <= now.attributes.size {
            true => known.size.raise(size),
            // A truncation has come between, before or after the kernel took the size.
            false => known.size.most = known.size.most.max(size),
        });
        Ok(())
    }

    /// Says no if the kernel's size is surely too large still. The next answer then brings the new size,
    /// and with it drops the pages, unless a notice overtakes it.
    pub async fn lower_size(&self, file: &OpenFile, sequel: Sequel) -> bool {
        let _turn = file.lowering.lock().await;
        let (size, before) = self.known.with(&file.inode, |known, now| {
            let (size, before) = (now.attributes.size, known.size);
            known.size.most = before.most.min(size);
            (size, before)
        });
        let has_taken_it = |shown| shown <= size.max(file.inode.attributes().size);
        if size < before.most
            && let Err(error) = Box::pin(self.probe_until(file.inode.id, has_taken_it)).await
        {
            tracing::warn!(
                "Cannot check that the kernel knows of a truncation of inode {}: {error}.",
                file.inode.id
            );
            if sequel == Sequel::Silence {
                self.known.note_size(file.inode.id, |known| known.most = known.most.max(before.most));
            }
            return size >= before.least;
        }
        self.known.note_size(file.inode.id, |known| known.lower(size));
        true
    }

    /// The kernel takes no size while it is changing that itself. A probe that changes the size then waits
    /// for pages that may be waiting for us, and a second one shows that it has worked.
    async fn probe_until(&self, inode: ObjectId, is_enough: impl Fn(u64) -> bool) -> io::Result<()> {
        let (mut probes, mut pause, deadline) =
            (FuturesUnordered::new(), FIRST_PROBE_PAUSE, Instant::now() + PROBE_PATIENCE);
        while Instant::now() < deadline {
            probes.push(self.kernel()?.probe(inode));
            let next_probe = deadline.min(Instant::now() + pause);
            while let Ok(Some(shown)) = timeout_at(next_probe, probes.next()).await {
                if is_enough(shown?) {
                    return Ok(());
                }
            }
            sleep_until(next_probe).await;
            pause *= 2;
        }
        Err(io::ErrorKind::TimedOut.into())
    }

    /// Only while the kernel is truncating the file is this the size that it had before.
    pub async fn size_in_kernel(&self, inode: ObjectId) -> io::Result<u64> {
        timeout(PROBE_PATIENCE, self.kernel()?.probe(inode)).await?
    }

    async fn drop_pages(&self, file: &OpenFile) -> Result<()> {
        let _turn = file.dropping.lock().await;
        self.drop_pages_in_turn(file).await
    }

    async fn drop_pages_in_turn(&self, file: &OpenFile) -> Result<()> {
        let contents = file.inode.describe().contents;
        // A thread that waits on this process's own reads would keep it from being killed.
        let quiet = file.paging.write().await;
        file.has_new_pages.store(false, SeqCst);
        drop(quiet);
        self.kernel().map_err(stale)?.forget_pages(file.inode.id).await.map_err(stale)?;
        self.known.note_paged(file.inode.id, contents);
        Ok(())
    }

    pub async fn unmap(self: Arc<Self>, file: Arc<OpenFile>) {
        if let Err(error) = self.drop_pages(&file).await {
            tracing::debug!("The kernel keeps its pages of inode {}: {error}.", file.inode.id);
        }
    }

    /// Tells the kernel that what it knows of these inodes' attributes may be out of date.
    pub async fn forget_attributes(&self, ids: Option<&[ObjectId]>) {
        let (trusted, taken_in) = self.known.trusted(ids);
        if taken_in > Instant::now() {
            sleep_until(taken_in).await;
        }
        for id in trusted {
            while let Err(error) = self.kernel().and_then(|kernel| kernel.forget_attributes(id)) {
                if error.kind() != io::ErrorKind::NotFound || !self.known.is_arriving(id) {
                    tracing::debug!("The kernel took no notice of a change to inode {id}: {error}.");
                    break;
                }
                tokio::time::sleep(Duration::from_millis(1)).await;
            }
        }
    }
}

impl OuterCache for Pages {
    fn forget(self: Arc<Self>, ids: Option<Vec<ObjectId>>) -> BoxFuture<'static, ()> {
        Box::pin(async move {
            self.forget_attributes(ids.as_deref()).await;
            // Maps and `sendfile` use pages without first asking for the attributes.
            let open = ids.map_or_else(
                || self.open.all(),
                |ids| ids.iter().filter_map(|id| self.open.file(*id)).collect(),
            );
            if !open.is_empty() {
                let unmapping = open.into_iter().map(|file| self.files.tasks.start(self.clone().unmap(file)));
                let _gone_or_going = timeout(UNMAPPING_PATIENCE, join_all(unmapping)).await;
            }
        })
    }

    fn has_writable_files(&self) -> bool {
        self.open.has_writing_handle()
    }

    fn writable_files(&self) -> Vec<ObjectId> {
        self.open.all().into_iter().filter(|file| file.is_writable()).map(|file| file.inode.id).collect()
    }

    /// No notice collects the stores in maps without dropping the pages, which loses what a direct read is
    /// putting into them just then.
    fn hand_over(self: Arc<Self>, id: ObjectId) -> BoxFuture<'static, stripefs_files::Result<()>> {
        Box::pin(async move {
            match self.open.file(id).filter(|file| file.is_writable()) {
                Some(file) => self.drop_pages(&file).await.map_err(|error| Withheld(error.to_string())),
                None => Ok(()),
            }
        })
    }
}
