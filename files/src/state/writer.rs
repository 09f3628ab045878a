//! A file that this client has to itself.
//!
//! A write passes through four stages: *dirty* in memory, *stored* on the nodes, *durable* there,
//! and *published*, when the metadata service has the size and times that go with it.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use stripefs_driver::{Error as DriverError, File};
use stripefs_wire::block::BLOCK_BYTES;
use stripefs_wire::label::SizeNote;
use stripefs_wire::meta::{Attributes, Progress, Time};
use tokio::time::Instant;

use super::dirty::{Dirty, Segment};
use super::flights::{EVERYTHING, Flights, chunk_bytes};
use super::overwrites::Overwrites;

const BLOCK: u64 = BLOCK_BYTES as u64;
/// The times of a local filesystem are as coarse as this.
const TICK_MICROS: u64 = 4000;
/// How long bytes wait for the rest of their stripe, from the first pass that finds them.
const GATHERING_TIME: Duration = Duration::from_millis(800);

/// The file as of some change to it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Mark {
    pub change: u64,
    pub size: u64,
}

/// What the nodes may hold past the file's end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tail {
    Clean,
    /// A crash can have left something.
    Unknown,
    /// A truncation, a failed write or a writer that died has.
    Debris,
    /// It is being removed, and meanwhile the file must not grow.
    Trimming,
}

/// The marks that an account to the metadata service was made from.
#[derive(Clone, Copy, Debug)]
pub struct Account {
    now: Mark,
    stored: Mark,
    durable: Mark,
    syncs: bool,
}

#[derive(Debug)]
pub enum WriterEvent<'a> {
    Write {
        offset: u64,
        bytes: &'a [u8],
        time: Time,
    },
    /// Sets the times, and cuts the file to this size if it is longer.
    Cut(u64, Time),
    /// The last write went to an end that its caller did not know.
    Displaced,
    /// Needs a clean tail.
    Grow(u64),
    /// Sends off what is dirty in the range.
    Send(Range<u64>),
    /// Sends off all that is dirty.
    Seal,
    SealForSync,
    /// Seals if bytes have been gathered for long enough.
    Pass(Instant),
    Landed(u64, Result<i64, DriverError>),
    /// With the change in blocks.
    Punched(Range<u64>, i64),
    TrimBegan,
    /// With the size past which nothing is left, if it worked.
    TrimEnded(Option<u64>),
    /// Debris that cannot be removed stays hidden until the file grows or goes.
    DebrisLeft,
    /// No crash can make the file longer than this any more.
    SizeSecured(u64),
    SyncBegan,
    SyncEnded(Result<(), DriverError>),
    AccountSent,
    AccountAccepted(Account),
    /// The time of earlier writes must not replace one that has been set.
    ModifiedSet,
}

pub struct Writer {
    pub file: File,
    pub now: Mark,
    pub stored: Mark,
    pub durable: Mark,
    pub tail: Tail,
    /// No crash can leave the file with a larger size than this.
    pub size_ceiling: u64,
    /// Whatever lies past this, this writer has added at the places that its callers named.
    pub inherited_size: u64,
    pub flights: Flights,
    /// How far the flights that have landed reach.
    landed_size: u64,
    /// What a sync that is under way will make durable.
    syncing: Mark,
    /// The stored and durable marks that the metadata service has.
    published: (Mark, Mark),
    /// Whether the published durable size would survive a power loss there.
    is_size_synced: bool,
    blocks: i64,
    /// Not yet published.
    modified: Option<Time>,
    changed: Option<Time>,
    /// When the file was made, until its first write.
    created: Option<Time>,
    /// Only if there are other sites.
    overwrites: Option<Overwrites>,
    dirty: Dirty,
    /// The last change that was sealed, and when a pass first found a later one.
    sealed: u64,
    gathering_since: Option<Instant>,
    /// Each becomes `stored` once the flights up to its number have landed.
    seals: VecDeque<(u64, Mark)>,
}

impl Writer {
    pub fn new(file: File, attributes: &Attributes, has_sites: bool) -> Self {
        let mark = Mark { change: 0, size: attributes.size };
        Self {
            file,
            now: mark,
            stored: mark,
            durable: mark,
            tail: if attributes.is_abandoned { Tail::Debris } else { Tail::Unknown },
            size_ceiling: mark.size,
            inherited_size: mark.size,
            flights: Flights::past(if attributes.is_abandoned { u64::MAX } else { mark.size }),
            landed_size: 0,
            syncing: mark,
            published: (mark, mark),
            is_size_synced: false,
            blocks: attributes.blocks as i64,
            modified: None,
            changed: None,
            created: None,
            overwrites: has_sites.then(Overwrites::default),
            dirty: Dirty::new(chunk_bytes(&file.layout)),
            sealed: 0,
            gathering_since: None,
            seals: VecDeque::new(),
        }
    }

    pub fn of_new_file(file: File, attributes: &Attributes, has_sites: bool) -> Self {
        Self {
            tail: Tail::Clean,
            created: Some(attributes.modified),
            ..Self::new(file, attributes, has_sites)
        }
    }

    /// The file, with the size that its nodes' labels are to get.
    pub fn noted_file(&self) -> File {
        File {
            note: SizeNote { size: self.stored.size.max(self.landed_size), ..self.file.note },
            ..self.file
        }
    }

    pub fn overlay(&self, attributes: &mut Attributes) {
        attributes.size = self.now.size;
        attributes.blocks =
            (self.blocks.max(0) as u64 + self.charged_bytes() / BLOCK).min(self.now.size.div_ceil(BLOCK));
        attributes.modified = self.modified.unwrap_or(attributes.modified);
        attributes.changed = attributes.changed.max(self.changed.unwrap_or(attributes.changed));
    }

    pub(super) fn account(&self, last: bool, syncs: bool) -> (Progress, Account) {
        let through = if last { u64::MAX } else { self.durable.change };
        let progress = Progress {
            inode: self.file.object,
            size: self.stored.size,
            durable_size: self.durable.size,
            blocks: self.blocks.max(0) as u64,
            modified: self.modified,
            changed: self.changed,
            last,
            then_shares: false,
            overwritten: self.overwrites.as_ref().map(|noted| noted.through(through)).unwrap_or_default(),
            syncs,
            is_incomplete: false,
        };
        (progress, Account { now: self.now, stored: self.stored, durable: self.durable, syncs })
    }

    pub fn charged_bytes(&self) -> u64 {
        self.dirty.charged_bytes() + self.flights.charged_bytes()
    }

    pub fn gathering_bytes(&self) -> u64 {
        self.dirty.charged_bytes()
    }

    /// Whether a write appends within a chunk that is being gathered.
    pub fn is_filled_on_by(&self, write: &Range<u64>) -> bool {
        let chunk_end = write.start.next_multiple_of(chunk_bytes(&self.file.layout));
        write.start == self.now.size && write.end <= chunk_end && self.gathering_bytes() > 0
    }

    /// Whether the tail must be cleaned before a write to `range`.
    pub fn needs_trim_for(&self, range: &Range<u64>) -> bool {
        range.start > self.now.size && self.tail != Tail::Clean
            || range.end > self.now.size && self.tail == Tail::Trimming
    }

    /// Whether the nodes have yet to get some of `range`.
    pub fn is_pending(&self, range: &Range<u64>) -> bool {
        self.dirty.overlaps(range) || !self.flights.have_landed(u64::MAX, range)
    }

    pub fn is_durable(&self) -> bool {
        self.durable == self.now
    }

    pub fn is_published(&self) -> bool {
        self.published == (self.stored, self.durable)
    }

    /// Whether the end of the session would take back a change.
    pub fn has_changes_at_stake(&self) -> bool {
        self.published.1.change < self.now.change
    }

    /// Whether the service has the size of what is stored as the durable one.
    pub fn is_size_published(&self) -> bool {
        self.stored.size == self.published.1.size
    }

    pub fn is_size_synced(&self) -> bool {
        self.is_size_synced
    }

    pub(super) fn has_unsynced_attributes(&self) -> bool {
        !self.is_size_synced || self.modified.or(self.changed).is_some()
    }

    /// Whether the writes that are not yet durable change neither the size nor the count of blocks.
    pub fn only_overwrites(&self) -> bool {
        let size = self.now.size;
        [self.stored, self.durable, self.published.1].iter().all(|mark| mark.size == size)
            && self.blocks == size.div_ceil(BLOCK) as i64
    }

    /// Returns the cause, if the event has lost writes.
    pub(super) fn apply(&mut self, event: WriterEvent) -> Option<DriverError> {
        match event {
            WriterEvent::Write { offset, bytes, time } => self.write(offset, bytes, time),
            WriterEvent::Cut(size, time) => {
                if size < self.now.size {
                    self.shrink(size);
                    self.abandon(size);
                }
                self.touch(time);
            }
            WriterEvent::Grow(size) => {
                assert!(size >= self.now.size && self.tail == Tail::Clean, "growth would show old bytes");
                self.now = Mark { change: self.now.change + 1, size };
                self.blocks = if size == 0 { 0 } else { self.blocks };
                // A later write that fails must not take this size back.
                if self.gathering_bytes() == 0 {
                    self.seal();
                }
            }
            WriterEvent::Displaced => self.inherited_size = self.now.size,
            WriterEvent::Send(range) => self.send(&range),
            WriterEvent::Seal => self.seal(),
            WriterEvent::SealForSync => {
                let was_durable = self.flights.first_pending().is_none() && self.stored == self.durable;
                self.seal();
                if was_durable {
                    self.flights.sync_with_a_few();
                }
            }
            WriterEvent::Pass(now) => {
                if self.sealed < self.now.change
                    && now >= *self.gathering_since.get_or_insert(now) + GATHERING_TIME
                {
                    self.seal();
                }
            }
            WriterEvent::Landed(number, result) => return self.land(number, result),
            WriterEvent::Punched(range, gained) => {
                self.blocks += gained;
                self.file.note.cuts += 1;
                self.note_overwrite(range);
                self.now.change += 1;
            }
            WriterEvent::TrimBegan => self.tail = Tail::Trimming,
            // A write that failed meanwhile may have moved the end again.
            WriterEvent::TrimEnded(size) => {
                self.tail = if size == Some(self.now.size) { Tail::Clean } else { Tail::Debris }
            }
            WriterEvent::DebrisLeft if self.tail == Tail::Debris => self.tail = Tail::Unknown,
            WriterEvent::DebrisLeft => {}
            WriterEvent::SizeSecured(size) => self.size_ceiling = size,
            WriterEvent::SyncBegan => self.syncing = self.stored,
            WriterEvent::SyncEnded(Ok(())) => self.durable = self.syncing,
            WriterEvent::SyncEnded(Err(DriverError::Lost)) => {
                if self.now.size > self.durable.size {
                    self.shrink(self.durable.size);
                    self.abandon(self.durable.size);
                }
                return Some(DriverError::Lost);
            }
            WriterEvent::SyncEnded(Err(_)) => {}
            WriterEvent::AccountSent => self.size_ceiling = self.size_ceiling.max(self.durable.size),
            WriterEvent::AccountAccepted(account) => self.accept(account),
            WriterEvent::ModifiedSet => self.modified = None,
        }
        None
    }

    pub(super) fn check(&self) {
        let marks = [self.durable, self.stored, self.now];
        assert!(
            marks.is_sorted_by_key(|mark| mark.change),
            "a stage has overtaken the one before: {marks:?}"
        );
        assert!(marks.is_sorted_by_key(|mark| mark.size), "a size is promised that has no data: {marks:?}");
        assert!(self.published.1.change <= self.durable.change, "what is not durable was published as that");
        assert!(
            self.sealed < self.now.change || self.gathering_bytes() == 0,
            "dirty bytes would never be sent"
        );
    }

    fn accept(&mut self, Account { now, stored, durable, syncs }: Account) {
        self.is_size_synced = syncs || self.is_size_synced && self.published.1.size == durable.size;
        self.published = (stored, durable);
        self.overwrites.iter_mut().for_each(|noted| noted.forget_through(durable.change));
        if self.now.change == now.change && stored.change == now.change {
            (self.modified, self.changed) = (None, None);
        }
    }

    /// Must come before the change is counted.
    fn note_overwrite(&mut self, bytes: Range<u64>) {
        if let Some(overwrites) = &mut self.overwrites {
            overwrites.note(self.now.change + 1, bytes.start..bytes.end.min(self.now.size));
        }
    }

    fn touch(&mut self, time: Time) {
        (self.modified, self.changed, self.created) = (Some(time), Some(time), None);
        self.now.change += 1;
    }

    fn write(&mut self, offset: u64, bytes: &[u8], time: Time) {
        let range = offset..offset + bytes.len() as u64;
        assert!(!self.needs_trim_for(&range), "the gap would show old bytes");
        // A cache of the contents is dropped when the time changes, and a small file is often read at once.
        let is_same_tick = |created: &Time| time.micros().abs_diff(created.micros()) < TICK_MICROS;
        let time = self.created.take().filter(is_same_tick).unwrap_or(time);
        self.note_overwrite(range.clone());
        self.touch(time);
        self.now.size = self.now.size.max(range.end);
        let full = self.dirty.insert(offset, bytes);
        self.enqueue(full);
    }

    fn shrink(&mut self, size: u64) {
        self.note_overwrite(size..u64::MAX);
        let sealed = self.seals.iter_mut().map(|(_, mark)| mark);
        for mark in sealed.chain([&mut self.now, &mut self.stored, &mut self.syncing, &mut self.durable]) {
            mark.size = mark.size.min(size);
        }
        self.inherited_size = self.inherited_size.min(size);
        self.landed_size = self.landed_size.min(size);
        self.file.note.cuts += 1;
        if self.tail != Tail::Trimming {
            self.tail = Tail::Debris;
        }
    }

    fn enqueue(&mut self, segments: Vec<Segment>) {
        for (offset, mut bytes) in segments {
            let end = offset + bytes.len() as u64;
            if end == self.now.size {
                // Filling the last block saves reading it.
                bytes.resize((self.now.size.next_multiple_of(BLOCK) - offset) as usize, 0);
            }
            self.flights.push(offset, bytes.into(), end);
        }
    }

    fn send(&mut self, range: &Range<u64>) {
        let segments = self.dirty.take(range);
        self.enqueue(segments);
    }

    fn seal(&mut self) {
        if self.sealed < self.now.change {
            (self.sealed, self.gathering_since) = (self.now.change, None);
            self.send(&EVERYTHING);
            self.seals.push_back((self.flights.last(), self.now));
            self.advance();
        }
    }

    fn land(&mut self, number: u64, result: Result<i64, DriverError>) -> Option<DriverError> {
        let range = self.flights.land(number);
        match &result {
            // A write that was tried twice finds its own blocks there, and counts none.
            Ok(gained) => {
                self.blocks = (self.blocks + gained).max(1);
                self.landed_size = self.landed_size.max(range.end.min(self.now.size));
            }
            Err(error) => {
                self.lose(&range);
                // Only these say nothing of how other writes will fare.
                let is_local = matches!(error, DriverError::NoSpace | DriverError::Damaged);
                self.abandon(if is_local { self.now.size } else { 0 });
            }
        }
        self.advance();
        result.err()
    }

    /// The file ends where new data failed to arrive, so that it never shows zeros in its place.
    fn lose(&mut self, range: &Range<u64>) {
        let end = range.start.max(self.stored.size);
        if range.end > self.stored.size && self.now.size > end {
            self.shrink(end);
        } else if range.end > self.now.size && self.tail == Tail::Clean {
            self.tail = Tail::Debris;
        }
    }

    /// Drops the unsent writes that start at or after `offset`.
    pub(super) fn abandon(&mut self, offset: u64) {
        self.send(&(offset..u64::MAX));
        self.flights.cancel(offset).iter().for_each(|range| self.lose(range));
        self.advance();
    }

    fn advance(&mut self) {
        let first_pending = self.flights.first_pending();
        while let Some((_, mark)) =
            self.seals.pop_front_if(|(number, _)| first_pending.is_none_or(|first| first > *number))
        {
            self.stored = mark;
        }
    }
}
