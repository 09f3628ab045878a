//! Letting writes leave a slow node out, for as long as clients keep asking.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use stripefs_wire::{NodeId, SessionId};
use tokio::time::Instant;

use super::cluster::ClusterKeeper;
use super::store::Store;
use crate::{Result, invalid};

/// Longer rides out more pauses in writing, and is slower to restore redundancy.
const BYPASS_LIFE: Duration = Duration::from_secs(2);
/// Time for the node to join, and for whoever needed its blocks to get them.
const VETO_LIFE: Duration = Duration::from_secs(10);

#[derive(Clone, Copy)]
struct Request {
    is_wanted: bool,
    until: Instant,
}

pub struct Bypasses {
    store: Arc<Store>,
    keeper: Arc<ClusterKeeper>,
    requests: Mutex<BTreeMap<NodeId, Request>>,
}

impl Bypasses {
    pub fn new(store: Arc<Store>, keeper: Arc<ClusterKeeper>) -> Self {
        Self { store, keeper, requests: Mutex::default() }
    }

    /// Whether a bypass of `node` is wanted or vetoed, if either.
    fn bypass_request(&self, node: NodeId) -> Option<bool> {
        let request = self.requests.lock().get(&node).copied()?;
        (Instant::now() < request.until).then_some(request.is_wanted)
    }

    pub async fn request_bypass(&self, session: SessionId, node: NodeId, is_wanted: bool) -> Result<()> {
        self.store.memory.lock().sessions.check(session)?;
        self.store.cluster().map.node(node).ok_or(invalid("there is no such node"))?;
        if is_wanted && self.bypass_request(node) == Some(false) {
            return Ok(());
        }
        let until = Instant::now() + if is_wanted { BYPASS_LIFE } else { VETO_LIFE };
        self.requests.lock().insert(node, Request { is_wanted, until });
        // Writes would wait for a silent client's lease, which is worse than waiting for the node.
        if is_wanted && !self.store.memory.lock().sessions.is_any_silent() {
            self.keeper.update_cluster(|cluster| cluster.begin_bypass(node)).await?;
        }
        Ok(())
    }

    /// Whether a node is bypassed, and should no longer be.
    pub fn is_bypass_over(&self, node: NodeId) -> bool {
        let cluster = self.store.cluster();
        cluster.map.is_bypassed(node) && !(self.bypass_request(node) == Some(true) && cluster.can_spare(node))
    }
}
