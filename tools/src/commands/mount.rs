//! `stripefs mount`, `stripefs unmount`, and what `mount` and `umount` run.

use std::fs::File;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use rustix::io::Errno;
use rustix::mount::UnmountFlags;
use stripefs_mountd::MountOptions;
use stripefs_wire::Identity;

use super::announce;
use crate::local::{self, Cluster, Folder, MountRecord, Process, mountpoint};
use crate::remote::Remote;
use crate::{Usage, cli, serve};

/// A mount's process lives on while a bind mount or another namespace has the filesystem.
const EXIT_PATIENCE: Duration = Duration::from_secs(5);

/// Changes nothing.
fn check<'a>(cluster: &'a Cluster, path: &Path) -> Result<Remote<'a>> {
    super::backup::check_not_restoring(&cluster.folder)?;
    // Lets a mount that was just killed finish dying.
    MountRecord::all(&cluster.folder)?;
    mountpoint::check(path, &cluster.folder)?;
    Remote::new(cluster, Identity::Client)
}

/// Returns the folder's lock, which is to be held until the mount works.
async fn prepare(cluster: &Cluster, path: &Path) -> Result<File> {
    let lock = cluster.folder.lock()?;
    let remote = check(cluster, path)?;
    // A wrong certificate is refused here, before anything is made.
    remote.overview().await?;
    remote.bury_dead_mounts().await?;
    mountpoint::prepare(path).map(|()| lock)
}

pub async fn run(cluster: &Cluster, mut mount: cli::Mount, daemon: bool) -> Result<()> {
    mount.mountpoint = mountpoint::resolve(&mount.mountpoint)?;
    let lock = prepare(cluster, &mount.mountpoint).await?;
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

/// As mount(8) expects, it is silent unless it fails or is asked to speak.
pub async fn helper(
    cli::MountHelper { folder, mountpoint: path, fake, sloppy, verbose, options, .. }: cli::MountHelper,
) -> Result<()> {
    // Ignoring `remount` would turn a request for a change into one for a new mount.
    let is_kept = |word: &&str| !sloppy || *word == "remount" || word.parse::<MountOptions>().is_ok();
    let options =
        Vec::from_iter(options.iter().flat_map(|list| list.split(',')).filter(is_kept).map(String::from));
    options.join(",").parse::<MountOptions>().map_err(Usage)?;
    let cluster = Folder::locate(Some(folder))?.open()?;
    let mount = cli::Mount { mountpoint: mountpoint::resolve(&path)?, options };
    if fake {
        check(&cluster, &mount.mountpoint)?;
    } else {
        let _lock = prepare(&cluster, &mount.mountpoint).await?;
        Process::spawn_mount(&cluster.folder, &mount)?.await_ready()?;
    }
    if verbose {
        announce(&format!("{} {}", if fake { "Would mount" } else { "Mounted" }, mount.mountpoint.display()));
    }
    Ok(())
}

pub fn end(folder: &Folder, path: &Path) -> Result<()> {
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

/// The kernel's own unmount waits for nothing, and a shutdown would go on to stop the servers.
pub fn umount(cli::UmountHelper { mountpoint: path, lazy, force, .. }: cli::UmountHelper) -> Result<()> {
    // Resolving a path asks the mount, which may be hung.
    let path = if mountpoint::source_of(&path)?.is_some() { path } else { mountpoint::resolve(&path)? };
    let folder = Folder(
        mountpoint::source_of(&path)?.with_context(|| format!("stripefs is not mounted at {path:?}"))?,
    );
    // Whoever may unmount it may not be allowed into the cluster's folder, nor into the mount. Either will do.
    let mounts = MountRecord::all(&folder).unwrap_or_default();
    let process =
        mounts.into_iter().find(|mount| mount.path == path && mount.pid.is_some()).map(|mount| mount.process);
    let synced = match (!lazy && !force).then(|| File::open(&path).and_then(|root| root.sync_all())) {
        Some(Err(error))
            if matches!(
                Errno::from_io_error(&error),
                Some(Errno::NOTCONN | Errno::CONNABORTED | Errno::ACCESS)
            ) =>
        {
            None
        }
        synced => synced,
    };

    let mut flags = UnmountFlags::empty();
    flags.set(UnmountFlags::DETACH, lazy);
    flags.set(UnmountFlags::FORCE, force);
    stripefs_mountd::unmount(&path, flags).with_context(|| format!("cannot unmount {path:?}"))?;
    let patience = if matches!(synced, Some(Ok(()))) { EXIT_PATIENCE } else { local::STOP_PATIENCE };
    let ended = process.filter(|_| !lazy).map_or(Ok(()), |process| process.await_end(&folder, patience));
    synced
        .transpose()
        .with_context(|| format!("{path:?} is unmounted, but not all that was written to it was saved"))?;
    ended
}
