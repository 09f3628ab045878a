//! Deciding when slots move, and clearing up what moves leave behind.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::try_join_all;
use stripefs_driver::{File, Result};
use stripefs_meta::Cluster;
use stripefs_wire::map::{Move, NodeState, Roster};
use stripefs_wire::node::AdminOperation;
use stripefs_wire::{GroupId, NodeId, ObjectId, node_calls};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};

use crate::metadata::Metadata;
use crate::monitor::Monitor;
use crate::nodes::Nodes;
use crate::report::report;
use crate::wave::{Mover, Setback, room_for_moves};

const INTERVAL: Duration = Duration::from_millis(500);
/// More means fewer passes over the inodes, and more to do again if a node comes or goes.
const MOVES_PER_WAVE: usize = 16;
/// How long a group is left alone after its move has failed.
const FAILURE_PAUSE: Duration = Duration::from_secs(30);
const CALLED_OFF: &str = "moves are being called off, by heavy writes or by nodes that come and go";

pub(crate) struct Rebalancer {
    pub meta: Arc<dyn Metadata>,
    pub nodes: Arc<Nodes>,
    pub monitor: Arc<Monitor>,
    pub mover: Arc<Mover>,
    pub repair_wanted: Arc<Notify>,
}

impl Rebalancer {
    /// One task does all of this, so nothing is swept while it is being copied. Never returns.
    pub async fn run(&self) {
        let (mut down_since, mut failed, mut most_moves) = (BTreeMap::new(), BTreeMap::new(), MOVES_PER_WAVE);
        loop {
            failed.retain(|_, when: &mut Instant| when.elapsed() < FAILURE_PAUSE);
            let step = async {
                self.end_wave().await?;
                self.give_up_on_absent_nodes(&mut down_since).await?;
                self.sweep_strays().await;
                let moves = self.plan(most_moves, &failed.keys().copied().collect());
                if moves.is_empty() {
                    return Ok(false);
                }
                let outcome = self.mover.run_wave(moves.clone()).await;
                // Fewer groups have fewer writes to keep up with, and take less of each other's room.
                let went_well = outcome.as_ref().is_ok_and(|setbacks| {
                    !setbacks.values().any(|setback| matches!(setback, Setback::NoRoom(_)))
                });
                most_moves =
                    if went_well { MOVES_PER_WAVE.min(2 * most_moves) } else { most_moves.div_ceil(2) };
                let failures: Vec<(GroupId, String)> = match outcome {
                    Err(error) if moves.len() == 1 && most_moves == 1 => {
                        vec![(moves[0].group, format!("{CALLED_OFF}: {error}"))]
                    }
                    outcome => {
                        outcome?.into_iter().map(|(group, setback)| (group, setback.to_string())).collect()
                    }
                };
                for (group, problem) in failures {
                    tracing::warn!("Cannot move a slot of group {group}: {problem}.");
                    failed.insert(group, Instant::now());
                    self.meta.logbook().set_move_problem(Some(problem));
                }
                Ok(true)
            };
            let has_worked = step.await;
            if has_worked != Ok(true) {
                // Writes may be waiting.
                report("move slots", has_worked.map(drop).and(self.end_wave().await));
                sleep(INTERVAL).await;
            }
        }
    }

    async fn give_up_on_absent_nodes(&self, down_since: &mut BTreeMap<NodeId, Instant>) -> Result<()> {
        let cluster = self.meta.cluster();
        let is_down = |node: &NodeId| {
            cluster.map.state(*node) == NodeState::Down && self.monitor.status_of(*node).is_none()
        };
        down_since.retain(|node, _| is_down(node));
        cluster
            .map
            .node_ids()
            .filter(is_down)
            .for_each(|node| _ = down_since.entry(node).or_insert_with(Instant::now));
        let is_overdue =
            |since: &Instant| cluster.map.policy.rebuild_after.is_some_and(|limit| since.elapsed() >= limit);
        let overdue = down_since.iter().filter(|(_, since)| is_overdue(since)).map(|(node, _)| *node);
        let given_up = BTreeSet::from_iter(overdue.filter(|node| !self.meta.is_in_maintenance(*node)));
        if given_up != cluster.given_up {
            self.meta.update_cluster(|cluster| cluster.given_up = given_up).await?;
        }
        Ok(())
    }

    fn plan(&self, most_moves: usize, failed: &BTreeSet<GroupId>) -> Vec<Move> {
        let cluster = self.meta.cluster();
        let is_needed = !cluster.plan_moves(1, failed, |_| 1).is_empty();
        if !is_needed {
            if failed.is_empty() {
                self.meta.logbook().set_move_problem(None);
            }
            return Vec::new();
        }
        let statuses: BTreeMap<NodeId, _> =
            cluster.map.node_ids().filter_map(|node| Some((node, self.monitor.status_of(node)?))).collect();
        let slots: usize = statuses.keys().map(|node| cluster.map.slot_count(*node)).sum();
        let used_bytes = statuses.values().map(|status| status.used_bytes).fold(0, u64::saturating_add);
        let slot_bytes = (used_bytes / slots.max(1) as u64).max(1);
        let room = |node| {
            let free_bytes = statuses.get(&node).map_or(0, room_for_moves);
            if cluster.stores[node.0 as usize].has_strays { 0 } else { (free_bytes / slot_bytes) as usize }
        };
        let moves = cluster.plan_moves(most_moves, failed, room);
        if failed.is_empty() {
            let problem = "no node has room for the data that should move";
            self.meta.logbook().set_move_problem(moves.is_empty().then(|| problem.into()));
        }
        moves
    }

    /// Lets writes go on after a wave, however far it got and whichever process ran it.
    async fn end_wave(&self) -> Result<()> {
        let map = &self.meta.cluster().map;
        if map.moves.is_empty() {
            return Ok(());
        }
        if map
            .moves
            .iter()
            .any(|moving| map.group(moving.group).is_some_and(|group| group.contains(&moving.to)))
        {
            // No restore, and no client with an older map, may take a slot's old node for its holder.
            let present = map.node_ids().filter(|node| map.state(*node) != NodeState::Down);
            try_join_all(present.map(|node| {
                self.nodes.administer_member(map, node, AdminOperation::SetRoster(Roster::of(map)))
            }))
            .await?;
            self.meta.await_clients(map.roster_version).await;
        }
        let end =
            |cluster: &mut Cluster| (cluster.map.moves, cluster.map.are_moves_closing) = (Vec::new(), false);
        Ok(self.meta.update_cluster(end).await?)
    }

    async fn sweep_strays(&self) {
        let cluster = self.meta.cluster();
        for node in cluster.map.node_ids() {
            if cluster.stores[node.0 as usize].has_strays && cluster.map.state(node).is_readable() {
                report("clear up after a move", self.sweep(node).await);
            }
        }
    }

    /// Deletes a node's objects of the groups that it is not in.
    async fn sweep(&self, node: NodeId) -> Result<()> {
        // This waits for any copy that is still on its way.
        let draining = node_calls::list_unsettled(None, true);
        self.nodes.administer_member(&self.meta.cluster().map, node, draining).await?;
        let mut after = ObjectId(0);
        loop {
            let map = &self.meta.cluster().map;
            let page = self.nodes.administer_member(map, node, node_calls::list_objects(after)).await?;
            let Some(last) = page.last() else { break };
            after = *last;
            let mut strays = Vec::new();
            for object in page {
                let file = self.meta.inode(object)?.and_then(|inode| File::new(&inode).ok());
                if file.and_then(|file| file.slots(map)).is_some_and(|slots| !slots.contains(&node)) {
                    strays.push(object..ObjectId(object.0 + 1));
                }
            }
            if !strays.is_empty() {
                self.nodes.delete(map, node, strays).await?;
            }
        }
        self.meta.update_cluster(|cluster| cluster.stores[node.0 as usize].has_strays = false).await?;
        self.repair_wanted.notify_waiters();
        Ok(())
    }
}
