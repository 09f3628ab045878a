//! A store's starts, by which it can tell whether it has ever been at a mark.

use stripefs_wire::marks::Mark;

use crate::{Key, Reader, StorageError, Transaction, decode, encode};

/// A mark from before the starts that are kept is taken on trust.
const KEPT_STARTS: u64 = 1 << 16;

type Result<T> = std::result::Result<T, StorageError>;

/// A start's id, and the number of the last commit before it.
type Start = (u64, u64);

/// The table that lists the starts. Its key alone holds the number of the last.
#[derive(Clone, Copy)]
pub struct History(pub u8);

impl History {
    fn key(self, start: u64) -> Key {
        Key::table(self.0).number(start)
    }

    /// `None` for a store that has never been started in this format.
    pub fn last_start(self, reader: &dyn Reader) -> Result<Option<u64>> {
        reader.get(&Key::table(self.0))?.map(|value| decode(&value)).transpose()
    }

    /// Lists a start that follows the commit `sequence`.
    pub fn begin(self, txn: &mut dyn Transaction, start: u64, sequence: u64) -> Marker {
        let id = fastrand::u64(..);
        txn.put(self.key(start), encode(&((id, sequence) as Start)));
        txn.put(Key::table(self.0), encode(&start));
        if let Some(oldest) = start.checked_sub(KEPT_STARTS) {
            txn.delete(self.key(oldest));
        }
        Marker { start, id, last_change: 0, last_note: 0 }
    }

    /// The same for a store that answers for nothing before `start`, and so takes any earlier mark on trust.
    pub fn begin_anew(self, txn: &mut dyn Transaction, start: u64, sequence: u64) -> Result<Marker> {
        txn.scan(Key::table(self.0).prefixed(), usize::MAX)?.into_iter().for_each(|(key, _)| txn.delete(key));
        Ok(self.begin(txn, start, sequence))
    }

    /// Whether `mark` is from before all the starts that are listed, and so is taken on trust.
    pub fn begins_after(self, reader: &dyn Reader, mark: Mark) -> Result<bool> {
        Ok(reader.scan(self.key(0)..self.key(mark.start).next(), 1)?.is_empty())
    }

    /// Whether the store, whose last commit is `sequence`, has all that it had at `mark`.
    pub fn has_been_at(self, reader: &dyn Reader, mark: Mark, sequence: u64) -> Result<bool> {
        let end = Key::table(self.0).prefixed().end;
        let found = reader.scan(self.key(mark.start)..end.clone(), 2)?;
        match found.split_first() {
            None => Ok(false),
            Some(((key, start), later)) if *key == self.key(mark.start) => {
                let next = later.first().map(|(_, next)| decode::<Start>(next)).transpose()?;
                Ok(decode::<Start>(start)?.0 == mark.id
                    && mark.changes <= next.map_or(sequence, |next| next.1))
            }
            Some(_) => Ok(reader.scan(self.key(0)..self.key(mark.start), 1)?.is_empty()),
        }
    }
}

/// Gives the marks of one start.
///
/// Two stores that counted their notes of each other's marks as changes would never come to rest.
#[derive(Clone, Copy, Debug, Default)]
pub struct Marker {
    start: u64,
    id: u64,
    last_change: u64,
    last_note: u64,
}

impl Marker {
    /// The mark after the commit `sequence`. It may be shown once that is durable.
    pub fn at(&self, sequence: u64) -> Mark {
        let changes = if sequence == self.last_note { self.last_change } else { sequence };
        Mark { start: self.start, id: self.id, changes }
    }

    /// Leaves out the commits after `before` and up to `after`, which only noted the marks of peers.
    pub fn overlook(&mut self, before: u64, after: u64) {
        (self.last_change, self.last_note) = (self.at(before).changes, after);
    }

    /// As [`History::has_been_at`], or `None` for a mark of another start.
    pub fn has_been_at(&self, mark: Mark, sequence: u64) -> Option<bool> {
        (mark.start == self.start).then_some(mark.id == self.id && mark.changes <= sequence)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::disk::SimulatedVolume;
    use crate::{Format, Logging, Owner, Settings, Store};

    const HISTORY: History = History(b'h');
    const SETTINGS: Settings = Settings {
        format: Format { magic: *b"TESTTEST", version: 1 },
        owner: Owner { cluster: 1, member: 1 },
        logging: Logging::AtCommit,
        checkpoint_bytes: 1 << 16,
    };

    struct Started(Arc<Store>, Marker);

    impl Started {
        fn on(volume: &SimulatedVolume) -> Self {
            let store = Store::open(Arc::new(volume.clone()), SETTINGS).unwrap();
            let (sequence, mut txn) = (store.sequence(), store.begin().unwrap());
            let start = HISTORY.last_start(&*txn).unwrap().unwrap_or(0) + 1;
            let marker = HISTORY.begin(&mut *txn, start, sequence);
            txn.commit().unwrap();
            Self(store, marker)
        }

        fn change(&self) -> Mark {
            let mut txn = self.0.begin().unwrap();
            txn.delete(Key::table(b'x'));
            txn.commit().unwrap();
            self.1.at(self.0.sequence())
        }

        fn has_been_at(&self, mark: Mark) -> bool {
            let sequence = self.0.sequence();
            HISTORY.has_been_at(&*self.0.begin().unwrap(), mark, sequence).unwrap()
        }
    }

    #[test]
    fn a_copy_stays_behind_however_far_it_counts() {
        let volume = SimulatedVolume::new(0);
        Store::create(&volume, SETTINGS, 0).unwrap();
        let original = Started::on(&volume);
        let (before, copy, after) = (original.change(), volume.copy(), original.change());
        let original = Started::on(&volume.kill_process());
        let marks = [before, after, original.change()];
        assert_eq!(marks.map(|mark| original.has_been_at(mark)), [true; 3]);

        for _ in 0..3 {
            let copy = Started::on(&copy.kill_process());
            (0..10).for_each(|_| _ = copy.change());
            assert_eq!(marks.map(|mark| copy.has_been_at(mark)), [true, false, false]);
        }
        let copy = Started::on(&copy.kill_process());
        let mut txn = copy.0.begin().unwrap();
        HISTORY.begin_anew(&mut *txn, 100, 0).unwrap();
        txn.commit().unwrap();
        assert_eq!(marks.map(|mark| copy.has_been_at(mark)), [true; 3]);
    }

    #[test]
    fn notes_leave_the_mark_as_it_is() {
        let mut marker = Marker::default();
        marker.overlook(5, 6);
        marker.overlook(6, 7);
        assert_eq!([marker.at(7).changes, marker.at(8).changes], [5, 8]);
    }
}
