//! `stripefs init`.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};
use stripefs_layout::{DEFAULT_UNIT_BYTES, Layout};
use stripefs_meta::{Hosts, first_map, host_of};
use stripefs_wire::map::MAX_NODES;

use super::{announce, host_loss, warn};
use crate::Usage;
use crate::address::assign_ports;
use crate::cli::Init;
use crate::local::{self, Cluster, Config, Folder};

fn configure(Init { nodes, meta_hosts, layout, stripe_unit, etcd }: &Init) -> Result<Config> {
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
    let text = match layout {
        Some(text) => text.clone(),
        None => Hosts::of(&first_map(nodes, None)?)
            .default_layout(DEFAULT_UNIT_BYTES)
            .ok_or(Usage("one node can have no redundancy; name more, or add --layout raid0".into()))?
            .to_string(),
    };
    let layout = Layout::parse(&text, nodes.len(), unit_bytes);
    let mut config =
        Config::new(layout.map_err(|error| Usage(error.to_string()))?, meta_hosts.clone(), nodes.clone());
    local::etcd::configure(&mut config, etcd).map(|()| config)
}

fn tell_of_host_loss(config: &Config) -> Result<()> {
    let layout = config.root_layout()?;
    match host_loss::warning(&first_map(&config.node_addresses, Some(layout))?, layout) {
        Some(warning) => warn(&warning),
        None => announce("Its data survives the loss of any one machine."),
    }
    if let [only] =
        Vec::from_iter(BTreeSet::from_iter(config.meta_addresses.iter().map(|address| host_of(address))))[..]
    {
        announce(&format!("Only {only} serves the metadata, so the filesystem stops while that is down."));
    }
    Ok(())
}

pub async fn run(folder: Folder, arguments: Init) -> Result<()> {
    let cluster = Cluster { config: configure(&arguments)?, folder };
    let Cluster { folder, config } = &cluster;
    local::make_private_folder(&folder.0)?;
    let _lock = folder.lock()?;
    ensure!(
        folder.read_config()?.is_none(),
        "{:?} already holds a cluster; give --cluster a new folder",
        folder.0
    );
    local::create_cluster(&cluster, &arguments.etcd).await?;
    announce(&format!(
        "Made a cluster of {} nodes with {} in {}.",
        config.node_addresses.len(),
        config.layout,
        folder.0.display()
    ));
    tell_of_host_loss(config)?;
    announce("Keep that folder safe: its authority issues all credentials.");
    announce(match config.meta {
        Some(_) => "Next, give each machine a folder with `stripefs credentials issue`.",
        None => {
            "Next, run `stripefs meta` here, and give each other machine a folder with `stripefs credentials issue`."
        }
    });
    Ok(())
}
