//! A mount's process.

use std::process::Command;

use anyhow::{Context, Result};
use stripefs_driver::DEFAULT_PATIENCE;
use stripefs_files::{Filesystem, Tasks};
use stripefs_mountd::{Mount, Requests};
use stripefs_wire::Identity;
use stripefs_wire::meta::SessionKind;

use super::StopSignals;
use crate::cli;
use crate::local::{Cluster, Process};
use crate::remote::Remote;

/// By a path that still leads to this program after an upgrade has replaced its file.
fn prober() -> Command {
    let mut command = Command::new("/proc/self/exe");
    command.arg("probe");
    command
}

/// Calls `announce` once the mount works.
pub async fn mount(cluster: &Cluster, arguments: &cli::Mount, announce: impl FnOnce()) -> Result<()> {
    let (mut presence, mut stop) =
        (Process::Mount(std::process::id()).claim(&cluster.folder)?, StopSignals::catch()?);
    let (path, options) =
        (&arguments.mountpoint, arguments.options.join(",").parse().map_err(anyhow::Error::msg)?);
    let driver =
        match Remote::new(cluster, Identity::Client)?.driver(SessionKind::Mount, DEFAULT_PATIENCE).await {
            Ok(driver) => driver,
            Err(error) => return presence.withdraw().map_err(anyhow::Error::from).and(Err(error)),
        };
    presence.describe_mount(driver.session.id(), path)?;
    tokio::spawn({
        let driver = driver.clone();
        async move { driver.run().await }
    });
    let requests = Requests::new(Filesystem::new(driver.clone(), Tasks::default())).await?;
    tokio::spawn({
        let requests = requests.clone();
        async move { requests.run().await }
    });

    let serve = async {
        let mut mount = Mount::attach(requests.clone(), &cluster.folder.0, path, options, prober)
            .await
            .with_context(|| format!("cannot mount at {path:?}"))?;
        announce();
        let record_sessions = async {
            loop {
                let session = driver.session.successor(driver.session.id()).await;
                if let Err(error) = presence.describe_mount(session, path) {
                    tracing::warn!("Cannot record the mount's new session: {error}.");
                }
            }
        };
        tokio::select! {
            never = record_sessions => never,
            unmounted = mount.unmounted() => unmounted.context("the kernel connection failed"),
            () = stop.received() => mount.detach().await.with_context(|| format!("cannot unmount {path:?}")),
        }
    };
    let served = serve.await;
    requests.files.stop().await.context("cannot save all that was written")?;
    presence.withdraw()?;
    served
}
