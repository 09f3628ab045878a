//! `stripefs mount` and `stripefs unmount`.

use std::path::Path;

use anyhow::{Context, Result};
use stripefs_wire::Identity;

use super::announce;
use crate::local::{self, Cluster, MountRecord, Process, mountpoint};
use crate::remote::Remote;
use crate::{cli, serve};

pub async fn run(cluster: &Cluster, mut mount: cli::Mount, daemon: bool) -> Result<()> {
    mount.mountpoint = mountpoint::resolve(&mount.mountpoint)?;
    let lock = cluster.folder.lock()?;
    super::backup::check_not_restoring(&cluster.folder)?;
    // Lets a mount that was just killed finish dying.
    MountRecord::all(&cluster.folder)?;
    mountpoint::check(&mount.mountpoint, &cluster.folder)?;
    // A wrong certificate is refused here, before anything is made.
    let remote = Remote::new(cluster, Identity::Client)?;
    remote.overview().await?;
    remote.bury_dead_mounts().await?;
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

pub fn end(Cluster { folder, .. }: &Cluster, path: &Path) -> Result<()> {
    let (path, _lock) = (mountpoint::resolve(path)?, folder.lock()?);
    let mount = MountRecord::all(folder)?
        .into_iter()
        .filter(|mount| mount.path == path)
        .max_by_key(|mount| mount.pid.is_some());
    let mount = mount.with_context(|| {
        format!("this cluster is not mounted at {path:?}; `stripefs status` lists its mounts")
    })?;
    local::stop(folder, &[mount.process]).and(mountpoint::clear_if_dead(&path))
}
