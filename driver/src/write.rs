//! Writing a band: select a graph, run it, and select again if it fails.

use std::sync::Arc;

use futures_util::future::join_all;
use stripefs_layout::{Action, Edit, Positions, StripeWrite};
use stripefs_wire::Timestamp;
use stripefs_wire::block::{Content, Linkage, Version};
use stripefs_wire::map::NodeState;
use stripefs_wire::node::Room;

use crate::attempt::Attempt;
use crate::engine::{Outcome, causes};
use crate::failure::Failure;
use crate::file::File;
use crate::ledger::{Entry, Ledger};
use crate::links::Links;
use crate::masking::Masker;
use crate::mend::{Depth, Mender};
use crate::remedy::Remedies;
use crate::retry::Retries;
use crate::row_locks::RowLocks;
use crate::settle::Settler;
use crate::transfer::{Transfer, Transfers};
use crate::trust::Trust;
use crate::{Error, Result};

pub(crate) struct Writer {
    pub links: Arc<Links>,
    pub retries: Arc<Retries>,
    pub locks: Arc<RowLocks>,
    pub trust: Arc<Trust>,
    pub transfers: Arc<Transfers>,
    pub remedies: Arc<Remedies>,
    pub masker: Arc<Masker>,
    pub ledger: Arc<Ledger>,
    pub settler: Arc<Settler>,
    pub mender: Arc<Mender>,
}

impl Writer {
    /// Returns how many blocks the file gained.
    pub async fn write_band(&self, file: &File, band: &StripeWrite, room: Room) -> Result<i64> {
        self.settler.make_ledger_room().await?;
        let (rows, mut remedy) = (band.rows, self.remedies.begin());
        let _lock = self.locks.lock(file.object, rows, true).await;
        let gained = loop {
            let stripe = remedy.retry.stripe(file, rows.start).await?;
            if stripe.lease.map.holds_back_writes(file.group) {
                remedy.retry.await_news(&stripe.lease).await?;
                continue;
            }
            let availability = self.links.availability(&stripe, remedy.erased);
            let selected = file.layout.select_write(band, availability);
            let Some(graph) = selected else {
                remedy.unblock(file, &stripe, rows).await?;
                continue;
            };
            let missed = graph.left_out();
            if !stripe.can_order_write(graph.written(), missed) {
                remedy.retry.await_nodes(&stripe.lease).await?;
                continue;
            }
            self.masker.request_bypass(&stripe, graph.written() | missed, &availability);
            // Once another node is in trouble, a bypassed one is needed, and the healer is bringing it back.
            let needs_bypassed =
                !(missed & stripe.bypassed()).is_empty() && !stripe.can_spare(Positions::NONE);
            if needs_bypassed || !(graph.written() & self.links.suspected(&stripe)).is_empty() {
                remedy.retry.await_news(&stripe.lease).await?;
                continue;
            }
            let linkage =
                Linkage { written: stripe.nodes_at(graph.written()), missed: stripe.nodes_at(missed) };
            let transfer = self.transfers.begin(file, &stripe, rows, linkage, &band.edits, room);
            let failures = match transfer.run(&graph).await {
                Outcome::RolledBack(failures) => {
                    remedy.recover(file, &stripe, rows, &causes(failures)).await?;
                    continue;
                }
                Outcome::RolledForward(failures) => failures,
                Outcome::Passed => Vec::new(),
            };
            match self.conclude(&transfer.attempt, graph.written(), missed, &failures).await {
                Ok(true) => break blocks_gained(&transfer),
                incomplete => {
                    self.trust.distrust(transfer.attempt.timestamp);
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
            remedy.recover(file, &stripe, rows, &causes(failures)).await?;
        };
        remedy.repair_rot(file, rows).await;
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
        let report = Box::pin(self.mender.mend(file, rows, Depth::Versions, self.retries.deadline())).await?;
        let now = self.retries.begin().stripe(file, rows.start).await?;
        Ok(report.findings.lost.is_empty() && !entry.may_have_been_rolled_back(failed, &now, &[report])?)
    }

    /// Has a torn write decided for good. Fails if later writes have hidden which way that went.
    async fn took_effect(&self, write: &Attempt<'_>, band: &StripeWrite) -> Result<bool> {
        let Attempt { file, rows, timestamp, .. } = *write;
        let report = self.mender.mend(file, rows, Depth::Versions, self.retries.deadline()).await?;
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
        let mut retry = self.retries.begin();
        loop {
            let stripe = retry.stripe(write.file, write.rows.start).await?;
            // A slot's new node was given the old blocks, and denies the write.
            if failed.iter().any(|position| stripe.nodes[position] != write.stripe.nodes[position]) {
                return Ok(false);
            }
            let has_left = |position: usize| stripe.presence(position).since > write.stripe.lease.map.epoch;
            if !failed.iter().all(has_left) {
                retry.await_news(&stripe.lease).await?;
                continue;
            }
            let look = Attempt::new(&self.links, write.file, &stripe, write.rows);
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
