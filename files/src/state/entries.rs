//! What a client remembers of a directory's names, while it has the right to cache the directory.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use stripefs_wire::ObjectId;

/// For all directories together.
const LIMIT_BYTES: usize = 48 << 20;
const OVERHEAD_BYTES: usize = 96;

/// The bytes that all directories' entries take.
#[derive(Clone, Default)]
pub struct EntryBudget(Arc<AtomicUsize>);

impl EntryBudget {
    pub fn has_room(&self) -> bool {
        self.0.load(Ordering::Relaxed) < LIMIT_BYTES
    }

    pub fn is_nearly_spent(&self) -> bool {
        self.0.load(Ordering::Relaxed) > LIMIT_BYTES / 8 * 7
    }
}

pub struct Entries {
    budget: EntryBudget,
    /// `None` for a name that is known not to be there.
    names: HashMap<Vec<u8>, Option<ObjectId>>,
    /// No other name is there.
    is_complete: bool,
    /// The cursor up to which every entry is here.
    listed_through: u64,
    /// No entry comes after this cursor.
    end: Option<u64>,
    /// Rises with each change, so that an answer from before one is not taken in after it.
    version: u64,
}

fn charge(name: &[u8]) -> usize {
    name.len() + OVERHEAD_BYTES
}

impl Entries {
    pub fn new(budget: EntryBudget) -> Self {
        Self { budget, names: HashMap::new(), is_complete: false, listed_through: 0, end: None, version: 0 }
    }

    /// `None` if it is not known whether the name is there.
    pub fn get(&self, name: &[u8]) -> Option<Option<ObjectId>> {
        self.names.get(name).copied().or(self.is_complete.then_some(None))
    }

    pub fn is_complete(&self) -> bool {
        self.is_complete
    }

    /// Whether a listing is known to have nothing after this cursor.
    pub fn ends_by(&self, cursor: u64) -> bool {
        self.end.is_some_and(|end| end <= cursor)
    }

    pub fn is_known_empty(&self) -> bool {
        self.is_complete && self.names.values().all(Option::is_none)
    }

    pub fn version(&self) -> u64 {
        self.version
    }

    /// Notes what the service said of a name, if that was asked at `version`.
    pub fn learn(&mut self, name: &[u8], target: Option<ObjectId>, version: u64) {
        if version == self.version && self.budget.has_room() {
            self.insert(name, target);
        }
    }

    /// Takes in the page of a listing that follows the cursor `after`.
    pub fn learn_page<'a>(
        &mut self,
        after: u64,
        page: impl Iterator<Item = (&'a [u8], u64, ObjectId)>,
        is_last: bool,
        version: u64,
    ) {
        if version == self.version && self.budget.has_room() {
            let (is_next, mut end) = (after <= self.listed_through, after);
            for (name, cursor, target) in page {
                end = cursor;
                self.insert(name, Some(target));
                self.listed_through = self.listed_through.max(if is_next { cursor } else { 0 });
            }
            self.is_complete |= is_next && is_last;
            self.end = is_last.then_some(end).or(self.end);
        }
    }

    /// Notes a change that this client has made.
    pub fn set(&mut self, name: &[u8], target: Option<ObjectId>) {
        self.version += 1;
        self.end.take_if(|_| target.is_some());
        self.insert(name, target);
    }

    fn insert(&mut self, name: &[u8], target: Option<ObjectId>) {
        if target.is_none() && self.is_complete {
            self.names.remove(name).inspect(|_| _ = self.budget.0.fetch_sub(charge(name), Ordering::Relaxed));
        } else if self.names.insert(name.into(), target).is_none() {
            self.budget.0.fetch_add(charge(name), Ordering::Relaxed);
        }
    }

    /// For a directory that has just been made.
    pub fn begin_empty(&mut self) {
        self.is_complete = true;
    }

    pub fn clear(&mut self) {
        let names = std::mem::take(&mut self.names);
        self.budget.0.fetch_sub(names.keys().map(|name| charge(name)).sum(), Ordering::Relaxed);
        (self.is_complete, self.listed_through, self.end, self.version) = (false, 0, None, self.version + 1);
    }
}

impl Drop for Entries {
    fn drop(&mut self) {
        self.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_listing_that_no_change_overtook_proves_a_name_absent() {
        let (mut entries, file) = (Entries::new(EntryBudget::default()), ObjectId(5));
        let page = |name: &'static [u8], cursor| [(name, cursor, file)].into_iter();
        entries.learn_page(3, page(b"b", 4), true, 0);
        assert_eq!([entries.get(b"b"), entries.get(b"a")], [Some(Some(file)), None]);
        entries.set(b"a", None);
        entries.learn_page(0, page(b"a", 3), true, 0);
        assert_eq!([entries.get(b"a"), entries.get(b"c")], [Some(None), None]);
        entries.learn_page(0, page(b"b", 4), true, entries.version());
        assert_eq!(entries.get(b"c"), Some(None));
    }

    #[test]
    fn the_end_of_a_listing_outlasts_removals_and_no_new_name() {
        let (mut entries, file) = (Entries::new(EntryBudget::default()), ObjectId(5));
        entries.learn_page(0, [(&b"a"[..], 3, file)].into_iter(), false, 0);
        assert!(!entries.ends_by(3));
        entries.learn_page(3, [(&b"b"[..], 4, file)].into_iter(), true, 0);
        entries.set(b"a", None);
        assert_eq!([3, 4].map(|cursor| entries.ends_by(cursor)), [false, true]);
        entries.set(b"c", Some(file));
        assert!(!entries.ends_by(4));
    }
}
