//! Blocks, and the versions of them that nodes keep.
//!
//! A *row* is one codeword: the blocks with the same number in a file's objects on the nodes of a
//! stripe. A *position* is a place in that codeword, data first and then checks.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{NodeId, ObjectId, Timestamp};

pub const BLOCK_BYTES: usize = 4096;
/// The most rows that one device request may touch, and so the largest stripe unit.
pub const MAX_REQUEST_ROWS: u64 = 256;
pub const MAX_REQUEST_BYTES: usize = MAX_REQUEST_ROWS as usize * BLOCK_BYTES;
/// The most rows in a logged write. A longer one pays little for its parity, and would fill the log.
pub const MAX_LOGGED_ROWS: u64 = 16;
/// The most positions that a codeword may have.
pub const MAX_POSITIONS: usize = 32;

/// A half-open range of rows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Rows {
    pub start: u64,
    pub end: u64,
}

impl Rows {
    pub fn new(start: u64, end: u64) -> Self {
        Self { start, end }
    }

    pub fn len(self) -> u64 {
        self.end.saturating_sub(self.start)
    }

    pub fn is_empty(self) -> bool {
        self.end <= self.start
    }

    pub fn bytes(self) -> usize {
        self.len() as usize * BLOCK_BYTES
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.start < other.end && other.start < self.end
    }

    pub fn contains(self, other: Self) -> bool {
        self.start <= other.start && other.end <= self.end
    }

    pub fn intersect(self, other: Self) -> Self {
        Self::new(self.start.max(other.start), self.end.min(other.end))
    }

    /// The parts of this range before and after `other`, leaving out empty ones.
    pub fn without(self, other: Self) -> impl Iterator<Item = Self> {
        let before = Self::new(self.start, self.end.min(other.start));
        let after = Self::new(self.start.max(other.end), self.end);
        [before, after].into_iter().filter(|part| !part.is_empty())
    }

    /// Cuts this range wherever one of `others` starts or ends.
    pub fn split_by(self, others: impl IntoIterator<Item = Self>) -> Vec<Self> {
        let inside = |row: &u64| self.start < *row && *row < self.end;
        let edges = others.into_iter().flat_map(|other| [other.start, other.end]).filter(inside);
        let mut cuts: Vec<u64> = edges.chain([self.start, self.end]).collect();
        cuts.sort_unstable();
        cuts.dedup();
        cuts.windows(2).map(|pair| Self::new(pair[0], pair[1])).collect()
    }

    /// Sorts `ranges` and joins those that touch.
    pub fn union(mut ranges: Vec<Self>) -> Vec<Self> {
        ranges.sort_unstable();
        ranges.dedup_by(|next, kept| {
            let touches = next.start <= kept.end;
            if touches {
                kept.end = kept.end.max(next.end);
            }
            touches
        });
        ranges
    }
}

/// What a run of blocks holds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Content {
    /// Zeros that take no space.
    Hole,
    /// The node lacks what belongs here.
    Missing,
    Blocks(Blocks),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Blocks {
    /// Names the contents. A data block has one stamp: the timestamp of the write that made it.
    /// A check block has the stamp of each data block it covers.
    pub stamps: Vec<Timestamp>,
    /// One for each block; none where a reply only describes the blocks.
    pub checksums: Vec<u32>,
    /// Travels as the frame's bulk.
    #[serde(skip)]
    pub bytes: Bytes,
}

/// Consecutive blocks of one object with the same stamps.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Run {
    pub rows: Rows,
    pub content: Content,
}

impl Run {
    /// Whether a run of blocks has a checksum and bytes for each of its rows.
    pub fn is_whole(&self) -> bool {
        match &self.content {
            Content::Blocks(blocks) => {
                blocks.checksums.len() as u64 == self.rows.len() && blocks.bytes.len() == self.rows.bytes()
            }
            Content::Hole | Content::Missing => true,
        }
    }

    /// The part of this run in `rows`, which it must contain.
    pub fn slice(&self, rows: Rows) -> Self {
        let (skipped, taken) = ((rows.start - self.rows.start) as usize, rows.len() as usize);
        let content = match &self.content {
            Content::Blocks(blocks) if !blocks.checksums.is_empty() => Content::Blocks(Blocks {
                stamps: blocks.stamps.clone(),
                checksums: blocks.checksums[skipped..skipped + taken].to_vec(),
                bytes: blocks.bytes.slice(skipped * BLOCK_BYTES..(skipped + taken) * BLOCK_BYTES),
            }),
            other => other.clone(),
        };
        Self { rows, content }
    }

    pub(crate) fn bulk_part(&mut self) -> Option<(&mut Bytes, usize)> {
        match &mut self.content {
            Content::Blocks(blocks) => Some((&mut blocks.bytes, blocks.checksums.len() * BLOCK_BYTES)),
            Content::Hole | Content::Missing => None,
        }
    }
}

/// Names the nodes of one write, so that each can vouch for the others after a crash.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Linkage {
    pub written: Vec<NodeId>,
    /// Nodes that the write should have reached and left out.
    pub missed: Vec<NodeId>,
}

impl Linkage {
    pub fn nodes(&self) -> impl Iterator<Item = NodeId> {
        self.written.iter().chain(&self.missed).copied()
    }
}

/// One version of a run on a node.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Version {
    pub run: Run,
    /// The operation that stored it. A repair stores old stamps under a new timestamp.
    pub written: Timestamp,
    /// Present until the version is settled, that is, known to be synced on all its live siblings.
    pub linkage: Option<Linkage>,
    /// A settled write that the node missed, and that may have replaced this version. Only a mend sees one.
    pub outdated_by: Option<Timestamp>,
    /// Present for a write that has yet to be folded into the checks. Such a version is unsettled.
    pub logged: Option<Logged>,
    /// The position whose blocks these are, if the node keeps them in the stead of a slow one. Only a mend sees those.
    pub stands_in_for: Option<u8>,
}

impl Version {
    /// The data position whose blocks these are, if another node keeps them in its log.
    pub fn record_of(&self) -> Option<usize> {
        self.logged?.record_of.map(usize::from)
    }

    pub fn is_secured(&self) -> bool {
        self.logged.is_some_and(|logged| logged.is_secured)
    }
}

/// One node's part in a logged write.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Logged {
    /// A check's node has a *record* of the blocks of this position. The data's own node has `None`.
    pub record_of: Option<u8>,
    /// It is known to be synced on all its nodes, so anyone may read it. Its linkage is then empty.
    pub is_secured: bool,
}

/// The checksums of consecutive blocks from `first_row` on.
///
/// Each is the block's CRC-32C mixed with its address, so a whole block in the wrong place fails too.
pub fn checksums(
    object: ObjectId,
    position: usize,
    first_row: u64,
    bytes: &[u8],
) -> impl Iterator<Item = u32> {
    const ODD: u64 = 0x9e37_79b9_7f4a_7c15;
    let column = (object.0.wrapping_mul(ODD) ^ position as u64).wrapping_mul(ODD);
    bytes.chunks(BLOCK_BYTES).enumerate().map(move |(index, block)| {
        let address = (column ^ first_row.wrapping_add(index as u64)).wrapping_mul(ODD);
        crc_fast::crc32_iscsi(block) ^ (address >> 32) as u32
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_split_and_join() {
        let rows = Rows::new(2, 10);
        assert_eq!(rows.without(Rows::new(4, 6)).collect::<Vec<_>>(), [Rows::new(2, 4), Rows::new(6, 10)]);
        assert_eq!(rows.without(Rows::new(20, 30)).collect::<Vec<_>>(), [rows]);
        assert_eq!(rows.split_by([Rows::new(0, 5), Rows::new(5, 99)]), [Rows::new(2, 5), Rows::new(5, 10)]);
        let joined = Rows::union(vec![Rows::new(8, 9), Rows::new(0, 4), Rows::new(1, 2), Rows::new(4, 5)]);
        assert_eq!(joined, [Rows::new(0, 5), Rows::new(8, 9)]);
    }

    #[test]
    fn a_checksum_binds_the_block_to_its_address() {
        let sum = |object, position, row| {
            checksums(ObjectId(object), position, row, &[7; BLOCK_BYTES]).sum::<u32>()
        };
        let all = [sum(1, 0, 0), sum(2, 0, 0), sum(1, 1, 0), sum(1, 0, 1)];
        assert_eq!(all.iter().collect::<std::collections::BTreeSet<_>>().len(), all.len());
    }
}
