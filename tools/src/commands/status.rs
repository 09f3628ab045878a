//! `stripefs status` and `stripefs wait`.

use std::time::Duration;

use anyhow::{Result, bail};
use tokio::time::{Instant, sleep};

use super::health::{Report, gather};
use super::sites::{self, group};
use crate::local::{Folder, SiteGroup};
use crate::printable;
use crate::remote::Remote;
use crate::units::show_size;

pub async fn run(folder: Folder, json: bool) -> Result<()> {
    let report = match SiteGroup::read(&folder)? {
        Some(group) => group::gather(&group).await?,
        None => gather(&Remote::observer(&folder.open_despite_mistakes()?)?).await?,
    };
    if json {
        println!("{}", serde_json::to_string_pretty(&report)?);
        return Ok(());
    }
    println!("health:   {}; redundancy is {}", report.health, report.redundancy());
    match &report.meta.active {
        Some(active) => println!(
            "metadata: {}, in {}\nlayouts:  {}",
            printable(active),
            report.meta.engine,
            report.layouts.join(", ")
        ),
        None => println!("metadata: {}", printable(report.meta.problem.as_deref().unwrap_or("not running"))),
    }
    if let Some(state) =
        report.rebalancing_problem.as_deref().or(report.rebalancing.then_some("data is moving between nodes"))
    {
        println!("balance:  {}", printable(state));
    }
    for mount in &report.mounts {
        println!("mount:    {} (pid {})", printable(&mount.path), mount.pid);
    }
    let (place, width) = if report.is_local {
        ("pid", 8)
    } else {
        ("address", report.nodes.iter().map(|node| node.address.len()).fold(8, Ord::max))
    };
    println!(
        "\n{:>4}  {:<10} {place:>width$} {:>11} {:>11} {:>13}  notes",
        "node", "state", "used", "capacity", "bandwidth"
    );
    for node in report.nodes.iter().filter(|node| !node.is_retired()) {
        let known = |bytes: u64, unit: &str| if bytes == 0 { "-".into() } else { show_size(bytes) + unit };
        let (pid, used) = (node.pid.map_or("-".into(), |pid| pid.to_string()), known(node.used_bytes, ""));
        let pid = if report.is_local { pid } else { node.address.clone() };
        let (capacity, bandwidth) = (known(node.capacity_bytes, ""), known(node.perceived_bandwidth, "/s"));
        let line = format!(
            "{:>4}  {:<10} {pid:>width$} {used:>11} {capacity:>11} {bandwidth:>13}  {}",
            node.id,
            node.state,
            node.notes()
        );
        println!("{}", printable(line.trim_end()));
    }
    report.replication.inspect(|replication| sites::report::print(replication, &report.sites));
    Ok(())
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
                .find(|node| !node.is_whole && !node.is_retired())
                .map(|node| format!("node {} is {}", node.id, node.state));
            let absent = report
                .sites
                .iter()
                .find(|site| !site.is_active())
                .map(|site| format!("site {} is {}", site.id, site.state));
            let cause = report.meta.problem.or(unwell).or(absent).unwrap_or_default();
            bail!(
                "health is still {} after {}: {cause}; see `stripefs status`",
                report.health,
                humantime::format_duration(patience)
            );
        }
        sleep(Duration::from_millis(50)).await;
    }
}
