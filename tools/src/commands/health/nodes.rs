//! How one node is, from what it says and what the metadata service knows of it.

use std::time::Duration;

use anyhow::Result;
use serde::Serialize;
use stripefs_meta::host_of;
use stripefs_wire::NodeId;
use stripefs_wire::health::Obstacle;
use stripefs_wire::map::{Duty, NodeState};
use stripefs_wire::meta::Overview;
use stripefs_wire::node::{CacheStatus, Fault, FaultEffect, NodeStatus};

use crate::local::Process;
use crate::printable;
use crate::remote::Remote;
use crate::units::show_size;
use crate::wording::{list, show_time};

const BLOCK_BYTES: u64 = stripefs_wire::block::BLOCK_BYTES as u64;
/// Masking acts on a suspicion, and a busy host raises many. One is told only once it has lasted this long.
const SLOW_DISK_SPELL: Duration = Duration::from_secs(2);
const SLOW_ANSWERS_SPELL: Duration = Duration::from_secs(5);

/// Why a node is down.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Trouble {
    FolderGone,
    Silent(String),
    Failed(String),
    /// It is an old copy, and is about to be rebuilt.
    Shelving,
    OldCopy,
    /// It is an old copy, and others wait to learn from its true store which writes they missed.
    AwaitedOldCopy,
    Replaced,
    OtherStore,
    Awaits(Vec<NodeId>),
}

impl Trouble {
    fn describe(&self, node: NodeId) -> String {
        match self {
            Self::FolderGone => format!("its folder is gone; rebuild it with `stripefs node replace {node}`"),
            Self::Silent(cause) | Self::Failed(cause) => cause.clone(),
            Self::Shelving => {
                "its store is an old copy, whose blocks it is shelving until they are rebuilt".into()
            }
            Self::OldCopy => format!(
                "its store is an old copy, and the others cannot rebuild it; bring them up, put the right disk back, or \
                 see `stripefs node trust {node}`"
            ),
            Self::AwaitedOldCopy => format!(
                "its store is an old copy, and other nodes wait for the right one; put that back, or see `stripefs node \
                 replace {node}`"
            ),
            Self::Replaced => {
                "it has been replaced; stop it, empty its store's folder, and start it again".into()
            }
            Self::OtherStore => "its store is not the one that it last ran on".into(),
            Self::Awaits(witnesses) => {
                format!(
                    "it cannot learn which writes it missed until more of these nodes return: {}",
                    list(witnesses)
                )
            }
        }
    }
}

/// Scripts rely on these fields: add to them, and change none.
#[derive(Serialize)]
pub struct NodeReport {
    pub id: u32,
    pub pid: Option<i32>,
    pub state: &'static str,
    pub problem: Option<String>,
    pub address: String,
    pub host: Option<String>,
    rack: Option<String>,
    version: Option<String>,
    pub maintenance_seconds: Option<u64>,
    duty: &'static str,
    pub slots: Option<usize>,
    data_dir: Option<String>,
    pub used_bytes: u64,
    pub capacity_bytes: u64,
    /// What it has yet to copy from the others.
    pub missing_bytes: u64,
    /// Old blocks that it keeps, and that nobody may read.
    shelved_bytes: u64,
    /// Small writes that are not yet folded into parity.
    logged_bytes: u64,
    /// Part of `used_bytes` that is kept in the stead of a slow node.
    stand_in_bytes: u64,
    repaired_blocks: u64,
    pub perceived_bandwidth: u64,
    pub slowness: Option<u16>,
    pub bypassed: bool,
    cache: CacheReport,
    pub faults: Vec<String>,
    /// It is in use and lacks nothing, however slow. Without the metadata service that cannot be known.
    #[serde(skip)]
    pub is_whole: bool,
    #[serde(skip)]
    pub trouble: Option<Trouble>,
    /// Why its repair is stuck.
    #[serde(skip)]
    pub obstacle: Option<Obstacle>,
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

    /// Whether it is behind in rows that cannot be read while those nodes are down.
    pub fn lacks_rows_of(&self, is_down: impl Fn(NodeId) -> bool) -> bool {
        matches!(&self.obstacle, Some(Obstacle::NodesDown(nodes)) if nodes.iter().copied().all(is_down))
    }

    /// What is to be said of it beside the cluster's problems.
    pub fn remarks(&self) -> Vec<String> {
        let draining = (self.duty == "draining").then(|| match self.slots {
            Some(0) => format!("drained; `stripefs node drain {}` removes it", self.id),
            _ => "draining".into(),
        });
        let maintenance = self
            .maintenance_seconds
            .map(|left| format!("in maintenance for {}", show_time(Duration::from_secs(left))));
        let shelved = (self.shelved_bytes > 0)
            .then(|| format!("{} of old blocks shelved", show_size(self.shelved_bytes)));
        let logged = (self.logged_bytes > 0).then(|| format!("{} logged", show_size(self.logged_bytes)));
        let repaired =
            (self.repaired_blocks > 0).then(|| format!("{} blocks repaired", self.repaired_blocks));
        let faults = self.faults.iter().map(|fault| format!("fault: {fault}"));
        [draining, maintenance, shelved, logged, repaired].into_iter().flatten().chain(faults).collect()
    }

    /// All that is to be said of it, in few words.
    pub fn notes(&self) -> String {
        let slowness = (self.state == "slow").then(|| match self.slowness {
            Some(slowness) => format!("disk {slowness} times slower than its peers"),
            None => "slow to answer".into(),
        });
        let bypassed = self.bypassed.then(|| "left out of writes".into());
        let missing = (self.missing_bytes > 0).then(|| format!("{} to copy", show_size(self.missing_bytes)));
        let troubles = [self.problem.clone(), slowness, bypassed, missing].into_iter().flatten();
        printable(&Vec::from_iter(troubles.chain(self.remarks())).join("; "))
    }
}

fn find_trouble(
    remote: &Remote<'_>,
    node: NodeId,
    status: &Result<NodeStatus>,
    overview: Option<&Overview>,
) -> Option<Trouble> {
    let is_local = remote.cluster.config.local;
    let status = match status {
        Err(_) if is_local && !remote.is_retired(node) && !remote.cluster.folder.node(node).exists() => {
            return Some(Trouble::FolderGone);
        }
        Err(error) => return Some(Trouble::Silent(format!("{error:#}"))),
        Ok(NodeStatus { failure: Some(failure), .. }) => return Some(Trouble::Failed(failure.clone())),
        Ok(status) => status,
    };
    let overview = overview?;
    let (is_replaced, is_behind) =
        (overview.replaced.contains(&node), status.boot < overview.map.node(node)?.boot);
    match (overview.rewound.contains(&node), is_replaced) {
        (true, true) => Some(Trouble::Shelving),
        (true, false)
            if overview
                .awaiting
                .iter()
                .any(|(waiter, others)| others.contains(&node) && !overview.rewound.contains(waiter)) =>
        {
            Some(Trouble::AwaitedOldCopy)
        }
        (true, false) => Some(Trouble::OldCopy),
        (false, true) if is_behind && !is_local => Some(Trouble::Replaced),
        _ if is_behind => Some(Trouble::OtherStore),
        _ => overview
            .awaiting
            .iter()
            .find(|(waiter, _)| *waiter == node)
            .map(|(_, others)| Trouble::Awaits(others.clone())),
    }
}

pub fn describe_node(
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
    let trouble = find_trouble(remote, node, &status, overview);
    let (status, bypassed) = (status.unwrap_or_default(), entry.is_some_and(|entry| entry.bypass.is_some()));
    let is_behind = entry.is_some_and(|entry| entry.state != NodeState::Up || status.boot != entry.boot)
        || status.stale_rows > 0
        || missed_rows > 0
        || bypassed;
    let slowness = status.slowness.filter(|_| status.slow_for >= SLOW_DISK_SPELL);
    let state = match trouble {
        Some(_) => "down",
        None if slowness.is_some() || status.seemed_slow_for >= SLOW_ANSWERS_SPELL => "slow",
        None if is_behind => "rebuilding",
        None => "up",
    };
    let address = remote.node_addresses().get(node.0 as usize).cloned().unwrap_or_default();
    let host = (duty != "retired").then(|| host_of(&address).to_owned());
    let CacheStatus { local_hits, global_hits, misses, local_bytes, global_bytes } = status.cache;
    Ok(NodeReport {
        id: node.0,
        pid: Process::Node(node).pid(&cluster.folder)?.map(|pid| pid.as_raw_pid()),
        state,
        problem: trouble.as_ref().map(|trouble| trouble.describe(node)),
        address,
        rack: overview.zip(host.as_ref()).and_then(|(overview, host)| overview.racks.get(host).cloned()),
        host,
        version: Some(status.version.clone()).filter(|version| !version.is_empty()),
        maintenance_seconds: overview
            .and_then(|overview| overview.maintenance.get(&node))
            .map(Duration::as_secs),
        duty,
        slots: overview.map(|overview| overview.map.slot_count(node)),
        data_dir: (cluster.config.local || path.exists()).then(|| path.to_string_lossy().into()),
        used_bytes: status.used_bytes,
        capacity_bytes: status.capacity_bytes,
        missing_bytes: status.stale_rows.saturating_add(missed_rows).saturating_mul(BLOCK_BYTES),
        shelved_bytes: status.shelved_bytes,
        logged_bytes: status.logged_bytes,
        stand_in_bytes: status.stand_in_bytes,
        repaired_blocks: status.repaired_blocks,
        perceived_bandwidth: status.perceived_bandwidth,
        slowness,
        bypassed,
        cache: CacheReport { local_hits, global_hits, misses, local_bytes, global_bytes },
        faults: status.faults.iter().map(describe_fault).collect(),
        is_whole: trouble.is_none() && !is_behind && entry.is_some(),
        trouble,
        obstacle: overview.and_then(|overview| overview.upkeep.obstacles.get(&node).cloned()),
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
