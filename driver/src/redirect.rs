//! Collecting the parts of a read that their owner has left to the global cache.

use std::collections::BTreeMap;
use std::time::Duration;

use futures_util::future::join_all;
use stripefs_wire::block::{Content, Version, checksums};
use stripefs_wire::masking::{Redirect, RunName};

use stripefs_wire::{NodeId, ObjectId, node_calls};
use tokio::time::timeout;

use crate::links::Links;
use crate::stripe::Stripe;

/// A holder only reads its memory. Past this the owner's disk is the better bet.
const HOLDER_PATIENCE: Duration = Duration::from_millis(200);

/// Fills in the redirected `versions`, and says whether all of them came, with the owner's checksums.
pub(crate) async fn follow(
    links: &Links,
    stripe: &Stripe,
    object: ObjectId,
    position: usize,
    versions: &mut [Version],
    redirects: Vec<Redirect>,
) -> bool {
    let mut by_holder: BTreeMap<NodeId, Vec<(Redirect, RunName)>> = BTreeMap::new();
    for redirect in redirects {
        let Some(Version { run, written, .. }) = versions.get(redirect.version as usize) else {
            return false;
        };
        let name = RunName { object, written: *written, rows: run.rows };
        by_holder.entry(redirect.holder).or_default().push((redirect, name));
    }
    let map = &stripe.lease.map;
    let ask = async |(holder, wanted): (&NodeId, &Vec<(Redirect, RunName)>)| {
        if !map.state(*holder).is_readable() || links.is_suspected(map, *holder) {
            return None;
        }
        let runs = wanted.iter().map(|(_, name)| *name).collect();
        let call = node_calls::read_cached(stripe.nodes[position], runs);
        match timeout(HOLDER_PATIENCE, links.call(map, *holder, 0, call)).await {
            Ok(Ok(runs)) if runs.len() == wanted.len() => Some(runs),
            _ => None,
        }
    };
    let answers = join_all(by_holder.iter().map(ask)).await;
    let Some(answers) = answers.into_iter().collect::<Option<Vec<_>>>() else { return false };
    for ((redirect, name), cached) in by_holder.into_values().flatten().zip(answers.into_iter().flatten()) {
        let is_sound = checksums(name.object, position, name.rows.start, &cached.bytes)
            .eq(redirect.checksums.iter().copied());
        match &mut versions[redirect.version as usize].run.content {
            Content::Blocks(blocks) if is_sound => {
                (blocks.checksums, blocks.bytes) = (redirect.checksums, cached.bytes)
            }
            _ => return false,
        }
    }
    true
}
