//! Timestamp ordering. Pure: it takes the time as an argument.
//!
//! A request is late if one with a later timestamp has already acted on its rows in a way that
//! conflicts. It waits only for earlier pre-writes, so waits never form a cycle.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use stripefs_wire::block::{MAX_REQUEST_ROWS, Rows};
use stripefs_wire::node::{Access, Annotation};
use stripefs_wire::safeguard::Safeguard;
use stripefs_wire::{Epoch, ObjectId, Timestamp};
use tokio::time::Instant;

/// How long a pre-write may hold up others.
const CONTESTED_LIFE: Duration = Duration::from_secs(5);
/// How long a pre-write that is in nobody's way is kept.
const UNCONTESTED_LIFE: Duration = Duration::from_secs(60);
const MAX_PROMISES: usize = 16_384;
const MAX_MARKS_PER_GENERATION: usize = 32_768;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decision {
    Go,
    /// Carries the timestamp that a retry must exceed.
    Late(Timestamp),
    /// Ask again when a pre-write ends, or at this time.
    Wait(Instant),
}

/// An accepted pre-write.
#[derive(Clone, Copy, Debug)]
pub struct Promise {
    pub rows: Rows,
    pub epoch: Epoch,
    pub annotation: Option<Annotation>,
    pub reserved_blocks: u64,
    pub is_mend: bool,
    pub made: Instant,
    /// Its write has arrived, so it no longer expires.
    pub is_writing: bool,
}

#[derive(Clone, Copy)]
struct Mark {
    rows: Rows,
    timestamp: Timestamp,
    is_write: bool,
}

#[derive(Default)]
struct Generation {
    /// By object and by bucket of rows.
    marks: BTreeMap<(ObjectId, u64), Vec<Mark>>,
    count: usize,
    newest: Timestamp,
}

pub struct Ordering {
    /// Stands for every mark that has been forgotten.
    low_water: Timestamp,
    /// Newest first.
    generations: [Generation; 2],
    promises: BTreeMap<(ObjectId, Timestamp), Promise>,
    reserved_blocks: u64,
}

fn buckets(rows: Rows) -> Range<u64> {
    rows.start / MAX_REQUEST_ROWS..rows.end.div_ceil(MAX_REQUEST_ROWS)
}

impl Ordering {
    /// `low_water` must be at least every timestamp that the node has ever accepted.
    pub fn new(low_water: Timestamp) -> Self {
        Self { low_water, generations: Default::default(), promises: BTreeMap::new(), reserved_blocks: 0 }
    }

    pub fn decide(&mut self, access: &Access, pre_writes: bool, now: Instant) -> Decision {
        if !Safeguard::TimestampCheck.is_on() {
            return Decision::Go;
        }
        let mut newest = self.low_water;
        for (generation, bucket) in
            self.generations.iter().flat_map(|each| buckets(access.rows).map(move |at| (each, at)))
        {
            let marks = generation.marks.get(&(access.object, bucket)).into_iter().flatten();
            let conflicting =
                marks.filter(|mark| mark.rows.overlaps(access.rows) && (pre_writes || mark.is_write));
            newest = conflicting.map(|mark| mark.timestamp).fold(newest, Ord::max);
        }
        let on_object =
            self.promises.range((access.object, Timestamp::ZERO)..=(access.object, Timestamp::MAX));
        let overlapping =
            on_object.filter(|(_, promise)| promise.rows.overlaps(access.rows)).map(|(key, _)| *key);
        let (earlier, later): (Vec<_>, Vec<_>) =
            overlapping.partition(|(_, timestamp)| *timestamp < access.timestamp);
        if pre_writes {
            newest = later.into_iter().map(|(_, timestamp)| timestamp).fold(newest, Ord::max);
        }
        if newest >= access.timestamp {
            return Decision::Late(newest);
        }
        self.outlast(earlier, now)
    }

    /// Says when no write that was promised before `epoch` can still land.
    pub fn drain_before(&mut self, epoch: Epoch, now: Instant) -> Decision {
        let old = self.promises.iter().filter(|(_, promise)| promise.epoch < epoch);
        self.outlast(old.map(|(key, _)| *key).collect(), now)
    }

    fn outlast(&mut self, promises: Vec<(ObjectId, Timestamp)>, now: Instant) -> Decision {
        let mut decision = Decision::Go;
        for key in promises {
            let promise = self.promises[&key];
            let expiry = if promise.is_writing { now } else { promise.made } + CONTESTED_LIFE;
            if expiry <= now {
                self.end_promise(key.0, key.1);
            } else {
                decision = Decision::Wait(expiry);
            }
        }
        decision
    }

    pub fn mark(&mut self, object: ObjectId, rows: Rows, timestamp: Timestamp, is_write: bool) {
        let generation = &mut self.generations[0];
        for bucket in buckets(rows) {
            let marks = generation.marks.entry((object, bucket)).or_default();
            generation.count -= marks.len();
            marks.retain(|old| {
                !(rows.contains(old.rows) && timestamp >= old.timestamp && is_write >= old.is_write)
            });
            marks.push(Mark { rows, timestamp, is_write });
            generation.count += marks.len();
        }
        generation.newest = generation.newest.max(timestamp);
        if generation.count > MAX_MARKS_PER_GENERATION {
            self.forget_older_marks();
        }
    }

    pub fn raise_low_water(&mut self, timestamp: Timestamp) {
        self.low_water = self.low_water.max(timestamp);
    }

    fn forget_older_marks(&mut self) {
        self.generations.swap(0, 1);
        self.low_water = self.low_water.max(std::mem::take(&mut self.generations[0]).newest);
    }

    /// Forgets the marks made before the previous call, and long-abandoned pre-writes.
    pub fn age(&mut self, now: Instant) {
        self.forget_older_marks();
        let abandoned = self
            .promises
            .iter()
            .filter(|(_, promise)| !promise.is_writing && promise.made + UNCONTESTED_LIFE <= now);
        for (object, timestamp) in abandoned.map(|(key, _)| *key).collect::<Vec<_>>() {
            self.end_promise(object, timestamp);
        }
    }

    pub fn can_promise(&self) -> bool {
        self.promises.len() < MAX_PROMISES
    }

    pub fn promise(&mut self, access: &Access, promise: Promise) {
        self.end_promise(access.object, access.timestamp);
        self.reserved_blocks += promise.reserved_blocks;
        self.promises.insert((access.object, access.timestamp), promise);
    }

    pub fn promised(&mut self, object: ObjectId, timestamp: Timestamp) -> Option<&mut Promise> {
        self.promises.get_mut(&(object, timestamp))
    }

    /// The write has arrived and taken its space.
    pub fn begin_write(&mut self, object: ObjectId, timestamp: Timestamp) {
        if let Some(promise) = self.promises.get_mut(&(object, timestamp)) {
            promise.is_writing = true;
            self.reserved_blocks -= std::mem::take(&mut promise.reserved_blocks);
        }
    }

    pub fn end_promise(&mut self, object: ObjectId, timestamp: Timestamp) {
        self.reserved_blocks -=
            self.promises.remove(&(object, timestamp)).map_or(0, |promise| promise.reserved_blocks);
    }

    pub fn rows_being_written(&self, object: ObjectId) -> impl Iterator<Item = Rows> {
        let on_object = self.promises.range((object, Timestamp::ZERO)..=(object, Timestamp::MAX));
        on_object.filter(|(_, promise)| promise.is_writing).map(|(_, promise)| promise.rows)
    }

    /// Withdraws the pre-writes on deleted objects, and says whether a write to one is under way.
    pub fn revoke(&mut self, objects: &Range<ObjectId>) -> bool {
        let held = self.promises.range((objects.start, Timestamp::ZERO)..(objects.end, Timestamp::ZERO));
        let (writing, waiting): (Vec<_>, Vec<_>) =
            held.map(|(key, promise)| (*key, promise.is_writing)).partition(|(_, is_writing)| *is_writing);
        waiting.into_iter().for_each(|((object, timestamp), _)| self.end_promise(object, timestamp));
        !writing.is_empty()
    }

    pub fn reserved_blocks(&self) -> u64 {
        self.reserved_blocks
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const OBJECT: ObjectId = ObjectId(2);

    fn at(nanos: u64) -> Timestamp {
        Timestamp { nanos, ..Timestamp::ZERO }
    }

    fn access(start: u64, nanos: u64) -> Access {
        Access { object: OBJECT, rows: Rows::new(start, start + 4), timestamp: at(nanos), annotation: None }
    }

    #[test]
    fn reads_conflict_with_later_writes_and_pre_writes_with_anything_later() {
        let (mut ordering, now) = (Ordering::new(at(1)), Instant::now());
        ordering.mark(OBJECT, Rows::new(254, 258), at(10), true);
        ordering.mark(OBJECT, Rows::new(254, 258), at(20), false);
        assert_eq!(ordering.decide(&access(257, 9), false, now), Decision::Late(at(10)));
        assert_eq!(ordering.decide(&access(257, 15), false, now), Decision::Go);
        assert_eq!(ordering.decide(&access(251, 15), true, now), Decision::Late(at(20)));
        assert_eq!(ordering.decide(&access(258, 2), true, now), Decision::Go);
    }

    #[test]
    fn forgotten_marks_raise_the_low_water_mark() {
        let (mut ordering, now) = (Ordering::new(at(1)), Instant::now());
        ordering.mark(OBJECT, Rows::new(0, 4), at(10), false);
        ordering.age(now);
        assert_eq!(ordering.decide(&access(100, 5), true, now), Decision::Go);
        ordering.age(now);
        assert_eq!(ordering.decide(&access(0, 5), true, now), Decision::Late(at(10)));
    }

    #[test]
    fn a_pre_write_holds_up_later_requests_until_it_expires() {
        let (mut ordering, made) = (Ordering::new(at(1)), Instant::now());
        let held = access(0, 10);
        let promise = Promise {
            rows: held.rows,
            epoch: Epoch(1),
            annotation: None,
            reserved_blocks: 4,
            is_mend: false,
            made,
            is_writing: false,
        };
        ordering.promise(&held, promise);
        assert_eq!(ordering.decide(&access(0, 5), false, made), Decision::Go);
        assert_eq!(ordering.decide(&access(0, 5), true, made), Decision::Late(at(10)));
        assert_eq!(ordering.decide(&access(0, 15), false, made), Decision::Wait(made + CONTESTED_LIFE));
        assert_eq!(ordering.decide(&access(0, 15), false, made + CONTESTED_LIFE), Decision::Go);
        assert!(ordering.promised(OBJECT, at(10)).is_none());
        assert_eq!(ordering.reserved_blocks(), 0);
    }
}
