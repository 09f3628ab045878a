//! A client's redo log. Its first block, the head, has the fate of its latest transaction, and the
//! blocks after that have the updates. Only when those have been applied is the log used again.

use std::sync::Arc;

use bytes::{Buf, BufMut, Bytes};
use stripefs_layout::Swap;
use stripefs_wire::block::{BLOCK_BYTES, checksums};
use stripefs_wire::meta::MAX_FILE_BYTES;
use stripefs_wire::node::Room;
use stripefs_wire::{ObjectId, Timestamp, meta_calls};

use crate::file::File;
use crate::redo::blocks::BLOCK;
use crate::redo::blocks::Blocks;
use crate::session::Session;
use crate::{Error, Result};

/// With its head, this bounds a log.
pub const MAX_TRANSACTION_BLOCKS: usize = 1024;
const MAGIC: &[u8; 8] = b"SFSREDO1";
const UPDATE_BYTES: usize = 16 + BLOCK_BYTES;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Update {
    pub object: ObjectId,
    pub number: u64,
    pub bytes: Bytes,
}

/// A transaction with no updates was aborted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Head {
    pub transaction: u64,
    pub updates: u32,
    checksum: u32,
}

fn checksum(transaction: u64, body: &[u8]) -> u32 {
    checksums(ObjectId(transaction), 0, 0, body).fold(0, u32::wrapping_add)
}

impl Head {
    pub fn aborting(transaction: u64) -> Self {
        Self { transaction, ..Self::default() }
    }

    /// The head that commits `updates`, and the body that goes with it.
    pub fn committing(transaction: u64, updates: &[Update]) -> (Self, Bytes) {
        let mut body = Vec::new();
        for update in updates {
            body.put_u64_le(update.object.0);
            body.put_u64_le(update.number);
            body.put_slice(&update.bytes);
        }
        let head =
            Self { transaction, updates: updates.len() as u32, checksum: checksum(transaction, &body) };
        body.resize(body.len().next_multiple_of(BLOCK_BYTES), 0);
        (head, body.into())
    }

    fn encode(self) -> Bytes {
        let mut block = MAGIC.to_vec();
        block.put_u64_le(self.transaction);
        block.put_u32_le(self.updates);
        block.put_u32_le(self.checksum);
        block.resize(BLOCK_BYTES, 0);
        block.into()
    }

    fn decode(block: &[u8]) -> Option<Self> {
        let mut fields = block.strip_prefix(MAGIC)?.get(..16)?;
        let head = Self {
            transaction: fields.get_u64_le(),
            updates: fields.get_u32_le(),
            checksum: fields.get_u32_le(),
        };
        (head.updates as usize <= MAX_TRANSACTION_BLOCKS).then_some(head)
    }

    /// `None` unless `body` is the one that this head commits.
    fn updates_in(self, body: Bytes) -> Option<Vec<Update>> {
        if body.len() != self.updates as usize * UPDATE_BYTES
            || checksum(self.transaction, &body) != self.checksum
        {
            return None;
        }
        let update = |start: usize| {
            let mut bytes = body.slice(start..start + UPDATE_BYTES);
            let (object, number) = (ObjectId(bytes.get_u64_le()), bytes.get_u64_le());
            (number < MAX_FILE_BYTES / BLOCK).then_some(Update { object, number, bytes })
        };
        (0..body.len()).step_by(UPDATE_BYTES).map(update).collect()
    }
}

/// A client's own log. It serves one transaction at a time.
pub struct Log {
    pub(crate) file: File,
    pub(crate) last_transaction: u64,
    /// The last transaction may have been committed and not wholly applied.
    pub(crate) is_in_doubt: bool,
}

pub(crate) struct Logs {
    pub session: Arc<Session>,
    pub blocks: Arc<Blocks>,
}

impl Logs {
    pub async fn create(&self) -> Result<Log> {
        let session = self.session.id();
        let made = self.session.send_change(meta_calls::create_log()).await?;
        let file = File { session: Some(session), ..File::new(&made)? };
        // The session may have made it before, and not have heard.
        if self.read_head(&file).await?.is_none() {
            self.swap_head(&file, Timestamp::ZERO, Head::default()).await?;
        }
        Ok(Log { file, last_transaction: 0, is_in_doubt: false })
    }

    /// With its stamp. `None` for a log that was never begun, or has been deleted.
    pub async fn read_head(&self, log: &File) -> Result<Option<(Head, Timestamp)>> {
        let block = self.blocks.read_block(log, 0).await?;
        if block.stamp == Timestamp::ZERO {
            return Ok(None);
        }
        let unknown =
            || Error::Protocol(format!("inode {} is not a redo log that this release can read", log.object));
        Ok(Some((Head::decode(&block.bytes).ok_or_else(unknown)?, block.stamp)))
    }

    /// Durably replaces the head that has the stamp `expected`.
    pub async fn swap_head(&self, log: &File, expected: Timestamp, head: Head) -> Result<()> {
        let losses_before = self.blocks.loss_count();
        self.blocks
            .swap(log, 0, Swap { expected, stamp: None, bytes: Some(head.encode()) }, Room::Reserve)
            .await?;
        self.blocks.secure([log].into_iter(), losses_before).await
    }

    /// `None` if the log has moved on since `head` was read.
    pub async fn read_updates(&self, log: &File, head: Head) -> Result<Option<Vec<Update>>> {
        let length = head.updates as usize * UPDATE_BYTES;
        let blocks = self.blocks.read_blocks(log, 1..1 + length.div_ceil(BLOCK_BYTES) as u64).await?;
        let mut body = Vec::from_iter(blocks.into_iter().map(|block| block.bytes)).concat();
        body.truncate(length);
        Ok(head.updates_in(body.into()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_log_reads_back_and_no_garbled_one_is_taken_for_it() {
        let updates =
            [3, 4].map(|number| Update { object: ObjectId(9), number, bytes: vec![7; BLOCK_BYTES].into() });
        let (head, body) = Head::committing(5, &updates);
        assert_eq!(head.encode()[..20], *b"SFSREDO1\x05\0\0\0\0\0\0\0\x02\0\0\0");
        let read = |head: &[u8], body: &[u8]| {
            Head::decode(head)?.updates_in(body[..2 * UPDATE_BYTES].to_vec().into())
        };
        assert_eq!(read(&head.encode(), &body).unwrap(), updates);
        for bit in 0..24 * 8 {
            let [mut bad_head, mut bad_body] = [head.encode().to_vec(), body.to_vec()];
            bad_head[bit / 8] ^= 1 << (bit % 8);
            bad_body[bit * 37] ^= 1;
            assert_eq!([read(&bad_head, &body), read(&head.encode(), &bad_body)], [None, None]);
        }
        assert!((0..24).all(|length| Head::decode(&head.encode()[..length]).is_none()));
    }
}
