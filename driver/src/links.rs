//! Calls to nodes: credits, notices that ride along, and noticing that a node has failed.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use stripefs_layout::{Availability, Cost, Positions};
use stripefs_wire::block::{BLOCK_BYTES, MAX_POSITIONS, MAX_REQUEST_ROWS};
use stripefs_wire::map::{ClusterMap, NodeState};
use stripefs_wire::marks::Mark;
use stripefs_wire::masking::Masking;
use stripefs_wire::meta::{LeaveOut, MetaOperation};
use stripefs_wire::node::{
    Answer, MAX_LIST_ENTRIES, NodeReply, NodeRequest, NodeStatus, Operation, Refusal, Route, Secured, Settled,
};
use stripefs_wire::node_calls::{self, NodeCall};
use stripefs_wire::{
    Boot, Call, CallError, Epoch, HybridClock, NodeId, ObjectId, Peer, Timestamp, Transport, WrongAnswer,
};
use tokio::sync::{Notify, Semaphore};
use tokio::time::{Instant, sleep, timeout};

use crate::session::Session;
use crate::speeds::Speeds;
use crate::stripe::Stripe;

/// A node that takes longer than this over one request, queueing included, counts as failed.
const CALL_PATIENCE: Duration = Duration::from_secs(12);
const PROBE_PATIENCE: Duration = Duration::from_millis(200);
/// How long a node is avoided on this client's word alone.
const SUSPICION_LIFE: Duration = Duration::from_secs(2);
/// Always enough for the largest request. A credit is a block.
const LEAST_CREDITS: usize = MAX_REQUEST_ROWS as usize + 1;
const MOST_CREDITS: usize = 4096;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum LinkError {
    /// The node gave no answer, has restarted, or has lost its disk.
    Failed,
    /// The node is slow, and the layout now does without it.
    Bypassed,
    Refused(Refusal),
    WrongAnswer(WrongAnswer),
}

/// News of a write, which rides along with any request.
#[derive(Clone, Copy)]
pub(crate) enum Notice {
    Settled(Settled),
    Secured(Secured),
}

pub(crate) struct Links {
    transport: Arc<dyn Transport>,
    session: Arc<Session>,
    clock: HybridClock,
    links: Mutex<BTreeMap<NodeId, Arc<Link>>>,
    has_suspects: Notify,
    speeds: Mutex<Speeds>,
    probes_wanted: Notify,
    /// Releases of the pre-writes that bypassed nodes may hold.
    abandoned: Mutex<Vec<(NodeId, Operation)>>,
    has_abandoned: Notify,
}

/// Counts a request against its node for as long as it lives.
struct Backlog<'a>(&'a Mutex<Speeds>, NodeId, i64);

impl Drop for Backlog<'_> {
    fn drop(&mut self) {
        self.0.lock().add_backlog(self.1, -self.2, Instant::now());
    }
}

struct Link {
    lanes: [Semaphore; 2],
    state: Mutex<LinkState>,
}

#[derive(Default)]
struct LinkState {
    credits: [usize; 2],
    /// Notices mean something only to the start that took the writes.
    notices: Vec<(Boot, Notice)>,
    suspicion: Option<Suspicion>,
    /// As its last answer had it.
    is_roomy: bool,
    log_share: u8,
}

#[derive(Clone, Copy)]
struct Suspicion {
    epoch: Epoch,
    raised: Instant,
    is_reported: bool,
}

impl Link {
    fn set_credit(&self, bytes: u64) {
        let target = (bytes as usize / BLOCK_BYTES).clamp(LEAST_CREDITS, MOST_CREDITS);
        for (lane, credits) in self.lanes.iter().zip(&mut self.state.lock().credits) {
            if target > *credits {
                lane.add_permits(target - std::mem::replace(credits, target));
            } else if target < *credits {
                *credits -= lane.forget_permits(*credits - target);
            }
        }
    }

    fn take_notices(&self, boot: Boot, request: &mut NodeRequest) {
        let notices = &mut self.state.lock().notices;
        let taken = notices.drain(..notices.len().min(MAX_LIST_ENTRIES));
        for (_, notice) in taken.filter(|(meant_for, _)| *meant_for == boot) {
            match notice {
                Notice::Settled(notice) => request.settled.push(notice),
                Notice::Secured(notice) => request.secured.push(notice),
            }
        }
    }

    fn note_room(&self, reply: &NodeReply) {
        let state = &mut *self.state.lock();
        (state.is_roomy, state.log_share) = (reply.is_roomy, reply.log_share);
    }
}

impl Links {
    pub fn new(transport: Arc<dyn Transport>, session: Arc<Session>, clock: HybridClock) -> Self {
        Self {
            transport,
            session,
            clock,
            links: Mutex::default(),
            has_suspects: Notify::new(),
            speeds: Mutex::default(),
            probes_wanted: Notify::new(),
            abandoned: Mutex::default(),
            has_abandoned: Notify::new(),
        }
    }

    /// Later than all that the nodes have told of.
    pub fn next_timestamp(&self) -> Timestamp {
        self.clock.next()
    }

    fn link(&self, node: NodeId) -> Arc<Link> {
        let new = || {
            let link = Link { lanes: [Semaphore::new(0), Semaphore::new(0)], state: Mutex::default() };
            link.set_credit(0);
            Arc::new(link)
        };
        self.links.lock().entry(node).or_insert_with(new).clone()
    }

    /// Calls a node as `map` knows it, giving up if a later map says that it has gone, or that
    /// layouts with `spare_units` do without it.
    pub async fn call<T>(
        &self,
        map: &ClusterMap,
        node: NodeId,
        spare_units: usize,
        call: impl Into<NodeCall<T>>,
    ) -> Result<T, LinkError> {
        let Call { request, reader } = call.into();
        reader.read(self.send(map, node, spare_units, request).await?).map_err(LinkError::WrongAnswer)
    }

    async fn send(
        &self,
        map: &ClusterMap,
        node: NodeId,
        spare_units: usize,
        operation: Operation,
    ) -> Result<Answer, LinkError> {
        let (Some(entry), Some(peer)) = (map.node(node), map.peer(node)) else {
            return Err(LinkError::Failed);
        };
        let has_gone = |later: &ClusterMap| {
            let now = later.presence(node, spare_units);
            later.epoch > map.epoch && (now.state == NodeState::Down || now.boot != entry.boot)
        };
        let blocks = operation.cost().map_or(0, |(_, bytes)| bytes as i64 / BLOCK_BYTES as i64);
        self.speeds.lock().add_backlog(node, blocks, Instant::now());
        let _backlog = Backlog(&self.speeds, node, blocks);
        let result = tokio::select! {
            biased;
            result = self.send_at(&peer, node, Route { epoch: map.epoch, boot: entry.boot }, operation) => result,
            later = self.session.lease_where(|lease| has_gone(&lease.map)) => {
                Err(if later.map.is_bypassed(node) { LinkError::Bypassed } else { LinkError::Failed })
            }
        };
        if matches!(result, Err(LinkError::Failed)) {
            let suspicion = Suspicion { epoch: map.epoch, raised: Instant::now(), is_reported: false };
            self.link(node).state.lock().suspicion = Some(suspicion);
            self.has_suspects.notify_one();
        }
        result
    }

    pub async fn send_at(
        &self,
        peer: &Peer,
        node: NodeId,
        route: Route,
        operation: Operation,
    ) -> Result<Answer, LinkError> {
        let link = self.link(node);
        let answer = timeout(CALL_PATIENCE, async {
            let _credit = match operation.cost() {
                Some((lane, bytes)) => {
                    link.lanes[lane as usize].acquire_many((bytes / BLOCK_BYTES as u64) as u32).await.ok()
                }
                None => None,
            };
            let mut request =
                NodeRequest { route: Some(route), seen: self.session.mark_of(node), ..operation.into() };
            // Notices that do not arrive only leave work for the healer.
            link.take_notices(route.boot, &mut request);
            let (mut may_reconnect, mut pause) = (true, Duration::from_millis(1));
            loop {
                let sent = Instant::now();
                match stripefs_wire::call::<NodeReply>(&*self.transport, peer, &mut request, CALL_PATIENCE)
                    .await
                {
                    Ok(reply) => {
                        link.set_credit(reply.credit_bytes);
                        link.note_room(&reply);
                        self.clock.observe(Timestamp { nanos: reply.newest_nanos, ..Timestamp::ZERO });
                        if let Err(Refusal::Late(newest)) = reply.result {
                            self.clock.observe(newest);
                        }
                        // A lock manager makes clients wait for each other.
                        if !matches!(request.operation, Operation::Lock { .. }) {
                            self.note_answer(node, sent, Some(&reply));
                        }
                        if !matches!(reply.result, Err(Refusal::Busy)) {
                            return Ok(reply.result);
                        }
                        pause = (pause * 2).min(Duration::from_millis(100));
                        sleep(pause).await;
                    }
                    // The connection may have died of a pause in this process.
                    Err(CallError::Unreachable(_)) if std::mem::take(&mut may_reconnect) => {}
                    Err(error) => return Err(error),
                }
            }
        });
        let cause = match answer.await {
            Ok(Ok(Ok(answer))) => return Ok(answer),
            Ok(Ok(Err(refusal @ (Refusal::Restarted | Refusal::Rewound | Refusal::Failed(_))))) => {
                refusal.to_string()
            }
            Ok(Ok(Err(refusal))) => return Err(LinkError::Refused(refusal)),
            Ok(Err(error)) => error.to_string(),
            Err(_) => "timed out".into(),
        };
        if !self.is_suspected(&self.session.latest().map, node) {
            tracing::warn!("A request to node {node} failed: {cause}.");
        }
        Err(LinkError::Failed)
    }

    /// Without a reply, the wait was given up.
    fn note_answer(&self, node: NodeId, sent: Instant, reply: Option<&NodeReply>) {
        if self.session.latest().map.policy.masking == Masking::Full {
            let (mut speeds, now) = (self.speeds.lock(), Instant::now());
            reply.inspect(|reply| speeds.told(node, &reply.slow_nodes, now));
            if speeds.answered(node, sent, now) {
                self.probes_wanted.notify_one();
            }
        }
    }

    /// What it costs to read each of `nodes`.
    fn costs(&self, nodes: &[NodeId]) -> [Cost; MAX_POSITIONS] {
        let (mut speeds, now) = (self.speeds.lock(), Instant::now());
        std::array::from_fn(|position| {
            nodes.get(position).map(|node| speeds.cost(*node, now)).unwrap_or_default()
        })
    }

    pub fn is_lastingly_slow(&self, node: NodeId) -> bool {
        self.speeds.lock().is_lastingly_slow(node, Instant::now())
    }

    /// Has a node probed for a while, since a request that was dropped cannot time it.
    pub fn watch(&self, node: NodeId) {
        self.speeds.lock().watch(node, Instant::now());
        self.probes_wanted.notify_one();
    }

    /// Waits until there are some, and says of each whether it seems slow.
    pub async fn nodes_to_probe(&self) -> Vec<(NodeId, bool)> {
        loop {
            let nodes = self.speeds.lock().to_probe(Instant::now());
            if !nodes.is_empty() {
                return nodes;
            }
            self.probes_wanted.notified().await;
        }
    }

    pub async fn probe(&self, map: &ClusterMap, node: NodeId, seems_slow: bool) {
        let (Some(peer), sent) = (map.peer(node), Instant::now()) else { return };
        let mut request = NodeRequest::from(Operation::Probe { seems_slow });
        let reply =
            stripefs_wire::call::<NodeReply>(&*self.transport, &peer, &mut request, PROBE_PATIENCE).await;
        self.note_answer(node, sent, reply.as_ref().ok());
    }

    /// Has a pre-write withdrawn without waiting for its node.
    pub fn abandon(&self, node: NodeId, object: ObjectId, timestamp: Timestamp) {
        self.abandoned.lock().push((node, Operation::Release { object, timestamp }));
        self.has_abandoned.notify_one();
    }

    /// A pre-write that is not withdrawn expires, and only delays its node's return. Never returns.
    pub async fn release_abandoned(&self) {
        loop {
            self.has_abandoned.notified().await;
            let (releases, lease) = (std::mem::take(&mut *self.abandoned.lock()), self.session.latest());
            join_all(releases.into_iter().map(|(node, release)| self.call(&lease.map, node, 0, release)))
                .await;
        }
    }

    /// Asks a node how it is, in whatever state the map has it.
    pub async fn status(&self, peer: &Peer, seen: Option<Mark>, patience: Duration) -> Option<NodeStatus> {
        node_calls::ask_status(&*self.transport, peer, seen, patience).await
    }

    /// Whether some nodes have been heard from, and all of those that are in use have ample room.
    pub fn are_all_roomy(&self) -> bool {
        let (map, links) = (&self.session.latest().map, self.links.lock());
        !links.is_empty()
            && links.iter().all(|(node, link)| link.state.lock().is_roomy || !map.state(*node).is_readable())
    }

    /// Whether each of `nodes` had ample room when it last answered.
    pub fn are_roomy(&self, nodes: &[NodeId]) -> bool {
        nodes.iter().all(|node| self.link(*node).state.lock().is_roomy)
    }

    /// How many of every 255 small writes to log, by the fullest of `nodes`. None until each has been heard from.
    pub fn log_share(&self, nodes: &[NodeId]) -> u8 {
        nodes.iter().map(|node| self.link(*node).state.lock().log_share).min().unwrap_or(0)
    }

    pub fn is_suspected(&self, map: &ClusterMap, node: NodeId) -> bool {
        let suspicion = self.links.lock().get(&node).and_then(|link| link.state.lock().suspicion);
        suspicion.is_some_and(|suspicion| {
            suspicion.raised.elapsed() < SUSPICION_LIFE
                && map.node(node).is_some_and(|entry| entry.since <= suspicion.epoch)
        })
    }

    pub fn suspected(&self, stripe: &Stripe) -> Positions {
        let is_suspected = |position: &usize| self.is_suspected(&stripe.lease.map, stripe.nodes[*position]);
        (0..stripe.nodes.len()).filter(is_suspected).collect::<Positions>() - stripe.absent()
    }

    pub fn is_leased(&self, stripe: &Stripe) -> bool {
        self.session.is_valid(&stripe.lease)
    }

    pub fn availability(&self, stripe: &Stripe, erased: Positions) -> Availability {
        let joining = stripe.positions_where(|state| state == NodeState::Joining);
        let (unreadable, costs) = (joining | erased | self.suspected(stripe), self.costs(&stripe.nodes));
        let (bypassed, stood_in_for) = (stripe.bypassed(), stripe.stood_in_for());
        Availability { absent: stripe.absent(), unreadable, bypassed, stood_in_for, costs }
    }

    /// Asks for suspected nodes to be marked down. Never returns.
    pub async fn report_suspects(&self) {
        loop {
            self.has_suspects.notified().await;
            let links = self.links.lock().clone();
            for (node, link) in links {
                let unreported =
                    link.state.lock().suspicion.as_mut().filter(|suspicion| !suspicion.is_reported).map(
                        |suspicion| {
                            suspicion.is_reported = true;
                            LeaveOut { node, epoch: suspicion.epoch, witnesses: Vec::new(), copies: 0 }
                        },
                    );
                if let Some(request) = unreported
                    && let Err(error) = self.session.call(MetaOperation::LeaveOut(request)).await
                {
                    tracing::warn!("Cannot report that node {node} has failed: {error}.");
                }
            }
        }
    }

    pub fn queue_notice(&self, node: NodeId, boot: Boot, notice: Notice) {
        self.link(node).state.lock().notices.push((boot, notice));
    }

    /// Delivers the notices that no other request has carried.
    pub async fn flush_notices(&self) {
        let (lease, links) = (self.session.latest(), self.links.lock().clone());
        let flush = async |(node, link): (NodeId, Arc<Link>)| {
            while !link.state.lock().notices.is_empty() {
                let is_usable =
                    lease.map.state(node) != NodeState::Down && !self.is_suspected(&lease.map, node);
                if !is_usable || self.call(&lease.map, node, 0, Operation::Notify).await.is_err() {
                    link.state.lock().notices.clear();
                }
            }
        };
        join_all(links.into_iter().map(flush)).await;
    }
}
