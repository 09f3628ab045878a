//! `stripefs credentials`.

use std::collections::BTreeSet;

use anyhow::{Result, bail, ensure};
use stripefs_meta::host_of;
use stripefs_wire::authority::Issued;
use stripefs_wire::meta::MetaOperation;
use stripefs_wire::{Identity, NodeId, Serial};

use super::warn;
use crate::address::{NODE_PORT, parse_address};
use crate::cli::{CredentialsCommand, Issue};
use crate::local::{self, Cluster, Config, Folder};
use crate::remote::Remote;
use crate::{Usage, printable};

pub async fn run(cluster: &Cluster, command: CredentialsCommand) -> Result<()> {
    let _lock = cluster.folder.lock()?;
    match command {
        CredentialsCommand::Issue(arguments) => issue(cluster, arguments),
        CredentialsCommand::List => list(cluster),
        CredentialsCommand::Revoke { target, superseded } => revoke(cluster, &target, superseded).await,
    }
}

fn nodes_on(config: &Config, host: &str) -> Result<Vec<NodeId>, Usage> {
    let address = parse_address(host, Some(NODE_PORT)).map_err(Usage)?;
    let is_there = |node: &NodeId| host_of(&config.peer(Identity::Node(*node)).address) == host_of(&address);
    Some(Vec::from_iter(config.members().filter(is_there)))
        .filter(|nodes| !nodes.is_empty())
        .ok_or(Usage(format!("no node is on {host:?}; `stripefs status` lists the nodes' addresses")))
}

fn issue(cluster: &Cluster, Issue { folder, node, host, meta, client, admin }: Issue) -> Result<()> {
    let (authority, folder, config) = (cluster.authority()?, Folder::locate(Some(folder))?, &cluster.config);
    let mut identities = Vec::new();
    let on_host = host.map(|host| nodes_on(config, &host)).transpose()?.unwrap_or_default();
    for node in BTreeSet::from_iter(node.into_iter().map(NodeId).chain(on_host)) {
        ensure!(
            config.members().any(|member| member == node),
            Usage(format!("there is no node {node}; `stripefs node add` makes one"))
        );
        identities.push(Identity::Node(node));
    }
    identities.extend(
        [(meta, Identity::Meta), (client, Identity::Client), (admin, Identity::Admin)]
            .into_iter()
            .filter_map(|(is_asked, role)| is_asked.then_some(role)),
    );
    let mut theirs = folder.read_config()?.unwrap_or_else(|| config.for_another_machine());
    ensure!(theirs.id() == config.id(), "{:?} belongs to another cluster; name a new folder", folder.0);
    (theirs.meta_addresses, theirs.node_addresses) =
        (config.meta_addresses.clone(), config.node_addresses.clone());
    (theirs.meta, theirs.etcd_user) = (config.meta.clone(), config.etcd_user.clone());

    local::make_private_folder(&folder.0)?;
    let had_one_node = folder.credentials().exists() && folder.own_nodes()?.len() == 1;
    let issued = authority.issue(&folder.credentials(), &identities, &folder.name())?;
    if meta {
        local::etcd::copy_secrets(&cluster.folder, &folder)?;
    }
    folder.write_config(&theirs)?;
    let roles = Vec::from_iter(issued.iter().map(|issued| issued.identity.to_string()));
    println!(
        "{}",
        printable(&format!("Issued {} to {}, in {}", roles.join(", "), folder.name(), folder.0.display()))
    );
    if had_one_node && folder.own_nodes()?.len() > 1 {
        warn(
            "the folder now has several nodes; on its machine, disable stripefs-nasd and enable stripefs-nasd@NODE for each",
        );
    }
    Ok(())
}

fn list(cluster: &Cluster) -> Result<()> {
    let authority = cluster.authority()?;
    let revoked = authority.revoked()?;
    println!("{:<15}{:<11}{:<9}holder", "serial", "role", "state");
    for Issued { serial, identity, holder } in authority.issued()? {
        let state = if revoked.contains(&serial) { "revoked" } else { "valid" };
        println!("{serial:<15}{:<11}{state:<9}{}", identity.to_string(), printable(&holder));
    }
    Ok(())
}

async fn revoke(cluster: &Cluster, target: &str, only_superseded: bool) -> Result<()> {
    let (authority, remote) = (cluster.authority()?, Remote::new(cluster, Identity::Admin)?);
    let all = authority.issued()?;
    let is_named = |issued: &&Issued| issued.holder == target || issued.serial.to_string() == target;
    if !all.iter().any(|issued| is_named(&issued)) {
        bail!(Usage(format!("nothing was issued as {target:?}; `stripefs credentials list` shows what was")));
    }
    let is_newest = |issued: &Issued| {
        all.iter().rfind(|other| (&other.holder, other.identity) == (&issued.holder, issued.identity))
            == Some(issued)
    };
    let chosen: Vec<Serial> = all
        .iter()
        .filter(is_named)
        .filter(|issued| !only_superseded || !is_newest(issued))
        .map(|issued| issued.serial)
        .collect();
    let own = cluster.credentials(Identity::Admin)?.serial();
    ensure!(
        !chosen.contains(&own),
        "that would revoke this folder's own admin certificate; issue a new one into it first, and add --superseded"
    );
    let mut revoked = remote.overview().await?.map.revoked;
    let count = chosen.iter().filter(|serial| !revoked.contains(serial)).count();
    remote.ask_meta(MetaOperation::Revoke(chosen.clone())).await?;
    // Asking again could fail: the certificate may be that of the process which answered.
    revoked.extend(chosen);
    revoked.sort_unstable();
    revoked.dedup();
    authority.note_revoked(&revoked)?;
    println!("Revoked {count} certificate{}.", if count == 1 { "" } else { "s" });
    Ok(())
}
