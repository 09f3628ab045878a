//! Folding the nodes' logs into the checks, a stripe at a time. A fold is a mend, and any other mend folds too.
//!
//! The longer a log waits, the more writes each stripe's fold takes in. So it is left alone while it has room and
//! is being written.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use stripefs_driver::{Driver, File, Result};
use stripefs_wire::block::Rows;
use stripefs_wire::map::{ClusterMap, NodeState};
use stripefs_wire::node::NodeStatus;
use stripefs_wire::{NodeId, ObjectId, node_calls};
use tokio::time::{Instant, sleep};

use crate::metadata::Metadata;
use crate::monitor::Monitor;
use crate::nodes::Nodes;
use crate::repair::{BANDS_PER_BATCH, REST_FACTOR};
use crate::report::report;

const LOOK_INTERVAL: Duration = Duration::from_millis(500);
/// A log that has not grown for this long is folded even beside busy clients.
const QUIET_SPELL: Duration = Duration::from_secs(60);
/// After a round of a log that freed nothing, as when its rows are beyond repair.
const HOPELESS_REST: Duration = Duration::from_secs(2);

/// How far one node's log has been gone through.
struct Round {
    after: Option<(ObjectId, Rows)>,
    logged_bytes: u64,
    grew: Instant,
    has_shrunk: bool,
    resumes: Instant,
}

impl Round {
    fn new(now: Instant) -> Self {
        Self { after: None, logged_bytes: 0, grew: now, has_shrunk: false, resumes: now }
    }

    fn note(&mut self, logged_bytes: u64, now: Instant) {
        self.has_shrunk |= logged_bytes < self.logged_bytes;
        if std::mem::replace(&mut self.logged_bytes, logged_bytes) < logged_bytes {
            self.grew = now;
        }
    }

    fn advance(&mut self, after: Option<(ObjectId, Rows)>, now: Instant) {
        self.after = after;
        if after.is_none() && !std::mem::take(&mut self.has_shrunk) {
            self.resumes = now + HOPELESS_REST;
        }
    }
}

pub(crate) struct Folds {
    pub meta: Arc<dyn Metadata>,
    pub driver: Arc<Driver>,
    pub nodes: Arc<Nodes>,
    pub monitor: Arc<Monitor>,
}

impl Folds {
    /// The nodes take turns, since a stripe is in several logs.
    pub async fn run(&self) {
        let mut rounds = BTreeMap::<NodeId, Round>::new();
        loop {
            let mut has_worked = false;
            for node in self.meta.cluster().map.node_ids() {
                let (map, now) = (&self.meta.cluster().map, Instant::now());
                let Some(status) = self.monitor.status_of(node) else { continue };
                let round = rounds.entry(node).or_insert_with(|| Round::new(now));
                round.note(status.logged_bytes, now);
                if now < round.resumes || !self.is_due(map, node, &status, round) {
                    continue;
                }
                let folded = self.fold_batch(map, node, round).await;
                has_worked |= folded.is_ok();
                report("fold a log", folded);
                if self.monitor.are_clients_busy() && !status.is_log_filling() {
                    sleep(now.elapsed() * REST_FACTOR).await;
                }
            }
            if !has_worked {
                sleep(LOOK_INTERVAL).await;
            }
        }
    }

    fn is_due(&self, map: &ClusterMap, node: NodeId, status: &NodeStatus, round: &Round) -> bool {
        // A fold leaves an absent node more to catch up on, and a move more to copy.
        let is_whole = |node: &NodeId| map.state(*node) == NodeState::Up && !map.is_bypassed(*node);
        let is_calm = || map.moves.is_empty() && map.groups.iter().flatten().all(is_whole);
        let is_quiet = || !self.monitor.are_clients_busy() || round.grew.elapsed() >= QUIET_SPELL;
        let can_fold = status.logged_bytes > 0 && map.state(node).is_readable() && !map.are_moves_closing;
        can_fold && (status.is_log_filling() || is_quiet() && is_calm())
    }

    async fn fold_batch(&self, map: &ClusterMap, node: NodeId, round: &mut Round) -> Result<()> {
        let page = self.nodes.administer_member(map, node, node_calls::list_logged(round.after)).await?;
        let (mut bands, mut after): (Vec<(File, Rows)>, _) = (Vec::new(), None);
        'page: for listed in page.chunk_by(|one, next| one.0 == next.0) {
            let file = self.driver.maintenance().file(listed[0].0).await?;
            // A node that has left the file's group is about to lose its objects.
            let Some(file) = file.filter(|file| file.slots(map).is_some_and(|slots| slots.contains(&node)))
            else {
                self.meta.discard_if_gone(listed[0].0)?;
                after = listed.last().copied();
                continue;
            };
            for same in listed.chunk_by(|one, next| {
                file.layout.stripe_of(one.1.start) == file.layout.stripe_of(next.1.start)
            }) {
                if bands.len() == BANDS_PER_BATCH {
                    break 'page;
                }
                let stripe = file.layout.rows_of(file.layout.stripe_of(same[0].1.start));
                bands.push((file, stripe));
                after = Some((file.object, stripe));
            }
        }
        round.advance(after, Instant::now());
        self.driver.maintenance().retain_mendable(&mut bands, node).await?;
        let objects = BTreeSet::from_iter(bands.iter().map(|(file, _)| file.object));
        let unmended = self.driver.maintenance().mend(bands).await;
        // A mend that races with a deletion can leave blocks behind it.
        objects.into_iter().try_for_each(|object| self.meta.discard_if_gone(object))?;
        self.meta.logbook().note_damage(&unmended?.lost)?;
        // The last probe may be many batches old.
        self.monitor.probe(node).await.map(drop)
    }
}
