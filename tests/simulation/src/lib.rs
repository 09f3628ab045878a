//! A whole cluster in one thread. Only the network, the disks, the clocks and the kernel are not the real ones,
//! and one seed decides all that they do.

// A system call's future holds those of the kernel, the mount and the driver.
#![recursion_limit = "256"]

mod faults;
mod history;
mod mounts;
mod network;
mod past;
mod scenario;
mod seeds;
mod sites;
mod workload;
mod world;

pub use mounts::{MountsSummary, run_mounts_seed};
pub use network::{Host, Tripwire};
pub use past::{Past, WINDOW};
pub use scenario::{Summary, run_seed};
pub use seeds::run_seeds;
pub use sites::{SitesSummary, run_sites_seed};
pub use world::{World, simulate};

/// A broken promise.
pub type Verdict<T = ()> = Result<T, String>;
