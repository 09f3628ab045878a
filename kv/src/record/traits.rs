//! What a record can do, and saving and loading one.

use std::ops::Range;

use bytes::Bytes;

use crate::{Key, StorageError, Transaction};

/// Why some bytes are not a record.
pub type Malformed = postcard::Error;

/// Has bytes in the format `F`.
pub trait Encode<F> {
    fn encode(&self, output: &mut Vec<u8>);
}

pub trait Decode<F>: Sized {
    /// Takes the record off the front of `input`.
    fn decode(input: &mut &[u8]) -> Result<Self, Malformed>;
}

/// One version of the records of one kind of store.
pub trait RecordFormat: Sized {
    fn encode(record: &impl Encode<Self>) -> Bytes {
        let mut output = Vec::with_capacity(64);
        record.encode(&mut output);
        output.into()
    }

    /// Ignores any bytes after the record.
    fn decode<T: Decode<Self>>(mut bytes: &[u8]) -> Result<T, StorageError> {
        T::decode(&mut bytes)
            .map_err(|error| StorageError::Damaged(format!("an entry does not decode: {error}")))
    }
}

/// A transaction whose values are records of the format `F`.
pub trait Records<F: RecordFormat>: Transaction {
    fn load<T: Decode<F>>(&self, key: &Key) -> Result<Option<T>, StorageError> {
        self.get(key)?.map(|value| F::decode(&value)).transpose()
    }

    fn load_range<T: Decode<F>>(
        &self,
        range: Range<Key>,
        limit: usize,
    ) -> Result<Vec<(Key, T)>, StorageError> {
        self.scan(range, limit)?.into_iter().map(|(key, value)| Ok((key, F::decode(&value)?))).collect()
    }

    fn save(&mut self, key: Key, record: &impl Encode<F>) {
        self.put(key, F::encode(record));
    }
}
