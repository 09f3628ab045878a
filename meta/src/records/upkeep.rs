//! Known damage, and how far the scheduled scrub has got.

use stripefs_kv::record;
use stripefs_wire::ObjectId;
use stripefs_wire::block::Rows;
use stripefs_wire::health::Damage;
use stripefs_wire::meta::Time;

use super::format::Format2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ScrubRecord {
    /// When the last one ended, or when the store was first opened.
    pub since: Time,
    pub has_ever_ended: bool,
    /// The file and the row that the one under way goes on with.
    pub cursor: Option<(ObjectId, u64)>,
}

record! { Format2:
    struct Damage { rows: Rows, depth: u8, slots: u32, is_beyond_repair: bool };
    struct ScrubRecord { since: Time, has_ever_ended: bool, cursor: Option<(ObjectId, u64)> };
}
