//! Which files must not be renamed over another, since writes to them were lost. Pure, and kept in memory.
//!
//! A mount knows of its own losses. This tells other mounts of them, and covers a writer that died.

use std::collections::{BTreeMap, BTreeSet};

use stripefs_wire::ObjectId;
use stripefs_wire::meta::INCOMPLETE_LIFE;

const MAX_INCOMPLETE: usize = 1 << 16;

#[derive(Clone, Copy, Debug)]
pub enum DraftNews {
    /// A writer has the file, and it is empty.
    Begun,
    /// It was synced or closed.
    Ended,
    WritesLost,
    WriterDied,
    /// It was written with no loss, or deleted.
    Renewed,
}

#[derive(Default)]
pub struct Drafts {
    under_way: BTreeSet<ObjectId>,
    /// With the seconds that each has left.
    incomplete: BTreeMap<ObjectId, u64>,
}

impl Drafts {
    pub fn hear(&mut self, file: ObjectId, news: DraftNews) {
        match news {
            DraftNews::Begun => _ = self.under_way.insert(file),
            DraftNews::Ended => _ = self.under_way.remove(&file),
            DraftNews::WriterDied if !self.under_way.remove(&file) => {}
            DraftNews::WritesLost | DraftNews::WriterDied => {
                if self.incomplete.len() >= MAX_INCOMPLETE {
                    self.incomplete.pop_first();
                }
                self.incomplete.insert(file, INCOMPLETE_LIFE.as_secs());
            }
            DraftNews::Renewed => _ = self.incomplete.remove(&file),
        }
    }

    pub fn is_incomplete(&self, file: ObjectId) -> bool {
        self.incomplete.contains_key(&file)
    }

    /// Counts a second.
    pub fn tick(&mut self) {
        self.incomplete.retain(|_, left| {
            *left -= 1;
            *left > 0
        });
    }
}
