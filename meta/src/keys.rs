//! The tables. `docs/format.md` gives their values.

use stripefs_kv::Key;
use stripefs_wire::meta::{Name, TICKET_SLOTS};
use stripefs_wire::{ObjectId, SessionId, SiteId};

pub const ABANDONED: u8 = b'a';
pub const BATCHES: u8 = b'b';
pub const COUNTERS: u8 = b'c';
pub const CURSOR: u8 = b'd';
pub const ENTRY: u8 = b'e';
pub const CENSUS: u8 = b'f';
pub const GARBAGE: u8 = b'g';
pub const HISTORY: u8 = b'h';
pub const INODE: u8 = b'i';
pub const UNCHECKED: u8 = b'j';
pub const DAMAGE: u8 = b'k';
pub const LINK_TARGET: u8 = b'l';
pub const CLUSTER: u8 = b'm';
pub const NODE_MARK: u8 = b'n';
pub const ORPHAN: u8 = b'o';
// A mirror of etcd keeps its position in `p`.
pub const HEARSAY: u8 = b'q';
pub const LOG: u8 = b'r';
pub const SESSION: u8 = b's';
pub const TICKET: u8 = b't';
pub const UNKNOWN: u8 = b'u';
pub const SCRUB: u8 = b'v';
pub const WRITER: u8 = b'w';
pub const XATTR: u8 = b'x';

// Only a cluster that is one of several sites has these.
pub const CLAIM: u8 = b'C';
pub const DOUBT: u8 = b'D';
pub const EDITION: u8 = b'E';
pub const SITE_LOG: u8 = b'L';
pub const SITE_MARK: u8 = b'M';
pub const DEBT: u8 = b'N';
pub const SITE_POSITION: u8 = b'P';
pub const REWOUND_SITE: u8 = b'R';
pub const SITE: u8 = b'S';

pub fn of(table: u8, inode: ObjectId) -> Key {
    Key::table(table).number(inode.0)
}

pub fn entry(at: &Name) -> Key {
    of(ENTRY, at.directory).bytes(&at.name)
}

pub fn cursor(directory: ObjectId, cursor: u64) -> Key {
    of(CURSOR, directory).number(cursor)
}

pub fn session(table: u8, session: SessionId) -> Key {
    Key::table(table).number(session.0)
}

/// A session's rows in [`TICKET`] past its ticket slots: which changes of its last batch were refused,
/// and that it expired with files open.
pub const REFUSALS_SLOT: u8 = 64;
pub const LAPSED_SLOT: u8 = 65;
const _: () = assert!(TICKET_SLOTS <= REFUSALS_SLOT, "more ticket slots need another format");

pub fn ticket(of: SessionId, slot: u8) -> Key {
    session(TICKET, of).number(slot.into())
}

pub fn of_site(table: u8, site: SiteId) -> Key {
    Key::table(table).number(site.0.into())
}

/// The keys of `table` whose first number is above `number`.
pub fn after(table: u8, number: u64) -> std::ops::Range<Key> {
    Key::table(table).number(number).prefixed().end..Key::table(table).prefixed().end
}
