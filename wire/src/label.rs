//! What a node keeps about each object beside its blocks, so that a restore can make a file of it.

use serde::{Deserialize, Serialize};

use crate::ObjectId;
use crate::map::Placement;

/// What a write says about its file's size.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reach {
    #[default]
    Unknown,
    AtLeast(u64),
    /// The file is being cut to this size.
    AtMost(u64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Label {
    pub placement: Placement,
    /// The end of the last of the file's bytes that this node has a part in. The highest among the nodes is the
    /// file's size, unless it ends in a hole.
    pub end: u64,
    /// The exclusive lock session under which the file was last cut.
    pub cut_by: Option<u64>,
}

impl Label {
    pub fn new(placement: Placement) -> Self {
        Self { placement, end: 0, cut_by: None }
    }

    pub fn after(self, reach: Reach, writer: u64) -> Self {
        match reach {
            Reach::Unknown => self,
            Reach::AtLeast(end) => Self { end: self.end.max(end), ..self },
            Reach::AtMost(end) => Self { end: self.end.min(end), cut_by: Some(writer), ..self },
        }
    }
}

/// An object as one node has it, or as several have between them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ObjectFacts {
    pub object: ObjectId,
    /// Absent if it has not been written since format 1.
    pub label: Option<Label>,
    /// The latest exclusive lock session that has touched it.
    pub writer: u64,
}

impl ObjectFacts {
    pub fn merge(&mut self, other: Self) {
        self.writer = self.writer.max(other.writer);
        self.label = match (self.label, other.label) {
            (Some(one), Some(other)) => {
                Some(Label { end: one.end.max(other.end), cut_by: one.cut_by.max(other.cut_by), ..one })
            }
            (one, other) => one.or(other),
        };
    }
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
