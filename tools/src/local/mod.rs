//! This machine's part of a cluster: its folder, its configuration and its processes.

mod config;
mod create;
pub mod etcd;
mod folder;
pub mod mountpoint;
mod process;
mod record;
mod site;
mod site_group;
mod stores;

pub use config::{Config, RETIRED, loopback};
pub use create::{
    create_cluster, create_meta_store, create_node_store, make_private_folder, set_aside_meta_store,
};
pub use folder::{Cluster, Folder};
pub use process::{Child, MountRecord, Process, STOP_PATIENCE, stop, stop_all, stop_all_unless, stop_mounts};
pub use site::{SiteConfig, SiteFolder};
pub use site_group::SiteGroup;
pub use stores::{check_meta_store, check_store, start_if_stopped};
