//! The facts that the metadata service has on how safe the files are.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::block::Rows;
use crate::map::{LayoutSpec, Placement};
use crate::{NodeId, ObjectId};

/// The layouts that are in use, whatever their stripe units.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Census {
    /// How many have each layout and group.
    pub files: Vec<(Placement, u64)>,
    /// How many hand each layout down.
    pub folders: Vec<(LayoutSpec, u64)>,
}

impl Census {
    /// Those that files have, or that the next file may get. One may come more than once.
    pub fn layouts(&self) -> impl Iterator<Item = LayoutSpec> {
        let of_files = self.files.iter().map(|(placement, _)| placement.layout);
        self.folders.iter().map(|(layout, _)| *layout).chain(of_files)
    }
}

/// What is wrong with a file's blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Damage {
    /// All of it lies in these.
    pub rows: Rows,
    /// The most bad blocks in one row.
    pub depth: u8,
    /// A bit for each slot of the group that may have some of them.
    pub slots: u32,
    pub is_beyond_repair: bool,
}

impl Damage {
    pub fn merge(one: Option<Self>, other: Option<Self>) -> Option<Self> {
        one.into_iter().chain(other).reduce(|one, other| Self {
            rows: Rows::new(one.rows.start.min(other.rows.start), one.rows.end.max(other.rows.end)),
            depth: one.depth.max(other.depth),
            slots: one.slots | other.slots,
            is_beyond_repair: one.is_beyond_repair || other.is_beyond_repair,
        })
    }
}

/// What a look at a file has shown.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Inspection {
    pub file: ObjectId,
    /// The rows that were checked on every node. Earlier damage that lies within them is forgotten.
    pub checked: Option<Rows>,
    pub damage: Option<Damage>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DamagedFile {
    pub file: ObjectId,
    pub placement: Placement,
    pub damage: Damage,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct DamagePage {
    pub files: Vec<DamagedFile>,
    /// What to ask after, if there may be more.
    pub last: Option<ObjectId>,
}

/// Why a node's repair cannot finish. Where several are in the way, the greatest is told: its cure may end the others.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Obstacle {
    BeyondRepair,
    NodesDown(Vec<NodeId>),
    /// This node is full. It is the one under repair, or another that the same rows must be written to.
    NoRoom(NodeId),
}

impl std::fmt::Display for Obstacle {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::BeyondRepair => formatter.write_str("some of its rows are beyond repair"),
            Self::NodesDown(nodes) => {
                let nodes = Vec::from_iter(nodes.iter().map(NodeId::to_string));
                write!(formatter, "it needs data from nodes that are down ({})", nodes.join(", "))
            }
            Self::NoRoom(node) => write!(formatter, "node {node} has no room"),
        }
    }
}

/// How the healer's jobs stand.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Upkeep {
    pub damage: DamagePage,
    pub obstacles: BTreeMap<NodeId, Obstacle>,
    pub scrub: ScrubStatus,
    pub backup: BackupStatus,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ScrubStatus {
    /// Since the last one ended, or since the store was first opened if none has.
    pub age: Duration,
    pub has_ever_ended: bool,
    pub is_under_way: bool,
    pub interval: Option<Duration>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct BackupStatus {
    /// Since a node last had every change, or since the service started if none has.
    pub age: Duration,
    /// How many nodes had them then.
    pub copies: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    /// Some calls fail.
    Critical,
    Warning,
}

/// Scripts rely on these fields: add to them, and change none.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Problem {
    pub severity: Severity,
    pub what: String,
    pub advice: String,
}

impl Problem {
    pub fn critical(what: impl Into<String>, advice: impl Into<String>) -> Self {
        Self { severity: Severity::Critical, what: what.into(), advice: advice.into() }
    }

    pub fn warning(what: impl Into<String>, advice: impl Into<String>) -> Self {
        Self { severity: Severity::Warning, ..Self::critical(what, advice) }
    }
}
