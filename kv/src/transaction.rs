//! Reading and changing the store, all or nothing.

use std::ops::Range;

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Changes, Key, StorageError};

pub trait Reader {
    fn get(&self, key: &Key) -> Result<Option<Bytes>, StorageError>;
    /// The first `limit` entries in `range`.
    fn scan(&self, range: Range<Key>, limit: usize) -> Result<Vec<(Key, Bytes)>, StorageError>;
}

/// An ordered key-value transaction. It sees its own changes, and dropping it discards them.
pub trait Transaction: Reader {
    fn put(&mut self, key: Key, value: Bytes);
    fn delete(&mut self, key: Key);
    fn changes(&self) -> &Changes;
    /// Discards the changes made so far.
    fn roll_back(&mut self);
    fn commit(self: Box<Self>) -> Result<(), StorageError>;
}

/// For types that are never sent. A store that holds wire types goes through [`crate::Records`].
pub fn encode(value: &impl Serialize) -> Bytes {
    postcard::to_stdvec(value).expect("stored types have lengths that are known").into()
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, StorageError> {
    postcard::from_bytes(bytes)
        .map_err(|error| StorageError::Damaged(format!("an entry does not decode: {error}")))
}
