//! The storage node. A request passes its credits, the guard, timestamp ordering, the cache and
//! the disk model, and then reaches the store.
//!
//! Internal to stripefs: this crate's API may change in any release.

mod credits;
mod disk_model;
mod guard;
mod lock_manager;
mod node;
mod ordering;
mod store;

pub use disk_model::DiskProfile;
pub use node::{LOG_BYTES, Node, NodeConfig};
