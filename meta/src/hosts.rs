//! Hosts as failure domains: how thinly a group can be spread over them, and how many a layout can lose. Pure.

use std::collections::{BTreeMap, BTreeSet};

use stripefs_layout::Layout;
use stripefs_wire::NodeId;
use stripefs_wire::map::ClusterMap;

/// The name before the port.
pub fn host_of(address: &str) -> &str {
    address.rsplit_once(':').map_or(address, |(host, _)| host)
}

/// Which nodes of a map share a machine.
pub struct Hosts {
    /// By node. Hosts are numbered from 0.
    numbers: Vec<usize>,
    /// By host: how many of its nodes may be given slots.
    serving: Vec<usize>,
}

impl Hosts {
    pub fn of(map: &ClusterMap) -> Self {
        let mut known = BTreeMap::new();
        let number = |address: &String| {
            let next = known.len();
            *known.entry(host_of(address).to_ascii_lowercase()).or_insert(next)
        };
        let numbers = Vec::from_iter(map.nodes.iter().map(|node| &node.address).map(number));
        let mut serving = vec![0; known.len()];
        map.serving().for_each(|node| serving[numbers[node.0 as usize]] += 1);
        Self { numbers, serving }
    }

    pub(crate) fn number(&self, node: NodeId) -> usize {
        self.numbers[node.0 as usize]
    }

    /// Those with a node that may be given slots.
    pub fn count(&self) -> usize {
        self.serving.iter().filter(|nodes| **nodes > 0).count()
    }

    /// The most slots that one host has in a group this wide, once it is spread as thinly as can be.
    pub fn share(&self, width: usize) -> usize {
        let is_enough =
            |share: &usize| self.serving.iter().map(|nodes| nodes.min(share)).sum::<usize>() >= width;
        (1..width).find(is_enough).unwrap_or(width)
    }

    /// Whether `layout` can lose any one host once its groups are spread, in whatever order their slots are.
    pub fn suffice_for(&self, layout: Layout) -> bool {
        self.share(layout.width()) <= layout.check_units()
    }

    /// How many nodes' worth of data `layout` holds when its groups are spread, if the nodes are of one size.
    fn usable_nodes(&self, layout: Layout) -> f64 {
        let (width, share, mut sizes) = (layout.width(), self.share(layout.width()), self.serving.clone());
        sizes.sort_unstable_by(|one, other| other.cmp(one));
        // The largest hosts take no more than their share of a group, so the others must hold the rest.
        let limit =
            |largest: usize| sizes[largest..].iter().sum::<usize>() as f64 / (width - largest * share) as f64;
        let stripes = (0..width.div_ceil(share).min(sizes.len())).map(limit).fold(f64::INFINITY, f64::min);
        stripes * layout.data_units() as f64
    }

    /// The layout that stores most and can lose any one host, and from five nodes on any two nodes.
    /// On one host it can lose only the nodes. There is none for a single node.
    pub fn default_layout(&self, unit_bytes: u64) -> Option<Layout> {
        let nodes: usize = self.serving.iter().sum();
        let parse = |text: &str| Layout::parse(text, nodes, unit_bytes).ok();
        let widest = parse(match nodes {
            5.. => "raid6",
            3..5 => "raid5",
            _ => "raid1",
        })?;
        if self.count() == 1 || nodes == 2 {
            return Some(widest);
        }
        // Parity, even for one data unit: it does not matter to it which slots are on one host.
        let shapes =
            (1..=widest.data_units()).flat_map(|data| [format!("raid5:{data}+1"), format!("raid6:{data}+2")]);
        let merit = |layout: &Layout| (self.usable_nodes(*layout), layout.data_units());
        shapes
            .filter_map(|text| parse(&text))
            .filter(|layout| layout.check_units() >= widest.check_units() && self.suffice_for(*layout))
            .reduce(|best, next| if merit(&next) > merit(&best) { next } else { best })
    }
}

/// How many hosts can fail, whichever they are, with every file of `layout` still readable.
/// The nodes that `is_lost` names count as gone already.
pub fn hosts_to_spare(map: &ClusterMap, layout: Layout, is_lost: impl Fn(NodeId) -> bool) -> usize {
    let hosts = Hosts::of(map);
    let slots_of =
        |stripe| BTreeSet::from_iter((0..layout.positions()).map(|position| layout.slot(stripe, position)));
    let stripes = BTreeSet::from_iter((0..layout.width().pow(2) as u64).map(slots_of));
    let to_spare = |group: &[NodeId], slots: &BTreeSet<usize>| {
        let mut by_host = BTreeMap::<usize, usize>::new();
        for node in slots.iter().map(|slot| group[*slot]).filter(|node| !is_lost(*node)) {
            *by_host.entry(hosts.number(node)).or_default() += 1;
        }
        let mut units = Vec::from_iter(by_host.into_values());
        units.sort_unstable();
        // At worst the hosts with most of the stripe fail first.
        (1..units.len())
            .filter(|failed| units[..units.len() - failed].iter().sum::<usize>() >= layout.data_units())
            .count()
    };
    let groups = map.groups.iter().filter(|group| group.len() == layout.width());
    groups.flat_map(|group| stripes.iter().map(|slots| to_spare(group, slots))).min().unwrap_or(0)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{first_map, survives};

    fn addresses(sizes: &[usize]) -> Vec<String> {
        let of_host = |(host, size): (usize, &usize)| (0..*size).map(move |port| format!("h{host}:{port}"));
        sizes.iter().enumerate().flat_map(of_host).collect()
    }

    fn map(sizes: &[usize], layout: &str) -> (ClusterMap, Layout) {
        let layout = Layout::parse(layout, sizes.iter().sum(), 4096).unwrap();
        (first_map(&addresses(sizes), Some(layout)).unwrap(), layout)
    }

    fn default_for(sizes: &[usize]) -> String {
        Hosts::of(&first_map(&addresses(sizes), None).unwrap()).default_layout(4096).unwrap().to_string()
    }

    #[test]
    fn the_default_layout_fits_the_hosts() {
        for (sizes, layout) in [
            (&[1, 1][..], "raid1"),
            (&[1; 4], "raid5:3+1"),
            (&[1; 5], "raid6:3+2"),
            (&[1; 13], "raid6:8+2"),
            (&[6], "raid6:4+2"),
            (&[3; 4], "raid6:6+2"),
            (&[3, 1, 1, 1], "raid6:3+2"),
            (&[3, 3], "raid6:2+2"),
            (&[2, 2], "raid6:2+2"),
            (&[2, 1, 1], "raid5:2+1"),
            (&[3, 1], "raid5:1+1"),
            // A wider one would put a slot of every group on the lone node, and be full when that is.
            (&[10, 10, 1], "raid6:2+2"),
        ] {
            assert_eq!(default_for(sizes), layout, "{sizes:?}");
        }
    }

    #[test]
    fn a_new_cluster_with_the_default_layout_can_lose_any_host() {
        for number in 0..5_usize.pow(5) {
            let sizes = [0, 1, 2, 3, 4].map(|digit| number / 5_usize.pow(digit) % 5);
            if sizes.iter().filter(|size| **size > 0).count() < 2 {
                continue;
            }
            let (map, layout) = map(&sizes, &default_for(&sizes));
            let hosts = Hosts::of(&map);
            for host in 0..hosts.count() {
                assert!(survives(&map, layout.spec(), |node| hosts.number(node) == host), "{sizes:?}");
            }
            assert!(hosts_to_spare(&map, layout, |_| false) > 0, "{sizes:?}");
            assert!(map.node_ids().all(|node| map.slot_count(node) > 0), "{sizes:?}");
        }
    }

    #[test]
    fn the_hosts_to_spare_are_those_of_the_weakest_stripe() {
        for (sizes, layout, lost, spare) in [
            (&[3; 4][..], "raid6:8+2", None, 0),
            (&[3; 4], "raid6:6+2", None, 1),
            (&[3; 4], "raid6:6+2", Some(NodeId(0)), 0),
            (&[3; 4], "raid6:2+2", None, 2),
            (&[3; 4], "raid6:2+2", Some(NodeId(0)), 1),
            (&[3; 4], "rs:4+4", None, 2),
            (&[3; 4], "raid0", None, 0),
            (&[3; 4], "raid1", None, 1),
            (&[3; 4], "interleaved", None, 0),
            (&[6], "raid6", None, 0),
        ] {
            let (map, parsed) = map(sizes, layout);
            assert_eq!(hosts_to_spare(&map, parsed, |node| Some(node) == lost), spare, "{layout} {lost:?}");
        }
    }
}
