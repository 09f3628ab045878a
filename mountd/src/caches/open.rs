//! The files that the kernel has open.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use stripefs_files::{Handle, Inode};
use stripefs_wire::ObjectId;
use tokio::sync::{Notify, RwLock};

use super::appends::Appends;
use super::seams::Seams;
use crate::error::{Error, Result};

/// What all of the kernel's handles on a file have in common.
pub struct OpenFile {
    pub inode: Arc<Inode>,
    pub appends: Appends,
    pub seams: Mutex<Seams>,
    /// Each read into the kernel's pages holds this for reading.
    pub paging: RwLock<()>,
    /// Held while the kernel's copy is made current, and while its size is lowered.
    pub refreshing: tokio::sync::Mutex<()>,
    pub lowering: tokio::sync::Mutex<()>,
    /// Held while pages are dropped and while the size is raised, since a drop would pad a page just then.
    pub dropping: tokio::sync::Mutex<()>,
    /// The contents that the kernel's size was last made to fit.
    pub followed: AtomicU64,
    pub is_being_followed: AtomicBool,
    /// There are pages that no recall will have dropped: read without the right to cache them, or not written back.
    pub has_stray_pages: AtomicBool,
    /// Pages have been read since they were last dropped.
    pub has_new_pages: AtomicBool,
    paged_handles: AtomicUsize,
    handles: Mutex<BTreeMap<u64, Weak<KernelHandle>>>,
}

impl OpenFile {
    pub fn has_handle(&self, is_sought: impl Fn(&KernelHandle) -> bool) -> bool {
        self.handles.lock().values().filter_map(Weak::upgrade).any(|open| is_sought(&open))
    }

    pub fn is_writable(&self) -> bool {
        self.has_handle(|open| open.handle.writes)
    }

    pub fn has_several_handles(&self) -> bool {
        self.handles.lock().len() > 1
    }

    /// Whether someone may be using the pages while a write goes around them.
    pub fn may_be_paged(&self) -> bool {
        self.paged_handles.load(SeqCst) > 0 || self.has_new_pages.load(SeqCst)
    }
}

pub struct KernelHandle {
    pub handle: Handle,
    pub file: Arc<OpenFile>,
    /// The kernel's pages would be of no use, or in the way.
    pub bypasses_pages: bool,
    /// A write has failed, and no truncation has followed.
    pub has_failed_write: AtomicBool,
}

#[derive(Default)]
pub struct OpenFiles {
    handles: Mutex<BTreeMap<u64, Arc<KernelHandle>>>,
    files: Mutex<BTreeMap<ObjectId, Arc<OpenFile>>>,
    opened: Notify,
}

impl OpenFiles {
    pub fn add(&self, handle: Handle, bypasses_pages: bool, page_bytes: u64) -> Arc<KernelHandle> {
        let new = || {
            Arc::new(OpenFile {
                inode: handle.inode.clone(),
                appends: Appends::default(),
                seams: Mutex::new(Seams::new(page_bytes)),
                paging: RwLock::default(),
                refreshing: Default::default(),
                lowering: Default::default(),
                dropping: Default::default(),
                followed: AtomicU64::new(0),
                is_being_followed: AtomicBool::new(false),
                has_stray_pages: AtomicBool::new(false),
                has_new_pages: AtomicBool::new(false),
                paged_handles: AtomicUsize::new(0),
                handles: Mutex::default(),
            })
        };
        let mut files = self.files.lock();
        let (file, number) = (files.entry(handle.inode.id).or_insert_with(new).clone(), handle.number);
        let added =
            Arc::new(KernelHandle { handle, file, bypasses_pages, has_failed_write: AtomicBool::new(false) });
        added.file.paged_handles.fetch_add((!bypasses_pages).into(), SeqCst);
        added.file.handles.lock().insert(number, Arc::downgrade(&added));
        drop(files);
        self.handles.lock().insert(number, added.clone());
        self.opened.notify_waiters();
        added
    }

    pub fn remove(&self, number: u64) {
        let Some(removed) = self.handles.lock().remove(&number) else { return };
        removed.file.paged_handles.fetch_sub((!removed.bypasses_pages).into(), SeqCst);
        let (mut files, mut handles) = (self.files.lock(), removed.file.handles.lock());
        handles.remove(&number);
        if handles.is_empty() {
            files.remove(&removed.file.inode.id);
        }
    }

    pub fn has_writing_handle(&self) -> bool {
        self.handles.lock().values().any(|open| open.handle.writes)
    }

    pub fn handle(&self, number: u64) -> Result<Arc<KernelHandle>> {
        self.handles.lock().get(&number).cloned().ok_or(Error::BadHandle)
    }

    pub fn file(&self, id: ObjectId) -> Option<Arc<OpenFile>> {
        self.files.lock().get(&id).cloned()
    }

    pub fn all(&self) -> Vec<Arc<OpenFile>> {
        self.files.lock().values().cloned().collect()
    }

    pub async fn await_any(&self) {
        loop {
            let opened = self.opened.notified();
            if !self.files.lock().is_empty() {
                return;
            }
            opened.await;
        }
    }
}
