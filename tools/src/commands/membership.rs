//! `stripefs node add`, `drain` and `racks`.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use stripefs_layout::Layout;
use stripefs_meta::{host_of, loss_warning};
use stripefs_wire::map::{Duty, MAX_NODES, NodeState, Racks};
use stripefs_wire::meta::{MetaOperation, Overview};
use stripefs_wire::{Boot, Identity, NodeId, meta_calls};
use tokio::time::{Instant, sleep};

use super::progress::ProgressBar;
use super::{announce, up, warn};
use crate::Usage;
use crate::address::{NodePlace, assign_ports, join_racks};
use crate::local::{self, Cluster, Process};
use crate::remote::Remote;

const POLL: Duration = Duration::from_millis(200);
/// How long nothing may be moving, when something should, before the user is told. The healer tries again sooner.
const STUCK_AFTER: Duration = Duration::from_secs(40);

async fn enlist(remote: &Remote<'_>, address: String) -> Result<NodeId> {
    remote.ask_meta(meta_calls::add_node(address)).await
}

pub async fn add(remote: &Remote<'_>, places: Vec<NodePlace>, racks: &[Racks], no_wait: bool) -> Result<()> {
    let lock = remote.cluster.folder.lock()?;
    let node = match (remote.cluster.config.local, places.is_empty()) {
        (true, true) => add_local(remote).await?,
        (true, false) => {
            bail!(Usage("this cluster's nodes all run on this machine; leave out the address".into()))
        }
        (false, true) => bail!(Usage("say where the node will run, as in `stripefs node add HOST`".into())),
        (false, false) => return add_elsewhere(remote, &places, join_racks(racks).map_err(Usage)?).await,
    };
    drop(lock);
    if !no_wait {
        follow(remote, node, |overview| {
            overview.map.state(node) == NodeState::Up && !overview.is_rebalancing
        })
        .await?;
    }
    announce(&format!("Added node {node}."));
    Ok(())
}

async fn add_elsewhere(remote: &Remote<'_>, places: &[NodePlace], racks: Racks) -> Result<()> {
    let old_racks = remote.overview().await?.racks;
    let known = remote.node_addresses();
    // The ports of the host's nodes are not passed over, so the command can be repeated.
    let addresses = assign_ports(places, &remote.cluster.config.meta_addresses).map_err(Usage)?;
    let is_added = |host: &&String| addresses.iter().any(|address| host_of(address) == *host);
    if let Some(host) = racks.keys().find(|host| !is_added(host)) {
        bail!(Usage(format!("--racks names {host}, which is not being added; use `stripefs node racks`")));
    }
    for address in &addresses {
        let node = enlist(remote, address.clone()).await?;
        remote.record_nodes().await?;
        announce(&match known.contains(address) {
            true => format!("Node {node} is at {address} already."),
            false => format!(
                "Node {node} is at {address}. Run `stripefs credentials issue DIR --node {node}`, and `stripefs nasd {node}` there."
            ),
        });
    }
    for host in BTreeSet::from_iter(addresses.iter().map(|address| host_of(address))) {
        if !old_racks.is_empty() && !old_racks.contains_key(host) && !racks.contains_key(host) {
            warn(&format!("{host} counts as a rack by itself until `stripefs node racks {host}=RACK`"));
        }
    }
    remote.ask_meta(MetaOperation::SetRacks(racks)).await?;
    if addresses.iter().all(|address| known.contains(address)) {
        announce("To add another, name its host once for each disk that it is to have, or give a port.");
        return Ok(());
    }
    announce("Each node then takes its share of the data, which `stripefs status` shows.");
    warn_of_host_loss(remote).await
}

pub async fn set_racks(remote: &Remote<'_>, racks: &[Racks]) -> Result<()> {
    remote.ask_meta(MetaOperation::SetRacks(join_racks(racks).map_err(Usage)?)).await?;
    warn_of_host_loss(remote).await
}

async fn warn_of_host_loss(remote: &Remote<'_>) -> Result<()> {
    let Overview { map, racks, census, .. } = remote.overview().await?;
    let mut warnings = BTreeSet::new();
    for spec in BTreeSet::from_iter(census.layouts()) {
        warnings.extend(loss_warning(&map, &racks, Layout::from_spec(spec)?));
    }
    warnings.iter().for_each(|warning| warn(warning));
    Ok(())
}

/// Each step can be taken again, and `up` finishes one that was cut short.
async fn add_local(remote: &Remote<'_>) -> Result<NodeId> {
    let (known, mut cluster) =
        (remote.overview().await?.map.nodes.len(), remote.cluster.folder.clone().open()?);
    let node = NodeId(known as u32);
    ensure!(known < MAX_NODES, "a cluster cannot have had more than {MAX_NODES} nodes");
    if cluster.config.node_addresses.len() <= known {
        let is_untaken = |address: &String| !cluster.config.node_addresses.contains(address);
        let address =
            std::iter::repeat_with(|| local::loopback(up::free_ports(1))).take(100).find(is_untaken);
        cluster.config.node_addresses = remote.node_addresses();
        cluster.config.node_addresses.extend(address);
        cluster.authority()?.issue(
            &cluster.folder.credentials(),
            &[Identity::Node(node)],
            &cluster.folder.name(),
        )?;
        local::create_node_store(&cluster, node, Boot(0)).await?;
        cluster.folder.write_config(&cluster.config)?;
    }
    enlist(remote, cluster.config.peer(Identity::Node(node)).address).await?;
    local::start_if_stopped(&cluster, node).map(|()| node)
}

pub async fn drain(remote: &Remote<'_>, node: NodeId, no_wait: bool) -> Result<()> {
    let Cluster { folder, config } = remote.cluster;
    if remote.overview().await?.map.duty(node) != Duty::Retired {
        remote.ask_meta(MetaOperation::SetDuty(node, Duty::Draining)).await?;
        if no_wait {
            return Ok(());
        }
        follow(remote, node, |overview| overview.map.slot_count(node) == 0 && !overview.is_rebalancing)
            .await?;
        remote.ask_meta(MetaOperation::SetDuty(node, Duty::Retired)).await?;
    }
    let _lock = folder.lock()?;
    if config.local {
        // It holds nothing that could be lost.
        let _saved_or_not = local::stop(folder, &[Process::Node(node)]);
    }
    remote.record_nodes().await?;

    let rest = if config.local {
        format!("{} can be deleted", folder.node(node).display())
    } else {
        "Stop it, and revoke its credentials".into()
    };
    announce(&format!("Node {node} has left the cluster. {rest}."));
    if config.local { Ok(()) } else { warn_of_host_loss(remote).await }
}

/// Shows the bytes that a node has gained or given up, until the cluster is as wanted.
async fn follow(remote: &Remote<'_>, node: NodeId, is_done: impl Fn(&Overview) -> bool) -> Result<()> {
    let (mut bar, mut first_bytes, mut last_moving) =
        (ProgressBar::new(format!("Moving node {node}'s share")), None, Instant::now());
    loop {
        let overview = remote.overview().await?;
        let (map, statuses) = (
            &overview.map,
            futures_util::future::join_all(remote.node_ids().map(|node| remote.node_status(node))).await,
        );
        if let Some(Ok(status)) = statuses.get(node.0 as usize) {
            let first_bytes = *first_bytes.get_or_insert(status.used_bytes);
            let share_bytes = statuses
                .iter()
                .flatten()
                .map(|status| status.used_bytes / map.serving().count().max(1) as u64)
                .sum::<u64>();
            let (moved, total) = (
                status.used_bytes.abs_diff(first_bytes),
                if map.duty(node) == Duty::Serving { share_bytes } else { first_bytes },
            );
            bar.show(moved, if is_done(&overview) { moved } else { total.max(moved + 1) });
        }
        if is_done(&overview) {
            return Ok(());
        } else if !map.moves.is_empty() {
            last_moving = Instant::now();
        }
        let cause = overview.move_problem.as_deref().unwrap_or("nodes are down or rebuilding");
        ensure!(
            last_moving.elapsed() < STUCK_AFTER,
            "the data has stopped moving, and will go on when it can: {cause}"
        );
        sleep(POLL).await;
    }
}
