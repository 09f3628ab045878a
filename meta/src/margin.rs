//! How many more nodes, hosts or racks can fail, whichever they are, with a file still readable. Pure.

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;
use stripefs_layout::Layout;
use stripefs_wire::health::Damage;
use stripefs_wire::map::{ClusterMap, LayoutSpec, Placement, Racks};
use stripefs_wire::{GroupId, NodeId};

use crate::Domains;

/// Scripts rely on these fields: add to them, and change none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Margin {
    pub nodes: usize,
    pub hosts: usize,
    pub racks: usize,
}

impl Margin {
    /// `None` if any is.
    pub fn weakest(margins: impl IntoIterator<Item = Option<Self>>) -> Option<Self> {
        let least = |one: Self, other: Self| Self {
            nodes: one.nodes.min(other.nodes),
            hosts: one.hosts.min(other.hosts),
            racks: one.racks.min(other.racks),
        };
        margins.into_iter().reduce(|one, other| Some(least(one?, other?))).flatten()
    }
}

pub struct Margins<'a> {
    map: &'a ClusterMap,
    domains: Domains,
    lost: BTreeSet<NodeId>,
    /// The sets of slots that each layout's stripes have.
    stripes: BTreeMap<LayoutSpec, BTreeSet<BTreeSet<usize>>>,
}

impl<'a> Margins<'a> {
    /// The nodes that `is_lost` names count as gone already.
    pub fn new(map: &'a ClusterMap, racks: &Racks, is_lost: impl Fn(NodeId) -> bool) -> Self {
        let lost = map.node_ids().filter(|node| is_lost(*node)).collect();
        Self { map, domains: Domains::of(map, racks), lost, stripes: BTreeMap::new() }
    }

    /// `None` if some of the file may be unreadable already.
    pub fn of_file(&mut self, placement: Placement, damage: Option<Damage>) -> Option<Margin> {
        let layout = Layout::from_spec(placement.layout).ok()?;
        let group = self.map.group(placement.group).filter(|group| group.len() == layout.width())?;
        let slots_of =
            |stripe| (0..layout.positions()).map(|position| layout.slot(stripe, position)).collect();
        let all_stripes = || (0..layout.width().pow(2) as u64).map(slots_of).collect();
        let of_stripe = |slots: &BTreeSet<usize>| {
            let present = slots.iter().copied().filter(|slot| !self.lost.contains(&group[*slot]));
            let suspects =
                |damage: Damage| present.clone().filter(|slot| damage.slots & 1 << slot != 0).count();
            let bad_blocks = damage.map_or(0, |damage| suspects(damage).min(damage.depth.into()));
            let left = Vec::from_iter(present.map(|slot| group[slot]));
            let nodes = left.len().checked_sub(layout.data_units() + bad_blocks)?;
            Some(Margin {
                nodes,
                hosts: domains_to_spare(left.iter().map(|node| self.domains.host(*node)), nodes),
                racks: domains_to_spare(left.iter().map(|node| self.domains.rack(*node)), nodes),
            })
        };
        Margin::weakest(
            self.stripes.entry(placement.layout).or_insert_with(all_stripes).iter().map(of_stripe),
        )
    }

    /// For the weakest group that a file of `layout` may be given.
    pub fn of_layout(&mut self, layout: LayoutSpec) -> Option<Margin> {
        let groups = (0..).map(GroupId).zip(&self.map.groups);
        let fitting = groups.filter(|(_, nodes)| nodes.len() == usize::from(layout.width));
        Margin::weakest(fitting.map(|(group, _)| self.of_file(Placement { layout, group }, None)))
    }
}

/// `domains` has the domain of each unit that is left of a stripe.
fn domains_to_spare(domains: impl Iterator<Item = usize>, spare_units: usize) -> usize {
    let mut by_domain = BTreeMap::<usize, usize>::new();
    domains.for_each(|domain| *by_domain.entry(domain).or_default() += 1);
    let (mut units, mut failed_units) = (Vec::from_iter(by_domain.into_values()), 0);
    units.sort_unstable();
    // At worst the domains with most of the stripe fail first.
    let is_spare = |units: &usize| {
        failed_units += units;
        failed_units <= spare_units
    };
    units.into_iter().rev().take_while(is_spare).count()
}

/// What stands between files of `layout` and the loss of any one machine or rack, if anything does.
pub fn loss_warning(map: &ClusterMap, racks: &Racks, layout: Layout) -> Option<String> {
    let mut margins = Margins::new(map, racks, |_| false);
    let (margin, domains) = (margins.of_layout(layout.spec()).unwrap_or_default(), margins.domains);
    let (domain, suffice, alone): (_, fn(&Domains, Layout) -> bool, _) = match margin {
        Margin { hosts: 0, .. } => ("machine", Domains::hosts_suffice_for, "all nodes are on one host"),
        Margin { racks: 0, .. } => ("rack", Domains::racks_suffice_for, "all hosts are in one rack"),
        _ => return None,
    };
    Some(match domains.default_layout(layout.unit_bytes()).filter(|other| suffice(&domains, *other)) {
        _ if suffice(&domains, layout) => {
            format!("{layout} will not survive the loss of a {domain} until the data has moved")
        }
        Some(better) => format!("{layout} would not survive the loss of a {domain}; {better} would"),
        None => format!("{layout} would not survive the loss of a {domain}; {alone}"),
    })
}
