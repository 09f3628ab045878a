//! What the index records about a run of blocks.

use std::ops::Range;

use bytes::Bytes;
use stripefs_kv::StorageError;
use stripefs_wire::block::{Blocks, Content, Linkage, Logged, MAX_REQUEST_ROWS, Rows, Run, Version};
use stripefs_wire::masking::RunName;
use stripefs_wire::{ObjectId, Timestamp};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Extent {
    pub rows: Rows,
    pub written: Timestamp,
    pub held: Held,
    /// A settled write that this node was told it missed. The blocks stay, since it may have been told too much.
    pub outdated_by: Option<Timestamp>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Held {
    Hole,
    Missing,
    Blocks { address: u64, stamps: Vec<Timestamp>, checksums: Vec<u32> },
}

/// An extent, with its linkage record while it is unsettled.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Kept {
    pub extent: Extent,
    pub linkage: Option<Linkage>,
    pub logged: Option<Logged>,
}

impl Extent {
    pub fn new(rows: Rows, written: Timestamp, held: Held) -> Self {
        Self { rows, written, held, outdated_by: None }
    }

    /// What the cache calls its blocks.
    pub fn name(&self, object: ObjectId) -> RunName {
        RunName { object, written: self.written, rows: self.rows }
    }

    /// The place of the extent among the versions of its rows.
    pub fn rank(&self) -> Timestamp {
        self.outdated_by.unwrap_or(self.written)
    }

    /// Whether the rows must be copied from other nodes.
    pub fn is_stale(&self) -> bool {
        self.held == Held::Missing || self.outdated_by.is_some()
    }

    /// Whether it says nothing but when the rows became a hole.
    pub fn is_plain_hole(&self) -> bool {
        self.held == Held::Hole && self.outdated_by.is_none()
    }

    /// The extent as a reader may see it.
    pub fn shown(self) -> Self {
        match self.outdated_by {
            Some(write) => Self::new(self.rows, write, Held::Missing),
            None => self,
        }
    }

    /// Refuses a stored extent that no request could have made.
    pub fn check(&self, fits_its_key: bool) -> Result<(), StorageError> {
        let rows = self.rows.len();
        let is_whole = match &self.held {
            Held::Blocks { address, checksums, .. } => {
                checksums.len() as u64 == rows && address.checked_add(rows).is_some()
            }
            _ => true,
        };
        if fits_its_key && is_whole && (1..=MAX_REQUEST_ROWS).contains(&rows) {
            return Ok(());
        }
        Err(StorageError::Damaged(format!("the extent at row {} is impossible", self.rows.start)))
    }

    /// The part that lies in `rows`, which must overlap it.
    pub fn clip(&self, rows: Rows) -> Self {
        let rows = rows.intersect(self.rows);
        let skipped = rows.start - self.rows.start;
        let held = match &self.held {
            Held::Blocks { address, stamps, checksums } => Held::Blocks {
                address: address + skipped,
                stamps: stamps.clone(),
                checksums: checksums[skipped as usize..][..rows.len() as usize].to_vec(),
            },
            other => other.clone(),
        };
        Self { rows, held, ..*self }
    }

    pub fn addresses(&self) -> Option<Range<u64>> {
        match self.held {
            Held::Blocks { address, .. } => Some(address..address + self.rows.len()),
            Held::Hole | Held::Missing => None,
        }
    }
}

impl Kept {
    pub fn settled(extent: Extent) -> Self {
        Self { extent, linkage: None, logged: None }
    }

    pub fn clip(&self, rows: Rows) -> Self {
        Self { extent: self.extent.clip(rows), linkage: self.linkage.clone(), logged: self.logged }
    }

    /// Whether the blocks are another position's.
    pub fn is_record(&self) -> bool {
        self.logged.is_some_and(|logged| logged.record_of.is_some())
    }

    /// Without `bytes`, the version is only described.
    pub fn into_version(self, bytes: Option<Bytes>) -> Version {
        let content = match (self.extent.held, bytes) {
            (Held::Hole, _) => Content::Hole,
            (Held::Missing, _) => Content::Missing,
            (Held::Blocks { stamps, checksums, .. }, Some(bytes)) => {
                Content::Blocks(Blocks { stamps, checksums, bytes })
            }
            (Held::Blocks { stamps, .. }, None) => {
                Content::Blocks(Blocks { stamps, checksums: vec![], bytes: Bytes::new() })
            }
        };
        Version {
            run: Run { rows: self.extent.rows, content },
            written: self.extent.written,
            linkage: self.linkage,
            outdated_by: self.extent.outdated_by,
            logged: self.logged,
            stands_in_for: None,
        }
    }
}
