//! The large files that hold blocks. An address names a file and a block in it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::RwLock;
use stripefs_kv::disk::{Device, Volume};
use stripefs_kv::{Format, Owner, StorageError};
use stripefs_wire::block::BLOCK_BYTES;

use super::Result;

/// 64 GiB. The first block of each file is its label.
pub const SEGMENT_BLOCKS: u64 = 1 << 24;
const FORMAT: Format = Format { magic: *b"SFSBLOCK", version: 1 };

pub struct Segments {
    volume: Arc<dyn Volume>,
    owner: Owner,
    files: RwLock<Vec<Arc<Segment>>>,
}

struct Segment {
    device: Arc<dyn Device>,
    is_dirty: AtomicBool,
}

fn name(number: usize) -> String {
    format!("blocks-{number}")
}

fn segment(device: Arc<dyn Device>) -> Arc<Segment> {
    Arc::new(Segment { device, is_dirty: AtomicBool::new(false) })
}

impl Segments {
    pub fn create(volume: &dyn Volume, owner: Owner) -> Result<()> {
        FORMAT.create(volume, &name(0), owner).map(drop)
    }

    /// The address after the last that the files in `volume` have room for.
    pub fn end_address(volume: &dyn Volume) -> Result<u64> {
        let mut files = 0;
        while volume.open(&name(files))?.is_some() {
            files += 1;
        }
        Ok(files as u64 * SEGMENT_BLOCKS)
    }

    /// Opens the files that hold addresses below `end`, and at least the first.
    pub fn open(volume: Arc<dyn Volume>, owner: Owner, end: u64) -> Result<Self> {
        let open = |number| FORMAT.open(&*volume, &name(number), owner).map(segment);
        let files = (0..end.div_ceil(SEGMENT_BLOCKS).max(1) as usize).map(open).collect::<Result<_>>()?;
        Ok(Self { volume, owner, files: RwLock::new(files) })
    }

    fn locate(&self, address: u64) -> Result<(Arc<Segment>, u64)> {
        let found = self.files.read().get((address / SEGMENT_BLOCKS) as usize).cloned();
        let found = found.ok_or_else(|| StorageError::Damaged(format!("no file holds block {address}")))?;
        Ok((found, address % SEGMENT_BLOCKS * BLOCK_BYTES as u64))
    }

    /// Only for addresses that were allocated. One from the index may be anything.
    fn locate_or_create(&self, address: u64) -> Result<(Arc<Segment>, u64)> {
        self.locate(address).or_else(|_| {
            let mut files = self.files.write();
            while files.len() as u64 <= address / SEGMENT_BLOCKS {
                let device = FORMAT.create(&*self.volume, &name(files.len()), self.owner)?;
                files.push(segment(device));
            }
            drop(files);
            self.locate(address)
        })
    }

    pub fn read(&self, address: u64, into: &mut [u8]) -> Result<()> {
        let (segment, offset) = self.locate(address)?;
        Ok(segment.device.read_at(offset, into)?)
    }

    pub fn read_if_cached(&self, address: u64, length: usize) -> Option<Vec<u8>> {
        let (segment, offset) = self.locate(address).ok()?;
        segment.device.read_if_cached(offset, length)
    }

    /// No sync saves them until [`Self::mark_unsynced`].
    pub fn write(&self, address: u64, bytes: &[u8]) -> Result<()> {
        let (segment, offset) = self.locate_or_create(address)?;
        segment.device.write_at(offset, bytes)?;
        if bytes.len() >= 16 * BLOCK_BYTES {
            segment.device.start_writeback(offset, bytes.len() as u64);
        }
        Ok(())
    }

    pub fn mark_unsynced(&self, address: u64) -> Result<()> {
        self.locate(address).map(|(segment, _)| segment.is_dirty.store(true, Ordering::SeqCst))
    }

    pub fn trim(&self, address: u64, blocks: u64) -> Result<()> {
        let (segment, offset) = self.locate_or_create(address)?;
        Ok(segment.device.trim(offset, blocks * BLOCK_BYTES as u64)?)
    }

    /// The address after the last that the open files have ever held.
    pub fn written_end(&self) -> Result<u64> {
        let files = self.files.read().clone();
        let last_bytes = files.last().map_or(Ok(0), |last| last.device.size())?;
        let earlier = files.len().saturating_sub(1) as u64 * SEGMENT_BLOCKS;
        Ok(earlier + (last_bytes / BLOCK_BYTES as u64).min(SEGMENT_BLOCKS))
    }

    /// Empties the files after the open ones. Nothing in them was in use when the node started.
    pub fn empty_unopened(&self) -> Result<()> {
        // This keeps a new file from being made meanwhile, and holds up no reader.
        let files = self.files.upgradable_read();
        let mut number = files.len();
        while let Some(device) = self.volume.open(&name(number))? {
            device.resize(device.size()?.min(BLOCK_BYTES as u64))?;
            number += 1;
        }
        Ok(())
    }

    /// Syncs run one at a time, so a clean file's last sync has finished.
    pub fn sync(&self) -> Result<()> {
        let files = self.files.read().clone();
        for segment in files.iter().filter(|segment| segment.is_dirty.swap(false, Ordering::SeqCst)) {
            segment.device.sync()?;
        }
        Ok(())
    }
}
