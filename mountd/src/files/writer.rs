//! The state of a file that this mount is writing. It does no I/O.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use bytes::Bytes;
use stripefs_driver::{Error as DriverError, File};
use stripefs_wire::block::BLOCK_BYTES;
use stripefs_wire::meta::{Attributes, Progress, Time};
use tokio::time::Instant;

use super::dirty::{Dirty, Segment, charge};
use super::sites::Overwrites;

const BLOCK: u64 = BLOCK_BYTES as u64;
/// The times of a local filesystem are as coarse as this.
const TICK_MICROS: u64 = 4000;
const MAX_FLIGHTS: usize = 32;
pub const EVERYTHING: Range<u64> = 0..u64::MAX;

/// The file as of some change to it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Mark {
    pub change: u64,
    pub size: u64,
}

/// A segment on its way to the nodes. They are numbered in the order in which they must land.
pub struct Flight {
    pub number: u64,
    pub offset: u64,
    pub bytes: Bytes,
    /// A sync is waiting for this alone.
    pub syncs: bool,
}

impl Flight {
    fn range(&self) -> Range<u64> {
        self.offset..self.offset + self.bytes.len() as u64
    }
}

fn overlap(one: &Range<u64>, other: &Range<u64>) -> bool {
    one.start < other.end && other.start < one.end
}

pub struct Writer {
    pub file: File,
    pub now: Mark,
    pub stored: Mark,
    /// What a sync that is under way will make durable.
    pub syncing: Mark,
    pub durable: Mark,
    /// The stored and durable marks that the metadata service has.
    pub published: (Mark, Mark),
    /// Whether the published durable size would survive a power loss there.
    pub is_size_synced: bool,
    /// No crash can leave the file with a larger size than this.
    pub size_ceiling: u64,
    pub blocks: i64,
    /// Not yet published.
    pub modified: Option<Time>,
    pub changed: Option<Time>,
    /// The nodes are known to hold nothing past the end. A crash or a failed write can leave some.
    pub is_tail_clean: bool,
    pub has_debris: bool,
    /// While set, the file must not grow.
    pub is_trimming: bool,
    /// It takes no more writes, and its next account is its last.
    pub is_finishing: bool,
    /// That account asks for a share.
    pub then_shares: bool,
    /// Its answer has yet to come, and others are known to have had the file since.
    pub is_outdated: bool,
    /// It takes no more writes, and has yet to make those that it took durable.
    pub is_recalled: bool,
    /// When the file was made, until its first write.
    created: Option<Time>,
    pub unsealed_since: Option<Instant>,

    /// Only if there are other sites.
    pub overwrites: Option<Overwrites>,
    dirty: Dirty,
    queue: VecDeque<Flight>,
    flying: BTreeMap<u64, Range<u64>>,
    last_flight: u64,
    queued_bytes: u64,
    /// Each becomes `stored` once the flights up to its number have landed.
    seals: VecDeque<(u64, Mark)>,
}

impl Writer {
    pub fn new(file: File, attributes: &Attributes, is_new: bool) -> Self {
        let mark = Mark { change: 0, size: attributes.size };
        Self {
            file,
            now: mark,
            stored: mark,
            syncing: mark,
            durable: mark,
            published: (mark, mark),
            is_size_synced: false,
            size_ceiling: mark.size,
            blocks: attributes.blocks as i64,
            modified: None,
            changed: None,
            is_tail_clean: is_new,
            has_debris: false,
            is_trimming: false,
            is_finishing: false,
            then_shares: false,
            is_outdated: false,
            is_recalled: false,
            created: is_new.then_some(attributes.modified),
            unsealed_since: None,
            overwrites: None,
            dirty: Dirty::new(super::chunk_bytes(&file.layout)),
            queue: VecDeque::new(),
            flying: BTreeMap::new(),
            last_flight: 0,
            queued_bytes: 0,
            seals: VecDeque::new(),
        }
    }

    pub fn replicated(self, is_replicated: bool) -> Self {
        Self { overwrites: is_replicated.then(Overwrites::default), ..self }
    }

    /// Must come before the change is counted.
    pub fn note_overwrite(&mut self, bytes: Range<u64>) {
        if let Some(overwrites) = &mut self.overwrites {
            overwrites.note(self.now.change + 1, bytes.start..bytes.end.min(self.now.size));
        }
    }

    pub fn overlay(&self, attributes: &mut Attributes) {
        attributes.size = self.now.size;
        attributes.blocks =
            (self.blocks.max(0) as u64 + self.charged_bytes() / BLOCK).min(self.now.size.div_ceil(BLOCK));
        attributes.modified = self.modified.unwrap_or(attributes.modified);
        attributes.changed = attributes.changed.max(self.changed.unwrap_or(attributes.changed));
    }

    pub fn account(&self, last: bool) -> Progress {
        let (size, durable_size, blocks) = (self.stored.size, self.durable.size, self.blocks.max(0) as u64);
        Progress {
            inode: self.file.object,
            size,
            durable_size,
            blocks,
            modified: self.modified,
            changed: self.changed,
            last,
            then_shares: self.then_shares,
            overwritten: self
                .overwrites
                .as_ref()
                .map(|noted| noted.through(if last { u64::MAX } else { self.durable.change }))
                .unwrap_or_default(),
            syncs: false,
        }
    }

    pub fn charged_bytes(&self) -> u64 {
        self.dirty.charged_bytes() + self.queued_bytes
    }

    pub fn gathering_bytes(&self) -> u64 {
        self.dirty.charged_bytes()
    }

    /// Whether a write appends within a chunk that is being gathered.
    pub fn is_filled_on_by(&self, write: &Range<u64>) -> bool {
        let chunk_end = write.start.next_multiple_of(super::chunk_bytes(&self.file.layout));
        write.start == self.now.size && write.end <= chunk_end && self.gathering_bytes() > 0
    }

    pub fn is_published(&self) -> bool {
        self.published == (self.stored, self.durable)
    }

    /// Whether the writes that are not yet durable change neither the size nor the count of blocks.
    pub fn only_overwrites(&self) -> bool {
        let size = self.now.size;
        [self.stored, self.durable, self.published.1].iter().all(|mark| mark.size == size)
            && self.blocks == size.div_ceil(BLOCK) as i64
    }

    /// Counts a change that the nodes must sync.
    pub fn count_change(&mut self) {
        self.now.change += 1;
        self.unsealed_since.get_or_insert_with(Instant::now);
    }

    pub fn touch(&mut self, time: Time) {
        (self.modified, self.changed, self.created) = (Some(time), Some(time), None);
        self.count_change();
    }

    pub fn write(&mut self, offset: u64, bytes: &[u8], time: Time) {
        // The kernel drops a file's pages when its time changes, and a small file is often read at once.
        let is_same_tick = |created: &Time| time.micros().abs_diff(created.micros()) < TICK_MICROS;
        let time = self.created.take().filter(is_same_tick).unwrap_or(time);
        self.note_overwrite(offset..offset + bytes.len() as u64);
        self.touch(time);
        self.now.size = self.now.size.max(offset + bytes.len() as u64);
        let full = self.dirty.insert(offset, bytes);
        self.enqueue(full);
    }

    pub fn shrink(&mut self, size: u64) {
        self.note_overwrite(size..u64::MAX);
        let sealed = self.seals.iter_mut().map(|(_, mark)| mark);
        for mark in sealed.chain([&mut self.now, &mut self.stored, &mut self.syncing, &mut self.durable]) {
            mark.size = mark.size.min(size);
        }
        (self.is_tail_clean, self.has_debris) = (false, true);
    }

    fn enqueue(&mut self, segments: Vec<Segment>) {
        for (offset, mut bytes) in segments {
            if offset + bytes.len() as u64 == self.now.size {
                // Filling the last block saves reading it.
                bytes.resize((self.now.size.next_multiple_of(BLOCK) - offset) as usize, 0);
            }
            self.last_flight += 1;
            self.queued_bytes += charge(bytes.len());
            self.queue.push_back(Flight {
                number: self.last_flight,
                offset,
                bytes: bytes.into(),
                syncs: false,
            });
        }
    }

    /// Sends off all that is dirty, and returns the flight to wait for.
    pub fn seal(&mut self) -> u64 {
        if self.unsealed_since.take().is_some() {
            let segments = self.dirty.take(&EVERYTHING);
            self.enqueue(segments);
            self.seals.push_back((self.last_flight, self.now));
            self.advance();
        }
        self.last_flight
    }

    pub fn seal_for_sync(&mut self) {
        let was_durable = self.flying.is_empty() && self.queue.is_empty() && self.stored == self.durable;
        self.seal();
        if was_durable && let [only] = self.queue.make_contiguous() {
            only.syncs = true;
        }
    }

    /// Sends off what is dirty in `range`, and returns the last flight that touches it.
    pub fn send(&mut self, range: &Range<u64>) -> Option<u64> {
        let segments = self.dirty.take(range);
        self.enqueue(segments);
        self.last_flight_in(range)
    }

    fn last_flight_in(&self, range: &Range<u64>) -> Option<u64> {
        let queued = self
            .queue
            .iter()
            .rev()
            .find(|flight| overlap(&flight.range(), range))
            .map(|flight| flight.number);
        queued.or_else(|| {
            self.flying.iter().rev().find(|(_, flying)| overlap(flying, range)).map(|(number, _)| *number)
        })
    }

    /// Whether the nodes have yet to get some of `range`.
    pub fn is_pending(&self, range: &Range<u64>) -> bool {
        self.dirty.overlaps(range) || self.last_flight_in(range).is_some()
    }

    /// Whether the flights up to `number` that touch `range` have all ended.
    pub fn has_landed(&self, number: u64, range: &Range<u64>) -> bool {
        let queued = self.queue.iter().take_while(|flight| flight.number <= number).map(Flight::range);
        !self
            .flying
            .range(..=number)
            .map(|(_, flying)| flying.clone())
            .chain(queued)
            .any(|pending| overlap(&pending, range))
    }

    pub fn next_flight(&mut self) -> Option<Flight> {
        let is_clear = |flight: &mut Flight| {
            self.flying.len() < MAX_FLIGHTS
                && !self.flying.values().any(|flying| overlap(flying, &flight.range()))
        };
        self.queue
            .pop_front_if(is_clear)
            .inspect(|flight| _ = self.flying.insert(flight.number, flight.range()))
    }

    pub fn land(&mut self, number: u64, result: &Result<i64, DriverError>) {
        let Some(range) = self.flying.remove(&number) else { return };
        self.queued_bytes -= charge((range.end - range.start) as usize);
        match result {
            // A write that was tried twice finds its own blocks there, and counts none.
            Ok(gained) => self.blocks = (self.blocks + gained).max(1),
            Err(error) => {
                self.lose(&range);
                // Only these say nothing of how other writes will fare.
                let is_local = matches!(error, DriverError::NoSpace | DriverError::Damaged);
                self.abandon(if is_local { self.now.size } else { 0 });
            }
        }
        self.advance();
    }

    /// The file ends where new data failed to arrive, so that it never shows zeros in its place.
    fn lose(&mut self, range: &Range<u64>) {
        if range.end > self.stored.size && self.now.size > self.stored.size {
            self.shrink(range.start.max(self.stored.size));
        }
    }

    /// Drops the unsent writes that start at or after `offset`.
    pub fn abandon(&mut self, offset: u64) {
        let segments = self.dirty.take(&(offset..u64::MAX));
        self.enqueue(segments);
        let (dropped, kept) =
            std::mem::take(&mut self.queue).into_iter().partition(|flight| flight.offset >= offset);
        self.queue = kept;
        for flight in VecDeque::into_iter(dropped) {
            self.queued_bytes -= charge(flight.bytes.len());
            self.lose(&flight.range());
        }
        self.advance();
    }

    fn advance(&mut self) {
        let first_pending =
            self.flying.keys().next().copied().or(self.queue.front().map(|flight| flight.number));
        while let Some((_, mark)) =
            self.seals.pop_front_if(|(number, _)| first_pending.is_none_or(|first| first > *number))
        {
            self.stored = mark;
        }
    }
}
