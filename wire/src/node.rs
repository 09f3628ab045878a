//! Requests to a storage node, and its replies.

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::block::{BLOCK_BYTES, Linkage, MAX_REQUEST_ROWS, Rows, Run, Version};
use crate::label::{Label, ObjectFacts, Sample};
use crate::map::Roster;
use crate::marks::{Mark, PeerMarks, StartOver};
use crate::masking::{CachedRun, PeerOperation, Redirect, Report, RunName};
use crate::{Boot, Epoch, Message, NodeId, ObjectId, Timestamp};

/// The most entries in a list that a request or a paged reply carries.
pub const MAX_LIST_ENTRIES: usize = 4096;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NodeRequest {
    /// Needed for whatever touches an object's versions.
    pub route: Option<Route>,
    /// Applied before the operation.
    pub settled: Vec<Settled>,
    pub secured: Vec<Secured>,
    pub operation: Operation,
    /// The latest mark that the node is known to have shown. If it has never been there, it is rewound.
    pub seen: Option<Mark>,
}

impl From<Operation> for NodeRequest {
    fn from(operation: Operation) -> Self {
        Self { route: None, settled: Vec::new(), secured: Vec::new(), operation, seen: None }
    }
}

impl NodeRequest {
    pub fn has_notices(&self) -> bool {
        !self.settled.is_empty() || !self.secured.is_empty()
    }
}

/// The sender's view of the node, from its cluster map.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Route {
    pub epoch: Epoch,
    pub boot: Boot,
}

/// The state of these rows at `timestamp` is synced on all live siblings: older versions may go.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Settled {
    pub object: ObjectId,
    pub rows: Rows,
    pub timestamp: Timestamp,
}

/// A logged write is synced on all its nodes. The version that the checks cover must stay.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Secured {
    pub write: Settled,
    /// No check covers a later write than this, so those that were logged in between may go.
    pub covered_through: Timestamp,
}

/// `node` lacks a settled write.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Missed {
    pub node: NodeId,
    pub write: Settled,
}

/// A write that a node holds and has not been told is settled.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Unsettled {
    pub object: ObjectId,
    pub rows: Rows,
    pub timestamp: Timestamp,
    pub linkage: Linkage,
}

impl Unsettled {
    /// The write without its linkage, which is also its place in a listing.
    pub fn place(&self) -> Settled {
        Settled { object: self.object, rows: self.rows, timestamp: self.timestamp }
    }
}

/// A lock session's identifier: the newest shared and exclusive grants.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LockSession {
    pub shared: u64,
    pub exclusive: u64,
}

/// What the node's guard checks against an object's newest lock session, and then raises it to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Annotation {
    pub verify_shared: Option<u64>,
    pub verify_exclusive: u64,
    pub update: LockSession,
}

/// A device request that timestamp ordering governs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Access {
    pub object: ObjectId,
    pub rows: Rows,
    pub timestamp: Timestamp,
    pub annotation: Option<Annotation>,
}

/// The space that a pre-write sets aside for its write.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Room {
    /// The write will store only holes.
    None,
    Ordinary,
    /// For repairs and for freeing space, which must work on a full node.
    Reserve,
    /// As `Ordinary`, and in the log.
    Log,
    /// As `Ordinary`, and as much again for a [`StandIn`].
    StandIn,
}

/// What a write would have stored on a slow node, for another of its nodes to keep meanwhile.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StandIn {
    pub node: NodeId,
    pub position: u8,
    pub runs: Vec<Run>,
}

/// One node's part in a write that leaves the checks as they are.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LoggedWrite {
    pub access: Access,
    /// Otherwise it is its own pre-write, and may be refused as one.
    pub is_pre_written: bool,
    /// For a check's node, the position that the blocks belong to.
    pub record_of: Option<u8>,
    pub linkage: Linkage,
    pub run: Run,
    pub syncs: bool,
    pub label: Label,
}

/// One node's part in a write that needs nothing read. It is its own pre-write, and may be refused as one.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BlindWrite {
    pub access: Access,
    /// It is refused unless all that the node has of the rows is a settled hole.
    pub needs_holes: bool,
    pub linkage: Linkage,
    pub runs: Vec<Run>,
    pub syncs: bool,
    pub label: Label,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Operation {
    /// The newest version of each block.
    Read(Access),
    /// The same without redirects, after a holder has failed to deliver.
    ReadHere(Access),
    /// Follows redirects. The answer has all the runs or none.
    ReadCached {
        owner: NodeId,
        runs: Vec<RunName>,
    },
    /// A promise to accept the write with this timestamp.
    PreWrite(Access, Room),
    ReadAndPreWrite(Access, Room),
    /// A pre-write that also describes every kept version, without its bytes.
    Inspect(Access),
    /// The same as a read, which promises nothing.
    Describe(Access),
    /// The versions with the given timestamps, if they are still kept.
    Fetch {
        object: ObjectId,
        versions: Vec<(Rows, Timestamp)>,
    },
    /// The same for those that the node keeps as a stand-in.
    FetchSpares {
        object: ObjectId,
        versions: Vec<(Rows, Timestamp)>,
    },
    Write {
        object: ObjectId,
        timestamp: Timestamp,
        linkage: Linkage,
        runs: Vec<Run>,
        stand_in: Option<Box<StandIn>>,
        /// The answer waits until all that was acknowledged is durable, this included.
        syncs: bool,
        label: Option<Label>,
    },
    Log(LoggedWrite),
    WriteBlind(BlindWrite),
    /// Withdraws a pre-write.
    Release {
        object: ObjectId,
        timestamp: Timestamp,
    },
    /// Records what other nodes missed, then makes all that was acknowledged durable.
    Sync {
        missed: Vec<Missed>,
    },
    /// The rows that may hold something, at most `limit` ranges of them.
    /// The timestamp is that after which the asker knows its own writes to be whole.
    Survey {
        access: Access,
        limit: u32,
    },
    /// Carries only the request's notices.
    Notify,
    /// Is refused if the node knows of a later epoch than the request's.
    Confirm,
    /// Asks the node's lock manager for blocks of a file. `rows` counts the file's blocks.
    Lock {
        object: ObjectId,
        rows: Rows,
        timestamp: Timestamp,
        is_exclusive: bool,
    },
    /// Gives up every lock with this timestamp.
    Unlock(Timestamp),
    /// Does nothing, so that a client can time the answer.
    Probe {
        seems_slow: bool,
    },
    Status,
    Peer(PeerOperation),
    Admin(AdminOperation),
}

/// Operations that a client's certificate does not allow.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum AdminOperation {
    /// Waits until no write from an older epoch can still arrive, then lists from `after` on.
    ListUnsettled {
        after: Option<Settled>,
        only_abandoned: bool,
    },
    /// The rows after these that have secured writes in the log.
    ListLogged {
        after: Option<(ObjectId, Rows)>,
    },
    ListMissed {
        node: NodeId,
        after: Option<Settled>,
    },
    /// The rows that this node knows it lacks.
    ListStale {
        after: Option<(ObjectId, Rows)>,
    },
    /// Durably notes writes that this node may lack (`doubted`) or does lack (`stale`).
    Mark {
        doubted: Vec<Unsettled>,
        stale: Vec<Settled>,
    },
    ForgetMissed(Vec<Missed>),
    /// Frees what was kept in the stead of `node` under epochs before this one.
    StandDown {
        node: NodeId,
        before: Epoch,
    },
    /// Under the route's epoch all nodes are up, and none has spares or records of missed writes.
    StopAgeingHoles,
    /// Deletes part or all of these objects; the reply says whether more is left.
    Delete(Vec<Range<ObjectId>>),
    /// The objects above `after` that hold anything.
    ListObjects {
        after: ObjectId,
    },
    /// The parts of a metadata backup come in order.
    PutBackup {
        id: BackupId,
        offset: u64,
        bytes: Vec<u8>,
        is_last: bool,
    },
    /// Adds to the changes since a backup, which need not be whole yet.
    AppendChanges {
        id: BackupId,
        offset: u64,
        bytes: Vec<u8>,
    },
    GetChanges {
        id: BackupId,
        offset: u64,
    },
    ListBackups,
    GetBackup {
        id: BackupId,
        offset: u64,
    },
    AddFault(Fault),
    ClearFaults,
    /// Damages up to this many stored blocks, leaving their checksums as they were.
    Corrupt {
        blocks: u32,
    },
    /// Is ignored if the node has a later one.
    SetRoster(Roster),
    GetRoster,
    /// Waits until no write from an older epoch can still arrive, then lists the rows that were written
    /// after the cursor. Without one it lists nothing, and has the node begin to keep track.
    ListChanges {
        after: Option<u64>,
    },
    /// Durably makes this timestamp and all earlier ones late. A new store knows none of those that the old one accepted.
    RaiseLowWater(Timestamp),
    /// As `ListObjects`, with all that is known of each, and with those of which only a label is left.
    DescribeObjects {
        after: ObjectId,
    },
    /// The first of the object's extents, and its last block.
    Sample(ObjectId),
    Remember(PeerMarks),
    GetMarks,
    /// The reply says whether it must be sent again.
    StartOver(StartOver),
    /// Takes part or all of an object out of use, and keeps its blocks; the reply says whether more is left.
    Shelve(ObjectId),
    ListShelved {
        after: Option<(ObjectId, Rows)>,
    },
    /// Frees the shelved blocks in these rows, except where the node has nothing in their place yet.
    DropShelved(Vec<(ObjectId, Rows)>),
    /// Puts the shelved blocks in these rows back to use, where the node is waiting for their blocks.
    Unshelve(Vec<(ObjectId, Rows)>),
    /// The same where it has holes, for objects that a restore has made files of.
    Reinstate(Vec<(ObjectId, Rows)>),
}

/// Names a metadata backup. A later one is greater.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct BackupId {
    pub epoch: Epoch,
    /// The last commit in it.
    pub sequence: u64,
    pub taken: crate::meta::Time,
}

/// An entry in the disk model's schedule.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Fault {
    pub effect: FaultEffect,
    pub after: Duration,
    pub lasting: Option<Duration>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum FaultEffect {
    Factor(f64),
    Bandwidth {
        bytes_per_second: u64,
    },
    Seek(Duration),
    /// No disk request completes.
    Stall,
    /// Every disk request fails.
    Error,
}

/// Reads and writes have separate credits, so that reads waiting for a write never block it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Lane {
    Read,
    Write,
}

fn total_rows(ranges: impl Iterator<Item = Rows>) -> u64 {
    ranges.map(Rows::len).fold(0, u64::saturating_add)
}

impl Operation {
    /// The credit that the operation takes while it is at the node, in bytes.
    pub fn cost(&self) -> Option<(Lane, u64)> {
        let bytes = |rows: u64| (rows.min(MAX_REQUEST_ROWS) + 1) * BLOCK_BYTES as u64;
        match self {
            Self::Read(access) | Self::ReadHere(access) | Self::ReadAndPreWrite(access, _) => {
                Some((Lane::Read, bytes(access.rows.len())))
            }
            Self::ReadCached { runs, .. } => {
                Some((Lane::Read, bytes(total_rows(runs.iter().map(|run| run.rows)))))
            }
            Self::Peer(PeerOperation::Place { runs, .. }) => {
                Some((Lane::Write, bytes(total_rows(runs.iter().map(|run| run.name.rows)))))
            }
            Self::PreWrite(..) | Self::Inspect(_) | Self::Describe(_) | Self::Survey { .. } => {
                Some((Lane::Read, bytes(0)))
            }
            // Without a pre-write it may have to wait its turn, as a read does.
            Self::Log(write) => Some((
                if write.is_pre_written { Lane::Write } else { Lane::Read },
                bytes(write.run.rows.len()),
            )),
            Self::WriteBlind(write) => Some((Lane::Read, bytes(write.access.rows.len()))),
            Self::Fetch { versions, .. } | Self::FetchSpares { versions, .. } => {
                Some((Lane::Write, bytes(total_rows(versions.iter().map(|(rows, _)| *rows)))))
            }
            Self::Write { runs, stand_in, .. } => {
                let spares = stand_in.iter().flat_map(|stand_in| &stand_in.runs);
                Some((Lane::Write, bytes(total_rows(runs.iter().chain(spares).map(|run| run.rows)))))
            }
            Self::Release { .. }
            | Self::Sync { .. }
            | Self::Notify
            | Self::Confirm
            | Self::Lock { .. }
            | Self::Unlock(_)
            | Self::Probe { .. }
            | Self::Status
            | Self::Peer(PeerOperation::Gossip(_))
            | Self::Admin(_) => None,
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NodeReply {
    /// How many bytes the caller may have outstanding in each lane.
    pub credit_bytes: u64,
    /// The nodes that gossip says are slow, and how many times slower than the rest.
    pub slow_nodes: Vec<(NodeId, u16)>,
    /// No timestamp that the node has accepted is later. A client that keeps up with it is seldom late.
    pub newest_nanos: u64,
    /// The node has room for all that its clients can have unwritten.
    pub is_roomy: bool,
    /// How many of every 255 small writes the caller should log here. It falls as the log fills.
    pub log_share: u8,
    pub result: Result<Answer, Refusal>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Answer {
    Done,
    /// Answers reads and pre-writes. `held_rows` counts the rows that are not holes.
    Versions {
        versions: Vec<Version>,
        held_rows: u64,
        redirects: Vec<Redirect>,
    },
    /// No version that the node had of the rows, outside its log, is later than `covered_through`.
    Logged {
        held_rows: u64,
        covered_through: Timestamp,
    },
    Cached(Vec<CachedRun>),
    Reports(Vec<Report>),
    /// Nothing is said about rows from `surveyed_to` on.
    Occupied {
        ranges: Vec<Rows>,
        surveyed_to: u64,
    },
    Status(Box<NodeStatus>),
    Objects(Vec<ObjectId>),
    Facts(Vec<ObjectFacts>),
    Samples(Vec<Sample>),
    /// With the length of the changes since each.
    Backups(Vec<(BackupId, u64)>),
    Bytes(Vec<u8>),
    Unsettled(Vec<Unsettled>),
    Missed(Vec<Missed>),
    Rows(Vec<(ObjectId, Rows)>),
    Step {
        more: bool,
    },
    Corrupted {
        blocks: u32,
    },
    Roster(Roster),
    Changes {
        written: Vec<(ObjectId, Rows)>,
        cursor: u64,
    },
    Marks(Option<PeerMarks>),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Refusal {
    #[error("a later operation came first")]
    Late(Timestamp),
    #[error("the cluster map has moved on to epoch {0}")]
    OldEpoch(Epoch),
    #[error("the node has restarted")]
    Restarted,
    #[error("the lock session was superseded")]
    Fenced(LockSession),
    #[error("the pre-write has expired")]
    Expired,
    #[error("the node's queue is full")]
    Busy,
    #[error("the node is full")]
    NoSpace,
    #[error("the node's disk has failed: {0}")]
    Failed(String),
    #[error("this certificate's role may not do that")]
    Forbidden,
    #[error("invalid request: {0}")]
    Invalid(String),
    #[error("the node's store is an old copy")]
    Rewound,
    #[error("the node's log is full")]
    LogFull,
    #[error("the rows are not empty")]
    Occupied,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct NodeStatus {
    pub boot: Boot,
    pub epoch: Epoch,
    /// Why the node has stopped acknowledging, if it has.
    pub failure: Option<String>,
    pub capacity_bytes: u64,
    /// Its capacity if nothing else took space on its disk.
    pub size_bytes: u64,
    pub used_bytes: u64,
    /// Bytes a second of service time, cache hits included.
    pub perceived_bandwidth: u64,
    /// How many times longer than its peers' the disk takes, while the node counts as slow.
    pub slowness: Option<u16>,
    /// A client finds it slow to answer.
    pub seems_slow: bool,
    /// For how long each of those two has held without a break.
    pub slow_for: Duration,
    pub seemed_slow_for: Duration,
    pub cache: CacheStatus,
    pub served: Served,
    pub queued_bytes: u64,
    pub faults: Vec<Fault>,
    pub unsettled_writes: u64,
    /// Some have been unsettled for longer than a live writer would leave them.
    pub has_abandoned_writes: bool,
    pub stale_rows: u64,
    /// The nodes for which this one holds records of missed writes, and the rows in those.
    pub missed_by: Vec<(NodeId, u64)>,
    /// Counts the reads and writes of clients, so that repairs can make way for them.
    pub client_requests: u64,
    /// Blocks that were found damaged and rewritten since the node started.
    pub repaired_blocks: u64,
    pub roster_version: Epoch,
    pub mark: Mark,
    /// It has never been at the mark that the request had.
    pub is_rewound: bool,
    /// The latest that it has been told of.
    pub metadata_mark: Option<Mark>,
    /// Part of `used_bytes` that nobody may read.
    pub shelved_bytes: u64,
    /// Part of `used_bytes` that awaits folding, and the most that the log may hold just now.
    pub logged_bytes: u64,
    pub log_limit_bytes: u64,
    /// Part of `used_bytes` that is kept in the stead of these nodes.
    pub stand_in_bytes: u64,
    pub stands_in_for: Vec<NodeId>,
    /// It has had no `StopAgeingHoles` since the map last changed.
    pub ages_holes: bool,
    /// The release that it runs.
    pub version: String,
}

impl NodeStatus {
    pub fn is_slow(&self) -> bool {
        self.slowness.is_some() || self.seems_slow
    }

    /// Whether the log should be folded even while clients are busy.
    pub fn is_log_filling(&self) -> bool {
        self.logged_bytes > self.log_limit_bytes / 2
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct CacheStatus {
    pub local_hits: u64,
    /// Reads of other nodes' blocks that this one has answered.
    pub global_hits: u64,
    pub misses: u64,
    pub local_bytes: u64,
    pub global_bytes: u64,
}

/// Sums over the requests that moved blocks, since the node started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Served {
    pub requests: u64,
    pub bytes: u64,
    /// From arrival to answer.
    pub micros: u64,
}

impl Message for NodeRequest {
    fn bulk_parts(&mut self) -> Vec<(&mut Bytes, usize)> {
        match &mut self.operation {
            Operation::Write { runs, stand_in, .. } => {
                let spares = stand_in.iter_mut().flat_map(|stand_in| &mut stand_in.runs);
                runs.iter_mut().chain(spares).filter_map(Run::bulk_part).collect()
            }
            Operation::Log(write) => Vec::from_iter(write.run.bulk_part()),
            Operation::WriteBlind(write) => write.runs.iter_mut().filter_map(Run::bulk_part).collect(),
            Operation::Peer(PeerOperation::Place { runs, .. }) => {
                runs.iter_mut().map(CachedRun::bulk_part).collect()
            }
            _ => Vec::new(),
        }
    }
}

impl Message for NodeReply {
    fn bulk_parts(&mut self) -> Vec<(&mut Bytes, usize)> {
        match &mut self.result {
            Ok(Answer::Versions { versions, .. }) => {
                versions.iter_mut().filter_map(|version| version.run.bulk_part()).collect()
            }
            Ok(Answer::Cached(runs)) => runs.iter_mut().map(CachedRun::bulk_part).collect(),
            _ => Vec::new(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::FrameError;
    use crate::block::{Blocks, Content};

    fn write_of(bytes: Bytes) -> NodeRequest {
        let checksums = vec![0; bytes.len() / BLOCK_BYTES];
        let rows = Rows::new(0, checksums.len() as u64);
        let runs = vec![Run { rows, content: Content::Blocks(Blocks { stamps: vec![], checksums, bytes }) }];
        let operation = Operation::Write {
            object: ObjectId(2),
            timestamp: Timestamp::ZERO,
            linkage: Linkage::default(),
            runs,
            stand_in: None,
            syncs: false,
            label: None,
        };
        operation.into()
    }

    #[test]
    fn bulk_bytes_are_never_copied() {
        let bytes = Bytes::from(vec![9; 8 * BLOCK_BYTES]);
        let frame = write_of(bytes.clone()).to_frame().unwrap();
        assert!(frame.header.len() < 100);
        let mut decoded = NodeRequest::from_frame(frame).unwrap();
        assert_eq!(decoded.bulk_parts()[0].0.as_ptr(), bytes.as_ptr());
    }

    #[test]
    fn wrong_lengths_are_refused() {
        let mut frame = write_of(vec![0; BLOCK_BYTES].into()).to_frame().unwrap();
        frame.bulk[0].truncate(100);
        assert_eq!(NodeRequest::from_frame(frame).unwrap_err(), FrameError::Length);
        assert!(matches!(write_of(vec![0; 3 << 20].into()).to_frame(), Err(FrameError::TooLarge { .. })));
    }
}
