//! The kernel's side: mounting, and turning its requests into calls on the filesystem.

mod adapter;
mod callers;
mod convert;
mod mount;
mod notices;
mod options;
mod parking;
mod probe;
mod replies;
mod starting;

pub use mount::{Mount, check_fuse_access, detach, unmount};
pub use options::MountOptions;
pub use probe::{Prober, kernel_size};
