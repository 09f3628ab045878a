//! Reads and pre-writes: taking a place in the order, and finding the versions to answer with.

use std::time::Duration;

use stripefs_wire::block::{Linkage, Rows, Version};
use stripefs_wire::node::{Access, Annotation, Answer, BlindWrite, LoggedWrite, Refusal, Room, Route};
use stripefs_wire::safeguard::Safeguard;
use stripefs_wire::{ObjectId, Timestamp};
use tokio::time::{Instant, timeout_at};

use super::load::Via;
use super::{Node, Outcome, State};
use crate::guard;
use crate::ordering::{Decision, Promise};
use crate::store::{self, Held, Index, Kept, Spare, Txn};

/// How far ahead the durable ceiling is set. Longer means fewer syncs, and a longer jump in the
/// clients' clocks after a restart.
const CEILING_LEAD: Duration = Duration::from_secs(60);
/// A timestamp further ahead than this could use up the clock for everyone.
const MAX_CLOCK_LEAD: Duration = Duration::from_secs(100 * 365 * 86_400);
/// More than clients leave unsettled between them; past it, writes wait for the healer.
const MAX_UNSETTLED_EXTENTS: usize = 100_000;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Intent {
    Read,
    PreWrite,
    Inspect,
    Describe,
}

/// Versions that were looked up. Until this is dropped, their blocks are not reused.
struct Found<'a> {
    node: &'a Node,
    sequence: u64,
    kept: Vec<Kept>,
}

impl Drop for Found<'_> {
    fn drop(&mut self) {
        let readers = &mut self.node.state.lock().readers;
        if let Some(others @ 1..) = readers.remove(&self.sequence).map(|count| count - 1) {
            readers.insert(self.sequence, others);
        }
    }
}

fn held_rows(kept: &[Kept]) -> u64 {
    kept.iter().filter(|kept| kept.extent.held != Held::Hole).map(|kept| kept.extent.rows.len()).sum()
}

fn describe(mut found: Found) -> Vec<Version> {
    found.kept.drain(..).map(|kept| kept.into_version(None)).collect()
}

fn described(found: Found) -> Answer {
    Answer::Versions { versions: describe(found), held_rows: 0, redirects: Vec::new() }
}

fn logged_over(newest: &[Kept]) -> Answer {
    let unlogged = newest.iter().filter(|kept| kept.logged.is_none());
    let covered_through = unlogged.map(|kept| kept.extent.written).max().unwrap_or_default();
    Answer::Logged { held_rows: held_rows(newest), covered_through }
}

impl Node {
    pub(super) async fn read(&self, route: Route, access: Access, room: Option<Room>, via: Via) -> Outcome {
        let found = self.take_turn(route, access, Intent::Read, room).await?;
        // Checks that lack some writes are of no use by themselves.
        if found.kept.iter().any(Kept::is_record) {
            return Ok(described(found));
        }
        let (versions, redirects) = self.load(access.object, &found.kept, via).await?;
        Ok(Answer::Versions { versions, held_rows: held_rows(&found.kept), redirects })
    }

    pub(super) async fn pre_write(&self, route: Route, access: Access, room: Room) -> Outcome {
        let found = self.take_turn(route, access, Intent::PreWrite, Some(room)).await?;
        Ok(Answer::Versions {
            versions: Vec::new(),
            held_rows: held_rows(&found.kept),
            redirects: Vec::new(),
        })
    }

    pub(super) async fn inspect(&self, route: Route, access: Access) -> Outcome {
        let mut versions = describe(self.take_turn(route, access, Intent::Inspect, Some(Room::None)).await?);
        let spares = self.transact(&mut self.state.lock(), |index, txn| {
            index.stand_ins.overlapping(txn, access.object, access.rows)
        })?;
        versions.extend(spares.into_iter().map(|Spare { extent, stead, .. }| Version {
            linkage: (!stead.is_settled).then(Linkage::default),
            stands_in_for: Some(stead.position),
            ..Kept::settled(extent.clip(access.rows)).into_version(None)
        }));
        Ok(Answer::Versions { versions, held_rows: 0, redirects: Vec::new() })
    }

    pub(super) async fn describe(&self, route: Route, access: Access) -> Outcome {
        self.take_turn(route, access, Intent::Describe, None).await.map(described)
    }

    /// Pre-writes for a logged write, unless that has been done. Returns what the write is to answer.
    pub(super) async fn admit_to_log(&self, route: Route, write: &LoggedWrite) -> Outcome {
        let Access { object, rows, timestamp, .. } = write.access;
        {
            let mut state = self.state.lock();
            // A write is sent again when its answer is lost.
            if write.is_pre_written
                || state.ordering.promised(object, timestamp).is_some()
                || state.index.has_write(object, rows, timestamp)
            {
                return Ok(logged_over(
                    &self.transact(&mut state, |index, txn| index.newest(txn, object, rows))?,
                ));
            }
        }
        Ok(logged_over(&self.take_turn(route, write.access, Intent::PreWrite, Some(Room::Log)).await?.kept))
    }

    /// Pre-writes for a blind write, unless that has been done. Returns how many of its rows are not holes.
    pub(super) async fn admit_blind(&self, route: Route, write: &BlindWrite) -> Outcome<u64> {
        let Access { object, rows, timestamp, .. } = write.access;
        {
            let mut state = self.state.lock();
            // A write is sent again when its answer is lost.
            if state.ordering.promised(object, timestamp).is_some()
                || state.index.has_write(object, rows, timestamp)
            {
                return Ok(if write.needs_holes { 0 } else { rows.len() });
            }
        }
        let found = self.take_turn(route, write.access, Intent::PreWrite, Some(Room::Ordinary)).await?;
        let is_empty = |kept: &Kept| kept.extent.held == Held::Hole && kept.linkage.is_none();
        if write.needs_holes && !found.kept.iter().all(is_empty) {
            return self.release(object, timestamp).and(Err(Refusal::Occupied));
        }
        Ok(held_rows(&found.kept))
    }

    pub(super) async fn fetch(&self, object: ObjectId, versions: &[(Rows, Timestamp)]) -> Outcome {
        self.fetch_from(object, versions, |index, txn, rows| index.kept(txn, object, rows)).await
    }

    pub(super) async fn fetch_spares(&self, object: ObjectId, versions: &[(Rows, Timestamp)]) -> Outcome {
        let list = |index: &Index, txn: &Txn, rows| {
            let spares = index.stand_ins.overlapping(txn, object, rows)?;
            Ok(spares.iter().map(|spare| Kept::settled(spare.extent.clip(rows))).collect())
        };
        self.fetch_from(object, versions, list).await
    }

    /// Reads past the cache, since the caller may be asking whether the disk is sound.
    async fn fetch_from(
        &self,
        object: ObjectId,
        versions: &[(Rows, Timestamp)],
        list: impl Fn(&Index, &Txn, Rows) -> store::Result<Vec<Kept>>,
    ) -> Outcome {
        let found = {
            let mut state = self.state.lock();
            let mut kept = Vec::new();
            for (rows, written) in versions {
                let all = self.transact(&mut state, |index, txn| list(index, txn, *rows))?;
                let is_wanted = |kept: &Kept| kept.extent.written == *written && kept.extent.rows == *rows;
                kept.push(all.into_iter().rfind(is_wanted).ok_or(Refusal::Expired)?);
            }
            self.pin(&mut state, kept)
        };
        let (versions, redirects) = self.load(object, &found.kept, Via::Disk).await?;
        Ok(Answer::Versions { versions, held_rows: 0, redirects })
    }

    pub(super) fn survey(&self, route: Route, access: Access, limit: u32) -> Outcome {
        let Access { object, rows, timestamp, annotation } = access;
        let mut state = self.state.lock();
        state.check_epoch(route)?;
        self.pass_guard(&mut state, object, annotation)?;
        let (mut ranges, surveyed_to) = self
            .transact(&mut state, |index, txn| index.survey(txn, object, rows, timestamp, limit as usize))?;
        // A write that has passed the guard will land.
        let arriving = state
            .ordering
            .rows_being_written(object)
            .map(|held| held.intersect(Rows::new(rows.start, surveyed_to)));
        ranges.extend(arriving.filter(|held| !held.is_empty()));
        Ok(Answer::Occupied { ranges: Rows::union(ranges), surveyed_to })
    }

    pub(super) fn pass_guard(
        &self,
        state: &mut State,
        object: ObjectId,
        annotation: Option<Annotation>,
    ) -> Outcome<()> {
        let Some(annotation) = annotation.filter(|_| Safeguard::Guard.is_on()) else { return Ok(()) };
        self.transact(state, |index, txn| {
            let owner = index.facts.lock_session(txn, object)?;
            let Some(raised) = guard::admit(owner, annotation) else {
                return Ok(Err(Refusal::Fenced(owner)));
            };
            if raised != owner {
                index.facts.set_lock_session(txn, object, raised);
            }
            Ok(Ok(()))
        })?
    }

    fn pin(&self, state: &mut State, kept: Vec<Kept>) -> Found<'_> {
        let sequence = self.store.sequence();
        *state.readers.entry(sequence).or_default() += 1;
        Found { node: self, sequence, kept }
    }

    /// Waits until the order lets `access` go, pre-writing if it has a `room`.
    async fn take_turn(
        &self,
        route: Route,
        access: Access,
        intent: Intent,
        room: Option<Room>,
    ) -> Outcome<Found<'_>> {
        self.cover_with_ceiling(access.timestamp).await?;
        if room.is_some() && self.should_sync_before_writing(access.rows) {
            self.sync().await?;
        }
        loop {
            let promise_ended = self.promise_ended.notified();
            let until = {
                let mut state = self.state.lock();
                state.check_epoch(route)?;
                match state.ordering.decide(&access, room.is_some(), Instant::now()) {
                    Decision::Go => return self.accept(&mut state, route, access, intent, room),
                    Decision::Late(newest) => return Err(Refusal::Late(newest)),
                    Decision::Wait(until) => until,
                }
            };
            let _expired_or_ended = timeout_at(until, promise_ended).await;
        }
    }

    fn accept(
        &self,
        state: &mut State,
        route: Route,
        access: Access,
        intent: Intent,
        room: Option<Room>,
    ) -> Outcome<Found<'_>> {
        let Access { object, rows, timestamp, annotation } = access;
        self.pass_guard(state, object, annotation)?;
        state.newest_nanos = state.newest_nanos.max(timestamp.nanos);
        let kept = self.transact(state, |index, txn| match intent {
            Intent::Inspect | Intent::Describe => index.kept(txn, object, rows),
            Intent::Read | Intent::PreWrite => index.newest(txn, object, rows),
        })?;
        if let Some(room) = room {
            let is_mend = intent == Intent::Inspect;
            if !state.ordering.can_promise()
                || !is_mend && state.index.unsettled_count() >= MAX_UNSETTLED_EXTENTS
            {
                return Err(Refusal::Busy);
            }
            let reserved_blocks = match room {
                Room::None => 0,
                Room::StandIn => 2 * rows.len(),
                Room::Ordinary | Room::Reserve | Room::Log => rows.len(),
            };
            let is_crowded = room == Room::Log && state.index.log.is_crowded(object, rows);
            if is_crowded || reserved_blocks > state.room_blocks(room) {
                return Err(if room == Room::Log { Refusal::LogFull } else { Refusal::NoSpace });
            }
            let promise = Promise {
                rows,
                epoch: route.epoch,
                annotation,
                reserved_blocks,
                is_mend,
                made: Instant::now(),
                is_writing: false,
            };
            state.ordering.promise(&access, promise);
        }
        if intent != Intent::PreWrite {
            state.ordering.mark(object, rows, timestamp, false);
        }
        Ok(self.pin(state, kept))
    }

    fn should_sync_before_writing(&self, rows: Rows) -> bool {
        let state = self.state.lock();
        let sync_frees_room =
            state.room_blocks(Room::Ordinary) < rows.len() && state.index.space.quarantined_blocks() > 0;
        sync_frees_room || self.store.is_backlogged()
    }

    pub(super) fn check_timestamp(&self, timestamp: Timestamp) -> Outcome<()> {
        if timestamp.nanos.saturating_sub(self.clock.unix_nanos()) > MAX_CLOCK_LEAD.as_nanos() as u64 {
            return Err(Refusal::Invalid("the timestamp is a century ahead of the node's clock".into()));
        }
        Ok(())
    }

    /// Sees to it that a restart will not forget having accepted `timestamp`.
    pub(super) async fn cover_with_ceiling(&self, timestamp: Timestamp) -> Outcome<()> {
        let raised = {
            let mut state = self.state.lock();
            if timestamp.nanos <= state.synced_ceiling_nanos {
                return Ok(());
            }
            self.check_timestamp(timestamp)?;
            if timestamp.nanos > state.record.ceiling_nanos {
                state.record.ceiling_nanos = timestamp.nanos.saturating_add(CEILING_LEAD.as_nanos() as u64);
                let record = state.record;
                self.transact(&mut state, |_, txn| {
                    record.save(txn);
                    Ok(())
                })?;
            }
            state.record.ceiling_nanos
        };
        self.sync().await?;
        let mut state = self.state.lock();
        state.synced_ceiling_nanos = state.synced_ceiling_nanos.max(raised);
        Ok(())
    }
}
