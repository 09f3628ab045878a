//! Reading blocks with their stamps, and changing one only if its stamp is as expected.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use stripefs_layout::{Edit, Swap};
use stripefs_wire::Timestamp;
use stripefs_wire::block::BLOCK_BYTES;
use stripefs_wire::node::Room;

use crate::file::File;
use crate::ledger::Ledger;
use crate::parallel::for_all;
use crate::read::gather;
use crate::read::{Piece, Reader};
use crate::retry::Retries;
use crate::settle::Settler;
use crate::write::Writer;
use crate::{Error, Result};

pub(crate) const BLOCK: u64 = BLOCK_BYTES as u64;

#[derive(Clone)]
pub(crate) struct Block {
    pub stamp: Timestamp,
    pub bytes: Bytes,
}

impl Block {
    pub fn split(mut pieces: Vec<Piece>) -> Vec<Self> {
        let mut blocks = Vec::new();
        for piece in &mut pieces {
            while !piece.bytes.is_empty() {
                blocks.push(Self { stamp: piece.stamp, bytes: piece.bytes.split_to(BLOCK_BYTES) });
            }
        }
        blocks
    }
}

pub(crate) struct Blocks {
    pub retries: Arc<Retries>,
    pub reader: Arc<Reader>,
    pub writer: Arc<Writer>,
    pub ledger: Arc<Ledger>,
    pub settler: Arc<Settler>,
}

impl Blocks {
    /// The blocks with these numbers, in order, whether prepared or not.
    pub async fn read_blocks(&self, file: &File, numbers: Range<u64>) -> Result<Vec<Block>> {
        let bytes = numbers.start * BLOCK..numbers.end * BLOCK;
        gather(file, bytes, |band| self.reader.read_band(file, band)).await.map(Block::split)
    }

    pub(crate) async fn read_block(&self, file: &File, number: u64) -> Result<Block> {
        let block = self.read_blocks(file, number..number + 1).await?.pop();
        block.ok_or_else(|| Error::Protocol(format!("a read of block {number} gave nothing")))
    }

    /// Fails with `Conflict`, having changed nothing, if the block has another stamp.
    pub(crate) async fn swap(&self, file: &File, number: u64, swap: Swap, room: Room) -> Result<i64> {
        let whole = number * BLOCK..(number + 1) * BLOCK;
        let bands = file.layout.map_write(whole, None).map(|mut band| {
            band.edits
                .iter_mut()
                .filter(|edit| **edit != Edit::Keep)
                .for_each(|edit| *edit = Edit::Swap(swap.clone()));
            band
        });
        Ok(for_all(bands.collect(), async |band| self.writer.write_band(file, &band, room).await)
            .await?
            .into_iter()
            .sum())
    }

    /// Gives a prepared block `bytes`, or else its old bytes, and an ordinary stamp. If someone else has, that is as good.
    pub(crate) async fn unprepare(
        &self,
        file: &File,
        number: u64,
        mark: Timestamp,
        bytes: Option<Bytes>,
    ) -> Result<()> {
        let deadline = self.retries.deadline();
        loop {
            match self
                .swap(file, number, Swap { expected: mark, stamp: None, bytes: bytes.clone() }, Room::Reserve)
                .await
            {
                Ok(_) | Err(Error::Conflict) => return Ok(()),
                Err(Error::Interrupted) if tokio::time::Instant::now() < deadline => {}
                Err(error) => return Err(error),
            }
        }
    }

    /// What [`Self::secure`] compares with.
    pub fn loss_count(&self) -> u64 {
        self.ledger.loss_count()
    }

    /// Makes the files durable, and fails if any write has been lost since the ledger had `losses_before`.
    /// A sync reports a loss to only one caller, so this leaves that report for the file's writer.
    pub(crate) async fn secure(&self, files: impl Iterator<Item = &File>, losses_before: u64) -> Result<()> {
        let objects: Vec<_> = files.map(|file| file.object).collect();
        let failure = self.settler.settle(Some(&objects), self.retries.deadline()).await.into_values().next();
        failure.or((self.ledger.loss_count() != losses_before).then_some(Error::Lost)).map_or(Ok(()), Err)
    }
}
