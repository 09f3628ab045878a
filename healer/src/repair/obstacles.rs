//! Why a node's repair cannot finish.

use std::collections::BTreeMap;
use std::fmt;

use parking_lot::Mutex;
use stripefs_wire::NodeId;

/// Where several are in the way, the greatest is told: its cure may end the others.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Obstacle {
    BeyondRepair,
    NodesDown(Vec<NodeId>),
    /// This node is full. It is the one under repair, or another that the same rows must be written to.
    NoRoom(NodeId),
}

impl fmt::Display for Obstacle {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::BeyondRepair => formatter.write_str(
                "some of its rows are beyond repair; `stripefs scrub` names the files, which must be deleted",
            ),
            Self::NodesDown(nodes) => {
                let nodes: Vec<String> = nodes.iter().map(NodeId::to_string).collect();
                write!(formatter, "it needs data from nodes that are down; start these: {}", nodes.join(", "))
            }
            Self::NoRoom(node) => {
                write!(formatter, "node {node} has no room; delete files, or give that node more space")
            }
        }
    }
}

/// What the last try at each node's repair ended on.
#[derive(Default)]
pub(crate) struct Obstacles(Mutex<BTreeMap<NodeId, Obstacle>>);

impl Obstacles {
    /// Logs an obstacle once, however many tries end on it.
    pub fn note(&self, node: NodeId, obstacle: Option<Obstacle>) {
        let mut known = self.0.lock();
        match obstacle {
            Some(obstacle) if known.get(&node) == Some(&obstacle) => {}
            Some(obstacle) => {
                tracing::warn!("The repair of node {node} is stuck: {obstacle}.");
                known.insert(node, obstacle);
            }
            None => _ = known.remove(&node),
        }
    }
}
