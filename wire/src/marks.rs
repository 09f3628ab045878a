//! How a store shows how far it has got, so that its peers notice when an old copy takes its place.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{Boot, NodeId};

/// A durable state of a store. Of two in one history, the later is greater.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Mark {
    /// Counts the store's starts. A copy that is started counts on from the same number.
    pub start: u64,
    /// Chosen at random for that start, which tells the copy from the original.
    pub id: u64,
    /// The number of the last commit that changed anything but the marks of peers.
    pub changes: u64,
}

impl Mark {
    pub fn follows(self, earlier: Self) -> bool {
        self.start > earlier.start
            || (self.start, self.id) == (earlier.start, earlier.id) && self.changes > earlier.changes
    }
}

/// What a node remembers of its peers.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PeerMarks {
    pub metadata: Mark,
    /// For a restore, since the metadata's own record of these may have been lost with it.
    pub nodes: BTreeMap<NodeId, Mark>,
}

/// The order to a rewound node to begin a new history.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StartOver {
    /// Its starts are numbered from after this.
    pub boot: Boot,
    /// It serves its old blocks as they are. Otherwise it shelves them, and is rebuilt.
    pub is_trusted: bool,
}

/// What one site tells another with each report.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SiteMarks {
    /// Absent until the teller has compared itself with what the hearer remembers of it.
    pub own: Option<Mark>,
    pub yours: Option<Mark>,
}
