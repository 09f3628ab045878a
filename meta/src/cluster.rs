//! The cluster map and what goes with it, and how nodes move between states. Pure.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use stripefs_layout::Layout;
use stripefs_wire::block::MAX_POSITIONS;
use stripefs_wire::map::{Bypass, ClusterMap, LayoutSpec, NodeEntry, NodeState};
use stripefs_wire::masking::Masking;
use stripefs_wire::meta::{LeaveOut, MetaError};
use stripefs_wire::{Boot, Epoch, GroupId, NodeId, ObjectId};

/// How many orders of the nodes a narrow layout's groups are cut from. More spreads a rebuild
/// more evenly, and makes more sets of failures lose something.
const ORDERS: u64 = 4;
/// More starts than any store will see, so that a replaced store is known if it ever comes back.
const BOOTS_PER_STORE: u64 = 1 << 32;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cluster {
    pub map: ClusterMap,
    /// One for each node.
    pub standings: Vec<Standing>,
    pub layouts: BTreeSet<LayoutSpec>,
    /// New files avoid these. It is learnt again after a restart.
    #[serde(skip)]
    pub slow_nodes: BTreeSet<NodeId>,
}

/// What must happen before a node that is down may join.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Standing {
    /// Sets of nodes that may hold records of what it missed, and how many in the set hold each record.
    pub witnesses: BTreeMap<Vec<NodeId>, u8>,
    /// When it last joined. Witnesses from before that are of no more use.
    pub joined: Epoch,
    /// Its store is new, and has been told what it lacks of the files up to this one.
    pub marked_through: Option<ObjectId>,
}

impl Standing {
    fn add_witnesses(&mut self, witnesses: Vec<NodeId>, copies: u8) {
        let least = self.witnesses.entry(witnesses).or_insert(u8::MAX);
        *least = copies.clamp(1, *least);
    }
}

impl Cluster {
    /// Takes the nodes' addresses from the configuration.
    pub(crate) fn set_addresses(&mut self, addresses: &[String]) {
        let down = NodeEntry {
            address: String::new(),
            state: NodeState::Down,
            boot: Boot(0),
            since: Epoch(0),
            bypass: None,
        };
        let count = addresses.len().max(self.map.nodes.len());
        self.map.nodes.resize(count, down);
        self.standings.resize(count, Standing::default());
        self.map.nodes.iter_mut().zip(addresses).for_each(|(node, address)| node.address.clone_from(address));
    }

    /// Makes placement groups for `layout`, unless there are some of its width.
    pub(crate) fn add_layout(&mut self, layout: Layout) -> Result<(), MetaError> {
        let (width, nodes) = (layout.width(), self.map.nodes.len());
        if width > nodes {
            return Err(MetaError::TooFewNodes { needed: width as u16, present: nodes as u16 });
        }
        self.layouts.insert(layout.spec());
        if self.map.groups.iter().any(|group| group.len() == width) {
            return Ok(());
        }
        let mut order: Vec<NodeId> = self.map.node_ids().collect();
        for round in 1..=if width == nodes { 1 } else { ORDERS } {
            let rotations =
                (0..nodes).map(|first| order.iter().cycle().skip(first).take(width).copied().collect());
            self.map.groups.extend(rotations);
            order.sort_by_key(|node| {
                (u64::from(node.0) + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15_u64.wrapping_mul(round))
            });
        }
        Ok(())
    }

    /// The group for a new file: one with as few nodes down as there is, and then as few slow.
    pub(crate) fn place(&self, inode: ObjectId, layout: LayoutSpec) -> Option<GroupId> {
        let trouble = |group: &[NodeId]| {
            let down = group.iter().filter(|node| self.map.state(**node) == NodeState::Down).count();
            (down, group.iter().filter(|node| self.slow_nodes.contains(node)).count())
        };
        let groups =
            || self.map.groups.iter().zip(0..).filter(|(group, _)| group.len() == usize::from(layout.width));
        let fewest = groups().map(|(group, _)| trouble(group)).min()?;
        let best: Vec<u32> =
            groups().filter(|(group, _)| trouble(group) == fewest).map(|(_, id)| id).collect();
        // Hashed, so that a job which makes files in a rhythm still uses every group.
        Some(GroupId(best[(inode.0.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as usize % best.len()]))
    }

    /// The epoch under which this change will be published.
    pub fn next_epoch(&self) -> Epoch {
        Epoch(self.map.epoch.0 + 1)
    }

    /// Marks a node down, unless it has come or gone since `seen`.
    pub fn mark_down(&mut self, node: NodeId, seen: Epoch) {
        let since = self.next_epoch();
        let entry = self.map.nodes.get_mut(node.0 as usize);
        if let Some(entry) = entry.filter(|entry| entry.state != NodeState::Down && entry.since <= seen) {
            (entry.state, entry.since, entry.bypass) = (NodeState::Down, since, None);
        }
    }

    /// Whether writes can leave `node` out and still keep the spare that the policy asks for.
    pub fn can_spare(&self, node: NodeId) -> bool {
        let (policy, entries) = (self.map.policy, self.map.node_ids().zip(&self.map.nodes));
        let is_whole = |entry: &NodeEntry| entry.state == NodeState::Up && entry.bypass.is_none();
        let shares_a_group = |other: &NodeId| {
            self.map.groups.iter().any(|group| group.contains(&node) && group.contains(other))
        };
        let others_out = entries
            .filter(|(other, entry)| *other != node && !is_whole(entry) && shares_a_group(other))
            .count();
        let spares = self.layouts.iter().map(|layout| layout.check_units.saturating_sub(policy.min_spare));
        policy.masking == Masking::Full
            && self
                .map
                .node(node)
                .is_some_and(|entry| entry.bypass.is_none_or(|bypass| bypass.min_spare == policy.min_spare))
            && spares.filter(|spare| *spare > 0).min().is_some_and(|spare| others_out < spare.into())
    }

    pub(crate) fn begin_bypass(&mut self, node: NodeId) {
        if self.map.state(node).is_readable() && self.can_spare(node) {
            let bypass = Bypass { since: self.next_epoch(), min_spare: self.map.policy.min_spare };
            self.map.nodes[node.0 as usize].bypass.get_or_insert(bypass);
        }
    }

    /// Refuses if the node has come back since the request's epoch, unaware of these witnesses.
    pub(crate) fn leave_out(&mut self, request: &LeaveOut, is_from_admin: bool) -> Result<(), MetaError> {
        let LeaveOut { node, epoch, ref witnesses, copies } = *request;
        if witnesses.len() > MAX_POSITIONS
            || witnesses.iter().chain([&node]).any(|node| self.map.node(*node).is_none())
        {
            return Err(MetaError::Invalid("there is no such node".into()));
        }
        // One client that cannot reach the nodes must not take the cluster from the others.
        let is_lost = |other| other == node || self.map.state(other) == NodeState::Down;
        let mut redundant = self.layouts.iter().filter(|layout| layout.check_units > 0);
        if witnesses.is_empty()
            && (is_from_admin || redundant.any(|layout| survives(&self.map, *layout, is_lost)))
        {
            self.mark_down(node, epoch);
        }
        match self.map.presence(node, MAX_POSITIONS).state {
            _ if witnesses.is_empty() => {}
            NodeState::Down if self.standings[node.0 as usize].joined <= epoch => {
                self.standings[node.0 as usize].add_witnesses(witnesses.clone(), copies)
            }
            _ => return Err(MetaError::Busy),
        }
        Ok(())
    }

    /// The witnesses that `node` must wait for, if too few of them can be asked what it missed.
    pub fn awaited_witnesses(&self, node: NodeId, can_be_asked: impl Fn(NodeId) -> bool) -> Vec<NodeId> {
        let too_many_silent = |(witnesses, copies): (&Vec<NodeId>, &u8)| {
            let silent: Vec<NodeId> =
                witnesses.iter().copied().filter(|witness| !can_be_asked(*witness)).collect();
            (silent.len() >= usize::from(*copies)).then_some(silent)
        };
        self.standings[node.0 as usize].witnesses.iter().find_map(too_many_silent).unwrap_or_default()
    }

    pub fn begin_join(&mut self, node: NodeId, boot: Boot) {
        let since = self.next_epoch();
        let entry = &mut self.map.nodes[node.0 as usize];
        (entry.state, entry.boot, entry.since, entry.bypass) = (NodeState::Joining, boot, since, None);
    }

    /// Moves a node on, unless it has come or gone since `seen`.
    pub fn advance(&mut self, node: NodeId, seen: Epoch, state: NodeState) {
        let entry = &mut self.map.nodes[node.0 as usize];
        if entry.state != NodeState::Down
            && entry.since <= seen
            && std::mem::replace(&mut entry.state, state) == NodeState::Joining
        {
            self.standings[node.0 as usize] = Standing { joined: entry.since, ..Standing::default() };
        }
    }

    /// Refuses for good a store that has gone back to `boot`, however often it is started again.
    pub fn disown_old_copy(&mut self, node: NodeId, boot: Boot) {
        let entry = &mut self.map.nodes[node.0 as usize];
        if boot < entry.boot && next_store(boot) == next_store(entry.boot) {
            entry.boot = next_store(boot);
        }
    }

    pub(crate) fn replace(&mut self, node: NodeId, force: bool) -> Result<(), MetaError> {
        let relies_on_it = |standing: &Standing| {
            standing.witnesses.iter().any(|(witnesses, copies)| *copies == 1 && witnesses.contains(&node))
        };
        if let Some(other) = self.standings.iter().position(relies_on_it).filter(|_| !force) {
            return Err(MetaError::Invalid(format!(
                "only node {node} may know which writes node {other} missed; start both, or add --force to let \
                 node {other} serve old data in their place"
            )));
        }
        for standing in &mut self.standings {
            for (mut witnesses, copies) in std::mem::take(&mut standing.witnesses) {
                let lost = witnesses.extract_if(.., |witness| *witness == node).count() as u8;
                standing.add_witnesses(witnesses, copies.saturating_sub(lost));
            }
        }
        self.mark_down(node, self.map.epoch);
        let entry = self
            .map
            .nodes
            .get_mut(node.0 as usize)
            .ok_or(MetaError::Invalid(format!("there is no node {node}")))?;
        entry.boot = next_store(entry.boot);
        self.standings[node.0 as usize] =
            Standing { marked_through: Some(ObjectId(0)), ..Standing::default() };
        Ok(())
    }
}

/// The number that the store after this one counts its starts from.
pub(crate) fn next_store(boot: Boot) -> Boot {
    Boot((boot.0 / BOOTS_PER_STORE + 1).saturating_mul(BOOTS_PER_STORE))
}

/// Whether every file with `layout` can be read without the nodes that `is_lost` names.
pub fn survives(map: &ClusterMap, layout: LayoutSpec, is_lost: impl Fn(NodeId) -> bool) -> bool {
    let mut groups = map.groups.iter().filter(|group| group.len() == usize::from(layout.width));
    Layout::from_spec(layout)
        .is_ok_and(|layout| groups.all(|group| layout.survives(|slot| is_lost(group[slot]))))
}
