//! POSIX file logic over the driver, and a thin FUSE adapter over that.
//!
//! A `write()` goes: `fuse/adapter`, `files/write`, `files/dirty`, `files/writer`, and then the driver.
//!
//! Internal to stripefs: this crate's API may change in any release.

mod control;
mod entries;
mod error;
mod eviction;
mod files;
mod filesystem;
mod fuse;
mod inodes;
mod kernel_size;
mod locks;
mod names;
mod pages;
mod recalls;
mod xattrs;

pub use filesystem::Filesystem;
pub use fuse::{Mount, MountOptions, Prober, check_fuse_access, detach, kernel_size};
pub use xattrs::LAYOUT_XATTR;
