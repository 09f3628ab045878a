//! What a node keeps about each object beside its blocks, so that a restore can make a file of it.

use serde::{Deserialize, Serialize};

use crate::map::Placement;
use crate::{ObjectId, Timestamp};

/// What a write says about its file's size.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reach {
    #[default]
    Unknown,
    AtLeast(u64),
    /// The file is being cut to `size`, by a writer that has seen the metadata at `content_revision`.
    AtMost {
        size: u64,
        content_revision: u64,
    },
}

/// A truncation that a node has heard of, because it had blocks to free. They are ordered by time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Cut {
    /// The exclusive lock session.
    pub writer: u64,
    /// By the writer's clock.
    pub nanos: u64,
    pub content_revision: u64,
    pub size: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Label {
    pub placement: Placement,
    /// Where the last of the file's bytes that this node has a part in ends, or 0 if it has been cut off since.
    pub end: u64,
    pub last_cut: Option<Cut>,
}

impl Label {
    pub fn new(placement: Placement) -> Self {
        Self { placement, end: 0, last_cut: None }
    }

    pub fn after(self, reach: Reach, writer: u64, Timestamp { nanos, .. }: Timestamp) -> Self {
        match reach {
            Reach::Unknown => self,
            Reach::AtLeast(end) => Self { end: self.end.max(end), ..self },
            // An end of `size` would outlast a further cut, if the node then had nothing to free.
            Reach::AtMost { size, content_revision } => Self {
                end: if self.end > size { 0 } else { self.end },
                last_cut: Some(Cut { writer, nanos, content_revision, size }),
                ..self
            },
        }
    }
}

/// An object as one node has it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ObjectFacts {
    pub object: ObjectId,
    /// Absent if it has not been written since format 1.
    pub label: Option<Label>,
    /// The latest exclusive lock session that has touched it.
    pub writer: u64,
}

/// One sound block of an object that has no label.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sample {
    pub row: u64,
    /// The one that its checksum was made for.
    pub position: u8,
    /// A data block has one, and a check has one for each data position.
    pub stamps: u8,
}
