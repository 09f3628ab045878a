//! Making a cluster's credentials and stores.

use std::fs::{self, File};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use stripefs_kv::CHECKPOINT_BYTES;
use stripefs_meta::{Meta, RedbEngine};
use stripefs_nasd::Node;
use stripefs_wire::authority::Authority;
use stripefs_wire::map::Racks;
use stripefs_wire::meta::Time;
use stripefs_wire::{Boot, Identity, NodeId, SystemClock};

use super::{Cluster, etcd};
use crate::cli;

/// Marks the parts of a cluster as unfinished, and so safe to remove.
const UNFINISHED: &str = "unfinished";

pub fn make_private_folder(path: &Path) -> Result<()> {
    let make = || {
        fs::DirBuilder::new().recursive(true).mode(0o700).create(path)?;
        path.ancestors().skip(1).take(2).try_for_each(|parent| File::open(parent)?.sync_all())
    };
    make().with_context(|| format!("cannot make {path:?}"))
}

pub async fn create_cluster(cluster: &Cluster, racks: &Racks, secrets: &cli::Etcd) -> Result<()> {
    let Cluster { folder, config } = cluster;
    let marker = folder.0.join(UNFINISHED);
    for part in [folder.credentials(), folder.meta(), folder.nodes()].iter().filter(|part| part.exists()) {
        if !marker.exists() {
            bail!(
                "{part:?} exists but cluster.toml does not; restore that file, or give --cluster a new folder"
            );
        }
        fs::remove_dir_all(part).with_context(|| format!("cannot remove {part:?}"))?;
    }
    File::create(&marker).with_context(|| format!("cannot write in {:?}", folder.0))?;

    let nodes = Vec::from_iter(config.members().filter(|_| config.local));
    let runs_meta = config.local || config.meta.is_none();
    let mut identities = Vec::from_iter(nodes.iter().copied().map(Identity::Node));
    identities
        .extend(runs_meta.then_some(Identity::Meta).into_iter().chain([Identity::Client, Identity::Admin]));
    Authority::create(&folder.credentials(), config.id())?.issue(
        &folder.credentials(),
        &identities,
        &folder.name(),
    )?;
    etcd::keep_secrets(folder, secrets)?;
    for node in nodes {
        create_node_store(cluster, node, Boot(0)).await?;
    }
    let engine = create_meta_store(cluster, &folder.meta())?;
    let owner = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
    Meta::format(
        &engine,
        &config.node_addresses,
        racks,
        config.root_layout()?,
        owner,
        Time::now(&SystemClock),
    )
    .await?;
    if let Some(client) = etcd::client(cluster)? {
        stripefs_etcd::import(&client, &engine, false).await?;
        fs::remove_dir_all(folder.meta()).with_context(|| format!("cannot remove {:?}", folder.meta()))?;
    }

    // The marker goes first: with both there, losing the configuration would cost the data.
    fs::remove_file(&marker).with_context(|| format!("cannot remove {marker:?}"))?;
    folder.write_config(config)
}

pub fn create_meta_store(cluster: &Cluster, path: &Path) -> Result<RedbEngine> {
    make_private_folder(path)?;
    let (volume, id) = (Cluster::volume(path)?, cluster.config.id());
    let engine = RedbEngine::create(&*volume, id, CHECKPOINT_BYTES, fastrand::u32(..))
        .and_then(|()| RedbEngine::open(volume, id, CHECKPOINT_BYTES));
    engine.with_context(|| format!("cannot make the metadata store in {path:?}"))
}

/// Returns where its files now are.
pub fn set_aside_meta_store(path: &Path) -> std::io::Result<PathBuf> {
    let aside = path.join(format!("replaced-{}", Time::now(&SystemClock).micros()));
    fs::create_dir(&aside)?;
    for name in ["index", "journal-0", "journal-1"].into_iter().filter(|name| path.join(name).exists()) {
        fs::rename(path.join(name), aside.join(name))?;
    }
    File::open(path)?.sync_all().map(|()| aside)
}

/// Empties the node's folder, which may be a mount point or a link to one.
pub async fn create_node_store(cluster: &Cluster, node: NodeId, boot: Boot) -> Result<()> {
    let path = cluster.folder.node(node);
    make_private_folder(&path)?;
    let volume = Cluster::volume(&path)?;
    let create = async {
        for entry in fs::read_dir(&path)? {
            let entry = entry?;
            if entry.file_name().as_encoded_bytes().starts_with(b"blocks-") {
                fs::remove_file(entry.path())?;
            }
        }
        Node::create(volume, &cluster.config.node(node)?, fastrand::u32(..), boot)
            .await
            .map_err(anyhow::Error::from)
    };
    create.await.with_context(|| format!("cannot make a store in {path:?}"))
}
