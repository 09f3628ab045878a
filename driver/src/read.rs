//! Reading a band: select the cheapest graph, and race another against it if it stalls.

use std::ops::Range;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use stripefs_layout::{Findings, Flaw, Graph, Mend, Positions, StripeRead, Workspace};
use stripefs_wire::Timestamp;
use stripefs_wire::block::{Linkage, Rows};
use stripefs_wire::masking::Masking;
use stripefs_wire::node::Room;
use tokio::time::{Instant, timeout};

use crate::Result;
use crate::attempt::Attempt;
use crate::failure::Failure;
use crate::file::File;
use crate::hedge::Hedges;
use crate::links::Links;
use crate::mending::Mending;
use crate::parallel::for_all;
use crate::remedy::Remedies;
use crate::row_locks::RowLocks;
use crate::stripe::Stripe;
use crate::transfer::{Transfer, Transfers};
use crate::unleased::Unleased;

/// How often a waiting read looks whether one of its nodes has been found slow.
const LOOK_INTERVAL: Duration = Duration::from_millis(50);

/// Consecutive blocks of a file with one stamp.
pub(crate) struct Piece {
    pub offset: u64,
    pub stamp: Timestamp,
    pub bytes: Bytes,
}

/// The whole blocks that hold `range`, in order, from `read_band`.
pub(crate) async fn gather<Band>(
    file: &File,
    range: Range<u64>,
    read_band: impl Fn(StripeRead) -> Band,
) -> Result<Vec<Piece>>
where
    Band: Future<Output = Result<Vec<Piece>>>,
{
    let mut pieces: Vec<Piece> =
        for_all(file.layout.map_read(range).collect(), read_band).await?.into_iter().flatten().collect();
    pieces.sort_by_key(|piece| piece.offset);
    Ok(pieces)
}

pub(crate) struct Reader {
    links: Arc<Links>,
    locks: Arc<RowLocks>,
    transfers: Arc<Transfers>,
    remedies: Arc<Remedies>,
    unleased: Arc<Unleased>,
    hedges: Mutex<Hedges>,
}

impl Reader {
    pub fn new(
        links: Arc<Links>,
        locks: Arc<RowLocks>,
        transfers: Arc<Transfers>,
        remedies: Arc<Remedies>,
        unleased: Arc<Unleased>,
    ) -> Self {
        Self { links, locks, transfers, remedies, unleased, hedges: Mutex::new(Hedges::new(Instant::now())) }
    }

    pub async fn read_band(&self, file: &File, band: StripeRead) -> Result<Vec<Piece>> {
        let (StripeRead { rows, wanted }, mut remedy) = (band, self.remedies.begin());
        let _lock = self.locks.lock(file.object, rows, false).await;
        let workspace = loop {
            let lapsed = self.unleased.lapsed_lease(file);
            let stripe = match lapsed.clone() {
                Some(lease) => Stripe::new(lease, file, rows.start)?,
                None => remedy.retry.stripe(file, rows.start).await?,
            };
            let Some(graph) =
                file.layout.select_read(wanted, self.links.availability(&stripe, remedy.erased))
            else {
                remedy.unblock(file, &stripe, rows).await?;
                continue;
            };
            let reading =
                Reading { reader: self, file, stripe: &stripe, rows, wanted, erased: remedy.erased };
            match reading.run(&graph).await {
                Ok(workspace) if lapsed.is_none() && self.unleased.lapsed_lease(file).is_none() => {
                    // Had the session ended meanwhile, the file could have been deleted and read as a hole.
                    remedy.retry.lease_for(file).await?;
                    break workspace;
                }
                Ok(workspace) if self.unleased.is_confirmed(&stripe).await => break workspace,
                Ok(_) => remedy.retry.await_news(&stripe.lease).await?,
                Err(failures) => remedy.recover(file, &stripe, rows, &failures).await?,
            }
        };
        remedy.repair_rot(file, rows).await;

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

    pub fn hedge_count(&self) -> u64 {
        self.hedges.lock().count
    }
}

/// One try at a band. A read leaves nothing on the nodes, so the graph that loses a race is just dropped.
struct Reading<'a> {
    reader: &'a Reader,
    file: &'a File,
    stripe: &'a Stripe,
    rows: Rows,
    wanted: Positions,
    erased: Positions,
}

impl Reading<'_> {
    fn transfer(&self) -> Transfer<'_> {
        self.reader.transfers.begin(self.file, self.stripe, self.rows, Linkage::default(), &[], Room::None)
    }

    async fn read(&self, transfer: &Transfer<'_>, graph: &Graph) -> std::result::Result<(), Vec<Failure>> {
        match transfer.run(graph).await.into_result() {
            Err(failures)
                if failures.iter().all(|failure| matches!(failure, Failure::Flaw(Flaw::Unfolded(_)))) =>
            {
                Box::pin(self.consult_logs(transfer, graph.read())).await
            }
            outcome => outcome,
        }
    }

    /// Works the blocks out as a mend would, but from `sources` alone, and without changing anything.
    async fn consult_logs(
        &self,
        transfer: &Transfer<'_>,
        sources: Positions,
    ) -> std::result::Result<(), Vec<Failure>> {
        let (file, rows) = (self.file, self.rows);
        let mut mend = Mend::new(file.layout, file.object, rows, true);
        mend.copy(self.wanted);
        let attempt = Attempt::new(&self.reader.links, file, self.stripe, rows);
        let mending = Mending { attempt, mend: Mutex::new(mend), repairs: false };
        mending.run(&file.layout.select_logged_read(sources)).await.into_result()?;
        let mend = mending.mend.into_inner();
        if !mend.versions().all(|version| self.reader.transfers.trust.trusts(version)) {
            return Err(vec![Failure::Doubt]);
        }
        match mend.findings() {
            findings if *findings == Findings::default() => {}
            Findings { suspects, .. } if suspects.is_empty() => return Err(vec![Failure::Doubt]),
            Findings { suspects, .. } => {
                return Err(suspects.iter().map(|position| Failure::Flaw(Flaw::Rotten(position))).collect());
            }
        }
        let workspace = &mut *transfer.workspace.lock();
        let accept = |position| workspace.accept(position, mend.copy_of(position).into());
        self.wanted.iter().try_for_each(accept).map_err(|flaw| vec![Failure::Flaw(flaw)])
    }

    async fn run(&self, graph: &Graph) -> std::result::Result<Workspace, Vec<Failure>> {
        let (first, began) = (self.transfer(), Instant::now());
        let can_hedge =
            self.stripe.lease.map.policy.masking == Masking::Full && self.file.layout.check_units() > 0;
        let outcome = {
            let mut running = pin!(self.read(&first, graph));
            let delay = self.reader.hedges.lock().delay(began);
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
                    outcome = Box::pin(self.read(&second, &other)) => if outcome.is_err() {
                        continue;
                    },
                }
                self.stripe.nodes_at(laggards).into_iter().for_each(|node| self.reader.links.watch(node));
                return Ok(second.workspace.into_inner());
            }
        };
        outcome?;
        if can_hedge {
            self.reader.hedges.lock().note(began.elapsed(), Instant::now());
        }
        Ok(first.workspace.into_inner())
    }

    /// A graph to start beside the one that waits for `laggards`, if one is due.
    fn way_around(&self, laggards: Positions, is_overdue: bool) -> Option<Graph> {
        let availability = self.reader.links.availability(self.stripe, self.erased | laggards);
        let graph = self.file.layout.select_read(self.wanted, availability)?;
        let is_slow = |position: usize| availability.costs[position].slowness.is_some();
        let mut hedges = self.reader.hedges.lock();
        // Leaving a node that is known to be slow is no gamble, so it is outside the budget.
        let is_due = !graph.read().iter().any(is_slow)
            && (laggards.iter().any(is_slow) || is_overdue && hedges.spend());
        hedges.count += u64::from(is_due);
        is_due.then_some(graph)
    }
}
