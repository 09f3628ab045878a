//! The versions of each object's blocks.
//!
//! Settled extents never overlap, and rows that none covers are holes. Unsettled extents lie on top
//! of them and of each other, in timestamp order, until a notice folds them in. So do the log's entries.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use stripefs_cache::GlobalCache;
use stripefs_kv::{Key, Records};
use stripefs_wire::block::{Linkage, Logged, MAX_REQUEST_ROWS, Rows};
use stripefs_wire::node::{MAX_LIST_ENTRIES, Secured, Settled, Unsettled};
use stripefs_wire::{NodeId, ObjectId, Timestamp};
use tokio::time::Instant;

use super::extents::{SETTLED, SHELVED};
use super::log::{Log, Taken};
use super::space::Space;
use super::{Copies, Extent, Facts, Held, Kept, Result, Shelf, Spare, StandIns, Txn, keys};

type UnsettledKey = (ObjectId, u64, Timestamp);

struct Layer {
    extent: Extent,
    linkage: Linkage,
    /// `None` for one from before this start.
    arrived: Option<Instant>,
}

pub struct Index {
    pub space: Space,
    pub copies: Copies,
    pub cache: GlobalCache,
    pub shelf: Shelf,
    pub log: Log,
    pub facts: Facts,
    pub stand_ins: StandIns,
    /// Whether this node may yet be told that it has missed a write. A hole must then keep its age, or an older
    /// write would hide it, and a spare of that could come back in its place.
    pub ages_holes: bool,
    /// A copy of the table of that name, by object, first row and timestamp.
    unsettled: BTreeMap<UnsettledKey, Layer>,
    stale_rows: u64,
    /// The rows in the records of what each other node has missed.
    pub(super) missed_rows: BTreeMap<NodeId, u64>,
}

impl Index {
    pub fn load(txn: &Txn, cache: GlobalCache, end_address: u64) -> Result<Self> {
        let mut index = Self {
            space: Space::load(txn, end_address)?,
            copies: Copies::default(),
            cache,
            shelf: Shelf::load(txn)?,
            log: Log::load(txn)?,
            facts: Facts::default(),
            stand_ins: StandIns::load(txn)?,
            ages_holes: true,
            unsettled: BTreeMap::new(),
            stale_rows: 0,
            missed_rows: Self::count_missed(txn)?,
        };
        for (key, (extent, linkage)) in
            txn.load_range::<(Extent, _)>(Key::table(keys::UNSETTLED).prefixed(), usize::MAX)?
        {
            let object = ObjectId(key.numbers::<1>()?[0]);
            extent.check(key == keys::unsettled(object, extent.rows.start, extent.written))?;
            let key = (object, extent.rows.start, extent.written);
            index.unsettled.insert(key, Layer { extent, linkage, arrived: None });
        }
        let mut page = Self::list_stale(txn, None)?;
        while let Some(last) = page.last().copied() {
            index.stale_rows += page.iter().map(|(_, rows)| rows.len().min(MAX_REQUEST_ROWS)).sum::<u64>();
            page = Self::list_stale(txn, Some(last))?;
        }
        Ok(index)
    }

    pub fn stale_rows(&self) -> u64 {
        self.stale_rows
    }

    pub fn unsettled_count(&self) -> usize {
        self.unsettled.len() + self.log.open_count()
    }

    /// The settled version of every one of `rows`, holes included.
    fn bottom(txn: &Txn, object: ObjectId, rows: Rows) -> Result<Vec<Extent>> {
        let hole = |start, end| {
            (start < end).then(|| Extent::new(Rows::new(start, end), Timestamp::ZERO, Held::Hole))
        };
        let (mut extents, mut next_row) = (Vec::new(), rows.start);
        for extent in SETTLED.overlapping(txn, object, rows, usize::MAX)? {
            extents.extend(hole(next_row, extent.rows.start));
            next_row = extent.rows.end;
            extents.push(if rows.contains(extent.rows) { extent } else { extent.clip(rows) });
        }
        extents.extend(hole(next_row, rows.end));
        Ok(extents)
    }

    fn layers(&self, object: ObjectId, rows: Rows) -> impl Iterator<Item = &Layer> {
        let first = (object, rows.start.saturating_sub(MAX_REQUEST_ROWS), Timestamp::ZERO);
        let nearby = self.unsettled.range(first..(object, rows.end, Timestamp::ZERO)).map(|(_, layer)| layer);
        nearby.filter(move |layer| layer.extent.rows.overlaps(rows))
    }

    /// Every version of `rows`.
    pub fn kept(&self, txn: &Txn, object: ObjectId, rows: Rows) -> Result<Vec<Kept>> {
        let settled = Self::bottom(txn, object, rows)?.into_iter().map(Kept::settled);
        Ok(settled.chain(self.on_top(object, rows)).collect())
    }

    fn on_top(&self, object: ObjectId, rows: Rows) -> impl Iterator<Item = Kept> {
        let kept = move |layer: &Layer| Kept {
            extent: layer.extent.clip(rows),
            linkage: Some(layer.linkage.clone()),
            logged: None,
        };
        self.layers(object, rows).map(kept).chain(self.log.kept(object, rows))
    }

    /// The newest version of each of `rows`, in row order, and with them any records that are newer still.
    pub fn newest(&self, txn: &Txn, object: ObjectId, rows: Rows) -> Result<Vec<Kept>> {
        let bottom = Self::bottom(txn, object, rows)?.into_iter().map(Extent::shown).map(Kept::settled);
        let mut all = Vec::from_iter(self.on_top(object, rows));
        if all.is_empty() {
            return Ok(bottom.collect());
        }
        all.extend(bottom);
        all.sort_by_key(|kept| Reverse((kept.extent.written, kept.linkage.is_some())));
        let (mut is_covered, mut newest) = (vec![false; rows.len() as usize], Vec::new());
        for kept in all {
            let (mut row, own) = (kept.extent.rows.start, kept.extent.rows);
            let is_covered = &mut is_covered[(own.start - rows.start) as usize..][..own.len() as usize];
            for part in is_covered.chunk_by(bool::eq) {
                let showing = Rows::new(row, row + part.len() as u64);
                newest.extend((!part[0]).then(|| kept.clip(showing)));
                row = showing.end;
            }
            if !kept.is_record() {
                is_covered.fill(true);
            }
        }
        newest.sort_by_key(|kept| kept.extent.rows);
        Ok(newest)
    }

    /// The rows that the asker might find not to be holes, up to the returned row.
    pub fn survey(
        &self,
        txn: &Txn,
        object: ObjectId,
        mut rows: Rows,
        trusted_after: Timestamp,
        limit: usize,
    ) -> Result<(Vec<Rows>, u64)> {
        let settled = SETTLED.overlapping(txn, object, rows, limit)?;
        if let Some(last) = settled.get(limit - 1) {
            rows.end = rows.end.min(last.rows.end);
        }
        let mut logged: Vec<Rows> = Vec::new();
        for row in self.log.rows(object, rows) {
            if logged.len() == limit {
                rows.end = logged[limit - 1].end;
                break;
            }
            logged.extend((logged.last() != Some(&row)).then_some(row));
        }
        let covered = self.layers(object, rows).map(|layer| layer.extent.rows.intersect(rows));
        let covered = Rows::union(covered.chain(logged).collect());
        if let Some(last) = covered.get(limit - 1) {
            rows.end = last.end;
        }
        let held = settled.iter().filter(|extent| !extent.is_plain_hole());
        let mut occupied: Vec<Rows> = held.map(|extent| extent.rows.intersect(rows)).collect();
        for part in covered.into_iter().take(limit) {
            occupied = occupied.into_iter().flat_map(|range| range.without(part)).collect();
            // A hole that the asker cannot vouch for may yet be rolled back.
            let may_hold = |kept: &Kept| {
                kept.extent.held != Held::Hole || !kept.extent.written.follows_in_series(trusted_after)
            };
            occupied.extend(
                self.newest(txn, object, part)?.into_iter().filter(may_hold).map(|kept| kept.extent.rows),
            );
        }
        occupied.retain(|range| !range.is_empty());
        Ok((Rows::union(occupied), rows.end))
    }

    pub fn has_write(&self, object: ObjectId, rows: Rows, timestamp: Timestamp) -> bool {
        self.layers(object, rows)
            .any(|layer| layer.extent.written == timestamp && layer.extent.held != Held::Missing)
            || self.log.has_write(object, rows, timestamp)
    }

    /// Adds a version whose blocks have been written.
    pub fn add(
        &mut self,
        txn: &mut Txn,
        object: ObjectId,
        extent: Extent,
        (linkage, logged): (&Linkage, Option<Logged>),
        now: Instant,
    ) -> Result<()> {
        // The write may come after a note that it might be missing.
        for note in self.lift(txn, object, extent.rows, |layer| layer.written == extent.written) {
            self.discard(txn, object, &note.extent)?;
        }
        if let Some(blocks) = extent.addresses() {
            self.space.count_owners(txn, blocks, 1)?;
        }
        match logged {
            Some(logged) => self.log.add(txn, object, &extent, logged.record_of, linkage, now),
            None => {
                self.put_layer(txn, object, Layer { extent, linkage: linkage.clone(), arrived: Some(now) })
            }
        }
        Ok(())
    }

    /// Adds blocks that have been written in the stead of another node.
    pub fn add_spare(&mut self, txn: &mut Txn, spare: &Spare) -> Result<()> {
        if let Some(blocks) = spare.extent.addresses() {
            self.space.count_owners(txn, blocks, 1)?;
        }
        let replaced = self.stand_ins.add(txn, spare)?;
        self.discard_spares(txn, replaced)
    }

    pub fn discard_spares(&mut self, txn: &mut Txn, spares: Vec<Spare>) -> Result<()> {
        spares
            .iter()
            .filter_map(|spare| spare.extent.addresses())
            .try_for_each(|blocks| self.free(txn, blocks))
    }

    pub fn secure(&mut self, txn: &mut Txn, notice: Secured) -> Result<()> {
        let needless = self.log.secure(txn, notice);
        self.discard_all(txn, needless)
    }

    fn discard_all(&mut self, txn: &mut Txn, taken: Vec<Taken>) -> Result<()> {
        taken.into_iter().try_for_each(|taken| self.discard(txn, taken.object, &taken.extent))
    }

    fn put_layer(&mut self, txn: &mut Txn, object: ObjectId, layer: Layer) {
        let Extent { rows, written, .. } = layer.extent;
        txn.save(keys::unsettled(object, rows.start, written), &(&layer.extent, &layer.linkage));
        self.unsettled.insert((object, rows.start, written), layer);
    }

    /// Takes out the parts in `rows` of the chosen unsettled extents, and returns them oldest first.
    fn lift(
        &mut self,
        txn: &mut Txn,
        object: ObjectId,
        rows: Rows,
        is_chosen: impl Fn(&Extent) -> bool,
    ) -> Vec<Layer> {
        let chosen = self.layers(object, rows).filter(|layer| is_chosen(&layer.extent));
        let mut chosen: Vec<_> =
            chosen.map(|layer| (layer.extent.written, layer.extent.rows.start)).collect();
        chosen.sort_unstable();
        let mut lifted = Vec::new();
        for (written, start) in chosen {
            let Some(layer) = self.unsettled.remove(&(object, start, written)) else { continue };
            txn.delete(keys::unsettled(object, start, written));
            let part =
                |rows| Layer { extent: layer.extent.clip(rows), linkage: layer.linkage.clone(), ..layer };
            layer.extent.rows.without(rows).for_each(|rest| self.put_layer(txn, object, part(rest)));
            lifted.push(part(rows));
        }
        lifted
    }

    /// Folds in every version up to the notice's, dropping those that it covers.
    pub fn settle(&mut self, txn: &mut Txn, notice: Settled) -> Result<()> {
        let object = notice.object;
        let replaced = self.stand_ins.settle(txn, notice)?;
        self.discard_spares(txn, replaced)?;
        // These go first, since a hole that has been folded in has no age to compare them with.
        for Taken { extent, is_record, .. } in self.log.settle(txn, notice) {
            if is_record { self.discard(txn, object, &extent) } else { self.fold(txn, object, extent) }?;
        }
        for Layer { extent, .. } in
            self.lift(txn, object, notice.rows, |layer| layer.written <= notice.timestamp)
        {
            if extent.held != Held::Missing {
                self.fold_aged(txn, object, extent, self.ages_holes)?;
            }
        }
        Ok(())
    }

    /// Makes `extent` the settled version wherever nothing newer is.
    fn fold(&mut self, txn: &mut Txn, object: ObjectId, extent: Extent) -> Result<()> {
        self.fold_aged(txn, object, extent, false)
    }

    fn fold_aged(&mut self, txn: &mut Txn, object: ObjectId, extent: Extent, keeps_age: bool) -> Result<()> {
        if extent.held != Held::Missing {
            self.clear_shelf(txn, object, extent.rows)?;
        }
        let mut parts = vec![extent.rows];
        for old in SETTLED.overlapping(txn, object, extent.rows, usize::MAX)? {
            if old.rank() > extent.written {
                self.discard(txn, object, &extent.clip(old.rows))?;
                parts = parts.into_iter().flat_map(|part| part.without(old.rows)).collect();
                continue;
            }
            self.remove_settled(txn, object, &old);
            old.rows.without(extent.rows).for_each(|rest| self.put_settled(txn, object, old.clip(rest)));
            self.discard(txn, object, &old.clip(extent.rows))?;
        }
        if keeps_age || !extent.is_plain_hole() {
            parts.into_iter().for_each(|part| self.put_settled(txn, object, extent.clip(part)));
        }
        Ok(())
    }

    fn put_settled(&mut self, txn: &mut Txn, object: ObjectId, extent: Extent) {
        if extent.is_stale() {
            self.stale_rows += extent.rows.len();
            txn.save(keys::stale(object, extent.rows), &());
        }
        txn.save(SETTLED.key(object, &extent), &extent);
    }

    fn remove_settled(&mut self, txn: &mut Txn, object: ObjectId, extent: &Extent) {
        if extent.is_stale() {
            self.stale_rows = self.stale_rows.saturating_sub(extent.rows.len());
            txn.delete(keys::stale(object, extent.rows));
        }
        txn.delete(SETTLED.key(object, extent));
    }

    fn discard(&mut self, txn: &mut Txn, object: ObjectId, extent: &Extent) -> Result<()> {
        let Some(blocks) = extent.addresses() else { return Ok(()) };
        self.cache.invalidate(extent.name(object));
        self.free(txn, blocks)
    }

    fn free(&mut self, txn: &mut Txn, blocks: Range<u64>) -> Result<()> {
        self.copies.forget(txn, blocks.clone());
        self.space.count_owners(txn, blocks, -1)
    }

    /// The parts of `rows` in which this node neither has the write nor has settled a later one.
    fn lacking(&self, txn: &Txn, object: ObjectId, rows: Rows, write: Timestamp) -> Result<Vec<Rows>> {
        let mut lacking = vec![rows];
        for Kept { extent, linkage, .. } in self.kept(txn, object, rows)? {
            let is_the_write = extent.written == write && extent.held != Held::Missing;
            if is_the_write || linkage.is_none() && extent.rank() >= write {
                lacking = lacking.into_iter().flat_map(|part| part.without(extent.rows)).collect();
            }
        }
        Ok(lacking)
    }

    /// Notes an unsettled write that siblings hold. What is here stays, since it may be rolled back.
    pub fn mark_doubted(&mut self, txn: &mut Txn, write: &Unsettled) -> Result<()> {
        for rows in self.lacking(txn, write.object, write.rows, write.timestamp)? {
            self.lift(txn, write.object, rows, |layer| layer.written == write.timestamp);
            let extent = Extent::new(rows, write.timestamp, Held::Missing);
            self.put_layer(
                txn,
                write.object,
                Layer { extent, linkage: write.linkage.clone(), arrived: None },
            );
        }
        Ok(())
    }

    /// Notes a settled write that this node missed. The newest version before it is kept, and hidden from readers.
    pub fn mark_stale(&mut self, txn: &mut Txn, write: Settled) -> Result<()> {
        let Settled { object, timestamp, .. } = write;
        for rows in self.lacking(txn, object, write.rows, timestamp)? {
            if timestamp == Timestamp::BEFORE_ALL_WRITES {
                // The holes of a new store say nothing of what was there.
                self.fold(txn, object, Extent::new(rows, timestamp, Held::Missing))?;
                continue;
            }
            self.settle(txn, Settled { rows, ..write })?;
            for old in SETTLED.overlapping(txn, object, rows, usize::MAX)? {
                self.remove_settled(txn, object, &old);
                let parts = old.rows.split_by([rows]);
                parts.into_iter().for_each(|part| self.put_settled(txn, object, old.clip(part)));
            }
            for old in Self::bottom(txn, object, rows)? {
                self.remove_settled(txn, object, &old);
                self.put_settled(txn, object, Extent { outdated_by: Some(timestamp), ..old });
            }
        }
        Ok(())
    }

    /// The writes that this node holds or doubts, of at least `min_age`, after `after`.
    pub fn list_unsettled(&self, after: Option<Settled>, min_age: Duration, now: Instant) -> Vec<Unsettled> {
        let after = after.map(|write| (write.object, write.rows.start, write.timestamp));
        let later = self.unsettled.range(after.unwrap_or_default()..).filter(|(key, _)| Some(**key) != after);
        let old = later.filter(|(_, layer)| layer.arrived.is_none_or(|arrived| now - arrived >= min_age));
        let describe = |(&(object, _, timestamp), layer): (&UnsettledKey, &Layer)| Unsettled {
            object,
            rows: layer.extent.rows,
            timestamp,
            linkage: layer.linkage.clone(),
        };
        let logged = self.log.open_after(after, min_age, now).take(MAX_LIST_ENTRIES);
        let mut page = Vec::from_iter(old.take(MAX_LIST_ENTRIES).map(describe).chain(logged));
        page.sort_by_key(|write| (write.object, write.rows.start, write.timestamp));
        page.truncate(MAX_LIST_ENTRIES);
        page
    }

    /// Deletes from `objects` until `budget` runs out, and takes what it used from it.
    pub fn delete(&mut self, txn: &mut Txn, objects: &Range<ObjectId>, budget: &mut usize) -> Result<()> {
        for (object, extent) in SETTLED.load(txn, SETTLED.of(objects), *budget)? {
            self.remove_settled(txn, object, &extent);
            self.discard(txn, object, &extent)?;
            *budget -= 1;
        }
        for key in self.unsettled_keys(objects, *budget) {
            txn.delete(keys::unsettled(key.0, key.1, key.2));
            self.unsettled.remove(&key).map(|layer| self.discard(txn, key.0, &layer.extent)).transpose()?;
            *budget -= 1;
        }
        let logged = self.log.take_objects(txn, objects, *budget);
        *budget -= logged.len();
        self.discard_all(txn, logged)?;
        let spares = self.stand_ins.take_objects(txn, objects, *budget)?;
        *budget -= spares.len();
        self.discard_spares(txn, spares)?;
        for (object, extent) in self.shelf.take_objects(txn, objects, *budget)? {
            self.discard(txn, object, &extent)?;
            *budget -= 1;
        }
        self.facts.delete(txn, objects, budget)
    }

    fn unsettled_keys(&self, objects: &Range<ObjectId>, limit: usize) -> Vec<UnsettledKey> {
        let keys = self.unsettled.range((objects.start, 0, Timestamp::ZERO)..).map(|(key, _)| *key);
        keys.take_while(|key| key.0 < objects.end).take(limit).collect()
    }

    /// As [`Self::delete`], but the newest blocks go onto the shelf.
    pub fn shelve(&mut self, txn: &mut Txn, objects: &Range<ObjectId>, budget: &mut usize) -> Result<()> {
        while let Some(key @ (object, _, timestamp)) = self.unsettled_keys(objects, 1.min(*budget)).pop() {
            let Extent { rows, ref held, .. } = self.unsettled[&key].extent;
            // A write that this node lacks has not replaced what the log beneath it needs.
            if *held == Held::Missing {
                self.lift(txn, object, rows, |layer| layer.written == timestamp);
            } else {
                self.settle(txn, Settled { object, rows, timestamp })?;
            }
            *budget -= 1;
        }
        for (object, extent) in SETTLED.load(txn, SETTLED.of(objects), *budget)? {
            self.remove_settled(txn, object, &extent);
            if extent.addresses().is_some() {
                self.clear_shelf(txn, object, extent.rows)?;
                self.shelf.put(txn, object, &extent);
            }
            *budget -= 1;
        }
        // The log goes and returns with the versions beneath it. Where that is a hole, the shelf must still list the row.
        for (object, row, written) in self.log.shelve(txn, objects, *budget) {
            let rows = Rows::new(row, row + 1);
            if SHELVED.overlapping(txn, object, rows, 1)?.is_empty() {
                self.shelf.put(txn, object, &Extent::new(rows, written, Held::Hole));
            }
            *budget -= 1;
        }
        Ok(())
    }

    fn clear_shelf(&mut self, txn: &mut Txn, object: ObjectId, rows: Rows) -> Result<()> {
        let logged = self.log.take_shelved(txn, object, rows);
        self.discard_all(txn, logged)?;
        self.shelf.take(txn, object, rows)?.iter().try_for_each(|extent| self.discard(txn, object, extent))
    }

    /// Frees what is shelved in `rows`, except where the node is still waiting for their blocks.
    pub fn drop_shelved(&mut self, txn: &mut Txn, object: ObjectId, rows: Rows) -> Result<()> {
        let mut whole = Self::bottom(txn, object, rows)?.into_iter().filter(|extent| !extent.is_stale());
        whole.try_for_each(|extent| self.clear_shelf(txn, object, extent.rows))
    }

    /// Puts what is shelved in `rows` back to use, where the node has `in_place_of`.
    pub fn unshelve(
        &mut self,
        txn: &mut Txn,
        object: ObjectId,
        rows: Rows,
        in_place_of: &Held,
    ) -> Result<()> {
        for lacking in Self::bottom(txn, object, rows)? {
            if lacking.held == *in_place_of && lacking.outdated_by.is_none() {
                self.log.unshelve(txn, object, lacking.rows);
                let shelved = self.shelf.take(txn, object, lacking.rows)?;
                shelved.into_iter().try_for_each(|extent| self.fold(txn, object, extent))?;
            }
        }
        Ok(())
    }

    /// A page of the objects above `after` that have extents, in use or on the shelf.
    pub fn objects(&self, txn: &Txn, mut after: ObjectId) -> Result<Vec<ObjectId>> {
        let mut objects = Vec::new();
        while let Some(next) =
            after.0.checked_add(1).map(ObjectId).filter(|_| objects.len() < MAX_LIST_ENTRIES)
        {
            let (settled, shelved) = (SETTLED.next_object(txn, next)?, SHELVED.next_object(txn, next)?);
            let unsettled = self.unsettled.range((next, 0, Timestamp::ZERO)..).next().map(|(key, _)| key.0);
            let Some(found) =
                [settled, shelved, unsettled, self.log.next_object(next)].into_iter().flatten().min()
            else {
                break;
            };
            after = *objects.push_mut(found);
        }
        Ok(objects)
    }

    /// Up to `limit` of an object's first extents, settled or not, and the last of each kind.
    pub fn first_and_last(&self, txn: &Txn, object: ObjectId, limit: usize) -> Result<Vec<Extent>> {
        let objects = object..ObjectId(object.0 + 1);
        let layers = self.unsettled_keys(&objects, usize::MAX);
        let layers =
            layers.iter().take(limit).chain(layers.last()).map(|key| self.unsettled[key].extent.clone());
        let (mut found, mut unread, mut last) = (Vec::from_iter(layers), SETTLED.of(&objects), None);
        found.extend(SETTLED.load(txn, unread.clone(), limit)?.into_iter().map(|(_, extent)| extent));
        while let page = SETTLED.load(txn, unread.clone(), MAX_LIST_ENTRIES)?
            && let Some((_, end)) = page.last()
        {
            unread.start = SETTLED.key(object, end).next();
            last =
                page.into_iter().map(|(_, extent)| extent).rfind(|extent| !extent.is_plain_hole()).or(last);
        }
        Ok(found.into_iter().chain(last).collect())
    }

    /// Some extents that hold blocks, for fault injection.
    pub fn sample(&self, txn: &Txn) -> Result<Vec<(ObjectId, Extent)>> {
        let mut found = SETTLED.load(txn, SETTLED.all(), 8 * MAX_LIST_ENTRIES)?;
        found.extend(self.unsettled.iter().map(|(key, layer)| (key.0, layer.extent.clone())));
        found.extend(self.log.extents());
        found.retain(|(_, extent)| extent.addresses().is_some());
        Ok(found)
    }
}
