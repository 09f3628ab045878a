//! The cluster map: which nodes there are, which may be used, and where files go.

use serde::{Deserialize, Serialize};

use crate::{Boot, Epoch, GroupId, Identity, NodeId, Peer};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ClusterMap {
    pub epoch: Epoch,
    /// Indexed by [`NodeId`].
    pub nodes: Vec<NodeEntry>,
    /// Indexed by [`GroupId`]; gives the node in each slot.
    pub groups: Vec<Vec<NodeId>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeEntry {
    pub address: String,
    pub state: NodeState,
    /// The start that the state is about. A node refuses requests that were meant for another.
    pub boot: Boot,
    /// When the node last went down or began to join.
    pub since: Epoch,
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

    pub fn node_ids(&self) -> impl Iterator<Item = NodeId> + use<> {
        (0..self.nodes.len() as u32).map(NodeId)
    }

    pub fn group(&self, id: GroupId) -> Option<&[NodeId]> {
        self.groups.get(id.0 as usize).map(Vec::as_slice)
    }

    pub fn peer(&self, id: NodeId) -> Option<Peer> {
        Some(Peer { address: self.node(id)?.address.clone(), identity: Identity::Node(id) })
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

/// Where one file's data lives. It never changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Placement {
    pub layout: LayoutSpec,
    pub group: GroupId,
}
