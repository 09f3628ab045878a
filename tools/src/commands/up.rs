//! `stripefs up`. Everything is checked before anything is changed.

use std::net::UdpSocket;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use stripefs_layout::{DEFAULT_UNIT_BYTES, Layout, LayoutError};
use stripefs_wire::Identity;

use super::joins::await_joins;
use super::{announce, warn};
use crate::Usage;
use crate::cli::{self, Up};
use crate::local::{self, Child, Cluster, Config, Folder, MountRecord, Process, mountpoint};
use crate::remote::Remote;
use crate::serve::StopSignals;
use crate::units::show_size;

const DEFAULT_NODES: u16 = 6;
const DEFAULT_LAYOUT: &str = "raid6";
/// Below the ports that the kernel hands to clients.
const PORTS: std::ops::Range<u16> = 20_000..32_000;

/// What `up` has to do.
struct Plan {
    cluster: Cluster,
    is_new: bool,
    to_start: Vec<Process>,
    needs_mount: bool,
    warnings: Vec<String>,
}

pub async fn run(folder: Folder, arguments: Up) -> Result<()> {
    let mount = cli::Mount {
        mountpoint: mountpoint::resolve(&arguments.mountpoint)?,
        options: arguments.options.clone(),
    };
    if !folder.0.exists() {
        plan(&folder, &arguments, &mount)?;
        mountpoint::prepare(&mount.mountpoint)?;
        std::fs::create_dir_all(&folder.0)
            .with_context(|| format!("cannot make {:?}; give --cluster another folder", folder.0))?;
    }
    let lock = folder.lock()?;
    let mut stop = StopSignals::catch()?;
    let plan = plan(&folder, &arguments, &mount)?;
    let mut children = Vec::new();
    if let Err(error) = start(&plan, &mount, &arguments.etcd, &mut children).await {
        return children.iter_mut().try_for_each(Child::kill).and(Err(error));
    }
    drop(lock);

    let Cluster { config, .. } = &plan.cluster;
    let disks = if config.disk == "none" { String::new() } else { format!(", disk model {}", config.disk) };
    let (path, layout) = (mount.mountpoint.display(), &config.layout);
    announce(&format!(
        "Mounted {path}: {layout} on {} nodes{disks}, kept in {}",
        config.members().count(),
        folder.0.display()
    ));
    if arguments.daemon {
        return Ok(());
    }
    announce("Press Ctrl-C to flush, unmount and stop.");
    // Once `down` has stopped them there is nothing left to wait for.
    while children.iter_mut().map(Child::has_ended).filter(|has_ended| !has_ended).count() > 0 {
        if tokio::time::timeout(Duration::from_millis(200), stop.received()).await.is_ok() {
            return super::down::run(&folder).await;
        }
    }
    Ok(())
}

fn plan(folder: &Folder, arguments: &Up, mount: &cli::Mount) -> Result<Plan> {
    folder.check_not_several_sites()?;
    let stored = folder.read_config()?;
    ensure!(
        stored.as_ref().is_none_or(|config| config.local),
        "this cluster runs on several machines; use `stripefs mount`, or give --cluster a new folder"
    );
    super::backup::check_not_restoring(folder)?;
    let config = configure(stored.clone(), arguments)?;
    let cluster = Cluster { folder: folder.clone(), config };
    let mounts: Vec<MountRecord> =
        MountRecord::all(folder)?.into_iter().filter(|mount| mount.pid.is_some()).collect();
    let needs_mount = mounts.iter().all(|live| live.path != mount.mountpoint);
    let mut plan =
        Plan { cluster, is_new: stored.is_none(), to_start: Vec::new(), needs_mount, warnings: Vec::new() };

    let mut is_partly_running = !mounts.is_empty();
    for process in plan.cluster.config.members().map(Process::Node).chain([Process::Meta]) {
        if process.pid(folder)?.is_some() {
            is_partly_running = true;
        } else if let Some(warning) =
            if plan.is_new { None } else { local::check_store(&plan.cluster, process)? }
        {
            plan.warnings.push(warning);
        } else {
            plan.to_start.push(process);
        }
    }
    if let Some(live) = mounts.first().filter(|_| plan.to_start.is_empty()) {
        bail!(
            "the cluster is already up, at {:?}; use `stripefs mount` for another mount, or `stripefs down` first",
            live.path
        );
    }
    ensure!(
        !is_partly_running || stored.as_ref() == Some(&plan.cluster.config),
        "part of the cluster is running; run `stripefs down` before changing its settings"
    );
    if needs_mount {
        mountpoint::check(&mount.mountpoint, folder)?;
    }
    for process in &plan.to_start {
        let address = plan
            .cluster
            .config
            .peer(if let Process::Node(node) = process { Identity::Node(*node) } else { Identity::Meta })
            .address;
        if let Err(error) = UdpSocket::bind(&address) {
            bail!(
                "cannot use UDP port {address} for {process}: {error}; free the port, or choose others with --port"
            );
        }
    }
    Ok(plan)
}

fn configure(stored: Option<Config>, arguments: &Up) -> Result<Config> {
    let present = stored.as_ref().map(|config| config.members().count() as u16);
    let nodes = arguments.nodes.or(present).unwrap_or(DEFAULT_NODES);
    if let Some(present) = present.filter(|present| *present != nodes) {
        bail!(Usage(format!(
            "this cluster has {present} nodes; leave out --nodes and use `stripefs node add`, or give --cluster a new folder"
        )));
    }
    let text = arguments
        .layout
        .as_deref()
        .or(stored.as_ref().map(|config| &*config.layout))
        .unwrap_or(DEFAULT_LAYOUT);
    let unit_bytes = arguments
        .stripe_unit
        .or(stored.as_ref().map(|config| config.stripe_unit))
        .unwrap_or(DEFAULT_UNIT_BYTES);
    let layout = fit_layout(text, nodes, unit_bytes)?;
    let mut config = match stored {
        Some(stored) if arguments.etcd.meta.is_some() && arguments.etcd.meta != stored.meta => {
            bail!(Usage(match stored.meta {
                None =>
                    "this cluster's metadata is not in etcd; move it there with `stripefs migrate`".into(),
                Some(url) => format!(
                    "this cluster's metadata is in {url}; leave out --meta, or change cluster.toml if etcd has moved"
                ),
            }))
        }
        Some(stored) => stored,
        None => {
            let mut config = Config::local(nodes, layout, free_ports(nodes + 1))?;
            local::etcd::configure(&mut config, &arguments.etcd).map(|()| config)?
        }
    };
    if config.root_layout()?.spec() != layout.spec() {
        let (layout, unit) = (&config.layout, show_size(config.stripe_unit));
        bail!(Usage(format!(
            "this cluster was made as {layout} with {unit} units; leave out --layout and --stripe-unit, and use `stripefs layout set`"
        )));
    }
    if let Some(port) = arguments.port {
        config.move_to_ports(port).map_err(|error| Usage(error.to_string()))?;
    }
    config.cache = arguments.cache.unwrap_or(config.cache);
    config.capacity = arguments.capacity.or(config.capacity);
    config.rebuild_after = arguments.rebuild_after.clone().unwrap_or(config.rebuild_after);
    config.scrub_every = arguments.scrub_every.clone().or(config.scrub_every);
    config.small_writes = arguments.small_writes.clone().or(config.small_writes);
    config.disk = arguments.disk.clone().unwrap_or(config.disk);
    config.masking = arguments.masking.clone().unwrap_or(config.masking);
    config.min_spare = arguments.min_spare.unwrap_or(config.min_spare);

    Ok(config)
}

fn fit_layout(text: &str, nodes: u16, unit_bytes: u64) -> Result<Layout, Usage> {
    Layout::parse(text, nodes.into(), unit_bytes).map_err(|error| match error {
        LayoutError::TooFewNodes { needed, .. } => {
            Usage(format!("{error}; use --nodes {needed}, or another --layout"))
        }
        _ => Usage(error.to_string()),
    })
}

/// Checks these arguments for a new cluster, and returns how many nodes it would have.
pub fn count_new_nodes(nodes: Option<u16>, layout: Option<&str>) -> Result<u16> {
    let nodes = nodes.unwrap_or(DEFAULT_NODES);
    Ok(fit_layout(layout.unwrap_or(DEFAULT_LAYOUT), nodes, DEFAULT_UNIT_BYTES).map(|_| nodes)?)
}

/// The first of `count` free ports in a row. If there are none, the check that follows says so.
pub fn free_ports(count: u16) -> u16 {
    let are_free =
        |first: &u16| (*first..first + count).all(|port| UdpSocket::bind(("127.0.0.1", port)).is_ok());
    std::iter::repeat_with(|| fastrand::u16(PORTS)).take(100).find(are_free).unwrap_or(PORTS.start)
}

async fn start(plan: &Plan, mount: &cli::Mount, etcd: &cli::Etcd, children: &mut Vec<Child>) -> Result<()> {
    let Cluster { folder, config } = &plan.cluster;
    if plan.needs_mount {
        mountpoint::prepare(&mount.mountpoint)?;
    }
    if plan.is_new {
        local::create_cluster(&plan.cluster, &Default::default(), etcd).await?;
    } else if folder.read_config()?.as_ref() != Some(config) {
        folder.write_config(config)?;
    } else {
        folder.record_config(config)?;
    }
    plan.warnings.iter().for_each(|warning| warn(warning));

    // With the nodes there first, they all join in one step.
    for process in plan.to_start.iter().filter(|process| **process != Process::Meta) {
        children.push(process.spawn(folder)?);
    }
    children.retain_mut(|child| child.await_ready().inspect_err(|error| warn(&format!("{error:#}"))).is_ok());
    if plan.to_start.contains(&Process::Meta) {
        children.push_mut(Process::Meta.spawn(folder)?).await_ready()?;
    }
    let remote = Remote::new(&plan.cluster, Identity::Admin)?;
    remote.bury_dead_mounts().await?;
    if plan.needs_mount {
        children.push_mut(Process::spawn_mount(folder, mount)?).await_ready()?;
    }
    await_joins(&remote).await;
    Ok(())
}
