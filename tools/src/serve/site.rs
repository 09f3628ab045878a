//! A metadata process's part in replication between sites.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use stripefs_meta::{Meta, Replica, SiteLinks};
use stripefs_sites::Agent;
use stripefs_wire::quic::{QuicClient, QuicServer};
use tokio::time::sleep;

use super::everywhere;
use crate::local::{Cluster, Folder, SiteFolder};

/// How long a stopping site waits for the others to fetch what it has written.
pub const RETIRING_PATIENCE: Duration = Duration::from_secs(20);
const RESTORE_POLL: Duration = Duration::from_millis(200);

/// `None` if the cluster is not a site. This must come before any client is served.
pub async fn attach(
    Cluster { folder, .. }: &Cluster,
    meta: &Arc<Meta>,
) -> Result<Option<(Replica, QuicServer)>> {
    let (site, left) = (SiteFolder::of(folder), SiteFolder::left(folder));
    if left.exists()
        && !site.0.exists()
        && meta.lacks_contents()
        && !SiteFolder::forced_leave_marker(folder).exists()
    {
        tracing::warn!(
            "Files are still on their way here, so this cluster stays a site. Run `stripefs sites leave` again."
        );
        std::fs::rename(&left, &site.0).with_context(|| format!("cannot move {left:?} back"))?;
    }
    let Some(config) = site.read()? else {
        if meta.is_site() && left.exists() {
            meta.leave_sites().await?;
        } else if meta.is_site() {
            bail!(
                "this cluster is one of several sites, but {:?} is gone; run `stripefs sites join` or `stripefs sites leave`",
                site.0
            );
        }
        return Ok(None);
    };
    let own = &config.addresses[usize::from(config.site)];
    let address = config
        .listen
        .or_else(|| everywhere(own))
        .context("the site's address has several ports; set `listen` in site.toml")?;
    let server = QuicServer::bind(address, site.credentials(&config)?)
        .with_context(|| format!("cannot listen on {address}"))?;
    let (settings, client) =
        (config.settings(), || anyhow::Ok(Arc::new(QuicClient::new(site.credentials(&config)?)?)));
    let links = SiteLinks {
        charter: settings.charter,
        addresses: config.addresses.clone(),
        transport: client()?,
        bulk_transport: client()?,
    };
    let replica = meta
        .join_sites(settings, links)
        .await
        .with_context(|| format!("cannot be site {}; `stripefs sites leave` undoes the join", config.site))?;
    Ok(Some((replica, server)))
}

/// Returns only if something fails.
pub async fn replicate(folder: &Folder, site: Option<&(Arc<Agent>, QuicServer)>) -> anyhow::Error {
    let Some((agent, server)) = site else { return std::future::pending().await };
    // Until a restore has checked the files against the nodes, other sites must not take them on trust.
    while folder.restore_marker().exists() {
        sleep(RESTORE_POLL).await;
    }
    tokio::select! {
        () = server.serve(agent.clone()) => anyhow!("the socket for other sites has failed"),
        error = agent.run() => error.into(),
    }
}
