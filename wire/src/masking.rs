//! What nodes tell each other and their clients about speed, and about blocks cached away from home.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::block::{BLOCK_BYTES, MAX_REQUEST_ROWS, Rows};
use crate::{Boot, NodeId, ObjectId, Timestamp};

/// Each power of two up to the largest request, with and without a seek.
pub const REQUEST_CLASSES: usize = 2 * (MAX_REQUEST_ROWS.ilog2() as usize + 1);
/// The most reports in a message, however large the cluster.
pub const MAX_REPORTS: usize = 16;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Masking {
    /// Each node has a plain LRU cache of its own blocks.
    Off,
    /// Gossip, and the global cache.
    Cache,
    /// Clients also read and write around slow nodes.
    #[default]
    Full,
    /// The global cache under the policy that Zaki and Forney published, for comparison.
    Paper,
}

/// One node's account of itself.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Report {
    pub node: NodeId,
    /// A later report is greater.
    pub serial: (Boot, u64),
    /// Each hop adds the time for which it held the report, so no clocks need agree.
    pub age_millis: u32,
    /// Zero until the node has served something.
    pub perceived_bandwidth: u64,
    /// The disk's service time for each class of request, or zero if it has met none.
    pub miss_micros: [u32; REQUEST_CLASSES],
    /// How many times longer than its peers the disk takes, while the node counts as slow.
    pub slowness: Option<u16>,
    /// The node is slow, or has just recovered. Such reports are passed on first.
    pub is_news: bool,
}

/// Some blocks of one version of an object.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RunName {
    pub object: ObjectId,
    pub written: Timestamp,
    pub rows: Rows,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CachedRun {
    pub name: RunName,
    /// It has been read more than once.
    pub is_hot: bool,
    /// Travels as the frame's bulk.
    #[serde(skip)]
    pub bytes: Bytes,
}

impl CachedRun {
    pub(crate) fn bulk_part(&mut self) -> (&mut Bytes, usize) {
        let rows = usize::try_from(self.name.rows.len()).unwrap_or(usize::MAX);
        (&mut self.bytes, rows.saturating_mul(BLOCK_BYTES))
    }
}

/// Stands in for the bytes of a version in a reply, which another node probably has in its cache.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Redirect {
    /// The version's place in the reply.
    pub version: u32,
    pub holder: NodeId,
    /// From the owner's index, so the holder need not be trusted.
    pub checksums: Vec<u32>,
}

/// Operations that only a node's certificate allows.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum PeerOperation {
    /// The answer is the callee's reports.
    Gossip(Vec<Report>),
    /// Runs of the caller's to cache, and runs that it has replaced or deleted.
    Place { runs: Vec<CachedRun>, invalid: Vec<RunName> },
}
