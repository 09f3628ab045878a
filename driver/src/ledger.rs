//! The writes that this client has completed and not yet settled.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;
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
    /// The data positions that it changes. Others may be written again as they were.
    pub edited: Positions,
    /// Only a logged write has this: the time of its rows' latest checks.
    pub covered_through: Option<Timestamp>,
}

impl Entry {
    fn key(&self) -> (ObjectId, Timestamp) {
        (self.file.object, self.timestamp)
    }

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

type Entries = BTreeMap<(ObjectId, Timestamp), Entry>;

#[derive(Default)]
struct State {
    entries: Entries,
    /// Those that are durable already, and whose settling nobody waits for.
    synced: Entries,
    recorded_count: u64,
    loss_count: u64,
    /// Objects that have lost writes which nobody has been told of.
    losses: BTreeSet<ObjectId>,
}

fn span(first: ObjectId, last: ObjectId) -> RangeInclusive<(ObjectId, Timestamp)> {
    (first, Timestamp::ZERO)..=(last, Timestamp::MAX)
}

impl State {
    fn len(&self) -> usize {
        self.entries.len() + self.synced.len()
    }
}

impl Ledger {
    pub fn record(&self, entry: Entry) {
        let mut state = self.state.lock();
        state.recorded_count += 1;
        state.entries.insert(entry.key(), entry);
        if state.len() == MAX_ENTRIES / 4 {
            self.filling.notify_one();
        }
    }

    pub fn recorded_count(&self) -> u64 {
        self.state.lock().recorded_count
    }

    pub fn is_full(&self) -> bool {
        self.state.lock().len() >= MAX_ENTRIES
    }

    /// The entries of `objects`, or of all, by object.
    pub fn entries(&self, objects: Option<&[ObjectId]>) -> BTreeMap<ObjectId, Vec<Entry>> {
        let (state, mut found) = (self.state.lock(), BTreeMap::<_, Vec<_>>::new());
        let spans = objects.map_or(vec![(ObjectId(0), ObjectId(u64::MAX))], |objects| {
            objects.iter().map(|id| (*id, *id)).collect()
        });
        for (first, last) in spans {
            let [synced, others] = [&state.synced, &state.entries].map(|all| all.range(span(first, last)));
            for ((object, _), entry) in synced.chain(others) {
                found.entry(*object).or_default().push(entry.clone());
            }
        }
        found
    }

    /// The entries of `object` that may not be durable, and whether it has others.
    pub fn unsynced(&self, object: ObjectId) -> (Vec<Entry>, bool) {
        let state = self.state.lock();
        let entries = state.entries.range(span(object, object)).map(|(_, entry)| entry.clone());
        (entries.collect(), state.synced.range(span(object, object)).next().is_some())
    }

    pub fn is_synced(&self, entry: &Entry) -> bool {
        self.state.lock().synced.contains_key(&entry.key())
    }

    pub fn note_synced(&self, entry: &Entry) {
        let state = &mut *self.state.lock();
        state.synced.extend(state.entries.remove_entry(&entry.key()));
    }

    /// The objects that have entries which are durable.
    pub fn synced_objects(&self) -> Vec<ObjectId> {
        let mut objects = Vec::from_iter(self.state.lock().synced.keys().map(|(object, _)| *object));
        objects.dedup();
        objects
    }

    /// Those of `entries` that nobody has settled in the meantime.
    pub fn retain_open(&self, entries: &mut Vec<Entry>) {
        let state = self.state.lock();
        entries.retain(|entry| {
            state.entries.contains_key(&entry.key()) || state.synced.contains_key(&entry.key())
        });
    }

    pub fn close(&self, entry: &Entry, is_lost: bool) {
        let mut state = self.state.lock();
        let was_open =
            state.entries.remove(&entry.key()).or_else(|| state.synced.remove(&entry.key())).is_some();
        if was_open && is_lost {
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
