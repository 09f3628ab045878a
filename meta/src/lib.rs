//! The metadata service: the namespace, the cluster map and clients' sessions. No file data passes here.
//!
//! Internal to stripefs: this crate's API may change in any release.

mod backup;
mod cluster;
mod control;
mod counts;
mod drafts;
mod engine;
mod keys;
mod locks;
mod membership;
mod memory;
mod namespace;
mod placement;
mod records;
pub mod rules;
mod service;
mod sessions;
mod sites;

pub use backup::{Packer, Restore, Unpacker};
pub use cluster::{Cluster, Standing, survives};
pub use engine::{Engine, RedbEngine};
pub use locks::LockTable;
pub use namespace::{COMPARED_TABLES, Fill};
pub use service::{Meta, Outlook, Replica, SiteLinks, Snapshot};
pub use sites::SiteSettings;

use stripefs_wire::meta::MetaError;

type Txn<'a> = dyn stripefs_kv::Transaction + 'a;

type Result<T> = std::result::Result<T, MetaError>;

fn invalid(reason: impl ToString) -> MetaError {
    MetaError::Invalid(reason.to_string())
}

#[cfg(test)]
mod tests;
