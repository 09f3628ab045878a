//! A set of blocks, as runs that can be found by place and by length. Pure.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

#[derive(Default)]
pub struct Runs {
    /// Start to end. No two touch.
    by_start: BTreeMap<u64, u64>,
    by_length: BTreeSet<(u64, u64)>,
    blocks: u64,
}

impl Runs {
    pub fn blocks(&self) -> u64 {
        self.blocks
    }

    pub fn longest(&self) -> Option<Range<u64>> {
        self.by_length.last().map(|&(length, start)| start..start + length)
    }

    /// A run of at least `blocks`: the one that starts at `preferred`, or else the shortest.
    pub fn fitting(&self, blocks: u64, preferred: u64) -> Option<Range<u64>> {
        let there = self.by_start.get(&preferred).map(|end| preferred..*end);
        there.filter(|run| run.end - run.start >= blocks).or_else(|| {
            self.by_length.range((blocks, 0)..).next().map(|&(length, start)| start..start + length)
        })
    }

    /// None of `run` may be in the set.
    pub fn insert(&mut self, mut run: Range<u64>) {
        if run.is_empty() {
            return;
        }
        if let Some(before) = self.last_before(run.start).filter(|before| before.end == run.start) {
            run.start = before.start;
            self.unlist(before);
        }
        if let Some(&end) = self.by_start.get(&run.end) {
            self.unlist(run.end..end);
            run.end = end;
        }
        self.list(run);
    }

    /// Takes out whatever the set has of `part`.
    pub fn remove(&mut self, part: &Range<u64>) {
        let overlaps = |run: &Range<u64>| run.end > part.start && !part.is_empty();
        while let Some(run) = self.last_before(part.end).filter(overlaps) {
            self.unlist(run.clone());
            self.list(run.start..part.start);
            self.list(part.end..run.end);
        }
    }

    fn last_before(&self, block: u64) -> Option<Range<u64>> {
        self.by_start.range(..block).next_back().map(|(start, end)| *start..*end)
    }

    fn list(&mut self, run: Range<u64>) {
        if !run.is_empty() {
            self.by_start.insert(run.start, run.end);
            self.by_length.insert((run.end - run.start, run.start));
            self.blocks += run.end - run.start;
        }
    }

    fn unlist(&mut self, run: Range<u64>) {
        self.by_start.remove(&run.start);
        self.by_length.remove(&(run.end - run.start, run.start));
        self.blocks -= run.end - run.start;
    }
}
