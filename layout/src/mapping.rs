//! From a file's bytes to requests on stripes.
//!
//! A request covers a band of rows in one stripe, and treats each position alike in all of them.

use std::ops::Range;

use bytes::Bytes;
use stripefs_wire::Timestamp;
use stripefs_wire::block::{BLOCK_BYTES, Rows};

use crate::{Layout, Positions, zeros};

const BLOCK: u64 = BLOCK_BYTES as u64;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StripeRead {
    pub rows: Rows,
    pub wanted: Positions,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StripeWrite {
    pub rows: Rows,
    /// One for each data position.
    pub edits: Vec<Edit>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Edit {
    Keep,
    Replace(Bytes),
    Punch,
    /// Part of one block; the band has one row.
    Patch {
        offset: usize,
        bytes: Bytes,
    },
    /// The band has one row.
    Swap(Swap),
}

/// A change to one block that is made only if the block has the stamp `expected`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Swap {
    pub expected: Timestamp,
    /// In place of the write's timestamp.
    pub stamp: Option<Timestamp>,
    /// Without these the block keeps its bytes.
    pub bytes: Option<Bytes>,
}

impl StripeWrite {
    pub fn positions_where(&self, condition: impl Fn(&Edit) -> bool) -> Positions {
        (0..self.edits.len()).filter(|position| condition(&self.edits[*position])).collect()
    }
}

impl Layout {
    pub fn stripe_of(&self, row: u64) -> u64 {
        row / self.unit_rows()
    }

    pub fn rows_of(&self, stripe: u64) -> Rows {
        Rows::new(stripe * self.unit_rows(), (stripe + 1) * self.unit_rows())
    }

    /// Cuts `rows` at the edges of stripes.
    pub fn by_stripe(&self, rows: Rows) -> impl Iterator<Item = Rows> + use<> {
        let layout = *self;
        let stripes = self.stripe_of(rows.start)..rows.end.div_ceil(self.unit_rows());
        stripes.map(move |stripe| layout.rows_of(stripe).intersect(rows))
    }

    /// The file bytes that a data position holds in `rows`, which lie in one stripe.
    pub fn bytes_of(&self, rows: Rows, position: usize) -> Range<u64> {
        let unit_start =
            self.stripe_of(rows.start) * self.stripe_bytes() + position as u64 * self.unit_bytes();
        let start = unit_start + rows.start % self.unit_rows() * BLOCK;
        start..start + rows.len() * BLOCK
    }

    /// The rows of every stripe that `range` touches.
    pub fn rows_around(&self, range: &Range<u64>) -> Rows {
        let (first, end) = (range.start / self.stripe_bytes(), range.end.div_ceil(self.stripe_bytes()));
        Rows::new(first * self.unit_rows(), end * self.unit_rows())
    }

    /// Each band that `range` touches, with the bytes that each data position has in both.
    /// With `isolate_partial`, a block that is only partly covered gets a band to itself.
    fn bands(
        &self,
        range: Range<u64>,
        isolate_partial: bool,
    ) -> impl Iterator<Item = (Rows, Vec<Range<u64>>)> {
        let row_of = |offset: u64| {
            offset / self.stripe_bytes() * self.unit_rows() + offset % self.unit_bytes() / BLOCK
        };
        let (first, last) = (row_of(range.start), row_of(range.end.saturating_sub(1)));
        let mut edges = vec![Rows::new(first, last + 1)];
        for (offset, row) in [(range.start, first), (range.end, last)] {
            if isolate_partial && offset % BLOCK != 0 {
                edges.push(Rows::new(row, row + 1));
            }
        }
        let bands =
            self.by_stripe(self.rows_around(&range)).flat_map(move |rows| rows.split_by(edges.clone()));
        bands.filter_map(move |rows| {
            let clip = |held: Range<u64>| held.start.max(range.start)..held.end.min(range.end);
            let parts: Vec<_> =
                (0..self.data_units()).map(|position| clip(self.bytes_of(rows, position))).collect();
            parts.iter().any(|part| !part.is_empty()).then_some((rows, parts))
        })
    }

    /// The whole blocks that hold `range`.
    pub fn map_read(&self, range: Range<u64>) -> impl Iterator<Item = StripeRead> {
        self.bands(range, false).map(|(rows, parts)| StripeRead {
            rows,
            wanted: (0..parts.len()).filter(|position| !parts[*position].is_empty()).collect(),
        })
    }

    /// Writes `bytes`, or else zeros, over `range`.
    pub fn map_write(&self, range: Range<u64>, bytes: Option<Bytes>) -> impl Iterator<Item = StripeWrite> {
        let start = range.start;
        self.bands(range, true).map(move |(rows, parts)| {
            let edit = |part: Range<u64>| {
                if part.is_empty() {
                    return Edit::Keep;
                }
                let length = (part.end - part.start) as usize;
                let given =
                    bytes.as_ref().map(|bytes| bytes.slice((part.start - start) as usize..).split_to(length));
                match given {
                    Some(bytes) if length == rows.bytes() => Edit::Replace(bytes),
                    None if length == rows.bytes() => Edit::Punch,
                    _ => Edit::Patch {
                        offset: (part.start % BLOCK) as usize,
                        bytes: given.unwrap_or_else(|| zeros(length)),
                    },
                }
            };
            StripeWrite { rows, edits: parts.into_iter().map(edit).collect() }
        })
    }
}
