//! Segments on their way to the nodes. Those that overlap go one after another.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use bytes::Bytes;
use stripefs_layout::Layout;
use stripefs_wire::block::BLOCK_BYTES;

use super::dirty::charge;

pub const EVERYTHING: Range<u64> = 0..u64::MAX;
const MAX_FLIGHTS: usize = 32;
/// More of them had better share one sync, after they have landed.
const MAX_SYNCING_FLIGHTS: usize = 3;
/// With tiny stripes, several are gathered or fetched as one.
const LEAST_CHUNK_BYTES: u64 = 256 << 10;

/// The whole stripes that write-back and read-ahead take at a time.
pub fn chunk_bytes(layout: &Layout) -> u64 {
    LEAST_CHUNK_BYTES.next_multiple_of(layout.stripe_bytes())
}

#[derive(Debug)]
pub struct Flight {
    /// Rises in the order of the writes.
    pub number: u64,
    pub offset: u64,
    pub bytes: Bytes,
    /// Where the file's own bytes end. Zeros may fill the rest of that block.
    pub end: u64,
    /// A sync is waiting for this, and for few others.
    pub syncs: bool,
    /// Nothing has been stored from its first block on.
    pub is_fresh: bool,
}

impl Flight {
    fn range(&self) -> Range<u64> {
        self.offset..self.offset + self.bytes.len() as u64
    }
}

fn overlap(one: &Range<u64>, other: &Range<u64>) -> bool {
    one.start < other.end && other.start < one.end
}

#[derive(Default)]
pub struct Flights {
    queue: VecDeque<Flight>,
    flying: BTreeMap<u64, Range<u64>>,
    last: u64,
    charged_bytes: u64,
    /// How far the file and its flights have ever reached.
    reach: u64,
}

impl Flights {
    pub(super) fn past(reach: u64) -> Self {
        Self { reach, ..Self::default() }
    }

    pub fn last(&self) -> u64 {
        self.last
    }

    pub fn first_pending(&self) -> Option<u64> {
        self.flying.keys().next().copied().or(self.queue.front().map(|flight| flight.number))
    }

    pub fn is_any_flying(&self) -> bool {
        !self.flying.is_empty()
    }

    pub fn charged_bytes(&self) -> u64 {
        self.charged_bytes
    }

    /// Whether the flights up to `number` that touch `range` have all ended.
    pub fn have_landed(&self, number: u64, range: &Range<u64>) -> bool {
        let queued = self.queue.iter().take_while(|flight| flight.number <= number).map(Flight::range);
        let flying = self.flying.range(..=number).map(|(_, flying)| flying.clone());
        !flying.chain(queued).any(|pending| overlap(&pending, range))
    }

    pub(super) fn push(&mut self, offset: u64, bytes: Bytes, end: u64) {
        self.last += 1;
        self.charged_bytes += charge(bytes.len());
        let is_fresh = offset - offset % BLOCK_BYTES as u64 >= self.reach;
        self.reach = self.reach.max(offset + bytes.len() as u64);
        self.queue.push_back(Flight { number: self.last, offset, bytes, end, syncs: false, is_fresh });
    }

    pub(super) fn sync_with_a_few(&mut self) {
        if self.queue.len() <= MAX_SYNCING_FLIGHTS {
            self.queue.iter_mut().for_each(|flight| flight.syncs = true);
        }
    }

    pub(super) fn take_off(&mut self) -> Option<Flight> {
        let is_clear = |flight: &mut Flight| {
            self.flying.len() < MAX_FLIGHTS
                && !self.flying.values().any(|flying| overlap(flying, &flight.range()))
        };
        self.queue
            .pop_front_if(is_clear)
            .inspect(|flight| _ = self.flying.insert(flight.number, flight.range()))
    }

    pub(super) fn land(&mut self, number: u64) -> Range<u64> {
        let range = self.flying.remove(&number).expect("only what has taken off lands, and only once");
        self.charged_bytes -= charge((range.end - range.start) as usize);
        range
    }

    /// Drops those that have yet to take off and start at or after `offset`, and returns their ranges.
    pub(super) fn cancel(&mut self, offset: u64) -> Vec<Range<u64>> {
        let (dropped, kept): (VecDeque<_>, _) =
            std::mem::take(&mut self.queue).into_iter().partition(|flight| flight.offset >= offset);
        self.queue = kept;
        self.charged_bytes -= dropped.iter().map(|flight| charge(flight.bytes.len())).sum::<u64>();
        dropped.iter().map(Flight::range).collect()
    }
}
