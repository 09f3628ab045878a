//! Reading through changes in memory to the database under them.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use crate::base::Snapshot;
use crate::journal::Changes;
use crate::{Key, Reader, StorageError};

pub(crate) struct Layers<'a, const N: usize> {
    /// Newest first.
    pub layers: [&'a Changes; N],
    pub snapshot: &'a Snapshot,
}

/// The store at one moment. It holds up nothing.
pub(crate) struct Frozen {
    pub recent: Changes,
    pub checkpointing: Arc<Changes>,
    pub snapshot: Arc<Snapshot>,
}

impl Frozen {
    fn layers(&self) -> Layers<'_, 2> {
        Layers { layers: [&self.recent, &self.checkpointing], snapshot: &self.snapshot }
    }
}

impl Reader for Frozen {
    fn get(&self, key: &Key) -> Result<Option<Bytes>, StorageError> {
        self.layers().get(key)
    }

    fn scan(&self, range: Range<Key>, limit: usize) -> Result<Vec<(Key, Bytes)>, StorageError> {
        self.layers().scan(range, limit)
    }
}

impl<const N: usize> Reader for Layers<'_, N> {
    fn get(&self, key: &Key) -> Result<Option<Bytes>, StorageError> {
        match self.layers.into_iter().find_map(|layer| layer.get(key)) {
            Some(value) => Ok(value.clone()),
            None => self.snapshot.get(key),
        }
    }

    fn scan(&self, range: Range<Key>, limit: usize) -> Result<Vec<(Key, Bytes)>, StorageError> {
        let mut found = Vec::new();
        if range.is_empty() {
            return Ok(found);
        }
        let mut layers = self.layers.map(|layer| layer.range(&range.start..&range.end).peekable());
        let mut stored = self.snapshot.range(&range)?;
        let mut next_stored = stored.next().transpose()?;
        while found.len() < limit {
            let changed =
                layers.iter_mut().filter_map(|layer| layer.peek().copied()).min_by_key(|(key, _)| *key);
            let comes_first =
                |(key, _): &mut (Key, Bytes)| changed.is_none_or(|(changed, _)| *key <= *changed);
            let mut taken = next_stored.take_if(comes_first);
            if taken.is_some() {
                next_stored = stored.next().transpose()?;
            }
            match (taken.take_if(|(key, _)| changed.is_none_or(|(changed, _)| key != changed)), changed) {
                (Some(entry), _) => found.push(entry),
                (None, Some((key, value))) => {
                    for layer in &mut layers {
                        layer.next_if(|(other, _)| *other == key);
                    }
                    found.extend(value.clone().map(|value| (key.clone(), value)));
                }
                (None, None) => break,
            }
        }
        Ok(found)
    }
}
