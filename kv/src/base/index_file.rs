//! The file that redb sees, which gives a page back only as it was written or verified.
//!
//! redb verifies its whole tree when it opens, and trusts the file from then on. So a checksum of each
//! page that it has verified or written stays in memory, where it takes 1/1024 of the page's size.

use std::collections::BTreeMap;
use std::io;
use std::num::NonZeroU32;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use redb::BackendError;

use crate::StorageError;
use crate::disk::Device;
use crate::label::LABEL_BYTES;

/// redb reads and writes whole pages, but for its header, which it reads only as it opens.
const PAGE_BYTES: usize = 4096;
const PAGES_PER_TABLE: u64 = 1024;

#[derive(Debug)]
pub(super) struct IndexFile {
    device: Arc<dyn Device>,
    checksums: Mutex<Checksums>,
    is_verified: AtomicBool,
    /// After one failed read, redb refuses all others without saying why.
    damage: OnceLock<String>,
}

/// In tables, so that pages which were never used cost nothing.
#[derive(Debug, Default)]
struct Checksums(BTreeMap<u64, Box<[Option<NonZeroU32>]>>);

impl Checksums {
    fn of(&mut self, page: u64) -> &mut Option<NonZeroU32> {
        let empty = || vec![None; PAGES_PER_TABLE as usize].into();
        &mut self.0.entry(page / PAGES_PER_TABLE).or_insert_with(empty)[(page % PAGES_PER_TABLE) as usize]
    }
}

/// The pages that `bytes` touch at `offset`, each with its checksum if they are whole pages.
fn pages(offset: u64, bytes: &[u8]) -> impl Iterator<Item = (u64, Option<NonZeroU32>)> {
    let (first, skipped) = (offset / PAGE_BYTES as u64, (offset % PAGE_BYTES as u64) as usize);
    (0..(skipped + bytes.len()).div_ceil(PAGE_BYTES)).map(move |index| {
        let whole = bytes.chunks_exact(PAGE_BYTES).nth(index).filter(|_| skipped == 0);
        let checksum = |page| NonZeroU32::new(crc_fast::crc32_iscsi(page)).unwrap_or(NonZeroU32::MAX);
        (first + index as u64, whole.map(checksum))
    })
}

impl IndexFile {
    pub fn new(device: Arc<dyn Device>) -> Arc<Self> {
        let (checksums, is_verified) = Default::default();
        Arc::new(Self { device, checksums, is_verified, damage: OnceLock::new() })
    }

    /// Says that redb has verified what it has read so far. No other page is believed from now on.
    pub fn mark_verified(&self) {
        self.is_verified.store(true, Ordering::SeqCst);
    }

    /// What to tell of an error that redb gave.
    pub fn explain(&self, error: impl Into<redb::Error>) -> StorageError {
        match (self.damage.get(), error.into()) {
            (Some(cause), _) => StorageError::Damaged(cause.clone()),
            (None, redb::Error::Corrupted(cause)) => StorageError::Damaged(cause),
            (None, other) => StorageError::Io(other.to_string()),
        }
    }

    fn check(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let is_verified = self.is_verified.load(Ordering::SeqCst);
        for (page, found) in pages(offset, bytes) {
            let mut checksums = self.checksums.lock();
            match checksums.of(page) {
                unknown @ None if !is_verified => *unknown = found,
                known @ Some(_) if *known == found => {}
                _ => {
                    let cause = || format!("page {page} of the index is not as it was written");
                    return Err(io::Error::other(self.damage.get_or_init(cause).clone()));
                }
            }
        }
        Ok(())
    }
}

/// Shows redb the part of the file after our label.
#[derive(Debug)]
pub(super) struct AfterLabel(pub Arc<IndexFile>);

impl redb::StorageBackend for AfterLabel {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.0.device.size()?.saturating_sub(LABEL_BYTES))
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        self.0.device.read_at(offset.saturating_add(LABEL_BYTES), out)?;
        Ok(self.0.check(offset, out)?)
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        Ok(self.0.device.resize(length + LABEL_BYTES)?)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(self.0.device.sync()?)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        for (page, checksum) in pages(offset, data) {
            *self.0.checksums.lock().of(page) = checksum;
        }
        Ok(self.0.device.write_at(offset + LABEL_BYTES, data)?)
    }
}
