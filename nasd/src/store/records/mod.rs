//! All that a node stores beside its blocks, as format 2 lays it out. `docs/format.md` says which table has what.
//!
//! The list here alone decides the stored bytes, and nothing that it omits can be saved. When a listed wire
//! type gains a field or a variant, the list stops compiling. A new field is then `unstored` or calls for a
//! new format. Identifiers such as `NodeId` are only numbers, and stay shared with the wire.

#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use bytes::Bytes;
use stripefs_kv::{Decode, Encode, RecordFormat, Records, StorageError, Transaction, record};
use stripefs_wire::block::{Linkage, Rows};
use stripefs_wire::label::{Label, SizeNote};
use stripefs_wire::map::{LayoutSpec, Placement, Roster};
use stripefs_wire::marks::{Mark, PeerMarks};
use stripefs_wire::meta::Time;
use stripefs_wire::node::{BackupId, LockSession};
use stripefs_wire::{Boot, Epoch, GroupId, NodeId, Serial, SessionId, Timestamp};

use super::extent::{Extent, Held};

/// Version 2 of the records, which only adds tables to version 1.
pub enum Format2 {}

impl RecordFormat for Format2 {}

impl Records<Format2> for dyn Transaction + '_ {}

pub fn encode(record: &impl Encode<Format2>) -> Bytes {
    Format2::encode(record)
}

pub fn decode<T: Decode<Format2>>(bytes: &[u8]) -> Result<T, StorageError> {
    Format2::decode(bytes)
}

#[derive(Clone, Copy, Debug, Default)]
pub struct NodeRecord {
    pub boot: Boot,
    /// No timestamp above this has been accepted. It is the low-water mark after a restart.
    pub ceiling_nanos: u64,
}

/// One block of a logged write. Its stamp is the write's timestamp, which is in the key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LogEntry {
    pub address: u64,
    pub checksum: u32,
    /// The position that the block belongs to, unless that is this node's.
    pub record_of: Option<u8>,
    pub is_shelved: bool,
}

/// Whose blocks a stand-in keeps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stead {
    pub node: NodeId,
    pub position: u8,
    /// Of the map under which they were written.
    pub epoch: Epoch,
    pub is_settled: bool,
}

/// Pairs of a length and an owner count. More than one owner is room for snapshots.
pub type Owners = Vec<(u16, u16)>;

record! { Format2:
    struct NodeRecord { boot: Boot, ceiling_nanos: u64 };
    struct Extent { rows: Rows, written: Timestamp, held: Held, outdated_by: Option<Timestamp> };
    enum Held {
        0 => Hole,
        1 => Missing,
        2 => Blocks { address: u64, stamps: Vec<Timestamp>, checksums: Vec<u32> },
    };
    struct LogEntry { address: u64, checksum: u32, record_of: Option<u8>, is_shelved: bool };
    struct Stead { node: NodeId, position: u8, epoch: Epoch, is_settled: bool };

    struct Rows { start: u64, end: u64 };
    struct Timestamp { nanos: u64, client: SessionId };
    struct Linkage { written: Vec<NodeId>, missed: Vec<NodeId> };
    struct LockSession { shared: u64, exclusive: u64 };
    struct Roster { version: Epoch, addresses: Vec<String>, groups: Vec<Vec<NodeId>>, revoked: Vec<Serial> };
    struct BackupId { epoch: Epoch, sequence: u64, taken: Time };
    struct Time { seconds: i64, nanos: u32 };

    struct Label { placement: Placement, note: SizeNote };
    struct SizeNote { writer: u64, content_revision: u64, cuts: u64, size: u64 };
    struct Placement { layout: LayoutSpec, group: GroupId };
    struct LayoutSpec { scheme: u8, data_units: u8, check_units: u8, width: u16, unit_rows: u16 };
    struct PeerMarks { metadata: Mark, nodes: BTreeMap<NodeId, Mark> };
    struct Mark { start: u64, id: u64, changes: u64 };
}
