//! Writing a band: select a graph, run it, and select again if it fails.

use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use stripefs_layout::{Action, Availability, Edit, Graph, Positions, StripeWrite};
use stripefs_wire::block::{Content, Linkage};
use stripefs_wire::map::{NodeState, SmallWrites};
use stripefs_wire::node::Room;

use crate::engine::{Outcome, causes};
use crate::failure::Failure;
use crate::fate::{Fate, Inquest};
use crate::file::File;
use crate::ledger::{Entry, Ledger};
use crate::links::Links;
use crate::masking::Masker;
use crate::remedy::Remedies;
use crate::row_locks::RowLocks;
use crate::settle::Settler;
use crate::stripe::Stripe;
use crate::transfer::{Transfer, Transfers};
use crate::trust::Trust;
use crate::{Error, Result};

pub(crate) struct Writer {
    pub links: Arc<Links>,

    pub locks: Arc<RowLocks>,
    pub trust: Arc<Trust>,
    pub transfers: Arc<Transfers>,
    pub remedies: Arc<Remedies>,
    pub masker: Arc<Masker>,
    pub ledger: Arc<Ledger>,
    pub settler: Arc<Settler>,
    pub inquest: Inquest,
    /// Counts the writes that could be logged, to pick a share of them.
    pub small_writes: AtomicU8,
}

impl Writer {
    /// Returns how many blocks the file gained. With `Room::Log` it is logged if it can be.
    pub async fn write_band(&self, file: &File, band: &StripeWrite, mut room: Room) -> Result<i64> {
        self.settler.make_ledger_room().await?;
        let (rows, mut remedy) = (band.rows, self.remedies.begin());
        let _lock = self.locks.lock(file.object, rows, true).await;
        // A write in one trip may be torn. The next try would take what it left for the file's old blocks.
        let (mut may_be_blind, mut held_at_first) = (file.is_exclusive(), file.is_fresh.then_some(0));
        let gained = loop {
            let stripe = remedy.retry.stripe(file, rows.start).await?;
            if stripe.lease.map.holds_back_writes(file.group) {
                remedy.retry.await_news(&stripe.lease).await?;
                continue;
            }
            let availability = self.links.availability(&stripe, remedy.erased);
            let logged =
                (room == Room::Log).then(|| self.select_logged(file, band, &stripe, availability)).flatten();
            if room == Room::Log && logged.is_none() {
                room = Room::Ordinary;
            }
            let blind =
                || may_be_blind.then(|| self.select_blind(file, band, &stripe, availability)).flatten();
            let Some(graph) = logged.or_else(blind).or_else(|| file.layout.select_write(band, availability))
            else {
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
            let mut transfer = self.transfers.begin(file, &stripe, rows, linkage, &band.edits, room);
            transfer.stand_ins = stripe.stand_ins(graph.written(), missed);
            // After a pause, the timestamp could be later than a successor's writes, and one node is enough to log it.
            if !self.links.is_leased(&stripe) {
                continue;
            }
            let entry = || Entry {
                file: *file,
                rows,
                timestamp: transfer.attempt.timestamp,
                lease: stripe.lease.clone(),
                written: graph.written(),
                missed,
                edited: band.positions_where(|edit| *edit != Edit::Keep),
                covered_through: graph.logs().then(|| *transfer.covered_through.lock()),
            };
            let failures = match transfer.run(&graph).await {
                Outcome::Passed => {
                    self.ledger.record(entry());
                    break blocks_stored(&transfer)
                        - held_at_first.unwrap_or(*transfer.held_blocks.lock()) as i64;
                }
                Outcome::RolledForward(failures)
                    if file.is_exclusive() && is_refused_by_all(&graph, &failures) =>
                {
                    failures
                }
                Outcome::RolledForward(failures)
                    if Box::pin(self.stands(entry(), band, &failures)).await? =>
                {
                    break blocks_stored(&transfer)
                        - held_at_first.unwrap_or(*transfer.held_blocks.lock()) as i64;
                }
                Outcome::RolledForward(failures) | Outcome::RolledBack(failures) => failures,
            };
            if graph.is_blind() || graph.logs() {
                held_at_first = held_at_first.or(held_before(&transfer, &failures));
            }
            let failures = causes(failures);
            may_be_blind &= failures.iter().all(|failure| matches!(failure, Failure::OldEpoch(_)));
            if failures.contains(&Failure::LogFull) {
                room = Room::Ordinary;
            }
            remedy.recover(file, &stripe, rows, &failures).await?;
        };
        remedy.repair_rot(file, rows).await;
        Ok(gained)
    }

    fn select_logged(
        &self,
        file: &File,
        band: &StripeWrite,
        stripe: &Stripe,
        availability: Availability,
    ) -> Option<Graph> {
        if stripe.lease.map.policy.small_writes != SmallWrites::Logged {
            return None;
        }
        let graph = file.layout.select_logged_write(band, availability, !file.is_exclusive())?;
        let are_whole = (graph.written() - stripe.positions_where(|state| state == NodeState::Up)).is_empty();
        // Reversing the count's bits spreads the chosen writes evenly.
        let turn = self.small_writes.fetch_add(1, Relaxed).reverse_bits().min(u8::MAX - 1);
        let has_room = turn < self.links.log_share(&stripe.nodes_at(graph.written()));
        (are_whole && has_room).then_some(graph)
    }

    /// A refusal tears such a write, so none must be likely.
    fn select_blind(
        &self,
        file: &File,
        band: &StripeWrite,
        stripe: &Stripe,
        availability: Availability,
    ) -> Option<Graph> {
        let graph = file.layout.select_blind_write(band, file.is_fresh)?;
        let troubled = availability.unreadable | stripe.positions_where(|state| state != NodeState::Up);
        let is_slow = |position: usize| availability.costs[position].slowness.is_some();
        let is_calm = troubled.is_empty() && !graph.written().iter().any(is_slow);
        (is_calm && self.links.are_roomy(&stripe.nodes_at(graph.written()))).then_some(graph)
    }

    /// Whether a torn write stands. If not it is to be tried again, and where that is unsafe this fails.
    async fn stands(&self, write: Entry, band: &StripeWrite, failures: &[(Action, Failure)]) -> Result<bool> {
        let is_swap = band.edits.iter().any(|edit| matches!(edit, Edit::Swap(_)));
        // A sharer's second try could undo what another has done since the first took effect.
        let needs_proof = !is_swap && !write.file.is_exclusive();
        let edited = needs_proof.then_some(write.edited);
        let fate = self.inquest.decide(&write, failures, edited).await;
        if fate != Ok(Fate::Stands) {
            self.trust.distrust(write.timestamp);
        }
        match fate? {
            Fate::Stands => Ok(true),
            Fate::Undone => Ok(false),
            Fate::Unknown if is_swap || needs_proof => Err(Error::Interrupted),
            Fate::Unknown => Ok(false),
        }
    }
}

/// Such a write, which had no pre-writes, is not torn.
fn is_refused_by_all(graph: &Graph, failures: &[(Action, Failure)]) -> bool {
    let is_refusal = |(action, failure): &&(Action, Failure)| {
        matches!(action, Action::Log(_) | Action::WriteBlind(_))
            && matches!(failure, Failure::Late | Failure::OldEpoch(_) | Failure::LogFull | Failure::Occupied)
    };
    failures.iter().filter(is_refusal).count() == graph.written().len()
}

/// How many blocks a torn write has replaced, if all its data nodes took it.
fn held_before(transfer: &Transfer, failures: &[(Action, Failure)]) -> Option<u64> {
    let is_at_a_check = |(action, _): &(Action, Failure)| matches!(action, Action::Log(position) | Action::WriteBlind(position) if *position >= transfer.edits.len());
    failures.iter().all(is_at_a_check).then(|| *transfer.held_blocks.lock())
}

fn blocks_stored(transfer: &Transfer) -> i64 {
    let workspace = transfer.workspace.lock();
    let edited = (0..transfer.edits.len()).filter(|position| transfer.edits[*position] != Edit::Keep);
    let runs = edited.flat_map(|position| workspace.runs_to_write(position));
    runs.filter(|run| run.content != Content::Hole).map(|run| run.rows.len() as i64).sum()
}
