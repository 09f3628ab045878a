//! The bytes of format 1. A failure here means that existing stores would be misread.

use stripefs_kv::{Decode, Encode};
use stripefs_wire::block::{Linkage, Rows};
use stripefs_wire::map::Roster;
use stripefs_wire::meta::Time;
use stripefs_wire::node::{BackupId, LockSession};
use stripefs_wire::{Boot, Epoch, NodeId, Serial, SessionId, Timestamp};

use super::{Format2, LogEntry, NodeRecord, Owners, Stead, decode, encode};
use crate::store::extent::{Extent, Held};

#[track_caller]
fn pin<T: Encode<Format2> + Decode<Format2>>(record: T, expected: &str) {
    let bytes = encode(&record);
    assert_eq!(String::from_iter(bytes.iter().map(|byte| format!("{byte:02x}"))), expected);
    assert_eq!(encode(&decode::<T>(&bytes).unwrap()), bytes);
    assert!((0..bytes.len()).all(|length| decode::<T>(&bytes[..length]).is_err()));
}

fn timestamp(client: u64) -> Timestamp {
    Timestamp { nanos: 1 << 40, client: SessionId(client) }
}

#[test]
fn extents_keep_their_bytes() {
    let extent = |held| Extent::new(Rows::new(200, 202), timestamp(1), held);
    let held =
        Held::Blocks { address: 300, stamps: vec![timestamp(2), timestamp(3)], checksums: vec![4, u32::MAX] };
    let linkage = Linkage { written: vec![NodeId(5), NodeId(600)], missed: vec![NodeId(7)] };
    pin(
        Extent { outdated_by: Some(timestamp(8)), ..extent(held) },
        "c801ca018080808080200102ac020280808080802002808080808020030204ffffffff0f0180808080802008",
    );
    pin(extent(Held::Missing), "c801ca01808080808020010100");
    pin((extent(Held::Hole), linkage), "c801ca018080808080200100000205d8040107");
}

#[test]
fn log_entries_keep_their_bytes() {
    let entry = LogEntry { address: 300, checksum: 4, record_of: Some(3), is_shelved: false };
    pin((entry, Some(Linkage { written: vec![NodeId(5)], missed: Vec::new() })), "ac020401030001010500");
    pin((LogEntry { record_of: None, is_shelved: true, ..entry }, None::<Linkage>), "ac0204000100");
}

#[test]
fn a_stand_ins_note_keeps_its_bytes() {
    pin(Stead { node: NodeId(300), position: 3, epoch: Epoch(200), is_settled: true }, "ac0203c80101");
}

#[test]
fn the_small_tables_and_a_backups_seal_keep_their_bytes() {
    pin((), "");
    pin(timestamp(200), "808080808020c801");
    pin(LockSession { shared: 200, exclusive: 2 }, "c80102");
    pin::<Owners>(vec![(200, 1), (56, 0)], "02c801013800");
    pin(NodeRecord { boot: Boot(200), ceiling_nanos: 1 << 40 }, "c801808080808020");
    let roster = Roster {
        version: Epoch(200),
        addresses: vec!["host:1".into(), String::new()],
        groups: vec![vec![NodeId(0), NodeId(300)]],
        revoked: vec![Serial(u64::MAX)],
    };
    pin(roster, "c8010206686f73743a3100010200ac0201ffffffffffffffffff01");
    let taken = Time { seconds: -3, nanos: 400 };
    pin((BackupId { epoch: Epoch(200), sequence: 2, taken }, 5000_u64), "c801020590038827");
}
