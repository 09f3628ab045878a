//! Copies of small writes in the index, so that a sync after one flushes only the journal.
//!
//! A copy goes in the commit that frees its block, or else after the block has been synced in place.

use std::collections::BTreeSet;
use std::ops::Range;

use bytes::Bytes;
use stripefs_kv::{Key, StorageError};
use stripefs_wire::block::BLOCK_BYTES;

use super::{Result, SEGMENT_BLOCKS, Segments, Txn, keys};

/// More spares more flushes, and gives checkpoints more to write.
const MAX_COPIES: usize = 64;
/// Past this much unsynced journal, a sync is not following each write, and copies would be wasted.
const MAX_UNSYNCED_BYTES: usize = 8 * BLOCK_BYTES;

#[derive(Default)]
pub struct Copies {
    addresses: BTreeSet<u64>,
}

fn key(address: u64) -> Key {
    Key::table(keys::COPY).number(address)
}

impl Copies {
    /// Puts the copies back in their places, which a power loss may have left unwritten. No block lies past `end`.
    pub fn restore(txn: &mut Txn, segments: &Segments, end: u64) -> Result<()> {
        for (key, block) in txn.scan(Key::table(keys::COPY).prefixed(), usize::MAX)? {
            let [address] = key.numbers()?;
            if address >= end || address.is_multiple_of(SEGMENT_BLOCKS) || block.len() != BLOCK_BYTES {
                return Err(StorageError::Damaged(format!("the copy of block {address} is impossible")));
            }
            segments.write(address, &block)?;
            segments.mark_unsynced(address)?;
            txn.delete(key);
        }
        Ok(())
    }

    /// Sees to it that the next sync saves blocks which have been written from `address` on.
    pub fn secure(
        &mut self,
        txn: &mut Txn,
        segments: &Segments,
        (address, bytes): (u64, &Bytes),
        unsynced_bytes: usize,
    ) -> Result<()> {
        let has_room = self.addresses.len() + bytes.len() / BLOCK_BYTES <= MAX_COPIES;
        if !has_room || unsynced_bytes + bytes.len() > MAX_UNSYNCED_BYTES {
            segments.mark_unsynced(address)?;
            return self.drop_all(txn, segments);
        }
        for (address, block) in (address..).zip(bytes.chunks(BLOCK_BYTES)) {
            txn.put(key(address), Bytes::copy_from_slice(block));
            self.addresses.insert(address);
        }
        Ok(())
    }

    /// A sync flushes the marked files before it writes this commit.
    pub fn drop_all(&mut self, txn: &mut Txn, segments: &Segments) -> Result<()> {
        for address in std::mem::take(&mut self.addresses) {
            segments.mark_unsynced(address)?;
            txn.delete(key(address));
        }
        Ok(())
    }

    /// For blocks that are being freed, lest a start write them over their successors.
    pub fn forget(&mut self, txn: &mut Txn, blocks: Range<u64>) {
        self.addresses.extract_if(blocks, |_| true).for_each(|address| txn.delete(key(address)));
    }
}
