//! The cluster map: which nodes there are, which may be used, and where files go.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::masking::Masking;
use crate::{Boot, Epoch, GroupId, Identity, NodeId, Peer, Serial};

/// Counting those that have retired.
pub const MAX_NODES: usize = 1024;
/// A host name and a port.
pub const MAX_ADDRESS_BYTES: usize = 260;
pub const MAX_REVOKED: usize = 65_536;

/// The rack of each host that has one.
pub type Racks = BTreeMap<String, String>;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ClusterMap {
    pub epoch: Epoch,
    /// Indexed by [`NodeId`].
    pub nodes: Vec<NodeEntry>,
    /// Indexed by [`GroupId`]; gives the node in each slot.
    pub groups: Vec<Vec<NodeId>>,
    pub policy: Policy,
    /// Counts the clients that have lost their leases, so that each of those ends an epoch.
    pub lapses: u64,
    /// The slots that are being copied to other nodes.
    pub moves: Vec<Move>,
    /// The moves are ending, and writes to their groups must wait.
    pub are_moves_closing: bool,
    /// In order.
    pub revoked: Vec<Serial>,
    /// When the [`Roster`] last changed.
    pub roster_version: Epoch,
}

/// One slot of a group, on its way from one node to another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Move {
    pub group: GroupId,
    pub slot: u16,
    pub from: NodeId,
    pub to: NodeId,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Duty {
    Serving,
    /// Its slots are moved to other nodes.
    Draining,
    /// It has left for good. Its number is never used again.
    Retired,
}

/// How an overwrite of a few blocks reaches the parity.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum SmallWrites {
    /// The checks' nodes log the new blocks, and the healer folds them in later.
    #[default]
    Logged,
    /// The writer reads the old blocks and checks, and writes new ones.
    InPlace,
}

/// How writes are made, and how slow and absent nodes are dealt with.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Policy {
    pub masking: Masking,
    /// A write leaves a slow node out only if its stripe can then lose this many more.
    pub min_spare: u8,
    /// A node that stays down this long has its slots rebuilt on the others.
    pub rebuild_after: Option<Duration>,
    pub small_writes: SmallWrites,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            masking: Masking::default(),
            min_spare: 1,
            rebuild_after: Some(Duration::from_secs(600)),
            small_writes: SmallWrites::default(),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeEntry {
    pub address: String,
    pub duty: Duty,
    pub state: NodeState,
    /// The start that the state is about. A node refuses requests that were meant for another.
    pub boot: Boot,
    /// When the node last went down or began to join.
    pub since: Epoch,
    pub bypass: Option<Bypass>,
}

/// A slow node counts as down for the layouts that can spare it. It comes back by joining.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bypass {
    pub since: Epoch,
    /// Layouts with no more [spare units](LayoutSpec::spare_units) than this go on using the node.
    pub min_spare: u8,
}

/// A node's entry as the files of one layout must take it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Presence {
    pub state: NodeState,
    pub boot: Boot,
    pub since: Epoch,
    pub is_bypassed: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum NodeState {
    /// Left out of everything.
    Down,
    /// Takes writes, but is not read until it has been told what it missed.
    Joining,
    /// Knows which rows it lacks, and serves all the others.
    CatchingUp,
    Up,
}

impl NodeState {
    pub fn is_readable(self) -> bool {
        matches!(self, Self::CatchingUp | Self::Up)
    }
}

impl ClusterMap {
    pub fn node(&self, id: NodeId) -> Option<&NodeEntry> {
        self.nodes.get(id.0 as usize)
    }

    pub fn state(&self, id: NodeId) -> NodeState {
        self.node(id).map_or(NodeState::Down, |node| node.state)
    }

    pub fn presence(&self, id: NodeId, spare_units: usize) -> Presence {
        let Some(&NodeEntry { state, boot, since, bypass, .. }) = self.node(id) else {
            return Presence { state: NodeState::Down, boot: Boot(0), since: Epoch(0), is_bypassed: false };
        };
        match bypass.filter(|bypass| spare_units > bypass.min_spare.into()) {
            Some(Bypass { since, .. }) => Presence { state: NodeState::Down, boot, since, is_bypassed: true },
            None => Presence { state, boot, since, is_bypassed: false },
        }
    }

    pub fn is_bypassed(&self, id: NodeId) -> bool {
        self.node(id).is_some_and(|node| node.bypass.is_some())
    }

    pub fn node_ids(&self) -> impl Iterator<Item = NodeId> + use<> {
        (0..self.nodes.len() as u32).map(NodeId)
    }

    pub fn duty(&self, id: NodeId) -> Duty {
        self.node(id).map_or(Duty::Retired, |node| node.duty)
    }

    /// The nodes that may be given slots.
    pub fn serving(&self) -> impl Iterator<Item = NodeId> {
        self.node_ids().filter(|node| self.duty(*node) == Duty::Serving)
    }

    pub fn slot_count(&self, id: NodeId) -> usize {
        self.groups.iter().filter(|group| group.contains(&id)).count()
    }

    pub fn holds_back_writes(&self, group: GroupId) -> bool {
        self.are_moves_closing && self.moves.iter().any(|moving| moving.group == group)
    }

    pub fn group(&self, id: GroupId) -> Option<&[NodeId]> {
        self.groups.get(id.0 as usize).map(Vec::as_slice)
    }

    pub fn peer(&self, id: NodeId) -> Option<Peer> {
        let node = self.node(id).filter(|node| node.duty != Duty::Retired)?;
        Some(Peer { address: node.address.clone(), identity: Identity::Node(id) })
    }
}

/// The part of the map that every node stores. A metadata backup may be older than it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Roster {
    pub version: Epoch,
    /// By node; empty for one that has retired.
    pub addresses: Vec<String>,
    pub groups: Vec<Vec<NodeId>>,
    pub revoked: Vec<Serial>,
}

impl Roster {
    pub fn of(map: &ClusterMap) -> Self {
        let addresses =
            map.node_ids().map(|node| map.peer(node).map(|peer| peer.address).unwrap_or_default());
        Self {
            version: map.roster_version,
            addresses: addresses.collect(),
            groups: map.groups.clone(),
            revoked: map.revoked.clone(),
        }
    }

    pub fn is_sound(&self) -> bool {
        let is_known = |node: &NodeId| (node.0 as usize) < self.addresses.len();
        self.addresses.len() <= MAX_NODES
            && self.revoked.len() <= MAX_REVOKED
            && self.revoked.is_sorted()
            && self.groups.iter().flatten().all(is_known)
    }
}

/// A layout as it is stored and sent. The layout crate gives it meaning.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LayoutSpec {
    pub scheme: u8,
    pub data_units: u8,
    pub check_units: u8,
    /// The slots in a file's group.
    pub width: u16,
    /// The stripe unit, in blocks.
    pub unit_rows: u16,
}

impl LayoutSpec {
    /// Single parity has no check to spare. But it has two other nodes to keep a slow one's blocks for it.
    pub fn has_stand_ins(self) -> bool {
        self.check_units == 1 && self.data_units > 1
    }

    /// One more than the nodes that a stripe can lose while writes leave a slow one out.
    pub fn spare_units(self) -> usize {
        usize::from(self.check_units) + usize::from(self.has_stand_ins())
    }
}

/// Where one file's data lives. It never changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Placement {
    pub layout: LayoutSpec,
    pub group: GroupId,
}
