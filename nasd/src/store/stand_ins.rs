//! Blocks that this node keeps in the stead of a slow one, until that has caught up.
//!
//! They are spare copies. A mend uses one only where the slow node knows that it lacks that very write.

use std::collections::BTreeMap;
use std::ops::Range;

use stripefs_kv::{Key, Records};
use stripefs_wire::block::{MAX_REQUEST_ROWS, Rows};
use stripefs_wire::node::{MAX_LIST_ENTRIES, Settled};
use stripefs_wire::{Epoch, NodeId, ObjectId};

use super::records::Stead;
use super::{Extent, Result, Txn, keys};

pub struct Spare {
    pub object: ObjectId,
    pub extent: Extent,
    pub stead: Stead,
}

#[derive(Default)]
pub struct StandIns {
    /// Only nodes that have some.
    rows: BTreeMap<NodeId, u64>,
}

impl Spare {
    fn key(&self) -> Key {
        let Extent { rows, written, .. } = self.extent;
        place(self.object, rows.start).number(written.nanos).number(written.client.0)
    }
}

fn place(object: ObjectId, row: u64) -> Key {
    keys::object(keys::STAND_IN, object).number(row)
}

fn load(txn: &Txn, range: Range<Key>, limit: usize) -> Result<Vec<Spare>> {
    let checked = |(key, (extent, stead)): (Key, (Extent, Stead))| {
        let spare = Spare { object: ObjectId(key.numbers::<1>()?[0]), extent, stead };
        spare.extent.check(key == spare.key()).map(|()| spare)
    };
    txn.load_range(range, limit)?.into_iter().map(checked).collect()
}

impl StandIns {
    pub fn everything() -> Range<Key> {
        Key::table(keys::STAND_IN).prefixed()
    }

    pub fn load(txn: &Txn) -> Result<Self> {
        let (mut stand_ins, mut unread) = (Self::default(), Self::everything());
        loop {
            let page = load(txn, unread.clone(), MAX_LIST_ENTRIES)?;
            let Some(last) = page.last() else { return Ok(stand_ins) };
            unread.start = last.key().next();
            page.iter().for_each(|spare| stand_ins.count(spare));
        }
    }

    pub fn rows(&self) -> u64 {
        self.rows.values().sum()
    }

    /// The nodes that this one stands in for.
    pub fn nodes(&self) -> Vec<NodeId> {
        self.rows.keys().copied().collect()
    }

    fn count(&mut self, spare: &Spare) {
        *self.rows.entry(spare.stead.node).or_default() += spare.extent.rows.len();
    }

    /// Returns what a write that was sent twice has replaced.
    pub fn add(&mut self, txn: &mut Txn, spare: &Spare) -> Result<Vec<Spare>> {
        let replaced = load(txn, spare.key()..spare.key().next(), 1)?;
        let replaced = self.take(txn, replaced);
        self.count(spare);
        txn.save(spare.key(), &(&spare.extent, &spare.stead));
        Ok(replaced)
    }

    /// The caller then owns their blocks.
    fn take(&mut self, txn: &mut Txn, spares: Vec<Spare>) -> Vec<Spare> {
        for spare in &spares {
            txn.delete(spare.key());
            self.rows.entry(spare.stead.node).and_modify(|rows| *rows -= spare.extent.rows.len());
        }
        self.rows.retain(|_, rows| *rows > 0);
        spares
    }

    /// Unclipped.
    pub fn overlapping(&self, txn: &Txn, object: ObjectId, rows: Rows) -> Result<Vec<Spare>> {
        if self.rows.is_empty() {
            return Ok(Vec::new());
        }
        let nearby = place(object, rows.start.saturating_sub(MAX_REQUEST_ROWS))..place(object, rows.end);
        let mut found = load(txn, nearby, usize::MAX)?;
        found.retain(|spare| spare.extent.rows.overlaps(rows));
        Ok(found)
    }

    /// Takes out what the notice's own write has wholly replaced. An earlier one may have been undone instead.
    pub fn settle(&mut self, txn: &mut Txn, notice: Settled) -> Result<Vec<Spare>> {
        if self.rows.is_empty() {
            return Ok(Vec::new());
        }
        let within = place(notice.object, notice.rows.start)..place(notice.object, notice.rows.end);
        let (own, mut others): (Vec<_>, Vec<_>) = load(txn, within, usize::MAX)?
            .into_iter()
            .filter(|spare| notice.rows.contains(spare.extent.rows))
            .partition(|spare| spare.extent.written == notice.timestamp);
        for spare in &own {
            txn.save(spare.key(), &(&spare.extent, &Stead { is_settled: true, ..spare.stead }));
        }
        let covered = Rows::union(own.iter().map(|spare| spare.extent.rows).collect());
        others.retain(|other| {
            other.extent.written < notice.timestamp
                && own.first().is_some_and(|spare| spare.stead.position == other.stead.position)
                && covered.iter().any(|rows| rows.contains(other.extent.rows))
        });
        Ok(self.take(txn, others))
    }

    pub fn take_objects(
        &mut self,
        txn: &mut Txn,
        objects: &Range<ObjectId>,
        limit: usize,
    ) -> Result<Vec<Spare>> {
        let limit = if self.rows.is_empty() { 0 } else { limit };
        let found = load(txn, place(objects.start, 0)..place(objects.end, 0), limit)?;
        Ok(self.take(txn, found))
    }

    /// Goes through a page of `unread`, and takes out what `node` missed before an epoch. `None` at the end.
    pub fn take_page(
        &mut self,
        txn: &mut Txn,
        unread: &mut Range<Key>,
        (node, before): (NodeId, Epoch),
    ) -> Result<Option<Vec<Spare>>> {
        let mut page = load(txn, unread.clone(), MAX_LIST_ENTRIES / 4)?;
        let Some(last) = page.last() else { return Ok(None) };
        unread.start = last.key().next();
        page.retain(|spare| spare.stead.node == node && spare.stead.epoch < before);
        Ok(Some(self.take(txn, page)))
    }
}
