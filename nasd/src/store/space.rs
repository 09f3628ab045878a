//! Which blocks are in use. The index counts each block's owners; memory holds the free runs.

mod runs;

use std::collections::VecDeque;
use std::ops::Range;

use stripefs_kv::{Key, Records, StorageError};

use self::runs::Runs;
use super::records::Owners;
use super::segments::SEGMENT_BLOCKS;
use super::{Result, Txn, keys};

/// The blocks whose owner counts share an index entry.
const CHUNK_BLOCKS: u64 = 256;
/// Holes shorter than this cut the host's file into many pieces, so they are made only at rest, to end waste.
const SHORT_RUN_BLOCKS: u64 = 64;
/// Writes to the file wait while a hole is made.
const MOST_TRIMMED_BLOCKS: u64 = 64 * CHUNK_BLOCKS;

#[derive(Default)]
pub struct Space {
    free: Runs,
    /// The part of `free` that may still take space on the host.
    untrimmed: Runs,
    /// Nothing from here on has been allocated.
    frontier: u64,
    last_allocation_end: u64,
    used_blocks: u64,
    /// Every allocation since the start.
    allocated_blocks: u64,
    /// Freed by the transaction under way.
    freeing: Vec<Range<u64>>,
    /// Freed by the commit with that number, and not yet safe to reuse.
    quarantined: VecDeque<(u64, Range<u64>)>,
    quarantined_blocks: u64,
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
    pub fn advance_frontier(&mut self, to: u64) {
        while self.frontier < to {
            let start = self.frontier + u64::from(self.frontier.is_multiple_of(SEGMENT_BLOCKS));
            self.frontier = to.min(start.next_multiple_of(SEGMENT_BLOCKS));
            self.release(start..self.frontier);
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

    pub fn allocated_blocks(&self) -> u64 {
        self.allocated_blocks
    }

    /// How much free space may be kept from the host, so that writes find room in one piece.
    fn slack_blocks(&self) -> u64 {
        self.used_blocks / 4 + 4 * CHUNK_BLOCKS
    }

    fn is_wasteful(&self) -> bool {
        self.untrimmed.blocks() > self.slack_blocks()
    }

    /// Takes up to `blocks` consecutive blocks: fewer only where much space lies in small pieces.
    pub fn allocate(&mut self, blocks: u64) -> Range<u64> {
        let next = self.last_allocation_end;
        let longest = || self.free.longest().filter(|_| self.free.blocks() > self.slack_blocks());
        let taken = if let Some(run) = self.free.fitting(blocks, next).or_else(longest) {
            self.take(run, blocks)
        } else {
            let label = self.frontier.next_multiple_of(SEGMENT_BLOCKS);
            if self.frontier + blocks > label {
                self.advance_frontier(label + 1);
            }
            self.frontier += blocks;
            self.frontier - blocks..self.frontier
        };
        self.used_blocks += taken.end - taken.start;
        self.allocated_blocks += taken.end - taken.start;
        self.last_allocation_end = taken.end;
        taken
    }

    /// Returns blocks that no index entry came to own.
    pub fn unallocate(&mut self, blocks: Range<u64>) {
        self.used_blocks -= blocks.end - blocks.start;
        self.release(blocks);
    }

    /// Takes up to `most_blocks` from the start of a free run.
    fn take(&mut self, run: Range<u64>, most_blocks: u64) -> Range<u64> {
        let part = run.start..run.end.min(run.start + most_blocks);
        self.free.remove(&part);
        self.untrimmed.remove(&part);
        part
    }

    fn release(&mut self, run: Range<u64>) {
        self.untrimmed.insert(run.clone());
        self.free.insert(run);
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
            self.release(run);
        }
    }

    /// Sets aside a free run whose space the host should get back. [`Self::return_trimmed`] returns it.
    pub fn take_untrimmed(&mut self, is_idle: bool) -> Option<Range<u64>> {
        let is_worth_it =
            |run: &Range<u64>| run.end - run.start >= SHORT_RUN_BLOCKS || is_idle && self.is_wasteful();
        let run = self.untrimmed.longest().filter(is_worth_it)?;
        Some(self.take(run, MOST_TRIMMED_BLOCKS))
    }

    pub fn return_trimmed(&mut self, run: Range<u64>) {
        self.free.insert(run);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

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

    /// A file of single blocks, and after it the room that a far larger one has left.
    struct Store {
        space: Space,
        file: Vec<Range<u64>>,
        on_host: BTreeSet<u64>,
    }

    impl Store {
        const FILE_BLOCKS: usize = 8000;

        fn after_a_deletion() -> Self {
            let mut space = Space::default();
            let file = (0..Self::FILE_BLOCKS).map(|_| space.allocate(1)).collect();
            let deleted = space.allocate(100_000);
            let on_host = (1..deleted.end).collect();
            space.unallocate(deleted);
            Self { space, file, on_host }
        }

        fn overwrite(&mut self) {
            let mut random = fastrand::Rng::with_seed(1);
            for _ in 0..90_000 {
                let fresh = self.space.allocate(1);
                self.on_host.insert(fresh.start);
                let old = std::mem::replace(&mut self.file[random.usize(..Self::FILE_BLOCKS)], fresh);
                self.space.unallocate(old);
            }
        }

        fn trim(&mut self) {
            while let Some(run) = self.space.take_untrimmed(true) {
                run.clone().for_each(|block| _ = self.on_host.remove(&block));
                self.space.return_trimmed(run);
            }
        }

        fn assert_lean(&self) {
            let used = BTreeSet::from_iter(self.file.iter().map(|blocks| blocks.start));
            assert!(used.len() == Self::FILE_BLOCKS && used.is_subset(&self.on_host));
            assert!(self.on_host.len() < Self::FILE_BLOCKS * 3 / 2, "{} blocks", self.on_host.len());
        }
    }

    #[test]
    fn what_small_overwrites_took_from_the_host_again_goes_back() {
        let mut store = Store::after_a_deletion();
        store.trim();
        store.overwrite();
        store.trim();
        store.assert_lean();
    }

    #[test]
    fn space_that_lies_in_small_pieces_goes_back_to_the_host() {
        let mut store = Store::after_a_deletion();
        store.overwrite();
        store.trim();
        store.assert_lean();
    }
}
