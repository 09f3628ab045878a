//! One transaction: reading, updating in memory, preparing, committing and applying.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;
use stripefs_layout::Swap;
use stripefs_wire::block::{BLOCK_BYTES, Rows};
use stripefs_wire::node::Room;
use stripefs_wire::{ObjectId, Timestamp};

use crate::driver::Driver;
use crate::file::File;
use crate::parallel::for_all;
use crate::redo::blocks::{BLOCK, Block};
use crate::redo::log::{Head, Log, MAX_TRANSACTION_BLOCKS, Update};
use crate::voters::{Ballot, Voters};
use crate::{Error, Result};

/// Bounds the memory of what a transaction has read.
const MAX_READ_BLOCKS: usize = 16 * MAX_TRANSACTION_BLOCKS;

struct Entry {
    read: Block,
    is_locked_exclusively: bool,
    written: Option<Vec<u8>>,
}

pub struct Transaction {
    ballot: Ballot,
    /// By file and block number.
    entries: BTreeMap<(ObjectId, u64), Entry>,
}

fn blocks_of(range: &Range<u64>) -> Range<u64> {
    if range.is_empty() { 0..0 } else { range.start / BLOCK..range.end.div_ceil(BLOCK) }
}

impl Transaction {
    pub fn new(driver: &Driver, voters: Voters) -> Self {
        Self { ballot: Ballot::new(&driver.lock_managers, voters), entries: BTreeMap::new() }
    }

    /// Locks and reads the blocks of `range`, unless it has already.
    pub async fn lock(
        &mut self,
        driver: &Driver,
        file: &File,
        range: Range<u64>,
        is_exclusive: bool,
    ) -> Result<()> {
        let numbers = blocks_of(&range);
        let known = self.entries.range((file.object, numbers.start)..(file.object, numbers.end));
        let (count, known): (u64, Vec<bool>) =
            (numbers.end - numbers.start, known.map(|(_, entry)| entry.is_locked_exclusively).collect());
        let unread = count - known.len() as u64;
        if self.entries.len() as u64 + unread > MAX_READ_BLOCKS as u64 {
            return Err(Error::TooLarge);
        }
        if unread > 0 || is_exclusive && known.contains(&false) {
            self.ballot
                .lock(&driver.lock_managers, file, Rows::new(numbers.start, numbers.end), is_exclusive)
                .await?;
        }
        if unread > 0 {
            let pieces =
                driver.contents.read_pieces(file, numbers.start * BLOCK..numbers.end * BLOCK).await?;
            for (number, read) in numbers.clone().zip(Block::split(pieces)) {
                self.entries.entry((file.object, number)).or_insert(Entry {
                    read,
                    is_locked_exclusively: false,
                    written: None,
                });
            }
        }
        let entries = self.entries.range_mut((file.object, numbers.start)..(file.object, numbers.end));
        entries.for_each(|(_, entry)| entry.is_locked_exclusively |= is_exclusive);
        Ok(())
    }

    pub async fn read(&mut self, driver: &Driver, file: &File, range: Range<u64>) -> Result<Vec<u8>> {
        self.lock(driver, file, range.clone(), false).await?;
        let (numbers, mut bytes) = (blocks_of(&range), Vec::new());
        for (_, entry) in self.entries.range((file.object, numbers.start)..(file.object, numbers.end)) {
            bytes.extend_from_slice(entry.written.as_deref().unwrap_or(&entry.read.bytes));
        }
        Ok(bytes
            .into_iter()
            .skip((range.start % BLOCK) as usize)
            .take((range.end - range.start) as usize)
            .collect())
    }

    pub async fn write(&mut self, driver: &Driver, file: &File, offset: u64, mut bytes: &[u8]) -> Result<()> {
        let range = offset..offset + bytes.len() as u64;
        self.lock(driver, file, range.clone(), true).await?;
        let (numbers, mut within) = (blocks_of(&range), (offset % BLOCK) as usize);
        for (_, entry) in self.entries.range_mut((file.object, numbers.start)..(file.object, numbers.end)) {
            let (part, rest) = bytes.split_at(bytes.len().min(BLOCK_BYTES - within));
            entry.written.get_or_insert_with(|| entry.read.bytes.to_vec())[within..][..part.len()]
                .copy_from_slice(part);
            (bytes, within) = (rest, 0);
        }
        Ok(())
    }

    pub fn has_writes(&self) -> bool {
        self.entries.values().any(|entry| entry.written.is_some())
    }

    /// Fails with `Conflict` unless each block still has the stamp that was read, or `mark` if it is
    /// to be written. A write of a whole block takes a mark away.
    pub async fn validate(
        &self,
        driver: &Driver,
        files: &BTreeMap<ObjectId, File>,
        mark: Option<Timestamp>,
    ) -> Result<()> {
        let expected = |(&(object, number), entry): (&(ObjectId, u64), &Entry)| {
            (object, number, mark.filter(|_| entry.written.is_some()).unwrap_or(entry.read.stamp))
        };
        let check = |(object, number, stamp): (ObjectId, u64, Timestamp)| async move {
            let now = driver.blocks.read_block(files.get(&object).ok_or(Error::Conflict)?, number).await?;
            if now.stamp == stamp { Ok(()) } else { Err(Error::Conflict) }
        };
        for_all(self.entries.iter().map(expected).collect(), check).await.map(drop)
    }

    /// Returns the blocks that each written file gained. `Interrupted` leaves open whether it committed.
    /// After any other error it has not.
    pub async fn commit(
        &self,
        driver: &Driver,
        log: &mut Log,
        files: &BTreeMap<ObjectId, File>,
    ) -> Result<BTreeMap<ObjectId, i64>> {
        let update = |(&(object, number), entry): (&(ObjectId, u64), &Entry)| {
            Some(Update { object, number, bytes: Bytes::copy_from_slice(entry.written.as_ref()?) })
        };
        let updates: Vec<Update> = self.entries.iter().filter_map(update).collect();
        if updates.is_empty() {
            return self.validate(driver, files, None).await.map(|()| BTreeMap::new());
        } else if updates.len() > MAX_TRANSACTION_BLOCKS {
            return Err(Error::TooLarge);
        }
        if log.is_in_doubt {
            driver.recovery.decide(&log.file, log.last_transaction).await.map_err(Error::before_commit)?;
        }
        (log.last_transaction, log.is_in_doubt) = (log.last_transaction + 1, false);
        let mark = Timestamp::commit_session(log.file.object, log.last_transaction);
        let (head, body) = Head::committing(log.last_transaction, &updates);

        let prepared = self.prepare(driver, log, files, &updates, body).await;
        let (head_stamp, gained) = match prepared {
            Ok(prepared) => prepared,
            Err(error) => {
                abort(driver, files, &updates, mark).await;
                return Err(error.before_commit());
            }
        };
        log.is_in_doubt = true;
        if driver.logs.swap_head(&log.file, head_stamp, head).await.is_err() {
            match driver.recovery.decide(&log.file, log.last_transaction).await {
                Ok(Some(true)) => {}
                Ok(Some(false)) => {
                    abort(driver, files, &updates, mark).await;
                    return Err(Error::Conflict);
                }
                Ok(None) | Err(_) => return Err(Error::Interrupted),
            }
        }
        // It has committed. If this fails, whoever next touches the blocks does it.
        log.is_in_doubt = driver.recovery.apply(mark, updates, files).await.is_err();
        Ok(gained)
    }

    /// Durably marks the blocks and logs their updates. Returns the stamp of the log's head.
    async fn prepare(
        &self,
        driver: &Driver,
        log: &Log,
        files: &BTreeMap<ObjectId, File>,
        updates: &[Update],
        body: Bytes,
    ) -> Result<(Timestamp, BTreeMap<ObjectId, i64>)> {
        let losses_before = driver.blocks.loss_count();
        let (head, head_stamp) = driver.logs.read_head(&log.file).await?.ok_or(Error::Fenced)?;
        if head.transaction >= log.last_transaction {
            return Err(Error::Fenced);
        }
        let stamp = Some(Timestamp::commit_session(log.file.object, log.last_transaction));
        let mark = |(object, number): (ObjectId, u64)| async move {
            let swap = Swap { expected: self.entries[&(object, number)].read.stamp, stamp, bytes: None };
            let file = files.get(&object).ok_or(Error::Conflict)?;
            Ok((object, driver.blocks.swap(file, number, swap, Room::Ordinary).await?))
        };
        let marking = for_all(updates.iter().map(|update| (update.object, update.number)).collect(), mark);
        let (marked, logged) = tokio::join!(marking, driver.write(&log.file, BLOCK, body));
        let mut gained = BTreeMap::new();
        logged
            .and(marked)?
            .into_iter()
            .for_each(|(object, blocks)| *gained.entry(object).or_default() += blocks);
        self.validate(driver, files, stamp).await?;
        driver.blocks.secure(files.values().chain([&log.file]), losses_before).await?;
        Ok((head_stamp, gained))
    }

    pub async fn release(&mut self, driver: &Driver) {
        self.ballot.release(&driver.lock_managers).await;
    }
}

impl Log {
    /// Whether the session that it belongs to is still the driver's.
    pub fn is_current(&self, driver: &Driver) -> bool {
        self.file.session == Some(driver.session.id())
    }
}

/// A mark that stays is cleared by whoever next touches its block.
async fn abort(driver: &Driver, files: &BTreeMap<ObjectId, File>, updates: &[Update], mark: Timestamp) {
    let marked =
        updates.iter().filter_map(|update| Some((*files.get(&update.object)?, update.number))).collect();
    let cleared = for_all(marked, |(file, number): (File, u64)| async move {
        driver.blocks.unprepare(&file, number, mark, None).await
    })
    .await;
    if let Err(error) = cleared {
        tracing::debug!("An aborted transaction has left blocks prepared: {error}.");
    }
}
