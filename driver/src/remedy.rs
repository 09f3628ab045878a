//! What a read or write does about a failure that only a mend or a reclaim can cure.

use std::sync::Arc;
use std::time::Duration;

use stripefs_layout::{Flaw, Positions};
use stripefs_wire::block::{BLOCK_BYTES, Rows};
use stripefs_wire::health::{Damage, Inspection};
use stripefs_wire::map::NodeState;
use stripefs_wire::meta::MetaOperation;
use tokio::time::{Instant, sleep, timeout};

use crate::capacity::Capacity;
use crate::failure::Failure;
use crate::file::File;
use crate::ledger::Ledger;
use crate::links::Links;
use crate::masking::end_bypass;
use crate::mend::{Depth, Mender};
use crate::retry::{Retries, Retry};
use crate::session::Session;
use crate::settle::Settler;
use crate::stripe::Stripe;
use crate::{Error, Result};

const SPACE_TRIES: u32 = 2;
/// Lets a file that was just removed be closed and deleted.
const SPACE_PAUSE: Duration = Duration::from_millis(300);
/// A caller is waiting, and the next scrub would find the damage too.
const TELLING_PATIENCE: Duration = Duration::from_secs(1);

pub(crate) struct Remedies {
    pub session: Arc<Session>,
    pub links: Arc<Links>,
    pub retries: Arc<Retries>,
    pub ledger: Arc<Ledger>,
    pub mender: Arc<Mender>,
    pub settler: Arc<Settler>,
    pub capacity: Arc<Capacity>,
}

impl Remedies {
    pub fn begin(&self) -> Remedy<'_> {
        Remedy {
            remedies: self,
            retry: self.retries.begin(),
            space_tries: (0, 0),
            erased: Positions::NONE,
            saw_rot: false,
        }
    }
}

/// What one read or write has tried so far.
pub(crate) struct Remedy<'a> {
    remedies: &'a Remedies,
    pub retry: Retry<'a>,
    /// Tries at making room since any write of this client last succeeded.
    space_tries: (u64, u32),
    /// Positions whose blocks turned out to be of no use.
    pub erased: Positions,
    /// Some of them are damaged, and no healer knows.
    saw_rot: bool,
}

impl Remedy<'_> {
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
        // Stand-ins are out of room, or are taking what this write needs.
        if failures.contains(&Failure::NoSpace) && !stripe.stood_in_for().is_empty() {
            let failure = end_bypass(&self.remedies.session, stripe).await?;
            return self.retry.pause(&stripe.lease, &[failure]).await;
        }
        self.retry.pause(&stripe.lease, failures).await?;
        for failure in failures {
            if let Failure::Flaw(flaw @ (Flaw::Missing(position) | Flaw::Rotten(position))) = failure {
                let is_known = matches!(flaw, Flaw::Missing(_))
                    && stripe.lease.map.state(stripe.nodes[*position]) != NodeState::Up;
                self.erased |= Positions::one(*position);
                self.saw_rot |= !is_known;
            } else if let Failure::Flaw(Flaw::Unfolded(position)) = failure {
                self.erased |= Positions::one(*position);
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
            return self.retry.await_nodes(&stripe.lease).await;
        }
        if std::mem::take(&mut self.erased).is_empty() {
            return self.retry.await_news(&stripe.lease).await;
        }
        // The bad blocks may be in different rows, each of which can still be put together.
        self.retry.check_deadline()?;
        self.saw_rot = false;
        self.mend(file, stripe, rows, Depth::Blocks).await
    }

    async fn mend(&mut self, file: &File, stripe: &Stripe, rows: Rows, depth: Depth) -> Result<()> {
        let report = Box::pin(self.remedies.mender.mend(file, rows, depth, self.retry.deadline)).await?;
        if report.findings.lost.is_empty() {
            Ok(())
        } else if report.absent.is_empty() {
            self.tell_of(file, report.damage(file, rows, true)).await;
            Err(Error::Damaged)
        } else {
            self.retry.await_news(&stripe.lease).await
        }
    }

    /// Rewrites the damaged blocks that the call has worked around.
    pub async fn repair_rot(&self, file: &File, rows: Rows) {
        if self.saw_rot {
            // The caller has its answer, so this gets no time for waiting.
            let report = Box::pin(self.remedies.mender.mend(file, rows, Depth::Blocks, Instant::now())).await;
            let (inode, Rows { start, end }) = (file.object, rows);
            let damage = match report {
                Ok(report) => {
                    let count = report.findings.damaged_blocks + report.findings.outdated_blocks;
                    tracing::warn!("Rewrote {count} bad blocks in rows {start} to {end} of inode {inode}.");
                    report.damage(file, rows, true)
                }
                Err(error) => {
                    tracing::warn!(
                        "Cannot rewrite the bad blocks in rows {start} to {end} of inode {inode}: {error}."
                    );
                    Some(file.damage_at(rows, self.erased))
                }
            };
            self.tell_of(file, damage).await;
        }
    }

    /// Lets `status` show the damage.
    async fn tell_of(&self, file: &File, damage: Option<Damage>) {
        if damage.is_some() {
            let note =
                MetaOperation::NoteDamage(vec![Inspection { file: file.object, checked: None, damage }]);
            let told = timeout(TELLING_PATIENCE, Box::pin(self.remedies.session.call(note))).await;
            if !matches!(told, Ok(Ok(()))) {
                tracing::warn!(
                    "The metadata service could not be told that inode {} is damaged.",
                    file.object
                );
            }
        }
    }

    /// Frees kept versions, logs and deleted files.
    async fn make_room(&mut self) -> Result<()> {
        let written = self.remedies.ledger.recorded_count();
        let tries = if self.space_tries.0 == written { self.space_tries.1 } else { 0 };
        if tries >= SPACE_TRIES || self.retry.check_deadline().is_err() {
            return Err(Error::NoSpace);
        }
        self.space_tries = (written, tries + 1);
        sleep(SPACE_PAUSE * tries).await;
        // What cannot be settled stays in the ledger, for its file's next sync to report.
        Box::pin(self.remedies.settler.settle(None, self.retry.deadline)).await;
        self.remedies.links.flush_notices().await;
        self.remedies.session.call(MetaOperation::Reclaim).await?;
        Box::pin(self.remedies.capacity.await_folding(self.retry.deadline)).await;
        Ok(())
    }
}
