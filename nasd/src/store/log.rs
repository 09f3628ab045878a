//! The blocks of small writes that have yet to be folded into the checks.
//!
//! An entry is *open* until its writer has secured it, and ends when a notice settles its row. Each is one
//! block, so that none is ever cut.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use stripefs_kv::{Key, Records, StorageError};
use stripefs_wire::block::{Linkage, Logged, Rows};
use stripefs_wire::node::{MAX_LIST_ENTRIES, Secured, Settled, Unsettled};
use stripefs_wire::safeguard::Safeguard;
use stripefs_wire::{ObjectId, SessionId, Timestamp};
use tokio::time::Instant;

use super::records::LogEntry;
use super::{Extent, Held, Kept, Result, Txn, keys};

/// Every request for a row goes through all its entries. A write in place clears them.
const MAX_ROW_ENTRIES: usize = 128;

/// An object, a row, and the write's timestamp.
type Place = (ObjectId, u64, Timestamp);

/// An entry that has left the log, and whose block its taker now owns.
pub struct Taken {
    pub object: ObjectId,
    pub extent: Extent,
    pub is_record: bool,
}

/// A copy in memory of the table of that name.
#[derive(Default)]
pub struct Log {
    entries: BTreeMap<Place, LogEntry>,
    /// With when each arrived, unless that was before this start.
    open: BTreeMap<Place, (Linkage, Option<Instant>)>,
    shelved: BTreeMap<Place, LogEntry>,
}

fn key((object, row, written): Place) -> Key {
    keys::object(keys::LOG, object).number(row).number(written.nanos).number(written.client.0)
}

fn within(object: ObjectId, rows: Rows) -> Range<Place> {
    (object, rows.start, Timestamp::ZERO)..(object, rows.end.max(rows.start), Timestamp::ZERO)
}

fn of(objects: &Range<ObjectId>) -> Range<Place> {
    (objects.start, 0, Timestamp::ZERO)..(objects.end, 0, Timestamp::ZERO)
}

fn extent((_, row, written): Place, entry: LogEntry) -> Extent {
    let held =
        Held::Blocks { address: entry.address, stamps: vec![written], checksums: vec![entry.checksum] };
    Extent::new(Rows::new(row, row.saturating_add(1)), written, held)
}

fn take(txn: &mut Txn, place: Place, entry: LogEntry) -> Taken {
    txn.delete(key(place));
    Taken { object: place.0, extent: extent(place, entry), is_record: entry.record_of.is_some() }
}

impl Log {
    pub fn load(txn: &Txn) -> Result<Self> {
        let (mut log, mut unread) = (Self::default(), Key::table(keys::LOG).prefixed());
        loop {
            let page = txn.load_range::<(LogEntry, Option<Linkage>)>(unread.clone(), MAX_LIST_ENTRIES)?;
            let Some((last, _)) = page.last() else { return Ok(log) };
            unread.start = last.clone().next();
            for (stored_key, (entry, linkage)) in page {
                let [object, row, nanos, client] = stored_key.numbers()?;
                let place = (ObjectId(object), row, Timestamp { nanos, client: SessionId(client) });
                extent(place, entry).check(stored_key == key(place))?;
                match (entry.is_shelved, linkage) {
                    (true, Some(_)) => {
                        return Err(StorageError::Damaged("a shelved write is still open".into()));
                    }
                    (true, None) => _ = log.shelved.insert(place, entry),
                    (false, linkage) => {
                        log.entries.insert(place, entry);
                        log.open.extend(linkage.map(|linkage| (place, (linkage, None))));
                    }
                }
            }
        }
    }

    pub fn blocks(&self) -> u64 {
        self.entries.len() as u64
    }

    pub fn open_count(&self) -> usize {
        self.open.len()
    }

    fn save(&self, txn: &mut Txn, place: Place, entry: LogEntry) {
        txn.save(key(place), &(entry, self.open.get(&place).map(|(linkage, _)| linkage.clone())));
    }

    pub fn add(
        &mut self,
        txn: &mut Txn,
        object: ObjectId,
        extent: &Extent,
        record_of: Option<u8>,
        linkage: &Linkage,
        now: Instant,
    ) {
        let Held::Blocks { address, checksums, .. } = &extent.held else { return };
        for (index, &checksum) in (0..).zip(checksums) {
            let place = (object, extent.rows.start + index, extent.written);
            let entry = LogEntry { address: address + index, checksum, record_of, is_shelved: false };
            self.entries.insert(place, entry);
            self.open.insert(place, (linkage.clone(), Some(now)));
            self.save(txn, place, entry);
        }
    }

    pub fn extents(&self) -> impl Iterator<Item = (ObjectId, Extent)> {
        self.entries.iter().map(|(place, entry)| (place.0, extent(*place, *entry)))
    }

    pub fn has_write(&self, object: ObjectId, rows: Rows, write: Timestamp) -> bool {
        self.entries.range(within(object, rows)).any(|((_, _, written), _)| *written == write)
    }

    /// The entries in `rows`. Those of one write are joined where their blocks follow each other.
    pub fn kept(&self, object: ObjectId, rows: Rows) -> Vec<Kept> {
        let mut found = Vec::from_iter(self.entries.range(within(object, rows)));
        found.sort_by_key(|((_, row, written), _)| (*written, *row));
        let mut all: Vec<Kept> = Vec::with_capacity(found.len());
        for (&place @ (_, row, written), &entry) in found {
            let linkage = self.open.get(&place).map(|(linkage, _)| linkage);
            let logged = Some(Logged { record_of: entry.record_of, is_secured: linkage.is_none() });
            if let Some(Kept { extent: last, logged: last_logged, .. }) = all.last_mut()
                && (last.written, last.rows.end, *last_logged) == (written, row, logged)
                && let Held::Blocks { address, checksums, .. } = &mut last.held
                && *address + checksums.len() as u64 == entry.address
            {
                checksums.push(entry.checksum);
                last.rows.end += 1;
            } else {
                all.push(Kept {
                    extent: extent(place, entry),
                    linkage: Some(linkage.cloned().unwrap_or_default()),
                    logged,
                });
            }
        }
        all
    }

    /// Whether one of `rows` has all the entries that it may.
    pub fn is_crowded(&self, object: ObjectId, rows: Rows) -> bool {
        let of_row = |row| self.entries.range(within(object, Rows::new(row, row + 1)));
        (rows.start..rows.end).any(|row| of_row(row).nth(MAX_ROW_ENTRIES - 1).is_some())
    }

    /// Each of `rows` that has entries, in order, and once for each.
    pub fn rows(&self, object: ObjectId, rows: Rows) -> impl Iterator<Item = Rows> {
        self.entries.range(within(object, rows)).map(|((_, row, _), _)| Rows::new(*row, row + 1))
    }

    /// Returns the entries that the write has made needless.
    pub fn secure(&mut self, txn: &mut Txn, Secured { write, covered_through }: Secured) -> Vec<Taken> {
        let covered_through = if Safeguard::Pins.is_on() { covered_through } else { Timestamp::ZERO };
        let mut needless = Vec::new();
        for row in write.rows.start..write.rows.end {
            let place = (write.object, row, write.timestamp);
            let Some(&entry) = self.entries.get(&place) else { continue };
            self.open.remove(&place);
            self.save(txn, place, entry);
            let earlier = (write.object, row, Timestamp::ZERO)..place;
            needless.extend(self.take_where(txn, earlier, usize::MAX, |written, other| {
                written > covered_through && other.record_of == entry.record_of
            }));
        }
        needless
    }

    /// Takes out all that the notice covers.
    pub fn settle(&mut self, txn: &mut Txn, notice: Settled) -> Vec<Taken> {
        self.take_where(txn, within(notice.object, notice.rows), usize::MAX, |written, _| {
            written <= notice.timestamp
        })
    }

    fn take_where(
        &mut self,
        txn: &mut Txn,
        places: Range<Place>,
        limit: usize,
        is_chosen: impl Fn(Timestamp, &LogEntry) -> bool,
    ) -> Vec<Taken> {
        let chosen = self.entries.extract_if(places, |(_, _, written), entry| is_chosen(*written, entry));
        let close = |(place, entry)| {
            self.open.remove(&place);
            take(txn, place, entry)
        };
        chosen.take(limit).map(close).collect()
    }

    /// Takes out up to `limit` entries of `objects`, shelved or not.
    pub fn take_objects(&mut self, txn: &mut Txn, objects: &Range<ObjectId>, limit: usize) -> Vec<Taken> {
        let mut taken = self.take_where(txn, of(objects), limit, |_, _| true);
        let shelved = self.shelved.extract_if(of(objects), |_, _| true).take(limit - taken.len());
        taken.extend(shelved.map(|(place, entry)| take(txn, place, entry)));
        taken
    }

    /// Hides up to `limit` entries of `objects`, and returns their places.
    pub fn shelve(&mut self, txn: &mut Txn, objects: &Range<ObjectId>, limit: usize) -> Vec<Place> {
        let found = Vec::from_iter(self.entries.extract_if(of(objects), |_, _| true).take(limit));
        for &(place, entry) in &found {
            let entry = LogEntry { is_shelved: true, ..entry };
            self.open.remove(&place);
            self.shelved.insert(place, entry);
            self.save(txn, place, entry);
        }
        found.into_iter().map(|(place, _)| place).collect()
    }

    pub fn unshelve(&mut self, txn: &mut Txn, object: ObjectId, rows: Rows) {
        for (place, entry) in Vec::from_iter(self.shelved.extract_if(within(object, rows), |_, _| true)) {
            let entry = LogEntry { is_shelved: false, ..entry };
            self.entries.insert(place, entry);
            self.save(txn, place, entry);
        }
    }

    pub fn take_shelved(&mut self, txn: &mut Txn, object: ObjectId, rows: Rows) -> Vec<Taken> {
        let found = self.shelved.extract_if(within(object, rows), |_, _| true);
        found.map(|(place, entry)| take(txn, place, entry)).collect()
    }

    /// The first object from `first` on that has entries in use.
    pub fn next_object(&self, first: ObjectId) -> Option<ObjectId> {
        self.entries.range((first, 0, Timestamp::ZERO)..).next().map(|((object, ..), _)| *object)
    }

    /// The open entries after `after` that are at least `min_age` old, in order.
    pub fn open_after(
        &self,
        after: Option<Place>,
        min_age: Duration,
        now: Instant,
    ) -> impl Iterator<Item = Unsettled> {
        let later =
            self.open.range(after.unwrap_or_default()..).filter(move |(place, _)| Some(**place) != after);
        let old =
            later.filter(move |(_, (_, arrived))| arrived.is_none_or(|arrived| now - arrived >= min_age));
        old.map(|(&(object, row, timestamp), (linkage, _))| Unsettled {
            object,
            rows: Rows::new(row, row + 1),
            timestamp,
            linkage: linkage.clone(),
        })
    }

    /// A page of the rows that have secured entries.
    pub fn list_secured(&self, after: Option<(ObjectId, Rows)>) -> Vec<(ObjectId, Rows)> {
        let first = after.map(|(object, rows)| (object, rows.end, Timestamp::ZERO)).unwrap_or_default();
        let secured = self.entries.range(first..).filter(|(place, _)| !self.open.contains_key(place));
        let mut page = Vec::from_iter(
            secured.take(MAX_LIST_ENTRIES).map(|(&(object, row, _), _)| (object, Rows::new(row, row + 1))),
        );
        page.dedup();
        page
    }
}
