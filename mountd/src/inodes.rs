//! The inodes that the kernel knows of or that have work under way, and what may be remembered of them.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use stripefs_wire::meta::{Attributes, ROOT};
use stripefs_wire::{ObjectId, SessionId};
use tokio::sync::{Notify, RwLock};
use tokio::time::Instant;

use crate::entries::Entries;
use crate::files::FileState;
use crate::kernel_size::KernelSize;

pub struct Inode {
    pub id: ObjectId,
    pub state: Mutex<InodeState>,
    /// Held while telling the metadata service about the file, so that it hears things in order.
    pub control: tokio::sync::Mutex<()>,
    /// Held while the file's data is being synced.
    pub syncing: tokio::sync::Mutex<()>,
    /// Each write under a share holds this for reading.
    pub sharing: RwLock<()>,
    /// So does each read into the kernel's pages.
    pub paging: RwLock<()>,
    /// Held while the kernel's copy is brought up to date.
    pub refreshing: tokio::sync::Mutex<()>,
    /// Held while other sites are being told of writes under a share.
    pub extending: tokio::sync::Mutex<()>,
    /// Rung when a write-back ends.
    pub progress: Notify,
}

pub struct InodeState {
    /// As the metadata service last gave them, with the changes since made under our control.
    pub published: Attributes,
    /// The session that has the right to cache the inode.
    pub cached_in: Option<SessionId>,
    /// The number of the last change to it that was deferred.
    pub deferred: u64,
    /// The kernel's references, and when it got the first.
    pub lookups: u64,
    pub first_seen: Instant,
    pub kernel_size: KernelSize,
    pub file: FileState,
    pub entries: Entries,
}

/// The moment before a request. A recall since then may be of a right that its answer grants.
#[derive(Clone, Copy)]
pub struct Asked {
    pub session: SessionId,
    recalls: u64,
}

impl InodeState {
    /// With what this mount has written and not yet published.
    pub fn attributes(&self) -> Attributes {
        let mut attributes = self.published.clone();
        if let Some(writer) = self.file.writer.as_ref().filter(|writer| !writer.is_outdated) {
            writer.overlay(&mut attributes);
        }
        if let Some(modified) = self.file.sharer.as_ref().and_then(|sharer| sharer.modified) {
            (attributes.modified, attributes.changed) = (modified, attributes.changed.max(modified));
        }
        attributes
    }

    pub fn stop_caching(&mut self) {
        self.cached_in = None;
        self.entries.clear();
        self.file.forget_read_ahead();
    }
}

/// All that is kept of an inode that was dropped to save memory.
struct Parked {
    lookups: u64,
    most_kernel_size: u64,
}

#[derive(Default)]
pub struct Inodes {
    table: Mutex<HashMap<ObjectId, Arc<Inode>>>,
    /// Locked after the table.
    parked: Mutex<BTreeMap<ObjectId, Parked>>,
    recalls: AtomicU64,
    /// The number of the last deferred change that the metadata service has applied.
    pub landed: AtomicU64,
}

impl Inodes {
    pub fn get(&self, id: ObjectId) -> Option<Arc<Inode>> {
        self.table.lock().get(&id).cloned()
    }

    pub fn all(&self) -> Vec<Arc<Inode>> {
        self.table.lock().values().cloned().collect()
    }

    pub fn asking(&self, session: SessionId) -> Asked {
        Asked { session, recalls: self.recalls.load(Ordering::SeqCst) }
    }

    /// Must come before the recalled inodes are looked for.
    pub fn note_recall(&self) {
        self.recalls.fetch_add(1, Ordering::SeqCst);
    }

    pub fn is_undisturbed(&self, asked: Asked) -> bool {
        asked.recalls == self.recalls.load(Ordering::SeqCst)
    }

    /// Whether the metadata service has yet to hear of a change to it.
    pub fn is_pending(&self, state: &InodeState) -> bool {
        state.deferred > self.landed.load(Ordering::SeqCst)
    }

    /// Counts a reference that the kernel is about to be given.
    pub fn reference(&self, attributes: Attributes, asked: Asked) -> Arc<Inode> {
        let mut table = self.table.lock();
        let inode = table.entry(attributes.inode).or_insert_with(|| {
            let mut state = InodeState {
                published: attributes.clone(),
                cached_in: None,
                deferred: 0,
                lookups: 0,
                first_seen: Instant::now(),
                kernel_size: KernelSize::exactly(attributes.size),
                file: FileState::default(),
                entries: Entries::default(),
            };
            if let Some(parked) = self.parked.lock().remove(&attributes.inode) {
                state.lookups = parked.lookups;
                state.kernel_size = KernelSize { least: 0, most: parked.most_kernel_size };
                // Nothing is known of the pages that the kernel has kept.
                state.file.forget_cached_data();
            }
            Arc::new(Inode {
                id: attributes.inode,
                state: Mutex::new(state),
                control: Default::default(),
                syncing: Default::default(),
                sharing: RwLock::default(),
                paging: RwLock::default(),
                refreshing: Default::default(),
                extending: Default::default(),
                progress: Notify::new(),
            })
        });
        let mut state = inode.state.lock();
        state.lookups += 1;
        self.take_in(&mut state, attributes, asked);
        inode.clone()
    }

    /// The same for an inode that is here and meets `condition`.
    pub fn reference_if(&self, id: ObjectId, condition: impl Fn(&InodeState) -> bool) -> Option<Arc<Inode>> {
        let table = self.table.lock();
        let inode = table.get(&id)?;
        let mut state = Some(inode.state.lock()).filter(|state| condition(state))?;
        state.lookups += 1;
        Some(inode.clone())
    }

    /// Takes in news of inodes, ignoring those that are not here.
    pub fn absorb<'a>(&self, news: impl IntoIterator<Item = &'a Attributes>, asked: Asked) {
        for attributes in news {
            if let Some(inode) = self.get(attributes.inode) {
                self.take_in(&mut inode.state.lock(), attributes.clone(), asked);
            }
        }
    }

    fn take_in(&self, state: &mut InodeState, attributes: Attributes, asked: Asked) {
        if self.is_pending(state) || attributes.revision < state.published.revision {
            return;
        }
        let has_changed = attributes.content_revision != state.published.content_revision;
        if let Some(writer) = state.file.writer.as_mut().filter(|writer| writer.is_finishing) {
            writer.is_outdated |=
                attributes.sharers > 0 || attributes.lock_session != state.published.lock_session;
        }
        // Sharers do not announce each write.
        if attributes.sharers > 0
            || has_changed && state.file.writer.as_ref().is_none_or(|writer| writer.is_outdated)
        {
            state.file.forget_cached_data();
        }
        if attributes.may_cache && state.cached_in != Some(asked.session) && self.is_undisturbed(asked) {
            state.entries.clear();
            state.cached_in = Some(asked.session);
        }
        state.published = attributes;
    }

    pub fn count(&self) -> usize {
        self.table.lock().len()
    }

    pub fn is_parked(&self, id: ObjectId) -> bool {
        self.parked.lock().contains_key(&id)
    }

    /// Whether all that is known of the inode can be asked of the metadata service again.
    pub fn is_idle(&self, state: &InodeState) -> bool {
        state.file.is_closed()
            && !state.file.owes_a_report()
            && !self.is_pending(state)
            && state.published.links > 0
            && state.published.inode != ROOT
    }

    /// Drops the inode, if nothing uses it or caches it.
    pub fn park(&self, id: ObjectId) {
        let mut table = self.table.lock();
        let parked = table.get(&id).filter(|inode| Arc::strong_count(inode) == 1).and_then(|inode| {
            Some(inode.state.lock())
                .filter(|state| self.is_idle(state) && state.cached_in.is_none())
                .map(|state| Parked { lookups: state.lookups, most_kernel_size: state.kernel_size.most })
        });
        if let Some(parked) = parked {
            table.remove(&id);
            self.parked.lock().extend((parked.lookups > 0).then_some((id, parked)));
        }
    }

    /// Drops `count` references, and the inode if nothing else needs it.
    pub fn forget(&self, id: ObjectId, count: u64) {
        let mut table = self.table.lock();
        if !table.contains_key(&id) {
            let mut parked = self.parked.lock();
            if let Some(kept) = parked.remove(&id).filter(|kept| kept.lookups > count) {
                parked.insert(id, Parked { lookups: kept.lookups - count, ..kept });
            }
        }
        let is_unused = table.get(&id).is_some_and(|inode| {
            let mut state = inode.state.lock();
            state.lookups = state.lookups.saturating_sub(count);
            state.lookups == 0 && state.file.is_closed() && !self.is_pending(&state)
        });
        if is_unused && id != ROOT {
            table.remove(&id);
        }
    }
}
