//! Working out where an object of format 1 lies, from the positions that its blocks' checksums give away. Pure.

use std::collections::{BTreeMap, BTreeSet};

use stripefs_layout::Layout;
use stripefs_wire::block::Rows;
use stripefs_wire::label::Sample;
use stripefs_wire::map::Placement;
use stripefs_wire::{GroupId, NodeId, ObjectId};

use crate::Cluster;

/// The samples of each node that answers.
pub type Samples = BTreeMap<NodeId, Vec<Sample>>;

/// `None` if no layout fits, or if several do. With it comes the end of the last stripe that has anything.
pub fn infer_placement(cluster: &Cluster, object: ObjectId, samples: &Samples) -> Option<(Placement, u64)> {
    let last_row = samples.values().flatten().map(|sample| sample.row).max()?;
    let mut fitting = Vec::new();
    for layout in cluster.layouts.iter().filter_map(|spec| Layout::from_spec(*spec).ok()) {
        let groups = (0..).map(GroupId).zip(&cluster.map.groups);
        let groups =
            groups.filter(|(_, nodes)| nodes.len() == layout.width() && fits(layout, nodes, samples));
        // Groups that fit differ only in nodes which hold nothing of it, or do not answer.
        let usual = cluster.place(object, layout.spec());
        fitting
            .extend(groups.map(|(group, _)| (Some(group) == usual, layout, group)).max_by_key(|fit| fit.0));
    }
    if fitting.len() > 1 {
        fitting.retain(|(is_usual, ..)| *is_usual);
    }
    let [(_, layout, group)] = fitting[..] else { return None };
    let end = layout.bytes_of(Rows::new(last_row, last_row + 1), layout.data_units() - 1).end;
    Some((Placement { layout: layout.spec(), group }, end))
}

fn fits(layout: Layout, nodes: &[NodeId], samples: &Samples) -> bool {
    let node_at = |row: u64, position: usize| nodes[layout.slot(layout.stripe_of(row), position)];
    let is_in_place = |node: NodeId, sample: &Sample| {
        let (position, data_units) = (usize::from(sample.position), layout.data_units());
        position < layout.positions()
            && node_at(sample.row, position) == node
            && usize::from(sample.stamps) == if position < data_units { 1 } else { data_units }
    };
    let holders =
        BTreeSet::from_iter(samples.iter().filter(|(_, held)| !held.is_empty()).map(|(node, _)| *node));
    let has_its_checks = |sample: &Sample| {
        let mut checks =
            (layout.data_units()..layout.positions()).map(|position| node_at(sample.row, position));
        checks.all(|node| holders.contains(&node) || !samples.contains_key(&node))
    };
    samples
        .iter()
        .all(|(node, held)| held.iter().all(|sample| is_in_place(*node, sample) && has_its_checks(sample)))
}

#[cfg(test)]
mod tests {
    use super::*;

    const LAYOUTS: [&str; 5] = ["raid0", "raid1", "raid5", "raid5:3+1", "raid6"];

    /// What the nodes would hold of a file that has the first block of each of its first `units`.
    fn samples(layout: Layout, nodes: &[NodeId], units: u64) -> Samples {
        let (mut samples, data_units) =
            (Samples::from_iter((0..6).map(|node| (NodeId(node), Vec::new()))), layout.data_units());
        for unit in 0..units {
            let stripe = unit / data_units as u64;
            for position in [unit as usize % data_units].into_iter().chain(data_units..layout.positions()) {
                let stamps = if position < data_units { 1 } else { data_units as u8 };
                let sample = Sample { row: layout.rows_of(stripe).start, position: position as u8, stamps };
                samples.entry(nodes[layout.slot(stripe, position)]).or_default().push(sample);
            }
        }
        samples
    }

    #[test]
    fn an_object_gets_its_own_layout_or_none() {
        let mut cluster = Cluster::default();
        cluster.set_addresses(&Vec::from_iter((0..6).map(|node| format!("{node}:1"))));
        let layouts = LAYOUTS.map(|text| Layout::parse(text, 6, 8192).unwrap());
        layouts.iter().for_each(|layout| cluster.add_layout(*layout).unwrap());
        let (mut placed, mut cases) = (0, 0);
        for (object, layout) in (2..200).map(ObjectId).zip(layouts.into_iter().cycle()) {
            let (group, units) =
                (cluster.place(object, layout.spec()).unwrap(), [1, 2, 7, 30][object.0 as usize % 4]);
            let found =
                infer_placement(&cluster, object, &samples(layout, cluster.map.group(group).unwrap(), units));
            if let Some((placement, end)) = found {
                assert_eq!(placement, Placement { layout: layout.spec(), group });
                assert!(end > (units - 1) * layout.unit_bytes());
            }
            (placed, cases) = (placed + usize::from(found.is_some()), cases + 1);
        }
        assert!(placed * 10 >= cases * 9, "{placed} of {cases}");
    }
}
