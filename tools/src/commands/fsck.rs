//! `stripefs fsck`: the namespace against itself, and against the objects on the nodes.

use std::collections::BTreeSet;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use serde::Serialize;
use stripefs_driver::{Driver, File};
use stripefs_wire::meta::Kind;
use stripefs_wire::meta::{Attributes, MetaOperation};
use stripefs_wire::{Identity, NodeId, ObjectId, meta_calls};

use super::inventory::{self, Inodes};
use crate::cli::Check;
use crate::local::Cluster;
use crate::printable;
use crate::remote::Remote;

/// Lets a mount publish what it was in the middle of, before anything is held against it.
const SECOND_LOOK_AFTER: Duration = Duration::from_secs(2);

#[derive(Default, Serialize)]
struct Report {
    /// Nothing is wrong now, as far as could be seen.
    ok: bool,
    repaired: bool,
    files: u64,
    namespace_problems: Vec<String>,
    /// Data that no file owns.
    stray_objects: Vec<u64>,
    /// They should have no holes, and no node has any of their data.
    files_without_data: Vec<String>,
    /// Their objects were not checked.
    nodes_down: Vec<u32>,
}

pub async fn run(cluster: &Cluster, Check { repair, json }: Check) -> Result<ExitCode> {
    let remote = Remote::new(cluster, Identity::Admin)?;
    let report = remote.with_driver(async |driver| check(&remote, driver, repair).await).await?;
    if json {
        println!("{}", serde_json::to_string_pretty(&report)?);
    } else {
        print(&report);
    }
    Ok(if report.ok { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

async fn check(remote: &Remote<'_>, driver: &Driver, repair: bool) -> Result<Report> {
    let operation = meta_calls::check(repair);
    // A second repair would not name what the first had mended.
    let answer =
        if repair { remote.ask_meta_once(operation).await } else { remote.ask_meta(operation).await };
    let namespace_problems = answer?;
    let map = remote.overview().await?.map;
    let (present, down): (Vec<NodeId>, Vec<NodeId>) = map
        .node_ids()
        .filter(|node| map.slot_count(*node) > 0)
        .partition(|node| map.state(*node).is_readable());
    let mut report = Report {
        namespace_problems,
        nodes_down: down.iter().map(|node| node.0).collect(),
        ..Report::default()
    };

    // An object is made after its file, so listing the objects first finds no new file without one.
    let (mut strays, mut empty, mut files) =
        (inventory::objects(remote, &present).await?, Vec::new(), Inodes::new(driver, Kind::File));
    while let Some(page) = files.next_page().await? {
        report.files += page.len() as u64;
        empty
            .extend(page.into_iter().filter(|file| !strays.remove(&file.inode) && inventory::is_dense(file)));
    }
    if !strays.is_empty() || !empty.is_empty() {
        tokio::time::sleep(SECOND_LOOK_AFTER).await;
        driver.session.call(MetaOperation::Reclaim).await?;
        strays = &strays & &inventory::objects(remote, &present).await?;
    }
    let mut without_data = BTreeSet::new();
    for seen in &empty {
        if has_lost_its_data(driver, seen).await? {
            without_data.insert(seen.inode);
        }
    }
    report.stray_objects = strays.iter().map(|object| object.0).collect();
    report.files_without_data = inventory::paths(driver, &without_data).await?;

    let is_clean = report.namespace_problems.is_empty() && strays.is_empty() && without_data.is_empty();
    (report.ok, report.repaired) = (is_clean || repair, !is_clean && repair);
    if report.repaired {
        for page in Vec::<ObjectId>::from_iter(strays).chunks(1024) {
            remote.ask_meta(MetaOperation::Discard(page.to_vec())).await?;
        }
        for seen in empty.iter().filter(|seen| without_data.contains(&seen.inode)) {
            report.ok &= inventory::cut_to_data(driver, seen).await?;
        }
        driver.session.call(MetaOperation::Reclaim).await?;
    }
    Ok(report)
}

async fn has_lost_its_data(driver: &Driver, seen: &Attributes) -> Result<bool> {
    let file = File::new(seen)?;
    // The healer has yet to count the blocks of a file whose writer died.
    Ok(!seen.is_abandoned
        && driver.can_reach(&file)
        && driver.end_of_data(&file, seen.size).await? == 0
        && inventory::current(driver, seen.inode).await?.is_some_and(|now| now.revision == seen.revision))
}

fn print(report: &Report) {
    let problems =
        report.namespace_problems.len() + report.stray_objects.len() + report.files_without_data.len();
    println!(
        "Checked {} files: {problems} problems{}.",
        report.files,
        if report.repaired && report.ok { ", all repaired" } else { "" }
    );
    report.namespace_problems.iter().for_each(|problem| println!("{}", printable(problem)));
    report.stray_objects.iter().for_each(|object| println!("no file owns object {object}"));
    report.files_without_data.iter().for_each(|path| println!("data is gone: {}", printable(path)));
    report.nodes_down.iter().for_each(|node| println!("Node {node} is down, and was not checked."));
    if !report.stray_objects.is_empty() {
        println!("If a restore left those objects, another with all the nodes up may make files of them.");
    }
    if !report.ok {
        println!(
            "`stripefs fsck --repair` mends the names, deletes unowned objects, and empties files whose data is gone."
        );
    }
}
