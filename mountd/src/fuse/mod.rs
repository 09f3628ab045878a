//! The kernel's side: mounting, and turning its requests into calls on the filesystem.

mod adapter;
mod convert;
mod mount;

pub use mount::{Mount, MountOptions, check_fuse_access, detach};
