//! Working out where a file ends, from the metadata, the nodes' labels and the data itself.

use std::cmp::Ordering;

use stripefs_wire::block::BLOCK_BYTES;
use stripefs_wire::label::{Cut, Label, ObjectFacts};
use stripefs_wire::map::Placement;
use stripefs_wire::meta::{Attributes, MAX_FILE_BYTES};

const BLOCK: u64 = BLOCK_BYTES as u64;

/// What the nodes know of an object between them.
#[derive(Clone, Debug, Default)]
pub struct Testimony {
    /// Absent if no node has a label.
    pub(super) placement: Option<Placement>,
    /// The latest exclusive lock session.
    pub(super) writer: u64,
    /// The highest need not be right, since a node may have missed a cut.
    ends: Vec<u64>,
    last_cut: Option<Cut>,
}

impl Testimony {
    pub fn hear(&mut self, facts: ObjectFacts) {
        self.writer = self.writer.max(facts.writer);
        facts.label.into_iter().for_each(|label| self.add(label));
    }

    pub(super) fn add(&mut self, Label { placement, end, last_cut }: Label) {
        self.placement.get_or_insert(placement);
        let (end, limit) =
            (end.min(MAX_FILE_BYTES), |cut: Cut| Cut { size: cut.size.min(MAX_FILE_BYTES), ..cut });
        self.last_cut = self.last_cut.max(last_cut.map(limit));
        if !self.ends.contains(&end) {
            self.ends.push(end);
        }
    }

    /// For a file that the metadata has never heard of.
    pub(super) fn of_found_file(&self) -> Doubt {
        let least_size = self.last_cut.map_or(0, |cut| cut.size);
        Doubt { known_size: 0, least_size, ends: self.ends.clone(), is_found: true }
    }

    /// `known_size` is the one that the metadata has as durable.
    pub(super) fn of_known_file(&self, file: &Attributes, known_size: u64) -> Doubt {
        let mut doubt =
            Doubt { known_size, least_size: known_size, ends: self.ends.clone(), is_found: false };
        if let Some(cut) = self.last_cut {
            // A writer publishes before it cuts below the durable size, which raises the revision.
            match (cut.writer, cut.content_revision)
                .cmp(&(file.lock_session.exclusive, file.content_revision))
            {
                Ordering::Greater => doubt.least_size = cut.size,
                Ordering::Equal => doubt.least_size = known_size.max(cut.size),
                Ordering::Less => doubt.ends.push(cut.size.min(file.size)),
            }
        }
        doubt
    }
}

/// A file whose size only its data can settle.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Doubt {
    /// What the metadata had.
    pub known_size: u64,
    /// It is cut no further than this.
    least_size: u64,
    /// Where its last block may end.
    ends: Vec<u64>,
    /// Its name is not known, so it has been put into `lost+found`.
    pub is_found: bool,
}

impl Doubt {
    /// For a file without labels, which format 1 may have cut to any size.
    pub(super) fn of_unlabelled_file(file: &Attributes) -> Option<Self> {
        // A sparse file may have ended in a hole all along.
        (file.blocks == file.size.div_ceil(BLOCK)).then(|| Self { known_size: file.size, ..Self::default() })
    }

    /// No data lies past this.
    pub(super) fn most_size(&self) -> u64 {
        self.ends.iter().copied().fold(self.least_size, u64::max)
    }

    /// `end_of_data` is only as exact as a block.
    pub fn size(&self, end_of_data: u64) -> u64 {
        let in_last_block = |end: &u64| end.div_ceil(BLOCK) == end_of_data.div_ceil(BLOCK);
        let exact = self.ends.iter().copied().chain([self.least_size]).filter(in_last_block).max();
        exact.unwrap_or(end_of_data).max(self.least_size)
    }
}
