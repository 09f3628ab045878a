//! A cluster on this machine: its folder, its configuration and its processes.

mod config;
mod create;
mod folder;
pub mod mountpoint;
mod process;

pub use config::{CHECKPOINT_BYTES, Config};
pub use create::{create_cluster, create_meta_store, create_node_store};
pub use folder::{Cluster, Folder};
pub use process::{Child, MountRecord, Process, stop, stop_all};
