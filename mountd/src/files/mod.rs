//! Open files.
//!
//! A write passes through four stages: *dirty* in memory, *stored* on the nodes, *durable* there,
//! and *published*, when the metadata service has the size and times that go with it.

mod claim;
mod dirty;
mod holds;
mod open;
mod read;
mod read_ahead;
mod resize;
mod share;
mod sites;
mod sync;
mod write;
mod writer;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use parking_lot::Mutex;
use stripefs_layout::Layout;
use stripefs_wire::node::LockSession;
use stripefs_wire::{ObjectId, SessionId};
use tokio::sync::{Notify, Semaphore};

pub use open::{Handle, OpenMode, Opened};
pub use resize::Allocation;

use crate::error::Error;
use crate::inodes::Inode;

/// All files' unwritten data together. More rides out longer pauses, and takes longer to flush.
const DIRTY_LIMIT_BYTES: u64 = 48 << 20;
const READ_AHEAD_LIMIT_BYTES: usize = 96 << 20;
/// With tiny stripes, several are gathered or fetched as one.
const LEAST_CHUNK_BYTES: u64 = 256 << 10;

/// The whole stripes that write-back and read-ahead take at a time.
fn chunk_bytes(layout: &Layout) -> u64 {
    LEAST_CHUNK_BYTES.next_multiple_of(layout.stripe_bytes())
}

pub struct Files {
    handles: Mutex<HashMap<u64, Arc<Handle>>>,
    /// The inodes that the background pass should look at.
    active: Mutex<BTreeMap<ObjectId, Arc<Inode>>>,
    activated: Notify,
    untold: holds::UntoldHolds,
    dirty_bytes: AtomicU64,
    dirty_fell: Notify,
    read_ahead_bytes: Arc<Semaphore>,
    is_stopping: AtomicBool,
    /// Files with a failure that no sync or close has reported. The unmount reports them.
    unreported_losses: AtomicU64,
    /// Since the root was last synced.
    has_new_losses: AtomicBool,
    /// The latest whose end, with files open for writing, a sync of the root has reported.
    last_reported_session: Mutex<Option<SessionId>>,
}

impl Default for Files {
    fn default() -> Self {
        Self {
            handles: Mutex::default(),
            active: Mutex::default(),
            activated: Notify::new(),
            untold: holds::UntoldHolds::default(),
            dirty_bytes: AtomicU64::new(0),
            dirty_fell: Notify::new(),
            read_ahead_bytes: Arc::new(Semaphore::new(READ_AHEAD_LIMIT_BYTES)),
            unreported_losses: AtomicU64::new(0),
            has_new_losses: AtomicBool::new(false),
            last_reported_session: Mutex::default(),
            is_stopping: AtomicBool::new(false),
        }
    }
}

impl Files {
    /// Must be called with the inode's state locked, after the change that needs looking at.
    fn activate(&self, inode: &Arc<Inode>, file: &mut FileState) {
        if !std::mem::replace(&mut file.is_active, true) {
            self.active.lock().insert(inode.id, inode.clone());
            self.activated.notify_one();
        }
    }

    fn active(&self) -> Vec<Arc<Inode>> {
        self.active.lock().values().cloned().collect()
    }

    fn fail(&self, inode: ObjectId, file: &mut FileState, error: Error) {
        if file.failures.count == file.failures.reported {
            tracing::error!(%inode, %error, "writes to a file were lost");
            self.unreported_losses.fetch_add(1, Ordering::SeqCst);
        }
        self.has_new_losses.store(true, Ordering::SeqCst);
        file.failures.count += 1;
        file.failures.latest = Some(error);
        file.forget_cached_data();
    }

    /// May say yes when there are none.
    pub fn has_writers(&self) -> bool {
        !self.active.lock().is_empty()
    }
}

#[derive(Default)]
pub struct FileState {
    handles: u32,
    write_handles: u32,
    /// What keeps the file from being deleted: a token, and the session it was given under.
    hold: Option<(SessionId, u64)>,
    pub writer: Option<Box<writer::Writer>>,
    /// By handle.
    read_aheads: BTreeMap<u64, read_ahead::ReadAhead>,
    pub sharer: Option<share::Sharer>,
    /// It was made under our control, and the service has yet to choose its nodes.
    pub is_unplaced: bool,
    /// The lock session that this mount has shown to all the file's nodes.
    fenced: Option<LockSession>,
    /// Counts the changes to the data that did not go through the kernel's pages, and those that the pages have caught up with.
    pub data_changes: u64,
    pub paged_changes: u64,
    /// Pages were read without the right to cache them, so no recall will have them dropped.
    has_stray_pages: bool,
    failures: Failures,
    is_active: bool,
}

/// Failures of write-back, which come after the write has returned.
#[derive(Default)]
struct Failures {
    count: u64,
    latest: Option<Error>,
    /// The count when a sync or a close last reported one.
    reported: u64,
}

impl Failures {
    fn since(&self, count: u64) -> Result<(), Error> {
        self.latest.clone().filter(|_| self.count > count).map_or(Ok(()), Err)
    }
}

impl FileState {
    pub fn is_closed(&self) -> bool {
        self.handles == 0
            && self.hold.is_none()
            && self.writer.is_none()
            && self.sharer.is_none()
            && !self.is_active
    }

    pub fn owes_a_report(&self) -> bool {
        self.failures.count > self.failures.reported
    }

    pub fn forget_cached_data(&mut self) {
        self.data_changes += 1;
        self.forget_read_ahead();
    }

    pub fn forget_read_ahead(&mut self) {
        self.read_aheads.clear();
    }

    pub fn are_pages_current(&self) -> bool {
        self.paged_changes == self.data_changes
    }

    pub fn is_open(&self) -> bool {
        self.handles > 0
    }

    pub fn forget_modified(&mut self) {
        self.writer.iter_mut().for_each(|writer| writer.modified = None);
        self.sharer.iter_mut().for_each(|sharer| sharer.modified = None);
    }
}
