//! The store: recent changes in memory, over the changes being checkpointed, over redb.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};

use crate::base::{Base, Snapshot};
use crate::disk::{self, Device, Volume};
use crate::journal::{self, Changes, Position};
use crate::label::LABEL_BYTES;
use crate::layers::{Frozen, Layers};
use crate::{Format, Key, Owner, Reader, StorageError, Transaction};

const INDEX_FILE: &str = "index";
const JOURNAL_FILES: [&str; 2] = ["journal-0", "journal-1"];
const JOURNAL_FORMAT: Format = Format { magic: *b"SFSJOURN", version: 1 };

/// The journal size at which the stores of a real cluster checkpoint.
pub const CHECKPOINT_BYTES: u64 = 2 << 20;

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// Names what the keys and values mean.
    pub format: Format,
    pub owner: Owner,
    pub logging: Logging,
    /// The journal size that brings a checkpoint. Larger takes more memory and longer pauses.
    pub checkpoint_bytes: u64,
}

/// When a commit's record is handed to the host.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Logging {
    /// At once, so that it survives the death of the process.
    AtCommit,
    /// Only in a sync, for records that refer to data which must be durable first.
    AtSync,
}

pub struct Store {
    settings: Settings,
    volume: Arc<dyn Volume>,
    journals: [Arc<dyn Device>; 2],
    state: Mutex<State>,
    base: Base,
    /// Held through a sync. Those who wait for it share the next one.
    syncing: Arc<tokio::sync::Mutex<()>>,
}

struct State {
    recent: Changes,
    checkpointing: Arc<Changes>,
    snapshot: Arc<Snapshot>,
    position: Position,
    synced_sequence: u64,
    /// Records not yet handed to the host, and where in the journal they go.
    unwritten: Vec<u8>,
    journal_offset: u64,
    /// After a failed write or sync nothing is known of the files, so all else fails too.
    failure: Option<StorageError>,
}

impl Store {
    /// Makes an empty store, replacing any in `volume`.
    pub fn create(volume: &dyn Volume, settings: Settings, salt: u32) -> Result<(), StorageError> {
        for name in JOURNAL_FILES {
            // Syncing a write into space that the host has already allocated is cheaper.
            let journal = JOURNAL_FORMAT.create(volume, name, settings.owner)?;
            journal.write_at(LABEL_BYTES, &vec![0; settings.checkpoint_bytes as usize])?;
            journal.sync()?;
        }
        let base = Base::open(settings.format.create(volume, INDEX_FILE, settings.owner)?)?;
        base.checkpoint(&Changes::new(), Position { generation: 0, sequence: 0, salt }).map(drop)
    }

    /// Checks the store's labels, and changes nothing.
    pub fn check_labels(volume: &dyn Volume, settings: Settings) -> Result<(), StorageError> {
        Self::open_files(volume, settings).map(drop)
    }

    fn open_files(volume: &dyn Volume, settings: Settings) -> Result<[Arc<dyn Device>; 3], StorageError> {
        let journal = |index: usize| JOURNAL_FORMAT.open(volume, JOURNAL_FILES[index], settings.owner);
        Ok([settings.format.open(volume, INDEX_FILE, settings.owner)?, journal(0)?, journal(1)?])
    }

    pub fn open(volume: Arc<dyn Volume>, settings: Settings) -> Result<Arc<Self>, StorageError> {
        let [index, journals @ ..] = Self::open_files(&*volume, settings)?;
        settings.format.upgrade(&*index, settings.owner)?;
        // What a killed process left may be only in the host's cache.
        index.sync()?;
        let base = Base::open(index)?;
        let checkpoint = base.position()?;
        let (changes, sequence) = journal::replay(&journals, checkpoint)?;
        // Passing both generations that may be in the files disowns any records after a torn one.
        let position = Position { generation: checkpoint.generation + 2, sequence, ..checkpoint };
        let state = State {
            recent: Changes::new(),
            checkpointing: Arc::default(),
            snapshot: Arc::new(base.checkpoint(&changes, position)?),
            position,
            synced_sequence: sequence,
            unwritten: Vec::new(),
            journal_offset: LABEL_BYTES,
            failure: None,
        };
        Ok(Arc::new(Self {
            settings,
            volume,
            journals,
            state: Mutex::new(state),
            base,
            syncing: Arc::default(),
        }))
    }

    /// Begins a transaction, which has the store to itself.
    pub fn begin(&self) -> Result<Box<dyn Transaction + '_>, StorageError> {
        Ok(Box::new(OpenTransaction { store: self, state: self.healthy_state()?, changes: Changes::new() }))
    }

    /// The store as it is now, and the number of its newest commit.
    pub fn freeze(&self) -> Result<(Box<dyn Reader + Send + Sync>, u64), StorageError> {
        let state = self.healthy_state()?;
        let frozen = Frozen {
            recent: state.recent.clone(),
            checkpointing: state.checkpointing.clone(),
            snapshot: state.snapshot.clone(),
        };
        Ok((Box::new(frozen), state.position.sequence))
    }

    /// The number of the newest commit.
    pub fn sequence(&self) -> u64 {
        self.state.lock().position.sequence
    }

    pub fn synced_sequence(&self) -> u64 {
        self.state.lock().synced_sequence
    }

    /// The size of the records that the next sync must hand to the host.
    pub fn unwritten_bytes(&self) -> usize {
        self.state.lock().unwritten.len()
    }

    /// Whether callers should sync before they commit more, to keep memory bounded.
    pub fn is_backlogged(&self) -> bool {
        self.state.lock().journal_bytes() > 4 * self.settings.checkpoint_bytes
    }

    /// Makes every commit so far durable. `first` runs before any of them can reach the disk.
    pub async fn sync(
        self: &Arc<Self>,
        first: impl FnOnce() -> Result<(), StorageError> + Send + 'static,
    ) -> Result<(), StorageError> {
        let wanted = self.sequence();
        let turn = self.syncing.clone().lock_owned().await;
        if self.healthy_state()?.synced_sequence >= wanted {
            return Ok(());
        }
        let store = self.clone();
        let job = move || {
            let _turn = turn;
            store.sync_now(first).inspect_err(|error| store.state.lock().failure = Some(error.clone()))
        };
        disk::blocking(&*self.volume, job).await
    }

    fn sync_now(&self, first: impl FnOnce() -> Result<(), StorageError>) -> Result<(), StorageError> {
        let mut state = self.healthy_state()?;
        let (sequence, offset) = (state.position.sequence, state.journal_offset);
        let is_full = state.journal_bytes() >= self.settings.checkpoint_bytes;
        let records = std::mem::take(&mut state.unwritten);
        if is_full {
            let changes = Arc::new(std::mem::take(&mut state.recent));
            state.checkpointing = changes.clone();
            state.position.generation += 1;
            state.journal_offset = LABEL_BYTES;
            let position = state.position;
            drop(state);
            first()?;
            let snapshot = self.base.checkpoint(&changes, position)?;
            let mut state = self.state.lock();
            state.snapshot = Arc::new(snapshot);
            state.checkpointing = Arc::default();
        } else {
            let journal = self.journal(&state);
            state.journal_offset += records.len() as u64;
            drop(state);
            first()?;
            journal.write_at(offset, &records)?;
            journal.sync()?;
        }
        self.state.lock().synced_sequence = sequence;
        Ok(())
    }

    fn journal(&self, state: &State) -> &dyn Device {
        &*self.journals[(state.position.generation % 2) as usize]
    }

    fn healthy_state(&self) -> Result<MutexGuard<'_, State>, StorageError> {
        let state = self.state.lock();
        state.failure.clone().map_or(Ok(state), Err)
    }
}

impl State {
    fn journal_bytes(&self) -> u64 {
        self.journal_offset - LABEL_BYTES + self.unwritten.len() as u64
    }
}

struct OpenTransaction<'a> {
    store: &'a Store,
    state: MutexGuard<'a, State>,
    changes: Changes,
}

impl OpenTransaction<'_> {
    fn layers(&self) -> Layers<'_, 3> {
        Layers {
            layers: [&self.changes, &self.state.recent, &self.state.checkpointing],
            snapshot: &self.state.snapshot,
        }
    }
}

impl Reader for OpenTransaction<'_> {
    fn get(&self, key: &Key) -> Result<Option<Bytes>, StorageError> {
        self.layers().get(key)
    }

    fn scan(&self, range: Range<Key>, limit: usize) -> Result<Vec<(Key, Bytes)>, StorageError> {
        self.layers().scan(range, limit)
    }
}

impl Transaction for OpenTransaction<'_> {
    fn put(&mut self, key: Key, value: Bytes) {
        self.changes.insert(key, Some(value));
    }

    fn delete(&mut self, key: Key) {
        self.changes.insert(key, None);
    }

    fn changes(&self) -> &Changes {
        &self.changes
    }

    fn roll_back(&mut self) {
        self.changes.clear();
    }

    fn commit(self: Box<Self>) -> Result<(), StorageError> {
        let Self { store, mut state, changes } = *self;
        if changes.is_empty() {
            return Ok(());
        }
        let state = &mut *state;
        state.position.sequence += 1;
        journal::append(&mut state.unwritten, state.position, state.synced_sequence, &changes);
        if store.settings.logging == Logging::AtCommit {
            let written = store.journal(state).write_at(state.journal_offset, &state.unwritten);
            written.map_err(|error| state.failure.insert(error.into()).clone())?;
            state.journal_offset += state.unwritten.len() as u64;
            state.unwritten.clear();
        }
        state.recent.extend(changes);
        Ok(())
    }
}
