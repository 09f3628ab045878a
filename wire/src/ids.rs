//! Identifiers, each its own type so that one cannot stand in for another.

use serde::{Deserialize, Serialize};

macro_rules! identifier {
    ($(#[$doc:meta])* $name:ident($inner:ty)) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        pub struct $name(pub $inner);

        impl std::fmt::Display for $name {
            fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                self.0.fmt(formatter)
            }
        }
    };
}

identifier! {
    /// Chosen at random when a cluster is made, and written into each of its stores.
    ClusterId(u64)
}
identifier! {
    /// A storage node, counted from 0.
    NodeId(u32)
}
identifier! {
    /// A file's inode number, which also names its object on each node. Never reused.
    ObjectId(u64)
}
identifier! {
    /// A placement group: an index into the cluster map's groups.
    GroupId(u32)
}
identifier! {
    /// A client's standing with the metadata service. Never reused.
    SessionId(u64)
}
identifier! {
    /// The version of the cluster map.
    Epoch(u64)
}
identifier! {
    /// Counts a node's starts. Writes that were not synced may be gone when it changes.
    Boot(u64)
}
identifier! {
    /// A certificate's serial number.
    Serial(u64)
}
identifier! {
    /// A site of a replicated filesystem, counted from 0.
    SiteId(u8)
}
identifier! {
    /// Numbers the attempts to agree on a view of the sites. No two sites use the same one.
    Ballot(u64)
}
