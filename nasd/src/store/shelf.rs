//! Blocks that nobody may read, kept since they may be the last copy: those of a rewound node until they are
//! rebuilt, and those that no file is known to own.

use std::ops::Range;

use stripefs_kv::{Key, Records};
use stripefs_wire::ObjectId;
use stripefs_wire::block::Rows;
use stripefs_wire::node::MAX_LIST_ENTRIES;

use super::extents::SHELVED;
use super::{Extent, Result, Txn};

#[derive(Default)]
pub struct Shelf {
    rows: u64,
}

impl Shelf {
    pub fn load(txn: &Txn) -> Result<Self> {
        let (mut shelf, mut unread) = (Self::default(), SHELVED.all());
        loop {
            let page = SHELVED.load(txn, unread.clone(), MAX_LIST_ENTRIES)?;
            let Some((object, last)) = page.last() else { return Ok(shelf) };
            unread.start = SHELVED.key(*object, last).next();
            shelf.rows += page.iter().map(|(_, extent)| extent.rows.len()).sum::<u64>();
        }
    }

    pub fn rows(&self) -> u64 {
        self.rows
    }

    /// Its rows must be free.
    pub fn put(&mut self, txn: &mut Txn, object: ObjectId, extent: &Extent) {
        self.rows += extent.rows.len();
        txn.save(SHELVED.key(object, extent), extent);
    }

    fn remove(&mut self, txn: &mut Txn, object: ObjectId, extent: &Extent) {
        self.rows = self.rows.saturating_sub(extent.rows.len());
        txn.delete(SHELVED.key(object, extent));
    }

    /// Takes out what lies in `rows`. The caller then owns its blocks.
    pub fn take(&mut self, txn: &mut Txn, object: ObjectId, rows: Rows) -> Result<Vec<Extent>> {
        if self.rows == 0 {
            return Ok(Vec::new());
        }
        let found = SHELVED.overlapping(txn, object, rows, usize::MAX)?;
        for extent in &found {
            self.remove(txn, object, extent);
            extent.rows.without(rows).for_each(|rest| self.put(txn, object, &extent.clip(rest)));
        }
        Ok(found.iter().map(|extent| extent.clip(rows)).collect())
    }

    /// The same for the first `limit` extents of `objects`.
    pub fn take_objects(
        &mut self,
        txn: &mut Txn,
        objects: &Range<ObjectId>,
        limit: usize,
    ) -> Result<Vec<(ObjectId, Extent)>> {
        let found = SHELVED.load(txn, SHELVED.of(objects), if self.rows == 0 { 0 } else { limit })?;
        found.iter().for_each(|(object, extent)| self.remove(txn, *object, extent));
        Ok(found)
    }

    /// A page of the rows that are on the shelf.
    pub fn list(txn: &Txn, after: Option<(ObjectId, Rows)>) -> Result<Vec<(ObjectId, Rows)>> {
        let start =
            after.map(|(object, rows)| Key::table(SHELVED.0).number(object.0).number(rows.end).next());
        let unread = start.unwrap_or(SHELVED.all().start)..SHELVED.all().end;
        let page = SHELVED.load(txn, unread, MAX_LIST_ENTRIES)?;
        Ok(page.into_iter().map(|(object, extent)| (object, extent.rows)).collect())
    }
}
