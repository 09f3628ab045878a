//! The background side of going around slow nodes: probing them, and having writes leave them out.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use stripefs_layout::{Availability, Positions};
use stripefs_wire::NodeId;
use stripefs_wire::map::NodeState;
use stripefs_wire::meta::MetaOperation;
use tokio::sync::Notify;
use tokio::time::sleep;

use crate::Result;
use crate::failure::Failure;
use crate::links::Links;
use crate::session::Session;
use crate::stripe::Stripe;

const PROBE_INTERVAL: Duration = Duration::from_millis(30);
/// Well within the time after which a bypass lapses.
const BYPASS_RENEWAL: Duration = Duration::from_millis(250);

/// Has the stripe's bypassed nodes brought back. Returns the failure that waits for the next map.
pub(crate) async fn end_bypass(session: &Session, stripe: &Stripe) -> Result<Failure> {
    for node in stripe.nodes_at(stripe.bypassed()) {
        session.call(MetaOperation::EndBypass(node)).await?;
    }
    Ok(Failure::OldEpoch(stripe.lease.map.epoch))
}

pub(crate) struct Masker {
    session: Arc<Session>,
    links: Arc<Links>,
    /// The slow nodes that writes have met since the metadata service was last asked.
    to_bypass: Mutex<BTreeSet<NodeId>>,
    bypass_wanted: Notify,
}

impl Masker {
    pub fn new(session: Arc<Session>, links: Arc<Links>) -> Self {
        Self { session, links, to_bypass: Mutex::default(), bypass_wanted: Notify::new() }
    }

    /// Asks for the slow nodes among `touched` to be left out of writes, if the stripe can spare them all.
    pub fn request_bypass(&self, stripe: &Stripe, touched: Positions, availability: &Availability) {
        let is_slow = |position: &usize| availability.costs[*position].slowness.is_some();
        let slow: Positions = (0..stripe.nodes.len()).filter(is_slow).collect();
        let mut nodes = stripe.nodes_at(slow & touched);
        nodes.retain(|node| stripe.lease.map.is_bypassed(*node) || self.links.is_lastingly_slow(*node));
        if !nodes.is_empty() && stripe.can_spare(slow) {
            self.to_bypass.lock().extend(nodes);
            self.bypass_wanted.notify_one();
        }
    }

    /// Never returns.
    pub async fn mask_slow_nodes(&self) {
        tokio::join!(self.probe_slow_nodes(), self.send_bypass_requests(), self.links.release_abandoned());
    }

    async fn probe_slow_nodes(&self) {
        loop {
            let (nodes, lease) = (self.links.nodes_to_probe().await, self.session.latest());
            let present = nodes.into_iter().filter(|(node, _)| lease.map.state(*node) != NodeState::Down);
            join_all(present.map(|(node, seems_slow)| self.links.probe(&lease.map, node, seems_slow))).await;
            sleep(PROBE_INTERVAL).await;
        }
    }

    async fn send_bypass_requests(&self) {
        loop {
            self.bypass_wanted.notified().await;
            let nodes = std::mem::take(&mut *self.to_bypass.lock());
            for node in nodes {
                if let Err(error) = self.session.call(MetaOperation::Bypass(node)).await {
                    tracing::debug!("Writes will go on waiting for slow node {node}: {error}.");
                }
            }
            sleep(BYPASS_RENEWAL).await;
        }
    }
}
