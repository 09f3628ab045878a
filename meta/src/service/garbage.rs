//! The objects that the nodes are to delete, and how far they have got.

use std::ops::Range;
use std::sync::Arc;

use stripefs_kv::{Key, Records};
use stripefs_wire::meta::{LEASE, MetaError};
use stripefs_wire::{Latest, ObjectId};
use tokio::sync::Notify;
use tokio::time::timeout;

use super::clients::Clients;
use super::store::Store;
use crate::namespace::numbers;
use crate::records::Counters;
use crate::{Result, keys};

pub struct Garbage {
    store: Arc<Store>,
    clients: Arc<Clients>,
    /// The number of the last garbage entry that the nodes which are up have deleted.
    reclaimed: Latest<u64>,
    reclaim_wanted: Notify,
}

impl Garbage {
    pub fn new(store: Arc<Store>, clients: Arc<Clients>) -> Self {
        Self { store, clients, reclaimed: Latest::new(0), reclaim_wanted: Notify::new() }
    }

    pub async fn reclaim(&self) -> Result<()> {
        self.clients.reap_spared().and_then(|()| self.clients.reap_spared())?;
        let wanted = self.store.transact(|namespace| Counters::load(namespace.inodes.txn))?.last_garbage;
        self.reclaim_wanted.notify_one();
        // The caller goes on to find out for itself whether there is room.
        let _done_or_timed_out = timeout(LEASE, self.reclaimed.wait_for(|through| *through >= wanted)).await;
        Ok(())
    }

    /// Resolves when a client is waiting for garbage to be deleted.
    pub async fn reclaim_wanted(&self) {
        self.reclaim_wanted.notified().await;
    }

    /// Numbered ranges of objects that may be deleted, and the number that this list is whole up to.
    pub async fn garbage(&self, after: u64, limit: usize) -> Result<(Vec<Range<ObjectId>>, u64)> {
        if !self.store.memory.lock().sessions.have_all_declared() {
            return Ok((Vec::new(), after));
        }
        let (objects, through) = self.store.transact(|namespace| {
            let found = namespace.inodes.txn.load_range(keys::after(keys::GARBAGE, after), limit)?;
            let through = match found.last() {
                Some((key, _)) => key.numbers::<1>()?[0],
                None => Counters::load(namespace.inodes.txn)?.last_garbage,
            };
            Ok((found.into_iter().map(|(_, objects)| objects).collect::<Vec<_>>(), through))
        })?;
        // A power loss must not bring back a file whose data is gone.
        if !objects.is_empty() {
            self.store.sync().await?;
        }
        Ok((objects, through))
    }

    /// Notes how far the nodes that are up, and all the nodes, have deleted garbage.
    pub fn reclaimed(&self, by_those_up: u64, by_all: u64) -> Result<()> {
        self.reclaimed.set(by_those_up);
        let done = Key::table(keys::GARBAGE)..keys::after(keys::GARBAGE, by_all).start;
        while self.store.transact(|namespace| {
            let batch = namespace.inodes.txn.scan(done.clone(), 100)?;
            Ok(batch.into_iter().map(|(key, _)| namespace.inodes.txn.delete(key)).count() > 0)
        })? {}
        Ok(())
    }

    /// Whether no file owns `object`, though one that a restore has forgotten may have.
    pub fn is_unaccounted(&self, object: ObjectId) -> Result<bool> {
        self.store.transact(|namespace| {
            Ok(namespace.inodes.find(object)?.is_none() && numbers::is_unknown(namespace.inodes.txn, object)?)
        })
    }

    /// Has the nodes delete `object` if no file owns it.
    pub fn discard_if_gone(&self, object: ObjectId) -> Result<()> {
        self.store.transact(|namespace| match namespace.inodes.attributes(object) {
            // A number that has yet to be given out will belong to a file by the time this is acted on.
            Err(MetaError::Gone) if namespace.membership().is_unissued(object)? => Ok(()),
            Err(MetaError::Gone) if namespace.batching().is_reserved(object)? => Ok(()),
            Err(MetaError::Gone) => {
                numbers::add_garbage(namespace.inodes.txn, object..ObjectId(object.0 + 1))
            }
            found => found.map(drop),
        })
    }
}
