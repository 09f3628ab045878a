//! A node's cache of blocks. Pure: it does no I/O and reads no clock.
//!
//! Entries are named by version, and a version's bytes never change, so an entry cannot go stale.
//!
//! Internal to stripefs: this crate's API may change in any release.

use std::collections::BTreeMap;

use bytes::Bytes;
use lru::LruCache;
use stripefs_wire::block::{BLOCK_BYTES, Rows};
use stripefs_wire::{ObjectId, Timestamp};

/// What an entry's bookkeeping counts against the capacity.
const ENTRY_OVERHEAD_BYTES: u64 = 256;

/// The blocks that one write stored in one object.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct VersionId {
    pub object: ObjectId,
    pub written: Timestamp,
}

/// Holds runs of blocks as they were read or written, and evicts the least recently used.
pub struct BlockCache {
    capacity_bytes: u64,
    used_bytes: u64,
    /// By first row. The runs of one version never overlap.
    runs: BTreeMap<(VersionId, u64), Bytes>,
    recency: LruCache<(VersionId, u64), ()>,
}

fn rows_of(first_row: u64, bytes: &Bytes) -> Rows {
    Rows::new(first_row, first_row + (bytes.len() / BLOCK_BYTES) as u64)
}

impl BlockCache {
    pub fn new(capacity_bytes: u64) -> Self {
        Self { capacity_bytes, used_bytes: 0, runs: BTreeMap::new(), recency: LruCache::unbounded() }
    }

    pub fn used_bytes(&self) -> u64 {
        self.used_bytes
    }

    pub fn get(&mut self, version: VersionId, rows: Rows) -> Option<Bytes> {
        let (key, bytes) = self.runs.range((version, 0)..=(version, rows.start)).next_back()?;
        if !rows_of(key.1, bytes).contains(rows) {
            return None;
        }
        self.recency.promote(key);
        let offset = Rows::new(key.1, rows.start).bytes();
        Some(bytes.slice(offset..offset + rows.bytes()))
    }

    /// `bytes` should be a whole allocation: a slice would keep more alive than is counted.
    pub fn insert(&mut self, version: VersionId, first_row: u64, bytes: Bytes) {
        self.evict(version, rows_of(first_row, &bytes));
        self.used_bytes += bytes.len() as u64 + ENTRY_OVERHEAD_BYTES;
        self.runs.insert((version, first_row), bytes);
        self.recency.put((version, first_row), ());
        while let Some((&oldest, ())) =
            self.recency.peek_lru().filter(|_| self.used_bytes > self.capacity_bytes)
        {
            self.remove(oldest);
        }
    }

    /// Drops every run that overlaps `rows`.
    pub fn evict(&mut self, version: VersionId, rows: Rows) {
        self.remove_where(version, rows, |_| true);
    }

    /// Drops the runs that lie wholly within `rows`, which nobody will ask for again.
    pub fn forget(&mut self, version: VersionId, rows: Rows) {
        self.remove_where(version, rows, |run| rows.contains(run));
    }

    fn remove_where(&mut self, version: VersionId, rows: Rows, condition: impl Fn(Rows) -> bool) {
        let before_the_end = self.runs.range((version, 0)..(version, rows.end)).rev();
        let overlapping =
            before_the_end.map(|(key, bytes)| rows_of(key.1, bytes)).take_while(|run| run.overlaps(rows));
        for run in overlapping.filter(|run| condition(*run)).collect::<Vec<_>>() {
            self.remove((version, run.start));
        }
    }

    fn remove(&mut self, key: (VersionId, u64)) {
        self.recency.pop(&key);
        self.used_bytes -=
            self.runs.remove(&key).map_or(0, |bytes| bytes.len() as u64 + ENTRY_OVERHEAD_BYTES);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn version(nanos: u64) -> VersionId {
        VersionId { object: ObjectId(2), written: Timestamp { nanos, ..Timestamp::ZERO } }
    }

    fn blocks(fills: &[u8]) -> Bytes {
        fills.iter().flat_map(|fill| [*fill; BLOCK_BYTES]).collect()
    }

    #[test]
    fn a_hit_needs_the_same_version_and_all_the_rows() {
        let mut cache = BlockCache::new(1 << 20);
        cache.insert(version(1), 10, blocks(&[1, 2, 3]));
        assert_eq!(cache.get(version(1), Rows::new(11, 13)), Some(blocks(&[2, 3])));
        assert_eq!(cache.get(version(1), Rows::new(12, 14)), None);
        assert_eq!(cache.get(version(2), Rows::new(11, 13)), None);
        cache.forget(version(1), Rows::new(10, 13));
        assert_eq!(cache.used_bytes(), 0);
    }

    #[test]
    fn the_least_recently_used_run_goes_first() {
        let mut cache = BlockCache::new(10_000);
        cache.insert(version(1), 0, blocks(&[1]));
        cache.insert(version(2), 0, blocks(&[2]));
        cache.get(version(1), Rows::new(0, 1));
        cache.insert(version(3), 0, blocks(&[3]));
        let held = [1, 2, 3].map(|nanos| cache.get(version(nanos), Rows::new(0, 1)).is_some());
        assert_eq!(held, [true, false, true]);
    }
}
