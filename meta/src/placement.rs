//! Placement groups: making them, choosing one for a file, and which slots should move. Pure.

use std::collections::{BTreeMap, BTreeSet};

use stripefs_layout::Layout;
use stripefs_wire::map::{ClusterMap, Duty, LayoutSpec, Move, NodeState, Racks};
use stripefs_wire::meta::MetaError;
use stripefs_wire::{GroupId, NodeId, ObjectId};

use crate::domains::Shares;
use crate::{Cluster, Domains, Result};

/// More groups spread rebuilds and fill nodes more evenly, and make more sets of failures lose something.
const GROUPS_PER_NODE: usize = 4;
const LEAST_GROUPS: usize = 64;

fn scatter(number: u64) -> u64 {
    number.wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

/// The map that a new cluster on these nodes starts with. Without a layout it has no groups.
pub fn first_map(addresses: &[String], racks: &Racks, layout: Option<Layout>) -> Result<ClusterMap> {
    Ok(Cluster::first(addresses, racks, layout)?.map)
}

/// The first `width` of `nodes`, passing over those whose host or rack has its share of them.
fn spread_group(nodes: impl Iterator<Item = NodeId>, width: usize, domains: &Domains) -> Vec<NodeId> {
    let (shares, mut group) = (domains.shares(width), Vec::new());
    for node in nodes {
        if group.len() < width
            && Crowding::of(group.iter().copied(), node, domains, shares) == Crowding::default()
        {
            group.push(node);
        }
    }
    group
}

/// Has the domains take turns, each with its nodes in the order that they had.
fn interleave(order: &mut [NodeId], domain_of: impl Fn(NodeId) -> usize) {
    let mut seen = BTreeMap::<usize, (usize, usize)>::new();
    order.sort_by_cached_key(|node| {
        let first = seen.len();
        let (turn, place) = seen.entry(domain_of(*node)).or_insert((0, first));
        *turn += 1;
        (*turn, *place)
    });
}

/// A group that begins with each node. Neighbours in it are on different hosts, and in different racks.
fn rotations(order: &mut [NodeId], width: usize, domains: &Domains) -> Vec<Vec<NodeId>> {
    interleave(order, |node| domains.host(node));
    interleave(order, |node| domains.rack(node));
    let rotation =
        |first| spread_group(order[first..].iter().chain(&order[..first]).copied(), width, domains);
    (0..order.len()).map(rotation).collect()
}

/// What speaks against having a node in a slot, the worst first.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Crowding {
    /// The group has its share there without the node.
    of_host: bool,
    /// How many of the slots that hold the other copies of its units are on its host.
    of_mirrors: usize,
    of_rack: bool,
}

impl Crowding {
    fn of(
        others: impl Iterator<Item = NodeId> + Clone,
        node: NodeId,
        domains: &Domains,
        shares: Shares,
    ) -> Self {
        let beside = |domain_of: fn(&Domains, NodeId) -> usize| {
            others.clone().filter(|other| domain_of(domains, *other) == domain_of(domains, node)).count()
        };
        Self {
            of_host: beside(Domains::host) >= shares.host,
            of_rack: beside(Domains::rack) >= shares.rack,
            of_mirrors: 0,
        }
    }
}

impl Cluster {
    pub(crate) fn first(addresses: &[String], racks: &Racks, layout: Option<Layout>) -> Result<Self> {
        let mut cluster = Self::default();
        cluster.set_addresses(addresses);
        cluster.set_racks(racks.clone())?;
        layout.map_or(Ok(()), |layout| cluster.add_layout(layout)).map(|()| cluster)
    }

    /// For each slot of the groups this wide, those that hold the other copy of one of its units.
    fn mirror_slots(&self, width: usize) -> Vec<BTreeSet<usize>> {
        let mut partners = vec![BTreeSet::new(); width];
        let layouts = self.layouts.iter().filter_map(|layout| Layout::from_spec(*layout).ok());
        for layout in layouts.filter(|layout| layout.width() == width && layout.positions() == 2 && width > 2)
        {
            let pairs = BTreeSet::from_iter(
                (0..width.pow(2) as u64).map(|stripe| [0, 1].map(|copy| layout.slot(stripe, copy))),
            );
            // Where every slot mirrors every other, no order keeps them apart.
            for [one, other] in pairs.iter().copied().filter(|_| pairs.len() <= width) {
                partners[one].insert(other);
                partners[other].insert(one);
            }
        }
        partners
    }

    pub(crate) fn widths(&self) -> BTreeSet<usize> {
        self.map.groups.iter().map(Vec::len).collect()
    }

    /// Makes placement groups for `layout`, unless there are some of its width.
    pub(crate) fn add_layout(&mut self, layout: Layout) -> Result<()> {
        let (width, nodes) = (layout.width(), self.map.serving().count());
        if width > nodes {
            return Err(MetaError::TooFewNodes { needed: width as u16, present: nodes as u16 });
        }
        self.layouts.insert(layout.spec());
        self.add_groups(width);
        Ok(())
    }

    /// Adds the rotations of one order of the nodes after another, until there are enough groups.
    pub(crate) fn add_groups(&mut self, width: usize) {
        let (mut order, domains) = (Vec::from_iter(self.map.serving()), Domains::of(&self.map, &self.racks));
        let mirrors = self.mirror_slots(width);
        let count = |map: &ClusterMap| map.groups.iter().filter(|group| group.len() == width).count();
        while count(&self.map) < LEAST_GROUPS.max(GROUPS_PER_NODE * order.len()) && width <= order.len() {
            let mut groups = rotations(&mut order.clone(), width, &domains);
            let has_copies_together = |group: &Vec<NodeId>| {
                let is_beside =
                    |slot: usize, other: &usize| domains.host(group[slot]) == domains.host(group[*other]);
                mirrors
                    .iter()
                    .enumerate()
                    .any(|(slot, others)| others.iter().any(|other| is_beside(slot, other)))
            };
            let without_racks = rotations(&mut order, width, &Domains::of(&self.map, &Racks::new()));
            if groups.iter().any(has_copies_together) {
                groups = without_racks;
            }
            self.map.groups.extend(groups);
            let round = scatter(self.map.groups.len() as u64);
            order.sort_by_key(|node| scatter(scatter(u64::from(node.0) ^ round) >> 32));
        }
    }

    /// The group for a new file: one with as few nodes down as there is, and then as few slow.
    pub(crate) fn place(&self, inode: ObjectId, layout: LayoutSpec) -> Option<GroupId> {
        let trouble = |group: &[NodeId]| {
            let down = group.iter().filter(|node| self.map.state(**node) == NodeState::Down).count();
            (down, group.iter().filter(|node| self.slow_nodes.contains(node)).count())
        };
        let fitting =
            self.map.groups.iter().zip(0..).filter(|(group, _)| group.len() == usize::from(layout.width));
        let mut best: Vec<_> = fitting.map(|(group, id)| (trouble(group), GroupId(id))).collect();
        let (fewest, _) = *best.iter().min()?;
        best.retain(|(trouble, _)| *trouble == fewest);
        // Hashed, so that a job which makes files in a rhythm still uses every group.
        Some(best[(((scatter(inode.0) >> 32) * best.len() as u64) >> 32) as usize].1)
    }

    pub fn is_rebalancing(&self) -> bool {
        let has_work = |node: NodeId| {
            let store = self.stores[node.0 as usize];
            self.map.state(node).is_readable() && (store.has_strays || store.size_bytes == 0)
        };
        !self.map.moves.is_empty()
            || self.map.node_ids().any(has_work)
            || !self.plan_moves(1, &BTreeSet::new(), |_| 1).is_empty()
    }

    /// The next moves, no two in one group and none in `avoided`. `room` is how many slots a node can take.
    pub fn plan_moves(
        &self,
        most: usize,
        avoided: &BTreeSet<GroupId>,
        room: impl Fn(NodeId) -> usize,
    ) -> Vec<Move> {
        let is_fit = |node: &NodeId| {
            self.map.state(*node) == NodeState::Up && self.stores[node.0 as usize].size_bytes > 0
        };
        let mut planner = Planner {
            cluster: self,
            room: self.map.serving().filter(is_fit).map(|node| (node, room(node))).collect(),
            domains: Domains::of(&self.map, &self.racks),
            shares: Shares::default(),
            mirrors: Vec::new(),
            open: Vec::new(),
            slots: Vec::new(),
        };
        // While a node is away, its share of the slots is not known.
        let is_steady = self.map.groups.iter().flatten().all(is_fit);
        let is_still = |node: &NodeId| matches!(self.map.state(*node), NodeState::Up | NodeState::Down);
        let mut moves = Vec::new();
        for width in self.widths() {
            let groups = (0..).map(GroupId).zip(&self.map.groups).filter(|(_, group)| group.len() == width);
            (planner.shares, planner.mirrors) = (planner.domains.shares(width), self.mirror_slots(width));
            planner.slots = vec![0; self.map.nodes.len()];
            groups.clone().flat_map(|(_, group)| group).for_each(|node| planner.slots[node.0 as usize] += 1);
            planner.open =
                groups.filter(|(id, group)| !avoided.contains(id) && group.iter().all(is_still)).collect();
            planner.open.sort_by_key(|(id, _)| scatter(id.0.into()));
            while moves.len() < most
                && let Some(next) = planner.next(is_steady)
            {
                planner.take(next);
                moves.push(next);
            }
        }
        moves
    }
}

/// Plans for the groups of one width.
struct Planner<'a> {
    cluster: &'a Cluster,
    /// The nodes that may be given slots, and how many more.
    room: BTreeMap<NodeId, usize>,
    domains: Domains,
    shares: Shares,
    /// By slot.
    mirrors: Vec<BTreeSet<usize>>,
    /// The groups that may still have a move.
    open: Vec<(GroupId, &'a Vec<NodeId>)>,
    /// By node.
    slots: Vec<u64>,
}

impl Planner<'_> {
    /// How full a node would be with `more` slots.
    fn load(&self, node: NodeId, more: u64) -> u128 {
        let size_bytes = self.cluster.stores[node.0 as usize].size_bytes.max(1);
        (u128::from(self.slots[node.0 as usize] + more) << 90) / u128::from(size_bytes)
    }

    /// Of `node`, if it had that slot of the group.
    fn crowding(&self, group: &[NodeId], slot: u16, node: NodeId) -> Crowding {
        let (domains, slot) = (&self.domains, usize::from(slot));
        let others = group[..slot].iter().chain(&group[slot + 1..]).copied();
        let mirrors =
            self.mirrors[slot].iter().filter(|other| domains.host(group[**other]) == domains.host(node));
        Crowding { of_mirrors: mirrors.count(), ..Crowding::of(others, node, domains, self.shares) }
    }

    fn next(&self, is_steady: bool) -> Option<Move> {
        let mut targets: Vec<NodeId> =
            self.room.iter().filter(|(_, room)| **room > 0).map(|(node, _)| *node).collect();
        targets.sort_by_key(|node| self.load(*node, 1));
        let map = &self.cluster.map;
        let slots = || {
            self.open.iter().flat_map(|&(id, group)| {
                (0..).zip(group).map(move |(slot, &from)| (group, Move { group: id, slot, from, to: from }))
            })
        };
        let free =
            |group: &[NodeId]| Vec::from_iter(targets.iter().copied().filter(|to| !group.contains(to)));
        let must_leave = |node| {
            map.duty(node) != Duty::Serving
                || self.cluster.given_up.contains(&node) && map.state(node) == NodeState::Down
        };
        let emptying = slots().filter(|(_, stay)| must_leave(stay.from)).filter_map(|(group, stay)| {
            Some((
                group,
                Move {
                    to: free(group).into_iter().min_by_key(|to| self.crowding(group, stay.slot, *to))?,
                    ..stay
                },
            ))
        });
        // The emptiest node goes first, since not every group can take it.
        let emptying = emptying.min_by_key(|(_, moving)| self.load(moving.to, 1)).map(|(_, moving)| moving);
        if emptying.is_some() || !is_steady {
            return emptying;
        }
        let spreading = slots().find_map(|(group, stay)| {
            let now =
                Some(self.crowding(group, stay.slot, stay.from)).filter(|now| *now != Crowding::default())?;
            let choices = free(group).into_iter().map(|to| (self.crowding(group, stay.slot, to), to));
            let (then, to) = choices.min_by_key(|(then, _)| *then)?;
            (then < now && !then.of_host && (!then.of_rack || then.of_mirrors < now.of_mirrors))
                .then_some(Move { to, ..stay })
        });
        spreading.or_else(|| {
            targets.iter().find_map(|&to| {
                let is_allowed = |group: &[NodeId], Move { slot, from, .. }: Move| {
                    !group.contains(&to)
                        && (self.domains.host(from) == self.domains.host(to)
                            || self.crowding(group, slot, to) == Crowding::default())
                };
                let (after, fullest) =
                    (self.load(to, 1), self.room.keys().map(|node| self.load(*node, 0)).max()?);
                let evening = slots()
                    .take_while(|_| fullest > after)
                    .filter(|(group, stay)| self.load(stay.from, 0) > after && is_allowed(group, *stay));
                evening.max_by_key(|(_, stay)| self.load(stay.from, 0)).map(|(_, stay)| Move { to, ..stay })
            })
        })
    }

    fn take(&mut self, Move { group, from, to, .. }: Move) {
        self.open.retain(|(id, _)| *id != group);
        self.room.entry(to).and_modify(|room| *room -= 1);
        self.slots[from.0 as usize] -= 1;
        self.slots[to.0 as usize] += 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cluster(layout: &str, addresses: &[&str]) -> Cluster {
        let mut cluster = Cluster::default();
        cluster.set_addresses(&Vec::from_iter(addresses.iter().map(|address| address.to_string())));
        cluster.add_layout(Layout::parse(layout, addresses.len(), 4096).unwrap()).unwrap();
        cluster
    }

    /// Brings every node up, and returns how many slots then move.
    fn settle(cluster: &mut Cluster, sizes: &[u64]) -> usize {
        cluster.map.nodes.iter_mut().for_each(|node| node.state = NodeState::Up);
        cluster.stores.iter_mut().zip(sizes).for_each(|(store, size)| store.size_bytes = *size);
        let mut count = 0;
        while let moves @ [_, ..] = &cluster.plan_moves(16, &BTreeSet::new(), |_| 16)[..] {
            moves.iter().for_each(|moving| {
                cluster.map.groups[moving.group.0 as usize][moving.slot as usize] = moving.to
            });
            count += moves.len();
            assert!(count < 10_000);
        }
        assert!(cluster.map.groups.iter().all(|group| BTreeSet::from_iter(group).len() == group.len()));
        count
    }

    fn margin(cluster: &Cluster, layout: Layout) -> crate::Margin {
        crate::Margins::new(&cluster.map, &cluster.racks, |_| false).of_layout(layout.spec()).unwrap()
    }

    #[test]
    fn racks_that_are_named_later_are_spread_over() {
        let mut cluster = cluster("raid6:2+2", &["a:1", "b:1", "c:1", "d:1", "e:1", "f:1", "g:1", "h:1"]);
        let racks = ('a'..='h').map(|host| (host.into(), if host < 'e' { "one" } else { "two" }.into()));
        cluster.set_racks(racks.collect()).unwrap();
        let layout = Layout::parse("raid6:2+2", 8, 4096).unwrap();
        assert_eq!(margin(&cluster, layout).racks, 0);
        settle(&mut cluster, &[1, 1, 1, 1, 1, 1, 5, 5]);
        assert_eq!(margin(&cluster, layout), crate::Margin { nodes: 2, hosts: 2, racks: 1 });
    }

    #[test]
    fn racks_never_cost_a_mirror_its_hosts() {
        let racks = |names: &str| {
            Racks::from_iter(('a'..).zip(names.chars()).map(|(host, rack)| (host.into(), rack.into())))
        };
        let (mut later, layout) = (
            cluster("raid1", &["a:1", "a:2", "b:1", "b:2", "c:1", "d:1", "e:1"]),
            Layout::parse("raid1", 7, 4096).unwrap(),
        );
        later.set_racks(racks("xyyyy")).unwrap();
        settle(&mut later, &[1; 7]);
        assert_eq!(margin(&later, layout).hosts, 1);

        let (addresses, layout) = (
            Vec::from_iter((0..9).map(|node| format!("{}:{node}", ["a", "b", "c"][node / 3]))),
            Layout::parse("raid1", 9, 4096).unwrap(),
        );
        assert_eq!(
            margin(&Cluster::first(&addresses, &racks("xxy"), Some(layout)).unwrap(), layout).hosts,
            1
        );
    }

    #[test]
    fn moves_keep_the_copies_of_a_mirror_on_different_hosts() {
        for text in ["raid1", "chained"] {
            let mut cluster = cluster(text, &["a:1", "a:2", "b:1", "b:2", "c:1", "c:2"]);
            let layout = Layout::parse(text, 6, 4096).unwrap();
            for address in ["a:3", "b:3", "c:3"] {
                cluster.add_node(address.into()).unwrap();
            }
            settle(&mut cluster, &[1, 1, 1, 1, 1, 1, 3, 3, 3]);
            cluster.set_duty(NodeId(0), Duty::Draining).unwrap();
            cluster.add_node("d:1".into()).unwrap();
            settle(&mut cluster, &[1; 10]);
            assert_eq!(margin(&cluster, layout).hosts, 1, "{text}");
        }
    }

    fn slots(cluster: &Cluster) -> Vec<usize> {
        cluster.map.node_ids().map(|node| cluster.map.slot_count(node)).collect()
    }

    #[test]
    fn adding_and_draining_move_only_the_slots_of_that_node() {
        let mut cluster = cluster("raid6", &["a:1", "b:1", "c:1", "d:1", "e:1", "f:1"]);
        assert_eq!(settle(&mut cluster, &[1; 6]), 0);
        assert!(cluster.set_duty(NodeId(0), Duty::Draining).is_err());
        cluster.add_node("g:1".into()).unwrap();
        assert_eq!(settle(&mut cluster, &[1; 7]), 56);
        assert!(slots(&cluster).iter().all(|count| (56..=57).contains(count)));
        let held = slots(&cluster)[2];
        cluster.set_duty(NodeId(2), Duty::Draining).unwrap();
        assert!(cluster.set_duty(NodeId(2), Duty::Retired).is_err());
        assert_eq!(settle(&mut cluster, &[1; 7]), held);
        cluster.set_duty(NodeId(2), Duty::Retired).unwrap();
    }

    #[test]
    fn nodes_get_slots_in_proportion_to_their_sizes() {
        let mut cluster = cluster("raid5:2+1", &["a:1", "b:1", "c:1", "d:1", "e:1", "f:1"]);
        settle(&mut cluster, &[1, 1, 1, 2, 3, 3]);
        assert_eq!(slots(&cluster), [18, 18, 18, 36, 54, 54]);
    }

    #[test]
    fn a_group_has_one_slot_on_a_host_where_there_are_enough_hosts() {
        let addresses = ["a:1", "a:2", "a:3", "A:4", "b:1", "b:2", "c:1", "[::1]:1"];
        let mut cluster = cluster("raid5:2+1", &addresses);
        let hosts = Domains::of(&cluster.map, &cluster.racks);
        assert_eq!(
            Vec::from_iter(cluster.map.node_ids().map(|node| hosts.host(node))),
            [0, 0, 0, 0, 1, 1, 2, 3]
        );
        let is_spread =
            |group: &Vec<NodeId>| BTreeSet::from_iter(group.iter().map(|node| hosts.host(*node))).len() == 3;
        assert!(cluster.map.groups.iter().all(is_spread));
        settle(&mut cluster, &[1; 8]);
        assert!(cluster.map.groups.iter().all(is_spread));
    }

    #[test]
    fn uneven_hosts_are_spread_over_as_they_are_added_and_whatever_their_sizes() {
        let addresses = ["a:1", "a:2", "a:3", "a:4", "a:5", "b:1", "b:2", "b:3", "b:4", "b:5"];
        let mut cluster = cluster("rs:5+3", &addresses);
        let layout = Layout::parse("rs:5+3", 8, 4096).unwrap();
        for address in ["c:1", "d:1"] {
            cluster.add_node(address.into()).unwrap();
        }
        assert_eq!(margin(&cluster, layout).hosts, 0);
        settle(&mut cluster, &[9, 9, 9, 9, 9, 3, 3, 3, 3, 3, 1, 1]);
        assert_eq!(margin(&cluster, layout).hosts, 1);
    }
}
