//! Waiting for nodes that have just been started.

use std::time::Duration;

use futures_util::future::join_all;
use stripefs_wire::map::{Duty, NodeState};
use tokio::time::{Instant, sleep};

use crate::remote::Remote;

/// The mount works while nodes join. Waiting a little lets `status` show them up at once.
const JOIN_PATIENCE: Duration = Duration::from_secs(3);

/// Waits a little for the nodes that are running to be up.
pub async fn await_joins(remote: &Remote<'_>) {
    let deadline = Instant::now() + JOIN_PATIENCE;
    let statuses = join_all(remote.node_ids().map(|node| remote.node_status(node))).await;
    while let Ok(overview) = remote.glance().await {
        let mut running = statuses
            .iter()
            .zip(&overview.map.nodes)
            .filter(|(_, entry)| entry.duty != Duty::Retired)
            .filter_map(|(status, entry)| Some((status.as_ref().ok()?, entry)));
        if running.all(|(status, entry)| entry.boot == status.boot && entry.state == NodeState::Up)
            || Instant::now() >= deadline
        {
            return;
        }
        sleep(Duration::from_millis(10)).await;
    }
}
