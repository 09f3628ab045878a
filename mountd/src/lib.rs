//! The mount: the `files` crate as the kernel needs it.
//!
//! `fuse` turns the kernel's messages into calls on `requests`, which knows the kernel's habits, and
//! `caches` keeps what the kernel remembers in step with other mounts. Those two have no FUSE types,
//! so the simulation runs them under a model of the kernel.
//!
//! Internal to stripefs: this crate's API may change in any release.

mod caches;
mod error;
mod fuse;
mod kernel;
pub mod requests;

pub use caches::known::{Entry, KernelId};
pub use error::{Error, Result};
pub use fuse::{Mount, MountOptions, Prober, check_fuse_access, detach, kernel_size, unmount};
pub use kernel::{Call, Kernel};
pub use requests::Requests;
pub use stripefs_files::{LAYOUT_XATTR, WARNING_XATTR};
