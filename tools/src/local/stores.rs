//! Checking that a process's store can be used, before the process is started.

use anyhow::{Context, Result, bail, ensure};
use stripefs_kv::StorageError;
use stripefs_meta::RedbEngine;
use stripefs_nasd::Node;
use stripefs_wire::NodeId;

use super::{Cluster, Process};

pub fn check_meta_store(cluster: &Cluster) -> Result<()> {
    let path = cluster.folder.meta();
    if cluster.config.meta.is_some() {
        return Ok(());
    }
    ensure!(
        path.join("index").exists(),
        "the metadata store in {path:?} is gone; bring it back with `stripefs restore`"
    );
    let checked = Cluster::volume(&path)
        .and_then(|volume| Ok(RedbEngine::check_labels(&*volume, cluster.config.id())?));
    checked.with_context(|| format!("cannot use the metadata store in {path:?}"))
}

/// The reason why a node must stay down, if it must. Worse than that is an error.
pub fn check_store(cluster: &Cluster, process: Process) -> Result<Option<String>> {
    let Process::Node(node) = process else { return check_meta_store(cluster).map(|()| None) };
    let path = cluster.folder.node(node);
    let checked = Cluster::volume(&path)
        .and_then(|volume| Ok(Node::check_labels(volume, &cluster.config.node(node)?)?));
    match checked {
        Ok(()) => Ok(None),
        Err(error) if matches!(error.downcast_ref(), Some(StorageError::Version { .. })) => {
            Err(error.context(format!("cannot use the store in {path:?}")))
        }
        Err(error) if !cluster.folder.has_blocks(node) => Ok(Some(format!(
            "node {node} stays down: {error:#}; rebuild it with `stripefs node replace {node}`"
        ))),
        Err(error) => Ok(Some(format!(
            "node {node} stays down: cannot use {path:?}: {error:#}; check that the right disk is there"
        ))),
    }
}

pub fn start_if_stopped(cluster: &Cluster, node: NodeId) -> Result<()> {
    let process = Process::Node(node);
    if process.pid(&cluster.folder)?.is_some() {
        return Ok(());
    }
    if let Some(reason) = check_store(cluster, process)? {
        bail!(reason);
    }
    process.spawn(&cluster.folder)?.await_ready()
}
