//! Which blocks are in use. The index counts each block's owners; memory holds the free runs.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;

use stripefs_kv::{Key, Records, StorageError};

use super::records::Owners;
use super::segments::SEGMENT_BLOCKS;
use super::{Result, Txn, keys};

/// The blocks whose owner counts share an index entry.
const CHUNK_BLOCKS: u64 = 256;

#[derive(Default)]
pub struct Space {
    /// Start to end.
    free: BTreeMap<u64, u64>,
    free_by_length: BTreeSet<(u64, u64)>,
    free_blocks: u64,
    /// Nothing from here on has been allocated.
    frontier: u64,
    last_allocation_end: u64,
    used_blocks: u64,
    /// Freed by the transaction under way.
    freeing: Vec<Range<u64>>,
    /// Freed by the commit with that number, and not yet safe to reuse.
    quarantined: VecDeque<(u64, Range<u64>)>,
    quarantined_blocks: u64,
    /// Chunks that may be free and still take space on the host.
    untrimmed: BTreeSet<u64>,
}

fn chunk_key(chunk: u64) -> Key {
    Key::table(keys::OWNERS).number(chunk)
}

fn chunks(blocks: &Range<u64>) -> Range<u64> {
    blocks.start / CHUNK_BLOCKS..blocks.end.div_ceil(CHUNK_BLOCKS)
}

impl Space {
    /// The block files end at `end_address`.
    pub fn load(txn: &Txn, end_address: u64) -> Result<Self> {
        let mut space = Self::default();
        let mut unread = Key::table(keys::OWNERS).prefixed();
        loop {
            let page = txn.load_range::<Owners>(unread.clone(), 4096)?;
            let Some((last, _)) = page.last() else { return Ok(space) };
            unread.start = last.clone().next();
            for (key, owners) in page {
                let [chunk] = key.numbers()?;
                let blocks: u64 = owners.iter().map(|(length, _)| u64::from(*length)).sum();
                if blocks != CHUNK_BLOCKS || chunk >= end_address / CHUNK_BLOCKS {
                    return Err(StorageError::Damaged(format!("chunk {chunk} has impossible owner counts")));
                }
                let mut start = chunk * CHUNK_BLOCKS;
                for (length, count) in owners {
                    if count > 0 {
                        space.advance_frontier(start);
                        space.frontier = start + u64::from(length);
                        space.used_blocks += u64::from(length);
                    }
                    start += u64::from(length);
                }
            }
        }
    }

    /// Frees all but labels between the frontier and `to`.
    fn advance_frontier(&mut self, to: u64) {
        while self.frontier < to {
            let start = self.frontier + u64::from(self.frontier.is_multiple_of(SEGMENT_BLOCKS));
            self.frontier = to.min(start.next_multiple_of(SEGMENT_BLOCKS));
            self.untrimmed.extend(chunks(&(start..self.frontier)));
            self.give_back(start..self.frontier);
        }
    }

    pub fn frontier(&self) -> u64 {
        self.frontier
    }

    pub fn used_blocks(&self) -> u64 {
        self.used_blocks
    }

    pub fn quarantined_blocks(&self) -> u64 {
        self.quarantined_blocks
    }

    /// Takes up to `blocks` consecutive blocks: fewer only where much space lies in small pieces.
    pub fn allocate(&mut self, blocks: u64) -> Range<u64> {
        let next = self.last_allocation_end;
        let following =
            self.free.get(&next).map(|end| (end - next, next)).filter(|(length, _)| *length >= blocks);
        let best_fit = || self.free_by_length.range((blocks, 0)..).next().copied();
        let is_fragmented = self.free_blocks > self.used_blocks / 4 + 4 * CHUNK_BLOCKS;
        let largest = || self.free_by_length.last().copied().filter(|_| is_fragmented);
        let taken = if let Some((length, start)) = following.or_else(best_fit).or_else(largest) {
            let taken = start..start + length.min(blocks);
            self.take(start..start + length, taken.clone());
            taken
        } else {
            let label = self.frontier.next_multiple_of(SEGMENT_BLOCKS);
            if self.frontier + blocks > label {
                self.advance_frontier(label + 1);
            }
            self.frontier += blocks;
            self.frontier - blocks..self.frontier
        };
        self.used_blocks += taken.end - taken.start;
        self.last_allocation_end = taken.end;
        taken
    }

    /// Returns blocks that no index entry came to own.
    pub fn unallocate(&mut self, blocks: Range<u64>) {
        self.used_blocks -= blocks.end - blocks.start;
        self.give_back(blocks);
    }

    fn take(&mut self, run: Range<u64>, part: Range<u64>) {
        self.remove_run(run.clone());
        self.give_back(run.start..part.start);
        self.give_back(part.end..run.end);
    }

    fn remove_run(&mut self, run: Range<u64>) {
        self.free.remove(&run.start);
        self.free_by_length.remove(&(run.end - run.start, run.start));
        self.free_blocks -= run.end - run.start;
    }

    pub fn give_back(&mut self, mut run: Range<u64>) {
        if run.is_empty() {
            return;
        }
        if let Some((&start, &end)) =
            self.free.range(..run.start).next_back().filter(|(_, end)| **end == run.start)
        {
            self.remove_run(start..end);
            run.start = start;
        }
        if let Some(&end) = self.free.get(&run.end) {
            self.remove_run(run.end..end);
            run.end = end;
        }
        self.free.insert(run.start, run.end);
        self.free_by_length.insert((run.end - run.start, run.start));
        self.free_blocks += run.end - run.start;
    }

    /// Adds `change` to the owner count of each of `blocks`.
    pub fn count_owners(&mut self, txn: &mut Txn, blocks: Range<u64>, change: i16) -> Result<()> {
        for chunk in chunks(&blocks) {
            let owners: Owners = txn.load(&chunk_key(chunk))?.unwrap_or_default();
            let mut counts: Vec<u16> = Vec::with_capacity(CHUNK_BLOCKS as usize);
            owners
                .into_iter()
                .for_each(|(length, count)| counts.resize(counts.len() + usize::from(length), count));
            counts.resize(CHUNK_BLOCKS as usize, 0);

            let first = chunk * CHUNK_BLOCKS;
            for block in blocks.start.max(first)..blocks.end.min(first + CHUNK_BLOCKS) {
                let count = &mut counts[(block - first) as usize];
                let miscounted = || StorageError::Damaged(format!("block {block} has a wrong owner count"));
                *count = count.checked_add_signed(change).ok_or_else(miscounted)?;
                match self.freeing.last_mut() {
                    _ if *count > 0 => {}
                    Some(run) if run.end == block => run.end += 1,
                    _ => self.freeing.push(block..block + 1),
                }
            }
            let owners: Owners = counts.chunk_by(u16::eq).map(|run| (run.len() as u16, run[0])).collect();
            match owners[..] {
                [(_, 0)] => txn.delete(chunk_key(chunk)),
                _ => txn.save(chunk_key(chunk), &owners),
            }
        }
        Ok(())
    }

    pub fn committed(&mut self, sequence: u64) {
        for run in self.freeing.drain(..) {
            self.used_blocks -= run.end - run.start;
            self.quarantined_blocks += run.end - run.start;
            self.quarantined.push_back((sequence, run));
        }
    }

    /// Frees what commits up to `sequence` let go. They must be durable, and older reads over.
    pub fn release_through(&mut self, sequence: u64) {
        while let Some((_, run)) = self.quarantined.pop_front_if(|(freed_by, _)| *freed_by <= sequence) {
            self.quarantined_blocks -= run.end - run.start;
            self.untrimmed.extend(chunks(&run));
            self.give_back(run);
        }
    }

    /// Sets aside a free run whose space the host should get back. [`Self::give_back`] returns it.
    pub fn take_untrimmed(&mut self) -> Option<Range<u64>> {
        const MOST_BLOCKS: u64 = 64 * CHUNK_BLOCKS;
        while let Some(chunk) = self.untrimmed.pop_first() {
            let (first, after) = (chunk * CHUNK_BLOCKS, (chunk + 1) * CHUNK_BLOCKS);
            let in_chunk = self.free.range(..after).rev().take_while(|(_, end)| **end > first);
            let Some((&start, &end)) = in_chunk.max_by_key(|(start, end)| *end - *start) else { continue };
            let part = start.max(first)..end.min(first + MOST_BLOCKS);
            if end - start >= CHUNK_BLOCKS / 4 {
                (chunk..part.end / CHUNK_BLOCKS).for_each(|covered| _ = self.untrimmed.remove(&covered));
                self.take(start..end, part.clone());
                return Some(part);
            }
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn allocations_avoid_labels_and_reuse_what_is_given_back() {
        let mut space = Space::default();
        assert_eq!([space.allocate(4), space.allocate(4), space.allocate(4)], [1..5, 5..9, 9..13]);
        space.unallocate(1..5);
        space.unallocate(5..9);
        assert_eq!([space.allocate(9), space.allocate(8)], [13..22, 1..9]);
        space.frontier = SEGMENT_BLOCKS - 2;
        assert_eq!(space.allocate(4), SEGMENT_BLOCKS + 1..SEGMENT_BLOCKS + 5);
        assert_eq!(space.allocate(2), SEGMENT_BLOCKS - 2..SEGMENT_BLOCKS);
    }

    #[test]
    fn freed_blocks_wait_for_their_commit() {
        let mut space = Space::default();
        let blocks = space.allocate(4);
        space.freeing.push(blocks.clone());
        space.committed(7);
        space.release_through(6);
        assert_eq!(space.allocate(4), 5..9);
        space.release_through(7);
        assert_eq!(space.allocate(4), blocks);
    }
}
