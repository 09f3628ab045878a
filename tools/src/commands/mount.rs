//! `stripefs mount`.

use anyhow::Result;
use stripefs_wire::Identity;

use super::announce;
use crate::local::{Cluster, Process, mountpoint};
use crate::remote::Remote;
use crate::{cli, serve};

pub async fn run(cluster: &Cluster, mut mount: cli::Mount, daemon: bool) -> Result<()> {
    mount.mountpoint = mountpoint::resolve(&mount.mountpoint)?;
    let lock = cluster.folder.lock()?;
    // Lets a mount that was just killed finish dying.
    crate::local::MountRecord::all(&cluster.folder)?;
    mountpoint::check(&mount.mountpoint, &cluster.folder)?;
    // A wrong certificate is refused here, before anything is made.
    Remote::new(cluster, Identity::Client)?.overview().await?;
    Remote::new(cluster, Identity::Admin)?.bury_dead_mounts().await?;
    mountpoint::prepare(&mount.mountpoint)?;
    let mounted = format!("Mounted {}", mount.mountpoint.display());
    if daemon {
        return Process::spawn_mount(&cluster.folder, &mount)?.await_ready().map(|()| announce(&mounted));
    }
    serve::start_logging();
    serve::mount(cluster, &mount, || {
        drop(lock);
        announce(&format!("{mounted}. Press Ctrl-C to flush and unmount."));
    })
    .await
}
