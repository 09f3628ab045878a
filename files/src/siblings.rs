//! Notices small files being read in the order in which they were listed, and fetches the next ones ahead.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use stripefs_driver::{Driver, File};
use stripefs_wire::ObjectId;
use stripefs_wire::meta::{Attributes, Kind};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, SetOnce};

use crate::inodes::{Inode, InodeState, Inodes};
use crate::state::{Chunk, ReadAhead};
use crate::tasks::Tasks;
use crate::write_back::WriteBack;

const SMALL_BYTES: u64 = 128 << 10;
/// Fetched at once, so that they share packets. Up to twice as many are ahead of the reader.
const BATCH_FILES: usize = 16;
const MAX_LISTED_FILES: usize = 1 << 16;
/// Stands for a handle's number among an inode's read-aheads.
const ANY_HANDLE: u64 = u64::MAX;

pub(crate) struct Siblings {
    pub driver: Arc<Driver>,
    pub tasks: Tasks,
    pub inodes: Arc<Inodes>,
    pub write_back: Arc<WriteBack>,
    pub read_ahead_bytes: Arc<Semaphore>,
    pub order: Mutex<Order>,
}

#[derive(Default)]
pub(crate) struct Order {
    /// For each small file, the one that was listed after it.
    next: FxHashMap<ObjectId, ObjectId>,
    last_listed: Option<ObjectId>,
    last_read: Option<ObjectId>,
    /// Reading this file starts the next batch, which begins after the second.
    refill: Option<(ObjectId, ObjectId)>,
}

fn is_small(file: &Attributes) -> bool {
    file.kind == Kind::File && (1..=SMALL_BYTES).contains(&file.size)
}

/// Starts reading in the background.
pub(crate) fn fetch_chunk(
    tasks: &Tasks,
    driver: &Arc<Driver>,
    file: File,
    range: Range<u64>,
    memory: OwnedSemaphorePermit,
) -> Arc<Chunk> {
    let chunk = Arc::new(Chunk { range, pieces: SetOnce::new(), _memory: memory });
    let (filled, driver) = (chunk.clone(), driver.clone());
    tasks.spawn(async move { _ = filled.pieces.set(driver.read(&file, filled.range.clone()).await.ok()) });
    chunk
}

impl Order {
    fn note_listed(&mut self, file: ObjectId) {
        if self.next.len() >= MAX_LISTED_FILES {
            self.next.clear();
        }
        self.next.extend(self.last_listed.replace(file).map(|before| (before, file)));
    }

    /// The files to fetch, now that `file` is being read.
    fn note_read(&mut self, file: ObjectId, was_fetched: bool) -> Vec<ObjectId> {
        let is_in_order =
            self.last_read.replace(file).and_then(|before| self.next.get(&before)) == Some(&file);
        let after = match self.refill {
            Some((trigger, last)) if trigger == file => last,
            _ if is_in_order && !was_fetched => file,
            _ => return Vec::new(),
        };
        let following = std::iter::successors(Some(after), |before| self.next.get(before).copied());
        let batch = Vec::from_iter(following.skip(1).take(BATCH_FILES));
        self.refill = batch.first().copied().zip(batch.last().copied());
        batch
    }
}

impl Siblings {
    pub fn note_listed<'a>(&self, entries: impl Iterator<Item = &'a Attributes>) {
        let order = &mut *self.order.lock();
        entries.filter(|entry| is_small(entry)).for_each(|file| order.note_listed(file.inode));
    }

    /// Returns the file's bytes, if they have been fetched ahead.
    pub fn note_read(&self, inode: &Inode, read: &Range<u64>) -> Vec<Arc<Chunk>> {
        let fetched = {
            let state = &mut *inode.state.lock();
            if !is_small(&state.published) || !self.inodes.is_cached(state) {
                return Vec::new();
            }
            let fetched = state.read_aheads.get(&ANY_HANDLE).map(|ahead| ahead.overlapping(read));
            if read.end >= state.published.size {
                state.read_aheads.remove(&ANY_HANDLE);
            }
            fetched.unwrap_or_default()
        };
        if read.start == 0 {
            let batch = self.order.lock().note_read(inode.id, !fetched.is_empty());
            batch.into_iter().filter_map(|id| self.inodes.get(id)).for_each(|next| self.fetch(&next));
        }
        fetched
    }

    /// The file for reading, if it is at rest. It needs no hold: whoever uses the bytes has one,
    /// and they are dropped before another client can remove the file.
    fn at_rest(&self, state: &InodeState) -> Option<File> {
        let attributes = &state.published;
        let is_at_rest = self.inodes.is_cached(state)
            && state.access.is_reading()
            && !self.inodes.is_pending(state)
            && !state.is_unplaced
            && !attributes.is_abandoned
            && attributes.links > 0
            && attributes.sharers == 0
            && self.driver.session.sites().is_none();
        let file = File::new(attributes).ok().filter(|_| is_at_rest)?;
        Some(File { session: state.cached_in, ..file }.shared(attributes.lock_session))
    }

    fn fetch(&self, inode: &Arc<Inode>) {
        let state = &mut *inode.state.lock();
        if is_small(&state.published)
            && state.read_aheads.is_empty()
            && let Some(file) = self.at_rest(state)
            && let size = state.published.size
            && let Ok(memory) = self.read_ahead_bytes.clone().try_acquire_many_owned(size as u32)
        {
            let chunk = fetch_chunk(&self.tasks, &self.driver, file, 0..size, memory);
            state.read_aheads.entry(ANY_HANDLE).or_insert_with(ReadAhead::new).insert(chunk);
            self.write_back.activate(inode, state);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reader_in_listed_order_finds_each_file_fetched_once_and_another_starts_nothing() {
        let (mut order, mut fetched) = (Order::default(), Vec::new());
        let files = Vec::from_iter((2..100).map(ObjectId));
        files.iter().for_each(|file| order.note_listed(*file));
        assert!(files.iter().rev().step_by(2).all(|file| order.note_read(*file, false).is_empty()));
        for (index, file) in files.iter().enumerate() {
            assert_eq!(fetched.contains(file), index > 1);
            fetched.extend(order.note_read(*file, index > 1));
            assert!(fetched.len() <= index + 2 * BATCH_FILES);
        }
        assert_eq!(fetched, files[2..]);
    }
}
