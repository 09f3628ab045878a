//! The rows that were written lately, kept while slots are being moved. Pure.

use std::collections::VecDeque;
use std::time::Duration;

use stripefs_wire::ObjectId;
use stripefs_wire::block::Rows;
use stripefs_wire::node::MAX_LIST_ENTRIES;
use tokio::time::Instant;

/// Many seconds of writes, in 6 MiB.
const MAX_ENTRIES: usize = 1 << 18;
/// With nobody asking for this long, nobody is moving anything.
const LIFE: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Changes {
    /// Every write since the node started.
    count: u64,
    /// The latest of them.
    kept: VecDeque<(ObjectId, Rows)>,
    asked: Option<Instant>,
}

impl Changes {
    pub fn note(&mut self, object: ObjectId, rows: Rows) {
        self.count += 1;
        if self.asked.is_some() {
            if self.kept.len() == MAX_ENTRIES {
                self.kept.pop_front();
            }
            self.kept.push_back((object, rows));
        }
    }

    /// A page and the cursor that follows it, unless some have been forgotten.
    pub fn list(&mut self, after: Option<u64>, now: Instant) -> Option<(Vec<(ObjectId, Rows)>, u64)> {
        self.asked = Some(now);
        let after = after.unwrap_or(self.count);
        let unlisted = usize::try_from(self.count.checked_sub(after)?).ok()?;
        let page = Vec::from_iter(
            self.kept.range(self.kept.len().checked_sub(unlisted)?..).take(MAX_LIST_ENTRIES).copied(),
        );
        let cursor = after + page.len() as u64;
        Some((page, cursor))
    }

    pub fn age(&mut self, now: Instant) {
        if self.asked.take_if(|asked| now > *asked + LIFE).is_some() {
            self.kept = VecDeque::new();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_is_whole_or_refused() {
        let (mut changes, now, write) = (Changes::default(), Instant::now(), (ObjectId(1), Rows::new(0, 1)));
        changes.note(write.0, write.1);
        assert_eq!([changes.list(Some(0), now), changes.list(None, now)], [None, Some((vec![], 1))]);
        changes.note(write.0, write.1);
        assert_eq!(changes.list(Some(1), now), Some((vec![write], 2)));
        (0..MAX_ENTRIES).for_each(|_| changes.note(write.0, write.1));
        assert!(changes.list(Some(1), now).is_none() && changes.list(Some(2), now).is_some());
        changes.age(now + 2 * LIFE);
        assert_eq!(changes.list(Some(2), now), None);
    }
}
