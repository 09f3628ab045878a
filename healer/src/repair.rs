//! Mending the rows that nodes list: those they lack, and those whose writer has gone.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use stripefs_driver::{Driver, Error, File, Result};
use stripefs_wire::block::{BLOCK_BYTES, Rows};
use stripefs_wire::health::Obstacle;
use stripefs_wire::map::{ClusterMap, Duty, NodeState};
use stripefs_wire::node::{AdminOperation, NodeStatus};
use stripefs_wire::{Epoch, NodeId, ObjectId, node_calls};
use tokio::sync::{Mutex, Notify};
use tokio::time::{Instant, sleep, timeout};

use crate::handover::Handover;
use crate::metadata::Metadata;
use crate::monitor::Monitor;
use crate::nodes::Nodes;
use crate::report::report;

const REPAIR_INTERVAL: Duration = Duration::from_secs(1);
const HOPELESS_INTERVAL: Duration = Duration::from_secs(20);
/// The bands mended between rests.
pub(crate) const BANDS_PER_BATCH: usize = 32;
const STRIPES_IN_A_ROW: u64 = 4;
/// A bypassed node is told what it missed in lots of this size, which keeps its join short.
const MOST_UNTOLD_ROWS: u64 = 16_384;
/// While clients are busy, repairs rest this many times as long as they work.
pub(crate) const REST_FACTOR: u32 = 2;

/// The rows that a node is sure to have room to mend. Its reserve, which it does not count in its
/// capacity, is no less than 1/64 of that or 256 MiB.
fn room_for_mends(status: &NodeStatus) -> u64 {
    let reserve_bytes = (status.capacity_bytes / 64).min(256 << 20);
    status.capacity_bytes.saturating_add(reserve_bytes).saturating_sub(status.used_bytes) / BLOCK_BYTES as u64
}

/// The epoch before which `node` has no need of stand-ins, unless it is behind.
fn caught_up_before(map: &ClusterMap, node: NodeId) -> Option<Epoch> {
    match map.node(node).filter(|entry| entry.duty != Duty::Retired) {
        Some(entry) => (entry.state == NodeState::Up && entry.bypass.is_none()).then_some(entry.since),
        None => Some(map.epoch),
    }
}

/// Takes the first bands that fit in `room_rows`, and at least one.
fn take_batch(bands: &mut Vec<(File, Rows)>, room_rows: u64) -> Vec<(File, Rows)> {
    let mut total_rows = 0;
    let fitting = bands.iter().take(BANDS_PER_BATCH).take_while(|(_, rows)| {
        total_rows += rows.len();
        total_rows <= room_rows
    });
    let count = fitting.count().max(1).min(bands.len());
    bands.drain(..count).collect()
}

pub(crate) struct Repairer {
    meta: Arc<dyn Metadata>,
    driver: Arc<Driver>,
    nodes: Arc<Nodes>,
    monitor: Arc<Monitor>,
    handover: Arc<Handover>,
    repair_wanted: Arc<Notify>,
    /// Held for a batch of mends and the rest after it, so that the nodes take turns.
    mending: Mutex<()>,
}

impl Repairer {
    pub fn new(
        meta: Arc<dyn Metadata>,
        driver: Arc<Driver>,
        nodes: Arc<Nodes>,
        monitor: Arc<Monitor>,
        handover: Arc<Handover>,
        repair_wanted: Arc<Notify>,
    ) -> Self {
        Self { meta, driver, nodes, monitor, handover, repair_wanted, mending: Mutex::default() }
    }

    pub async fn run(&self) {
        self.nodes.for_every_node(|node| self.keep_whole(node)).await;
    }

    async fn keep_whole(&self, node: NodeId) {
        // What the last try began with, and when.
        let mut tried: Option<(_, Instant)> = None;
        loop {
            let _woken_or_due = timeout(REPAIR_INTERVAL, self.repair_wanted.notified()).await;
            let map = &self.meta.cluster().map;
            let is_catching_up = map.state(node) == NodeState::CatchingUp;
            if is_catching_up {
                report("ask how a node is", self.monitor.probe(node).await.map(drop));
            }
            let Some(status) = self.monitor.status_of(node).filter(|_| map.state(node).is_readable()) else {
                self.meta.logbook().set_obstacle(node, None);
                continue;
            };
            // Rows that are beyond repair, or that find no room, would otherwise be tried without rest.
            let has_room = room_for_mends(&status) > 0;
            let backlog = (status.stale_rows, status.unsettled_writes, status.stand_in_bytes);
            let situation = (map.epoch, backlog, status.missed_by.clone(), has_room);
            if tried
                .as_ref()
                .is_none_or(|(last, when)| *last != situation || when.elapsed() > HOPELESS_INTERVAL)
            {
                let has_work = status.stale_rows > 0 || status.has_abandoned_writes;
                let repaired = self.repair_node(map, node, status).await;
                tried = (has_work && repaired.is_ok()).then(|| (situation, Instant::now()));
                report(
                    "repair a node",
                    repaired.map(|obstacle| self.meta.logbook().set_obstacle(node, obstacle)),
                );
            }
            if is_catching_up {
                report("call a node up", self.promote(map, node).await);
            }
        }
    }

    /// Calls a node up once it lacks nothing.
    async fn promote(&self, map: &ClusterMap, node: NodeId) -> Result<()> {
        let _marking = self.handover.turn().await;
        if self
            .monitor
            .probe(node)
            .await?
            .is_some_and(|status| status.stale_rows == 0 && !status.has_abandoned_writes)
        {
            self.meta.update_cluster(|cluster| cluster.advance(node, map.epoch, NodeState::Up)).await?;
        }
        Ok(())
    }

    /// Mends all that can be mended, and returns what is in the way of the rest.
    async fn repair_node(
        &self,
        map: &ClusterMap,
        node: NodeId,
        status: NodeStatus,
    ) -> Result<Option<Obstacle>> {
        let is_due = |(target, rows): &(NodeId, u64)| {
            map.duty(*target) == Duty::Retired
                || map.state(*target).is_readable()
                    && (!map.is_bypassed(*target) || *rows >= MOST_UNTOLD_ROWS)
        };
        for (target, _) in status.missed_by.into_iter().filter(is_due) {
            let _marking = self.handover.turn().await;
            self.handover.hand_over_missed(map, node, status.boot, target).await?;
        }
        for slow in status.stands_in_for {
            if let Some(before) = caught_up_before(map, slow) {
                self.nodes
                    .administer_member(map, node, AdminOperation::StandDown { node: slow, before })
                    .await?;
            }
        }
        if status.ages_holes && self.is_nothing_missed(map) {
            self.nodes.administer_member(map, node, AdminOperation::StopAgeingHoles).await?;
        }
        let (mut after, mut obstacle) = (None, None);
        while status.has_abandoned_writes
            && let page =
                self.nodes.administer_member(map, node, node_calls::list_unsettled(after, true)).await?
            && let Some(last) = page.last()
        {
            after = Some(last.place());
            let listed = page.iter().map(|write| (write.object, write.rows)).collect();
            obstacle = obstacle.max(self.mend_listed(node, listed).await?);
        }
        let mut after = None;
        while status.stale_rows > 0
            && let page = self.nodes.administer_member(map, node, node_calls::list_stale(after)).await?
            && let Some(last) = page.last()
        {
            after = Some(*last);
            obstacle = obstacle.max(self.mend_listed(node, page).await?);
        }
        Ok(obstacle)
    }

    /// Whether no node has spares or records of missed writes, or can get any under `map`.
    fn is_nothing_missed(&self, map: &ClusterMap) -> bool {
        let members = || map.node_ids().filter(|node| map.duty(*node) != Duty::Retired);
        let last_join =
            members().try_fold(Epoch(0), |last, node| Some(caught_up_before(map, node)?.max(last)));
        let has_none = |status: NodeStatus| {
            Some(status.epoch) >= last_join && status.stands_in_for.is_empty() && status.missed_by.is_empty()
        };
        last_join.is_some() && members().all(|node| self.monitor.status_of(node).is_some_and(has_none))
    }

    async fn mend_listed(&self, node: NodeId, listed: Vec<(ObjectId, Rows)>) -> Result<Option<Obstacle>> {
        let mut by_object: BTreeMap<ObjectId, Vec<Rows>> = BTreeMap::new();
        listed.into_iter().for_each(|(object, rows)| by_object.entry(object).or_default().push(rows));
        let mut bands = Vec::new();
        for (object, ranges) in by_object {
            let map = &self.meta.cluster().map;
            match self.driver.maintenance().file(object).await? {
                Some(file) if file.slots(map).is_some_and(|slots| !slots.contains(&node)) => {
                    self.meta
                        .update_cluster(|cluster| cluster.stores[node.0 as usize].has_strays = true)
                        .await?;
                }
                Some(file) => bands.extend(
                    Rows::union(ranges)
                        .into_iter()
                        .flat_map(|rows| file.layout.by_stripe(rows))
                        .map(|rows| (file, rows)),
                ),
                // It cannot be mended without its layout, and the node is not whole while it waits for that.
                None if self.meta.is_unaccounted(object)? => {
                    while self.nodes.administer_member(map, node, node_calls::shelve(object)).await? {}
                }
                None => self.meta.discard_if_gone(object)?,
            }
        }
        // Waiting on a stripe that cannot be mended now would hold up those that can.
        let listed_count = bands.len();
        let was_bypassed = self.driver.maintenance().retain_mendable(&mut bands, node).await?;
        let mut obstacle = self.nodes_down().filter(|_| bands.len() < listed_count && !was_bypassed);

        // Files in different groups then share each batch, so that a declustered rebuild reads from all nodes.
        bands.sort_by_key(|(file, rows)| (file.layout.stripe_of(rows.start) / STRIPES_IN_A_ROW, file.object));
        while !bands.is_empty() {
            let (_turn, began) = (self.mending.lock().await, Instant::now());
            // Two full nodes that each took a different part of a batch could settle none of it.
            let (room_rows, fullest) = self.least_room(node).await?;
            let batch = take_batch(&mut bands, room_rows);
            let mut objects: Vec<ObjectId> = batch.iter().map(|(file, _)| file.object).collect();
            let met = match self.driver.maintenance().mend(batch).await {
                // Later bands may free some, where the write that was missed made a hole.
                Err(Error::NoSpace) => Some(Obstacle::NoRoom(fullest)),
                Err(error) => return Err(error),
                Ok(unmended) => {
                    self.meta.logbook().note_damage(&unmended.lost)?;
                    let waiting = self.nodes_down().filter(|_| unmended.awaits_nodes);
                    waiting.or((!unmended.lost.is_empty()).then_some(Obstacle::BeyondRepair))
                }
            };
            let is_in_vain = matches!(met, Some(Obstacle::NoRoom(_)));
            obstacle = obstacle.max(met);
            objects.dedup();
            // A mend that races with a deletion can leave blocks behind it.
            objects.into_iter().try_for_each(|object| self.meta.discard_if_gone(object))?;
            let map = &self.meta.cluster().map;
            if map.state(node) == NodeState::Down || map.is_bypassed(node) && !was_bypassed {
                return Err(Error::Unavailable);
            }
            if (is_in_vain || self.monitor.are_clients_busy()) && !bands.is_empty() {
                sleep(began.elapsed() * REST_FACTOR).await;
            }
        }
        Ok(obstacle)
    }

    /// The least room in rows, and who has it, among `node` and the others that lack rows.
    async fn least_room(&self, node: NodeId) -> Result<(u64, NodeId)> {
        let (map, mut least) = (&self.meta.cluster().map, (u64::MAX, node));
        let is_behind = |other: NodeId| {
            map.state(other).is_readable()
                && !map.is_bypassed(other)
                && self.monitor.status_of(other).is_some_and(|status| status.stale_rows > 0)
        };
        for other in map.node_ids().filter(|other| *other == node || is_behind(*other)) {
            // The last probe may be many batches old.
            if let Some(status) = self.monitor.probe(other).await? {
                least = least.min((room_for_mends(&status), other));
            }
        }
        Ok(least)
    }

    fn nodes_down(&self) -> Option<Obstacle> {
        let map = &self.meta.cluster().map;
        let is_missed = |node: &NodeId| map.state(*node) == NodeState::Down && map.slot_count(*node) > 0;
        let down: Vec<NodeId> = map.node_ids().filter(is_missed).collect();
        (!down.is_empty()).then_some(Obstacle::NodesDown(down))
    }
}
