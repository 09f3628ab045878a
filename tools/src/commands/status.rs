//! `stripefs status` and `stripefs wait`.

use std::time::Duration;

use anyhow::{Result, bail};
use futures_util::future::join_all;
use serde::Serialize;
use stripefs_layout::Layout;
use stripefs_wire::map::NodeState;
use stripefs_wire::meta::Overview;
use stripefs_wire::node::{Fault, FaultEffect, NodeStatus};
use stripefs_wire::{Identity, NodeId};
use tokio::time::{Instant, sleep};

use crate::local::{Cluster, MountRecord, Process};
use crate::printable;
use crate::remote::Remote;
use crate::units::show_size;

const BLOCK_BYTES: u64 = stripefs_wire::block::BLOCK_BYTES as u64;

/// Scripts rely on these fields: add to them, and change none.
#[derive(Serialize)]
pub struct Report {
    pub health: &'static str,
    epoch: Option<u64>,
    layouts: Vec<String>,
    meta: MetaReport,
    mounts: Vec<MountReport>,
    pub nodes: Vec<NodeReport>,
}

#[derive(Serialize)]
struct MetaReport {
    pid: Option<i32>,
    address: String,
    problem: Option<String>,
}

#[derive(Serialize)]
struct MountReport {
    path: String,
    pid: i32,
}

#[derive(Serialize)]
pub struct NodeReport {
    id: u32,
    pid: Option<i32>,
    pub state: &'static str,
    pub problem: Option<String>,
    address: String,
    data_dir: String,
    used_bytes: u64,
    capacity_bytes: u64,
    /// What it has yet to copy from the others.
    pub missing_bytes: u64,
    repaired_blocks: u64,
    perceived_bandwidth: u64,
    cache: CacheReport,
    faults: Vec<String>,
}

#[derive(Serialize)]
struct CacheReport {
    local_hits: u64,
    /// Nodes do not cache each other's blocks, so there are none.
    global_hits: u64,
    misses: u64,
}

pub async fn gather(remote: &Remote<'_>) -> Result<Report> {
    let Cluster { folder, config } = remote.cluster;
    let (overview, statuses) =
        tokio::join!(remote.overview(), join_all(config.node_ids().map(|node| remote.node_status(node))));
    let nodes = config
        .node_ids()
        .zip(statuses)
        .map(|(node, status)| describe_node(remote.cluster, node, status, overview.as_ref().ok()));
    let nodes: Vec<NodeReport> = nodes.collect::<Result<_>>()?;
    let health = match &overview {
        Ok(_) if nodes.iter().all(|node| node.state == "up") => "ok",
        Ok(overview) if can_serve_all(overview, &nodes) => "degraded",
        _ => "failed",
    };
    let layouts = overview
        .iter()
        .flat_map(|overview| &overview.layouts)
        .filter_map(|spec| Layout::from_spec(*spec).ok());
    let mut layouts: Vec<String> = layouts.map(|layout| layout.to_string()).collect();
    layouts.dedup();
    let live = |mount: MountRecord| {
        Some(MountReport { path: mount.path.to_string_lossy().into(), pid: mount.pid?.as_raw_pid() })
    };
    let meta = MetaReport {
        pid: Process::Meta.pid(folder)?.map(|pid| pid.as_raw_pid()),
        address: config.peer(Identity::Meta).address,
        problem: overview.as_ref().err().map(|error| format!("{error:#}")),
    };
    let (epoch, mounts) = (
        overview.ok().map(|overview| overview.map.epoch.0),
        MountRecord::all(folder)?.into_iter().filter_map(live).collect(),
    );
    Ok(Report { health, epoch, layouts, meta, mounts, nodes })
}

fn can_serve_all(overview: &Overview, nodes: &[NodeReport]) -> bool {
    let is_lost = |node: NodeId| nodes.get(node.0 as usize).is_none_or(|node| node.state == "down");
    overview.layouts.iter().all(|layout| stripefs_meta::survives(&overview.map, *layout, is_lost))
}

fn describe_node(
    cluster: &Cluster,
    node: NodeId,
    status: Result<NodeStatus>,
    overview: Option<&Overview>,
) -> Result<NodeReport> {
    let (path, entry) = (cluster.folder.node(node), overview.and_then(|overview| overview.map.node(node)));
    let awaited = overview.and_then(|overview| overview.awaiting.iter().find(|(waiter, _)| *waiter == node));
    let (state, problem) = match (&status, entry) {
        (Err(_), _) if !path.exists() => {
            ("down", Some(format!("its folder is gone; rebuild it with `stripefs node replace {node}`")))
        }
        (Err(error), _) => ("down", Some(format!("{error:#}"))),
        (Ok(NodeStatus { failure: Some(failure), .. }), _) => ("down", Some(failure.clone())),
        (Ok(status), Some(entry)) if status.boot < entry.boot => (
            "down",
            Some(format!("its store is an old copy; rebuild it with `stripefs node replace {node}`")),
        ),
        (Ok(_), _) if let Some((_, witnesses)) = awaited => {
            let witnesses: Vec<String> = witnesses.iter().map(NodeId::to_string).collect();
            (
                "down",
                Some(format!(
                    "it cannot learn which writes it missed until more of these nodes return: {}",
                    witnesses.join(", ")
                )),
            )
        }
        (Ok(status), Some(entry))
            if entry.state != NodeState::Up || status.boot != entry.boot || status.stale_rows > 0 =>
        {
            ("rebuilding", None)
        }
        (Ok(_), _) => ("up", None),
    };
    let status = status.unwrap_or_default();
    Ok(NodeReport {
        id: node.0,
        pid: Process::Node(node).pid(&cluster.folder)?.map(|pid| pid.as_raw_pid()),
        state,
        problem,
        address: cluster.config.peer(Identity::Node(node)).address,
        data_dir: path.to_string_lossy().into(),
        used_bytes: status.used_bytes,
        capacity_bytes: status.capacity_bytes,
        missing_bytes: status.stale_rows.saturating_mul(BLOCK_BYTES),
        repaired_blocks: status.repaired_blocks,
        perceived_bandwidth: status.perceived_bandwidth,
        cache: CacheReport { local_hits: status.cache_hits, global_hits: 0, misses: status.cache_misses },
        faults: status.faults.iter().map(describe_fault).collect(),
    })
}

fn describe_fault(fault: &Fault) -> String {
    match fault.effect {
        FaultEffect::Factor(factor) => format!("{factor} times slower"),
        FaultEffect::Bandwidth { bytes_per_second } => format!("bandwidth {}/s", show_size(bytes_per_second)),
        FaultEffect::Seek(seek) => format!("seek {}", humantime::format_duration(seek)),
        FaultEffect::Stall => "stalled".into(),
        FaultEffect::Error => "failing".into(),
    }
}

pub async fn run(cluster: &Cluster, json: bool) -> Result<()> {
    let report = gather(&Remote::new(cluster, Identity::Admin)?).await?;
    if json {
        println!("{}", serde_json::to_string_pretty(&report)?);
        return Ok(());
    }
    println!("health:   {}", report.health);
    match (&report.meta.problem, report.meta.pid) {
        (None, Some(pid)) => println!("metadata: pid {pid}\nlayouts:  {}", report.layouts.join(", ")),
        (problem, _) => println!("metadata: {}", printable(problem.as_deref().unwrap_or("not running"))),
    }
    for mount in &report.mounts {
        println!("mount:    {} (pid {})", printable(&mount.path), mount.pid);
    }
    println!(
        "\n{:>4}  {:<10} {:>8} {:>11} {:>11} {:>13}  notes",
        "node", "state", "pid", "used", "capacity", "bandwidth"
    );
    for node in &report.nodes {
        let missing = (node.missing_bytes > 0).then(|| format!("{} to copy", show_size(node.missing_bytes)));
        let repaired =
            (node.repaired_blocks > 0).then(|| format!("{} blocks repaired", node.repaired_blocks));
        let faults = node.faults.iter().map(|fault| format!("fault: {fault}"));
        let notes: Vec<String> =
            node.problem.clone().into_iter().chain(missing).chain(repaired).chain(faults).collect();
        let known = |bytes: u64, unit: &str| if bytes == 0 { "-".into() } else { show_size(bytes) + unit };
        let (pid, used) = (node.pid.map_or("-".into(), |pid| pid.to_string()), known(node.used_bytes, ""));
        let (capacity, bandwidth) = (known(node.capacity_bytes, ""), known(node.perceived_bandwidth, "/s"));
        let line = format!(
            "{:>4}  {:<10} {pid:>8} {used:>11} {capacity:>11} {bandwidth:>13}  {}",
            node.id,
            node.state,
            notes.join("; ")
        );
        println!("{}", printable(line.trim_end()));
    }
    Ok(())
}

pub async fn wait(cluster: &Cluster, patience: Duration) -> Result<()> {
    let (remote, deadline) = (Remote::new(cluster, Identity::Admin)?, Instant::now() + patience);
    loop {
        let report = gather(&remote).await?;
        if report.health == "ok" {
            return Ok(());
        }
        if Instant::now() >= deadline {
            let unwell = report
                .nodes
                .iter()
                .find(|node| node.state != "up")
                .map(|node| format!("node {} is {}", node.id, node.state));
            let cause = report.meta.problem.or(unwell).unwrap_or_default();
            bail!(
                "health is still {} after {}: {cause}; see `stripefs status`",
                report.health,
                humantime::format_duration(patience)
            );
        }
        sleep(Duration::from_millis(50)).await;
    }
}
