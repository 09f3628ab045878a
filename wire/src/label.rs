//! What a node keeps about each object beside its blocks, so that a restore can make a file of it.

use serde::{Deserialize, Serialize};

use crate::ObjectId;
use crate::map::Placement;
use crate::meta::Attributes;

/// A file's size as some writer knew it. Of two notes the greater is the later, wherever each was heard.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SizeNote {
    /// The exclusive lock session.
    pub writer: u64,
    /// The latest that the writer had seen.
    pub content_revision: u64,
    /// Rises whenever the writer makes the file shorter.
    pub cuts: u64,
    pub size: u64,
}

impl SizeNote {
    pub fn of(file: &Attributes) -> Self {
        // Sharers see different revisions, but only ever add to the size.
        let content_revision = if file.sharers > 0 { u64::MAX } else { file.content_revision };
        Self { writer: file.lock_session.exclusive, content_revision, cuts: 0, size: file.size }
    }
}

/// Each write carries one, and its node keeps that with the latest note.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Label {
    pub placement: Placement,
    pub note: SizeNote,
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
