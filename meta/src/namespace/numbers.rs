//! The store's counters: inode numbers, which are never used twice, and the numbered list of garbage.

use std::ops::Range;

use stripefs_kv::{Key, Records};
use stripefs_wire::ObjectId;

use crate::counts::check_counts;
use crate::records::Counters;
use crate::{Result, Txn, invalid, keys};

/// Half of this is more inodes than can be made between two syncs.
const INODES_RESERVED: u64 = 1 << 17;

/// Skipped past the highest number that is seen, in case a node that is away holds higher ones.
const INODE_MARGIN: u64 = 1 << 24;

impl Counters {
    pub fn load(txn: &Txn) -> Result<Self> {
        let counters: Self = txn.load(&Key::table(keys::COUNTERS))?.unwrap_or_default();
        let Self { next_inode, inode_limit, inodes, last_session, last_garbage } = counters;
        check_counts([next_inode, inode_limit, inodes, last_session, last_garbage]).map(|()| counters)
    }

    pub fn update<T>(txn: &mut Txn, change: impl FnOnce(&mut Self) -> T) -> Result<T> {
        let mut counters = Self::load(txn)?;
        let result = change(&mut counters);
        txn.save(Key::table(keys::COUNTERS), &counters);
        Ok(result)
    }
}

/// At a start: files whose creation a power loss undid may have left data under reserved numbers.
/// Returns those numbers.
pub fn renew(txn: &mut Txn) -> Result<Range<ObjectId>> {
    let unused = Counters::update(txn, |counters| {
        let unused = ObjectId(counters.next_inode)..ObjectId(counters.inode_limit);
        counters.next_inode = counters.inode_limit;
        counters.inode_limit += INODES_RESERVED;
        unused
    })?;
    if !unused.is_empty() {
        add_garbage(txn, unused.clone())?;
    }
    Ok(unused)
}

/// Goes on from well past `used`, which files that this store never made may have reached.
pub fn skip_through(txn: &mut Txn, used: ObjectId) -> Result<()> {
    check_counts([used.0]).map_err(invalid)?;
    Counters::update(txn, |counters| {
        if used.0 >= counters.next_inode {
            counters.next_inode = used.0 + 128 * INODES_RESERVED;
            counters.inode_limit = counters.next_inode + INODES_RESERVED;
        }
    })
}

/// For a store that has been put back: goes on from well past `highest`.
pub fn skip_unknown(txn: &mut Txn, highest: ObjectId) -> Result<()> {
    let skipped = Counters::update(txn, |counters| {
        counters.inode_limit = counters.inode_limit.max(highest.0) + INODE_MARGIN;
        ObjectId(std::mem::replace(&mut counters.next_inode, counters.inode_limit))
            ..ObjectId(counters.inode_limit)
    })?;
    note_unknown(txn, &skipped);
    Ok(())
}

/// Files that this store knows nothing of may have had these numbers, so their objects are never garbage.
pub fn note_unknown(txn: &mut Txn, numbers: &Range<ObjectId>) {
    if !numbers.is_empty() {
        txn.save(keys::of(keys::UNKNOWN, numbers.end), &numbers.start);
    }
}

pub fn is_unknown(txn: &Txn, number: ObjectId) -> Result<bool> {
    let next = txn.load_range::<ObjectId>(keys::after(keys::UNKNOWN, number.0), 1)?.pop();
    Ok(next.is_some_and(|(_, start)| start <= number))
}

/// The first of `count` inode numbers that have never been used.
pub fn take(txn: &mut Txn, count: u64) -> Result<ObjectId> {
    Counters::update(txn, |counters| {
        if counters.inode_limit.saturating_sub(counters.next_inode) < INODES_RESERVED / 2 {
            counters.inode_limit += INODES_RESERVED / 2;
        }
        counters.next_inode += count;
        ObjectId(counters.next_inode - count)
    })
}

pub fn add_garbage(txn: &mut Txn, objects: Range<ObjectId>) -> Result<()> {
    let number = Counters::update(txn, |counters| {
        counters.last_garbage += 1;
        counters.last_garbage
    })?;
    txn.save(Key::table(keys::GARBAGE).number(number), &objects);
    Ok(())
}
