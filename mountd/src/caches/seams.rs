//! Where the kernel's pages of a file have padding, and not its bytes.
//!
//! The kernel fills the last page with zeros. If another mount then appends, and the kernel learns of the
//! new size before it writes that page back, the zeros would land on the other mount's bytes.
//!
//! A write-back pads the page anew, by one look at the size, and takes its length from a second look.
//! So while the size is being raised, the zeros that end a page in the new part may be padding too.

use std::collections::BTreeMap;
use std::ops::Range;

/// The first are in pages that have long been dropped.
const MAX_STRETCHES: usize = 64;

pub struct Seams {
    page_bytes: u64,
    /// The end of each stretch of padding, by its start. None leaves its page.
    padding: BTreeMap<u64, u64>,
    /// What the kernel's size is being raised by, until no write-back can have seen the old size.
    pub rise: Option<Range<u64>>,
}

impl Seams {
    pub fn new(page_bytes: u64) -> Self {
        Self { page_bytes, padding: BTreeMap::new(), rise: None }
    }

    /// The page with this offset is padded from there on.
    pub fn add(&mut self, offset: u64) {
        let rest = offset..offset.checked_next_multiple_of(self.page_bytes).unwrap_or(offset);
        self.take(rest.clone());
        self.put(rest);
    }

    /// Only the page in which the old size ended can have been padded.
    fn add_for_rise(&mut self, offset: u64, bytes: &[u8]) {
        let Some(rise) = self.rise.clone() else { return };
        let page_end = rise.start.checked_next_multiple_of(self.page_bytes).unwrap_or(rise.start);
        let new_part = rise.start.checked_sub(offset).and_then(|start| {
            bytes.get(usize::try_from(start).ok()?..bytes.len().min(usize::try_from(page_end - offset).ok()?))
        });
        let Some(new_part) = new_part else { return };
        let stored = new_part.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1);
        if stored < new_part.len() && rise.contains(&(rise.start + stored as u64)) {
            self.add(rise.start + stored as u64);
        }
    }

    fn put(&mut self, stretch: Range<u64>) {
        if !stretch.is_empty() {
            self.padding.insert(stretch.start, stretch.end);
        }
        if self.padding.len() > MAX_STRETCHES {
            self.padding.pop_first();
        }
    }

    /// Removes and returns the padding in `range`.
    fn take(&mut self, range: Range<u64>) -> Vec<Range<u64>> {
        let page_start = range.start - range.start % self.page_bytes;
        let met = Vec::from_iter(self.padding.extract_if(page_start..range.end, |_, end| *end > range.start));
        for &(start, end) in &met {
            self.put(start..range.start);
            self.put(range.end..end);
        }
        met.into_iter().map(|(start, end)| start.max(range.start)..end.min(range.end)).collect()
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
        self.take(range);
    }

    /// The parts of pages being written back that are not padding, as ranges of `bytes`.
    pub fn without_padding(&mut self, offset: u64, bytes: &[u8]) -> Vec<Range<usize>> {
        let (mut parts, mut start, end) = (Vec::new(), 0, offset.saturating_add(bytes.len() as u64));
        self.add_for_rise(offset, bytes);
        for stretch in self.take(offset..end) {
            let (from, to) = ((stretch.start - offset) as usize, (stretch.end - offset) as usize);
            let zeros = |bytes: &mut dyn Iterator<Item = &u8>| bytes.take_while(|byte| **byte == 0).count();
            let first_stored = from + zeros(&mut bytes[from..to].iter());
            let past_stored = to - zeros(&mut bytes[first_stored..to].iter().rev());
            for unchanged in [from..first_stored, past_stored..to].into_iter().filter(|part| !part.is_empty())
            {
                parts.push(start..unchanged.start);
                start = unchanged.end;
                self.put(offset + unchanged.start as u64..offset + unchanged.end as u64);
            }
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
    fn padding_is_written_back_only_where_something_was_stored_in_it() {
        let mut seams = Seams::new(4);
        seams.note_read(0, 5, 8);
        assert_eq!(seams.without_padding(0, &[1; 4]).len(), 1);
        assert_eq!(seams.without_padding(0, &[1, 1, 1, 0, 0, 0, 0, 0, 2, 0, 0, 0]), [0..5, 8..12]);
        assert_eq!(seams.without_padding(4, &[1, 0, 3, 0, 0]), [0..1, 2..3, 4..5]);
        assert_eq!(seams.without_padding(4, &[1, 0, 0, 0, 0]), [0..1, 2..3, 4..5]);
        seams.note_read(4, 8, 8);
        assert_eq!(seams.without_padding(4, &[0; 5]).into_iter().flatten().count(), 5);
        assert_eq!(seams.without_padding(8, &[1, 0, 0, 0, 0]), [0..1, 4..5]);
    }

    #[test]
    fn zeros_in_the_new_part_count_as_padding_only_while_the_size_rises() {
        let mut seams = Seams::new(4);
        seams.note_read(0, 12, 12);
        seams.rise = Some(6..12);
        assert_eq!(seams.without_padding(0, &[1, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0]), [0..6, 8..12]);
        assert_eq!(seams.without_padding(8, &[0; 4]).into_iter().flatten().count(), 4);
        seams.note_read(0, 12, 12);
        assert_eq!(seams.without_padding(4, &[1, 1, 1, 0, 1]), [0..3, 4..5]);
        seams.note_read(0, 12, 12);
        seams.rise = None;
        assert_eq!(seams.without_padding(4, &[0; 4]).into_iter().flatten().count(), 4);
    }

    #[test]
    fn a_write_past_the_end_leaves_the_padding_before_it() {
        let mut seams = Seams::new(8);
        seams.note_read(0, 2, 8);
        seams.note_write(4..6);
        assert_eq!(seams.without_padding(0, &[1, 1, 0, 0, 0, 2, 0]), [0..2, 4..6]);
    }
}
