//! A file's bytes: cutting a request into bands, and getting past blocks that a transaction has prepared.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use stripefs_layout::{Edit, StripeRead, StripeWrite};
use stripefs_wire::Timestamp;
use stripefs_wire::block::BLOCK_BYTES;
use stripefs_wire::label::SizeNote;
use stripefs_wire::meta::MAX_FILE_BYTES;
use stripefs_wire::node::Room;
use tokio::time::Instant;

use crate::fate::Fate;
use crate::file::File;
use crate::parallel::for_all;
use crate::read::gather;
use crate::read::{Piece, Reader};
use crate::redo::recovery::Recovery;
use crate::retry::Retries;
use crate::survey::Surveyor;
use crate::write::Writer;
use crate::{Error, Result};

/// How much is read at a time in search of the last block.
const PROBE_BYTES: u64 = 256 << 10;

/// Where a file's data ends. All is 0 if it has none.
#[derive(Clone, Copy, Debug, Default)]
pub struct DataEnd {
    /// The end of the last block that does not read as a hole.
    pub block: u64,
    /// The file reaches at least this far, since the byte before it is not zero.
    pub byte: u64,
    /// No more blocks than this are stored.
    pub most_blocks: u64,
}

pub(crate) struct Contents {
    pub retries: Arc<Retries>,
    pub reader: Arc<Reader>,
    pub writer: Arc<Writer>,
    pub surveyor: Arc<Surveyor>,
    pub recovery: Arc<Recovery>,
}

impl Contents {
    pub async fn read(&self, file: &File, range: Range<u64>) -> Result<Vec<Bytes>> {
        let clip = |Piece { offset, bytes, .. }| {
            let (start, end) = (range.start.max(offset), range.end.min(offset + bytes.len() as u64));
            (start < end).then(|| bytes.slice((start - offset) as usize..(end - offset) as usize))
        };
        Ok(self.read_pieces(file, range.clone()).await?.into_iter().filter_map(clip).collect())
    }

    /// The whole blocks that hold `range`, in order. No transaction has any of them prepared.
    pub async fn read_pieces(&self, file: &File, range: Range<u64>) -> Result<Vec<Piece>> {
        let read = |band: StripeRead| async move {
            let deadline = self.retries.deadline();
            loop {
                let pieces = self.reader.read_band(file, band.clone()).await?;
                match pieces.iter().find(|piece| piece.stamp.as_commit_session().is_some()) {
                    Some(_) if Instant::now() >= deadline => return Err(Error::Conflict),
                    Some(piece) => {
                        self.recovery.recover(file, piece.offset / BLOCK_BYTES as u64, piece.stamp).await?
                    }
                    None => return Ok(pieces),
                }
            }
        };
        gather(file, range, read).await
    }

    /// A survey also counts blocks whose freeing is unsettled, and any that an absent node might have.
    pub async fn exact_end(&self, file: &File, size: u64) -> Result<DataEnd> {
        let mut ranges = self.surveyor.survey_all(file, size).await?;
        while let Some(Range { start, end }) = ranges.pop() {
            let from = start.max((end - 1) / PROBE_BYTES * PROBE_BYTES);
            let found = match self.read_pieces(file, from..end).await {
                // What cannot be read may be data.
                Err(Error::Damaged | Error::Unavailable | Error::Conflict) => Some((end, 0)),
                read => read?.iter().rfind(|piece| piece.stamp != Timestamp::ZERO).map(|last| {
                    let bytes = &last.bytes[..last.bytes.len().min((end - last.offset) as usize)];
                    let byte = bytes.iter().rposition(|byte| *byte != 0);
                    (last.offset + bytes.len() as u64, byte.map_or(0, |at| last.offset + at as u64 + 1))
                }),
            };
            if let Some((block, byte)) = found {
                ranges.push(start..block);
                let blocks = ranges.iter().map(|held| (held.end - held.start).div_ceil(BLOCK_BYTES as u64));
                return Ok(DataEnd { block, byte, most_blocks: blocks.sum() });
            }
            ranges.extend((from > start).then_some(start..from));
        }
        Ok(DataEnd::default())
    }

    pub async fn write(&self, file: &File, offset: u64, bytes: Bytes) -> Result<i64> {
        let range = offset..offset + bytes.len() as u64;
        // What a file grows by mostly replaces holes, which cost nothing to read.
        let room = if offset < file.note.size && !file.is_fresh { Room::Log } else { Room::Ordinary };
        let size = file.note.size.max(range.end - file.padding);
        let file = &file.with_note(SizeNote { size, ..file.note });
        let bands = file.layout.map_write(range.clone(), Some(bytes.clone())).collect();
        match for_all(bands, |band| self.edit(file, band, room)).await {
            Err(Error::Interrupted) => {
                match Fate::by_contents(&bytes, &Box::pin(self.read(file, range)).await?) {
                    Fate::Stands => Ok(0),
                    Fate::Undone | Fate::Unknown => Err(Error::Interrupted),
                }
            }
            gained => Ok(gained?.into_iter().sum()),
        }
    }

    pub async fn punch(&self, file: &File, mut range: Range<u64>) -> Result<i64> {
        let cut = SizeNote { cuts: file.note.cuts + 1, size: range.start, ..file.note };
        let note = if range.end >= MAX_FILE_BYTES { cut } else { file.note };
        let (file, layout, mut gained) = (&file.with_note(note), file.layout, 0);
        while !range.is_empty() {
            let occupancy = self.surveyor.survey(file, range.clone()).await?;
            let stripe_of = |offset: u64| offset / layout.stripe_bytes();
            let mut stripes: Vec<u64> = occupancy
                .ranges
                .iter()
                .flat_map(|held| stripe_of(held.start)..=stripe_of(held.end - 1))
                .collect();
            stripes.dedup();
            let in_range = |stripe: u64| {
                range.start.max(stripe * layout.stripe_bytes())
                    ..range.end.min((stripe + 1) * layout.stripe_bytes())
            };
            let has_effect = |band: &StripeWrite| {
                band.positions_where(|edit| *edit != Edit::Keep)
                    .iter()
                    .any(|position| occupancy.overlaps(&layout.bytes_of(band.rows, position)))
            };
            let bands = stripes
                .into_iter()
                .flat_map(|stripe| layout.map_write(in_range(stripe), None))
                .filter(has_effect)
                .collect();
            gained +=
                for_all(bands, |band| self.edit(file, band, Room::Reserve)).await?.into_iter().sum::<i64>();
            range.start = occupancy.surveyed_to;
        }
        Ok(gained)
    }

    async fn edit(&self, file: &File, band: StripeWrite, room: Room) -> Result<i64> {
        let deadline = self.retries.deadline();
        loop {
            match self.writer.write_band(file, &band, room).await {
                Err(Error::Prepared(..)) if Instant::now() >= deadline => {
                    return Err(Error::Conflict);
                }
                Err(Error::Prepared(number, mark)) => self.recovery.recover(file, number, mark).await?,
                written => return written,
            }
        }
    }
}
