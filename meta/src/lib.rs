//! The metadata service: the namespace, the cluster map and clients' sessions. No file data passes here.
//!
//! Internal to stripefs: this crate's API may change in any release.

mod backup;
mod census;
mod cluster;
mod control;
mod counts;
mod domains;
mod drafts;
mod engine;
mod keys;
mod locks;
mod margin;
mod marks;
mod membership;
mod memory;
mod namespace;
mod opening;
mod pages;
mod placement;
mod records;
mod restore;
pub mod rules;
mod service;
mod sessions;
mod sites;
mod tail;

pub use backup::{Packer, Unpacker};
pub use cluster::{Cluster, Standing, survives};
pub use domains::{Domains, host_of};
pub use engine::{Engine, RedbEngine};
pub use locks::LockTable;
pub use margin::{Margin, Margins, loss_warning};
pub use marks::check_not_rewound;
pub use namespace::{COMPARED_TABLES, Fill};
pub use placement::first_map;
pub use records::Unchecked;
pub use restore::{Doubt, LOST_AND_FOUND, Restore, Restored, Samples, Survey, Testimony};
pub use service::{EngineInspector, Logbook, Marks, Meta, Outlook, Replica, SiteLinks, Snapshot};
pub use sites::SiteSettings;

use stripefs_wire::meta::MetaError;

type Txn<'a> = dyn stripefs_kv::Transaction + 'a;

type Result<T> = std::result::Result<T, MetaError>;

fn invalid(reason: impl ToString) -> MetaError {
    MetaError::Invalid(reason.to_string())
}

#[cfg(test)]
mod tests;
