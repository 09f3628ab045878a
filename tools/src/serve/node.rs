//! A storage node's process.

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use stripefs_nasd::Node;
use stripefs_wire::quic::QuicClient;
use stripefs_wire::{Identity, NodeId, SystemClock, meta_calls};

use super::{StopSignals, listen};
use crate::Usage;
use crate::local::{self, Cluster, Process};
use crate::remote::{Remote, is_out_of_reach};

/// In a node's folder while its store is being made.
const UNFINISHED: &str = "unfinished";

pub fn only_node(cluster: &Cluster) -> Result<NodeId> {
    match cluster.folder.own_nodes()?[..] {
        [only] => Ok(only),
        [] => bail!(
            "{:?} has no credentials for a node; make some with `stripefs credentials issue`",
            cluster.folder.0
        ),
        _ => bail!(Usage("the folder has credentials for several nodes; say which to run".into())),
    }
}

/// Calls `announce` once the node serves.
pub async fn node(
    cluster: &Cluster,
    id: NodeId,
    address: Option<SocketAddr>,
    announce: impl FnOnce(),
) -> Result<()> {
    let (presence, mut stop) = (Process::Node(id).claim(&cluster.folder)?, StopSignals::catch()?);
    let (server, path) = (listen(cluster, Identity::Node(id), address)?, cluster.folder.node(id));
    let has_store =
        (cluster.folder.has_blocks(id) || path.join("index").exists()) && !path.join(UNFINISHED).exists();
    if !has_store {
        tokio::select! {
            enrolled = enrol(cluster, id) => enrolled?,
            () = stop.received() => return Ok(presence.withdraw()?),
        }
    }
    let mut config = cluster.config.node(id)?;
    config.host_sharers = cluster.folder.nodes_beside(id)?;
    let node = Node::open(Cluster::volume(&path)?, config, Arc::new(SystemClock)).await;
    let node = node.with_context(|| format!("cannot open the store in {path:?}"))?;
    let peers = QuicClient::new(cluster.credentials(Identity::Node(id))?)?;
    tracing::info!("Node {id} is serving at {}.", server.address()?);
    announce();
    tokio::select! {
        () = server.serve(node.clone()) => bail!("the socket has failed"),
        () = node.run(&peers) => {}
        () = stop.received() => {}
    }
    server.close();
    node.stop().await?;
    Ok(presence.withdraw()?)
}

/// Makes an empty store, if the metadata service expects one.
async fn enrol(cluster: &Cluster, id: NodeId) -> Result<()> {
    let (remote, path) = (Remote::new(cluster, Identity::Node(id))?, cluster.folder.node(id));
    while let Err(error) = remote.overview().await {
        if !is_out_of_reach(&error) {
            return Err(error);
        }
        tracing::warn!("Waiting to be told whether to make an empty store: {error}.");
    }
    let boot = remote
        .ask_meta(meta_calls::enrol())
        .await
        .with_context(|| format!("there is no store in {path:?}"))?;
    let (marker, sync_folder) = (path.join(UNFINISHED), || std::fs::File::open(&path)?.sync_all());
    local::make_private_folder(&path)?;
    std::fs::write(&marker, "")
        .and_then(|()| sync_folder())
        .with_context(|| format!("cannot write in {path:?}"))?;
    local::create_node_store(cluster, id, boot).await?;
    std::fs::remove_file(&marker)
        .and_then(|()| sync_folder())
        .with_context(|| format!("cannot remove {marker:?}"))
}
