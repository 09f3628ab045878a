//! `stripefs backup` and `stripefs restore`.

use std::collections::BTreeSet;
use std::fs;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context, Result, anyhow, ensure};
use stripefs_driver::Driver;
use stripefs_healer::restore::{Sources, Verdicts, check_restored_files};
use stripefs_wire::meta::Time;
use stripefs_wire::quic::QuicClient;
use stripefs_wire::{Identity, Peer, SystemClock, meta_calls};

use super::inventory;
use super::joins::await_joins;
use crate::local::{self, Cluster, Folder, MountRecord, Process};
use crate::printable;
use crate::remote::{Remote, is_out_of_reach};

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
        "{path:?} holds a metadata store, and any of its changes that the nodes never got would be undone; add \
         --force to set it aside"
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
    println!("{start}.");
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
    let transport = QuicClient::new(cluster.credentials(Identity::Admin)?)?;
    let mut sources = visit_nodes(&remote, &transport).await;
    let mut copy = sources.next_copy().context("no node that could be started holds a backup")?;
    let (answering, members) = (sources.survey.boots.len(), remote.members().len());
    ensure!(
        replaces || 2 * answering >= members,
        "only {answering} of {members} nodes answer, and the others may have a later backup; start them, or add \
         --force to lose what only they know"
    );
    prepare(&cluster.folder, has_a_store).context("cannot prepare the metadata folder")?;

    let ((taken, restored), engine) = loop {
        let engine = local::create_meta_store(cluster, &cluster.folder.meta())?;
        match sources.restore(&copy, &engine, Time::now(&SystemClock)).await {
            Ok(restored) => break (restored, engine),
            Err(error) => {
                eprintln!("stripefs: cannot use node {}'s copy: {}", copy.node, printable(&error.to_string()))
            }
        }
        copy = sources.next_copy().context("every copy of the backup is damaged")?;
    };
    if let Some(client) = &etcd {
        stripefs_etcd::import(client, &engine, replaces).await?;
        fs::remove_dir_all(local::set_aside_meta_store(&cluster.folder.meta())?)?;
    }
    drop(engine);
    if cluster.config.local || etcd.is_none() {
        Process::Meta.spawn(&cluster.folder)?.await_ready()?;
    }
    while let Err(error) = remote.overview().await {
        if cluster.config.local || etcd.is_none() || !is_out_of_reach(&error) {
            return Err(error);
        }
        eprintln!("stripefs: waiting for a metadata process; start `stripefs meta` on its machines");
    }
    await_joins(&remote).await;
    let check = async |driver: &Driver| {
        describe(driver, check_restored_files(driver, &sources.survey, &restored).await?).await
    };
    let mut notes = remote.with_driver(check).await?;
    notes.extend(
        restored
            .unplaced
            .iter()
            .map(|object| format!("kept, though no file could be made of it: object {object}")),
    );
    Ok((taken, notes))
}

async fn visit_nodes<'a>(remote: &Remote<'_>, transport: &'a QuicClient) -> Sources<'a> {
    let (cluster, mut sources, mut asked) = (remote.cluster, Sources::new(transport), BTreeSet::new());
    // A node may know of nodes that the configuration does not.
    while let Some(node) = remote.members().into_iter().find(|node| asked.insert(*node)) {
        let visit = async {
            if cluster.config.local {
                local::start_if_stopped(cluster, node)?;
            }
            let peer = Peer {
                address: remote.node_addresses()[node.0 as usize].clone(),
                identity: Identity::Node(node),
            };
            sources.visit(node, peer).await.map_err(|error| anyhow!("node {node}: {error}"))
        };
        match visit.await {
            Ok(()) if cluster.config.local || sources.survey.roster.addresses.is_empty() => {}
            Ok(()) => remote.learn_addresses(sources.survey.roster.addresses.clone()),
            Err(error) => eprintln!("stripefs: {}", printable(&format!("{error:#}"))),
        }
    }
    sources
}

fn prepare(folder: &Folder, has_a_store: bool) -> std::io::Result<()> {
    let path = &folder.meta();
    fs::create_dir_all(path)?;
    if has_a_store {
        let aside = local::set_aside_meta_store(path)?;
        println!(
            "Any changes that the nodes never got stay only in the old store, which is now in {aside:?}."
        );
    }
    fs::File::create(folder.restore_marker())?;
    fs::File::open(path)?.sync_all()
}

async fn describe(driver: &Driver, verdicts: Verdicts) -> Result<Vec<String>> {
    let mut notes = Vec::new();
    for (inodes, what) in [
        (verdicts.found, "made since then, under a name that is not known"),
        (verdicts.being_written, "written since then"),
        (verdicts.shortened, "shortened or deleted since then"),
        (verdicts.unchecked, "not checked, for want of nodes"),
    ] {
        notes.extend(
            inventory::paths(driver, &inodes).await?.into_iter().map(|path| format!("{what}: {path}")),
        );
    }
    Ok(notes)
}
