//! Sets of a file's blocks.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::block::{BLOCK_BYTES, Rows};

/// In order, and apart from each other.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Vec<Rows>", into = "Vec<Rows>")]
pub struct Spans(Vec<Rows>);

impl From<Vec<Rows>> for Spans {
    fn from(mut spans: Vec<Rows>) -> Self {
        spans.retain(|span| !span.is_empty());
        Self(Rows::union(spans))
    }
}

impl From<Spans> for Vec<Rows> {
    fn from(spans: Spans) -> Self {
        spans.0
    }
}

impl FromIterator<Rows> for Spans {
    fn from_iter<I: IntoIterator<Item = Rows>>(spans: I) -> Self {
        Vec::from_iter(spans).into()
    }
}

impl Spans {
    /// The blocks that hold any of `bytes`.
    pub fn around(bytes: Range<u64>) -> Rows {
        let block = BLOCK_BYTES as u64;
        if bytes.is_empty() {
            Rows::new(0, 0)
        } else {
            Rows::new(bytes.start / block, bytes.end.div_ceil(block))
        }
    }

    /// Every block of a file of this size.
    pub fn whole(size: u64) -> Self {
        vec![Self::around(0..size)].into()
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = Rows> {
        self.0.iter().copied()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn blocks(&self) -> u64 {
        self.iter().map(Rows::len).sum()
    }

    pub fn overlaps(&self, other: Rows) -> bool {
        self.iter().any(|span| span.overlaps(other))
    }

    pub fn within(&self, bounds: Rows) -> Self {
        self.iter().filter(|span| span.overlaps(bounds)).map(|span| span.intersect(bounds)).collect()
    }

    pub fn without(&self, other: &Self) -> Self {
        let mut kept = Vec::new();
        for mut span in self.iter() {
            let first = other.0.partition_point(|gap| gap.end <= span.start);
            for gap in other.0[first..].iter().take_while(move |gap| gap.start < span.end) {
                kept.push(Rows::new(span.start, gap.start.max(span.start)));
                span.start = gap.end.min(span.end);
            }
            kept.push(span);
        }
        kept.into()
    }

    /// The lowest `blocks` blocks.
    pub fn first(&self, mut blocks: u64) -> Self {
        let take = |span: Rows| {
            let taken = span.len().min(blocks);
            blocks -= taken;
            Rows::new(span.start, span.start + taken)
        };
        self.iter().map(take).collect()
    }

    /// Closes the narrowest gaps until there are at most `limit` spans.
    pub fn coarsened(mut self, limit: usize) -> Self {
        let mut gaps = Vec::from_iter(self.0.windows(2).map(|pair| Rows::new(pair[0].end, pair[1].start)));
        gaps.sort_by_key(|gap| gap.len());
        gaps.truncate(self.0.len().saturating_sub(limit));
        self.0.extend(gaps);
        self.0.into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn spans(pairs: &[(u64, u64)]) -> Spans {
        pairs.iter().map(|(start, end)| Rows::new(*start, *end)).collect()
    }

    #[test]
    fn spans_are_joined_cut_and_coarsened() {
        let some = spans(&[(20, 30), (0, 4), (4, 6), (9, 9), (8, 10)]);
        assert_eq!(some, spans(&[(0, 6), (8, 10), (20, 30)]));
        assert_eq!(some.without(&spans(&[(1, 2), (5, 21), (29, 99)])), spans(&[(0, 1), (2, 5), (21, 29)]));
        assert_eq!(some.first(7), spans(&[(0, 6), (8, 9)]));
        assert_eq!(some.within(Spans::around(4097..32769)), spans(&[(1, 6), (8, 9)]));
        assert_eq!(some.coarsened(2), spans(&[(0, 10), (20, 30)]));
    }
}
