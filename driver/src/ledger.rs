//! The writes that this client has completed and not yet settled.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use parking_lot::Mutex;
use stripefs_layout::Positions;
use stripefs_wire::block::Rows;

use stripefs_wire::node::{Secured, Settled};
use stripefs_wire::{ObjectId, Timestamp};
use tokio::sync::Notify;

use crate::Result;
use crate::file::File;
use crate::links::Notice;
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
    /// Only a logged write has this: the time of its rows' latest checks.
    pub covered_through: Option<Timestamp>,
}

impl Entry {
    pub fn place(&self) -> Settled {
        Settled { object: self.file.object, rows: self.rows, timestamp: self.timestamp }
    }

    /// What its nodes are told once they have all synced it.
    pub fn notice(&self) -> Notice {
        match self.covered_through {
            Some(covered_through) => Notice::Secured(Secured { write: self.place(), covered_through }),
            None => Notice::Settled(self.place()),
        }
    }

    /// As it was when the write was made.
    pub fn stripe(&self) -> Result<Stripe> {
        Stripe::new(self.lease.clone(), &self.file, self.rows.start)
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
