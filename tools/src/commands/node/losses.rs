//! What would be lost with a node's store, which `node replace` says before it disowns one.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use stripefs_driver::{Driver, File};
use stripefs_layout::Layout;
use stripefs_meta::Margins;
use stripefs_wire::NodeId;
use stripefs_wire::health::{DamagePage, DamagedFile};
use stripefs_wire::map::LayoutSpec;
use stripefs_wire::meta::Kind;
use stripefs_wire::meta::Overview;
use tokio::time::{Instant, sleep};

use crate::commands::health::{self, NodeReport, Report};
use crate::commands::inventory::{self, Inodes};
use crate::printable;
use crate::remote::Remote;

const NAMED_FILES: usize = 3;
/// Nodes that have just been started are whole again within this.
const CATCH_UP_PATIENCE: Duration = Duration::from_secs(20);

/// Says what the cluster would lose with `node`'s store. Without `force`, any loss is a refusal.
pub async fn weigh(remote: &Remote<'_>, node: NodeId, force: bool) -> Result<()> {
    let (overview, report) =
        look(remote, node, if force { Duration::ZERO } else { CATCH_UP_PATIENCE }).await?;
    let mut losses = Vec::from_iter(lost_data(remote, &overview, &report, node).await?);
    losses.extend(lost_with_damage(&overview, &report, node));
    let waiting =
        overview.awaiting.iter().filter(|(other, witnesses)| *other != node && witnesses.contains(&node));
    // The metadata service refuses by itself where that knowledge is nowhere else.
    losses.extend(
        waiting.filter(|_| force).map(|(other, _)| {
            format!("node {node} may be alone in knowing which writes node {other} missed")
        }),
    );
    if !force {
        if let Some(loss) = losses.first() {
            bail!(
                "{loss}; mount any disk that is missing and bring the other nodes up, or add --force to lose it"
            );
        }
        refuse_unmounted_disks(remote, node)?;
    }
    if losses.is_empty() {
        eprintln!("Nothing is lost with node {node}'s store: the other nodes can rebuild it.");
    }
    losses.iter().for_each(|loss| eprintln!("Going ahead as --force asks, though {}.", printable(loss)));
    Ok(())
}

/// The first layout that cannot do without `node` and the others that `counts` does not accept.
fn endangered(
    overview: &Overview,
    report: &Report,
    node: NodeId,
    counts: impl Fn(&NodeReport) -> bool,
) -> Option<LayoutSpec> {
    let is_lost = |other: NodeId| other == node || !report.nodes.get(other.0 as usize).is_some_and(&counts);
    BTreeSet::from_iter(overview.census.layouts())
        .into_iter()
        .find(|layout| !stripefs_meta::survives(&overview.map, *layout, is_lost))
}

fn lost_with_damage(overview: &Overview, report: &Report, node: NodeId) -> Option<String> {
    let mut margins =
        Margins::new(&overview.map, &overview.racks, |other| other == node || !report.is_whole(other));
    let DamagePage { files, last } = &overview.upkeep.damage;
    let is_at_stake = |file: &DamagedFile| {
        overview.map.group(file.placement.group).is_some_and(|group| group.contains(&node))
            && (file.damage.is_beyond_repair || margins.of_file(file.placement, Some(file.damage)).is_none())
    };
    if report.nodes.get(node.0 as usize).is_some_and(|own| own.status.shelved_bytes > 0) {
        return Some(format!(
            "node {node} keeps old blocks that may be the last copy (see `stripefs node trust {node}`)"
        ));
    }
    (files.iter().any(is_at_stake) || last.is_some()).then(|| {
        format!("node {node} may hold what is needed to mend damaged files (see `stripefs scrub --known`)")
    })
}

/// Waits a little where only nodes that are catching up stand in the way.
async fn look(remote: &Remote<'_>, node: NodeId, patience: Duration) -> Result<(Overview, Report)> {
    let deadline = Instant::now() + patience;
    loop {
        let (overview, report) = (remote.overview().await?, health::gather(remote).await?);
        let may_pass = endangered(&overview, &report, node, |other| other.is_whole).is_some()
            && endangered(&overview, &report, node, |other| other.state != "down").is_none();
        if !may_pass || Instant::now() >= deadline {
            return Ok((overview, report));
        }
        sleep(Duration::from_millis(100)).await;
    }
}

async fn lost_data(
    remote: &Remote<'_>,
    overview: &Overview,
    report: &Report,
    node: NodeId,
) -> Result<Option<String>> {
    let Some(layout) = endangered(overview, report, node, |other| other.is_whole) else { return Ok(None) };
    let files = remote.with_driver(async |driver| lost_files(driver, overview, report, node).await).await?;
    // A node that runs may be given such a file at any moment.
    let is_down = report.nodes.get(node.0 as usize).is_none_or(|own| own.state == "down");
    let layout = Layout::from_spec(layout)?;
    let what = files.or((!is_down).then(|| format!("{layout} data, though no file has any yet")));
    Ok(what.map(|what| format!("node {node} may hold the only copy of {what}")))
}

/// Counts the files that need `node` for as long as the others are as they are, and names a few.
async fn lost_files(
    driver: &Driver,
    overview: &Overview,
    report: &Report,
    node: NodeId,
) -> Result<Option<String>> {
    let is_lost = |other: NodeId| {
        other == node || report.nodes.get(other.0 as usize).is_none_or(|other| !other.is_whole)
    };
    let (mut files, mut verdicts) = (Inodes::new(driver, Kind::File), BTreeMap::new());
    let (mut count, mut named, mut layouts) = (0_usize, BTreeSet::new(), BTreeSet::new());
    while let Some(page) = files.next_page().await? {
        for inode in page {
            let File { object, layout, group, .. } = File::new(&inode)?;
            let needs_it = || {
                let slots = overview.map.group(group).filter(|slots| slots.len() == layout.width());
                slots.is_some_and(|slots| {
                    slots.contains(&node) && !layout.survives(|slot| is_lost(slots[slot]))
                })
            };
            if *verdicts.entry((group, layout.spec())).or_insert_with(needs_it) {
                count += 1;
                layouts.insert(layout.to_string());
                named.extend((named.len() < NAMED_FILES).then_some(object));
            }
        }
    }
    if count == 0 {
        return Ok(None);
    }
    let mut names = inventory::paths(driver, &named).await?.join(", ");
    if count > named.len() {
        names += &format!(" and {} more", count - named.len());
    }
    let (layouts, noun) = (Vec::from_iter(layouts).join(" and "), if count == 1 { "file" } else { "files" });
    Ok(Some(format!("{layouts} data, in {count} {noun} ({names})")))
}

/// Disks seldom die together, but one mistake leaves several unmounted.
fn refuse_unmounted_disks(remote: &Remote<'_>, node: NodeId) -> Result<()> {
    let folder = &remote.cluster.folder;
    let is_bare_mount_point = |other: &NodeId| {
        let (path, device) = (folder.node(*other), |path| fs::metadata(path).map(|found| found.dev()).ok());
        let is_bare = device(path.clone()).is_some_and(|own| Some(own) == device(path.join("..")));
        remote.cluster.config.local && !folder.has_blocks(*other) && is_bare
    };
    let bare: Vec<NodeId> = remote.members().into_iter().filter(is_bare_mount_point).collect();
    ensure!(
        bare.len() < 2 || !bare.contains(&node),
        "the folders of nodes {} have no store and no disk mounted on them; mount their disks, or add --force",
        Vec::from_iter(bare.iter().map(NodeId::to_string)).join(", ")
    );
    Ok(())
}
