//! `stripefs backup` and `stripefs restore`.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context, Result, ensure};
use stripefs_driver::{Driver, Error, File};
use stripefs_meta::Restore;
use stripefs_wire::map::Roster;
use stripefs_wire::meta::{Attributes, Change, MetaError, Time};
use stripefs_wire::node::BackupId;
use stripefs_wire::{Identity, NodeId, SystemClock, meta_calls, node_calls};

use super::inventory::{self, Files};
use super::joins::await_joins;
use crate::local::{self, Cluster, Folder, MountRecord, Process};
use crate::printable;
use crate::remote::Remote;

pub fn check_not_restoring(folder: &Folder) -> Result<()> {
    ensure!(
        !folder.restore_marker().exists(),
        "a restore was interrupted; run `stripefs down`, and `stripefs restore` again"
    );
    Ok(())
}

pub async fn back_up(cluster: &Cluster) -> Result<()> {
    let remote = Remote::new(cluster, Identity::Admin)?;
    remote.overview().await?;
    let copies = remote.ask_meta(meta_calls::backup()).await?;
    println!("Backed up the metadata onto {copies} of {} nodes.", remote.members().len());
    Ok(())
}

pub async fn restore(cluster: &Cluster, force: bool) -> Result<()> {
    let (folder, path) = (&cluster.folder, cluster.folder.meta());
    let _lock = folder.lock()?;
    ensure!(
        Process::Meta.pid(folder)?.is_none(),
        "the metadata service is running; run `stripefs down` first"
    );
    ensure!(
        MountRecord::all(folder)?.iter().all(|mount| mount.pid.is_none()),
        "the cluster is mounted; run `stripefs down` first"
    );
    let has_a_store = path.join("index").exists() && !folder.restore_marker().exists();
    ensure!(
        force || !has_a_store,
        "{path:?} holds a metadata store, which may be newer than any backup; add --force to set it aside"
    );

    let is_elsewhere = !cluster.config.local && Remote::new(cluster, Identity::Admin)?.glance().await.is_ok();
    ensure!(!is_elsewhere, "a metadata process is active; stop them all first");
    // A second try finds what the first put into etcd.
    let replaces = force || folder.restore_marker().exists();
    let restored = restore_with_nodes(cluster, has_a_store, replaces).await;
    let stopped =
        if cluster.config.local { local::stop_all(cluster) } else { local::stop(folder, &[Process::Meta]) };
    let (taken, notes) = restored?;
    stopped?;
    fs::remove_file(folder.restore_marker())
        .and_then(|()| fs::File::open(&path)?.sync_all())
        .context("cannot finish the restore")?;
    let taken = UNIX_EPOCH + Duration::from_secs(taken.seconds.clamp(0, 1 << 37) as u64);
    println!("Restored the metadata as of {}.", humantime::format_rfc3339_seconds(taken));
    notes.iter().for_each(|note| println!("{}", printable(note)));
    let start =
        if cluster.config.local { "Run `stripefs up`" } else { "With `stripefs meta` running, mount again" };
    println!("{start}, and then run `stripefs fsck` to find the data of files made since.");
    Ok(())
}

/// Returns when the backup was taken, and what to say of single files.
async fn restore_with_nodes(
    cluster: &Cluster,
    has_a_store: bool,
    replaces: bool,
) -> Result<(Time, Vec<String>)> {
    let (remote, etcd) = (Remote::new(cluster, Identity::Admin)?, local::etcd::client(cluster)?);
    if let Some(client) = etcd.as_ref().filter(|_| !replaces) {
        stripefs_etcd::check_vacant(client).await?;
    }
    let (mut boots, mut copies, mut roster) = (BTreeMap::new(), Vec::new(), Roster::default());
    let mut asked = BTreeSet::new();
    // A node may know of nodes that the configuration does not.
    while let Some(node) = remote.members().into_iter().find(|node| asked.insert(*node)) {
        let ask = async {
            if cluster.config.local {
                local::start_if_stopped(cluster, node)?;
            }
            boots.insert(node, remote.node_status(node).await?.boot);
            let held = remote.ask_node(node, node_calls::list_backups()).await?;
            anyhow::Ok((held, remote.ask_node(node, node_calls::get_roster()).await?))
        };
        match ask.await {
            Ok((held, theirs)) => {
                copies.extend(held.into_iter().map(|id| (id, node)));
                if theirs.version > roster.version {
                    if !cluster.config.local {
                        remote.learn_addresses(theirs.addresses.clone());
                    }
                    roster = theirs;
                }
            }

            Err(error) => eprintln!("stripefs: {}", printable(&format!("{error:#}"))),
        }
    }
    copies.sort_unstable();
    ensure!(!copies.is_empty(), "no node that could be started holds a backup");
    let highest = inventory::objects(&remote, &Vec::from_iter(boots.keys().copied()))
        .await?
        .pop_last()
        .unwrap_or_default();
    prepare(&cluster.folder, has_a_store).context("cannot prepare the metadata folder")?;

    let (taken, engine) = loop {
        let (id, node) = copies.pop().context("every copy of the backup is damaged")?;
        let engine = local::create_meta_store(cluster, &cluster.folder.meta())?;
        let mut restore = Restore::new(&engine);
        let load = async {
            download(&remote, node, id, &mut restore).await?;
            anyhow::Ok(restore.finish(&boots, highest, &roster, Time::now(&SystemClock)).await?)
        };
        match load.await {
            Ok(()) => break (id.taken, engine),
            Err(error) => eprintln!(
                "stripefs: trying another copy than node {node}'s: {}",
                printable(&format!("{error:#}"))
            ),
        }
    };
    if let Some(client) = &etcd {
        stripefs_etcd::import(client, &engine, replaces).await?;
        fs::remove_dir_all(local::set_aside_meta_store(&cluster.folder.meta())?)?;
    }
    drop(engine);
    if cluster.config.local || etcd.is_none() {
        Process::Meta.spawn(&cluster.folder)?.await_ready()?;
    }
    remote
        .overview()
        .await
        .context("start `stripefs meta` on its machines, and run `stripefs restore` again")?;
    await_joins(&remote).await;
    Ok((taken, remote.with_driver(cut_files_to_their_data).await?))
}

fn prepare(folder: &Folder, has_a_store: bool) -> std::io::Result<()> {
    let path = &folder.meta();
    fs::create_dir_all(path)?;
    if has_a_store {
        local::set_aside_meta_store(path)?;
    }
    fs::File::create(folder.restore_marker())?;
    fs::File::open(path)?.sync_all()
}

async fn download(remote: &Remote<'_>, node: NodeId, id: BackupId, restore: &mut Restore<'_>) -> Result<()> {
    let mut offset = 0;
    loop {
        let bytes = remote.ask_node(node, node_calls::get_backup(id, offset)).await?;
        if bytes.is_empty() {
            return Ok(());
        }
        offset += bytes.len() as u64;
        restore.feed(&bytes).await?;
    }
}

/// The backup has the old sizes of files that were since truncated or deleted.
async fn cut_files_to_their_data(driver: &Driver) -> Result<Vec<String>> {
    let (mut files, mut shortened, mut unchecked) = (Files::new(driver), BTreeSet::new(), BTreeSet::new());
    while let Some(page) = files.next_page().await? {
        for seen in page.iter().filter(|seen| seen.blocks > 0) {
            let file = File::new(seen)?;
            if !driver.can_reach(&file) {
                unchecked.insert(seen.inode);
            // A sparse file may have ended in a hole all along.
            } else if (inventory::is_dense(seen) || driver.end_of_data(&file, seen.size).await? == 0)
                && inventory::cut_to_data(driver, seen).await?
            {
                shortened.insert(seen.inode);
            }
        }
        // This comes second, since a cut leaves alone a file that has changed.
        for seen in page.iter().filter(|seen| seen.size > 0 && driver.session.sites().is_some()) {
            report_later_writer(driver, seen).await?;
        }
    }
    let mut notes = Vec::new();
    for (inodes, what) in
        [(shortened, "shortened or deleted since then"), (unchecked, "not checked, for want of nodes")]
    {
        notes.extend(
            inventory::paths(driver, &inodes).await?.into_iter().map(|path| format!("{what}: {path}")),
        );
    }
    Ok(notes)
}

/// The nodes' guards show whether the file has had a writer since the backup. A site then fetches it again.
async fn report_later_writer(driver: &Driver, seen: &Attributes) -> Result<()> {
    let file = File::new(seen)?.shared(seen.lock_session);
    if !driver.can_reach(&file) {
        return Ok(());
    }
    let reported = match driver.fence(&file).await {
        Err(Error::Superseded(later)) => {
            driver.session.change(Change::RaiseLockSession(seen.inode, later)).await.map(drop)
        }
        fenced => fenced,
    };
    match reported {
        Err(Error::Meta(MetaError::Gone)) => Ok(()),
        reported => Ok(reported?),
    }
}
