//! The index's small tables: the node's own record, labels, lock sessions, and what other nodes have missed.

use std::collections::BTreeMap;

use stripefs_kv::{Key, Records};
use stripefs_wire::block::Rows;
use stripefs_wire::map::Roster;
use stripefs_wire::node::{MAX_LIST_ENTRIES, Missed, Settled};
use stripefs_wire::{NodeId, ObjectId, Timestamp};

use super::records::NodeRecord;
use super::{Index, Result, Txn, keys};

impl NodeRecord {
    pub fn load(txn: &Txn) -> Result<Self> {
        Ok(txn.load(&Key::table(keys::NODE))?.unwrap_or_default())
    }

    pub fn save(&self, txn: &mut Txn) {
        txn.save(Key::table(keys::NODE), self);
    }
}

pub fn load_roster(txn: &Txn) -> Result<Roster> {
    Ok(txn.load(&Key::table(keys::ROSTER))?.unwrap_or_default())
}

pub fn save_roster(txn: &mut Txn, roster: &Roster) {
    txn.save(Key::table(keys::ROSTER), roster);
}

fn key_of(missed: &Missed) -> Key {
    keys::missed(missed.node, missed.write.object, missed.write.rows)
}

impl Index {
    pub fn record_missed(&mut self, txn: &mut Txn, missed: &Missed) -> Result<()> {
        let recorded = txn.load(&key_of(missed))?;
        if recorded.is_none() {
            let count = self.missed_rows.entry(missed.node).or_default();
            *count = count.saturating_add(missed.write.rows.len());
        }
        if recorded < Some(missed.write.timestamp) {
            txn.save(key_of(missed), &missed.write.timestamp);
        }
        Ok(())
    }

    /// Keeps the record if a later write has renewed it.
    pub fn forget_missed(&mut self, txn: &mut Txn, missed: &Missed) -> Result<()> {
        if txn.load(&key_of(missed))? == Some(missed.write.timestamp) {
            txn.delete(key_of(missed));
            *self.missed_rows.entry(missed.node).or_default() -= missed.write.rows.len();
        }
        Ok(())
    }

    /// Deletes records, and then spares, until `budget` runs out, and takes what it used from it.
    pub fn forget_all_missed(&mut self, txn: &mut Txn, budget: &mut usize) -> Result<()> {
        for (key, _) in txn.scan(Key::table(keys::MISSED).prefixed(), *budget)? {
            let [node, _, start, end] = key.numbers()?;
            let count = self.missed_rows.entry(NodeId(node as u32)).or_default();
            *count = count.saturating_sub(Rows::new(start, end).len());
            txn.delete(key);
            *budget -= 1;
        }
        let spares = self.stand_ins.take_objects(txn, &(ObjectId(0)..ObjectId(u64::MAX)), *budget)?;
        *budget -= spares.len();
        self.discard_spares(txn, spares)
    }

    pub fn list_missed(txn: &Txn, node: NodeId, after: Option<Settled>) -> Result<Vec<Missed>> {
        let mut range = Key::table(keys::MISSED).number(node.0.into()).prefixed();
        range.start = after.map_or(range.start, |write| key_of(&Missed { node, write }).prefixed().end);
        let entry = |(key, timestamp): (Key, Timestamp)| {
            let [_, object, start, end] = key.numbers()?;
            Ok(Missed {
                node,
                write: Settled { object: ObjectId(object), rows: Rows::new(start, end), timestamp },
            })
        };
        txn.load_range(range, MAX_LIST_ENTRIES)?.into_iter().map(entry).collect()
    }

    /// The nodes that have records here, with the rows in them.
    pub fn missed_by(&self) -> Vec<(NodeId, u64)> {
        self.missed_rows.iter().map(|(node, rows)| (*node, *rows)).filter(|(_, rows)| *rows > 0).collect()
    }

    pub(super) fn count_missed(txn: &Txn) -> Result<BTreeMap<NodeId, u64>> {
        let (mut unread, mut counts) = (Key::table(keys::MISSED).prefixed(), BTreeMap::<_, u64>::new());
        loop {
            let page = txn.scan(unread.clone(), MAX_LIST_ENTRIES)?;
            let Some((last, _)) = page.last() else { return Ok(counts) };
            unread.start = last.clone().next();
            for (key, _) in page {
                let [node, _, start, end] = key.numbers()?;
                let count = counts.entry(NodeId(node as u32)).or_default();
                *count = count.saturating_add(Rows::new(start, end).len());
            }
        }
    }

    pub fn list_stale(txn: &Txn, after: Option<(ObjectId, Rows)>) -> Result<Vec<(ObjectId, Rows)>> {
        let mut range = Key::table(keys::STALE).prefixed();
        range.start = after.map_or(range.start, |(object, rows)| keys::stale(object, rows).prefixed().end);
        let entry = |(key, _): (Key, _)| {
            key.numbers().map(|[object, start, end]| (ObjectId(object), Rows::new(start, end)))
        };
        txn.scan(range, MAX_LIST_ENTRIES)?.into_iter().map(entry).collect()
    }
}
