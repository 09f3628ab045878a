//! The file logic that every client shares: names, open files, buffers, rights and locks. It knows
//! nothing of the kernel, so that the mount, the library, the sites' agent and the simulation all run it.
//!
//! [`Filesystem`] is a set of parts, each a struct in a file of its name that can reach only the
//! parts in its fields. `state` is pure. A write goes: `writes`, `write_back`, `state/access`,
//! and then the driver; `accounts` makes it durable and tells the metadata service.
//!
//! Internal to stripefs: this crate's API may change in any release.

mod accounts;
mod caches;
mod claims;
mod control;
mod error;
mod filesystem;
mod handle;
mod handovers;
mod holds;
mod inodes;
mod locks;
mod losses;
mod names;
mod openings;
mod other_sites;
mod passes;
mod reads;
mod recalls;
mod room;
mod service;
mod shares;
mod siblings;
mod sizes;
mod stakes;
mod state;
mod stats;
mod syncs;
mod tails;
mod tasks;
mod write_back;
mod writes;
mod xattrs;

pub use caches::{NAME_LIFE, NEWCOMER_WAIT, OuterCache};
pub use error::{Error, Result};
pub use filesystem::Filesystem;
pub use handle::Handle;
pub use inodes::{Description, Inode, Tenure};
pub use names::Listing;
pub use shares::Share;
pub use sizes::Allocation;
pub use stats::Space;
pub use tasks::Tasks;
pub use writes::{Place, Write};
pub use xattrs::{LAYOUT_XATTR, WARNING_XATTR};
