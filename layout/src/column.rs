//! One position's runs over a band of rows, and the stamps that say what they are.

use bytes::Bytes;
use stripefs_wire::block::{self, Blocks, Content, Rows, Run};
use stripefs_wire::{ObjectId, Timestamp};

use crate::Layout;

/// Runs in row order.
pub(crate) type Column = Vec<Run>;

/// The stamp of each data block in a row. Two versions of a row with one state have the same bytes.
pub(crate) type RowState = Vec<Timestamp>;

/// A position's versions of some rows, newest first. Missing versions have no stamps.
pub(crate) type History = Vec<(Timestamp, Option<Vec<Timestamp>>)>;

/// Up to a stripe unit of zeros, without allocating.
pub fn zeros(length: usize) -> Bytes {
    static ZEROS: std::sync::LazyLock<Vec<u8>> =
        std::sync::LazyLock::new(|| vec![0; block::MAX_REQUEST_BYTES]);
    Bytes::from_static(&ZEROS[..length])
}

/// The part of `column` in `rows`, if one run holds it all.
pub(crate) fn cell(column: &[Run], rows: Rows) -> Option<Run> {
    let run = column.get(column.partition_point(|run| run.rows.end <= rows.start))?;
    run.rows.contains(rows).then(|| run.slice(rows))
}

pub(crate) fn bytes_of(run: &Run) -> Option<Bytes> {
    match &run.content {
        Content::Blocks(blocks) => Some(blocks.bytes.clone()),
        Content::Hole => Some(zeros(run.rows.bytes())),
        Content::Missing => None,
    }
}

pub(crate) fn is_hole(stamps: &[Timestamp]) -> bool {
    stamps.iter().all(|stamp| *stamp == Timestamp::ZERO)
}

/// The rows of `run` whose blocks fail their checksums.
pub(crate) fn rotten_rows(object: ObjectId, position: usize, run: &Run) -> Vec<u64> {
    let Content::Blocks(blocks) = &run.content else { return Vec::new() };
    let actual = block::checksums(object, position, run.rows.start, &blocks.bytes);
    let rows = (run.rows.start..).zip(actual.zip(&blocks.checksums));
    rows.filter(|(_, (actual, stored))| actual != *stored).map(|(row, _)| row).collect()
}

/// A run ready to be stored: a hole if its stamps say so, and otherwise with checksums.
pub(crate) fn seal(object: ObjectId, position: usize, rows: Rows, stamps: &[Timestamp], bytes: Bytes) -> Run {
    if is_hole(stamps) {
        return Run { rows, content: Content::Hole };
    }
    let checksums = block::checksums(object, position, rows.start, &bytes).collect();
    Run { rows, content: Content::Blocks(Blocks { stamps: stamps.to_vec(), checksums, bytes }) }
}

impl Layout {
    /// The stamps that `position` has when its row is in `state`.
    pub(crate) fn stamps_in<'a>(&self, state: &'a [Timestamp], position: usize) -> &'a [Timestamp] {
        state.get(position..=position).unwrap_or(state)
    }

    /// The stamps of a run at `position`, unless it is missing or malformed.
    pub(crate) fn stamps_of(&self, run: &Run, position: usize) -> Option<Vec<Timestamp>> {
        let count = if position < self.data_units() { 1 } else { self.data_units() };
        match &run.content {
            Content::Blocks(blocks) => (blocks.stamps.len() == count).then(|| blocks.stamps.clone()),
            Content::Hole => Some(vec![Timestamp::ZERO; count]),
            Content::Missing => None,
        }
    }
}
