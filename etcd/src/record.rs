//! The bytes of a record in the log: a run of commits, and its checksum. Pure.

use std::collections::BTreeMap;

use crc_fast::crc32_iscsi;
use serde::{Deserialize, Serialize};
use stripefs_kv::{Key, StorageError, decode, encode};

/// New values by key; `None` deletes.
pub type Changes = BTreeMap<Key, Option<Vec<u8>>>;

/// A place in the log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Position {
    /// The number of the last commit.
    pub sequence: u64,
    /// The lease under which that was made.
    pub term: i64,
    /// About what all commits so far have cost etcd.
    pub log_bytes: u64,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Record {
    /// The number of its first commit.
    pub first: u64,
    /// The term of the commit before that. A restored log may use the same numbers again.
    pub earlier_term: i64,
    pub last: Position,
    pub changes: Changes,
}

impl Record {
    pub fn sealed(&self) -> Vec<u8> {
        let body = encode(self);
        [&body[..], &crc32_iscsi(&body).to_le_bytes()].concat()
    }

    pub fn unseal(sealed: &[u8]) -> Result<Self, StorageError> {
        match sealed.split_last_chunk() {
            Some((body, sum)) if crc32_iscsi(body).to_le_bytes() == *sum => decode(body),
            _ => Err(StorageError::Damaged("a record of the log in etcd fails its checksum".into())),
        }
    }
}
