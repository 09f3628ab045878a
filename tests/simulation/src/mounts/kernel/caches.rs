//! The kernel's inodes and pages, and the notices that change them.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{BoxFuture, join_all};
use parking_lot::Mutex;
use stripefs_mountd::requests::WriteRequest;
use stripefs_mountd::{Call, Entry, Kernel, KernelId, Requests};
use stripefs_wire::ObjectId;
use stripefs_wire::meta::{ROOT, Time};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};

pub const PAGE: u64 = 4096;
/// The most that one request carries. It is small, so that files can be too.
pub const PIECE: u64 = 2 * PAGE;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Errno(pub i32, pub String);

pub type SysResult<T = ()> = Result<T, Errno>;

impl From<stripefs_mountd::Error> for Errno {
    fn from(error: stripefs_mountd::Error) -> Self {
        Self(error.errno(), error.to_string())
    }
}

impl Errno {
    pub fn of(number: i32) -> Self {
        Self(number, io::Error::from_raw_os_error(number).to_string())
    }
}

pub(super) struct Page {
    pub bytes: Vec<u8>,
    pub is_dirty: bool,
}

pub(super) struct Inode {
    pub size: u64,
    modified: Time,
    /// When the attributes last changed here, by [`State::version`].
    version: u64,
    valid_until: Instant,
    lookups: u64,
    /// Descriptors and calls that keep it in memory.
    pub users: u32,
    /// The size is being changed here, so none is taken from an answer.
    pub is_unstable: bool,
    pub pages: BTreeMap<u64, Page>,
    locked_pages: BTreeSet<u64>,
    /// The handles that changed pages can be written back with.
    pub mapped_through: Vec<u64>,
    pub write_back_error: Option<Errno>,
    pub lock: Arc<tokio::sync::Mutex<()>>,
}

pub(super) struct State {
    pub inodes: BTreeMap<KernelId, Inode>,
    /// With until when each may be used without asking.
    pub names: BTreeMap<(KernelId, String), (KernelId, Instant)>,
    pub version: u64,
    pub random: fastrand::Rng,
}

pub struct Vfs {
    pub requests: Arc<Requests>,
    pub(super) state: Mutex<State>,
    unlocked: Notify,
    /// Whether the mount may see which call a thread is in.
    pub(super) shows_calls: bool,
    /// Without a shortage, whatever a fault leaves in the mount's memory stays there.
    lacks_memory: bool,
}

/// Threads are numbered by the call that they are in.
pub(super) const OTHER_THREAD: u32 = 0;
pub(super) const RENAMING_THREAD: u32 = 1;
pub(super) const WRITING_THREAD: u32 = 2;
pub(super) const CLOSING_THREAD: u32 = 3;

pub(super) struct PageLock<'a>(&'a Vfs, KernelId, Range<u64>);

impl Drop for PageLock<'_> {
    fn drop(&mut self) {
        self.0.with(self.1, |inode| inode.locked_pages.retain(|page| !self.2.contains(page)));
        self.0.unlocked.notify_waiters();
    }
}

/// Keeps an inode from being evicted.
pub struct Pin(Arc<Vfs>, pub KernelId);

impl Drop for Pin {
    fn drop(&mut self) {
        self.0.with(self.1, |inode| inode.users -= 1);
    }
}

impl Inode {
    fn new(size: u64) -> Self {
        Self {
            size,
            modified: Time::default(),
            version: 0,
            valid_until: Instant::now(),
            lookups: 0,
            users: 0,
            is_unstable: false,
            pages: BTreeMap::new(),
            locked_pages: BTreeSet::new(),
            mapped_through: Vec::new(),
            write_back_error: None,
            lock: Arc::default(),
        }
    }
}

impl Vfs {
    pub fn new(requests: Arc<Requests>, mut random: fastrand::Rng) -> Arc<Self> {
        let inodes = BTreeMap::from([(KernelId(ROOT.0), Inode { users: 1, ..Inode::new(0) })]);
        let (shows_calls, lacks_memory) = (random.u8(..4) > 0, random.u8(..3) > 0);
        let state = Mutex::new(State { inodes, names: BTreeMap::new(), version: 1, random });
        Arc::new(Self { requests, state, unlocked: Notify::new(), shows_calls, lacks_memory })
    }

    pub(super) fn with<T>(&self, id: KernelId, work: impl FnOnce(&mut Inode) -> T) -> T {
        work(self.state.lock().inodes.get_mut(&id).expect("it is in use"))
    }

    pub(super) fn pin(self: &Arc<Self>, id: KernelId) -> Option<Pin> {
        self.state.lock().inodes.get_mut(&id)?.users += 1;
        Some(Pin(self.clone(), id))
    }

    async fn lag(&self) {
        let luck = self.state.lock().random.u8(..32);
        match luck {
            0 => sleep(Duration::from_millis(4)).await,
            1..8 => sleep(Duration::from_millis(1)).await,
            _ => {}
        }
    }

    /// Sends a request, and waits for its answer.
    pub(super) async fn ask<T>(
        &self,
        request: impl Future<Output = stripefs_mountd::Result<T>>,
    ) -> SysResult<T> {
        self.lag().await;
        let answer = Box::pin(request).await;
        self.lag().await;
        Ok(answer?)
    }

    pub(super) async fn send_write(&self, request: WriteRequest, bytes: &[u8]) -> SysResult {
        let contents = &self.requests.contents;
        self.ask(async {
            if contents.write_now(request, bytes)? { Ok(()) } else { contents.write(request, bytes).await }
        })
        .await
    }

    pub(super) fn version(&self) -> u64 {
        self.state.lock().version
    }

    /// Changes the inode so that answers to earlier requests are discarded, and its attributes must be asked for again.
    pub(super) fn outdate(&self, id: KernelId, change: impl FnOnce(&mut Inode)) {
        let state = &mut *self.state.lock();
        state.version += 1;
        if let Some(inode) = state.inodes.get_mut(&id) {
            (inode.version, inode.valid_until) = (state.version, Instant::now());
            change(inode);
        }
    }

    /// Takes in an answer that names an inode, to a request made at `asked`.
    pub(super) async fn enter(self: &Arc<Self>, entry: &Entry, asked: u64) -> Pin {
        let new = || Inode::new(entry.attributes.size);
        self.state.lock().inodes.entry(entry.id).or_insert_with(new).lookups += 1;
        let pin = self.pin(entry.id).expect("it has just been entered");
        self.take_attributes(entry.id, entry, asked).await;
        pin
    }

    pub(super) async fn take_attributes(
        &self,
        id: KernelId,
        Entry { attributes, life, .. }: &Entry,
        asked: u64,
    ) {
        let (is_resized, is_modified) = {
            let state = &mut *self.state.lock();
            let inode = state.inodes.get_mut(&id).expect("it is in use");
            if inode.version > asked || inode.is_unstable {
                return;
            }
            tracing::trace!(?id, from = inode.size, to = attributes.size, "the kernel takes an answer");
            state.version += 1;
            let changes = (inode.size != attributes.size, inode.modified != attributes.modified);
            (inode.size, inode.modified) = (attributes.size, attributes.modified);
            (inode.version, inode.valid_until) = (state.version, Instant::now() + *life);
            changes
        };
        if is_resized {
            self.cut_pages(id, attributes.size).await;
        }
        if is_resized || is_modified {
            self.drop_pages(id, 0..u64::MAX).await;
        }
    }

    /// Asks for the attributes unless they are still valid. Returns the size that `stat` would show.
    pub(super) async fn revalidate(&self, id: KernelId, handle: Option<u64>) -> SysResult<u64> {
        if let Some(size) = self.with(id, |inode| (Instant::now() < inode.valid_until).then_some(inode.size))
        {
            return Ok(size);
        }
        let asked = self.version();
        let entry = self.ask(self.requests.attributes.get(id, handle)).await?;
        self.take_attributes(id, &entry, asked).await;
        Ok(entry.attributes.size)
    }

    /// Drops whatever the pages hold past the end, changed or not.
    pub(super) async fn cut_pages(&self, id: KernelId, size: u64) {
        for number in self.pages_in(id, size / PAGE..u64::MAX) {
            let _lock = self.lock_pages(id, number..number + 1).await;
            self.with(id, |inode| match inode.pages.get_mut(&number).filter(|_| number * PAGE < size) {
                Some(last) => last.bytes[(size % PAGE) as usize..].fill(0),
                None => _ = inode.pages.remove(&number),
            });
        }
    }

    pub(super) async fn lock_pages(&self, id: KernelId, pages: Range<u64>) -> PageLock<'_> {
        loop {
            let unlocked = self.unlocked.notified();
            let is_free = |inode: &mut Inode| {
                let is_free = inode.locked_pages.range(pages.clone()).next().is_none();
                inode.locked_pages.extend(pages.clone().filter(|_| is_free));
                is_free
            };
            if self.with(id, is_free) {
                return PageLock(self, id, pages);
            }
            unlocked.await;
        }
    }

    fn pages_in(&self, id: KernelId, range: Range<u64>) -> BTreeSet<u64> {
        self.with(id, |inode| {
            inode
                .pages
                .keys()
                .chain(&inode.locked_pages)
                .copied()
                .filter(|page| range.contains(page))
                .collect()
        })
    }

    pub(super) async fn drop_pages(&self, id: KernelId, range: Range<u64>) {
        for number in self.pages_in(id, range) {
            let _lock = self.lock_pages(id, number..number + 1).await;
            self.write_page_back(id, number).await;
            self.with(id, |inode| inode.pages.remove(&number));
        }
    }

    /// Returns the first failure since it was last called.
    pub(super) async fn write_back(&self, id: KernelId) -> SysResult {
        for number in self.pages_in(id, 0..u64::MAX) {
            let _lock = self.lock_pages(id, number..number + 1).await;
            self.write_page_back(id, number).await;
        }
        self.with(id, |inode| inode.write_back_error.take()).map_or(Ok(()), Err)
    }

    async fn write_page_back(&self, id: KernelId, number: u64) {
        let length = |inode: &mut Inode| inode.size.saturating_sub(number * PAGE).min(PAGE) as usize;
        let dirty = self.with(id, |inode| {
            let length = length(inode);
            let page = inode.pages.get_mut(&number).filter(|page| page.is_dirty)?;
            page.is_dirty = false;
            page.bytes[length..].fill(0);
            Some((*inode.mapped_through.last()?, page.bytes.clone()))
        });
        let Some((handle, mut bytes)) = dirty else { return };
        // The request's length comes from a second look at the size.
        self.lag().await;
        bytes.truncate(self.with(id, length));
        if bytes.is_empty() {
            return;
        }
        let request =
            WriteRequest { handle, offset: number * PAGE, is_write_back: true, ..WriteRequest::default() };
        let written = self.send_write(request, &bytes).await;
        self.outdate(id, |inode| inode.write_back_error = inode.write_back_error.take().or(written.err()));
    }

    /// Runs `work` on a page, which is read first if need be, and with it those after it. `None` past the end.
    pub(super) async fn with_page<T>(
        &self,
        (id, handle): (KernelId, u64),
        number: u64,
        work: impl FnOnce(&mut Page, u64) -> T,
    ) -> SysResult<Option<T>> {
        loop {
            let (size, is_there) = self.with(id, |inode| (inode.size, inode.pages.contains_key(&number)));
            if number * PAGE >= size {
                return Ok(None);
            } else if is_there {
                let _lock = self.lock_pages(id, number..number + 1).await;
                if self.with(id, |inode| inode.pages.contains_key(&number)) {
                    return Ok(self
                        .with(id, |inode| inode.pages.get_mut(&number).map(|page| work(page, inode.size))));
                }
                continue;
            }
            let (end, step) = (size.div_ceil(PAGE).min(number + 6), PIECE / PAGE);
            let pieces = (number..end)
                .step_by(step as usize)
                .map(|first| self.fill(id, handle, first..end.min(first + step)));
            join_all(pieces).await.swap_remove(0)?;
            // The reader has the page before anyone else can drop it.
            if self
                .with(id, |inode| inode.pages.contains_key(&number) && !inode.locked_pages.contains(&number))
            {
                let work_within = |inode: &mut Inode| {
                    inode
                        .pages
                        .get_mut(&number)
                        .filter(|_| number * PAGE < inode.size)
                        .map(|page| work(page, inode.size))
                };
                return Ok(self.with(id, work_within));
            }
        }
    }

    async fn fill(&self, id: KernelId, handle: u64, pages: Range<u64>) -> SysResult {
        let (_lock, asked) = (self.lock_pages(id, pages.clone()).await, self.version());
        let missing = self.with(id, |inode| {
            pages.clone().take_while(|page| !inode.pages.contains_key(page)).count() as u64
        });
        if missing == 0 {
            return Ok(());
        }
        let (offset, length) = (pages.start * PAGE, missing * PAGE);
        let mut bytes =
            self.ask(self.requests.contents.read(handle, offset, length, false, true)).await?.concat();
        let end = offset + bytes.len() as u64;
        if end < offset + length
            && self.with(id, |inode| inode.version <= asked && !inode.is_unstable && end < inode.size)
        {
            self.outdate(id, |inode| inode.size = end);
        }
        tracing::trace!(?id, offset, end, "the kernel fills pages");
        bytes.resize(length as usize, 0);
        let filled = bytes.chunks(PAGE as usize).map(|bytes| Page { bytes: bytes.into(), is_dirty: false });
        self.with(id, |inode| inode.pages.extend(pages.zip(filled)));
        Ok(())
    }

    /// Drops every inode that nothing uses, if this machine is short of memory.
    pub fn evict(&self) {
        if !self.lacks_memory {
            return;
        }
        loop {
            let state = &mut *self.state.lock();
            let has_children = |id: &KernelId| state.names.keys().any(|(parent, _)| parent == id);
            let unused = state.inodes.iter().find(|(id, inode)| inode.users == 0 && !has_children(id));
            let Some((&id, &Inode { lookups, .. })) = unused else { return };
            state.inodes.remove(&id);
            state.names.retain(|_, (target, _)| *target != id);
            self.requests.names.forget(id, lookups);
        }
    }
}

/// The mount holds this, and must not keep the kernel alive.
pub struct Notices(pub std::sync::Weak<Vfs>);

impl Notices {
    fn pin(&self, inode: ObjectId) -> io::Result<Pin> {
        self.0.upgrade().and_then(|vfs| vfs.pin(KernelId(inode.0))).ok_or(io::ErrorKind::NotFound.into())
    }
}

impl Kernel for Notices {
    fn forget_attributes(&self, inode: ObjectId) -> io::Result<()> {
        self.pin(inode).map(|pin| pin.0.outdate(pin.1, |_| ()))
    }

    fn forget_pages(&self, inode: ObjectId) -> BoxFuture<'_, io::Result<()>> {
        Box::pin(async move {
            // The real kernel has no complaint about an inode that it does not know.
            let Ok(pin) = self.pin(inode) else { return Ok(()) };
            pin.0.lag().await;
            tracing::trace!(%inode, "the kernel drops pages");
            pin.0.outdate(pin.1, |_| ());
            pin.0.drop_pages(pin.1, 0..u64::MAX).await;
            Ok(())
        })
    }

    fn raise_size(&self, inode: ObjectId, size: u64) -> BoxFuture<'_, io::Result<()>> {
        Box::pin(async move {
            let Ok(pin) = self.pin(inode) else { return Ok(()) };
            // Long enough, at times, for a page to be read, changed and written back.
            for _ in 0..4 {
                pin.0.lag().await;
            }
            tracing::trace!(%inode, size, "the kernel raises a size");
            if pin.0.with(pin.1, |inode| inode.size < size) {
                pin.0.outdate(pin.1, |inode| inode.size = size);
            }
            drop(pin.0.lock_pages(pin.1, (size - 1) / PAGE..size.div_ceil(PAGE)).await);
            Ok(())
        })
    }

    fn probe(&self, inode: ObjectId) -> BoxFuture<'_, io::Result<u64>> {
        Box::pin(async move {
            let vfs = self.0.upgrade().ok_or(io::ErrorKind::NotFound)?;
            // It is another process, which goes on if the mount stops waiting.
            let probe = vfs.requests.files.tasks.clone().start(async move {
                sleep(Duration::from_millis(1)).await;
                let (asked, entry) = (vfs.version(), vfs.requests.names.probed(inode)?);
                vfs.lag().await;
                let pin = vfs.enter(&entry, asked).await;
                Some(vfs.with(pin.1, |inode| inode.size))
            });
            probe.await.ok().flatten().ok_or(io::ErrorKind::NotFound.into())
        })
    }

    fn call_of(&self, thread: u32) -> BoxFuture<'_, Call> {
        let call = match thread {
            RENAMING_THREAD => Call::Rename,
            _ if self.0.upgrade().is_some_and(|vfs| !vfs.shows_calls) => Call::Unknown,
            WRITING_THREAD => Call::Write { appends: None },
            CLOSING_THREAD => Call::Close,
            _ => Call::Other,
        };
        Box::pin(std::future::ready(call))
    }

    fn page_bytes(&self) -> u64 {
        PAGE
    }
}
