//! The index's tables. `docs/format.md` gives their values.

use stripefs_kv::Key;
use stripefs_wire::block::Rows;
use stripefs_wire::{NodeId, ObjectId, Timestamp};

pub const SETTLED: u8 = b'b';
pub const LOG: u8 = b'd';
pub const GUARD: u8 = b'g';
pub const HISTORY: u8 = b'h';
pub const COPY: u8 = b'j';
pub const SHELVED: u8 = b'k';
pub const LABEL: u8 = b'l';
pub const MISSED: u8 = b'm';
pub const NODE: u8 = b'n';
pub const OWNERS: u8 = b'o';
pub const PEERS: u8 = b'p';
pub const ROSTER: u8 = b'r';
pub const STALE: u8 = b's';
pub const STAND_IN: u8 = b't';
pub const UNSETTLED: u8 = b'u';
pub const HALF_SHELVED: u8 = b'w';

pub fn object(table: u8, object: ObjectId) -> Key {
    Key::table(table).number(object.0)
}

pub fn stale(id: ObjectId, rows: Rows) -> Key {
    object(STALE, id).number(rows.start).number(rows.end)
}

pub fn unsettled(id: ObjectId, first_row: u64, written: Timestamp) -> Key {
    object(UNSETTLED, id).number(first_row).number(written.nanos).number(written.client.0)
}

pub fn missed(node: NodeId, id: ObjectId, rows: Rows) -> Key {
    Key::table(MISSED).number(node.0.into()).number(id.0).number(rows.start).number(rows.end)
}
