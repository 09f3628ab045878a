//! `stripefs scrub`.

use std::collections::BTreeSet;
use std::process::ExitCode;

use anyhow::Result;
use futures_util::{StreamExt, stream};
use serde::Serialize;
use stripefs_driver::{Driver, Error, File, Scope, Scrubbed};
use stripefs_wire::block::BLOCK_BYTES;
use stripefs_wire::meta::{Attributes, Kind, MetaOperation};
use stripefs_wire::{Identity, ObjectId, meta_calls};

use super::inventory::{self, Inodes};
use crate::cli::Check;
use crate::local::Cluster;
use crate::printable;
use crate::remote::Remote;
use crate::units::show_size;

const PARALLEL_FILES: usize = 4;

#[derive(Default, Serialize)]
struct Report {
    /// Nothing is wrong now, as far as could be seen.
    ok: bool,
    files: u64,
    checked_bytes: u64,
    /// Failed their checksums, or contradict the data.
    damaged_blocks: u64,
    /// Whole, but from a write that was missed or torn.
    outdated_blocks: u64,
    repaired_blocks: u64,
    unrepairable_files: Vec<String>,
    /// Too many of their nodes are down to check or mend them.
    unreachable_files: Vec<String>,
    /// Their blocks were not checked.
    nodes_down: Vec<u32>,
    /// At any time while it ran.
    #[serde(skip)]
    lacked_nodes: bool,
}

pub async fn run(cluster: &Cluster, Check { repair, json }: Check, only_known: bool) -> Result<ExitCode> {
    let remote = Remote::new(cluster, Identity::Admin)?;
    let mut report = remote.with_driver(async |driver| scrub(driver, repair, only_known).await).await?;
    let map = remote.overview().await?.map;
    report.nodes_down = map
        .node_ids()
        .filter(|node| map.slot_count(*node) > 0)
        .filter(|node| !map.state(*node).is_readable() || map.is_bypassed(*node))
        .map(|node| node.0)
        .collect();
    let is_complete = !only_known && !report.lacked_nodes && report.unreachable_files.is_empty();
    // One that leaves mending undone must not put off the scheduled one.
    if is_complete && (repair || report.ok) {
        remote.ask_meta(MetaOperation::NoteScrub).await?;
    }
    if json {
        println!("{}", serde_json::to_string_pretty(&report)?);
    } else {
        print(&report);
    }
    Ok(if report.ok { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

enum Files<'a> {
    All(Inodes<'a>),
    /// With what to ask after, if there may be more.
    Damaged(Option<ObjectId>),
}

impl Files<'_> {
    async fn next_page(&mut self, driver: &Driver) -> Result<Option<Vec<Attributes>>> {
        match *self {
            Self::All(ref mut files) => files.next_page().await,
            Self::Damaged(None) => Ok(None),
            Self::Damaged(Some(after)) => {
                let page = driver.session.call(meta_calls::list_damage(after)).await?;
                *self = Self::Damaged(page.last);
                let files = page.files.iter().map(|damaged| damaged.file).collect();
                Ok(Some(driver.session.call(meta_calls::peek(files)).await?))
            }
        }
    }
}

async fn scrub(driver: &Driver, repairs: bool, only_known: bool) -> Result<Report> {
    let mut files = if only_known {
        Files::Damaged(Some(ObjectId(0)))
    } else {
        Files::All(Inodes::new(driver, Kind::File))
    };
    let (mut report, scope) = (Report::default(), Scope::whole(repairs));
    let (mut unrepairable, mut unreachable) = (BTreeSet::new(), BTreeSet::new());
    let scrub_file = async |inode: Attributes| {
        let file = File::new(&inode)?;
        Ok::<_, Error>((
            file,
            if driver.can_reach(&file) { driver.scrub(&file, scope).await } else { Err(Error::Unavailable) },
        ))
    };
    while let Some(page) = files.next_page(driver).await? {
        let mut inspections = Vec::new();
        let mut results = stream::iter(page).map(scrub_file).buffer_unordered(PARALLEL_FILES);
        while let Some((file, result)) = results.next().await.transpose()? {
            let scrubbed = match result {
                Err(Error::Unavailable) => {
                    unreachable.insert(file.object);
                    continue;
                }
                result => result?,
            };
            report.lacked_nodes |= scrubbed.lacks_nodes;
            inspections.push(scrubbed.inspection(&file, scope.rows));
            // An interruption must not leave it unknown.
            if scrubbed.damage.is_some() {
                driver.session.call(MetaOperation::NoteDamage(std::mem::take(&mut inspections))).await?;
            }
            let Scrubbed { checked_rows: rows, findings: found, damage, .. } = scrubbed;
            // A file that was being deleted looks damaged.
            if found != Default::default() && inventory::current(driver, file.object).await?.is_none() {
                continue;
            }
            report.files += 1;
            report.checked_bytes += rows * (file.layout.positions() * BLOCK_BYTES) as u64;
            report.damaged_blocks += found.damaged_blocks;
            report.outdated_blocks += found.outdated_blocks;
            if damage.is_some_and(|damage| damage.is_beyond_repair) {
                unrepairable.insert(file.object);
            } else if !found.lost.is_empty() {
                unreachable.insert(file.object);
            }
        }
        driver.session.call(MetaOperation::NoteDamage(inspections)).await?;
    }
    driver.session.call(MetaOperation::Sync).await?;
    let wrong_blocks = report.damaged_blocks + report.outdated_blocks;
    report.repaired_blocks = if repairs { wrong_blocks } else { 0 };
    report.ok = wrong_blocks == report.repaired_blocks && unrepairable.is_empty() && unreachable.is_empty();
    report.unrepairable_files = inventory::paths(driver, &unrepairable).await?;
    report.unreachable_files = inventory::paths(driver, &unreachable).await?;
    Ok(report)
}

fn print(report: &Report) {
    let Report {
        files, damaged_blocks: damaged, outdated_blocks: outdated, repaired_blocks: repaired, ..
    } = report;
    println!(
        "Checked {files} files ({} of rows): {damaged} damaged blocks, {outdated} outdated, {repaired} repaired.",
        show_size(report.checked_bytes)
    );
    report.unrepairable_files.iter().for_each(|path| println!("beyond repair: {}", printable(path)));
    report.unreachable_files.iter().for_each(|path| println!("out of reach: {}", printable(path)));
    report.nodes_down.iter().for_each(|node| println!("Node {node} is down, and was not checked."));
    if damaged + outdated > *repaired {
        println!("Run `stripefs scrub --repair` to rewrite those blocks from the others.");
    }
}
