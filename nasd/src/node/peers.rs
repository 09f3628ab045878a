//! What a node does with its peers to mask a slow disk: gossip, probing itself, and placing blocks.

use std::collections::BTreeMap;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::join_all;
use futures_util::stream::FuturesUnordered;
use stripefs_cache::{Delivery, Gossip, PERIOD, Request};
use stripefs_wire::block::MAX_REQUEST_BYTES;
use stripefs_wire::masking::{Masking, PeerOperation, Report};
use stripefs_wire::node::{Answer, NodeReply, NodeRequest, Operation, Refusal};
use stripefs_wire::{Identity, Latest, NodeId, Peer, Transport};
use tokio::time::{Instant, sleep, timeout};

use super::{Node, Outcome};

const PEER_PATIENCE: Duration = Duration::from_secs(1);
/// With no clients and no news, gossip is this many times rarer.
const IDLE_FACTOR: u32 = 10;
/// After a slow probe, the disk is left alone this many times as long, within the limit.
const PROBE_REST_FACTOR: u32 = 4;
const LONGEST_PROBE_REST: Duration = Duration::from_secs(2);
const PROBE_GAP: Duration = Duration::from_millis(25);
/// How long a client's complaint shows in the node's status.
const COMPLAINT_LIFE: Duration = Duration::from_secs(1);

struct Peers<'a> {
    transport: &'a dyn Transport,
    addresses: &'a [String],
}

impl Peers<'_> {
    /// Nothing depends on these messages, so a failure needs no handling but to go on.
    async fn call(&self, node: NodeId, operation: PeerOperation) -> Option<NodeReply> {
        let address = self.addresses.get(node.0 as usize).filter(|address| !address.is_empty())?;
        let peer = Peer { address: address.clone(), identity: Identity::Node(node) };
        let mut request = NodeRequest::from(Operation::Peer(operation));
        let reply = stripefs_wire::call(self.transport, &peer, &mut request, PEER_PATIENCE).await;
        reply.inspect_err(|error| tracing::debug!("Node {node} did not answer: {error}.")).ok()
    }
}

impl Node {
    pub(super) async fn mask(&self, transport: &dyn Transport, addresses: &[String]) {
        if self.config.masking == Masking::Off {
            return;
        }
        let (peers, neighbours) = (Peers { transport, addresses }, self.state.lock().gossip.neighbours());
        // One timer paces everything, so that an idle node seldom wakes.
        let periods = Latest::new(0);
        let turns = (0..)
            .zip(&neighbours)
            .map(|(turn, node)| self.gossip_with(&peers, *node, &periods, turn, neighbours.len() as u64));
        tokio::join!(self.report(&periods), join_all(turns), self.probe_disk(&periods), self.deliver(&peers));
    }

    async fn await_next_period(&self) {
        sleep(PERIOD).await;
        let is_quiet = Some(self.state.lock()).is_some_and(|state| {
            !state.gossip.has_news()
                && state.gossip.own().slowness.is_none()
                && state.credits.queued_bytes() == 0
        });
        if is_quiet {
            let _stirred_or_due = timeout(PERIOD * (IDLE_FACTOR - 1), self.stirred.notified()).await;
        }
    }

    async fn report(&self, periods: &Latest<u64>) {
        loop {
            self.await_next_period().await;
            periods.update(|count| *count += 1);
            let (bandwidth, now) = (self.disk.perceived_bandwidth(), Instant::now().into_std());
            let (state, meter) = (&mut *self.state.lock(), &mut *self.disk.meter.lock());
            meter.miss_cost.judge(&state.gossip.peers(), meter.silence(), now);
            let (miss_micros, slowness) = (meter.miss_cost.micros(), meter.miss_cost.slowness());
            if slowness.is_some() != state.gossip.own().slowness.is_some() {
                state.slow_since = slowness.map(|_| Instant::now());
                match slowness {
                    Some(times) => tracing::info!("The disk takes {times} times as long as its peers'."),
                    None => tracing::info!("The disk is as fast as its peers' again."),
                }
            }
            let update = |own: &mut Report| {
                (own.perceived_bandwidth, own.miss_micros, own.slowness) = (bandwidth, miss_micros, slowness);
            };
            state.gossip.renew(update, now);
            state.index.cache.steer(state.gossip.own(), &state.gossip.peers());
            state.slow_nodes = state.gossip.slow_nodes();
        }
    }

    /// The neighbours take turns, so a node starts one exchange in each period.
    async fn gossip_with(
        &self,
        peers: &Peers<'_>,
        neighbour: NodeId,
        periods: &Latest<u64>,
        turn: u64,
        turns: u64,
    ) {
        loop {
            let last = periods.get();
            periods.wait_for(|count| *count > last && count % turns == turn).await;
            let message = self.state.lock().gossip.message(Instant::now().into_std());
            if let Some(NodeReply { result: Ok(Answer::Reports(reports)), .. }) =
                peers.call(neighbour, PeerOperation::Gossip(message)).await
            {
                self.hear(&mut self.state.lock().gossip, reports);
            }
        }
    }

    fn hear(&self, gossip: &mut Gossip, reports: Vec<Report>) {
        gossip.hear(reports, Instant::now().into_std());
        if gossip.has_news() {
            self.stirred.notify_one();
        }
    }

    /// Clients avoid a slow node, so only its own reads can show that it has recovered.
    async fn probe_disk(&self, periods: &Latest<u64>) {
        if self.config.masking == Masking::Paper {
            return;
        }
        loop {
            let probe = self.disk.meter.lock().miss_cost.probe(Instant::now().into_std());
            let Some((request, healthy)) = probe else {
                let last = periods.get();
                periods.wait_for(|count| *count > last).await;
                continue;
            };
            let began = Instant::now();
            let last = self.read_sample(request).await;
            let rest = if last <= healthy { Duration::ZERO } else { began.elapsed() * PROBE_REST_FACTOR };
            sleep(rest.clamp(PROBE_GAP, LONGEST_PROBE_REST)).await;
        }
    }

    /// Reads some blocks as `request` did, and returns how long that took.
    async fn read_sample(&self, Request { blocks, is_sequential }: Request) -> Duration {
        let (end, serial) = {
            let state = self.state.lock();
            (state.index.space.frontier().min(crate::store::SEGMENT_BLOCKS), state.gossip.own().serial.1)
        };
        let start = 1 + serial.wrapping_mul(0x9e37_79b9_7f4a_7c15) % end.saturating_sub(blocks).max(1);
        let lead_in = is_sequential.then_some(start - 1..start);
        let mut took = Duration::MAX;
        for range in lead_in.into_iter().chain(std::iter::once(start..start + blocks)) {
            let began = Instant::now();
            // The blocks may hold nothing. An error in any that do is met by whoever reads them.
            if let Err(error) = self.disk.read(range).await {
                tracing::debug!("A probe of the disk failed: {error}.");
            }
            took = began.elapsed();
        }
        took
    }

    /// Sends evicted blocks and invalidations, within the credit that each peer has granted.
    async fn deliver(&self, peers: &Peers<'_>) {
        // For each peer, its grant and the bytes on their way to it.
        let mut credits = BTreeMap::<NodeId, (u64, u64)>::new();
        let mut sending = FuturesUnordered::new();
        let first_grant = (MAX_REQUEST_BYTES as u64, 0);
        loop {
            let credit = |node| {
                let (granted, used) = credits.get(&node).copied().unwrap_or(first_grant);
                granted.saturating_sub(used)
            };
            let delivery = self.state.lock().index.cache.next_delivery(credit);
            if let Some(Delivery { holder, runs, invalid }) = delivery {
                let names: Vec<_> = runs.iter().map(|run| run.name).collect();
                let bytes = names.iter().map(|name| name.rows.bytes() as u64).sum::<u64>().max(4096);
                credits.entry(holder).or_insert(first_grant).1 += bytes;
                sending.push(async move {
                    (holder, names, bytes, peers.call(holder, PeerOperation::Place { runs, invalid }).await)
                });
                continue;
            }
            tokio::select! {
                biased;
                Some((holder, names, bytes, reply)) = sending.next() => {
                    let (granted, used) = credits.entry(holder).or_insert(first_grant);
                    *used -= bytes;
                    *granted = reply.as_ref().map_or(0, |reply| reply.credit_bytes).max(first_grant.0);
                    if reply.is_some_and(|reply| reply.result.is_ok()) {
                        let cache = &mut self.state.lock().index.cache;
                        names.into_iter().for_each(|name| cache.delivered(holder, name));
                    }
                }
                () = self.has_deliveries.notified() => {}
            }
        }
    }

    pub(super) fn answer_peer(&self, caller: Identity, operation: PeerOperation) -> Outcome {
        let Identity::Node(peer) = caller else { return Err(Refusal::Forbidden) };
        if self.config.masking == Masking::Off || peer == self.config.id {
            return Err(Refusal::Invalid("this node takes no part in the global cache".into()));
        }
        let (mut state, now) = (self.state.lock(), Instant::now().into_std());
        match operation {
            PeerOperation::Gossip(reports) => {
                let answer = state.gossip.message(now);
                self.hear(&mut state.gossip, reports);
                Ok(Answer::Reports(answer))
            }
            PeerOperation::Place { runs, invalid } => {
                state.index.cache.host(peer, runs, &invalid);
                Ok(Answer::Done)
            }
        }
    }

    pub(super) fn note_probe(&self, seems_slow: bool) -> Answer {
        if seems_slow {
            let (complaints, now) = (&mut self.state.lock().complaints, Instant::now());
            let since = complaints.take().filter(|spell| now < spell.end).map_or(now, |spell| spell.start);
            *complaints = Some(since..now + COMPLAINT_LIFE);
        }
        Answer::Done
    }
}
