//! Moving some slots, side by side. No stripe loses redundancy meanwhile.
//!
//! The slots are copied while clients write, and then what they wrote is copied. For the last of that,
//! writes to the groups wait. If one of the nodes comes or goes, the wave is called off.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use stripefs_driver::{Driver, Error, File, Result, for_all};
use stripefs_meta::Cluster;
use stripefs_wire::block::Rows;
use stripefs_wire::map::{ClusterMap, Duty, Move, NodeState};
use stripefs_wire::meta::{Attributes, Kind, MAX_FILE_BYTES};
use stripefs_wire::node::{MAX_LIST_ENTRIES, NodeStatus};
use stripefs_wire::{GroupId, NodeId, ObjectId, node_calls};
use tokio::time::{Instant, sleep, timeout};

use crate::inodes::inodes_after;
use crate::metadata::Metadata;
use crate::monitor::Monitor;
use crate::nodes::Nodes;
use crate::repair::{BANDS_PER_BATCH, REST_FACTOR};

const POLL: Duration = Duration::from_millis(250);
/// For a bypassed node to return and catch up.
const STILLNESS_PATIENCE: Duration = Duration::from_secs(60);
/// Well within the time that a write waits before it fails.
const CLOSING_PATIENCE: Duration = Duration::from_secs(8);
const CATCH_UP_ROUNDS: usize = 20;
/// So few take a moment to copy.
const BANDS_FOR_CLOSING: usize = 256;
/// Past the first of these counts whole stripes are noted, and past the second the wave is called off.
const EXACT_CHANGES: usize = 1 << 16;
const MAX_CHANGES: usize = 1 << 20;
const TRIES: usize = 3;

/// Why a group's slot stays where it is.
pub(crate) enum Setback {
    NoRoom(NodeId),
    File(ObjectId, Error),
}

impl fmt::Display for Setback {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoRoom(node) => write!(formatter, "node {node} has no room for a slot"),
            Self::File(inode, error) => write!(formatter, "cannot move inode {inode}: {error}"),
        }
    }
}

struct Wave<'a> {
    mover: &'a Mover,
    /// The map in which its nodes came to rest.
    map: ClusterMap,
    /// For each node of the groups that is up, how far its changes have been listed.
    cursors: Mutex<BTreeMap<NodeId, Option<u64>>>,
    changed: Mutex<BTreeSet<(ObjectId, Rows)>>,
    failures: Mutex<BTreeMap<GroupId, Setback>>,
}

fn members(map: &ClusterMap) -> BTreeSet<NodeId> {
    map.moves.iter().filter_map(|moving| map.group(moving.group)).flatten().copied().collect()
}

fn involved(map: &ClusterMap) -> impl Iterator<Item = NodeId> {
    members(map).into_iter().chain(map.moves.iter().map(|moving| moving.to))
}

/// A tenth stays free, so that moves do not fill a node under its writers.
pub(crate) fn room_for_moves(status: &NodeStatus) -> u64 {
    (status.capacity_bytes / 10 * 9).saturating_sub(status.used_bytes)
}

pub(crate) struct Mover {
    pub meta: Arc<dyn Metadata>,
    pub driver: Arc<Driver>,
    pub nodes: Arc<Nodes>,
    pub monitor: Arc<Monitor>,
}

impl Mover {
    /// Returns the groups whose moves failed, and why. The caller ends the wave.
    pub async fn run_wave(&self, moves: Vec<Move>) -> Result<BTreeMap<GroupId, Setback>> {
        let begin = |cluster: &mut Cluster| {
            let is_allowed = |moving: &Move| {
                cluster.map.duty(moving.to) == Duty::Serving
                    && !cluster.stores[moving.to.0 as usize].has_strays
            };
            if moves.iter().all(is_allowed) {
                moves.iter().for_each(|moving| cluster.stores[moving.to.0 as usize].has_strays = true);
                cluster.map.moves = moves;
            }
        };
        self.meta.update_cluster(begin).await?;
        let map =
            timeout(STILLNESS_PATIENCE, self.await_stillness()).await.map_err(|_| Error::Unavailable)??;
        let cursors = members(&map)
            .into_iter()
            .filter(|node| map.state(*node) == NodeState::Up)
            .map(|node| (node, None));
        let wave = Wave {
            mover: self,
            cursors: Mutex::new(cursors.collect()),
            map,
            changed: Mutex::default(),
            failures: Mutex::default(),
        };
        wave.run().await?;
        Ok(wave.failures.into_inner())
    }

    async fn await_stillness(&self) -> Result<ClusterMap> {
        loop {
            let map = self.meta.cluster().map.clone();
            if map.moves.is_empty() || map.moves.iter().any(|moving| map.state(moving.to) == NodeState::Down)
            {
                return Err(Error::Unavailable);
            }
            if involved(&map).all(|node| {
                matches!(map.state(node), NodeState::Up | NodeState::Down) && !map.is_bypassed(node)
            }) {
                // A survey under an older map could miss a node.
                self.driver.maintenance().await_map(map.epoch).await;
                return Ok(map);
            }
            sleep(POLL).await;
        }
    }
}

impl Wave<'_> {
    async fn run(&self) -> Result<()> {
        let meta = &self.mover.meta;
        self.list_changes().await?;
        let follow_changes = async {
            loop {
                sleep(POLL).await;
                self.list_changes().await?;
            }
        };
        let copy = async {
            self.copy_all().await?;
            for _ in 0..CATCH_UP_ROUNDS {
                if self.copy_changes().await? <= BANDS_FOR_CLOSING {
                    break;
                }
            }
            // Writes would wait for its lease.
            while meta.is_any_client_silent() {
                sleep(POLL).await;
            }
            Ok::<(), Error>(())
        };
        tokio::select! {
            biased;
            copied = copy => copied?,
            failure = follow_changes => return failure,
        }
        meta.update_cluster(|cluster| cluster.map.are_moves_closing = true).await?;
        timeout(CLOSING_PATIENCE, self.close()).await.map_err(|_| Error::Unavailable)??;
        meta.update_cluster(|cluster| self.switch(cluster)).await?
    }

    async fn close(&self) -> Result<()> {
        self.list_changes().await?;
        // Copying may settle or repair rows, which is a change too.
        while self.copy_changes().await? > 0 {
            self.list_changes().await?;
        }
        let driver = &self.mover.driver;
        driver.deliver_notices().await;
        driver.maintenance().sync_copies(&self.mover.meta.cluster().map, &self.map.moves).await
    }

    fn check_intact(&self, now: &ClusterMap) -> Result<()> {
        let standing =
            |map: &ClusterMap, node| map.node(node).map(|entry| (entry.since, entry.boot, entry.bypass));
        let is_intact = involved(&self.map).all(|node| standing(now, node) == standing(&self.map, node));
        if is_intact { Ok(()) } else { Err(Error::Unavailable) }
    }

    fn switch(&self, cluster: &mut Cluster) -> Result<()> {
        self.check_intact(&cluster.map)?;
        for moving in self.map.moves.iter().filter(|moving| !self.failures.lock().contains_key(&moving.group))
        {
            cluster.map.groups[moving.group.0 as usize][usize::from(moving.slot)] = moving.to;
            cluster.stores[moving.from.0 as usize].has_strays = true;
        }
        Ok(())
    }

    /// `None` for an inode that this wave does not move.
    fn move_of(&self, inode: &Attributes) -> Option<(File, Move)> {
        let file = File::new(inode)
            .ok()
            .filter(|file| inode.kind == Kind::File && !self.failures.lock().contains_key(&file.group))?;
        Some((file, *self.map.moves.iter().find(|moving| moving.group == file.group)?))
    }

    fn move_of_object(&self, object: ObjectId) -> Result<Option<(File, Move)>> {
        Ok(self.mover.meta.inode(object)?.and_then(|inode| self.move_of(&inode)))
    }

    /// It is safe to drop: a cursor moves only with its page taken in.
    async fn list_changes(&self) -> Result<()> {
        let map = &self.mover.meta.cluster().map;
        self.check_intact(map)?;
        let list = async |node: NodeId| loop {
            let listing = node_calls::list_changes(self.cursors.lock()[&node]);
            let (written, cursor) = self.mover.nodes.administer_member(map, node, listing).await?;
            for writes in written.chunk_by(|one, next| one.0 == next.0) {
                // The copies are writes too, on a node that may be in another of the groups.
                let is_holder =
                    |(file, _): &(File, Move)| file.slots(map).is_some_and(|slots| slots.contains(&node));
                if let Some((file, _)) = self.move_of_object(writes[0].0)?.filter(is_holder) {
                    let changed = &mut *self.changed.lock();
                    let is_exact = changed.len() < EXACT_CHANGES;
                    let widened = |rows: Rows| {
                        if is_exact { rows } else { file.layout.rows_of(file.layout.stripe_of(rows.start)) }
                    };
                    changed.extend(writes.iter().map(|(object, rows)| (*object, widened(*rows))));
                }
            }
            self.cursors.lock().insert(node, Some(cursor));
            if self.changed.lock().len() > MAX_CHANGES {
                return Err(Error::Unavailable);
            } else if written.len() < MAX_LIST_ENTRIES {
                return Ok(());
            }
        };
        let nodes = self.cursors.lock().keys().copied().collect();
        for_all(nodes, list).await.map(drop)
    }

    async fn copy_all(&self) -> Result<()> {
        let mut after = ObjectId(0);
        loop {
            let page = inodes_after(&self.mover.driver.session, after).await?;
            let Some(last) = page.last() else { return Ok(()) };
            after = last.inode;
            let files = Vec::from_iter(page.iter().filter_map(|inode| self.move_of(inode)));
            for files in files.chunks(BANDS_PER_BATCH) {
                let whole = |&(file, moving): &(File, Move)| {
                    (file, file.layout.rows_around(&(0..MAX_FILE_BYTES)), moving)
                };
                let mut unsurveyed: Vec<_> = files.iter().map(whole).collect();
                while !unsurveyed.is_empty() {
                    let survey = async |(file, rows, moving): (File, Rows, Move)| {
                        let holdings = self
                            .attempt(&file, || self.mover.driver.maintenance().holdings(&file, rows))
                            .await?;
                        Ok(holdings.map(|holdings| {
                            (holdings.bands(&file), (file, Rows::new(holdings.end_row, rows.end), moving))
                        }))
                    };
                    let mut bands = Vec::new();
                    for (held, rest @ (file, rows, moving)) in
                        for_all(std::mem::take(&mut unsurveyed), survey).await?.into_iter().flatten()
                    {
                        bands.extend(held.into_iter().map(|rows| (file, rows, moving)));
                        unsurveyed.extend(Some(rest).filter(|_| !rows.is_empty()));
                    }
                    self.copy_bands(&bands, true).await?;
                }
            }
        }
    }

    /// Returns how many bands there were.
    async fn copy_changes(&self) -> Result<usize> {
        let (changed, mut bands) = (Vec::from_iter(std::mem::take(&mut *self.changed.lock())), Vec::new());
        for writes in changed.chunk_by(|one, next| one.0 == next.0) {
            if let Some((file, moving)) = self.move_of_object(writes[0].0)? {
                let written = Rows::union(writes.iter().map(|(_, rows)| *rows).collect());
                bands.extend(
                    written
                        .into_iter()
                        .flat_map(|rows| file.layout.by_stripe(rows))
                        .map(|rows| (file, rows, moving)),
                );
            }
        }
        self.copy_bands(&bands, false).await.map(|()| bands.len())
    }

    async fn copy_bands(&self, bands: &[(File, Rows, Move)], makes_way: bool) -> Result<()> {
        let Mover { driver, meta, .. } = self.mover;
        for batch in bands.chunks(BANDS_PER_BATCH) {
            let began = Instant::now();
            self.check_room(batch).await?;
            let copy = async |(file, rows, moving): (File, Rows, Move)| {
                self.attempt(&file, || driver.maintenance().copy(&file, rows, moving)).await
            };
            for_all(batch.to_vec(), copy).await?;
            // A copy that races with a deletion can leave blocks behind it.
            for same in batch.chunk_by(|one, next| one.0.object == next.0.object) {
                meta.discard_if_gone(same[0].0.object)?;
            }
            if makes_way && self.mover.monitor.are_clients_busy() {
                sleep(began.elapsed() * REST_FACTOR).await;
            }
        }
        Ok(())
    }

    /// Gives up the moves whose part of `batch` would take from their new node's last tenth.
    /// A slot may hold far more than the average that the plan went by.
    async fn check_room(&self, batch: &[(File, Rows, Move)]) -> Result<()> {
        let mut needs = BTreeMap::<NodeId, BTreeMap<GroupId, u64>>::new();
        for (File { layout, .. }, rows, moving) in batch {
            let is_moving =
                |position| layout.slot(layout.stripe_of(rows.start), position) == moving.slot.into();
            if (0..layout.positions()).any(is_moving) && !self.failures.lock().contains_key(&moving.group) {
                *needs.entry(moving.to).or_default().entry(moving.group).or_default() += rows.bytes() as u64;
            }
        }
        let check = async |(node, groups): (NodeId, BTreeMap<GroupId, u64>)| {
            // The last probe may be many batches old.
            let status = self.mover.monitor.probe(node).await?.ok_or(Error::Unavailable)?;
            let mut room_bytes = room_for_moves(&status);
            for (group, bytes) in groups {
                match room_bytes.checked_sub(bytes) {
                    Some(left) => room_bytes = left,
                    None => _ = self.failures.lock().insert(group, Setback::NoRoom(node)),
                }
            }
            Ok(())
        };
        for_all(needs.into_iter().collect(), check).await.map(drop)
    }

    /// `None` if the file's group cannot be moved now. An error calls off the whole wave.
    async fn attempt<T, Work: Future<Output = Result<T>>>(
        &self,
        file: &File,
        work: impl Fn() -> Work,
    ) -> Result<Option<T>> {
        for tries in 1..=TRIES {
            self.check_intact(&self.mover.meta.cluster().map)?;
            if self.failures.lock().contains_key(&file.group) {
                break;
            }
            let error = match if self.mover.driver.can_reach(file) {
                work().await
            } else {
                Err(Error::Unavailable)
            } {
                Ok(done) => return Ok(Some(done)),
                Err(error) => error,
            };
            if self.mover.meta.inode(file.object)?.is_none() {
                break;
            } else if tries == TRIES {
                self.failures.lock().insert(file.group, Setback::File(file.object, error));
            }
        }
        Ok(None)
    }
}
