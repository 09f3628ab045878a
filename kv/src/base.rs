//! The redb database that checkpoints go into.

mod index_file;

use std::sync::Arc;

use bytes::Bytes;
use redb::{Database, ReadOnlyTable, ReadableDatabase, ReadableTable, TableDefinition};

use self::index_file::{AfterLabel, IndexFile};
use crate::disk::Device;
use crate::journal::{Changes, Position};
use crate::{Key, StorageError};

const ENTRIES: TableDefinition<&[u8], &[u8]> = TableDefinition::new("entries");
const CHECKPOINT: TableDefinition<(), (u64, u64, u32)> = TableDefinition::new("checkpoint");
const CACHE_BYTES: usize = 16 << 20;

type Entries = ReadOnlyTable<&'static [u8], &'static [u8]>;

pub(crate) struct Base {
    database: Database,
    file: Arc<IndexFile>,
}

pub(crate) struct Snapshot {
    entries: Entries,
    file: Arc<IndexFile>,
}

/// Each value carries a checksum of its own, which also covers its time in redb's cache.
fn checksum(key: &[u8], value: &[u8]) -> [u8; 4] {
    (crc_fast::crc32_iscsi(key).rotate_left(16) ^ crc_fast::crc32_iscsi(value)).to_le_bytes()
}

fn verified(key: &[u8], stored: &[u8]) -> Result<Bytes, StorageError> {
    match stored.split_last_chunk() {
        Some((value, sum)) if *sum == checksum(key, value) => Ok(Bytes::copy_from_slice(value)),
        _ => Err(StorageError::Damaged("an index entry fails its checksum".into())),
    }
}

impl Base {
    pub(crate) fn open(device: Arc<dyn Device>) -> Result<Self, StorageError> {
        Self::with_cache(device, CACHE_BYTES)
    }

    fn with_cache(device: Arc<dyn Device>, cache_bytes: usize) -> Result<Self, StorageError> {
        let (mut builder, file) = (Database::builder(), IndexFile::new(device));
        builder.set_cache_size(cache_bytes).set_check_integrity_on_open(true);
        let database =
            builder.create_with_backend(AfterLabel(file.clone())).map_err(|error| file.explain(error))?;
        file.mark_verified();
        Ok(Self { database, file })
    }

    /// Where the journal takes over from this database.
    pub(crate) fn position(&self) -> Result<Position, StorageError> {
        let read = || -> Result<_, redb::Error> {
            Ok(self.database.begin_read()?.open_table(CHECKPOINT)?.get(())?.map(|stored| stored.value()))
        };
        let stored = read().map_err(|error| self.file.explain(error))?;
        let (generation, sequence, salt) = stored.ok_or(StorageError::Damaged("no checkpoint".into()))?;
        Ok(Position { generation, sequence, salt })
    }

    pub(crate) fn checkpoint(&self, changes: &Changes, position: Position) -> Result<Snapshot, StorageError> {
        let entries = self.commit(changes, position).map_err(|error| self.file.explain(error))?;
        Ok(Snapshot { entries, file: self.file.clone() })
    }

    fn commit(&self, changes: &Changes, position: Position) -> Result<Entries, redb::Error> {
        let mut transaction = self.database.begin_write()?;
        transaction.set_quick_repair(true);
        {
            let mut entries = transaction.open_table(ENTRIES)?;
            for (Key(key), value) in changes {
                match value {
                    Some(value) => entries.insert(&key[..], &[value, &checksum(key, value)[..]].concat()[..]),
                    None => entries.remove(&key[..]),
                }?;
            }
            let mut checkpoint = transaction.open_table(CHECKPOINT)?;
            checkpoint.insert((), (position.generation, position.sequence, position.salt))?;
        }
        transaction.commit()?;
        Ok(self.database.begin_read()?.open_table(ENTRIES)?)
    }
}

impl Snapshot {
    pub(crate) fn get(&self, Key(key): &Key) -> Result<Option<Bytes>, StorageError> {
        let found = self.entries.get(&key[..]).map_err(|error| self.file.explain(error))?;
        found.map(|stored| verified(key, stored.value())).transpose()
    }

    pub(crate) fn range<'a>(
        &'a self,
        range: &std::ops::Range<Key>,
    ) -> Result<impl Iterator<Item = Result<(Key, Bytes), StorageError>> + use<'a>, StorageError> {
        let bounds =
            (std::ops::Bound::Included(&range.start.0[..]), std::ops::Bound::Excluded(&range.end.0[..]));
        let entries = self.entries.range(bounds).map_err(|error| self.file.explain(error))?;
        Ok(entries.map(|entry| {
            let (key, stored) = entry.map_err(|error| self.file.explain(error))?;
            Ok((Key(key.value().into()), verified(key.value(), stored.value())?))
        }))
    }
}

#[cfg(test)]
mod tests;
