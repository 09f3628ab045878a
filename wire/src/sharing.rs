//! What lets several clients use one file or directory: rights, their recall, and file locks.

use serde::{Deserialize, Serialize};

use crate::meta::{Change, Time};
use crate::sites::Spans;
use crate::{ObjectId, SessionId};

/// The most changes in a batch. The place of each fits a byte.
pub const MAX_BATCH_CHANGES: usize = 256;

/// What a session may do with an inode without asking, until the right is recalled or its lease ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Right {
    /// Remember its attributes, and its contents or entries.
    Cache,
    /// Write a file straight to the nodes, beside other writers.
    Share,
    /// Buffer writes to a file.
    Write,
    /// Change a directory's entries, and tell the service later.
    Shallow,
    /// The same for a directory and all that is under it.
    Deep,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Recall {
    /// Rises with each recall.
    pub serial: u64,
    pub inode: ObjectId,
    pub right: Right,
    /// Another writer would be content to share the file.
    pub offers_sharing: bool,
}

/// What a writer asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Claim {
    /// The file to itself if nobody else is writing it, and otherwise a share.
    Any,
    Exclusive,
    /// The file to itself, unless that would disturb a writer.
    IfIdle,
}

/// A change that a mount has already made under its control.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Deferred {
    pub time: Time,
    /// The inode that it makes, removes, moves or changes. A new one has a number from the session's reservation.
    pub subject: ObjectId,
    /// The new inode is a directory, and comes under the session's deep control.
    pub takes_control: bool,
    pub change: Change,
}

/// A sharer's account of what it has written.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Extension {
    pub inode: ObjectId,
    /// The file is at least this long.
    pub size: u64,
    pub gained_blocks: i64,
    pub modified: Option<Time>,
    /// For other sites: the blocks that it may have changed since its last account.
    pub written: Spans,
    /// The session gives up its share.
    pub last: bool,
    /// It has lost writes to the file, which must then take no other's place.
    pub is_incomplete: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum LockKind {
    Shared,
    Exclusive,
    Unlock,
}

/// An advisory lock, from `fcntl` or `flock`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FileLock {
    pub inode: ObjectId,
    /// The kernel's name for the process or the open file. It means something only within one session.
    pub owner: u64,
    pub pid: u32,
    pub first: u64,
    pub last: u64,
    pub kind: LockKind,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum LockOperation {
    /// Each answers with a lock that is in the way, if there is one.
    Test,
    /// A request is refused if a later one from its session has come first.
    Set { sequence: u64 },
    /// The answer is held back for up to this long while a lock is in the way.
    Await { millis: u32 },
}

pub type HeldLock = (SessionId, FileLock);
