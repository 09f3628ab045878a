//! Waiting for nodes that have just been started.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use futures_util::future::join_all;
use stripefs_wire::NodeId;
use stripefs_wire::map::{Duty, NodeState};
use tokio::time::{Instant, sleep};

use super::health::{self, Trouble};
use crate::printable;
use crate::remote::Remote;

/// The mount works while nodes join. Waiting a little lets `status` show them up at once.
const JOIN_PATIENCE: Duration = Duration::from_secs(3);
/// Longer than the healer holds back a node that keeps being dropped.
const ADMISSION_PATIENCE: Duration = Duration::from_secs(60);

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

/// Fails unless `node` is taken back, or waits only for other nodes, which may be started next.
/// Says so if it is not yet whole.
pub async fn await_admission(remote: &Remote<'_>, node: NodeId) -> Result<()> {
    await_joins(remote).await;
    let deadline = Instant::now() + ADMISSION_PATIENCE;
    loop {
        let overview =
            remote.overview().await.with_context(|| format!("node {node} runs, but cannot join"))?;
        let all = health::gather(remote).await?;
        let report = all.nodes.get(node.0 as usize).context("the node has left the map")?;
        let entry = overview.map.node(node).context("the node has left the map")?;
        let has_answered = report.status.boot.0 > 0;
        let is_unfit = report.status.failure.is_some()
            || report.status.boot < entry.boot && !overview.replaced.contains(&node);
        let problem = report.problem.as_deref().or(all.meta.problem.as_deref());
        let problem = problem.unwrap_or("the metadata service has not taken it back");
        if report.is_whole {
            return Ok(());
        } else if remote.cluster.config.local && report.pid.is_none() || has_answered && is_unfit {
            bail!("node {node} stays down: {problem}");
        } else if has_answered
            && (entry.state.is_readable() && entry.boot == report.status.boot
                || overview.replaced.contains(&node))
        {
            eprintln!("Node {node} is catching up; `stripefs wait` waits until it is whole.");
            return Ok(());
        } else if matches!(report.trouble, Some(Trouble::Awaits(_))) {
            eprintln!("Node {node} runs, but {}.", printable(problem));
            return Ok(());
        }
        ensure!(Instant::now() < deadline, "node {node} runs, but has not joined: {problem}");
        sleep(Duration::from_millis(100)).await;
    }
}
