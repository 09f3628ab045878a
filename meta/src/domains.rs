//! Hosts and racks as failure domains: how thinly a group can be spread over them. Pure.

use std::collections::BTreeMap;

use stripefs_layout::Layout;
use stripefs_wire::NodeId;
use stripefs_wire::map::{ClusterMap, Racks};

/// The name before the port.
pub fn host_of(address: &str) -> &str {
    address.rsplit_once(':').map_or(address, |(host, _)| host)
}

/// Which nodes of a map share a machine, and which machines a rack. A machine without a rack is one by itself.
pub struct Domains {
    /// By node. Hosts and racks are numbered from 0.
    hosts: Vec<usize>,
    /// By host.
    racks: Vec<usize>,
    /// By host: how many of its nodes may be given slots.
    serving: Vec<usize>,
    pub has_racks: bool,
}

/// The most slots of a group that one host, and one rack, has once it is spread as thinly as can be.
#[derive(Clone, Copy, Default)]
pub(crate) struct Shares {
    pub host: usize,
    pub rack: usize,
}

/// Numbers the names in the order in which they first come.
fn numbered<T: Ord>(names: impl Iterator<Item = T>) -> Vec<usize> {
    let mut known = BTreeMap::new();
    let number = |name| {
        let next = known.len();
        *known.entry(name).or_insert(next)
    };
    names.map(number).collect()
}

/// The least share with which domains of these sizes hold `width` slots.
fn least_share(sizes: &[usize], width: usize) -> usize {
    (1..width).find(|share| sizes.iter().map(|size| size.min(share)).sum::<usize>() >= width).unwrap_or(width)
}

/// How many nodes' worth of data `layout` holds when no domain has more than `share` of a group.
fn usable_nodes(layout: Layout, share: usize, mut sizes: Vec<usize>) -> f64 {
    let width = layout.width();
    sizes.sort_unstable_by(|one, other| other.cmp(one));
    // The largest domains take no more than their share of a group, so the others must hold the rest.
    let limit =
        |largest: usize| sizes[largest..].iter().sum::<usize>() as f64 / (width - largest * share) as f64;
    let stripes = (0..width.div_ceil(share).min(sizes.len())).map(limit).fold(f64::INFINITY, f64::min);
    stripes * layout.data_units() as f64
}

impl Domains {
    pub fn of(map: &ClusterMap, racks: &Racks) -> Self {
        let names = Vec::from_iter(map.nodes.iter().map(|node| host_of(&node.address).to_ascii_lowercase()));
        let hosts = numbered(names.iter());
        let by_host = BTreeMap::from_iter(hosts.iter().zip(&names));
        let mut serving = vec![0; by_host.len()];
        map.serving().for_each(|node| serving[hosts[node.0 as usize]] += 1);
        let numbers = numbered(by_host.into_values().map(|host| racks.get(host).ok_or(host)));
        Self { hosts, racks: numbers, serving, has_racks: !racks.is_empty() }
    }

    pub(crate) fn host(&self, node: NodeId) -> usize {
        self.hosts[node.0 as usize]
    }

    pub(crate) fn rack(&self, node: NodeId) -> usize {
        self.racks[self.host(node)]
    }

    /// Those with a node that may be given slots.
    pub fn host_count(&self) -> usize {
        self.serving.iter().filter(|nodes| **nodes > 0).count()
    }

    /// By rack: its serving nodes, of which a host counts for at most `host_share`.
    fn rack_sizes(&self, host_share: usize) -> Vec<usize> {
        let mut sizes = vec![0; self.racks.len()];
        self.racks.iter().zip(&self.serving).for_each(|(rack, nodes)| sizes[*rack] += host_share.min(*nodes));
        sizes
    }

    /// Hosts come first, since they fail more often.
    pub(crate) fn shares(&self, width: usize) -> Shares {
        let host = least_share(&self.serving, width);
        Shares { host, rack: least_share(&self.rack_sizes(host), width) }
    }

    /// Whether `layout` can lose any one host once its groups are spread, in whatever order their slots are.
    pub(crate) fn hosts_suffice_for(&self, layout: Layout) -> bool {
        self.shares(layout.width()).host <= layout.check_units()
    }

    pub(crate) fn racks_suffice_for(&self, layout: Layout) -> bool {
        self.shares(layout.width()).rack <= layout.check_units()
    }

    /// How many nodes' worth of data `layout` holds when its groups are spread, if the nodes are of one size.
    fn usable_nodes(&self, layout: Layout) -> f64 {
        let Shares { host, rack } = self.shares(layout.width());
        usable_nodes(layout, host, self.serving.clone()).min(usable_nodes(
            layout,
            rack,
            self.rack_sizes(usize::MAX),
        ))
    }

    /// The layout that stores most and can lose any one rack, and from five nodes on any two nodes.
    /// In one rack it can lose only a host, and on one host only the nodes. There is none for a single node.
    pub fn default_layout(&self, unit_bytes: u64) -> Option<Layout> {
        let nodes: usize = self.serving.iter().sum();
        let parse = |text: &str| Layout::parse(text, nodes, unit_bytes).ok();
        let widest = parse(match nodes {
            5.. => "raid6",
            3..5 => "raid5",
            _ => "raid1",
        })?;
        if self.host_count() == 1 || nodes == 2 {
            return Some(widest);
        }
        // Parity, even for one data unit: it does not matter to it which slots are on one host.
        let shapes =
            (1..=widest.data_units()).flat_map(|data| [format!("raid5:{data}+1"), format!("raid6:{data}+2")]);
        let merit = |layout: &Layout| {
            (self.racks_suffice_for(*layout), self.usable_nodes(*layout), layout.data_units())
        };
        shapes
            .filter_map(|text| parse(&text))
            .filter(|layout| layout.check_units() >= widest.check_units() && self.hosts_suffice_for(*layout))
            .reduce(|best, next| if merit(&next) > merit(&best) { next } else { best })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Margin, Margins, first_map, survives};

    fn addresses(sizes: &[usize]) -> Vec<String> {
        let of_host = |(host, size): (usize, &usize)| (0..*size).map(move |port| format!("h{host}:{port}"));
        sizes.iter().enumerate().flat_map(of_host).collect()
    }

    fn map(sizes: &[usize], layout: &str) -> (ClusterMap, Layout) {
        let layout = Layout::parse(layout, sizes.iter().sum(), 4096).unwrap();
        (first_map(&addresses(sizes), &Racks::new(), Some(layout)).unwrap(), layout)
    }

    fn default_for(sizes: &[usize]) -> String {
        Domains::of(&first_map(&addresses(sizes), &Racks::new(), None).unwrap(), &Racks::new())
            .default_layout(4096)
            .unwrap()
            .to_string()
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
            let hosts = Domains::of(&map, &Racks::new());
            for host in 0..hosts.host_count() {
                assert!(survives(&map, layout.spec(), |node| hosts.host(node) == host), "{sizes:?}");
            }
            assert_eq!(crate::loss_warning(&map, &Racks::new(), layout), None, "{sizes:?}");
            assert!(map.node_ids().all(|node| map.slot_count(node) > 0), "{sizes:?}");
        }
    }

    #[test]
    fn the_default_layout_fits_the_racks_and_its_groups_are_spread_over_them() {
        for (sizes, racks, expected) in [
            (&[1; 8][..], "aabbccdd", "raid6:6+2"),
            (&[1; 8], "aaaabbbb", "raid6:2+2"),
            (&[2; 6], "aabbcc", "raid6:4+2"),
            (&[1, 1, 1, 3], "aaab", "raid6:1+2"),
            (&[1; 4], "aabb", "raid6:2+2"),
        ] {
            let racks = Racks::from_iter(
                racks.chars().enumerate().map(|(host, rack)| (format!("h{host}"), rack.into())),
            );
            let bare = first_map(&addresses(sizes), &racks, None).unwrap();
            let layout = Domains::of(&bare, &racks).default_layout(4096).unwrap();
            assert_eq!(layout.to_string(), expected, "{racks:?}");
            let map = first_map(&addresses(sizes), &racks, Some(layout)).unwrap();
            let domains = Domains::of(&map, &racks);
            assert!(
                (0..4).all(|rack| survives(&map, layout.spec(), |node| domains.rack(node) == rack)),
                "{racks:?}"
            );
        }
    }

    #[test]
    fn the_margin_is_that_of_the_weakest_stripe() {
        for (sizes, layout, lost, nodes, hosts) in [
            (&[3; 4][..], "raid6:8+2", None, 2, 0),
            (&[3; 4], "raid6:6+2", None, 2, 1),
            (&[3; 4], "raid6:6+2", Some(NodeId(0)), 1, 0),
            (&[3; 4], "raid6:2+2", None, 2, 2),
            (&[3; 4], "raid6:2+2", Some(NodeId(0)), 1, 1),
            (&[3; 4], "rs:4+4", None, 4, 2),
            (&[3; 4], "raid0", None, 0, 0),
            (&[3; 4], "raid1", None, 1, 1),
            (&[3; 4], "interleaved", None, 1, 0),
            (&[6], "raid6", None, 2, 0),
        ] {
            let (map, parsed) = map(sizes, layout);
            let margin =
                Margins::new(&map, &Racks::new(), |node| Some(node) == lost).of_layout(parsed.spec());
            assert_eq!(margin, Some(Margin { nodes, hosts, racks: hosts }), "{layout} {lost:?}");
        }
    }
}
