//! What is wrong with a cluster, each thing once, and what to do about it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use stripefs_layout::Layout;
use stripefs_meta::{Domains, Margins, loss_warning};
use stripefs_wire::health::{BackupStatus, DamagePage, Problem, ScrubStatus};
use stripefs_wire::meta::Overview;

use super::{Exposure, Report, node_problems};
use crate::wording::{count, list, sentence, show_time};

/// The nodes get the changes every second, and a new backup within seconds of missing some.
const BACKUP_OVERDUE: Duration = Duration::from_secs(30);
/// Without a schedule.
const SCRUB_OVERDUE: Duration = Duration::from_secs(90 * 86_400);

pub fn find(report: &Report) -> Vec<Problem> {
    let mut problems = match &report.overview {
        Some(overview) => {
            let mut all = Vec::from_iter(unreadable(report, overview));
            all.extend(damage(report, &overview.upkeep.damage));
            all.extend(node_problems::find(report));
            all.extend(sites(report));
            all.extend(report.dead_mounts.iter().map(|path| {
                Problem::critical(
                    format!("The mount's process has died, at {path}."),
                    "Run `stripefs mount` or `stripefs unmount` there.",
                )
            }));
            all.extend(overview.move_problem.as_ref().map(|cause| {
                Problem::warning(
                    format!("Data cannot move between nodes: {cause}."),
                    "Mend that. The moves are tried again every 30 seconds.",
                )
            }));
            all.extend(weak_layouts(overview));
            all.extend(below_floor(overview));
            // Without nodes there can be neither.
            if report.nodes.iter().any(|node| node.is_whole) {
                all.extend(
                    old_backup(overview.upkeep.backup).into_iter().chain(old_scrub(overview.upkeep.scrub)),
                );
            }
            all
        }
        None if report.meta.lacks_store => vec![Problem::critical(
            "The metadata store is gone.",
            "Put it back, or run `stripefs down` and `stripefs restore`.",
        )],
        None if report.is_local
            && report.meta.pid.is_none()
            && report.nodes.iter().all(|node| node.pid.is_none()) =>
        {
            vec![Problem::critical("The cluster is not running.", "Run `stripefs up`.")]
        }
        None => [no_service(report)].into_iter().chain(node_problems::find(report)).collect(),
    };
    problems.sort_by_key(|problem| problem.severity);
    problems
}

pub fn no_service(report: &Report) -> Problem {
    match (report.is_local, report.meta.pid) {
        (true, None) => Problem::critical("The metadata service is not running.", "Run `stripefs up`."),
        _ => Problem::critical(
            sentence(report.meta.problem.as_deref().unwrap_or_default()),
            "Start `stripefs meta`, or see its log for why it does not serve. Mounts then resume by themselves.",
        ),
    }
}

fn unreadable(report: &Report, overview: &Overview) -> Option<Problem> {
    let Exposure { can_lose: None, unreadable_files } = Exposure::of(overview, |node| report.is_down(node))
    else {
        return None;
    };
    let what = match unreadable_files {
        0 => "New files cannot be written".into(),
        files => format!("{} cannot be read in full", count(files, "file")),
    };
    Some(Problem::critical(
        format!("{what}: too many nodes are down."),
        "Bring nodes back. The mounts then work again.",
    ))
}

fn damage(report: &Report, page: &DamagePage) -> Vec<Problem> {
    let lost = page.files.iter().filter(|file| file.damage.is_beyond_repair).count();
    let files = |number: usize| {
        let verb = if number == 1 { "is" } else { "are" };
        format!(
            "{}{} {verb}",
            if page.last.is_some() { "At least " } else { "" },
            count(number as u64, "file")
        )
    };
    let shelves = report.nodes.iter().filter(|node| node.status.shelved_bytes > 0);
    let trust = String::from_iter(
        shelves.map(|node| format!(" Or see `stripefs node trust {}`, which has old blocks.", node.id)),
    );
    let beyond_repair = (lost > 0).then(|| {
        Problem::critical(
            format!("{} damaged beyond repair.", files(lost)),
            format!(
                "`stripefs scrub --known` has the names. Delete each, and put it back from a backup.{trust}"
            ),
        )
    });
    let is_any_down = report.nodes.iter().any(|node| node.state == "down" && node.slots != Some(0));
    let first = if is_any_down { "Once the nodes that are down are back or replaced, run" } else { "Run" };
    let mendable = (page.files.len() > lost || lost == 0 && page.last.is_some()).then(|| {
        Problem::warning(
            format!("{} damaged.", files(page.files.len() - lost)),
            format!("{first} `stripefs scrub --repair --known`."),
        )
    });
    beyond_repair.into_iter().chain(mendable).collect()
}

fn sites(report: &Report) -> Vec<Problem> {
    let absent = report.sites.iter().filter(|site| !site.is_active()).map(|site| site.problem());
    let own = report.replication.iter().filter_map(|replication| {
        let what = format!("Site {} is held up: {}.", replication.site, replication.problem.as_ref()?);
        Some(Problem::warning(what, "Mend that. The site then goes on by itself."))
    });
    absent.chain(own).collect()
}

/// Files with redundancy that the loss of one machine or rack would put out of reach, were all nodes up.
fn weak_layouts(Overview { map, racks, census, is_rebalancing, .. }: &Overview) -> Vec<Problem> {
    let (mut margins, mut weak) = (Margins::new(map, racks, |_| false), BTreeMap::<_, u64>::new());
    let has_hosts = Domains::of(map, racks).host_count() > 1;
    for (placement, files) in
        census.files.iter().filter(|(placement, _)| has_hosts && placement.layout.check_units > 0)
    {
        if margins.of_file(*placement, None).is_some_and(|margin| margin.racks == 0) {
            let total = weak.entry(placement.layout).or_default();
            *total = total.saturating_add(*files);
        }
    }
    let problem = |(layout, files)| {
        Some(Problem::warning(
            format!(
                "{} at risk: {}.",
                count(files, "file"),
                loss_warning(map, racks, Layout::from_spec(layout).ok()?)?
            ),
            match is_rebalancing {
                true => "Wait until the data has moved.",
                false => {
                    "Add machines, or copy the files into a folder that `stripefs layout set` has given a layout which would."
                }
            },
        ))
    };
    weak.into_iter().filter_map(problem).collect()
}

fn below_floor(Overview { census, floor, .. }: &Overview) -> Option<Problem> {
    let below = || census.folders.iter().filter(|(layout, _)| layout.check_units < *floor);
    let names = BTreeSet::from_iter(
        below().filter_map(|(layout, _)| Some(Layout::from_spec(*layout).ok()?.to_string())),
    );
    let folders = below().map(|(_, folders)| *folders).reduce(u64::saturating_add)?;
    Some(Problem::warning(
        format!("New files in {} get {}, which is below the floor.", count(folders, "folder"), list(names)),
        format!("`stripefs layout floor {floor}` has the names. Use `stripefs layout set` on each."),
    ))
}

fn old_backup(BackupStatus { age, .. }: BackupStatus) -> Option<Problem> {
    (age >= BACKUP_OVERDUE).then(|| {
        Problem::warning(
            format!("No node has had an up-to-date backup of the metadata for {}.", show_time(age)),
            "Run `stripefs backup`. If that fails, the nodes' logs say why.",
        )
    })
}

fn old_scrub(ScrubStatus { age, interval, is_under_way, .. }: ScrubStatus) -> Option<Problem> {
    let advice = match interval {
        None => "Run `stripefs scrub --repair`, or set `scrub_every` in cluster.toml.",
        Some(_) if is_under_way => {
            "The scheduled one makes way for clients and repairs. `stripefs scrub --repair` does not."
        }
        Some(_) => {
            "The scheduled one waits until every node is up. Bring them back, or run `stripefs scrub --repair`."
        }
    };
    let limit = interval.map_or(SCRUB_OVERDUE, |interval| interval.saturating_mul(2));
    (age >= limit).then(|| {
        Problem::warning(format!("No scrub has checked every block for {}.", show_time(age)), advice)
    })
}
