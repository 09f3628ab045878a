//! A node's part of the global cache, and the measurements and gossip that steer it.
//! Pure: nothing here does I/O or reads a clock.
//!
//! Entries are named by version, and a version's bytes never change, so an entry cannot go stale.
//!
//! Internal to stripefs: this crate's API may change in any release.

mod bandwidth;
mod blocks;
mod global;
mod gossip;
mod hints;
mod miss_cost;
mod runs;

pub use bandwidth::{PERIOD, PerceivedBandwidth};
pub use global::{Delivery, GlobalCache, Source};
pub use gossip::Gossip;
pub use miss_cost::{MissCost, Request};
