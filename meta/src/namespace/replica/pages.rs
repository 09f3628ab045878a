//! A site's tree as pages of stored keys, for another to compare with its own.

use std::ops::Range;

use stripefs_kv::{Key, Reader};
use stripefs_wire::ObjectId;
use stripefs_wire::sites::Page;

use crate::sites::Position;
use crate::{Result, invalid, keys};

/// In this order, since the others go by which inodes exist.
pub const COMPARED_TABLES: [u8; 8] = [
    keys::INODE,
    keys::EDITION,
    keys::DOUBT,
    keys::CLAIM,
    keys::CURSOR,
    keys::ENTRY,
    keys::LINK_TARGET,
    keys::XATTR,
];
pub const KEYS_PER_SCAN: usize = 256;
const PAGE_BYTES: usize = 1 << 20;

/// From `from` to the end of its table.
pub fn rest_of_table(from: &[u8]) -> Result<Range<Key>> {
    let table = from
        .first()
        .filter(|table| COMPARED_TABLES.contains(table))
        .ok_or(invalid("that table is not compared"))?;
    Ok(Key::from_bytes(from.into())..Key::table(*table).prefixed().end)
}

/// Whether the key describes a file without a name, which no other site has.
pub fn is_private(reader: &dyn Reader, key: &Key) -> Result<bool> {
    if !matches!(key.as_bytes()[0], keys::INODE | keys::EDITION | keys::XATTR) {
        return Ok(false);
    }
    Ok(reader.get(&keys::of(keys::ORPHAN, ObjectId(key.numbers::<1>()?[0])))?.is_some())
}

pub fn read_page(
    reader: &dyn Reader,
    &Position { applied, highest_inodes, .. }: &Position,
    from: &[u8],
) -> Result<Page> {
    let (mut unread, mut page, mut bytes) =
        (rest_of_table(from)?, Page { applied, highest_inodes, entries: Vec::new(), next: None }, 0);
    loop {
        let found = reader.scan(unread.clone(), KEYS_PER_SCAN)?;
        let Some((last, _)) = found.last() else { return Ok(page) };
        unread.start = last.clone().next();
        for (key, value) in found {
            if bytes >= PAGE_BYTES {
                return Ok(Page { next: Some(key.as_bytes().into()), ..page });
            }
            bytes += key.as_bytes().len() + value.len();
            if !is_private(reader, &key)? {
                page.entries.push((key.as_bytes().into(), value.into()));
            }
        }
    }
}
