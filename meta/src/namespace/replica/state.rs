//! Keeping what a site has in memory in step with its store.

use std::ops::Range;

use stripefs_kv::{Key, Records};
use stripefs_wire::{ObjectId, SiteId};

use crate::namespace::inodes::Inodes;
use crate::namespace::numbers;
use crate::sites::{Debt, Sites};
use crate::{Result, Txn, keys};

/// Each site numbers its inodes from a range of its own. All stay below 2^53, which JSON keeps exact.
pub const SITE_SHIFT: u32 = 49;

pub fn save_site_record(txn: &mut Txn, sites: &mut Sites) {
    txn.save(Key::table(keys::SITE), &sites.standing.record);
    sites.ring();
}

pub fn save_position(txn: &mut Txn, sites: &Sites) {
    txn.save(Key::table(keys::SITE_POSITION), &sites.standing.position);
}

pub fn index_debt(inodes: &Inodes, sites: &mut Sites, file: ObjectId) -> Result<()> {
    let is_named = inodes.named(file)?.is_some();
    let debt = inodes.txn.load::<Debt>(&keys::of(keys::DEBT, file))?.filter(|_| is_named);
    let is_doubted = inodes.txn.get(&keys::of(keys::DOUBT, file))?.is_some();
    let debts = &mut sites.debts;
    debts.set(file, debt.as_ref());
    if is_doubted {
        debts.doubted.insert(file)
    } else {
        debts.doubted.remove(&file)
    };
    sites.ring();
    Ok(())
}

pub fn note_inode_number(txn: &mut Txn, sites: &mut Sites, inode: ObjectId) -> Result<()> {
    let (standing, site) = (&mut sites.standing, SiteId((inode.0 >> SITE_SHIFT) as u8));
    let highest = &mut standing.position.highest_inodes[site];
    *highest = inode.0.max(*highest);
    if standing.record.needs_dismissal && site == standing.me() {
        // It is from this site's earlier life, whose clock may have been ahead.
        numbers::skip_through(txn, inode)?;
    }
    Ok(())
}

/// Whether the nodes have yet to delete an earlier life of the file.
pub fn is_condemned(txn: &Txn, sites: &Sites, file: ObjectId) -> Result<bool> {
    Ok(condemned(txn, sites)?.iter().any(|objects| objects.contains(&file)))
}

pub fn condemned(txn: &Txn, sites: &Sites) -> Result<Vec<Range<ObjectId>>> {
    let mark = sites.standing.record.garbage_mark;
    let garbage = Key::table(keys::GARBAGE)..keys::after(keys::GARBAGE, mark).start;
    Ok(txn.load_range(garbage, usize::MAX)?.into_iter().map(|(_, objects)| objects).collect())
}
