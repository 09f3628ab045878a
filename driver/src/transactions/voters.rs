//! Asking lock managers. Those of a file run on the first three nodes of its group.

use std::collections::BTreeSet;

use futures_util::future::join_all;
use stripefs_wire::block::Rows;
use stripefs_wire::node::Operation;
use stripefs_wire::{NodeId, Timestamp};

use crate::attempt::Failure;
use crate::retry::Retry;
use crate::{Driver, Error, File, Result};

const MANAGERS: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Voters {
    Majority,
    One,
    Own,
}

/// The locks of one transaction. They share a timestamp and wait only for earlier ones, so there is no deadlock.
pub(super) struct Ballot {
    voters: Voters,
    timestamp: Timestamp,
    asked: BTreeSet<NodeId>,
    holds_any: bool,
}

impl Ballot {
    pub fn new(driver: &Driver, voters: Voters) -> Self {
        Self { voters, timestamp: driver.clock.next(), asked: BTreeSet::new(), holds_any: false }
    }

    /// Fails with `Conflict` if the transaction must start again, under a later timestamp.
    pub async fn lock(&mut self, driver: &Driver, file: &File, rows: Rows, is_exclusive: bool) -> Result<()> {
        let mut retry = Retry::new(driver, driver.deadline());
        while self.voters != Voters::Own {
            let lease = driver.lease_for(file, retry.deadline).await?;
            let (map, slots) = (&lease.map, file.slots(&lease.map).unwrap_or_default());
            let managers = &slots[..slots.len().min(MANAGERS)];
            let needed = if self.voters == Voters::Majority { managers.len() / 2 + 1 } else { 1 };
            let is_there =
                |node: &NodeId| map.state(*node).is_readable() && !driver.links.is_suspected(map, *node);
            let voters: Vec<NodeId> = managers.iter().copied().filter(is_there).take(needed).collect();
            if voters.len() < needed {
                return Err(Error::TooFewVoters);
            }
            if !self.holds_any {
                self.release(driver).await;
                self.timestamp = driver.clock.next();
            }
            self.asked.extend(&voters);
            let proposal =
                Operation::Lock { object: file.object, rows, timestamp: self.timestamp, is_exclusive };
            let votes =
                join_all(voters.iter().map(|node| driver.links.call(map, *node, 0, proposal.clone()))).await;
            let denials: Vec<Failure> =
                votes.into_iter().filter_map(|vote| Some(driver.classify(vote.err()?))).collect();
            if denials.is_empty() {
                break;
            } else if self.holds_any && denials.contains(&Failure::Late) {
                return Err(Error::Conflict);
            }
            let is_only_late = denials.iter().all(|denial| *denial == Failure::Late);
            retry
                .pause(&lease, &denials)
                .await
                .map_err(|error| if is_only_late { Error::Conflict } else { error })?;
        }
        self.holds_any = true;
        Ok(())
    }

    /// A lock that is not given up is taken away when it keeps someone waiting.
    pub async fn release(&mut self, driver: &Driver) {
        let (map, unlock) = (&driver.session.latest().map, Operation::Unlock(self.timestamp));
        let present =
            std::mem::take(&mut self.asked).into_iter().filter(|node| map.state(*node).is_readable());
        join_all(present.map(|node| driver.links.call(map, node, 0, unlock.clone()))).await;
        self.holds_any = false;
    }
}
