//! `stripefs backup` and `stripefs restore`.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context, Result, bail, ensure};
use stripefs_driver::{Driver, Error, File};
use stripefs_meta::Restore;
use stripefs_wire::meta::{MetaAnswer, MetaOperation, Time};
use stripefs_wire::node::{AdminOperation, Answer, BackupId, Operation};
use stripefs_wire::{Identity, NodeId, SystemClock};

use super::inventory::{self, Files};
use super::up;
use crate::local::{self, Cluster, Folder, MountRecord, Process};
use crate::printable;
use crate::remote::Remote;

/// In the metadata folder from the start of a restore to its end.
const RESTORING: &str = "restoring";

pub fn check_not_restoring(folder: &Folder) -> Result<()> {
    ensure!(
        !folder.meta().join(RESTORING).exists(),
        "a restore was interrupted; run `stripefs down`, and `stripefs restore` again"
    );
    Ok(())
}

pub async fn back_up(cluster: &Cluster) -> Result<()> {
    let MetaAnswer::Copies(copies) =
        Remote::new(cluster, Identity::Admin)?.ask_meta(MetaOperation::Backup).await?
    else {
        bail!(Error::unexpected_answer());
    };
    println!("Backed up the metadata onto {copies} of {} nodes.", cluster.config.nodes);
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
    let has_a_store = path.join("index").exists() && !path.join(RESTORING).exists();
    ensure!(
        force || !has_a_store,
        "{path:?} holds a metadata store, which may be newer than any backup; add --force to set it aside"
    );

    let restored = restore_with_nodes(cluster, has_a_store).await;
    let stopped = local::stop_all(cluster);
    let (taken, notes) = restored?;
    stopped?;
    fs::remove_file(path.join(RESTORING))
        .and_then(|()| fs::File::open(&path)?.sync_all())
        .context("cannot finish the restore")?;
    let taken = UNIX_EPOCH + Duration::from_secs(taken.seconds.clamp(0, 1 << 37) as u64);
    println!("Restored the metadata as of {}.", humantime::format_rfc3339_seconds(taken));
    notes.iter().for_each(|note| println!("{}", printable(note)));
    println!("Run `stripefs up`, and then `stripefs fsck` to find the data of files made since.");
    Ok(())
}

/// Returns when the backup was taken, and what to say of single files.
async fn restore_with_nodes(cluster: &Cluster, has_a_store: bool) -> Result<(Time, Vec<String>)> {
    let (remote, mut boots, mut copies) =
        (Remote::new(cluster, Identity::Admin)?, BTreeMap::new(), Vec::new());
    for node in cluster.config.node_ids() {
        let ask = async {
            super::node::start_if_stopped(cluster, node)?;
            boots.insert(node, remote.node_status(node).await?.boot);
            remote.ask_node(node, Operation::Admin(AdminOperation::ListBackups)).await
        };
        match ask.await {
            Ok(Answer::Backups(held)) => copies.extend(held.into_iter().map(|id| (id, node))),
            Ok(_) => bail!(Error::unexpected_answer()),
            Err(error) => eprintln!("stripefs: {}", printable(&format!("{error:#}"))),
        }
    }
    copies.sort_unstable();
    ensure!(!copies.is_empty(), "no node that could be started holds a backup");
    let highest = inventory::objects(&remote, &Vec::from_iter(boots.keys().copied()))
        .await?
        .pop_last()
        .unwrap_or_default();
    prepare(&cluster.folder.meta(), has_a_store).context("cannot prepare the metadata folder")?;

    let taken = loop {
        let (id, node) = copies.pop().context("every copy of the backup is damaged")?;
        let engine = local::create_meta_store(cluster, &cluster.folder.meta())?;
        let mut restore = Restore::new(&engine);
        let load = async {
            download(&remote, node, id, &mut restore).await?;
            anyhow::Ok(restore.finish(&boots, highest, Time::now(&SystemClock)).await?)
        };
        match load.await {
            Ok(()) => break id.taken,
            Err(error) => eprintln!(
                "stripefs: trying another copy than node {node}'s: {}",
                printable(&format!("{error:#}"))
            ),
        }
    };
    Process::Meta.spawn(&cluster.folder)?.await_ready()?;
    up::await_joins(&remote).await;
    Ok((taken, remote.with_driver(cut_files_to_their_data).await?))
}

fn prepare(path: &Path, has_a_store: bool) -> std::io::Result<()> {
    fs::create_dir_all(path)?;
    if has_a_store {
        let aside = path.join(format!("replaced-{}", Time::now(&SystemClock).micros()));
        fs::create_dir(&aside)?;
        for name in ["index", "journal-0", "journal-1"].into_iter().filter(|name| path.join(name).exists()) {
            fs::rename(path.join(name), aside.join(name))?;
        }
    }
    fs::File::create(path.join(RESTORING))?;
    fs::File::open(path)?.sync_all()
}

async fn download(remote: &Remote<'_>, node: NodeId, id: BackupId, restore: &mut Restore<'_>) -> Result<()> {
    let mut offset = 0;
    loop {
        match remote.ask_node(node, Operation::Admin(AdminOperation::GetBackup { id, offset })).await? {
            Answer::Bytes(bytes) if bytes.is_empty() => return Ok(()),
            Answer::Bytes(bytes) => {
                offset += bytes.len() as u64;
                restore.feed(&bytes).await?;
            }
            _ => bail!(Error::unexpected_answer()),
        }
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
