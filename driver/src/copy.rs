//! Copying what one slot holds of a file to a node outside its group.

use std::sync::Arc;

use stripefs_wire::block::{Rows, Run};
use stripefs_wire::map::Move;
use stripefs_wire::node::Settled;

use crate::attempt::Attempt;
use crate::failure::Failure;
use crate::file::File;
use crate::links::{Links, Notice};
use crate::mend::{Depth, Mender};
use crate::retry::Retries;
use crate::{Error, Result};

pub(crate) struct Copier {
    pub links: Arc<Links>,
    pub retries: Arc<Retries>,
    pub mender: Arc<Mender>,
}

impl Copier {
    /// `rows` lie in one stripe. The copy is of settled blocks only, and is durable once its node syncs.
    pub async fn copy(&self, file: &File, rows: Rows, moving: Move) -> Result<()> {
        let is_moving = |position: &usize| {
            file.layout.slot(file.layout.stripe_of(rows.start), *position) == moving.slot.into()
        };
        let Some(position) = (0..file.layout.positions()).find(is_moving) else { return Ok(()) };
        let runs = self.runs_at(file, rows, position).await?;
        let mut retry = self.retries.begin();
        loop {
            let mut stripe = retry.stripe(file, rows.start).await?;
            let map = &stripe.lease.clone().map;
            if !map.moves.contains(&moving) || stripe.nodes[position] != moving.from {
                retry.await_news(&stripe.lease).await?;
                continue;
            }
            stripe.nodes[position] = moving.to;
            let attempt = Attempt::new(&self.links, file, &stripe, rows);
            match attempt.write_alone(position, runs.clone()).await {
                Ok(()) => {
                    let notice = Settled { object: file.object, rows, timestamp: attempt.timestamp };
                    self.links.queue_notice(
                        moving.to,
                        map.nodes[moving.to.0 as usize].boot,
                        Notice::Settled(notice),
                    );
                    return Ok(());
                }
                Err(Failure::NoSpace) => return Err(Error::NoSpace),
                Err(failure) => retry.pause(&stripe.lease, &[failure]).await?,
            }
        }
    }

    async fn runs_at(&self, file: &File, rows: Rows, position: usize) -> Result<Vec<Run>> {
        let stripe = self.retries.begin().stripe(file, rows.start).await?;
        if stripe.presence(position).state.is_readable()
            && let Ok(Some(runs)) =
                Attempt::new(&self.links, file, &stripe, rows).settled_runs(position).await
        {
            return Ok(runs);
        }
        let report = self.mender.mend(file, rows, Depth::Copy(position), self.retries.deadline()).await?;
        if report.findings.lost.is_empty() { Ok(report.copy) } else { Err(Error::Damaged) }
    }
}
