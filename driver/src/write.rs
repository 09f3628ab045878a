//! Writing: map the request, select a graph, run it, and select again if it fails.

use std::ops::Range;

use bytes::Bytes;
use futures_util::future::join_all;
use stripefs_layout::{Action, Edit, Positions, StripeWrite};
use stripefs_wire::Timestamp;
use stripefs_wire::block::{Content, Linkage, Version};
use stripefs_wire::map::NodeState;
use stripefs_wire::node::Room;

use crate::attempt::{Attempt, Failure, Transfer};
use crate::engine::{Outcome, causes};
use crate::ledger::Entry;
use crate::mend::Depth;
use crate::parallel::for_all;
use crate::retry::Retry;
use crate::{Driver, Error, File, Result};

impl Driver {
    /// Returns how many blocks the file gained. The bytes are durable only after [`Self::sync`].
    pub async fn write(&self, file: &File, offset: u64, bytes: Bytes) -> Result<i64> {
        let range = offset..offset + bytes.len() as u64;
        let bands = file.layout.map_write(range.clone(), Some(bytes.clone())).collect();
        match for_all(bands, |band| self.edit(file, band, Room::Ordinary)).await {
            // Another writer has changed one of the blocks since, perhaps only in other bytes.
            Err(Error::Interrupted) if Box::pin(self.read(file, range)).await?.concat() == bytes => Ok(0),
            gained => Ok(gained?.into_iter().sum()),
        }
    }

    /// Makes `range` a hole, at a cost that follows what is stored there. Returns the change in blocks.
    pub async fn punch(&self, file: &File, mut range: Range<u64>) -> Result<i64> {
        let (layout, mut gained) = (file.layout, 0);
        while !range.is_empty() {
            let occupancy = self.survey(file, range.clone()).await?;
            let stripe_of = |offset: u64| offset / layout.stripe_bytes();
            let mut stripes: Vec<u64> = occupancy
                .ranges
                .iter()
                .flat_map(|held| stripe_of(held.start)..=stripe_of(held.end - 1))
                .collect();
            stripes.dedup();
            let in_range = |stripe: u64| {
                range.start.max(stripe * layout.stripe_bytes())
                    ..range.end.min((stripe + 1) * layout.stripe_bytes())
            };
            let has_effect = |band: &StripeWrite| {
                band.positions_where(|edit| *edit != Edit::Keep)
                    .iter()
                    .any(|position| occupancy.overlaps(&layout.bytes_of(band.rows, position)))
            };
            let bands = stripes
                .into_iter()
                .flat_map(|stripe| layout.map_write(in_range(stripe), None))
                .filter(has_effect)
                .collect();
            gained +=
                for_all(bands, |band| self.edit(file, band, Room::Reserve)).await?.into_iter().sum::<i64>();
            range.start = occupancy.surveyed_to;
        }
        Ok(gained)
    }

    async fn edit(&self, file: &File, band: StripeWrite, room: Room) -> Result<i64> {
        let deadline = self.deadline();
        loop {
            match self.write_band(file, &band, room).await {
                Err(Error::Prepared(..)) if tokio::time::Instant::now() >= deadline => {
                    return Err(Error::Conflict);
                }
                Err(Error::Prepared(number, mark)) => self.recover(file, number, mark).await?,
                written => return written,
            }
        }
    }

    pub(crate) async fn write_band(&self, file: &File, band: &StripeWrite, room: Room) -> Result<i64> {
        self.make_ledger_room().await?;
        let (rows, mut retry) = (band.rows, Retry::new(self, self.deadline()));
        let _lock = self.locks.lock(file.object, rows, true).await;
        let gained = loop {
            let stripe = self.stripe(file, rows.start, retry.deadline).await?;
            if stripe.lease.map.holds_back_writes(file.group) {
                retry.await_news(&stripe.lease).await?;
                continue;
            }
            let availability = self.availability(&stripe, retry.erased);
            let selected = file.layout.select_write(band, availability);
            let Some(graph) = selected else {
                retry.unblock(file, &stripe, rows).await?;
                continue;
            };
            let missed = graph.left_out();
            if !stripe.can_order_write(graph.written(), missed) {
                retry.await_nodes(&stripe.lease).await?;
                continue;
            }
            self.request_bypass(&stripe, graph.written() | missed, &availability);
            // Once another node is in trouble, a bypassed one is needed, and the healer is bringing it back.
            let needs_bypassed =
                !(missed & stripe.bypassed()).is_empty() && !stripe.can_spare(Positions::NONE);
            if needs_bypassed || !(graph.written() & self.suspected(&stripe)).is_empty() {
                retry.await_news(&stripe.lease).await?;
                continue;
            }
            let linkage =
                Linkage { written: stripe.nodes_at(graph.written()), missed: stripe.nodes_at(missed) };
            let transfer = Transfer::new(Attempt::new(self, file, &stripe, rows), linkage, &band.edits, room);
            let failures = match transfer.run(&graph).await {
                Outcome::RolledBack(failures) => {
                    retry.recover(file, &stripe, rows, &causes(failures)).await?;
                    continue;
                }
                Outcome::RolledForward(failures) => failures,
                Outcome::Passed => Vec::new(),
            };
            match self.conclude(&transfer.attempt, graph.written(), missed, &failures).await {
                Ok(true) => break blocks_gained(&transfer),
                incomplete => {
                    self.distrust(transfer.attempt.timestamp);
                    incomplete?;
                }
            }
            if band.edits.iter().any(|edit| matches!(edit, Edit::Swap(_))) {
                return Err(Error::Interrupted);
            }
            // Writing again could undo what another writer has done since this one took effect.
            if !file.is_exclusive() && Box::pin(self.took_effect(&transfer.attempt, band)).await? {
                break blocks_gained(&transfer);
            }
            retry.recover(file, &stripe, rows, &causes(failures)).await?;
        };
        retry.repair_rot(file, rows).await;
        Ok(gained)
    }

    /// Enters a committed write in the ledger, unless it cannot be known to stand.
    async fn conclude(
        &self,
        attempt: &Attempt<'_>,
        written: Positions,
        missed: Positions,
        failures: &[(Action, Failure)],
    ) -> Result<bool> {
        let Attempt { file, stripe, rows, timestamp, .. } = *attempt;
        let mut failed = Positions::NONE;
        for failure in failures {
            let (Action::Write(position), Failure::Node) = failure else { return Ok(false) };
            failed |= Positions::one(*position);
        }
        let entry = Entry { file: *file, rows, timestamp, lease: stripe.lease.clone(), written, missed };
        if failed.is_empty() {
            self.ledger.record(entry);
            return Ok(true);
        }
        let weak = stripe.positions_where(|state| state != NodeState::Up);
        let may_stand = (failed | weak).len() <= file.layout.check_units()
            && Box::pin(self.is_still_newest(attempt, written - failed, failed)).await?;
        if !may_stand {
            return Ok(false);
        }
        // Its linkage record would pass the write off as torn, so it is settled before it is acknowledged.
        let report = Box::pin(self.mend(file, rows, Depth::Versions, self.deadline())).await?;
        let now = self.stripe(file, rows.start, self.deadline()).await?;
        Ok(report.findings.lost.is_empty() && !entry.may_have_been_rolled_back(failed, &now, &[report])?)
    }

    /// Has a torn write decided for good. Fails if later writes have hidden which way that went.
    async fn took_effect(&self, write: &Attempt<'_>, band: &StripeWrite) -> Result<bool> {
        let Attempt { file, rows, timestamp, .. } = *write;
        let report = self.mend(file, rows, Depth::Versions, self.deadline()).await?;
        let edited = band.positions_where(|edit| *edit != Edit::Keep);
        let are_all = |condition: &dyn Fn(Timestamp) -> bool| {
            report.states.iter().all(|(_, stamps)| edited.iter().all(|position| condition(stamps[position])))
        };
        // A hole has no age. But a punch needs an exclusive session, which would fence the next try.
        let is_older = |stamp: Timestamp| {
            let may_be_punched = stamp == Timestamp::ZERO && file.annotation.is_none();
            stamp < timestamp && stamp.as_commit_session().is_none() && !may_be_punched
        };
        match () {
            () if !report.findings.lost.is_empty() => Err(Error::Interrupted),
            () if are_all(&|stamp| stamp == timestamp) => Ok(true),
            () if are_all(&is_older) => Ok(false),
            () => Err(Error::Interrupted),
        }
    }

    /// Until a node that failed was marked down it could deny the write, so a mend may have undone it.
    async fn is_still_newest(
        &self,
        write: &Attempt<'_>,
        holders: Positions,
        failed: Positions,
    ) -> Result<bool> {
        let mut retry = Retry::new(self, self.deadline());
        loop {
            let stripe = self.stripe(write.file, write.rows.start, retry.deadline).await?;
            // A slot's new node was given the old blocks, and denies the write.
            if failed.iter().any(|position| stripe.nodes[position] != write.stripe.nodes[position]) {
                return Ok(false);
            }
            let has_left = |position: usize| stripe.presence(position).since > write.stripe.lease.map.epoch;
            if !failed.iter().all(has_left) {
                retry.await_news(&stripe.lease).await?;
                continue;
            }
            let look = Attempt::new(self, write.file, &stripe, write.rows);
            let (mut shown, mut failures) = (Vec::new(), Vec::new());
            for answer in join_all(holders.iter().map(|position| look.newest(position))).await {
                match answer {
                    Ok(versions) => shown.extend(versions),
                    // An undoing that was finished shows on every holder.
                    Err(Failure::Node) => {}
                    Err(failure) => failures.push(failure),
                }
            }
            if failures.is_empty() {
                let is_the_write = |version: &Version| {
                    version.written == write.timestamp && version.run.content != Content::Missing
                };
                return Ok(!shown.is_empty() && shown.iter().all(is_the_write));
            }
            retry.pause(&stripe.lease, &failures).await?;
        }
    }
}

fn blocks_gained(transfer: &Transfer) -> i64 {
    let workspace = transfer.workspace.lock();
    let edited = (0..transfer.edits.len()).filter(|position| transfer.edits[*position] != Edit::Keep);
    let runs = edited.flat_map(|position| workspace.runs_to_write(position));
    let stored: u64 = runs.filter(|run| run.content != Content::Hole).map(|run| run.rows.len()).sum();
    stored as i64 - *transfer.held_blocks.lock() as i64
}
