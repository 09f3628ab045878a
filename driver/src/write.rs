//! Writing a band: select a graph, run it, and select again if it fails.

use std::sync::Arc;

use stripefs_layout::{Action, Edit, Positions, StripeWrite};
use stripefs_wire::block::{Content, Linkage};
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
            let entry = || Entry {
                file: *file,
                rows,
                timestamp: transfer.attempt.timestamp,
                lease: stripe.lease.clone(),
                written: graph.written(),
                missed,
            };
            let failures = match transfer.run(&graph).await {
                Outcome::Passed => {
                    self.ledger.record(entry());
                    break blocks_gained(&transfer);
                }
                Outcome::RolledForward(failures)
                    if Box::pin(self.stands(entry(), band, &failures)).await? =>
                {
                    break blocks_gained(&transfer);
                }
                Outcome::RolledForward(failures) | Outcome::RolledBack(failures) => failures,
            };
            remedy.recover(file, &stripe, rows, &causes(failures)).await?;
        };
        remedy.repair_rot(file, rows).await;
        Ok(gained)
    }

    /// Whether a torn write stands. If not it is to be tried again, and where that is unsafe this fails.
    async fn stands(&self, write: Entry, band: &StripeWrite, failures: &[(Action, Failure)]) -> Result<bool> {
        let is_swap = band.edits.iter().any(|edit| matches!(edit, Edit::Swap(_)));
        // A sharer's second try could undo what another has done since the first took effect.
        let needs_proof = !is_swap && !write.file.is_exclusive();
        let edited = needs_proof.then(|| band.positions_where(|edit| *edit != Edit::Keep));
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

fn blocks_gained(transfer: &Transfer) -> i64 {
    let workspace = transfer.workspace.lock();
    let edited = (0..transfer.edits.len()).filter(|position| transfer.edits[*position] != Edit::Keep);
    let runs = edited.flat_map(|position| workspace.runs_to_write(position));
    let stored: u64 = runs.filter(|run| run.content != Content::Hole).map(|run| run.rows.len()).sum();
    stored as i64 - *transfer.held_blocks.lock() as i64
}
