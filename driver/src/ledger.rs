//! The writes that this client has completed and not yet settled.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use parking_lot::Mutex;
use stripefs_layout::Positions;
use stripefs_wire::block::Rows;
use stripefs_wire::map::{NodeState, Presence};
use stripefs_wire::node::Settled;
use stripefs_wire::{ObjectId, Timestamp};
use tokio::sync::Notify;

use crate::Result;
use crate::file::File;
use crate::mend::Report;
use crate::session::Lease;
use crate::stripe::Stripe;

/// Bounds what the nodes keep twice, and what must be mended after a crash.
const MAX_ENTRIES: usize = 8192;

#[derive(Clone)]
pub(crate) struct Entry {
    pub file: File,
    pub rows: Rows,
    pub timestamp: Timestamp,
    /// The map it was written under.
    pub lease: Arc<Lease>,
    pub written: Positions,
    pub missed: Positions,
}

impl Entry {
    pub fn notice(&self) -> Settled {
        Settled { object: self.file.object, rows: self.rows, timestamp: self.timestamp }
    }

    /// Whether mends found this very write standing in all its rows.
    fn is_seen_standing(&self, reports: &[Report]) -> bool {
        let touched = (self.written | self.missed) & self.file.layout.data_positions();
        let states = reports.iter().flat_map(|report| &report.states);
        let standing = states.filter(|(rows, stamps)| {
            rows.overlaps(self.rows) && touched.iter().all(|position| stamps[position] == self.timestamp)
        });
        standing.map(|(rows, _)| rows.intersect(self.rows).len()).sum::<u64>() == self.rows.len()
    }

    /// A write can vanish only if a node dropped it or never had it, and with it more nodes than the layout can spare
    /// were unable to vouch for it.
    pub fn may_have_been_rolled_back(
        &self,
        failed: Positions,
        now: &Stripe,
        reports: &[Report],
    ) -> Result<bool> {
        let then = Stripe::new(self.lease.clone(), &self.file, self.rows.start)?;
        let differing = |field: fn(Presence) -> u64| -> Positions {
            (0..then.nodes.len())
                .filter(|&position| {
                    then.nodes[position] != now.nodes[position]
                        || field(then.presence(position)) != field(now.presence(position))
                })
                .collect()
        };
        let dropped = failed | self.missed | differing(|node| node.boot.0) & self.written;
        let shaky =
            dropped | differing(|node| node.since.0) | then.positions_where(|state| state != NodeState::Up);
        Ok(!dropped.is_empty()
            && shaky.len() > self.file.layout.check_units()
            && !self.is_seen_standing(reports))
    }
}

#[derive(Default)]
pub(crate) struct Ledger {
    state: Mutex<State>,
    pub filling: Notify,
}

#[derive(Default)]
struct State {
    entries: BTreeMap<(ObjectId, Timestamp), Entry>,
    recorded_count: u64,
    loss_count: u64,
    /// Objects that have lost writes which nobody has been told of.
    losses: BTreeSet<ObjectId>,
}

impl Ledger {
    pub fn record(&self, entry: Entry) {
        let mut state = self.state.lock();
        state.recorded_count += 1;
        state.entries.insert((entry.file.object, entry.timestamp), entry);
        if state.entries.len() == MAX_ENTRIES / 4 {
            self.filling.notify_one();
        }
    }

    pub fn recorded_count(&self) -> u64 {
        self.state.lock().recorded_count
    }

    pub fn is_full(&self) -> bool {
        self.state.lock().entries.len() >= MAX_ENTRIES
    }

    /// The entries of `objects`, or of all, by object.
    pub fn entries(&self, objects: Option<&[ObjectId]>) -> BTreeMap<ObjectId, Vec<Entry>> {
        let (state, mut found) = (self.state.lock(), BTreeMap::<_, Vec<_>>::new());
        let spans = objects.map_or(vec![(ObjectId(0), ObjectId(u64::MAX))], |objects| {
            objects.iter().map(|id| (*id, *id)).collect()
        });
        for (first, last) in spans {
            for ((object, _), entry) in state.entries.range((first, Timestamp::ZERO)..=(last, Timestamp::MAX))
            {
                found.entry(*object).or_default().push(entry.clone());
            }
        }
        found
    }

    /// Those of `entries` that nobody has settled in the meantime.
    pub fn retain_open(&self, entries: &mut Vec<Entry>) {
        let state = self.state.lock();
        entries.retain(|entry| state.entries.contains_key(&(entry.file.object, entry.timestamp)));
    }

    pub fn close(&self, entry: &Entry, is_lost: bool) {
        let mut state = self.state.lock();
        if state.entries.remove(&(entry.file.object, entry.timestamp)).is_some() && is_lost {
            state.loss_count += 1;
            state.losses.insert(entry.file.object);
        }
    }

    pub fn loss_count(&self) -> u64 {
        self.state.lock().loss_count
    }

    pub fn take_loss(&self, object: ObjectId) -> bool {
        self.state.lock().losses.remove(&object)
    }
}
