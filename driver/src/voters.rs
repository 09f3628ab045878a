//! Asking lock managers. Those of a file run on the first three nodes of its group.

use std::collections::BTreeSet;
use std::sync::Arc;

use futures_util::future::join_all;
use stripefs_wire::block::Rows;
use stripefs_wire::node::Operation;
use stripefs_wire::{NodeId, Timestamp};

use crate::failure::Failure;
use crate::file::File;
use crate::links::Links;
use crate::retry::Retries;
use crate::session::Session;
use crate::{Error, Result};

const MANAGERS: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Voters {
    Majority,
    One,
    Own,
}

pub(crate) struct LockManagers {
    pub session: Arc<Session>,
    pub links: Arc<Links>,
    pub retries: Arc<Retries>,
}

/// The locks of one transaction. They share a timestamp and wait only for earlier ones, so there is no deadlock.
pub(crate) struct Ballot {
    voters: Voters,
    timestamp: Timestamp,
    asked: BTreeSet<NodeId>,
    holds_any: bool,
}

impl Ballot {
    pub fn new(managers: &LockManagers, voters: Voters) -> Self {
        Self { voters, timestamp: managers.links.next_timestamp(), asked: BTreeSet::new(), holds_any: false }
    }

    /// Fails with `Conflict` if the transaction must start again, under a later timestamp.
    pub async fn lock(
        &mut self,
        managers: &LockManagers,
        file: &File,
        rows: Rows,
        is_exclusive: bool,
    ) -> Result<()> {
        let mut retry = managers.retries.begin();
        while self.voters != Voters::Own {
            let lease = retry.lease_for(file).await?;
            let (map, slots) = (&lease.map, file.slots(&lease.map).unwrap_or_default());
            let hosts = &slots[..slots.len().min(MANAGERS)];
            let needed = if self.voters == Voters::Majority { hosts.len() / 2 + 1 } else { 1 };
            let is_there =
                |node: &NodeId| map.state(*node).is_readable() && !managers.links.is_suspected(map, *node);
            let voters: Vec<NodeId> = hosts.iter().copied().filter(is_there).take(needed).collect();
            if voters.len() < needed {
                return Err(Error::TooFewVoters);
            }
            if !self.holds_any {
                self.release(managers).await;
                self.timestamp = managers.links.next_timestamp();
            }
            self.asked.extend(&voters);
            let proposal =
                Operation::Lock { object: file.object, rows, timestamp: self.timestamp, is_exclusive };
            let votes =
                join_all(voters.iter().map(|node| managers.links.call(map, *node, 0, proposal.clone())))
                    .await;
            let denials: Vec<Failure> =
                votes.into_iter().filter_map(|vote| Some(vote.err()?.into())).collect();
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
    pub async fn release(&mut self, managers: &LockManagers) {
        let (map, unlock) = (&managers.session.latest().map, Operation::Unlock(self.timestamp));
        let present =
            std::mem::take(&mut self.asked).into_iter().filter(|node| map.state(*node).is_readable());
        join_all(present.map(|node| managers.links.call(map, node, 0, unlock.clone()))).await;
        self.holds_any = false;
    }
}
