//! How much room the nodes have, and whether enough of them are fit to take a write.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use stripefs_wire::NodeId;
use stripefs_wire::map::{ClusterMap, Duty, NodeState};
use stripefs_wire::node::NodeStatus;
use tokio::time::{Instant, sleep};

use crate::file::File;
use crate::links::Links;
use crate::session::Session;

const STATUS_PATIENCE: Duration = Duration::from_secs(2);
/// How long logs may take to shrink at all.
const FOLDING_PATIENCE: Duration = Duration::from_secs(3);
const FOLDING_POLL: Duration = Duration::from_millis(200);

/// The space on all nodes together, before redundancy.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    pub capacity_bytes: u64,
    pub used_bytes: u64,
}

pub(crate) struct Capacity {
    pub session: Arc<Session>,
    pub links: Arc<Links>,
}

impl Capacity {
    pub fn expects_success(&self, file: &File) -> bool {
        let map = &self.session.latest().map;
        let is_fit = |node: NodeId| map.state(node).is_readable() && !self.links.is_suspected(map, node);
        // A file that has no group yet may be given any.
        map.node_ids().filter(|node| map.duty(*node) != Duty::Retired && !is_fit(*node)).count()
            <= file.layout.check_units()
            && self.links.are_all_roomy()
    }

    /// Waits while the healer is freeing room by folding the logs of nodes that need it, or by relieving stand-ins.
    pub async fn await_folding(&self, deadline: Instant) {
        let (mut least, mut given_up_at) = (u64::MAX, deadline);
        loop {
            let statuses = self.statuses(&self.session.latest().map).await;
            let filling = statuses.iter().filter(|status| status.is_log_filling());
            let spares = statuses.iter().map(|status| status.stand_in_bytes);
            let logged = filling.map(|status| status.logged_bytes).chain(spares).fold(0, u64::saturating_add);
            // Spares go only when their node lacks nothing more.
            let stale = statuses.iter().map(|status| status.stale_rows).filter(|_| logged > 0);
            let logged = stale.fold(logged, u64::saturating_add);
            if logged < least {
                (least, given_up_at) = (logged, deadline.min(Instant::now() + FOLDING_PATIENCE));
            }
            if logged == 0 || Instant::now() >= given_up_at {
                return;
            }
            sleep(FOLDING_POLL).await;
        }
    }

    async fn statuses(&self, map: &ClusterMap) -> Vec<NodeStatus> {
        let peers: Vec<_> = map
            .serving()
            .filter(|node| map.state(*node) != NodeState::Down)
            .filter_map(|node| map.peer(node))
            .collect();
        join_all(peers.iter().map(|peer| self.links.status(peer, None, STATUS_PATIENCE)))
            .await
            .into_iter()
            .flatten()
            .collect()
    }

    /// Nodes that do not answer are taken to be like those that do.
    pub async fn usage(&self) -> Usage {
        self.links.flush_notices().await;
        let map = &self.session.latest().map;
        let statuses = self.statuses(map).await;
        let scaled = |sum: u128| {
            (sum * map.serving().count() as u128 / statuses.len().max(1) as u128).min(u64::MAX.into()) as u64
        };
        Usage {
            capacity_bytes: scaled(statuses.iter().map(|status| u128::from(status.capacity_bytes)).sum()),
            used_bytes: scaled(
                statuses.iter().map(|status| u128::from(status.used_bytes.min(status.capacity_bytes))).sum(),
            ),
        }
    }
}
