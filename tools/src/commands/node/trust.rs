//! `stripefs node trust`: using an old copy's blocks where nothing newer is left.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use stripefs_driver::{Driver, File, Scope, Scrubbed};
use stripefs_wire::block::Rows;
use stripefs_wire::meta::MetaOperation;
use stripefs_wire::node::AdminOperation;
use stripefs_wire::{NodeId, ObjectId, node_calls};
use tokio::time::{Instant, sleep};

use crate::commands::inventory;
use crate::commands::joins::await_admission;
use crate::printable;
use crate::remote::Remote;

const START_OVER_PATIENCE: Duration = Duration::from_secs(30);
const BANDS_PER_REQUEST: usize = 512;

pub async fn run(remote: &Remote<'_>, node: NodeId, force: bool) -> Result<()> {
    let overview = remote.overview().await?;
    if overview.rewound.contains(&node) {
        let loss =
            format!("node {node} would serve its old blocks in the place of all that was written since");
        ensure!(force, "{loss}; put the right disk back or bring the other nodes up, or add --force");
        eprintln!("Going ahead as --force asks, though {loss}.");
        remote.ask_meta(MetaOperation::Trust(node)).await?;
        let deadline = Instant::now() + START_OVER_PATIENCE;
        while remote.overview().await?.rewound.contains(&node) {
            ensure!(Instant::now() < deadline, "node {node} has yet to follow; see `stripefs status`");
            sleep(Duration::from_millis(100)).await;
        }
        return await_admission(remote, node).await;
    }
    ensure!(
        overview.map.state(node).is_readable(),
        "node {node} is down, and not because it is an old copy; see `stripefs status`"
    );
    let shelved = shelved_objects(remote, node).await?;
    let look = async |driver: &Driver| {
        let lost = lost_bands(driver, shelved).await?;
        Ok((inventory::paths(driver, &lost.keys().copied().collect()).await?, lost))
    };
    let (paths, lost) = remote.with_driver(look).await?;
    ensure!(!lost.is_empty(), "node {node} keeps no old blocks that cannot be rebuilt");
    paths
        .iter()
        .for_each(|path| println!("would have old bytes where it now gives errors: {}", printable(path)));
    ensure!(force, "nothing newer is left of those; add --force to use node {node}'s old blocks");
    let bands =
        lost.into_iter().flat_map(|(object, bands)| bands.into_iter().map(move |rows| (object, rows)));
    for some in Vec::from_iter(bands).chunks(BANDS_PER_REQUEST) {
        remote.ask_node(node, AdminOperation::Unshelve(some.into())).await?;
    }
    println!("Node {node} now serves its old blocks in those files.");
    Ok(())
}

async fn shelved_objects(remote: &Remote<'_>, node: NodeId) -> Result<BTreeSet<ObjectId>> {
    let (mut objects, mut after) = (BTreeSet::new(), None);
    while let page @ [.., last] = &remote.ask_node(node, node_calls::list_shelved(after)).await?[..] {
        objects.extend(page.iter().map(|(object, _)| *object));
        after = Some(*last);
    }
    Ok(objects)
}

/// What the other nodes can rebuild must not be given old bytes.
async fn lost_bands(driver: &Driver, objects: BTreeSet<ObjectId>) -> Result<BTreeMap<ObjectId, Vec<Rows>>> {
    let mut lost = BTreeMap::new();
    for object in objects {
        let Some(inode) = inventory::current(driver, object).await? else { continue };
        let file = File::new(&inode)?;
        ensure!(
            driver.can_reach(&file),
            "too many nodes are down to say what is lost; start them, or replace them"
        );
        let Scrubbed { findings, .. } = driver
            .scrub(&file, Scope::whole(false))
            .await
            .with_context(|| format!("cannot check inode {object}"))?;
        let bands = Vec::from_iter(findings.lost.into_iter().flat_map(|rows| file.layout.by_stripe(rows)));
        lost.extend((!bands.is_empty()).then_some((object, bands)));
    }
    Ok(lost)
}
