//! The bytes of a metadata backup: a row of pages, each with some of the store's entries. An empty page ends it.

use stripefs_kv::{Key, Reader};

use crate::pages::{PAGE_BYTES, PageReader, seal_page};
use crate::records::decode;
use crate::{Result, invalid};

const ENTRIES_PER_SCAN: usize = 64;

/// The store at one moment, a page at a time.
pub struct Packer {
    reader: Box<dyn Reader + Send + Sync>,
    unread: Key,
}

impl Packer {
    pub fn new(reader: Box<dyn Reader + Send + Sync>) -> Self {
        Self { reader, unread: Key::table(0) }
    }

    /// Also says whether this is the last.
    pub fn next_page(&mut self) -> Result<(Vec<u8>, bool)> {
        let (mut entries, mut page_bytes) = (Vec::new(), 0);
        while page_bytes < PAGE_BYTES {
            let found = self.reader.scan(self.unread.clone()..Key::table(u8::MAX), ENTRIES_PER_SCAN)?;
            if found.is_empty() {
                break;
            }
            for (key, value) in found {
                if page_bytes < PAGE_BYTES {
                    page_bytes += key.after_numbers(0).len() + value.len() + 8;
                    entries.push((key, Vec::from(value)));
                }
            }
            self.unread = entries[entries.len() - 1].0.clone().next();
        }
        Ok((seal_page(&entries), entries.is_empty()))
    }
}

/// Turns a backup's bytes back into entries.
#[derive(Default)]
pub struct Unpacker {
    pages: PageReader,
    is_complete: bool,
}

impl Unpacker {
    /// Returns the entries of the pages that `bytes` complete.
    pub fn feed(&mut self, bytes: &[u8]) -> Result<Vec<(Key, Vec<u8>)>> {
        self.pages.feed(bytes);
        let mut all = Vec::new();
        while let Some(body) = self.pages.next()? {
            let entries: Vec<(Key, Vec<u8>)> = decode(&body)?;
            self.is_complete = entries.is_empty();
            all.extend(entries);
        }
        Ok(all)
    }

    pub fn finish(&self) -> Result<()> {
        if self.is_complete { Ok(()) } else { Err(invalid("the backup is cut short")) }
    }
}
