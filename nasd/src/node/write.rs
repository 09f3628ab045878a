//! Writes: blocks go to fresh space, and then one commit makes them a version.

use std::collections::BTreeMap;

use bytes::Bytes;
use stripefs_wire::block::{Content, Linkage, Logged, Rows, Run};
use stripefs_wire::label::Label;
use stripefs_wire::node::{Answer, BlindWrite, LoggedWrite, Missed, Refusal, Room, Route, Settled, StandIn};
use stripefs_wire::safeguard::Safeguard;
use stripefs_wire::{ObjectId, Timestamp};
use tokio::time::Instant;

use super::{Node, Outcome, State};
use crate::ordering::Promise;
use crate::store::{self, Extent, Held, Index, Spare, Stead, Txn};

/// An extent with space set aside, and the bytes to put there.
type Placed = (Extent, Bytes);

impl Node {
    pub(super) async fn log(&self, route: Route, write: LoggedWrite) -> Outcome {
        let answer = self.admit_to_log(route, &write).await?;
        let LoggedWrite { access, record_of, linkage, run, syncs, label, .. } = write;
        let logged = Some(Logged { record_of, is_secured: false });
        self.write(access.object, access.timestamp, (linkage, logged), (vec![run], None), Some(label))
            .await?;
        if syncs { self.sync().await.map(|()| answer) } else { Ok(answer) }
    }

    pub(super) async fn write_blind(&self, route: Route, write: BlindWrite) -> Outcome {
        let held_rows = self.admit_blind(route, &write).await?;
        let BlindWrite { access, linkage, runs, syncs, label, .. } = write;
        self.write(access.object, access.timestamp, (linkage, None), (runs, None), Some(label)).await?;
        if syncs {
            self.sync().await?;
        }
        Ok(Answer::Versions { versions: Vec::new(), held_rows, redirects: Vec::new() })
    }

    pub(super) async fn write(
        &self,
        object: ObjectId,
        timestamp: Timestamp,
        (linkage, logged): (Linkage, Option<Logged>),
        (runs, stand_in): (Vec<Run>, Option<Box<StandIn>>),
        label: Option<Label>,
    ) -> Outcome {
        let stead = stand_in.as_ref().map(|stand_in| (stand_in.node, stand_in.position));
        let spare_runs = stand_in.map(|stand_in| stand_in.runs).unwrap_or_default();
        let (promise, [placed, spares]) = {
            let mut state = self.state.lock();
            state.check_health()?;
            match state.ordering.promised(object, timestamp).copied() {
                Some(promise) if promise.is_writing => return Err(Refusal::Busy),
                Some(promise) => {
                    // The writer may have been fenced since its pre-write.
                    self.pass_guard(&mut state, object, promise.annotation)?;
                    (promise, state.begin_write(object, timestamp, promise, [runs, spare_runs])?)
                }
                // A write is sent again when its answer is lost.
                None if !runs.is_empty()
                    && runs.iter().all(|run| state.index.has_write(object, run.rows, timestamp)) =>
                {
                    return Ok(Answer::Done);
                }
                None => return Err(Refusal::Expired),
            }
        };
        let all = || placed.iter().chain(&spares);
        let pieces = all().filter_map(|(extent, bytes)| Some((extent.addresses()?.start, bytes.clone())));
        let written = self.disk.write(pieces.collect::<BTreeMap<_, _>>()).await;

        let mut state = self.state.lock();
        state.ordering.end_promise(object, timestamp);
        self.promise_ended.notify_waiters();
        if let Err(error) = written {
            all()
                .filter_map(|(extent, _)| extent.addresses())
                .for_each(|blocks| state.index.space.unallocate(blocks));
            return Err(state.disk_refusal(error));
        }
        state.ordering.mark(object, promise.rows, timestamp, true);
        state.changes.note(object, promise.rows);
        let (is_one_allocation, mut unsynced_bytes) = (placed.len() == 1, self.store.unwritten_bytes());
        let repaired_blocks = self.transact(&mut state, |index, txn| {
            if let Some(label) = label {
                index.facts.note_write(txn, object, label)?;
            }
            for (extent, bytes) in spares.iter().chain(&placed) {
                if let Some(blocks) = extent.addresses() {
                    index.copies.secure(txn, &self.disk.segments, (blocks.start, bytes), unsynced_bytes)?;
                    unsynced_bytes += bytes.len();
                }
            }
            for ((extent, _), (node, position)) in spares.into_iter().zip(stead.into_iter().cycle()) {
                let stead = Stead { node, position, epoch: promise.epoch, is_settled: false };
                index.add_spare(txn, &Spare { object, extent, stead })?;
            }
            let mut repaired_blocks = 0;
            for (extent, bytes) in placed {
                let rows = extent.rows;
                if promise.is_mend {
                    repaired_blocks += restated_rows(index, txn, object, &extent)?;
                }
                if is_one_allocation
                    && !bytes.is_empty()
                    && logged.is_none_or(|logged| logged.record_of.is_none())
                {
                    index.cache.insert_written(extent.name(object), bytes);
                }
                index.add(txn, object, extent, (&linkage, logged), Instant::now())?;
                if !Safeguard::KeptVersions.is_on() {
                    index.settle(txn, Settled { object, rows, timestamp })?;
                }
            }
            Ok(repaired_blocks)
        })?;
        state.repaired_blocks += repaired_blocks;
        Ok(Answer::Done)
    }

    pub(super) fn release(&self, object: ObjectId, timestamp: Timestamp) -> Outcome {
        let ordering = &mut self.state.lock().ordering;
        if ordering.promised(object, timestamp).is_some_and(|promise| !promise.is_writing) {
            ordering.end_promise(object, timestamp);
            self.promise_ended.notify_waiters();
        }
        Ok(Answer::Done)
    }

    pub(super) async fn record_and_sync(&self, route: Route, missed: &[Missed]) -> Outcome {
        {
            let mut state = self.state.lock();
            state.check_epoch(route)?;
            self.transact(&mut state, |index, txn| {
                missed.iter().try_for_each(|missed| index.record_missed(txn, missed))
            })?;
        }
        self.sync().await.map(|()| Answer::Done)
    }
}

/// How many rows `extent` gives the stamps they already have, which is what a repair does.
fn restated_rows(index: &Index, txn: &Txn, object: ObjectId, extent: &Extent) -> store::Result<u64> {
    let is_same = |old: &Extent| match (&old.held, &extent.held) {
        (Held::Blocks { stamps: old, .. }, Held::Blocks { stamps: new, .. }) => old == new,
        _ => false,
    };
    Ok(index
        .newest(txn, object, extent.rows)?
        .iter()
        .filter(|old| is_same(&old.extent))
        .map(|old| old.extent.rows.len())
        .sum())
}

impl State {
    fn begin_write(
        &mut self,
        object: ObjectId,
        timestamp: Timestamp,
        promise: Promise,
        own_and_spare: [Vec<Run>; 2],
    ) -> Outcome<[Vec<Placed>; 2]> {
        if !own_and_spare.iter().flatten().all(|run| promise.rows.contains(run.rows)) {
            return Err(Refusal::Invalid("the write goes beyond its pre-write".into()));
        }
        // A mend reserves nothing, since it rarely writes and can be tried again.
        let [own, spare] = own_and_spare.each_ref().map(|runs| {
            runs.iter().filter(|run| run.content != Content::Hole).map(|run| run.rows.len()).sum::<u64>()
        });
        let fits = match promise.is_mend {
            true => {
                own + spare <= self.room_blocks(Room::Reserve) && spare <= self.room_blocks(Room::StandIn)
            }
            false => own + spare <= promise.reserved_blocks,
        };
        if !fits {
            return Err(Refusal::NoSpace);
        }
        self.ordering.begin_write(object, timestamp);
        Ok(own_and_spare.map(|runs| self.place(runs, timestamp)))
    }

    fn place(&mut self, runs: Vec<Run>, timestamp: Timestamp) -> Vec<Placed> {
        let mut placed = Vec::new();
        for Run { mut rows, content } in runs {
            let Content::Blocks(mut blocks) = content else {
                placed.push((Extent::new(rows, timestamp, Held::Hole), Bytes::new()));
                continue;
            };
            while !rows.is_empty() {
                let space = self.index.space.allocate(rows.len());
                let part = Rows::new(rows.start, rows.start + (space.end - space.start));
                let checksums = blocks.checksums.drain(..part.len() as usize).collect();
                let held = Held::Blocks { address: space.start, stamps: blocks.stamps.clone(), checksums };
                placed.push((Extent::new(part, timestamp, held), blocks.bytes.split_to(part.bytes())));
                rows.start = part.end;
            }
        }
        placed
    }
}
