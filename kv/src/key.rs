//! Keys that sort as their fields do: a table byte, then big-endian numbers, then any bytes.

use std::ops::Range;

use crate::StorageError;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize)]
pub struct Key(pub(crate) Vec<u8>);

impl Key {
    pub fn table(table: u8) -> Self {
        let mut bytes = Vec::with_capacity(48);
        bytes.push(table);
        Self(bytes)
    }

    pub fn number(self, number: u64) -> Self {
        self.bytes(&number.to_be_bytes())
    }

    pub fn bytes(mut self, bytes: &[u8]) -> Self {
        self.0.extend_from_slice(bytes);
        self
    }

    pub fn from_bytes(bytes: Vec<u8>) -> Self {
        Self(bytes)
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// The least key above this one.
    pub fn next(self) -> Self {
        self.bytes(&[0])
    }

    /// All keys that start with this one.
    pub fn prefixed(self) -> Range<Self> {
        let mut end = self.0.clone();
        while end.pop_if(|last| *last == u8::MAX).is_some() {}
        match end.last_mut() {
            Some(last) => *last += 1,
            None => unreachable!("no table is numbered 255"),
        }
        self..Self(end)
    }

    /// The first `N` numbers after the table byte.
    pub fn numbers<const N: usize>(&self) -> Result<[u64; N], StorageError> {
        let (numbers, _) = self.after_numbers(0).as_chunks::<8>();
        let numbers =
            numbers.first_chunk::<N>().ok_or_else(|| StorageError::Damaged("a key is too short".into()))?;
        Ok(numbers.map(u64::from_be_bytes))
    }

    pub fn after_numbers(&self, count: usize) -> &[u8] {
        self.0.get(1 + 8 * count..).unwrap_or_default()
    }
}
