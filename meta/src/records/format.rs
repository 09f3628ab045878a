//! The format that this crate's transactions save and load.

use bytes::Bytes;
use stripefs_kv::{Decode, Encode, RecordFormat, Records, StorageError, Transaction};

/// Version 2 of the records, which only adds to version 1.
pub enum Format2 {}

impl RecordFormat for Format2 {}

impl Records<Format2> for dyn Transaction + '_ {}

pub fn encode(record: &impl Encode<Format2>) -> Bytes {
    Format2::encode(record)
}

pub fn decode<T: Decode<Format2>>(bytes: &[u8]) -> Result<T, StorageError> {
    Format2::decode(bytes)
}
