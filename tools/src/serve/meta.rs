//! A metadata process: the service and its healer, after standing by if the metadata is in etcd.

use std::convert::Infallible;
use std::net::{Ipv4Addr, SocketAddr};
use std::os::unix::process::CommandExt;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use stripefs_etcd::{Client, Mirror};
use stripefs_healer::Healer;
use stripefs_kv::CHECKPOINT_BYTES;
use stripefs_meta::{Engine, Meta, RedbEngine, check_not_rewound};
use stripefs_sites::Agent;
use stripefs_wire::meta::{MetaError, SessionKind};
use stripefs_wire::quic::{QuicClient, QuicServer};
use stripefs_wire::{Identity, Service as _, SystemClock};
use tokio::time::{sleep, timeout};

use super::{StopSignals, listen, site};
use crate::etcd_health;
use crate::local::{self, Cluster, Process};
use crate::remote::Remote;

const LAST_BACKUP_PATIENCE: Duration = Duration::from_secs(20);
/// A backup is not worth keeping a successor waiting for long.
const HANDOVER_BACKUP_PATIENCE: Duration = Duration::from_secs(2);
/// A local cluster has nobody to wait for but a process that has just died, and etcd.
const LOCAL_PATIENCE: Duration = Duration::from_secs(30);
const RESTART_PAUSE: Duration = Duration::from_millis(500);
const REVOCATION_POLL: Duration = Duration::from_millis(500);

/// Set in the environment of a process that has stepped down.
const RESTARTED: &str = "STRIPEFS_RESTARTED";

struct Service<'a> {
    cluster: &'a Cluster,
    server: QuicServer,
    stop: StopSignals,
    name: String,
}

/// Calls `announce` once the service is active.
pub async fn meta(cluster: &Cluster, address: Option<SocketAddr>, announce: impl FnOnce()) -> Result<()> {
    let (presence, stop) = (Process::Meta.claim(&cluster.folder)?, StopSignals::catch()?);
    let name =
        format!("{} (pid {})", rustix::system::uname().nodename().to_string_lossy(), std::process::id());
    let mut service = Service { cluster, server: listen(cluster, Identity::Meta, address)?, stop, name };
    let served = match local::etcd::client(cluster)? {
        Some(client) => service.run_on_etcd(client, announce).await,
        None => {
            let path = cluster.folder.meta();
            local::check_meta_store(cluster)?;
            let engine = RedbEngine::open(Cluster::volume(&path)?, cluster.config.id(), CHECKPOINT_BYTES);
            let engine = engine.with_context(|| format!("cannot open the store in {path:?}"))?;
            service.run(Box::new(engine), LAST_BACKUP_PATIENCE, announce).await
        }
    };
    if let Some(cause @ MetaError::SiteRewound(_)) =
        served.as_ref().err().and_then(|error| error.downcast_ref())
    {
        tracing::warn!("Stopping, since {cause}.");
        service.server.close();
        return Err(start_afresh());
    }
    served?;
    Ok(presence.withdraw()?)
}

impl Service<'_> {
    async fn run_on_etcd(&mut self, client: Arc<Client>, announce: impl FnOnce()) -> Result<()> {
        let Cluster { folder, config } = self.cluster;
        local::make_private_folder(&folder.mirror())?;
        let mirror = Mirror::open(client, Cluster::volume(&folder.mirror())?, config.id());
        tracing::info!("This process is standing by at {}.", self.server.address()?);

        let is_awaited = config.local && std::env::var_os(RESTARTED).is_none();
        let (engine, tenure) = tokio::select! {
            leading = mirror.take_over(&self.name) => match leading {
                Err(stripefs_etcd::Error::Unsettled(cause)) => {
                    tracing::warn!("Cannot take over: {cause}.");
                    sleep(RESTART_PAUSE).await;
                    return Err(start_afresh());
                }
                leading => leading?,
            },
            () = self.server.stand_by() => bail!("the socket has failed"),
            () = self.stop.received() => return Ok(()),
            () = sleep(LOCAL_PATIENCE), if is_awaited => bail!("cannot take the lead in etcd; see the logs in {:?}", folder.logs()),
        };
        let patience =
            if config.meta_addresses.len() > 1 { HANDOVER_BACKUP_PATIENCE } else { LAST_BACKUP_PATIENCE };
        let served = tokio::select! {
            biased;
            error = tenure.ended() => Err(error.into()),
            served = self.run(Box::new(engine), patience, announce) => served,
        };
        self.server.close();
        let is_deposed = tenure.has_ended();
        if is_deposed && let Err(error) = &served {
            // Said first, since resigning takes long if etcd is the cause.
            tracing::warn!("This process is stepping down: {error}.");
        }
        tenure.resign().await;
        match served {
            Err(_) if is_deposed => {
                sleep(RESTART_PAUSE).await;
                if self.stop.has_come() { Ok(()) } else { Err(start_afresh()) }
            }
            served => served,
        }
    }

    async fn run(
        &mut self,
        engine: Box<dyn Engine>,
        backup_patience: Duration,
        announce: impl FnOnce(),
    ) -> Result<()> {
        let Self { cluster, server, stop, name } = self;
        let config = &cluster.config;
        // Elsewhere the map knows better than any one machine's configuration.
        let addresses = if config.local { &config.node_addresses[..] } else { &[] };
        check_not_rewound(&*engine, addresses, &QuicClient::new(cluster.credentials(Identity::Meta)?)?)
            .await?;
        let meta = Meta::open(engine, addresses, config.policy()?, Arc::new(SystemClock)).await?;
        meta.server.get_or_init(|| name.clone());
        meta.logbook.set_scrub_interval(config.scrub_interval()?);
        if let Some(client) = local::etcd::client(cluster)? {
            meta.engine_inspector.get_or_init(|| etcd_health::inspector(client, config.etcd_user.clone()));
        }
        let attached = site::attach(cluster, &meta).await?;
        let heal_until_stopped = async {
            let (remote, address) = (Remote::new(cluster, Identity::Meta)?, own_address(server)?);
            let driver = |patience| remote.driver_at(address.clone(), SessionKind::Healer, patience);
            let healer = Healer::new(meta.clone(), driver(Healer::PATIENCE).await?);
            let site = match attached {
                Some((replica, server)) => {
                    Some((Agent::new(replica, driver(Agent::PATIENCE).await?), server))
                }
                None => None,
            };
            tracing::info!("This process is active at {}.", server.address()?);
            announce();
            let wind_up = async {
                stop.received().await;
                // A successor carries on with the site's control.
                if let Some((agent, _)) = site.as_ref().filter(|_| config.meta_addresses.len() == 1) {
                    agent.replica.retire(site::RETIRING_PATIENCE).await?;
                }
                match timeout(backup_patience, healer.wind_up()).await {
                    Ok(Ok(())) => {}
                    Ok(Err(error)) => tracing::warn!("Stopping without a last backup: {error}."),
                    Err(_) => tracing::warn!("Stopping without a last backup, which takes too long."),
                }
                anyhow::Ok(())
            };
            tokio::select! {
                () = healer.run() => Ok(()),
                error = site::replicate(&cluster.folder, site.as_ref()) => Err(error),
                wound_up = wind_up => wound_up,
            }
        };
        tokio::select! {
            () = server.serve(meta.clone()) => bail!("the socket has failed"),
            failure = meta.run_upkeep() => bail!(failure),
            Err(error) = watch_own_certificate(cluster, &meta) => return Err(error),
            stopped = heal_until_stopped => stopped?,
        }
        server.close();
        Ok(meta.sync().await?)
    }
}

/// Returns only if it has been revoked. No client would talk to this process, so it must make way.
async fn watch_own_certificate(cluster: &Cluster, meta: &Meta) -> Result<Infallible> {
    let read_serial = || anyhow::Ok(cluster.credentials(Identity::Meta)?.serial());
    let mut serial = read_serial()?;
    loop {
        if meta.is_revoked(serial) {
            serial = read_serial()?;
            ensure!(
                !meta.is_revoked(serial),
                "this process's certificate has been revoked; issue it a new one"
            );
        }
        sleep(REVOCATION_POLL).await;
    }
}

/// The healer must never talk to another process's service.
fn own_address(server: &QuicServer) -> Result<String> {
    let mut address = server.address()?;
    if address.ip().is_unspecified() {
        address.set_ip(Ipv4Addr::LOCALHOST.into());
    }
    Ok(address.to_string())
}

/// Runs this program again in this process, so that no task or thread of the old term lives on.
fn start_afresh() -> anyhow::Error {
    let mut words = std::env::args_os();
    let mut command = std::process::Command::new("/proc/self/exe");
    let error = command.arg0(words.next().unwrap_or_default()).args(words).env(RESTARTED, "1").exec();
    anyhow::Error::from(error).context("cannot stand by again")
}
