//! Written bytes that are being gathered, in the hope of filling a stripe.

use std::collections::BTreeMap;
use std::ops::Range;

/// Each segment costs a disk operation, so many small ones count as more than their bytes.
const SEGMENT_CHARGE_BYTES: u64 = 32 << 10;

/// What a segment counts against the limit on unwritten data.
pub fn charge(length: usize) -> u64 {
    SEGMENT_CHARGE_BYTES.max(length as u64)
}

pub type Segment = (u64, Vec<u8>);

pub struct Dirty {
    chunk_bytes: u64,
    /// By offset. Each lies within one chunk, and those in a chunk do not touch.
    segments: BTreeMap<u64, Vec<u8>>,
    charged_bytes: u64,
}

impl Dirty {
    pub fn new(chunk_bytes: u64) -> Self {
        Self { chunk_bytes, segments: BTreeMap::new(), charged_bytes: 0 }
    }

    pub fn charged_bytes(&self) -> u64 {
        self.charged_bytes
    }

    /// Adds a write, and takes out the chunks that it fills.
    pub fn insert(&mut self, mut offset: u64, mut bytes: &[u8]) -> Vec<Segment> {
        let mut full = Vec::new();
        while !bytes.is_empty() {
            let room = self.chunk_bytes - offset % self.chunk_bytes;
            let (part, rest) = bytes.split_at(bytes.len().min(room as usize));
            let (start, segment) = self.merge(offset, part);
            if segment.len() as u64 == self.chunk_bytes {
                full.push((start, segment));
            } else {
                self.charged_bytes += charge(segment.len());
                self.segments.insert(start, segment);
            }
            (offset, bytes) = (offset + part.len() as u64, rest);
        }
        full
    }

    /// Takes out the segments that `part` touches in its chunk, and joins them with it on top.
    fn merge(&mut self, offset: u64, part: &[u8]) -> Segment {
        let (chunk_start, end) = (offset - offset % self.chunk_bytes, offset + part.len() as u64);
        let chunk_end = chunk_start + self.chunk_bytes;
        let before = self
            .segments
            .range(chunk_start..=offset)
            .next_back()
            .filter(|(start, bytes)| **start + bytes.len() as u64 >= offset);
        let start = before.map_or(offset, |(start, _)| *start);
        let mut segment = self.remove(start);
        if segment.len() + part.len() > segment.capacity().max(64 << 10) {
            // A long run will probably fill the chunk, so grow it once.
            segment.reserve_exact((chunk_end - start) as usize - segment.len());
        }
        let at = (offset - start) as usize;
        let (overwriting, extending) = part.split_at(part.len().min(segment.len() - at));
        segment[at..][..overwriting.len()].copy_from_slice(overwriting);
        segment.extend_from_slice(extending);

        while let Some(next) =
            self.segments.range(start..chunk_end.min(end + 1)).next().map(|(next, _)| *next)
        {
            let later = self.remove(next);
            segment.extend_from_slice(later.get((end - next) as usize..).unwrap_or_default());
        }
        (start, segment)
    }

    fn remove(&mut self, start: u64) -> Vec<u8> {
        self.segments
            .remove(&start)
            .inspect(|bytes| self.charged_bytes -= charge(bytes.len()))
            .unwrap_or_default()
    }

    fn overlapping(&self, range: &Range<u64>) -> impl Iterator<Item = u64> {
        let before_the_end = self.segments.range(..range.end).rev();
        before_the_end
            .take_while(|(start, bytes)| **start + bytes.len() as u64 > range.start)
            .map(|(start, _)| *start)
    }

    pub fn overlaps(&self, range: &Range<u64>) -> bool {
        self.overlapping(range).next().is_some()
    }

    /// Takes out the segments that overlap `range`, in order.
    pub fn take(&mut self, range: &Range<u64>) -> Vec<Segment> {
        let starts: Vec<u64> = self.overlapping(range).collect();
        starts.into_iter().rev().map(|start| (start, self.remove(start))).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn random_writes_come_out_as_they_went_in() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..500 {
            let (mut dirty, mut model, mut stored) = (Dirty::new(16), vec![0; 100], vec![0; 100]);
            let mut store =
                |(start, bytes): Segment| stored[start as usize..][..bytes.len()].copy_from_slice(&bytes);
            for fill in 1..20 {
                let (offset, length) =
                    (random.usize(..70), random.usize(1..=if fill % 4 == 0 { 30 } else { 5 }));
                model[offset..][..length].fill(fill);
                dirty.insert(offset as u64, &vec![fill; length]).into_iter().for_each(&mut store);
            }
            dirty.take(&(0..u64::MAX)).into_iter().for_each(&mut store);
            assert_eq!((stored, dirty.charged_bytes()), (model, 0));
        }
    }

    #[test]
    fn small_writes_are_gathered_into_whole_chunks() {
        let mut dirty = Dirty::new(4);
        let full: Vec<Segment> = (0..5).flat_map(|step| dirty.insert(step * 2, &[step as u8; 2])).collect();
        assert_eq!(full, [(0, vec![0, 0, 1, 1]), (4, vec![2, 2, 3, 3])]);
    }
}
