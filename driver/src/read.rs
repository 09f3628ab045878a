//! Reading: map the request, select the cheapest graph, and race another against it if it stalls.

use std::ops::Range;
use std::pin::pin;
use std::time::Duration;

use bytes::Bytes;
use stripefs_layout::{Graph, Positions, StripeRead, Workspace};
use stripefs_wire::Timestamp;
use stripefs_wire::block::{BLOCK_BYTES, Linkage, Rows};
use stripefs_wire::masking::Masking;
use stripefs_wire::node::Room;
use tokio::time::{Instant, timeout};

use crate::attempt::{Attempt, Failure, Transfer};
use crate::driver::Stripe;
use crate::engine::Outcome;
use crate::parallel::for_all;
use crate::retry::Retry;
use crate::{Driver, Error, File, Result};

/// How often a waiting read looks whether one of its nodes has been found slow.
const LOOK_INTERVAL: Duration = Duration::from_millis(50);

/// Consecutive blocks of a file with one stamp.
pub(crate) struct Piece {
    offset: u64,
    pub stamp: Timestamp,
    pub bytes: Bytes,
}

impl Driver {
    /// The bytes of `range`, in pieces. Holes, and whatever is past the file's end, read as zeros.
    pub async fn read(&self, file: &File, range: Range<u64>) -> Result<Vec<Bytes>> {
        let clip = |Piece { offset, bytes, .. }| {
            let (start, end) = (range.start.max(offset), range.end.min(offset + bytes.len() as u64));
            (start < end).then(|| bytes.slice((start - offset) as usize..(end - offset) as usize))
        };
        Ok(self.read_pieces(file, range.clone(), true).await?.into_iter().filter_map(clip).collect())
    }

    /// The whole blocks that hold `range`, in order. With `recovers`, no transaction has any of them prepared.
    pub(crate) async fn read_pieces(
        &self,
        file: &File,
        range: Range<u64>,
        recovers: bool,
    ) -> Result<Vec<Piece>> {
        let read = |band: StripeRead| async move {
            let deadline = self.deadline();
            loop {
                let pieces = self.read_band(file, band.clone()).await?;
                match pieces.iter().find(|piece| recovers && piece.stamp.as_commit_session().is_some()) {
                    Some(_) if Instant::now() >= deadline => return Err(Error::Conflict),
                    Some(piece) => self.recover(file, piece.offset / BLOCK_BYTES as u64, piece.stamp).await?,
                    None => return Ok(pieces),
                }
            }
        };
        let mut pieces: Vec<Piece> =
            for_all(file.layout.map_read(range).collect(), read).await?.into_iter().flatten().collect();
        pieces.sort_by_key(|piece| piece.offset);
        Ok(pieces)
    }

    async fn read_band(&self, file: &File, band: StripeRead) -> Result<Vec<Piece>> {
        let (StripeRead { rows, wanted }, mut retry) = (band, Retry::new(self, self.deadline()));
        let _lock = self.locks.lock(file.object, rows, false).await;
        let workspace = loop {
            let lapsed = self.lapsed_lease(file);
            let stripe = match lapsed.clone() {
                Some(lease) => Stripe::new(lease, file, rows.start)?,
                None => self.stripe(file, rows.start, retry.deadline).await?,
            };
            let Some(graph) = file.layout.select_read(wanted, self.availability(&stripe, retry.erased))
            else {
                retry.unblock(file, &stripe, rows).await?;
                continue;
            };
            let reading = Reading { driver: self, file, stripe: &stripe, rows, wanted, erased: retry.erased };
            match reading.run(&graph).await {
                Ok(workspace) if lapsed.is_none() && self.lapsed_lease(file).is_none() => {
                    // Had the session ended meanwhile, the file could have been deleted and read as a hole.
                    self.lease_for(file, retry.deadline).await?;
                    break workspace;
                }
                Ok(workspace) if self.is_confirmed(&stripe).await => break workspace,
                Ok(_) => retry.await_news(&stripe.lease).await?,
                Err(failures) => retry.recover(file, &stripe, rows, &failures).await?,
            }
        };
        retry.repair_rot(file, rows).await;

        let mut pieces = Vec::new();
        for position in wanted.iter() {
            let mut offset = file.layout.bytes_of(rows, position).start;
            for (stamp, bytes) in workspace.stamped(position) {
                offset += bytes.len() as u64;
                pieces.push(Piece { offset: offset - bytes.len() as u64, stamp, bytes });
            }
        }
        Ok(pieces)
    }

    /// How many reads have had a second graph started.
    pub fn hedge_count(&self) -> u64 {
        self.hedges.lock().count
    }
}

/// One try at a band. A read leaves nothing on the nodes, so the graph that loses a race is just dropped.
struct Reading<'a> {
    driver: &'a Driver,
    file: &'a File,
    stripe: &'a Stripe,
    rows: Rows,
    wanted: Positions,
    erased: Positions,
}

impl Reading<'_> {
    fn transfer(&self) -> Transfer<'_> {
        let attempt = Attempt::new(self.driver, self.file, self.stripe, self.rows);
        Transfer::new(attempt, Linkage::default(), &[], Room::None)
    }

    async fn run(&self, graph: &Graph) -> std::result::Result<Workspace, Vec<Failure>> {
        let (first, began) = (self.transfer(), Instant::now());
        let can_hedge =
            self.stripe.lease.map.policy.masking == Masking::Full && self.file.layout.check_units() > 0;
        let outcome = {
            let mut running = pin!(first.run(graph));
            let delay = self.driver.hedges.lock().delay(began);
            loop {
                if !can_hedge {
                    break running.await;
                }
                if let Ok(outcome) = timeout(delay.min(LOOK_INTERVAL), &mut running).await {
                    break outcome;
                }
                let laggards = graph.read() - first.workspace.lock().known();
                let Some(other) = self.way_around(laggards, began.elapsed() >= delay) else { continue };
                let second = self.transfer();
                tokio::select! {
                    biased;
                    outcome = &mut running => break outcome,
                    outcome = Box::pin(second.run(&other)) => if outcome != Outcome::Passed {
                        continue;
                    },
                }
                self.stripe.nodes_at(laggards).into_iter().for_each(|node| self.driver.links.watch(node));
                return Ok(second.workspace.into_inner());
            }
        };
        outcome.into_result()?;
        if can_hedge {
            self.driver.hedges.lock().note(began.elapsed(), Instant::now());
        }
        Ok(first.workspace.into_inner())
    }

    /// A graph to start beside the one that waits for `laggards`, if one is due.
    fn way_around(&self, laggards: Positions, is_overdue: bool) -> Option<Graph> {
        let availability = self.driver.availability(self.stripe, self.erased | laggards);
        let graph = self.file.layout.select_read(self.wanted, availability)?;
        let is_slow = |position: usize| availability.costs[position].slowness.is_some();
        let mut hedges = self.driver.hedges.lock();
        // Leaving a node that is known to be slow is no gamble, so it is outside the budget.
        let is_due = !graph.read().iter().any(is_slow)
            && (laggards.iter().any(is_slow) || is_overdue && hedges.spend());
        hedges.count += u64::from(is_due);
        is_due.then_some(graph)
    }
}
