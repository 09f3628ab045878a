//! What the healer, scrubs and clients have found, kept for `status`.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use stripefs_kv::{Key, Records};
use stripefs_wire::health::{
    BackupStatus, Damage, DamagePage, DamagedFile, Inspection, Obstacle, ScrubStatus, Upkeep,
};
use stripefs_wire::meta::{Kind, MAX_PAGE_ENTRIES};
use stripefs_wire::{NodeId, ObjectId};
use tokio::time::Instant;

use super::store::Store;
use crate::records::ScrubRecord;
use crate::{Result, invalid, keys};

const PAGE: usize = MAX_PAGE_ENTRIES as usize;

pub struct Logbook {
    store: Arc<Store>,
    notes: Mutex<Notes>,
}

/// What is learnt again after a restart.
struct Notes {
    move_problem: Option<String>,
    obstacles: BTreeMap<NodeId, Obstacle>,
    scrub_interval: Option<Duration>,
    backed_up: Instant,
    backup_copies: u32,
}

impl Logbook {
    pub(super) fn new(store: Arc<Store>) -> Self {
        let (move_problem, obstacles, scrub_interval, backup_copies) = Default::default();
        let notes =
            Notes { move_problem, obstacles, scrub_interval, backed_up: Instant::now(), backup_copies };
        Self { store, notes: notes.into() }
    }

    pub(super) fn upkeep(&self) -> Result<Upkeep> {
        let (damage, scrub) = (self.damage(ObjectId(0))?, self.scrub_status()?);
        let notes = self.notes.lock();
        let backup = BackupStatus { age: notes.backed_up.elapsed(), copies: notes.backup_copies };
        Ok(Upkeep { damage, obstacles: notes.obstacles.clone(), scrub, backup })
    }

    /// Why slots that should move cannot.
    pub(super) fn move_problem(&self) -> Option<String> {
        self.notes.lock().move_problem.clone()
    }

    pub fn set_move_problem(&self, problem: Option<String>) {
        self.notes.lock().move_problem = problem;
    }

    /// Notes what the last try at a node's repair ended on. It is logged once, however many tries end on it.
    pub fn set_obstacle(&self, node: NodeId, obstacle: Option<Obstacle>) {
        let known = &mut self.notes.lock().obstacles;
        let earlier = known.remove(&node);
        if let Some(obstacle) = obstacle {
            if earlier.as_ref() != Some(&obstacle) {
                tracing::warn!("The repair of node {node} is stuck: {obstacle}.");
            }
            known.insert(node, obstacle);
        }
    }

    /// For when this many nodes have every change so far.
    pub fn note_backup(&self, copies: usize) {
        if copies > 0 {
            let notes = &mut *self.notes.lock();
            (notes.backed_up, notes.backup_copies) = (Instant::now(), copies as u32);
        }
    }

    pub fn note_damage(&self, inspections: &[Inspection]) -> Result<()> {
        if inspections.len() > PAGE {
            return Err(invalid("too many files in one request"));
        }
        self.store.transact(|namespace| {
            for &Inspection { file, checked, damage } in inspections {
                let key = keys::of(keys::DAMAGE, file);
                let known = namespace.inodes.txn.load::<Damage>(&key)?;
                let unchecked =
                    known.filter(|known| checked.is_none_or(|checked| !checked.contains(known.rows)));
                match Damage::merge(unchecked, damage) {
                    now if now == known => {}
                    Some(now)
                        if namespace.inodes.peek(file)?.is_some_and(|found| found.kind == Kind::File) =>
                    {
                        namespace.inodes.txn.save(key, &now)
                    }
                    _ => namespace.inodes.txn.delete(key),
                }
            }
            Ok(())
        })
    }

    pub fn damage_of(&self, file: ObjectId) -> Result<Option<Damage>> {
        self.store.transact(|namespace| Ok(namespace.inodes.txn.load(&keys::of(keys::DAMAGE, file))?))
    }

    /// Files that have been deleted are forgotten here, which spares each deletion a look.
    pub fn damage(&self, after: ObjectId) -> Result<DamagePage> {
        self.store.transact(|namespace| {
            let known =
                namespace.inodes.txn.load_range::<Damage>(keys::after(keys::DAMAGE, after.0), PAGE)?;
            let (mut page, is_full) = (DamagePage::default(), known.len() == PAGE);
            for (key, damage) in known {
                let file = ObjectId(key.numbers::<1>()?[0]);
                page.last = is_full.then_some(file);
                match namespace.inodes.peek(file)?.and_then(|found| found.placement) {
                    Some(placement) => page.files.push(DamagedFile { file, placement, damage }),
                    None => namespace.inodes.txn.delete(key),
                }
            }
            Ok(page)
        })
    }

    /// A clock that was once far ahead must not put off the next scrub.
    fn update_scrub(&self, change: impl FnOnce(&mut ScrubRecord)) -> Result<ScrubRecord> {
        self.store.transact(|namespace| {
            let (key, now) = (Key::table(keys::SCRUB), namespace.inodes.now);
            let stored = namespace.inodes.txn.load::<ScrubRecord>(&key)?;
            let mut record =
                stored.unwrap_or(ScrubRecord { since: now, has_ever_ended: false, cursor: None });
            record.since = record.since.min(now);
            change(&mut record);
            if stored != Some(record) {
                namespace.inodes.txn.save(key, &record);
            }
            Ok(record)
        })
    }

    pub fn scrub_status(&self) -> Result<ScrubStatus> {
        let ScrubRecord { since, has_ever_ended, cursor } = self.update_scrub(|_| ())?;
        let (age, interval) = (self.store.now().since(since), self.notes.lock().scrub_interval);
        Ok(ScrubStatus { age, has_ever_ended, is_under_way: cursor.and(interval).is_some(), interval })
    }

    pub fn set_scrub_interval(&self, interval: Option<Duration>) {
        self.notes.lock().scrub_interval = interval;
    }

    /// The file and the row that the scheduled scrub goes on with, if one is under way.
    pub fn scrub_cursor(&self) -> Result<Option<(ObjectId, u64)>> {
        Ok(self.update_scrub(|_| ())?.cursor)
    }

    pub fn set_scrub_cursor(&self, cursor: (ObjectId, u64)) -> Result<()> {
        self.update_scrub(|record| record.cursor = Some(cursor)).map(drop)
    }

    /// For when every block has been checked.
    pub fn note_scrub(&self) -> Result<()> {
        let since = self.store.now();
        self.update_scrub(|record| *record = ScrubRecord { since, has_ever_ended: true, cursor: None })
            .map(drop)
    }
}
