//! Where the kernel's pages of a file go over from its bytes to padding.
//!
//! The kernel fills the last page with zeros. If another mount then appends, and the kernel learns of the
//! new size before it writes that page back, the zeros would land on the other mount's bytes.

use std::collections::BTreeSet;
use std::ops::Range;

/// The oldest are in pages that have long been dropped.
const MAX_SEAMS: usize = 64;

pub struct Seams {
    page_bytes: u64,
    /// At most one in a page.
    offsets: BTreeSet<u64>,
}

impl Seams {
    pub fn new(page_bytes: u64) -> Self {
        Self { page_bytes, offsets: BTreeSet::new() }
    }

    fn page_of(&self, offset: u64) -> Range<u64> {
        let start = offset - offset % self.page_bytes;
        start..start.saturating_add(self.page_bytes)
    }

    /// The page with this offset is padded from there on, if not from earlier.
    pub fn add(&mut self, offset: u64) {
        if offset.is_multiple_of(self.page_bytes) {
            return;
        }
        let earliest = self.take(self.page_of(offset)).into_iter().fold(offset, u64::min);
        self.offsets.insert(earliest);
        if self.offsets.len() > MAX_SEAMS {
            self.offsets.pop_first();
        }
    }

    fn take(&mut self, range: Range<u64>) -> Vec<u64> {
        self.offsets.extract_if(range, |_| true).collect()
    }

    /// Pages were asked for from `offset` to `end`, and got bytes up to `filled`.
    pub fn note_read(&mut self, offset: u64, filled: u64, end: u64) {
        self.take(offset..end);
        if filled < end {
            self.add(filled);
        }
    }

    /// For a write that went through the pages.
    pub fn note_write(&mut self, range: Range<u64>) {
        if !self.take(self.page_of(range.start).start..range.end).is_empty() {
            self.add(range.end);
        }
    }

    /// The parts of pages being written back that are not padding, as ranges of `bytes`.
    pub fn without_padding(&mut self, offset: u64, bytes: &[u8]) -> Vec<Range<usize>> {
        let (mut parts, mut start, end) = (Vec::new(), 0, offset.saturating_add(bytes.len() as u64));
        for seam in self.take(offset..end) {
            let padding =
                (seam - offset) as usize..bytes.len().min((self.page_of(seam).end - offset) as usize);
            let stored =
                bytes[padding.clone()].iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1);
            self.add(seam + stored as u64);
            parts.push(start..padding.start + stored);
            start = padding.end;
        }
        // The kernel zeroes what a page has past its size when it writes it back.
        self.add(end);
        parts.push(start..bytes.len());
        parts.retain(|part| !part.is_empty());
        parts
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn padding_is_written_back_only_as_far_as_something_was_stored_in_it() {
        let mut seams = Seams::new(4);
        seams.note_read(0, 5, 8);
        assert_eq!(seams.without_padding(0, &[1; 4]).len(), 1);
        assert_eq!(seams.without_padding(0, &[1, 1, 1, 0, 0, 0, 0, 0, 2, 0]), [0..5, 8..10]);
        assert_eq!(seams.without_padding(4, &[1, 0, 3, 0, 0]), [0..3, 4..5]);
        assert_eq!(seams.without_padding(4, &[1, 0, 0, 0, 0]), [0..3, 4..5]);
        seams.note_read(4, 8, 8);
        assert_eq!(seams.without_padding(4, &[0; 5]).into_iter().flatten().count(), 5);
        assert_eq!(seams.without_padding(8, &[1, 0, 0, 0, 0]), [0..1, 4..5]);
    }
}
