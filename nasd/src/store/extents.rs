//! The tables of extents that never overlap.

use std::ops::Range;

use stripefs_kv::{Key, Records};
use stripefs_wire::ObjectId;
use stripefs_wire::block::{MAX_REQUEST_ROWS, Rows};

use super::{Extent, Result, Txn, keys};

pub const SETTLED: Extents = Extents(keys::SETTLED);
pub const SHELVED: Extents = Extents(keys::SHELVED);

#[derive(Clone, Copy)]
pub struct Extents(pub u8);

impl Extents {
    /// Keyed by its end, the first extent that overlaps a range is the first after the range's start.
    pub fn key(self, object: ObjectId, extent: &Extent) -> Key {
        keys::object(self.0, object).number(extent.rows.end)
    }

    pub fn all(self) -> Range<Key> {
        Key::table(self.0).prefixed()
    }

    pub fn of(self, objects: &Range<ObjectId>) -> Range<Key> {
        keys::object(self.0, objects.start)..keys::object(self.0, objects.end)
    }

    pub fn load(self, txn: &Txn, range: Range<Key>, limit: usize) -> Result<Vec<(ObjectId, Extent)>> {
        let checked = |(key, extent): (Key, Extent)| {
            let object = ObjectId(key.numbers::<1>()?[0]);
            extent.check(key == self.key(object, &extent)).map(|()| (object, extent))
        };
        txn.load_range(range, limit)?.into_iter().map(checked).collect()
    }

    /// The extents that overlap `rows`, unclipped; at most `limit` and one.
    pub fn overlapping(self, txn: &Txn, object: ObjectId, rows: Rows, limit: usize) -> Result<Vec<Extent>> {
        let after = |row: u64| keys::object(self.0, object).number(row).next();
        if rows.len() == 1 {
            let next = self.load(txn, after(rows.start)..after(rows.end + MAX_REQUEST_ROWS), 1)?.pop();
            return Ok(Vec::from_iter(next.map(|(_, next)| next).filter(|next| next.rows.overlaps(rows))));
        }
        let mut found = self.load(txn, after(rows.start)..after(rows.end), limit)?;
        if found.len() < limit && found.last().is_none_or(|(_, last)| last.rows.end < rows.end) {
            let straddling = after(rows.end)..after(rows.end + MAX_REQUEST_ROWS);
            found.extend(self.load(txn, straddling, 1)?.pop().filter(|(_, next)| next.rows.overlaps(rows)));
        }
        Ok(found.into_iter().map(|(_, extent)| extent).collect())
    }

    /// The first object from `first` on that has any.
    pub fn next_object(self, txn: &Txn, first: ObjectId) -> Result<Option<ObjectId>> {
        let found = txn.scan(keys::object(self.0, first)..self.all().end, 1)?.pop();
        found.map(|(key, _)| key.numbers().map(|[object]| ObjectId(object))).transpose()
    }
}
