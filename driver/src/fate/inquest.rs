//! Finding out what became of a torn write, with at most one mend.

use std::slice;
use std::sync::Arc;

use futures_util::future::join_all;
use stripefs_layout::{Action, Positions};

use super::verdict::{Fate, can_do_without, is_newest};
use crate::Result;
use crate::attempt::Attempt;
use crate::failure::Failure;
use crate::ledger::Entry;
use crate::links::Links;
use crate::mend::{Depth, Mender, Report};
use crate::retry::Retries;
use crate::stripe::Stripe;

pub(crate) struct Inquest {
    pub links: Arc<Links>,
    pub retries: Arc<Retries>,
    pub mender: Arc<Mender>,
}

impl Inquest {
    /// `failures` came after the write's commit. If it stands, it is then settled too.
    ///
    /// To tell `Undone` from `Unknown` can take a mend that is otherwise spared. That is done only for
    /// a caller who gives the positions that it `edited`.
    pub async fn decide(
        &self,
        write: &Entry,
        failures: &[(Action, Failure)],
        edited: Option<Positions>,
    ) -> Result<Fate> {
        let then = write.stripe()?;
        let report = match failed_nodes(failures).filter(|failed| can_do_without(*failed, &then)) {
            Some(failed) if self.has_outlasted(write, failed, &then).await? => {
                // Its linkage record would pass the write off as torn, so it is settled before it is acknowledged.
                let report = self.mend(write).await?;
                let now = self.retries.begin().stripe(&write.file, write.rows.start).await?;
                if Fate::of_held(write, failed, &then, &now, slice::from_ref(&report)) == Fate::Stands {
                    return Ok(Fate::Stands);
                }
                report
            }
            _ if edited.is_some() => self.mend(write).await?,
            _ => return Ok(Fate::Unknown),
        };
        Ok(edited.map_or(Fate::Unknown, |edited| Fate::by_stamps(write.timestamp, edited, &report)))
    }

    async fn mend(&self, write: &Entry) -> Result<Report> {
        self.mender.mend(&write.file, write.rows, Depth::Versions, self.retries.deadline()).await
    }

    /// Whether the write is still the newest once the nodes that `failed` are down. Until then they could
    /// deny it, so a mend may have undone it.
    async fn has_outlasted(&self, write: &Entry, failed: Positions, then: &Stripe) -> Result<bool> {
        let mut retry = self.retries.begin();
        loop {
            let now = retry.stripe(&write.file, write.rows.start).await?;
            // A slot's new node was given the old blocks, and denies the write.
            if failed.iter().any(|position| now.nodes[position] != then.nodes[position]) {
                return Ok(false);
            }
            if !failed.iter().all(|position| now.presence(position).since > then.lease.map.epoch) {
                retry.await_news(&now.lease).await?;
                continue;
            }
            let (look, holders) =
                (Attempt::new(&self.links, &write.file, &now, write.rows), write.written - failed);
            let (mut shown, mut failures) = (Vec::new(), Vec::new());
            for answer in join_all(holders.iter().map(|position| look.newest(position))).await {
                match answer {
                    Ok(versions) => shown.extend(versions),
                    // Any one holder is enough.
                    Err(Failure::Node) => {}
                    Err(failure) => failures.push(failure),
                }
            }
            if failures.is_empty() {
                return Ok(is_newest(write.timestamp, &shown));
            }
            retry.pause(&now.lease, &failures).await?;
        }
    }
}

/// `None` if any node refused the write, as opposed to failing.
fn failed_nodes(failures: &[(Action, Failure)]) -> Option<Positions> {
    let position = |failure: &(Action, Failure)| match failure {
        (Action::Write(position), Failure::Node) => Some(*position),
        _ => None,
    };
    failures.iter().map(position).collect()
}
