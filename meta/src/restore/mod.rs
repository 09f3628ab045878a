//! Turning a backup, the changes since and what the nodes hold back into a store.

mod files;
mod nodes;
mod sizes;
mod unlabelled;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use bytes::Bytes;
use stripefs_kv::{Key, Records};
use stripefs_wire::map::Roster;
use stripefs_wire::marks::{Mark, PeerMarks};
use stripefs_wire::meta::Time;
use stripefs_wire::{Boot, Epoch, NodeId, ObjectId};

pub use self::files::LOST_AND_FOUND;
pub use self::sizes::{Doubt, Testimony};
pub use self::unlabelled::Samples;
use crate::counts::MAX_COUNT;
use crate::marks::{HISTORY, load_node_marks, next_history, node_key};
use crate::namespace::{first_inode, forget_site_state, numbers};
use crate::records::{Batches, Counters};
use crate::tail::Steps;
use crate::{Cluster, Engine, Result, Txn, Unpacker, keys};

/// More sessions and epochs than the changes that never reached the nodes can have had.
const COUNT_MARGIN: u64 = 1 << 20;

/// What the nodes that answer have to tell.
#[derive(Default)]
pub struct Survey {
    pub boots: BTreeMap<NodeId, Boot>,
    /// This and the next are the newest that any of them has.
    pub epoch: Epoch,
    pub roster: Roster,
    pub marks: Vec<PeerMarks>,
    pub objects: BTreeMap<ObjectId, Testimony>,
}

#[derive(Debug, Default)]
pub struct Restored {
    /// The files that were written since, and whose data may end before their size.
    pub doubts: BTreeMap<ObjectId, Doubt>,
    /// Objects made since of which no file could be made.
    pub unplaced: BTreeSet<ObjectId>,
}

impl Restored {
    /// Makes a file of an unplaced object, if `samples` leave no doubt about its layout.
    pub async fn place(
        &mut self,
        engine: &dyn Engine,
        object: ObjectId,
        testimony: Testimony,
        samples: &Samples,
        now: Time,
    ) -> Result<()> {
        let cluster = Cluster::load(&*engine.begin()?)?;
        let Some((placement, inferred_end)) = unlabelled::infer_placement(&cluster, object, samples) else {
            return Ok(());
        };
        let testimony = Testimony { placement: Some(placement), inferred_end, ..testimony };
        let recovery = files::Recovery { engine, cluster: &cluster, is_site: false, now };
        self.doubts.extend(recovery.run(&[(object, &testimony)]).await?.doubts);
        self.unplaced.remove(&object);
        Ok(engine.sync().await?)
    }
}

/// Fills an empty engine.
pub struct Restore<'a> {
    engine: &'a dyn Engine,
    unpacker: Unpacker,
    steps: Steps,
    /// When the last of the changes that have been applied were taken.
    pub changed_until: Option<Time>,
}

impl<'a> Restore<'a> {
    pub fn new(engine: &'a dyn Engine) -> Self {
        Self { engine, unpacker: Unpacker::default(), steps: Steps::default(), changed_until: None }
    }

    async fn apply(&self, entries: impl IntoIterator<Item = (Key, Option<Vec<u8>>)>) -> Result<()> {
        {
            let mut txn = self.engine.begin()?;
            for (key, value) in entries {
                match value {
                    Some(value) => txn.put(key, Bytes::from(value)),
                    None => txn.delete(key),
                }
            }
            txn.commit()?;
        }
        if self.engine.is_backlogged() {
            self.engine.sync().await?;
        }
        Ok(())
    }

    /// Takes the backup's next bytes.
    pub async fn feed(&mut self, bytes: &[u8]) -> Result<()> {
        let entries = self.unpacker.feed(bytes)?;
        self.apply(entries.into_iter().map(|(key, value)| (key, Some(value)))).await
    }

    /// Takes the next bytes of the changes since. Says whether they are sound; the steps before any damage count.
    pub async fn feed_changes(&mut self, bytes: &[u8]) -> Result<bool> {
        self.unpacker.finish()?;
        self.steps.feed(bytes);
        loop {
            let Ok(step) = self.steps.next() else { return Ok(false) };
            let Some((entries, taken)) = step else { return Ok(true) };
            self.apply(entries).await?;
            self.changed_until = Some(taken);
        }
    }

    pub fn sound_change_bytes(&self) -> u64 {
        self.steps.sound_bytes()
    }

    /// Allows for all that may have happened since.
    pub async fn finish(self, survey: &Survey, now: Time) -> Result<Restored> {
        self.unpacker.finish()?;
        // No counter has been rising by one each microsecond.
        let (fresh, sequence) = (now.micros(), self.engine.sequence());
        let (cluster, is_site) = {
            let mut txn = self.engine.begin()?;
            end_sessions(&mut *txn)?;
            spare_unused_numbers(&mut *txn)?;
            // A client can store an object under a number that no file ever had.
            let highest =
                survey.objects.last_key_value().map_or(0, |(object, _)| object.0.min(MAX_COUNT / 2));
            // A site's nodes also hold the numbers of other sites.
            let site = forget_site_state(&mut *txn)?;
            let highest = site.map_or(highest, |site| first_inode(site, now));
            numbers::skip_unknown(&mut *txn, ObjectId(highest))?;
            Counters::update(&mut *txn, |counters| {
                counters.last_session = fresh.max(counters.last_session + COUNT_MARGIN)
            })?;

            let mut cluster = Cluster::load(&*txn)?;
            nodes::renew(&mut cluster, survey, fresh);
            txn.save(Key::table(keys::CLUSTER), &cluster);
            renew_marks(&mut *txn, &survey.marks, fresh, sequence)?;
            txn.commit()?;
            (cluster, site.is_some())
        };
        let recovery = files::Recovery { engine: self.engine, cluster: &cluster, is_site, now };
        let (mut unheard, silence) = (BTreeSet::from_iter(recovery.unsettled_files()?), Testimony::default());
        unheard.retain(|file| !survey.objects.contains_key(file));
        let heard = survey.objects.iter().map(|(object, testimony)| (*object, testimony));
        let objects = Vec::from_iter(heard.chain(unheard.into_iter().map(|file| (file, &silence))));
        let restored = recovery.run(&objects).await?;
        recovery.note_unheard_files(|node| survey.boots.contains_key(&node)).await?;
        self.engine.sync().await?;
        Ok(restored)
    }
}

/// Whoever had a session has gone. Files may since have taken the numbers that they had reserved.
fn end_sessions(txn: &mut Txn) -> Result<()> {
    let batches = txn.load_range::<Batches>(Key::table(keys::BATCHES).prefixed(), usize::MAX)?;
    for table in [keys::SESSION, keys::BATCHES, keys::REWOUND_SITE] {
        txn.scan(Key::table(table).prefixed(), usize::MAX)?.into_iter().for_each(|(key, _)| txn.delete(key));
    }
    batches.iter().for_each(|(_, batches)| numbers::note_unknown(txn, &batches.unused_numbers));
    Ok(())
}

/// Numbers that this store took for unused may have files, if it was an old copy itself.
fn spare_unused_numbers(txn: &mut Txn) -> Result<()> {
    let mut garbage = txn.load_range::<Range<ObjectId>>(Key::table(keys::GARBAGE).prefixed(), usize::MAX)?;
    // A deleted file is listed alone.
    garbage.retain(|(_, objects)| objects.end.0.saturating_sub(objects.start.0) > 1);
    for (key, objects) in &garbage {
        txn.delete(key.clone());
        numbers::note_unknown(txn, objects);
    }
    Ok(())
}

/// The store begins a history that no peer has seen the end of, and takes on what the nodes know of each other.
fn renew_marks(txn: &mut Txn, remembered: &[PeerMarks], fresh: u64, sequence: u64) -> Result<()> {
    let starts = remembered.iter().map(|marks| marks.metadata.start).chain(HISTORY.last_start(txn)?);
    HISTORY.begin_anew(txn, next_history(starts.fold(0, u64::max)).max(fresh), sequence)?;
    let mut latest: BTreeMap<NodeId, Mark> = load_node_marks(txn, keys::NODE_MARK)?;
    for (&node, &mark) in remembered.iter().flat_map(|marks| &marks.nodes) {
        if latest.get(&node).is_none_or(|known| mark.follows(*known)) {
            latest.insert(node, mark);
            txn.save(node_key(keys::NODE_MARK, node), &mark);
        }
    }
    Ok(())
}
