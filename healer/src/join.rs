//! Bringing nodes back. Before a node is read again it is told of every write that it may lack.
//!
//! Such a write is either unsettled on a sibling, whose linkage record names the node, or was
//! recorded as missed when it was settled. The first kind is listed first, so that none slips between.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use stripefs_driver::{Error, Result};
use stripefs_wire::map::{ClusterMap, NodeState};
use stripefs_wire::{Boot, NodeId};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};

use crate::handover::Handover;
use crate::metadata::Metadata;
use crate::monitor::Monitor;
use crate::new_store::NewStores;
use crate::report::report;

const FIRST_ROUND: Duration = Duration::from_millis(500);
const GATHERING: Duration = Duration::from_millis(5);
const LONGEST_PENALTY: Duration = Duration::from_secs(30);
/// A node that stays this long is forgiven.
const STEADY_SPELL: Duration = Duration::from_secs(20);

/// Holds back a node that keeps being dropped without restarting, as when one client cannot reach it.
#[derive(Clone, Copy)]
struct Record {
    boot: Boot,
    joined: Instant,
    penalty: Duration,
    seen_back: Option<Instant>,
}

impl Record {
    fn may_join(&mut self, boot: Boot) -> bool {
        let seen_back = *self.seen_back.get_or_insert_with(Instant::now);
        if boot != self.boot || seen_back - self.joined > STEADY_SPELL {
            self.penalty = Duration::ZERO;
        }
        seen_back.elapsed() >= self.penalty
    }
}

pub(crate) struct Admitter {
    pub meta: Arc<dyn Metadata>,
    pub monitor: Arc<Monitor>,
    pub handover: Arc<Handover>,
    pub new_stores: Arc<NewStores>,
    pub node_returned: Arc<Notify>,
    pub repair_wanted: Arc<Notify>,
}

impl Admitter {
    pub async fn run(&self) {
        let (began, mut records) = (Instant::now(), BTreeMap::<NodeId, Record>::new());
        loop {
            self.node_returned.notified().await;
            // Nodes that start together should join together, so each is first given time to answer.
            while began.elapsed() < FIRST_ROUND
                && self.monitor.probed_count() < self.meta.cluster().map.nodes.len()
            {
                sleep(GATHERING).await;
            }
            let cluster = self.meta.cluster();
            let boots: BTreeMap<NodeId, Boot> = cluster
                .map
                .node_ids()
                .filter_map(|node| Some((node, self.monitor.status_of(node)?.boot)))
                .collect();
            let mut joiners = Vec::new();
            for (&node, &boot) in boots.iter().filter(|(node, _)| !cluster.map.state(**node).is_readable()) {
                if let Some(through) = cluster.standings[node.0 as usize].marked_through {
                    // Writes may be waiting for a bypass to end.
                    if !cluster.map.node_ids().any(|other| self.meta.is_bypass_over(other)) {
                        report("rebuild a node", self.new_stores.mark_new_store(node, boot, through).await);
                    }
                } else if cluster.awaited_witnesses(node, |witness| boots.contains_key(&witness)).is_empty()
                    && records.get_mut(&node).is_none_or(|record| record.may_join(boot))
                {
                    joiners.push(node);
                }
            }
            let returning = joiners.clone();
            for node in cluster.map.node_ids().filter(|node| self.meta.is_bypass_over(*node)) {
                let can_be_told =
                    cluster.awaited_witnesses(node, |witness| boots.contains_key(&witness)).is_empty();
                if can_be_told && boots.contains_key(&node) {
                    joiners.push(node);
                } else if !can_be_told {
                    // Writes would otherwise wait for it in vain.
                    let marked =
                        self.meta.update_cluster(|next| next.mark_down(node, cluster.map.epoch)).await;
                    report("take a node back", marked.map_err(Error::from));
                }
            }
            // A node that has only just gone must not be counted on.
            if joiners.is_empty() || !self.do_all_answer(&boots).await {
                continue;
            }
            let joined = self.join(&joiners, &boots).await;
            for node in returning.iter().filter(|_| joined.is_ok()) {
                let penalty = records.get(node).map_or(Duration::ZERO, |record| record.penalty * 2);
                let penalty = penalty.clamp(Duration::from_secs(1), LONGEST_PENALTY);
                records.insert(
                    *node,
                    Record { boot: boots[node], joined: Instant::now(), penalty, seen_back: None },
                );
            }
            report("take a node back", joined);
            self.repair_wanted.notify_waiters();
        }
    }

    async fn do_all_answer(&self, boots: &BTreeMap<NodeId, Boot>) -> bool {
        let answers = async |(node, boot): (&NodeId, &Boot)| matches!(self.monitor.probe(*node).await, Ok(Some(status)) if status.boot == *boot);
        !join_all(boots.iter().map(answers)).await.contains(&false)
    }

    /// `boots` has every node that answers.
    async fn join(&self, joiners: &[NodeId], boots: &BTreeMap<NodeId, Boot>) -> Result<()> {
        let _marking = self.handover.turn().await;
        let may_begin = self.meta.update_cluster(|cluster| {
            let is_current = |node: NodeId| {
                boots.get(&node).is_some_and(|boot| *boot >= cluster.map.nodes[node.0 as usize].boot)
            };
            let is_ready =
                |node: &NodeId| is_current(*node) && cluster.awaited_witnesses(*node, is_current).is_empty();
            let may_begin = joiners.iter().all(is_ready);
            if may_begin {
                // Whoever is not asked must not go on taking part in writes.
                let silent: Vec<NodeId> = cluster.map.node_ids().filter(|node| !is_current(*node)).collect();
                silent.into_iter().for_each(|node| cluster.mark_down(node, cluster.map.epoch));
                joiners.iter().for_each(|node| cluster.begin_join(*node, boots[node]));
            }
            may_begin.then(|| ClusterMap { epoch: cluster.next_epoch(), ..cluster.map.clone() })
        });
        let map = &may_begin.await?.ok_or(Error::Unavailable)?;

        let hand_over = async |(&source, &boot): (&NodeId, &Boot)| {
            self.handover.hand_over_doubts(map, source, boot).await?;
            for target in map.node_ids().filter(|target| map.state(*target) != NodeState::Down) {
                if joiners.contains(&target) || joiners.contains(&source) {
                    self.handover.hand_over_missed(map, source, boot, target).await?;
                }
            }
            Ok(())
        };
        let told: Result<()> = join_all(boots.iter().map(hand_over)).await.into_iter().collect();
        let conclude = |cluster: &mut stripefs_meta::Cluster| match told {
            Ok(()) => {
                joiners.iter().for_each(|node| cluster.advance(*node, map.epoch, NodeState::CatchingUp))
            }
            Err(_) => joiners.iter().for_each(|node| cluster.mark_down(*node, map.epoch)),
        };
        self.meta.update_cluster(conclude).await?;
        told
    }
}
