//! The inodes that the kernel knows of or that have work under way.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use stripefs_wire::ObjectId;
use stripefs_wire::meta::{Attributes, ROOT};
use tokio::sync::Notify;
use tokio::time::Instant;

use crate::files::FileState;

pub struct Inode {
    pub id: ObjectId,
    pub state: Mutex<InodeState>,
    /// Held while telling the metadata service about the file, so that it hears things in order.
    pub control: Arc<tokio::sync::Mutex<()>>,
    /// Held while the file's data is being synced.
    pub syncing: Arc<tokio::sync::Mutex<()>>,
    /// Rung when a write-back ends.
    pub progress: Notify,
}

pub struct InodeState {
    /// As the metadata service last gave them.
    pub published: Attributes,
    pub fetched: Instant,
    /// The kernel's references.
    lookups: u64,
    pub file: FileState,
}

impl InodeState {
    /// With what this mount has written and not yet published.
    pub fn attributes(&self) -> Attributes {
        let mut attributes = self.published.clone();
        if let Some(writer) = &self.file.writer {
            writer.overlay(&mut attributes);
        }
        attributes
    }

    pub fn absorb(&mut self, attributes: Attributes) {
        if attributes.revision >= self.published.revision {
            if attributes.content_revision != self.published.content_revision && self.file.writer.is_none() {
                self.file.forget_cached_data();
            }
            (self.published, self.fetched) = (attributes, Instant::now());
        }
    }
}

#[derive(Default)]
pub struct Inodes(Mutex<HashMap<ObjectId, Arc<Inode>>>);

impl Inodes {
    pub fn get(&self, id: ObjectId) -> Option<Arc<Inode>> {
        self.0.lock().get(&id).cloned()
    }

    /// Counts a reference that the kernel is about to be given.
    pub fn reference(&self, attributes: Attributes) -> Arc<Inode> {
        let mut inodes = self.0.lock();
        let inode = inodes.entry(attributes.inode).or_insert_with(|| {
            let state = InodeState {
                published: attributes.clone(),
                fetched: Instant::now(),
                lookups: 0,
                file: FileState::default(),
            };
            let (control, syncing) = (Arc::default(), Arc::default());
            Arc::new(Inode {
                id: attributes.inode,
                state: Mutex::new(state),
                control,
                syncing,
                progress: Notify::new(),
            })
        });
        let mut state = inode.state.lock();
        state.lookups += 1;
        state.absorb(attributes);
        inode.clone()
    }

    /// Takes in news of inodes, ignoring those that are not here.
    pub fn absorb(&self, news: impl IntoIterator<Item = Attributes>) {
        for attributes in news {
            if let Some(inode) = self.get(attributes.inode) {
                inode.state.lock().absorb(attributes);
            }
        }
    }

    /// Drops `count` references, and the inode if nothing else needs it.
    pub fn forget(&self, id: ObjectId, count: u64) {
        let mut inodes = self.0.lock();
        let is_unused = inodes.get(&id).is_some_and(|inode| {
            let mut state = inode.state.lock();
            state.lookups = state.lookups.saturating_sub(count);
            state.lookups == 0 && state.file.is_closed()
        });
        if is_unused && id != ROOT {
            inodes.remove(&id);
        }
    }
}
