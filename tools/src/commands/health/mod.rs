//! Gathering a report of how a cluster is, for the commands that show it or act on it.

mod exposure;
mod node_problems;
mod nodes;
mod problems;
mod servers;

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use futures_util::future::join_all;
use serde::Serialize;
use stripefs_layout::Layout;
use stripefs_meta::Margin;
use stripefs_wire::health::{Problem, Upkeep};
use stripefs_wire::meta::Overview;
use stripefs_wire::sites::{SiteState, SitesStatus};
use stripefs_wire::{Identity, NodeId};

pub use self::exposure::Exposure;
use self::nodes::describe_node;
pub use self::nodes::{NodeReport, Trouble};
use super::sites::report::{self, Replication, SiteReport};
use crate::local::{Cluster, MountRecord, Process, mountpoint};
use crate::remote::Remote;
use crate::wording::count;

/// Scripts rely on these fields: add to them, and change none.
#[derive(Serialize)]
pub struct Report {
    pub health: &'static str,
    /// The worst come first.
    pub problems: Vec<Problem>,
    /// It is not known without the metadata service, and is then nothing.
    pub can_lose: Margin,
    pub epoch: Option<u64>,
    pub inodes: Option<u64>,
    /// Data is moving between nodes, or is about to.
    pub rebalancing: bool,
    pub rebalancing_problem: Option<String>,
    pub masking: String,
    /// What the nodes lack between them. The stripes that it belongs to have less than full redundancy.
    pub missing_bytes: u64,
    layouts: Vec<String>,
    /// How many files have each layout.
    pub files: BTreeMap<String, u64>,
    pub damaged_files: Option<usize>,
    pub scrub: Option<ScrubReport>,
    pub backup: Option<BackupReport>,
    pub meta: MetaReport,
    pub mounts: Vec<MountReport>,
    pub nodes: Vec<NodeReport>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub replication: Option<Replication>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub sites: Vec<SiteReport>,
    #[serde(skip)]
    pub is_local: bool,
    /// The mount points whose processes have ended without unmounting them.
    #[serde(skip)]
    pub dead_mounts: BTreeSet<String>,
    #[serde(skip)]
    pub overview: Option<Overview>,
}

#[derive(Serialize)]
pub struct ScrubReport {
    /// Since the last one ended.
    pub age_seconds: Option<u64>,
    pub under_way: bool,
}

#[derive(Serialize)]
pub struct BackupReport {
    /// Since `copies` nodes last had every change.
    pub age_seconds: Option<u64>,
    pub copies: u32,
}

#[derive(Serialize)]
pub struct MetaReport {
    pub pid: Option<i32>,
    address: String,
    pub engine: &'static str,
    /// The host and process that answered.
    pub active: Option<String>,
    pub problem: Option<String>,
    /// It should be in this folder.
    #[serde(skip)]
    pub lacks_store: bool,
}

#[derive(Serialize)]
pub struct MountReport {
    pub path: String,
    pub pid: i32,
}

impl Report {
    pub fn own_site(&self) -> Option<&SiteReport> {
        self.sites.get(usize::from(self.replication.as_ref()?.site))
    }

    pub fn is_down(&self, node: NodeId) -> bool {
        self.nodes.get(node.0 as usize).is_none_or(|node| node.state == "down")
    }

    pub fn is_whole(&self, node: NodeId) -> bool {
        self.nodes.get(node.0 as usize).is_some_and(|node| node.is_whole)
    }

    pub fn redundancy(&self) -> String {
        let Some(overview) = &self.overview else { return "redundancy is not known".into() };
        let Margin { nodes, hosts, racks } = self.can_lose;
        let domains = [(!self.is_local, hosts, "machine"), (!overview.racks.is_empty(), racks, "rack")];
        let mut losses = count(nodes as u64, "node");
        for (_, number, domain) in domains.into_iter().filter(|(is_shown, ..)| *is_shown) {
            if number == 0 {
                losses += &format!(", but no {domain}");
                break;
            }
            losses += &format!(" or {}", count(number as u64, domain));
        }
        let state = if is_fully_redundant(overview, &self.nodes, &self.sites) { "full" } else { "reduced" };
        match nodes {
            0 => format!("redundancy is {state}; the weakest file can lose no node"),
            _ => format!("redundancy is {state}; every file can lose {losses}"),
        }
    }
}

fn is_fully_redundant(overview: &Overview, nodes: &[NodeReport], sites: &[SiteReport]) -> bool {
    nodes.iter().all(|node| node.is_whole || node.slots == Some(0))
        && overview.upkeep.damage == Default::default()
        && sites.iter().all(SiteReport::is_active)
}

fn judge(overview: &Overview, nodes: &[NodeReport], sites: &[SiteReport]) -> &'static str {
    let is_cut_off = |status: &SitesStatus| {
        status.sites.get(usize::from(status.site.0)).is_none_or(|own| own.state == SiteState::CutOff)
    };
    let is_down = |node: NodeId| nodes.get(node.0 as usize).is_none_or(|node| node.state == "down");
    let damage = &overview.upkeep.damage;
    if overview.sites.as_deref().is_some_and(is_cut_off)
        || damage.files.iter().any(|file| file.damage.is_beyond_repair)
        || nodes.iter().any(|node| node.lacks_rows_of(is_down))
        || Exposure::of(overview, is_down).can_lose.is_none()
    {
        "failed"
    } else if is_fully_redundant(overview, nodes, sites) {
        "ok"
    } else {
        "degraded"
    }
}

/// As [`gather`], and also asks etcd and the standbys, which takes longer.
pub async fn examine(remote: &Remote<'_>) -> Result<Report> {
    let (report, servers) = tokio::join!(gather(remote), servers::inspect(remote));
    let mut report = report?;
    servers.add_problems(&mut report, &remote.cluster.config);
    report.problems.sort_by_key(|problem| problem.severity);
    Ok(report)
}

pub async fn gather(remote: &Remote<'_>) -> Result<Report> {
    let Cluster { folder, config } = remote.cluster;
    let ask_nodes = || join_all(remote.node_ids().map(|node| remote.node_status(node)));
    let (addresses, (overview, mut statuses)) =
        (remote.node_addresses(), tokio::join!(remote.glance(), ask_nodes()));
    if addresses != remote.node_addresses() {
        statuses = ask_nodes().await;
    }
    // Each witness records all of a write that a node missed, so the longest list is the nearest.
    let records: Vec<(NodeId, u64)> =
        statuses.iter().flatten().flat_map(|status| status.missed_by.clone()).collect();
    let missed_rows =
        |node| records.iter().filter(|(other, _)| *other == node).map(|(_, rows)| *rows).max().unwrap_or(0);
    let nodes = remote
        .node_ids()
        .zip(statuses)
        .map(|(node, status)| describe_node(remote, node, status, missed_rows(node), overview.as_ref().ok()));
    let nodes: Vec<NodeReport> = nodes.collect::<Result<_>>()?;
    let of_sites = overview.as_ref().ok().and_then(|overview| overview.sites.as_deref());
    let (replication, sites) = of_sites.map(report::describe).unzip();
    let sites = sites.unwrap_or_default();
    let health = overview.as_ref().map_or("failed", |overview| judge(overview, &nodes, &sites));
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
        engine: if config.meta.is_some() { "etcd" } else { "redb" },
        active: overview.as_ref().ok().map(|overview| overview.server.clone()),
        lacks_store: config.local && config.meta.is_none() && !folder.meta().join("index").exists(),
        problem: overview.as_ref().err().map(|error| format!("{error:#}")),
    };
    let (overview, records) = (overview.ok(), MountRecord::all(folder)?);
    let mut dead_mounts = BTreeSet::new();
    for MountRecord { path, .. } in &records {
        let is_served = records.iter().any(|mount| mount.path == *path && mount.pid.is_some());
        if !is_served && mountpoint::source_of(path)?.is_some() {
            dead_mounts.insert(path.to_string_lossy().into());
        }
    }
    let missing_bytes = nodes.iter().map(|node| node.missing_bytes).fold(0, u64::saturating_add);
    let (upkeep, mut files) = (overview.as_ref().map(|overview| &overview.upkeep), BTreeMap::<_, u64>::new());
    for (placement, count) in overview.iter().flat_map(|overview| &overview.census.files) {
        let total = files.entry(Layout::from_spec(placement.layout)?.to_string()).or_default();
        *total = total.saturating_add(*count);
    }
    let is_lost = |node: NodeId| nodes.get(node.0 as usize).is_none_or(|node| !node.is_whole);
    let mut report = Report {
        health,
        problems: Vec::new(),
        can_lose: overview
            .as_ref()
            .and_then(|overview| Exposure::of(overview, is_lost).can_lose)
            .unwrap_or_default(),
        files,
        damaged_files: upkeep.map(|upkeep| upkeep.damage.files.len()),
        scrub: upkeep.map(|Upkeep { scrub, .. }| ScrubReport {
            age_seconds: scrub.has_ever_ended.then_some(scrub.age.as_secs()),
            under_way: scrub.is_under_way,
        }),
        backup: upkeep.map(|Upkeep { backup, .. }| BackupReport {
            age_seconds: (backup.copies > 0).then_some(backup.age.as_secs()),
            copies: backup.copies,
        }),
        epoch: overview.as_ref().map(|overview| overview.map.epoch.0),
        inodes: overview.as_ref().map(|overview| overview.inodes),
        rebalancing: overview.as_ref().is_some_and(|overview| overview.is_rebalancing),
        rebalancing_problem: overview.as_ref().and_then(|overview| overview.move_problem.clone()),
        masking: config.masking.clone(),
        missing_bytes,
        layouts,
        meta,
        mounts: records.into_iter().filter_map(live).collect(),
        dead_mounts,
        nodes,
        replication,
        sites,
        is_local: config.local,
        overview,
    };
    report.problems = problems::find(&report);
    Ok(report)
}
