//! `stripefs status` and `stripefs wait`.

use std::time::Duration;

use anyhow::{Result, bail};
use stripefs_wire::health::{Problem, Severity};
use tokio::time::{Instant, sleep};

use super::health::{BackupReport, NodeReport, Report, ScrubReport, examine, gather};
use super::sites::{self, group};
use crate::columns::print_beside;
use crate::local::{Folder, SiteGroup};
use crate::printable;
use crate::remote::Remote;
use crate::units::show_size;
use crate::wording::{count, show_time};

/// A longer address goes under its row.
const MOST_PLACE_COLUMNS: usize = 25;

pub async fn run(folder: Folder, json: bool) -> Result<()> {
    let report = match SiteGroup::read(&folder)? {
        Some(group) => group::gather(&group).await?,
        None => examine(&Remote::observer(&folder.open_despite_mistakes()?)?).await?,
    };
    if json {
        println!("{}", serde_json::to_string_pretty(&report)?);
        return Ok(());
    }
    print_summary(&report);
    for (index, Problem { severity, what, advice }) in report.problems.iter().enumerate() {
        print!("{}", if index == 0 { "\n" } else { "" });
        print_beside(
            if *severity == Severity::Critical { "CRITICAL: " } else { "warning:  " },
            &[what, advice],
        );
    }
    print_nodes(&report);
    report.replication.inspect(|replication| sites::report::print(replication, &report.sites));
    Ok(())
}

fn print_summary(report: &Report) {
    let line = |head: &str, text: String| print_beside(&format!("{head:<10}"), &[&text]);
    line("health:", format!("{}; {}", report.health, report.redundancy()));
    match &report.meta.active {
        Some(active) => line("metadata:", format!("{active}, in {}", report.meta.engine)),
        None => line("metadata:", "out of reach".into()),
    }
    let files = report.files.iter().map(|(layout, files)| format!("{files} in {layout}"));
    line("files:", Vec::from_iter(files).join(", "));
    let ago = |seconds| format!("{} ago", show_time(Duration::from_secs(seconds)));
    if let Some(BackupReport { age_seconds: Some(age), copies }) = report.backup {
        line("backup:", format!("on {}, as of {}", count(copies.into(), "node"), ago(age)));
    }
    if let Some(ScrubReport { age_seconds, under_way }) = report.scrub {
        let last =
            age_seconds.map_or("none has ended yet".into(), |age| format!("the last ended {}", ago(age)));
        line("scrub:", if under_way { format!("under way; {last}") } else { last });
    }
    if report.rebalancing && report.rebalancing_problem.is_none() {
        line("balance:", "data is moving between nodes".into());
    }
    report.mounts.iter().for_each(|mount| line("mount:", format!("{} (pid {})", mount.path, mount.pid)));
}

fn print_nodes(report: &Report) {
    let place_of = |node: &NodeReport| match node.pid {
        _ if !report.is_local => printable(&node.address),
        pid => pid.map_or("-".into(), |pid| pid.to_string()),
    };
    let members = || report.nodes.iter().filter(|node| !node.is_retired());
    let width = members()
        .map(|node| place_of(node).len())
        .filter(|width| *width <= MOST_PLACE_COLUMNS)
        .fold(8, Ord::max);
    let place = if report.is_local { "pid" } else { "address" };
    println!(
        "\n{:>4}  {:<10} {place:>width$} {:>11} {:>11} {:>13}",
        "node", "state", "used", "capacity", "bandwidth"
    );
    for node in members() {
        let known = |bytes: u64, unit: &str| if bytes == 0 { "-".into() } else { show_size(bytes) + unit };
        let (used, capacity) = (known(node.used_bytes, ""), known(node.capacity_bytes, ""));
        let (mut place, mut remarks, bandwidth) =
            (place_of(node), node.remarks(), known(node.perceived_bandwidth, "/s"));
        if place.len() > width {
            remarks.insert(0, std::mem::take(&mut place));
        }
        println!(
            "{:>4}  {:<10} {place:>width$} {used:>11} {capacity:>11} {bandwidth:>13}",
            node.id, node.state
        );
        print_beside("      ", &[&remarks.join("; ")]);
    }
}

pub async fn wait(folder: Folder, patience: Duration) -> Result<()> {
    if let Some(group) = SiteGroup::read(&folder)? {
        return await_health(patience, async || group::gather(&group).await).await;
    }
    let cluster = folder.open()?;
    let remote = Remote::observer(&cluster)?;
    await_health(patience, async || gather(&remote).await).await
}

async fn await_health(patience: Duration, look: impl AsyncFn() -> Result<Report>) -> Result<()> {
    let deadline = Instant::now() + patience;
    loop {
        let report = look().await?;
        if report.health == "ok" {
            return Ok(());
        }
        if Instant::now() >= deadline {
            let unwell = report
                .nodes
                .iter()
                .find(|node| !node.is_whole && node.slots != Some(0))
                .map(|node| format!("node {} is {}", node.id, node.state));
            let absent = report
                .sites
                .iter()
                .find(|site| !site.is_active())
                .map(|site| format!("site {} is {}", site.id, site.state));
            let damage = report.damaged_files.filter(|files| *files > 0).map(|_| "files are damaged".into());
            let cause = report.meta.problem.or(unwell).or(absent).or(damage).unwrap_or_default();
            bail!(
                "health is still {} after {}: {cause}; see `stripefs status`",
                report.health,
                humantime::format_duration(patience)
            );
        }
        sleep(Duration::from_millis(50)).await;
    }
}
