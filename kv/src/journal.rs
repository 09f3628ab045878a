//! Journal records: one for each commit. `docs/format.md` gives their bytes.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::{Buf, BufMut, Bytes};

use crate::disk::Device;
use crate::label::LABEL_BYTES;
use crate::{Key, StorageError, decode};

const MAGIC: &[u8; 4] = b"SFJR";
const HEADER_BYTES: usize = 36;
/// Records start on multiples of this, so that a search can find those after a damaged one.
const ALIGNMENT: usize = 8;

/// New values by key; `None` deletes.
pub type Changes = BTreeMap<Key, Option<Bytes>>;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Position {
    /// Rises at each checkpoint. Its parity picks the journal file.
    pub generation: u64,
    /// The number of the newest commit.
    pub sequence: u64,
    /// Mixed into checksums, so that stored values cannot pass for records.
    pub salt: u32,
}

/// Is encoded as any slice of bytes is, but by one copy.
struct Whole<'a>(&'a [u8]);

impl serde::Serialize for Whole<'_> {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(self.0)
    }
}

pub(crate) fn append(into: &mut Vec<u8>, position: Position, synced_sequence: u64, changes: &Changes) {
    let pairs =
        Vec::from_iter(changes.iter().map(|(key, value)| (Whole(&key.0), value.as_deref().map(Whole))));
    let body = crate::encode(&pairs);
    let start = into.len();
    into.put_slice(MAGIC);
    into.put_u32_le(0);
    into.put_u32_le(body.len() as u32);
    into.put_u64_le(position.generation);
    into.put_u64_le(position.sequence);
    into.put_u64_le(synced_sequence);
    into.put_slice(&body);
    let checksum = crc_fast::crc32_iscsi(&into[start + 8..]) ^ position.salt;
    into[start + 4..start + 8].copy_from_slice(&checksum.to_le_bytes());
    into.resize(into.len().next_multiple_of(ALIGNMENT), 0);
}

struct Record {
    generation: u64,
    sequence: u64,
    synced_sequence: u64,
    body: Bytes,
}

fn parse(file: &Bytes, offset: usize, salt: u32) -> Option<Record> {
    let mut header = file.get(offset..offset + HEADER_BYTES)?.strip_prefix(MAGIC)?;
    let checksum = header.get_u32_le();
    let end = offset + HEADER_BYTES + header.get_u32_le() as usize;
    (crc_fast::crc32_iscsi(file.get(offset + 8..end)?) ^ salt == checksum).then(|| Record {
        generation: header.get_u64_le(),
        sequence: header.get_u64_le(),
        synced_sequence: header.get_u64_le(),
        body: file.slice(offset + HEADER_BYTES..end),
    })
}

/// The unbroken run of commits after `checkpoint`, and the number of the last.
pub(crate) fn replay(
    files: &[Arc<dyn Device>; 2],
    checkpoint: Position,
) -> Result<(Changes, u64), StorageError> {
    let mut records = BTreeMap::new();
    for device in files {
        let mut file = vec![0; device.size()? as usize];
        device.read_at(0, &mut file)?;
        let file = Bytes::from(file);
        let offsets = (LABEL_BYTES as usize..file.len()).step_by(ALIGNMENT);
        let found = offsets.filter_map(|offset| parse(&file, offset, checkpoint.salt));
        let current = found.filter(|record| record.generation >= checkpoint.generation);
        records.extend(current.map(|record| (record.sequence, record)));
    }

    let (mut changes, mut sequence) = (Changes::new(), checkpoint.sequence);
    while let Some(record) = records.remove(&(sequence + 1)) {
        let pairs: Vec<(Vec<u8>, Option<Vec<u8>>)> = decode(&record.body)?;
        changes.extend(pairs.into_iter().map(|(key, value)| (Key(key), value.map(Bytes::from))));
        sequence += 1;
    }
    // A crash tears only what was not synced. A later record that says otherwise proves damage.
    if records.values().any(|record| record.synced_sequence > sequence) {
        return Err(StorageError::Damaged(format!(
            "journal record {} was synced and is unreadable",
            sequence + 1
        )));
    }
    Ok((changes, sequence))
}
