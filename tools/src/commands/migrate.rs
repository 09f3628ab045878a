//! `stripefs migrate`.

use anyhow::{Context, Result, bail, ensure};
use stripefs_kv::CHECKPOINT_BYTES;
use stripefs_meta::RedbEngine;

use super::{announce, backup};
use crate::local::{self, Cluster, Process};
use crate::{Usage, cli};

pub async fn run(mut cluster: Cluster, arguments: &cli::Etcd, force: bool) -> Result<()> {
    let (_lock, path) = (cluster.folder.lock()?, cluster.folder.meta());
    if let Some(url) = &cluster.config.meta {
        bail!("the metadata is already in {url}");
    }
    ensure!(
        Process::Meta.pid(&cluster.folder)?.is_none(),
        "the metadata service is running; stop it first, as with `stripefs down`"
    );
    backup::check_not_restoring(&cluster.folder)?;
    local::check_meta_store(&cluster)?;
    local::etcd::configure(&mut cluster.config, arguments)?;
    local::etcd::keep_secrets(&cluster.folder, arguments)?;
    let client = local::etcd::client(&cluster)?
        .ok_or(Usage("say where to with --meta etcd://HOST:PORT,...".into()))?;
    let engine = RedbEngine::open(Cluster::volume(&path)?, cluster.config.id(), CHECKPOINT_BYTES);
    let engine = engine.with_context(|| format!("cannot open the store in {path:?}"))?;
    stripefs_etcd::import(&client, &engine, force).await?;
    // Until this, the old store is still the one in use, and nothing has changed it.
    cluster.folder.write_config(&cluster.config)?;
    let aside = local::set_aside_meta_store(&path)
        .context("the metadata has moved, but the old store cannot be set aside")?;
    announce(&format!(
        "Moved the metadata to etcd. The old store is in {}, and can be deleted.",
        aside.display()
    ));
    Ok(())
}
