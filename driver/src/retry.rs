//! What to do between attempts. This is the only error handling that any layout has.

use std::time::Duration;

use stripefs_layout::{Flaw, Positions};
use stripefs_wire::block::{BLOCK_BYTES, Rows};
use stripefs_wire::map::NodeState;
use stripefs_wire::meta::MetaOperation;
use tokio::time::{Instant, sleep, timeout};

use crate::attempt::Failure;
use crate::driver::Stripe;
use crate::mend::Depth;
use crate::session::Lease;
use crate::{Driver, Error, File, Result};

/// Without news of the map, how soon to look again: a suspicion may have lapsed.
const NEWS_PATIENCE: Duration = Duration::from_millis(250);
const SPACE_TRIES: u32 = 2;
/// Lets a file that was just removed be closed and deleted.
const SPACE_PAUSE: Duration = Duration::from_millis(300);

pub(crate) struct Retry<'a> {
    driver: &'a Driver,
    pub deadline: Instant,
    attempts: u32,
    /// Tries at making room since any write of this client last succeeded.
    space_tries: (u64, u32),
    /// Positions whose blocks turned out to be of no use.
    pub erased: Positions,
    /// Some of them are damaged, and no healer knows.
    saw_rot: bool,
}

impl<'a> Retry<'a> {
    pub fn new(driver: &'a Driver, deadline: Instant) -> Self {
        Self { driver, deadline, attempts: 0, space_tries: (0, 0), erased: Positions::NONE, saw_rot: false }
    }

    fn check_deadline(&self) -> Result<()> {
        if Instant::now() < self.deadline { Ok(()) } else { Err(Error::Unavailable) }
    }

    /// Waits a moment for a newer map than `lease` has.
    pub async fn await_news(&self, lease: &Lease) -> Result<()> {
        self.check_deadline()?;
        let _newer_or_not = timeout(
            NEWS_PATIENCE,
            self.driver.session.lease_where(|newer| newer.map.epoch > lease.map.epoch),
        )
        .await;
        Ok(())
    }

    /// As [`Self::await_news`], when the map has too many nodes down. One outage uses up the patience
    /// of all calls, so that a program is not made to wait again for each of its files.
    pub async fn await_nodes(&self, lease: &Lease) -> Result<()> {
        let began = {
            let outage = &mut *self.driver.outage.lock();
            outage.take_if(|(epoch, _)| *epoch != lease.map.epoch);
            outage.get_or_insert((lease.map.epoch, Instant::now())).1
        };
        if began.elapsed() >= self.driver.session.patience {
            Err(Error::Unavailable)
        } else {
            self.await_news(lease).await
        }
    }

    /// Deals with the failures that need no look at the blocks.
    pub async fn pause(&mut self, lease: &Lease, failures: &[Failure]) -> Result<()> {
        if let Some(Failure::Fatal(error)) =
            failures.iter().find(|failure| matches!(failure, Failure::Fatal(_)))
        {
            return Err(error.clone());
        }
        self.attempts += 1;
        // An attempt that used up the time finding a failed node has earned one more.
        if self.attempts > 1 {
            self.check_deadline()?;
        }
        if failures.iter().any(|failure| matches!(failure, Failure::OldEpoch(_))) {
            self.await_news(lease).await?;
        } else if self.attempts > 2 {
            // The low digits of the clock differ between clients, which keeps them out of step.
            let longest_micros = 500 << self.attempts.min(8);
            sleep(Duration::from_micros(
                self.driver.clock.next().nanos.wrapping_mul(0x9e37_79b9) % longest_micros,
            ))
            .await;
        }
        Ok(())
    }

    /// Prepares for another attempt at a read or write that was rolled back.
    pub async fn recover(
        &mut self,
        file: &File,
        stripe: &Stripe,
        rows: Rows,
        failures: &[Failure],
    ) -> Result<()> {
        for failure in failures {
            match *failure {
                Failure::Flaw(Flaw::Changed) => return Err(Error::Conflict),
                Failure::Flaw(Flaw::Prepared(position, mark)) => {
                    return Err(Error::Prepared(
                        file.layout.bytes_of(rows, position).start / BLOCK_BYTES as u64,
                        mark,
                    ));
                }
                _ => {}
            }
        }
        self.pause(&stripe.lease, failures).await?;
        for failure in failures {
            if let Failure::Flaw(flaw @ (Flaw::Missing(position) | Flaw::Rotten(position))) = failure {
                let is_known = matches!(flaw, Flaw::Missing(_))
                    && stripe.lease.map.state(stripe.nodes[*position]) != NodeState::Up;
                self.erased |= Positions::one(*position);
                self.saw_rot |= !is_known;
            }
        }
        if failures.iter().any(|failure| matches!(failure, Failure::Doubt | Failure::Flaw(Flaw::Torn))) {
            self.mend(file, stripe, rows, Depth::Versions).await?;
        } else if failures.contains(&Failure::NoSpace) {
            self.make_room().await?;
        }
        Ok(())
    }

    /// No graph could be selected.
    pub async fn unblock(&mut self, file: &File, stripe: &Stripe, rows: Rows) -> Result<()> {
        if stripe.absent().len() > file.layout.check_units() {
            return self.await_nodes(&stripe.lease).await;
        }
        if std::mem::take(&mut self.erased).is_empty() {
            return self.await_news(&stripe.lease).await;
        }
        // The bad blocks may be in different rows, each of which can still be put together.
        self.check_deadline()?;
        self.saw_rot = false;
        self.mend(file, stripe, rows, Depth::Blocks).await
    }

    async fn mend(&mut self, file: &File, stripe: &Stripe, rows: Rows, depth: Depth) -> Result<()> {
        let report = Box::pin(self.driver.mend(file, rows, depth, self.deadline)).await?;
        if report.findings.lost.is_empty() {
            Ok(())
        } else if report.absent.is_empty() {
            Err(Error::Damaged)
        } else {
            self.await_news(&stripe.lease).await
        }
    }

    /// Rewrites the damaged blocks that the call has worked around.
    pub async fn repair_rot(&self, file: &File, rows: Rows) {
        if self.saw_rot {
            // The caller has its answer, so this gets no time for waiting.
            let report = Box::pin(self.driver.mend(file, rows, Depth::Blocks, Instant::now())).await;
            let findings = report.map(|report| report.findings);
            tracing::warn!(object = %file.object, ?rows, ?findings, "met damaged blocks");
        }
    }

    /// Frees kept versions and deleted files.
    async fn make_room(&mut self) -> Result<()> {
        let written = self.driver.ledger.recorded_count();
        let tries = if self.space_tries.0 == written { self.space_tries.1 } else { 0 };
        if tries >= SPACE_TRIES || self.check_deadline().is_err() {
            return Err(Error::NoSpace);
        }
        self.space_tries = (written, tries + 1);
        sleep(SPACE_PAUSE * tries).await;
        // What cannot be settled stays in the ledger, for its file's next sync to report.
        Box::pin(self.driver.settle(None, self.deadline)).await;
        self.driver.links.flush_notices().await;
        self.driver.session.call(MetaOperation::Reclaim).await.map(drop)
    }
}
