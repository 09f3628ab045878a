//! A model of what Linux does between a program and a FUSE filesystem.
//!
//! It keeps names, attributes, sizes and pages, and trusts them for as long as it is told to. It discards an
//! answer that a notice has overtaken, cuts large requests into pieces, and delays every message a little.

mod caches;
mod files;
mod names;

pub use caches::{Errno, Notices, PAGE, SysResult, Vfs};
pub use files::Descriptor;
pub use names::Paths;
