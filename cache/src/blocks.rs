//! The blocks in a node's memory, its own and its peers', and which of them go first.

use std::collections::BTreeMap;

use bytes::Bytes;
use lru::LruCache;
use stripefs_wire::NodeId;
use stripefs_wire::block::Rows;
use stripefs_wire::masking::{CachedRun, Masking};

use crate::runs::{Key, overlapping};

/// What an entry's bookkeeping counts against the capacity.
const ENTRY_OVERHEAD_BYTES: u64 = 256;
/// Cold runs keep this part of the cache. It is all that a scan can take from hot ones.
const COLD_SHARE: f64 = 0.25;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Heat {
    Written,
    ReadOnce,
    Hot,
}

pub struct Blocks {
    masking: Masking,
    capacity_bytes: u64,
    runs: BTreeMap<Key, (Bytes, Heat)>,
    /// By whether the runs are hot and by owner, with the time of each run's last use.
    queues: BTreeMap<(bool, NodeId), LruCache<Key, u64>>,
    bytes_by_owner: BTreeMap<NodeId, u64>,
    used_bytes: u64,
    cold_bytes: u64,
    /// Runs that were read once and evicted. One that comes back soon was not part of a scan.
    ghosts: LruCache<Key, ()>,
    ghost_bytes: u64,
    /// Counts uses, which serves as time.
    now: u64,
    /// What a miss costs for each owner. One that is not here costs 1.
    pub costs: BTreeMap<NodeId, f64>,
}

fn charge(key: &Key) -> u64 {
    key.rows().bytes() as u64 + ENTRY_OVERHEAD_BYTES
}

impl Blocks {
    pub fn new(masking: Masking, capacity_bytes: u64) -> Self {
        Self {
            masking,
            capacity_bytes,
            runs: BTreeMap::new(),
            queues: BTreeMap::new(),
            bytes_by_owner: BTreeMap::new(),
            used_bytes: 0,
            cold_bytes: 0,
            ghosts: LruCache::unbounded(),
            ghost_bytes: 0,
            now: 0,
            costs: BTreeMap::new(),
        }
    }

    pub fn used_bytes(&self) -> u64 {
        self.used_bytes
    }

    pub fn bytes_of(&self, owner: NodeId) -> u64 {
        self.bytes_by_owner.get(&owner).copied().unwrap_or(0)
    }

    fn resists_scans(&self) -> bool {
        matches!(self.masking, Masking::Cache | Masking::Full)
    }

    /// The parts of `wanted` that are here, in row order.
    pub fn get(&mut self, wanted: Key) -> Vec<(Rows, Bytes)> {
        let mut found = Vec::new();
        for key in overlapping(&self.runs, wanted) {
            let Some((bytes, heat)) = self.remove(key) else { continue };
            let rows = key.rows().intersect(wanted.rows());
            let offset = Rows::new(key.rows().start, rows.start).bytes();
            found.push((rows, bytes.slice(offset..offset + rows.bytes())));
            self.put(key, bytes, if heat == Heat::Written { Heat::ReadOnce } else { Heat::Hot });
        }
        found
    }

    /// Returns what was evicted, by owner. `bytes` should be a whole allocation: a slice would keep
    /// more alive than is counted.
    pub fn insert(&mut self, key: Key, bytes: Bytes, heat: Heat) -> Vec<(NodeId, CachedRun)> {
        self.remove_where(key, |_| true);
        let has_returned = self.ghosts.pop(&key).inspect(|()| self.ghost_bytes -= charge(&key)).is_some();
        self.put(key, bytes, if has_returned { Heat::Hot } else { heat });
        let mut evicted = Vec::new();
        while self.used_bytes > self.capacity_bytes
            && let Some(victim) = self.victim()
            && let Some((bytes, heat)) = self.remove(victim)
        {
            if heat == Heat::ReadOnce && self.resists_scans() {
                self.remember(victim);
            }
            evicted.push((victim.owner, CachedRun { name: victim.name(), is_hot: heat == Heat::Hot, bytes }));
        }
        evicted
    }

    /// Each owner offers its least recently used run. Of those, the paper takes the fastest owner's.
    /// We divide age by cost, which does the same until a slow owner's run has long gone unused.
    fn victim(&self) -> Option<Key> {
        let is_hot = self.cold_bytes as f64 <= COLD_SHARE * self.used_bytes as f64;
        let oldest = self.queues.iter().filter(|((hot, _), _)| *hot == is_hot);
        let expendability = |(key, used): (&Key, &u64)| {
            let age = if self.masking == Masking::Paper { 1 } else { self.now - used + 1 };
            (age as f64 / self.costs.get(&key.owner).unwrap_or(&1.0), *key)
        };
        let offers = oldest.filter_map(|(_, queue)| queue.peek_lru()).map(expendability);
        offers.max_by(|one, other| one.0.total_cmp(&other.0)).map(|(_, key)| key)
    }

    fn remember(&mut self, key: Key) {
        if self.ghosts.put(key, ()).is_none() {
            self.ghost_bytes += charge(&key);
        }
        while self.ghost_bytes > self.capacity_bytes
            && let Some((oldest, ())) = self.ghosts.pop_lru()
        {
            self.ghost_bytes -= charge(&oldest);
        }
    }

    /// Drops the runs that overlap `key` and meet `condition`.
    pub fn remove_where(&mut self, key: Key, condition: impl Fn(Rows) -> bool) {
        for key in overlapping(&self.runs, key).into_iter().filter(|key| condition(key.rows())) {
            self.remove(key);
        }
    }

    fn put(&mut self, key: Key, bytes: Bytes, heat: Heat) {
        let heat = if self.resists_scans() { heat } else { Heat::ReadOnce };
        self.now += 1;
        self.runs.insert(key, (bytes, heat));
        self.queues
            .entry((heat == Heat::Hot, key.owner))
            .or_insert_with(LruCache::unbounded)
            .put(key, self.now);
        *self.bytes_by_owner.entry(key.owner).or_default() += charge(&key);
        self.used_bytes += charge(&key);
        self.cold_bytes += if heat == Heat::Hot { 0 } else { charge(&key) };
    }

    fn remove(&mut self, key: Key) -> Option<(Bytes, Heat)> {
        let (bytes, heat) = self.runs.remove(&key)?;
        self.queues.get_mut(&(heat == Heat::Hot, key.owner))?.pop(&key);
        *self.bytes_by_owner.get_mut(&key.owner)? -= charge(&key);
        self.used_bytes -= charge(&key);
        self.cold_bytes -= if heat == Heat::Hot { 0 } else { charge(&key) };
        Some((bytes, heat))
    }
}

#[cfg(test)]
mod tests {
    use stripefs_wire::block::BLOCK_BYTES;
    use stripefs_wire::masking::RunName;
    use stripefs_wire::{ObjectId, Timestamp};

    use super::*;

    fn key(owner: u32, row: u64) -> Key {
        let name = RunName { object: ObjectId(2), written: Timestamp::ZERO, rows: Rows::new(row, row + 1) };
        Key::new(NodeId(owner), name)
    }

    fn room_for(masking: Masking, runs: u64) -> Blocks {
        Blocks::new(masking, runs * charge(&key(0, 0)))
    }

    /// Reads as a node does, and counts the hits.
    fn read(blocks: &mut Blocks, owner: u32, rows: impl IntoIterator<Item = u64>) -> usize {
        let is_hit = |row: &u64| {
            let is_hit = !blocks.get(key(owner, *row)).is_empty();
            if !is_hit {
                blocks.insert(key(owner, *row), vec![0; BLOCK_BYTES].into(), Heat::ReadOnce);
            }
            is_hit
        };
        rows.into_iter().filter(is_hit).count()
    }

    #[test]
    fn a_scan_flushes_plain_lru_and_spares_hot_runs_otherwise() {
        for (masking, survivors) in [(Masking::Off, 0), (Masking::Paper, 0), (Masking::Full, 70)] {
            let mut blocks = room_for(masking, 100);
            assert_eq!(read(&mut blocks, 0, (0..70).chain(0..70).chain(1000..5000)), 70);
            assert_eq!(read(&mut blocks, 0, 0..70), survivors, "{masking:?}");
        }
    }

    #[test]
    fn a_new_working_set_replaces_the_old() {
        let mut blocks = room_for(Masking::Full, 100);
        read(&mut blocks, 0, (0..100).chain(0..100));
        read(&mut blocks, 0, (0..4).flat_map(|_| 200..270));
        assert_eq!(read(&mut blocks, 0, 200..270), 70);
    }

    #[test]
    fn the_cheapest_owner_loses_its_runs_first_but_only_the_paper_keeps_unused_ones_for_ever() {
        for (masking, survivors) in [(Masking::Full, 0), (Masking::Paper, 5)] {
            let mut blocks = room_for(masking, 10);
            blocks.costs.insert(NodeId(1), 10.0);
            read(&mut blocks, 1, 0..5);
            read(&mut blocks, 0, 0..30);
            assert_eq!(blocks.bytes_of(NodeId(1)), 5 * charge(&key(0, 0)));
            read(&mut blocks, 0, 30..1000);
            assert_eq!(blocks.bytes_of(NodeId(1)), survivors * charge(&key(0, 0)));
            assert_eq!(blocks.used_bytes(), 10 * charge(&key(0, 0)));
        }
    }
}
