//! The redb database that checkpoints go into.

use std::sync::Arc;

use bytes::Bytes;
use redb::{BackendError, Database, ReadOnlyTable, ReadableDatabase, ReadableTable, TableDefinition};

use crate::disk::Device;
use crate::journal::{Changes, Position};
use crate::label::LABEL_BYTES;
use crate::{Key, StorageError};

const ENTRIES: TableDefinition<&[u8], &[u8]> = TableDefinition::new("entries");
const CHECKPOINT: TableDefinition<(), (u64, u64, u32)> = TableDefinition::new("checkpoint");
const CACHE_BYTES: usize = 16 << 20;

pub(crate) struct Base(Database);

pub(crate) struct Snapshot(ReadOnlyTable<&'static [u8], &'static [u8]>);

fn failed(error: impl Into<redb::Error>) -> StorageError {
    match error.into() {
        redb::Error::Corrupted(cause) => StorageError::Damaged(cause),
        other => StorageError::Io(other.to_string()),
    }
}

/// redb checks its pages only when it opens, so each value carries a checksum of its own.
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
        let mut builder = Database::builder();
        builder.set_cache_size(CACHE_BYTES).set_check_integrity_on_open(true);
        builder.create_with_backend(AfterLabel(device)).map(Self).map_err(failed)
    }

    /// Where the journal takes over from this database.
    pub(crate) fn position(&self) -> Result<Position, StorageError> {
        let table = self.0.begin_read().map_err(failed)?.open_table(CHECKPOINT).map_err(failed)?;
        let stored = table.get(()).map_err(failed)?;
        let (generation, sequence, salt) =
            stored.ok_or(StorageError::Damaged("no checkpoint".into()))?.value();
        Ok(Position { generation, sequence, salt })
    }

    pub(crate) fn checkpoint(&self, changes: &Changes, position: Position) -> Result<Snapshot, StorageError> {
        let mut transaction = self.0.begin_write().map_err(failed)?;
        transaction.set_quick_repair(true);
        {
            let mut entries = transaction.open_table(ENTRIES).map_err(failed)?;
            for (Key(key), value) in changes {
                match value {
                    Some(value) => entries.insert(&key[..], &[value, &checksum(key, value)[..]].concat()[..]),
                    None => entries.remove(&key[..]),
                }
                .map_err(failed)?;
            }
            let mut checkpoint = transaction.open_table(CHECKPOINT).map_err(failed)?;
            checkpoint.insert((), (position.generation, position.sequence, position.salt)).map_err(failed)?;
        }
        transaction.commit().map_err(failed)?;
        self.0.begin_read().map_err(failed)?.open_table(ENTRIES).map(Snapshot).map_err(failed)
    }
}

impl Snapshot {
    pub(crate) fn get(&self, Key(key): &Key) -> Result<Option<Bytes>, StorageError> {
        self.0.get(&key[..]).map_err(failed)?.map(|stored| verified(key, stored.value())).transpose()
    }

    pub(crate) fn range<'a>(
        &'a self,
        range: &std::ops::Range<Key>,
    ) -> Result<impl Iterator<Item = Result<(Key, Bytes), StorageError>> + use<'a>, StorageError> {
        let bounds =
            (std::ops::Bound::Included(&range.start.0[..]), std::ops::Bound::Excluded(&range.end.0[..]));
        let entries = self.0.range(bounds).map_err(failed)?;
        Ok(entries.map(|entry| {
            let (key, stored) = entry.map_err(failed)?;
            Ok((Key(key.value().into()), verified(key.value(), stored.value())?))
        }))
    }
}

/// Shows redb the part of a file after our label.
#[derive(Debug)]
struct AfterLabel(Arc<dyn Device>);

impl redb::StorageBackend for AfterLabel {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.0.size()?.saturating_sub(LABEL_BYTES))
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        Ok(self.0.read_at(offset.saturating_add(LABEL_BYTES), out)?)
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        Ok(self.0.resize(length + LABEL_BYTES)?)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(self.0.sync()?)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        Ok(self.0.write_at(offset + LABEL_BYTES, data)?)
    }
}
