//! The format that this crate's transactions save and load.

use bytes::Bytes;
use stripefs_kv::{Decode, Encode, RecordFormat, Records, StorageError, Transaction};

/// Version 1 of the records.
pub enum Format1 {}

impl RecordFormat for Format1 {}

impl Records<Format1> for dyn Transaction + '_ {}

pub fn encode(record: &impl Encode<Format1>) -> Bytes {
    Format1::encode(record)
}

pub fn decode<T: Decode<Format1>>(bytes: &[u8]) -> Result<T, StorageError> {
    Format1::decode(bytes)
}
