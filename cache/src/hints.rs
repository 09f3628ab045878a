//! The remote block table: where a node last put its blocks. A holder may have dropped them since.

use std::collections::BTreeMap;

use lru::LruCache;
use stripefs_wire::NodeId;
use stripefs_wire::block::Rows;

use crate::runs::{Key, overlapping};

pub struct Hints {
    limit: usize,
    holders: BTreeMap<Key, NodeId>,
    recency: LruCache<Key, ()>,
}

impl Hints {
    pub fn new(limit: usize) -> Self {
        Self { limit, holders: BTreeMap::new(), recency: LruCache::unbounded() }
    }

    pub fn insert(&mut self, key: Key, holder: NodeId) {
        self.remove_where(key, |_| true);
        self.holders.insert(key, holder);
        self.recency.put(key, ());
        if self.holders.len() > self.limit {
            self.recency.pop_lru().map(|(oldest, ())| self.holders.remove(&oldest));
        }
    }

    /// The parts of `wanted` that have holders, in row order.
    pub fn get(&mut self, wanted: Key) -> Vec<(Rows, NodeId)> {
        let keys = overlapping(&self.holders, wanted);
        keys.iter().for_each(|key| _ = self.recency.promote(key));
        keys.iter().map(|key| (key.rows().intersect(wanted.rows()), self.holders[key])).collect()
    }

    /// Takes out the hints that overlap `key` and meet `condition`.
    pub fn remove_where(&mut self, key: Key, condition: impl Fn(Rows) -> bool) -> Vec<(Key, NodeId)> {
        let keys = overlapping(&self.holders, key).into_iter().filter(|key| condition(key.rows()));
        keys.filter_map(|key| self.recency.pop(&key).and(self.holders.remove_entry(&key))).collect()
    }
}
