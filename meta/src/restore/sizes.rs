//! Working out where a file ends, from the metadata, the nodes' labels and the data itself.

use std::cmp::Ordering;

use stripefs_wire::block::BLOCK_BYTES;
use stripefs_wire::label::{Label, ObjectFacts, SizeNote};
use stripefs_wire::map::Placement;
use stripefs_wire::meta::MAX_FILE_BYTES;

use crate::records::Unchecked;

const BLOCK: u64 = BLOCK_BYTES as u64;

/// What the nodes know of an object between them.
#[derive(Clone, Copy, Debug, Default)]
pub struct Testimony {
    pub(super) placement: Option<Placement>,
    /// The latest exclusive lock session.
    pub writer: u64,
    /// The latest. Format 1 wrote none.
    pub(super) note: Option<SizeNote>,
    /// Where an object without a note ends at the most, if its placement has been inferred.
    pub(super) inferred_end: u64,
}

impl Testimony {
    pub fn hear(&mut self, facts: ObjectFacts) {
        self.writer = self.writer.max(facts.writer);
        if let Some(Label { placement, note }) = facts.label {
            self.placement.get_or_insert(placement);
            self.note = self.note.max(Some(SizeNote { size: note.size.min(MAX_FILE_BYTES), ..note }));
        }
    }

    /// `None` if the file has not been written since it was `known`.
    pub fn weigh(&self, known: Unchecked) -> Option<Doubt> {
        (known.was_open || self.writer > known.writer).then(|| self.doubt(known))
    }

    pub(super) fn doubt(&self, known: Unchecked) -> Doubt {
        let known_size = known.durable_size;
        let unchanged = Doubt { known_size, least_size: known_size, ..Doubt::default() };
        let Some(SizeNote { writer, content_revision, size, .. }) = self.note else {
            // Only a file without holes shows a cut by its data.
            let least_size = if known.is_dense { 0 } else { known_size };
            return Doubt { least_size, noted_size: self.inferred_end, ..unchanged };
        };
        // A writer publishes before it cuts below the durable size, which raises the revision.
        let least_size = match (writer, content_revision).cmp(&(known.writer, known.content_revision)) {
            _ if writer < known.writer => return unchanged,
            Ordering::Greater => size,
            Ordering::Equal => known_size.max(size),
            // No node hears of a later cut that frees nothing.
            Ordering::Less => known_size.max(size.min(known.size)),
        };
        Doubt { least_size, noted_size: size, may_grow: true, ..unchanged }
    }
}

/// A file whose size only its data can settle.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Doubt {
    /// What the metadata had as durable.
    pub known_size: u64,
    /// It is cut no further than this.
    least_size: u64,
    /// This holds if the data ends in the same block.
    noted_size: u64,
    /// Data past the size that it has been given belongs to it.
    pub may_grow: bool,
    /// Its name is not known, so it has been put into `lost+found`.
    pub is_found: bool,
}

impl Doubt {
    /// The size that it has until its data has been looked at.
    pub(super) fn first_size(&self) -> u64 {
        self.least_size.max(self.noted_size)
    }

    /// Given the end of the last stored block, and that of the last byte that is not zero.
    pub fn size(&self, last_block: u64, last_byte: u64) -> u64 {
        let fits = |size: &u64| size.div_ceil(BLOCK) == last_block.div_ceil(BLOCK) && *size >= last_byte;
        let exact = [self.noted_size, self.least_size].into_iter().find(fits);
        exact.unwrap_or(last_block).max(self.least_size)
    }
}
