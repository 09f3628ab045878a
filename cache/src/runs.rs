//! A map from runs of blocks to anything. The runs of one version never overlap.

use std::collections::BTreeMap;

use stripefs_wire::block::Rows;
use stripefs_wire::masking::RunName;
use stripefs_wire::{NodeId, ObjectId, Timestamp};

/// The same version is different bytes on each node of a stripe, so the owner is part of the name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key {
    pub owner: NodeId,
    object: ObjectId,
    written: Timestamp,
    first_row: u64,
    end_row: u64,
}

impl Key {
    pub fn new(owner: NodeId, RunName { object, written, rows }: RunName) -> Self {
        Self { owner, object, written, first_row: rows.start, end_row: rows.end }
    }

    pub fn rows(&self) -> Rows {
        Rows::new(self.first_row, self.end_row)
    }

    pub fn name(&self) -> RunName {
        RunName { object: self.object, written: self.written, rows: self.rows() }
    }
}

/// The keys of `runs` that share a block with `wanted`, in row order.
pub fn overlapping<T>(runs: &BTreeMap<Key, T>, wanted: Key) -> Vec<Key> {
    let at = |first_row| Key { first_row, end_row: 0, ..wanted };
    let before_the_end = runs.range(at(0)..at(wanted.end_row)).rev().map(|(key, _)| *key);
    let mut found: Vec<Key> = before_the_end.take_while(|key| key.rows().overlaps(wanted.rows())).collect();
    found.reverse();
    found
}
