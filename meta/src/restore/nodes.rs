//! The cluster record of a restored store.

use stripefs_wire::map::{Duty, NodeState};
use stripefs_wire::{Boot, Epoch, NodeId, ObjectId};

use super::{COUNT_MARGIN, Survey};
use crate::cluster::next_store;
use crate::counts::MAX_COUNT;
use crate::{Cluster, Standing};

/// Allows for all that may have happened to the nodes since the backup. No epoch has been as high as `fresh`.
pub fn renew(cluster: &mut Cluster, Survey { boots, epoch, roster, .. }: &Survey, fresh: u64) {
    let earlier = cluster.clone();
    if roster.version > cluster.map.roster_version && roster.is_sound() {
        cluster.set_addresses(&roster.addresses);
        let map = &mut cluster.map;
        map.nodes
            .iter_mut()
            .filter(|node| node.address.is_empty())
            .for_each(|node| node.duty = Duty::Retired);
        (map.roster_version, map.groups, map.revoked) =
            (roster.version, roster.groups.clone(), roster.revoked.clone());
        map.epoch = map.epoch.max(Epoch(roster.version.0.min(MAX_COUNT / 2)));
    }
    (cluster.map.moves, cluster.map.are_moves_closing) = (Vec::new(), false);
    cluster.stores.iter_mut().for_each(|store| store.has_strays = true);
    cluster.map.epoch = Epoch(fresh.max(cluster.map.epoch.0.max(epoch.0.min(MAX_COUNT / 2)) + COUNT_MARGIN));
    // A write is recorded on as many nodes as its stripe has data units.
    let redundant = cluster.layouts.iter().filter(|layout| layout.check_units > 0);
    let copies = redundant.map(|layout| layout.data_units).min();
    let members =
        Vec::from_iter(cluster.map.node_ids().filter(|node| cluster.map.duty(*node) != Duty::Retired));
    // One that has held nothing since the backup has had no part in a write that still matters.
    let may_be_witness = |node: &NodeId| {
        earlier.map.roster_version != cluster.map.roster_version
            || earlier.map.slot_count(*node) > 0
            || earlier
                .standings
                .iter()
                .flat_map(|standing| standing.witnesses.keys())
                .any(|set| set.contains(node))
    };
    let holders = Vec::from_iter(members.iter().copied().filter(may_be_witness));
    for &node in &members {
        // Any node may have been left out of writes, or been given a new store.
        let others = holders.iter().copied().filter(|other| *other != node).collect();
        let witnesses = copies.map(|copies| (others, copies)).into_iter().collect();
        // A node is given slots only once it has joined.
        let mut groups = earlier.map.groups.iter().zip(&cluster.map.groups);
        let has_gained_slots = groups.any(|(then, now)| now.contains(&node) && !then.contains(&node));
        let (entry, standing) =
            (&mut cluster.map.nodes[node.0 as usize], &mut cluster.standings[node.0 as usize]);

        let is_new = standing.marked_through.is_some()
            || boots.get(&node).map_or(entry.boot == Boot(0) && !has_gained_slots, |boot| {
                next_store(*boot) > next_store(entry.boot)
            });
        if has_gained_slots && !is_new {
            entry.boot = entry.boot.max(Boot(1));
        }
        *standing = Standing { witnesses, joined: Epoch(0), marked_through: is_new.then_some(ObjectId(0)) };
        (entry.state, entry.since, entry.bypass) = (NodeState::Down, cluster.map.epoch, None);
    }
    for entry in cluster.map.nodes.iter_mut().filter(|entry| entry.duty == Duty::Retired) {
        entry.state = NodeState::Down;
    }
}
