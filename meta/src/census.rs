//! Counting the files and folders of each layout and group, so that health need not look at every inode.

use std::collections::BTreeMap;

use stripefs_kv::{Key, Reader, Records};
use stripefs_wire::health::Census;
use stripefs_wire::map::{LayoutSpec, Placement};
use stripefs_wire::meta::{Attributes, Kind};
use stripefs_wire::{GroupId, ObjectId};

use crate::records::{Inode, decode};
use crate::{Result, Txn, keys};

const INODES_PER_STEP: usize = 1024;

/// The stripe unit is left out, which bounds the number of keys.
fn key_of(inode: &Attributes) -> Option<Key> {
    let Placement { layout: LayoutSpec { scheme, data_units, check_units, width, .. }, group } =
        inode.placement?;
    let ([high, low], is_file) = (width.to_be_bytes(), inode.kind == Kind::File);
    let shape = u64::from_be_bytes([0, 0, is_file.into(), scheme, data_units, check_units, high, low]);
    Some(Key::table(keys::CENSUS).number(shape).number(if is_file { group.0.into() } else { 0 }))
}

fn rows() -> std::ops::Range<Key> {
    let table = Key::table(keys::CENSUS);
    table.clone().next()..table.prefixed().end
}

/// Counts `inode` in, or with -1 out.
pub fn adjust(txn: &mut Txn, inode: &Attributes, change: i64) -> Result<()> {
    key_of(inode).map_or(Ok(()), |key| add(txn, key, change))
}

fn add(txn: &mut Txn, key: Key, change: i64) -> Result<()> {
    match txn.load::<u64>(&key)?.unwrap_or(0).saturating_add_signed(change) {
        0 => txn.delete(key),
        count => txn.save(key, &count),
    }
    Ok(())
}

pub fn load(txn: &Txn) -> Result<Census> {
    let mut census = Census::default();
    for (key, count) in txn.load_range::<u64>(rows(), usize::MAX)? {
        let [shape, group] = key.numbers()?;
        let [.., is_file, scheme, data_units, check_units, high, low] = shape.to_be_bytes();
        let width = u16::from_be_bytes([high, low]);
        let layout = LayoutSpec { scheme, data_units, check_units, width, unit_rows: 1 };
        match is_file {
            0 => census.folders.push((layout, count)),
            _ => census.files.push((Placement { layout, group: GroupId(group as u32) }, count)),
        }
    }
    Ok(census)
}

/// A store of format 1 has yet to be counted, and so has one that was restored from a backup of that.
pub fn is_taken(txn: &Txn) -> Result<bool> {
    Ok(txn.get(&Key::table(keys::CENSUS))?.is_some())
}

/// Going through all the inodes, a step at a time.
#[derive(Default)]
pub struct Recount {
    counts: BTreeMap<Key, u64>,
    after: ObjectId,
}

impl Recount {
    /// Says whether there may be more.
    pub fn step(&mut self, reader: &dyn Reader) -> Result<bool> {
        let page = reader.scan(keys::after(keys::INODE, self.after.0), INODES_PER_STEP)?;
        for (key, value) in &page {
            self.after = ObjectId(key.numbers::<1>()?[0]);
            match decode::<Inode>(value) {
                Ok(inode) => key_of(&inode.attributes)
                    .into_iter()
                    .for_each(|key| *self.counts.entry(key).or_default() += 1),
                Err(error) => tracing::warn!("Inode {} cannot be counted: {error}.", self.after),
            }
        }
        Ok(!page.is_empty())
    }

    /// By key, how far the stored count falls short. `reader` must be the one that was counted.
    pub fn shortfalls(self, reader: &dyn Reader) -> Result<Vec<(Key, i64)>> {
        let mut shortfalls =
            BTreeMap::from_iter(self.counts.into_iter().map(|(key, count)| (key, count as i64)));
        for (key, stored) in reader.scan(rows(), usize::MAX)? {
            let shortfall = shortfalls.entry(key).or_default();
            *shortfall = shortfall.saturating_sub_unsigned(decode(&stored)?);
        }
        Ok(shortfalls.into_iter().filter(|(_, shortfall)| *shortfall != 0).collect())
    }
}

/// Other changes since the count keep a number wrong by the same amount, so they do no harm.
pub fn correct(txn: &mut Txn, shortfalls: &[(Key, i64)]) -> Result<()> {
    txn.save(Key::table(keys::CENSUS), &());
    shortfalls.iter().try_for_each(|(key, shortfall)| add(txn, key.clone(), *shortfall))
}
