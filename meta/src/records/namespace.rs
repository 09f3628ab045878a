//! Inodes, names, writers, sessions and counters.

use std::collections::BTreeSet;
use std::ops::Range;

use stripefs_kv::record;
use stripefs_wire::map::{LayoutSpec, Placement};
use stripefs_wire::meta::{Attributes, Kind, SessionKind, Time};
use stripefs_wire::node::LockSession;
use stripefs_wire::sharing::Right;
use stripefs_wire::{GroupId, ObjectId, SessionId};

use super::format::Format2;

#[derive(Clone, Debug)]
pub struct Inode {
    pub attributes: Attributes,
    /// Of a directory.
    pub last_cursor: u64,
}

/// What a name in a directory leads to.
#[derive(Clone, Copy)]
pub struct Binding {
    pub inode: ObjectId,
    pub cursor: u64,
}

pub enum Writers {
    One { session: SessionId, durable_size: u64 },
    Several(BTreeSet<SessionId>),
}

impl Writers {
    pub fn rights(self) -> Vec<(SessionId, Right)> {
        match self {
            Self::One { session, .. } => vec![(session, Right::Write)],
            Self::Several(sessions) => sessions.into_iter().map(|session| (session, Right::Share)).collect(),
        }
    }
}

/// What the metadata knew of a file when it was restored. It is kept until the size has been checked.
#[derive(Clone, Copy, Default)]
pub struct Unchecked {
    /// The exclusive lock session.
    pub writer: u64,
    pub content_revision: u64,
    pub size: u64,
    pub durable_size: u64,
    /// It had no holes.
    pub is_dense: bool,
    /// It had a writer then, or is known to have had one since.
    pub was_open: bool,
}

#[derive(Default)]
pub struct Batches {
    pub unused_numbers: Range<ObjectId>,
    pub count: u64,
    /// What the last batch touched, in case it is sent again.
    pub touched: Vec<Attributes>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Counters {
    pub next_inode: u64,
    /// Durable before any number below it is used, so that a crash never reuses one.
    pub inode_limit: u64,
    pub inodes: u64,
    pub last_session: u64,
    pub last_garbage: u64,
}

record! { Format2:
    struct Inode { attributes: Attributes, last_cursor: u64 };
    struct Binding { inode: ObjectId, cursor: u64 };
    enum Writers {
        0 => One { session: SessionId, durable_size: u64 },
        1 => Several(sessions: BTreeSet<SessionId>),
    };
    struct Unchecked { writer: u64, content_revision: u64, size: u64, durable_size: u64, is_dense: bool, was_open: bool };
    struct Batches { unused_numbers: Range<ObjectId>, count: u64, touched: Vec<Attributes> };
    struct Counters { next_inode: u64, inode_limit: u64, inodes: u64, last_session: u64, last_garbage: u64 };

    struct Attributes {
        inode: ObjectId,
        kind: Kind,
        permissions: u16,
        links: u32,
        uid: u32,
        gid: u32,
        device: u32,
        size: u64,
        blocks: u64,
        accessed: Time,
        modified: Time,
        changed: Time,
        created: Time,
        revision: u64,
        content_revision: u64,
        xattr_bytes: u32,
        placement: Option<Placement>,
        parent: Option<ObjectId>,
        lock_session: LockSession,
        sharers: u16,
        is_abandoned: bool,
        may_cache: bool,
    };
    enum Kind {
        0 => File,
        1 => Directory,
        2 => Symlink,
        3 => Fifo,
        4 => Socket,
        5 => CharacterDevice,
        6 => BlockDevice,
    };
    struct Time { seconds: i64, nanos: u32 };
    struct Placement { layout: LayoutSpec, group: GroupId };
    struct LayoutSpec { scheme: u8, data_units: u8, check_units: u8, width: u16, unit_rows: u16 };
    struct LockSession { shared: u64, exclusive: u64 };
    enum SessionKind { 0 => Mount, 1 => Tool, 2 => Healer, 3 => Library };
    enum Right { 0 => Cache, 1 => Share, 2 => Write, 3 => Shallow, 4 => Deep };
}
