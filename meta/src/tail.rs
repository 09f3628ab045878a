//! The changes since a backup, as the nodes keep them: a row of steps, each of one page or more.

use bytes::Bytes;
use stripefs_kv::{Changes, Key};
use stripefs_wire::meta::Time;

use crate::Result;
use crate::pages::{PAGE_BYTES, PageReader, seal_page};
use crate::records::decode;

/// More changes than this are not kept for the nodes, and only a new backup then has them.
const MAX_UNSENT_BYTES: usize = 32 << 20;
const ENTRY_OVERHEAD_BYTES: usize = 64;

type Entries = Vec<(Key, Option<Vec<u8>>)>;
/// The last page of a step says when that was taken.
type Page = (Entries, Option<Time>);

fn cost(key: &Key, value: &Option<Bytes>) -> usize {
    key.as_bytes().len() + value.as_ref().map_or(0, Bytes::len) + ENTRY_OVERHEAD_BYTES
}

/// The latest value of each key that has changed since the last step.
#[derive(Default)]
pub struct Unsent {
    changes: Changes,
    bytes: usize,
    has_gap: bool,
}

impl Unsent {
    pub fn add(&mut self, changes: &Changes) {
        for (key, value) in changes.iter().filter(|_| !self.has_gap) {
            self.bytes += cost(key, value);
            match self.changes.get_mut(key) {
                Some(old) => self.bytes -= cost(key, &std::mem::replace(old, value.clone())),
                None => _ = self.changes.insert(key.clone(), value.clone()),
            }
        }
        if self.bytes > MAX_UNSENT_BYTES {
            *self = Self { has_gap: true, ..Self::default() };
        }
    }

    /// The pages of one step, or `None` if changes are missing from it.
    pub fn into_pages(self, taken: Time) -> Option<Vec<Vec<u8>>> {
        let (mut pages, mut entries, mut page_bytes) = (Vec::new(), Entries::new(), 0);
        for (key, value) in self.changes {
            if page_bytes >= PAGE_BYTES {
                pages.push(seal_page(&((std::mem::take(&mut entries), None) as Page)));
                page_bytes = 0;
            }
            page_bytes += cost(&key, &value);
            entries.push((key, value.map(Vec::from)));
        }
        pages.extend((!entries.is_empty()).then(|| seal_page(&((entries, Some(taken)) as Page))));
        (!self.has_gap).then_some(pages)
    }
}

/// Turns the bytes back into steps. A crash may have cut the last one short.
#[derive(Default)]
pub struct Steps {
    pages: PageReader,
    unfinished: Entries,
}

impl Steps {
    pub fn feed(&mut self, bytes: &[u8]) {
        self.pages.feed(bytes);
    }

    pub fn sound_bytes(&self) -> u64 {
        self.pages.sound_bytes
    }

    /// The next step that is whole, and when it was taken.
    pub fn next(&mut self) -> Result<Option<(Entries, Time)>> {
        while let Some(body) = self.pages.next()? {
            let (entries, taken): Page = decode(&body)?;
            self.unfinished.extend(entries);
            if let Some(taken) = taken {
                return Ok(Some((std::mem::take(&mut self.unfinished), taken)));
            }
        }
        Ok(None)
    }
}
