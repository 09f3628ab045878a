//! Gathering a report of how a cluster is, for the commands that show it or act on it.

use anyhow::Result;
use futures_util::future::join_all;
use serde::Serialize;
use stripefs_layout::Layout;
use stripefs_wire::map::{Duty, NodeState};
use stripefs_wire::meta::Overview;
use stripefs_wire::node::{CacheStatus, Fault, FaultEffect, NodeStatus};
use stripefs_wire::sites::{SiteState, SitesStatus};
use stripefs_wire::{Identity, NodeId};

use super::sites::report::{self, Replication, SiteReport};
use crate::local::{Cluster, MountRecord, Process};
use crate::printable;
use crate::remote::Remote;
use crate::units::show_size;

const BLOCK_BYTES: u64 = stripefs_wire::block::BLOCK_BYTES as u64;

/// Scripts rely on these fields: add to them, and change none.
#[derive(Serialize)]
pub struct Report {
    pub health: &'static str,
    pub epoch: Option<u64>,
    pub inodes: Option<u64>,
    /// Data is moving between nodes, or is about to.
    pub rebalancing: bool,
    pub rebalancing_problem: Option<String>,
    pub masking: String,
    /// What the nodes lack between them. The stripes that it belongs to have less than full redundancy.
    pub missing_bytes: u64,
    pub layouts: Vec<String>,
    pub meta: MetaReport,
    pub mounts: Vec<MountReport>,
    pub nodes: Vec<NodeReport>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub replication: Option<Replication>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub sites: Vec<SiteReport>,
    #[serde(skip)]
    pub is_local: bool,
}

#[derive(Serialize)]
pub struct MetaReport {
    pid: Option<i32>,
    address: String,
    pub engine: &'static str,
    /// The host and process that answered.
    pub active: Option<String>,
    pub problem: Option<String>,
}

#[derive(Serialize)]
pub struct MountReport {
    pub path: String,
    pub pid: i32,
}

#[derive(Serialize)]
pub struct NodeReport {
    pub id: u32,
    pub pid: Option<i32>,
    pub state: &'static str,
    pub problem: Option<String>,
    pub address: String,
    duty: &'static str,
    slots: Option<usize>,
    data_dir: Option<String>,
    pub used_bytes: u64,
    pub capacity_bytes: u64,
    /// What it has yet to copy from the others.
    pub missing_bytes: u64,
    /// Old blocks that it keeps, and that nobody may read.
    shelved_bytes: u64,
    repaired_blocks: u64,
    pub perceived_bandwidth: u64,
    slowness: Option<u16>,
    bypassed: bool,
    cache: CacheReport,
    faults: Vec<String>,
    /// It is in use and lacks nothing, however slow. Without the metadata service that cannot be known.
    #[serde(skip)]
    pub is_whole: bool,
    /// It runs, and cannot join until others return.
    #[serde(skip)]
    pub awaits_others: bool,
    #[serde(skip)]
    pub status: NodeStatus,
}

#[derive(Serialize)]
struct CacheReport {
    local_hits: u64,
    global_hits: u64,
    misses: u64,
    local_bytes: u64,
    global_bytes: u64,
}

impl NodeReport {
    pub fn is_retired(&self) -> bool {
        self.duty == "retired"
    }

    pub fn is_catching_up(&self) -> bool {
        !self.is_whole && self.state != "down"
    }

    pub fn notes(&self) -> String {
        let slowness = self.slowness.map(|slowness| format!("disk {slowness} times slower than its peers"));
        let stutter = (self.status.seems_slow && slowness.is_none()).then(|| "slow to answer".into());
        let bypassed = self.bypassed.then(|| "left out of writes".into());
        let missing = (self.missing_bytes > 0).then(|| format!("{} to copy", show_size(self.missing_bytes)));
        let shelved = (self.shelved_bytes > 0)
            .then(|| format!("{} of old blocks shelved", show_size(self.shelved_bytes)));
        let repaired =
            (self.repaired_blocks > 0).then(|| format!("{} blocks repaired", self.repaired_blocks));
        let faults = self.faults.iter().map(|fault| format!("fault: {fault}"));
        let draining = (self.duty == "draining").then(|| match self.slots {
            Some(0) => format!("drained; `stripefs node drain {}` removes it", self.id),
            _ => "draining".into(),
        });
        let evacuated = (self.duty == "serving" && self.state == "down" && self.slots == Some(0))
            .then(|| "it holds nothing that is needed".into());
        let notes = [
            self.problem.clone(),
            draining,
            evacuated,
            slowness,
            stutter,
            bypassed,
            missing,
            shelved,
            repaired,
        ]
        .into_iter()
        .flatten();
        printable(&notes.chain(faults).collect::<Vec<_>>().join("; "))
    }
}

impl Report {
    pub fn own_site(&self) -> Option<&SiteReport> {
        self.sites.get(usize::from(self.replication.as_ref()?.site))
    }

    pub fn redundancy(&self) -> String {
        match self.missing_bytes {
            0 if self.health != "failed"
                && self.nodes.iter().all(|node| node.is_whole || node.slots == Some(0)) =>
            {
                "full".into()
            }
            0 => "reduced until every node is back in use".into(),
            bytes => format!("reduced in the stripes of {} that nodes have yet to copy", show_size(bytes)),
        }
    }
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
    let is_cut_off = |status: &SitesStatus| {
        status.sites.get(usize::from(status.site.0)).is_none_or(|own| own.state == SiteState::CutOff)
    };
    let health = match &overview {
        Ok(_) if of_sites.is_some_and(is_cut_off) => "failed",
        Ok(_)
            if nodes.iter().all(|node| node.is_whole || node.is_retired())
                && sites.iter().all(SiteReport::is_active) =>
        {
            "ok"
        }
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
        engine: if config.meta.is_some() { "etcd" } else { "redb" },
        active: overview.as_ref().ok().map(|overview| overview.server.clone()),
        problem: overview.as_ref().err().map(|error| format!("{error:#}")),
    };
    let (overview, mounts) =
        (overview.ok(), MountRecord::all(folder)?.into_iter().filter_map(live).collect());
    let missing_bytes = nodes.iter().map(|node| node.missing_bytes).fold(0, u64::saturating_add);
    Ok(Report {
        health,
        epoch: overview.as_ref().map(|overview| overview.map.epoch.0),
        inodes: overview.as_ref().map(|overview| overview.inodes),
        rebalancing: overview.as_ref().is_some_and(|overview| overview.is_rebalancing),
        rebalancing_problem: overview.and_then(|overview| overview.move_problem),
        masking: config.masking.clone(),
        missing_bytes,
        layouts,
        meta,
        mounts,
        nodes,
        replication,
        sites,
        is_local: config.local,
    })
}

fn can_serve_all(overview: &Overview, nodes: &[NodeReport]) -> bool {
    let is_lost = |node: NodeId| nodes.get(node.0 as usize).is_none_or(|node| node.state == "down");
    overview.layouts.iter().all(|layout| stripefs_meta::survives(&overview.map, *layout, is_lost))
}

fn describe_node(
    remote: &Remote<'_>,
    node: NodeId,
    status: Result<NodeStatus>,
    missed_rows: u64,
    overview: Option<&Overview>,
) -> Result<NodeReport> {
    let cluster = remote.cluster;
    let (path, entry) = (cluster.folder.node(node), overview.and_then(|overview| overview.map.node(node)));
    let duty = match entry.map(|entry| entry.duty) {
        _ if remote.is_retired(node) => "retired",
        Some(Duty::Draining) => "draining",
        _ => "serving",
    };
    let awaited = overview.and_then(|overview| overview.awaiting.iter().find(|(waiter, _)| *waiter == node));
    let is_listed =
        |list: fn(&Overview) -> &Vec<NodeId>| overview.is_some_and(|overview| list(overview).contains(&node));
    let (state, problem) = match (&status, entry) {
        (Err(_), _) if cluster.config.local && duty != "retired" && !path.exists() => {
            ("down", Some(format!("its folder is gone; rebuild it with `stripefs node replace {node}`")))
        }
        (Err(error), _) => ("down", Some(format!("{error:#}"))),
        (Ok(NodeStatus { failure: Some(failure), .. }), _) => ("down", Some(failure.clone())),
        (Ok(_), _) if is_listed(|overview| &overview.rewound) && is_listed(|overview| &overview.replaced) => {
            (
                "down",
                Some("its store is an old copy, whose blocks it is shelving until they are rebuilt".into()),
            )
        }
        (Ok(_), _) if is_listed(|overview| &overview.rewound) => (
            "down",
            Some(format!(
                "its store is an old copy, and the others cannot rebuild it; bring them up, put the right disk back, or \
                 see `stripefs node trust {node}`"
            )),
        ),
        (Ok(status), Some(entry))
            if status.boot < entry.boot
                && !cluster.config.local
                && is_listed(|overview| &overview.replaced) =>
        {
            (
                "down",
                Some("it has been replaced; stop it, empty its store's folder, and start it again".into()),
            )
        }
        (Ok(status), Some(entry)) if status.boot < entry.boot => {
            ("down", Some("its store is not the one that it last ran on".into()))
        }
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
        (Ok(status), _)
            if entry.is_some_and(|entry| entry.state != NodeState::Up || status.boot != entry.boot)
                || status.stale_rows > 0
                || missed_rows > 0 =>
        {
            ("rebuilding", None)
        }
        (Ok(_), _) => ("up", None),
    };
    let awaits_others = status.is_ok() && awaited.is_some();
    let (status, bypassed) = (status.unwrap_or_default(), entry.is_some_and(|entry| entry.bypass.is_some()));
    let is_whole = state == "up" && entry.is_some() && !bypassed;
    let state = if state != "down" && (status.is_slow() || bypassed) { "slow" } else { state };
    let CacheStatus { local_hits, global_hits, misses, local_bytes, global_bytes } = status.cache;
    Ok(NodeReport {
        id: node.0,
        pid: Process::Node(node).pid(&cluster.folder)?.map(|pid| pid.as_raw_pid()),
        state,
        problem,
        address: remote.node_addresses().get(node.0 as usize).cloned().unwrap_or_default(),
        duty,
        slots: overview.map(|overview| overview.map.slot_count(node)),
        data_dir: (cluster.config.local || path.exists()).then(|| path.to_string_lossy().into()),
        used_bytes: status.used_bytes,
        capacity_bytes: status.capacity_bytes,
        missing_bytes: status.stale_rows.saturating_add(missed_rows).saturating_mul(BLOCK_BYTES),
        shelved_bytes: status.shelved_bytes,
        repaired_blocks: status.repaired_blocks,
        perceived_bandwidth: status.perceived_bandwidth,
        slowness: status.slowness,
        bypassed,
        cache: CacheReport { local_hits, global_hits, misses, local_bytes, global_bytes },
        faults: status.faults.iter().map(describe_fault).collect(),
        is_whole,
        awaits_others,
        status,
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
