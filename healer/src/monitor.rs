//! Failure detection: asking each node how it is, and marking down those that are not well.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use stripefs_driver::{Driver, Error, Result};
use stripefs_meta::Cluster;
use stripefs_wire::map::{Duty, NodeState, Roster};
use stripefs_wire::marks::Mark;
use stripefs_wire::masking::Masking;
use stripefs_wire::node::{AdminOperation, NodeStatus, Operation, Route};
use stripefs_wire::{Boot, NodeId, Peer, node_calls};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use crate::metadata::Metadata;
use crate::nodes::Nodes;
use crate::report::report;

const PROBE_PATIENCE: Duration = Duration::from_secs(3);
/// After a takeover, a node on the last process's machine is likely to be gone, and clients have waited already.
const FIRST_PROBE_PATIENCE: Duration = Duration::from_secs(1);
const PROBE_INTERVAL: Duration = Duration::from_millis(500);
/// Writes wait while a node is bypassed that they can no longer spare.
const BYPASS_INTERVAL: Duration = Duration::from_millis(100);
/// A process that is stopped looks silent from inside too, so a probe far over its time proves nothing.
const OVERSLEPT: Duration = Duration::from_secs(1);
/// How long after a client's request repairs go on making way.
const BUSY_SPELL: Duration = Duration::from_secs(1);

#[derive(Clone, Default)]
struct Probe {
    /// `None` unless the node answered and is fit to serve.
    status: Option<NodeStatus>,
    served_clients: Option<Instant>,
}

pub(crate) enum Answer {
    Fit(Box<NodeStatus>),
    /// Its store is an old copy, which is in this start.
    Rewound(Boot),
    Unfit,
}

pub(crate) struct Monitor {
    meta: Arc<dyn Metadata>,
    driver: Arc<Driver>,
    nodes: Arc<Nodes>,
    node_returned: Arc<Notify>,
    probes: Mutex<BTreeMap<NodeId, Probe>>,
    /// The start in which each node has told what it remembers.
    heard_out: Mutex<BTreeMap<NodeId, Boot>>,
}

impl Monitor {
    pub fn new(
        meta: Arc<dyn Metadata>,
        driver: Arc<Driver>,
        nodes: Arc<Nodes>,
        node_returned: Arc<Notify>,
    ) -> Self {
        Self { meta, driver, nodes, node_returned, probes: Mutex::default(), heard_out: Mutex::default() }
    }

    pub async fn run(&self) {
        tokio::join!(self.nodes.for_every_node(|node| self.watch(node)), self.watch_bypasses());
    }

    async fn watch_bypasses(&self) {
        loop {
            let is_any = self.meta.cluster().map.nodes.iter().any(|node| node.bypass.is_some());
            sleep(if is_any { BYPASS_INTERVAL } else { PROBE_INTERVAL }).await;
            if self.meta.cluster().map.node_ids().any(|node| self.meta.is_bypass_over(node)) {
                self.node_returned.notify_one();
            }
        }
    }

    async fn note_slowness(&self, node: NodeId) -> Result<()> {
        let cluster = self.meta.cluster();
        let is_slow = cluster.map.policy.masking == Masking::Full
            && self.status_of(node).is_some_and(|status| status.is_slow());
        if is_slow != cluster.slow_nodes.contains(&node) {
            let note = |cluster: &mut Cluster| {
                if is_slow { cluster.slow_nodes.insert(node) } else { cluster.slow_nodes.remove(&node) }
            };
            self.meta.update_cluster(note).await?;
        }
        Ok(())
    }

    async fn note_size(&self, node: NodeId) -> Result<()> {
        let known = self.meta.cluster().stores[node.0 as usize].size_bytes;
        // Some filesystems' sizes waver, and slots must not follow that.
        if let Some(status) =
            self.status_of(node).filter(|status| status.size_bytes.max(1).abs_diff(known) > known / 8)
        {
            self.meta
                .update_cluster(|cluster| {
                    cluster.stores[node.0 as usize].size_bytes = status.size_bytes.max(1)
                })
                .await?;
        }
        Ok(())
    }

    async fn update_roster(&self, node: NodeId) -> Result<()> {
        let map = &self.meta.cluster().map;
        match self.status_of(node).filter(|status| status.roster_version < map.roster_version) {
            Some(status) => {
                // A disk that hangs must not hold up the next probe.
                let setting =
                    self.nodes.administer(map, node, status.boot, AdminOperation::SetRoster(Roster::of(map)));
                timeout(PROBE_INTERVAL, setting).await.map_err(|_| Error::Unavailable)?
            }
            None => Ok(()),
        }
    }

    async fn watch(&self, node: NodeId) {
        loop {
            let next = Instant::now() + PROBE_INTERVAL;
            report("ask how a node is", self.probe(node).await.map(drop));
            report("ask how a node is", self.note_slowness(node).await);
            report("ask how a node is", self.note_size(node).await);
            report("ask how a node is", self.update_roster(node).await);
            if self.status_of(node).is_some() && !self.meta.cluster().map.state(node).is_readable() {
                self.node_returned.notify_one();
            }
            sleep_until(next).await;
        }
    }

    /// Returns the node's status, if it is fit to serve.
    pub async fn probe(&self, node: NodeId) -> Result<Option<NodeStatus>> {
        Ok(if let Answer::Fit(status) = self.ask(node).await? { Some(*status) } else { None })
    }

    pub async fn ask(&self, node: NodeId) -> Result<Answer> {
        let (cluster, began) = (self.meta.cluster(), Instant::now());
        let (Some(entry), Some(peer)) = (cluster.map.node(node), cluster.map.peer(node)) else {
            return Ok(Answer::Unfit);
        };
        let patience =
            if self.probes.lock().contains_key(&node) { PROBE_PATIENCE } else { FIRST_PROBE_PATIENCE };
        let (marks, seen) = (self.meta.marks(), self.meta.marks().of_node(node));
        let answer = self.status_if_current(node, &peer, seen, patience).await?;
        if answer.is_none() && began.elapsed() > patience + OVERSLEPT {
            return Ok(Answer::Unfit);
        }
        answer.as_ref().map(|status| marks.compare(node, status)).transpose()?;
        let is_behind = |status: &&NodeStatus| status.is_rewound || status.boot < entry.boot;
        let rewound = answer.as_ref().filter(is_behind).map(|status| status.boot);
        marks.set_rewound(node, rewound.is_some());
        let trouble = match &answer {
            None => Some("it does not answer"),
            Some(_) if rewound.is_some() => Some("its store is an old copy"),
            Some(status) if status.roster_version > self.meta.cluster().map.roster_version => {
                Some("it knows of changes that the restored metadata lacks")
            }
            Some(status) => status.failure.as_deref(),
        };
        let status = answer.clone().filter(|_| trouble.is_none());
        if let Some(status) = &status {
            self.hear_out(node, status).await?;
        }
        status.as_ref().map(|status| marks.remember(node, status.mark)).transpose()?;
        let has_restarted = status.as_ref().is_some_and(|status| status.boot != entry.boot);
        if entry.state != NodeState::Down && (trouble.is_some() || has_restarted) {
            tracing::warn!("Node {node} is marked down: {}.", trouble.unwrap_or("it has restarted"));
            self.meta.update_cluster(|next| next.mark_down(node, cluster.map.epoch)).await?;
        }
        // Clients that have lost their leases rely on the nodes to know the epoch.
        if status.as_ref().is_some_and(|status| status.epoch < cluster.map.epoch)
            && entry.state.is_readable()
            && !has_restarted
        {
            let _told_or_tried_again = timeout(
                PROBE_INTERVAL,
                self.driver.maintenance().call(
                    &peer,
                    node,
                    Route { epoch: cluster.map.epoch, boot: entry.boot },
                    Operation::Notify,
                ),
            )
            .await;
        }
        // Without a mark, only the count of starts gives a copy away, and that could climb.
        if let Some(boot) = rewound.filter(|_| seen.is_none()) {
            self.meta.update_cluster(|next| next.disown_old_copy(node, boot)).await?;
        }
        let mut probes = self.probes.lock();
        let probe = probes.entry(node).or_default();
        if probe
            .status
            .as_ref()
            .zip(status.as_ref())
            .is_some_and(|(old, new)| old.client_requests != new.client_requests)
        {
            probe.served_clients = Some(Instant::now());
        }
        probe.status.clone_from(&status);
        Ok(status
            .map(|status| Answer::Fit(Box::new(status)))
            .or(rewound.map(Answer::Rewound))
            .unwrap_or(Answer::Unfit))
    }

    /// The node counts as rewound if it has never been at `seen`, or at a mark that another node remembers.
    async fn status_if_current(
        &self,
        node: NodeId,
        peer: &Peer,
        seen: Option<Mark>,
        patience: Duration,
    ) -> Result<Option<NodeStatus>> {
        if let Some(heard) = self.meta.marks().hearsay_of(node) {
            match self.driver.maintenance().status(peer, Some(heard), patience).await {
                Some(status) if !status.is_rewound && status.failure.is_none() => {
                    self.meta.marks().confirm_hearsay(node, heard)?
                }
                answer => return Ok(answer),
            }
        }
        Ok(self.driver.maintenance().status(peer, seen, patience).await)
    }

    /// A node that was away during a restore may be alone in knowing that others are old copies.
    async fn hear_out(&self, node: NodeId, status: &NodeStatus) -> Result<()> {
        let is_heard = self.heard_out.lock().get(&node) == Some(&status.boot);
        if !is_heard && self.meta.marks().is_from_before_restore(status)? {
            let map = &self.meta.cluster().map;
            let asking = timeout(
                PROBE_PATIENCE,
                self.nodes.administer(map, node, status.boot, node_calls::get_marks()),
            );
            let remembered = asking.await.map_err(|_| Error::Unavailable)??;
            self.meta.marks().hear(remembered.unwrap_or_default().nodes)?;
            self.meta.sync().await?;
        }
        self.heard_out.lock().insert(node, status.boot);
        Ok(())
    }

    pub fn status_of(&self, node: NodeId) -> Option<NodeStatus> {
        // The node may have been replaced since it was probed.
        let boot = self.meta.cluster().map.node(node).filter(|entry| entry.duty != Duty::Retired)?.boot;
        self.probes.lock().get(&node)?.status.clone().filter(|status| status.boot >= boot)
    }

    /// How many nodes have been probed since this process started.
    pub fn probed_count(&self) -> usize {
        self.probes.lock().len()
    }

    pub fn are_clients_busy(&self) -> bool {
        self.probes
            .lock()
            .values()
            .filter_map(|probe| probe.served_clients)
            .any(|when| when.elapsed() < BUSY_SPELL)
    }
}
