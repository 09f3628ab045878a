//! Running the mend graph, and settling what it leaves.
//!
//! One graph serves for recovery from a torn write, for folding, catching up, rebuilding, repair and scrub.
//! Its timestamp fences whoever wrote the rows before, and running it again does no harm.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use stripefs_layout::{Findings, Mend, Positions};
use stripefs_wire::Timestamp;
use stripefs_wire::block::{Rows, Run};
use stripefs_wire::health::Damage;
use stripefs_wire::map::NodeState;
use stripefs_wire::node::{Missed, Settled};
use tokio::sync::Semaphore;
use tokio::time::Instant;

use crate::attempt::Attempt;
use crate::failure::Failure;
use crate::file::File;
use crate::links::{Links, Notice};
use crate::masking::end_bypass;
use crate::mending::Mending;
use crate::parallel::for_all;
use crate::retry::Retries;
use crate::session::Session;
use crate::stripe::Stripe;
use crate::witnesses::{SyncRequests, Witnesses};
use crate::{Error, Result};

/// The bands that share one round of syncs.
const BANDS_PER_SYNC: usize = 32;
/// What all of a client's mends may be reading at once: 24 MiB.
const MENDING_BLOCKS: usize = 6144;
/// Set in a mend's client number. No ledger lists what a mend writes, so no client may take it for its own.
const MENDER: u64 = 1 << 62;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Depth {
    /// Compares versions, and reads blocks only to rewrite some.
    Versions,
    /// Also checks every block.
    Blocks,
    /// Checks every block, and changes nothing.
    Look,
    /// As `Blocks`, and reports what belongs at this position.
    Copy(usize),
}

/// What a mend found in one band.
#[derive(Debug, Default)]
pub(crate) struct Report {
    pub findings: Findings,
    /// The stamp of each data position, where a state stands.
    pub states: Vec<(Rows, Vec<Timestamp>)>,
    /// Rows that are lost may yet be put together when these return.
    pub absent: Positions,
    pub copy: Vec<Run>,
}

impl Report {
    /// What is still wrong in the band, which has these rows.
    pub fn damage(&self, file: &File, rows: Rows, was_mended: bool) -> Option<Damage> {
        let Findings { depth, suspects, ref lost, .. } = self.findings;
        let is_beyond_repair = !lost.is_empty() && self.absent.is_empty();
        let damage = Damage { depth, is_beyond_repair, ..file.damage_at(rows, suspects) };
        (!lost.is_empty() || depth > 0 && !was_mended).then_some(damage)
    }

    /// Takes in the report on another piece of the band.
    fn merge(&mut self, other: Self) {
        self.findings.merge(other.findings);
        self.states.extend(other.states);
        self.states.sort_by_key(|(rows, _)| *rows);
        self.absent |= other.absent;
        self.copy.extend(other.copy);
        self.copy.sort_by_key(|run| run.rows);
    }
}

/// A band, or a part of one that found no room.
#[derive(Clone, Copy)]
struct Piece {
    /// The band's place in its batch.
    band: usize,
    file: File,
    rows: Rows,
}

/// A mend that has run and is not yet durable.
struct Mended {
    band: usize,
    file: File,
    rows: Rows,
    stripe: Stripe,
    report: Report,
    /// Empty if the rows were settled already and nothing was rewritten.
    notices: Vec<Settled>,
    missed: Vec<Missed>,
}

pub(crate) struct Mender {
    session: Arc<Session>,
    links: Arc<Links>,
    retries: Arc<Retries>,
    witnesses: Arc<Witnesses>,
    blocks: Semaphore,
}

impl Mender {
    pub fn new(
        session: Arc<Session>,
        links: Arc<Links>,
        retries: Arc<Retries>,
        witnesses: Arc<Witnesses>,
    ) -> Self {
        Self { session, links, retries, witnesses, blocks: Semaphore::new(MENDING_BLOCKS) }
    }

    /// `rows` lie in one stripe.
    pub async fn mend(&self, file: &File, rows: Rows, depth: Depth, deadline: Instant) -> Result<Report> {
        Ok(self.mend_all(vec![(*file, rows)], depth, deadline).await?.pop().unwrap_or_default())
    }

    /// Each round of syncs gets as long as there now is until `deadline`.
    pub async fn mend_all(
        &self,
        bands: Vec<(File, Rows)>,
        depth: Depth,
        deadline: Instant,
    ) -> Result<Vec<Report>> {
        let (patience, mut all) = (deadline.saturating_duration_since(Instant::now()), Vec::new());
        for batch in bands.chunks(BANDS_PER_SYNC) {
            all.extend(self.mend_batch(batch, depth, patience).await?);
        }
        Ok(all)
    }

    /// A rewrite frees the old blocks only once it is settled. So where a node is short of room, the batch
    /// is mended and settled a few bands at a time, or a few rows. A band that finds no room holds up no other.
    async fn mend_batch(
        &self,
        bands: &[(File, Rows)],
        depth: Depth,
        patience: Duration,
    ) -> Result<Vec<Report>> {
        let whole = |(band, &(file, rows))| Piece { band, file, rows };
        let mut waiting: VecDeque<Piece> = bands.iter().enumerate().map(whole).collect();
        let mut reports: Vec<Report> = bands.iter().map(|_| Report::default()).collect();
        let (mut at_once, mut is_out_of_room) = (bands.len(), false);
        while !waiting.is_empty() {
            let round = waiting.drain(..at_once.min(waiting.len())).collect();
            let (mended, mut refused) = self.mend_round(round, depth, Instant::now() + patience).await?;
            at_once = if refused.is_empty() { BANDS_PER_SYNC.min(2 * at_once) } else { mended.len().max(1) };
            if let ([], &[alone]) = (&mended[..], &refused[..]) {
                let Rows { start, end } = alone.rows;
                if alone.rows.len() > 1 {
                    let halves = [Rows::new(start, start.midpoint(end)), Rows::new(start.midpoint(end), end)];
                    refused = halves.map(|rows| Piece { rows, ..alone }).into();
                } else {
                    is_out_of_room = true;
                    refused.clear();
                    waiting.retain(|piece| piece.band != alone.band);
                }
            }
            refused.into_iter().rev().for_each(|piece| waiting.push_front(piece));
            mended.into_iter().for_each(|piece| reports[piece.band].merge(piece.report));
        }
        if is_out_of_room { Err(Error::NoSpace) } else { Ok(reports) }
    }

    /// Mends pieces side by side, and settles them. Returns those, and the ones that found no room.
    async fn mend_round(
        &self,
        mut pieces: Vec<Piece>,
        depth: Depth,
        deadline: Instant,
    ) -> Result<(Vec<Mended>, Vec<Piece>)> {
        let (mut retry, mut refused) = (self.retries.until(deadline), Vec::new());
        loop {
            let try_piece = async |piece: Piece| match self.mend_piece(piece, depth, deadline).await {
                Err(Error::NoSpace) => Ok(Err(piece)),
                outcome => outcome.map(Ok),
            };
            let mut mended = Vec::new();
            for outcome in for_all(pieces, try_piece).await? {
                match outcome {
                    Ok(piece) => mended.push(piece),
                    Err(piece) => refused.push(piece),
                }
            }
            let Some(failures) = self.settle_mended(&mended).await? else { return Ok((mended, refused)) };
            retry.pause(&mended[0].stripe.lease, &failures).await?;
            pieces = mended
                .into_iter()
                .map(|Mended { band, file, rows, .. }| Piece { band, file, rows })
                .collect();
        }
    }

    async fn mend_piece(&self, piece: Piece, mut depth: Depth, deadline: Instant) -> Result<Mended> {
        let Piece { band, file, rows } = piece;
        let mut retry = self.retries.until(deadline);
        loop {
            let stripe = retry.stripe(&file, rows.start).await?;
            // A joining node can be neither believed nor left out.
            let unsure =
                stripe.positions_where(|state| state == NodeState::Joining) | self.links.suspected(&stripe);
            let Some(graph) = file.layout.select_mend(stripe.absent()).filter(|_| unsure.is_empty()) else {
                retry.await_news(&stripe.lease).await?;
                continue;
            };
            let blocks = (rows.len() * file.layout.positions() as u64).min(MENDING_BLOCKS as u64);
            let memory = self.blocks.acquire_many(blocks as u32).await;
            let verifies = depth != Depth::Versions || !stripe.stood_in_for().is_empty();
            let mend = Mutex::new(Mend::new(file.layout, file.object, rows, verifies));
            mend.lock().copy(stripe.stood_in_for());
            if let Depth::Copy(position) = depth {
                mend.lock().copy(Positions::one(position));
            }
            let mut attempt = Attempt::new(&self.links, &file, &stripe, rows);
            attempt.timestamp.client.0 |= MENDER;
            let mending = Mending { attempt, mend, repairs: depth != Depth::Look };
            let outcome = mending.run(&graph).await;
            drop(memory);
            let failures = match outcome.into_result() {
                Ok(()) if mending.mend.lock().needs_all_blocks() => {
                    depth = Depth::Blocks;
                    continue;
                }
                Ok(())
                    if !stripe.bypassed().is_empty() && !mending.mend.lock().findings().lost.is_empty() =>
                {
                    vec![end_bypass(&self.session, &stripe).await?]
                }
                Err(failures)
                    if failures.contains(&Failure::NoSpace) && !stripe.stood_in_for().is_empty() =>
                {
                    vec![end_bypass(&self.session, &stripe).await?]
                }
                Ok(()) => {
                    let (notices, missed) = mending.to_settle();
                    let mend = mending.mend.into_inner();
                    let (findings, states) = (mend.findings().clone(), mend.states().to_vec());
                    let copy = if let Depth::Copy(position) = depth {
                        mend.copy_of(position).into()
                    } else {
                        Vec::new()
                    };
                    let report = Report { findings, states, absent: stripe.absent(), copy };
                    return Ok(Mended { band, file, rows, stripe, report, notices, missed });
                }
                Err(failures) => failures,
            };
            if failures.contains(&Failure::NoSpace) {
                return Err(Error::NoSpace);
            }
            retry.pause(&stripe.lease, &failures).await?;
        }
    }

    /// Returns the failures, if the bands must be mended again.
    async fn settle_mended(&self, mended: &[Mended]) -> Result<Option<Vec<Failure>>> {
        let unsettled: Vec<&Mended> = mended.iter().filter(|band| !band.notices.is_empty()).collect();
        let Some(map) = unsettled.first().map(|band| &band.stripe.lease.map) else { return Ok(None) };
        if unsettled.iter().any(|band| band.stripe.lease.map.epoch != map.epoch) {
            return Ok(Some(Vec::new()));
        }
        let present =
            |band: &Mended| band.stripe.nodes_at(band.file.layout.all_positions() - band.stripe.absent());
        let (mut holders, mut witnesses) = (SyncRequests::new(), SyncRequests::new());
        for band in &unsettled {
            let has_missed = |position: &usize| {
                band.missed.iter().any(|missed| missed.node == band.stripe.nodes[*position])
            };
            let left_out: Positions = band.stripe.absent().iter().filter(has_missed).collect();
            if !self.witnesses.leave_out(&band.file, &band.stripe, left_out, present(band).len()).await? {
                return Ok(Some(vec![Failure::OldEpoch(map.epoch)]));
            }
            for node in present(band) {
                holders.entry(node).or_default();
                if !band.missed.is_empty() {
                    witnesses.entry(node).or_default().extend(&band.missed);
                }
            }
        }
        for requests in [holders, witnesses] {
            if let Err(failures) = self.witnesses.sync_nodes(map, requests).await {
                return Ok(Some(failures));
            }
        }
        for band in &unsettled {
            for node in present(band) {
                band.notices.iter().for_each(|notice| {
                    self.links.queue_notice(node, map.nodes[node.0 as usize].boot, Notice::Settled(*notice))
                });
            }
        }
        self.links.flush_notices().await;
        Ok(None)
    }
}
