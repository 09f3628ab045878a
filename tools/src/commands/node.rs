//! `stripefs node`.

mod losses;
mod maintain;
mod trust;

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use stripefs_wire::map::Duty;
use stripefs_wire::meta::{LeaveOut, MetaOperation};
use stripefs_wire::{Identity, NodeId};
use tokio::time::{Instant, sleep};

use super::joins::await_admission;
use super::progress::ProgressBar;
use super::{health, membership};
use crate::Usage;
use crate::cli::NodeCommand;
use crate::local::{self, Cluster, Process};
use crate::remote::Remote;

/// A rebuild that has got nowhere for this long is waiting for something that it may never get.
const STUCK_AFTER: Duration = Duration::from_secs(30);

pub async fn run(cluster: &Cluster, command: NodeCommand) -> Result<()> {
    let remote = Remote::new(cluster, Identity::Admin)?;
    match command {
        NodeCommand::Stop { .. } | NodeCommand::Start { .. } if !cluster.config.local => bail!(Usage(
            "this cluster's nodes run on their own machines; start or stop `stripefs nasd` there".into()
        )),
        NodeCommand::Stop { node } => {
            let _lock = cluster.folder.lock()?;
            stop(&remote, remote.member(node).await?).await
        }
        NodeCommand::Start { node } => {
            let (lock, node) = (cluster.folder.lock()?, remote.member(node).await?);
            local::start_if_stopped(cluster, node)?;
            drop(lock);
            await_admission(&remote, node).await
        }
        NodeCommand::Replace { address: Some(_), .. } if cluster.config.local => {
            bail!(Usage("this cluster's nodes all run on this machine; leave out --address".into()))
        }
        NodeCommand::Replace { node, force, no_wait, address } => {
            let (lock, node) = (cluster.folder.lock()?, remote.member(node).await?);
            if !cluster.config.local {
                return replace_elsewhere(&remote, node, force, address).await;
            }
            replace(&remote, node, force).await?;
            drop(lock);
            if no_wait { Ok(()) } else { follow_rebuild(&remote, node).await }
        }
        NodeCommand::Trust { node, force } => trust::run(&remote, remote.member(node).await?, force).await,
        NodeCommand::Add { address, racks, no_wait } => {
            membership::add(&remote, address, &racks, no_wait).await
        }
        NodeCommand::Racks { racks } => membership::set_racks(&remote, &racks).await,
        NodeCommand::Maintain { node, host, lasting, .. } => {
            maintain::run(&remote, node, host, lasting.unwrap_or_default()).await
        }
        NodeCommand::Drain { node, cancel: true, .. } => {
            remote.ask_meta(MetaOperation::SetDuty(remote.member(node).await?, Duty::Serving)).await.map(drop)
        }
        NodeCommand::Drain { node, no_wait, .. } => {
            membership::drain(&remote, remote.member(node).await?, no_wait).await
        }
    }
}

async fn stop(remote: &Remote<'_>, node: NodeId) -> Result<()> {
    let stopped = local::stop(&remote.cluster.folder, &[Process::Node(node)]);
    // This spares clients from finding out for themselves, which they do if the service is away.
    if let Ok(overview) = remote.glance().await {
        remote
            .ask_meta(MetaOperation::LeaveOut(LeaveOut {
                node,
                epoch: overview.map.epoch,
                witnesses: Vec::new(),
                copies: 0,
            }))
            .await?;
    }
    stopped
}

async fn replace_elsewhere(
    remote: &Remote<'_>,
    node: NodeId,
    force: bool,
    address: Option<String>,
) -> Result<()> {
    if !remote.overview().await?.replaced.contains(&node) {
        losses::weigh(remote, node, force).await?;
    }
    if let Some(address) = address {
        remote.ask_meta(MetaOperation::SetAddress(node, address)).await?;
        remote.record_nodes().await?;
    }
    remote.ask_meta(MetaOperation::Replace { node, force }).await?;
    println!(
        "On node {node}'s machine, stop `stripefs nasd`, empty nodes/{node} in its cluster folder, and start it again."
    );
    println!("It is then rebuilt, which `stripefs status` shows.");
    Ok(())
}

async fn replace(remote: &Remote<'_>, node: NodeId, force: bool) -> Result<()> {
    let (cluster, process) = (remote.cluster, Process::Node(node));
    let (overview, report) = (remote.overview().await?, health::gather(remote).await?);
    let path = cluster.folder.node(node);
    ensure!(
        path.exists() || !path.is_symlink(),
        "{path:?} is a link to a folder that is not there; mount its disk, or make the folder on a new one"
    );
    let has_a_store = cluster.folder.has_blocks(node);
    if has_a_store
        && !force
        && process.pid(&cluster.folder)?.is_none()
        && let Some(reason) = local::check_store(cluster, process)?
    {
        bail!("{reason}, or add --force to erase what is there");
    }
    let is_new = overview.replaced.contains(&node);
    let is_rebuilding = report.nodes[node.0 as usize].is_catching_up()
        && (is_new || report.nodes[node.0 as usize].status.stale_rows > 0);
    if has_a_store && is_rebuilding && !force {
        eprintln!("Node {node} is already being rebuilt; add --force to start over.");
        return Ok(());
    }
    // An empty folder may be a disk that is not mounted, and a replaced node's old disk may have come back.
    if has_a_store || !is_new {
        losses::weigh(remote, node, force).await?;
    }
    remote.ask_meta(MetaOperation::Replace { node, force }).await?;
    // Whatever the old process could not save is about to be erased.
    let _saved_or_not = local::stop(&cluster.folder, &[process]);
    let boot = remote.overview().await?.map.node(node).context("the node has left the map")?.boot;
    local::create_node_store(cluster, node, boot).await?;
    local::start_if_stopped(cluster, node)
}

async fn follow_rebuild(remote: &Remote<'_>, node: NodeId) -> Result<()> {
    let mut bar = ProgressBar::new(format!("Rebuilding node {node}"));
    let (mut total_bytes, mut last_change) = (0, (0, Instant::now()));
    loop {
        let all = health::gather(remote).await?;
        let report = all.nodes.get(node.0 as usize).context("the node has left the map")?;
        if report.is_whole {
            bar.show(total_bytes, total_bytes);
            return Ok(());
        }
        // A node that does not answer seems to lack nothing.
        if report.missing_bytes > 0 {
            total_bytes = report.missing_bytes.max(total_bytes);
            bar.show(total_bytes - report.missing_bytes, total_bytes);
            if report.missing_bytes != last_change.0 {
                last_change = (report.missing_bytes, Instant::now());
            }
        }
        let obstacle = report.obstacle.as_ref().map(ToString::to_string);
        let cause = all.meta.problem.clone().or(report.problem.clone()).or(obstacle);
        let cause = cause.unwrap_or("it has got nowhere for a while".into());
        ensure!(
            last_change.1.elapsed() < STUCK_AFTER,
            "the rebuild has stopped, and will go on when it can: {cause}; see `stripefs status`"
        );
        sleep(Duration::from_millis(100)).await;
    }
}
