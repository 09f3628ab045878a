//! Starting, stopping and looking at several sites on one machine.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use futures_util::future::join_all;
use stripefs_wire::health::Problem;
use tokio::time::{Instant, sleep, timeout};

use super::report::SiteReport;
use crate::cli::SitesUp;
use crate::commands::health::{self, Report};
use crate::commands::{announce, up};
use crate::local::{
    self, Cluster, Folder, MountRecord, Process, SiteConfig, SiteFolder, SiteGroup, mountpoint,
};
use crate::remote::Remote;
use crate::serve::StopSignals;
use crate::{Usage, printable};

const DEFAULT_SITES: u8 = 3;
const DEFAULT_ROUND_TRIP: Duration = Duration::from_millis(120);
/// For the sites to agree on a view, and to come to rest before they stop.
const PATIENCE: Duration = Duration::from_secs(30);
const POLL: Duration = Duration::from_millis(50);

pub fn new_id() -> u64 {
    // TOML's integers are signed.
    fastrand::u64(..1 << 63)
}

fn is_running(cluster: &Folder) -> Result<bool> {
    Ok(Process::Meta.pid(cluster)?.is_some())
}

fn is_mounted(cluster: &Folder, path: &Path) -> Result<bool> {
    Ok(is_running(cluster)?
        && MountRecord::all(cluster)?.iter().any(|mount| mount.pid.is_some() && mount.path == path))
}

/// What `sites up` has to do. Making it changes nothing.
struct Plan {
    group: SiteGroup,
    is_new: bool,
    configs: Vec<SiteConfig>,
    to_start: Vec<(u8, PathBuf)>,
}

fn plan(folder: &Folder, arguments: &SitesUp, mounts: &Path) -> Result<Plan> {
    ensure!(
        folder.read_config()?.is_none(),
        "{:?} holds an ordinary cluster; give --cluster a new folder",
        folder.0
    );
    let stored = SiteGroup::read(folder)?;
    let count = arguments.sites.or(stored.as_ref().map(|group| group.count)).unwrap_or(DEFAULT_SITES);
    if let Some(present) = stored.as_ref().map(|group| group.count).filter(|present| *present != count) {
        bail!(Usage(format!(
            "there are {present} sites here; leave out --sites, or give --cluster a new folder"
        )));
    }
    let nodes = match stored {
        Some(_) => 0,
        None => up::count_new_nodes(arguments.nodes, arguments.layout.as_deref())?,
    };
    let any_port = || up::free_ports(SiteGroup::port_count(count) + u16::from(count) * (nodes + 1));
    let group = SiteGroup {
        folder: folder.clone(),
        count,
        round_trip: arguments
            .rtt
            .or(stored.as_ref().map(|group| group.round_trip))
            .unwrap_or(DEFAULT_ROUND_TRIP),
        port: arguments.port.or(stored.as_ref().map(|group| group.port)).unwrap_or_else(any_port),
    };
    let has_new_routes =
        stored.as_ref().is_some_and(|old| (old.round_trip, old.port) != (group.round_trip, group.port));
    let (id, mut is_running_on_old_settings) =
        (new_id(), has_new_routes && Process::Relay.pid(folder)?.is_some());
    let mut plan =
        Plan { group: group.clone(), is_new: stored.is_none(), configs: Vec::new(), to_start: Vec::new() };
    for site in group.sites() {
        let (cluster, path) = (group.cluster(site), mounts.join(site.to_string()));
        let old = SiteFolder::of(&cluster).read()?.filter(|_| !plan.is_new);
        ensure!(
            old.is_some() || plan.is_new,
            "{:?} is gone; bring it back from a copy",
            SiteFolder::of(&cluster).0
        );
        let mut config =
            old.clone().unwrap_or_else(|| SiteConfig::new(id, site)).with_policy(&arguments.policy);
        config.addresses = group.sites().map(|to| group.route(site, to).to_string()).collect();
        config.listen = Some(group.address(site));
        is_running_on_old_settings |= old.as_ref() != Some(&config) && is_running(&cluster)?;
        plan.configs.push(config);
        if !is_mounted(&cluster, &path)? {
            if plan.is_new {
                mountpoint::check(&path, folder)?;
            }
            plan.to_start.push((site, path));
        }
    }
    ensure!(
        !is_running_on_old_settings,
        "some of the sites are running; run `stripefs down` before changing their settings"
    );
    ensure!(
        !plan.to_start.is_empty() || Process::Relay.pid(folder)?.is_none(),
        "the sites are already up, at {mounts:?}"
    );
    Ok(plan)
}

pub async fn up(folder: Folder, arguments: SitesUp) -> Result<()> {
    let mounts = mountpoint::resolve(&arguments.mounts)?;
    if !folder.0.exists() {
        plan(&folder, &arguments, &mounts)?;
        fs::create_dir_all(&folder.0)
            .with_context(|| format!("cannot make {:?}; give --cluster another folder", folder.0))?;
    }
    let (lock, mut stop) = (folder.lock()?, StopSignals::catch()?);
    let plan = plan(&folder, &arguments, &mounts)?;
    let (group, was_all_down) =
        (&plan.group, Process::Relay.pid(&folder)?.is_none() && plan.to_start.len() == plan.configs.len());
    if let Err(error) = start(&plan, &arguments) {
        return if was_all_down { stop_all(group).and(Err(error)) } else { Err(error) };
    }
    drop(lock);
    if !await_sites(group, SiteReport::is_active).await? {
        eprintln!("stripefs: not every site is active yet; see `stripefs status`");
    }
    let (count, round_trip) = (group.count, humantime::format_duration(group.round_trip));
    announce(&format!(
        "Mounted {count} sites, {round_trip} apart, at {}/0 and on, kept in {}",
        mounts.display(),
        folder.0.display()
    ));
    if arguments.daemon {
        return Ok(());
    }
    announce("Press Ctrl-C to flush, unmount and stop.");
    // Once `down` has stopped the relay there is nothing left to wait for.
    while Process::Relay.pid(&folder)?.is_some() {
        if timeout(4 * POLL, stop.received()).await.is_ok() {
            return down(group).await;
        }
    }
    Ok(())
}

fn start(Plan { group, is_new, configs, to_start }: &Plan, arguments: &SitesUp) -> Result<()> {
    let folders = Vec::from_iter(group.sites().map(|site| SiteFolder::of(&group.cluster(site))));
    if *is_new {
        for cluster in group.sites().map(|site| group.cluster(site)) {
            ensure!(
                cluster.read_config()?.is_none(),
                "{:?} exists but sites.toml does not; restore that file, or give --cluster a new folder",
                cluster.0
            );
        }
        SiteFolder::issue(configs[0].id, &folders, &group.folder.0)?;
    }
    folders.iter().zip(configs).try_for_each(|(folder, config)| folder.write(config))?;
    group.write()?;
    if Process::Relay.pid(&group.folder)?.is_none() {
        reconnect(group)?;
        Process::Relay.spawn(&group.folder)?.await_ready()?;
    }
    let mut starting = Vec::new();
    for (site, path) in to_start {
        let (cluster, mut command) = (group.cluster(*site), Command::new(std::env::current_exe()?));
        command.arg("up").arg(path).arg("--daemon").arg("--cluster").arg(&cluster.0);
        command.args(arguments.nodes.map(|nodes| format!("--nodes={nodes}")));
        command.args(arguments.layout.as_ref().map(|layout| format!("--layout={layout}")));
        if *is_new {
            // Sites that chose their ports at the same moment might choose the same.
            let nodes = up::count_new_nodes(arguments.nodes, arguments.layout.as_deref())?;
            command.arg(format!(
                "--port={}",
                group.port + SiteGroup::port_count(group.count) + u16::from(*site) * (nodes + 1)
            ));
        }
        starting
            .push((site, command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::piped()).spawn()?));
    }
    let mut outcome = Ok(());
    for (site, child) in starting {
        let output = child.wait_with_output()?;
        let said = String::from_utf8_lossy(&output.stderr);
        let mut lines = Vec::from_iter(
            said.lines().map(|line| format!("site {site}: {}", line.trim_start_matches("stripefs: "))),
        );
        if !output.status.success() {
            outcome = outcome
                .and(Err(anyhow::anyhow!(lines.pop().unwrap_or(format!("site {site} did not start")))));
        }
        lines.iter().for_each(|warning| eprintln!("stripefs: {}", printable(warning)));
    }
    outcome
}

/// Says whether every site that is running came to meet `condition`.
async fn await_sites(group: &SiteGroup, condition: impl Fn(&SiteReport) -> bool) -> Result<bool> {
    let (deadline, mut clusters) = (Instant::now() + PATIENCE, Vec::new());
    for folder in group.sites().map(|site| group.cluster(site)) {
        clusters.extend(is_running(&folder)?.then(|| folder.open_despite_mistakes()).transpose()?);
    }
    let remotes = clusters.iter().map(Remote::observer).collect::<Result<Vec<_>>>()?;
    loop {
        let overviews = join_all(remotes.iter().map(Remote::overview)).await;
        let statuses = overviews.into_iter().filter_map(|overview| overview.ok()?.sites);
        if statuses.flat_map(|status| super::report::describe(&status).1).all(|site| condition(&site)) {
            return Ok(true);
        } else if Instant::now() >= deadline {
            return Ok(false);
        }
        sleep(POLL).await;
    }
}

/// The sites first take in what each other's mounts have written.
pub async fn down(group: &SiteGroup) -> Result<()> {
    let _lock = group.folder.lock()?;
    let unmounted =
        Vec::from_iter(group.sites().map(|site| local::stop_mounts(&group.cluster(site), &|| false)));
    let rested = await_sites(group, |site| !site.is_active() || site.is_at_rest()).await;
    let stopped = stop_all(group);
    unmounted.into_iter().collect::<Result<()>>().and(rested).and(stopped)
}

fn stop_all(group: &SiteGroup) -> Result<()> {
    let stopped =
        Vec::from_iter(group.sites().map(|site| local::stop_all_unless(&group.cluster(site), &|| false)));
    stopped.into_iter().chain([local::stop(&group.folder, &[Process::Relay])]).collect()
}

pub fn isolate(group: &SiteGroup, site: u8) -> Result<()> {
    ensure!(
        site < group.count,
        Usage(format!("there is no site {site}; the sites are 0 to {}", group.count - 1))
    );
    ensure!(
        Process::Relay.pid(&group.folder)?.is_some(),
        "the sites are not running; start them with `stripefs sites up`"
    );
    let marker = group.isolation_marker(site);
    fs::write(&marker, "").with_context(|| format!("cannot write {marker:?}"))
}

pub fn reconnect(group: &SiteGroup) -> Result<()> {
    let mut markers = group.sites().map(|site| group.isolation_marker(site)).filter(|marker| marker.exists());
    markers
        .try_for_each(|marker| fs::remove_file(&marker).with_context(|| format!("cannot remove {marker:?}")))
}

async fn reports(group: &SiteGroup) -> Result<Vec<Report>> {
    let gather =
        async |site| health::gather(&Remote::observer(&group.cluster(site).open_despite_mistakes()?)?).await;
    join_all(group.sites().map(gather)).await.into_iter().collect()
}

pub async fn active_cluster(group: &SiteGroup) -> Result<Cluster> {
    let active = reports(group)
        .await?
        .iter()
        .filter_map(Report::own_site)
        .find(|site| site.is_active())
        .map(|site| site.id);
    group.cluster(active.context("no site is active; see `stripefs status`")?).open()
}

/// The report of one site, an active one if there is any, with every site's mounts and the health of all.
pub async fn gather(group: &SiteGroup) -> Result<Report> {
    let mut reports = reports(group).await?;
    let own_rows = Vec::from_iter(reports.iter().filter_map(Report::own_site).cloned());
    let is_all_well = reports.iter().all(|report| report.health == "ok");
    let mounts = reports.iter_mut().flat_map(|report| std::mem::take(&mut report.mounts)).collect();
    let mut problems = Vec::new();
    for (site, report) in group.sites().zip(&reports) {
        let of_sites = Vec::from_iter(report.sites.iter().map(SiteReport::problem));
        // One that is not running shows as away.
        for problem in
            report.problems.iter().filter(|problem| report.overview.is_some() && !of_sites.contains(problem))
        {
            let advice = format!("With `--cluster {}`: {}", group.cluster(site).0.display(), problem.advice);
            problems.push(Problem { what: format!("At site {site}: {}", problem.what), advice, ..*problem });
        }
    }
    let chosen = reports
        .into_iter()
        .min_by_key(|report| report.own_site().map_or(2, |site| u8::from(!site.is_active())));
    let mut report = chosen.context("there are no sites")?;
    (report.mounts, report.health) =
        (mounts, if report.health == "ok" && !is_all_well { "degraded" } else { report.health });
    if report.sites.is_empty() {
        report.sites = group.sites().map(SiteReport::away).collect();
    }
    // Only a site itself knows that it is running but cut off.
    for row in own_rows.into_iter().filter(|row| !row.is_active()) {
        report.sites.iter_mut().filter(|site| site.id == row.id).for_each(|site| site.state = row.state);
    }
    problems.extend(report.sites.iter().filter(|site| !site.is_active()).map(SiteReport::problem));
    problems.sort_by_key(|problem| problem.severity);
    report.problems = problems;
    Ok(report)
}
