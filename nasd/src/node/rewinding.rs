//! Finding that the store is an old copy, and starting over with it.

use stripefs_cache::Gossip;
use stripefs_wire::marks::{Mark, PeerMarks, StartOver};
use stripefs_wire::masking::Report;
use stripefs_wire::node::{Answer, Refusal};
use stripefs_wire::safeguard::Safeguard;
use stripefs_wire::{Boot, ObjectId};

use super::admin::EXTENTS_PER_REQUEST;
use super::{Node, Outcome, State};
use crate::store::Marks;

impl Node {
    pub(super) fn own_mark(&self, state: &State) -> Mark {
        let mark = state.marks.marker.at(self.store.sequence());
        Mark { changes: mark.changes.min(self.store.synced_sequence()), ..mark }
    }

    /// Whether the store lacks some of what it had when a peer saw it at `seen`.
    pub(super) fn is_rewound(&self, state: &mut State, seen: Option<Mark>) -> Outcome<bool> {
        let Some(seen) = seen.filter(|_| !state.marks.is_half_shelved && Safeguard::Marks.is_on()) else {
            return Ok(state.marks.is_half_shelved);
        };
        let sequence = self.store.sequence();
        match state.marks.marker.has_been_at(seen, sequence) {
            Some(has_been) => Ok(!has_been),
            None => self.transact(state, |_, txn| Ok(!Marks::has_been_at(txn, seen, sequence)?)),
        }
    }

    pub(super) async fn remember(&self, peers: PeerMarks) -> Outcome {
        {
            let (state, before) = (&mut *self.state.lock(), self.store.sequence());
            if self.transact_on(state, |state, txn| Ok(state.marks.remember(txn, peers)))? {
                state.marks.marker.overlook(before, self.store.sequence());
            }
        }
        self.sync().await.map(|()| Answer::Done)
    }

    /// Takes one step, and says whether more are needed.
    pub(super) fn start_over(
        &self,
        state: &mut State,
        StartOver { boot, is_trusted }: StartOver,
    ) -> Outcome<bool> {
        if state.record.boot > boot {
            return Ok(false);
        } else if is_trusted && state.marks.is_half_shelved {
            return Err(Refusal::Invalid("it has begun to shelve its blocks".into()));
        }
        let (boot, sequence) = (Boot(boot.0.saturating_add(1)), self.store.sequence());
        let has_more = self.transact_on(state, |state, txn| {
            let mut budget = EXTENTS_PER_REQUEST;
            if !is_trusted {
                state.marks.begin_shelving(txn);
                state.index.shelve(txn, &(ObjectId(0)..ObjectId(u64::MAX)), &mut budget)?;
                // The others have long caught up, and would take their later holes for missed writes.
                state.index.forget_all_missed(txn, &mut budget)?;
            }
            if budget > 0 {
                state.record.boot = boot;
                state.record.save(txn);
                state.marks.begin_anew(txn, boot, sequence)?;
            }
            Ok(budget == 0)
        })?;
        if !has_more {
            // Peers would take its reports for old ones.
            let own = Report { node: self.config.id, serial: (boot, 0), ..Report::default() };
            state.gossip = Gossip::new(own, self.roster.get().addresses.len() as u32);
        }
        Ok(has_more)
    }
}
