//! `stripefs init`.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};
use stripefs_layout::{DEFAULT_UNIT_BYTES, Layout};
use stripefs_meta::{Domains, first_map, host_of, loss_warning};
use stripefs_wire::map::{MAX_NODES, Racks};

use super::{announce, warn};
use crate::Usage;
use crate::address::{assign_ports, join_racks};
use crate::cli::Init;
use crate::local::{self, Cluster, Config, Folder};

fn configure(
    Init { nodes, meta_hosts, layout, stripe_unit, etcd, .. }: &Init,
    racks: &Racks,
) -> Result<Config> {
    let nodes = &assign_ports(nodes, meta_hosts).map_err(Usage)?;
    let mut seen = BTreeSet::new();
    if let Some(twice) = nodes.iter().chain(meta_hosts).find(|address| !seen.insert(*address)) {
        return Err(
            Usage(format!("{twice} is named twice; give each process on a host a port of its own")).into()
        );
    }
    ensure!(nodes.len() <= MAX_NODES, Usage(format!("a cluster has at most {MAX_NODES} nodes")));
    ensure!(
        meta_hosts.len() == 1 || etcd.meta.is_some(),
        Usage("several metadata processes need etcd; add --meta etcd://HOST,...".into())
    );
    let unit_bytes = stripe_unit.unwrap_or(DEFAULT_UNIT_BYTES);
    let bare_map = first_map(nodes, racks, None).map_err(|error| Usage(error.to_string()))?;
    let text = match layout {
        Some(text) => text.clone(),
        None => Domains::of(&bare_map, racks)
            .default_layout(DEFAULT_UNIT_BYTES)
            .ok_or(Usage("one node can have no redundancy; name more, or add --layout raid0".into()))?
            .to_string(),
    };
    let layout = Layout::parse(&text, nodes.len(), unit_bytes);
    let mut config =
        Config::new(layout.map_err(|error| Usage(error.to_string()))?, meta_hosts.clone(), nodes.clone());
    local::etcd::configure(&mut config, etcd).map(|()| config)
}

fn tell_of_host_loss(config: &Config, racks: &Racks) -> Result<()> {
    let layout = config.root_layout()?;
    match loss_warning(&first_map(&config.node_addresses, racks, Some(layout))?, racks, layout) {
        Some(warning) => warn(&warning),
        None if racks.is_empty() => announce("Its data survives the loss of any one machine."),
        None => announce("Its data survives the loss of any one rack."),
    }
    if let [only] =
        Vec::from_iter(BTreeSet::from_iter(config.meta_addresses.iter().map(|address| host_of(address))))[..]
    {
        announce(&format!("Only {only} serves the metadata, so the filesystem stops while that is down."));
    }
    Ok(())
}

pub async fn run(folder: Folder, arguments: Init) -> Result<()> {
    let racks = join_racks(&arguments.racks).map_err(Usage)?;
    let cluster = Cluster { config: configure(&arguments, &racks)?, folder };
    let Cluster { folder, config } = &cluster;
    local::make_private_folder(&folder.0)?;
    let _lock = folder.lock()?;
    ensure!(
        folder.read_config()?.is_none(),
        "{:?} already holds a cluster; give --cluster a new folder",
        folder.0
    );
    local::create_cluster(&cluster, &racks, &arguments.etcd).await?;
    announce(&format!(
        "Made a cluster of {} nodes with {} in {}.",
        config.node_addresses.len(),
        config.layout,
        folder.0.display()
    ));
    tell_of_host_loss(config, &racks)?;
    announce("Keep that folder safe: its authority issues all credentials.");
    announce(match config.meta {
        Some(_) => "Next, give each machine a folder with `stripefs credentials issue`.",
        None => {
            "Next, run `stripefs meta` here, and give each other machine a folder with `stripefs credentials issue`."
        }
    });
    Ok(())
}
