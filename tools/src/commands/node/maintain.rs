//! `stripefs node maintain`.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::{Result, ensure};
use stripefs_meta::host_of;
use stripefs_wire::meta::MetaOperation;

use crate::Usage;
use crate::commands::health::{self, Exposure};
use crate::commands::{announce, warn};
use crate::remote::Remote;
use crate::wording::{count, nodes_are, show_time};

/// No time ends the maintenance.
pub async fn run(remote: &Remote<'_>, node: Option<u32>, host: Option<String>, time: Duration) -> Result<()> {
    let overview = remote.overview().await?;
    let is_on_host =
        |address: &str| host.as_deref().is_some_and(|host| host.eq_ignore_ascii_case(host_of(address)));
    let nodes = match node {
        Some(node) => vec![remote.member(node).await?],
        None => Vec::from_iter(
            overview
                .map
                .node_ids()
                .filter(|node| overview.map.peer(*node).is_some_and(|peer| is_on_host(&peer.address))),
        ),
    };
    ensure!(
        !nodes.is_empty(),
        Usage(format!(
            "no node is on host {}; `stripefs status` has their addresses",
            host.unwrap_or_default()
        ))
    );
    remote.ask_meta(MetaOperation::Maintain(nodes.clone(), time)).await?;
    let subject = nodes_are(nodes.iter().map(|node| node.0));
    if time.is_zero() {
        announce(&format!("{subject} not in maintenance."));
        return Ok(());
    }
    announce(&format!(
        "{subject} in maintenance for {}, and will not be rebuilt elsewhere until then.",
        show_time(time)
    ));
    let report = health::gather(remote).await?;
    let going = BTreeSet::from_iter(nodes.into_iter().chain(overview.maintenance.keys().copied()));
    let exposure = Exposure::of(&overview, |node| going.contains(&node) || !report.is_whole(node));
    if exposure.can_lose.is_none() {
        let files = if exposure.unreadable_files == 0 {
            "new files".into()
        } else {
            count(exposure.unreadable_files, "file")
        };
        warn(&format!("{files} will be out of reach while all the nodes that are in maintenance are down"));
    }
    Ok(())
}
