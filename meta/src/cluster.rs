//! The cluster map and what goes with it, and how nodes move between states. Pure.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use stripefs_kv::{Key, Records};
use stripefs_layout::Layout;
use stripefs_wire::block::MAX_POSITIONS;
use stripefs_wire::map::{Bypass, ClusterMap, Duty, LayoutSpec, Move, NodeEntry, NodeState, Racks, Roster};
use stripefs_wire::marks::StartOver;
use stripefs_wire::masking::Masking;
use stripefs_wire::meta::{LeaveOut, MetaError, Time};
use stripefs_wire::{Boot, Epoch, NodeId, ObjectId};

use crate::counts::MAX_COUNT;
use crate::{Txn, keys};

/// More starts than any store will see, so that a replaced store is known if it ever comes back.
const BOOTS_PER_STORE: u64 = 1 << 32;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cluster {
    pub map: ClusterMap,
    /// One for each node.
    pub standings: Vec<Standing>,
    /// One for each node.
    pub stores: Vec<StoreFacts>,
    pub layouts: BTreeSet<LayoutSpec>,
    /// The orders for rewound nodes that have yet to join.
    pub start_overs: BTreeMap<NodeId, StartOver>,
    pub racks: Racks,
    /// Until when each node is not given up on.
    pub maintenance: BTreeMap<NodeId, Time>,
    /// How many nodes a layout must be able to lose for a directory to be given it.
    pub floor: u8,
    /// New files avoid these. It is learnt again after a restart.
    #[serde(skip)]
    pub slow_nodes: BTreeSet<NodeId>,
    /// Nodes that have been down for so long that their slots are rebuilt on others.
    #[serde(skip)]
    pub given_up: BTreeSet<NodeId>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct StoreFacts {
    /// Nodes get slots in proportion to this. It is 0 until the node has been heard from.
    pub size_bytes: u64,
    /// It may hold objects of groups that it is not in.
    pub has_strays: bool,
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
    pub(crate) fn load(txn: &Txn) -> Result<Self, MetaError> {
        let cluster: Self =
            txn.load(&Key::table(keys::CLUSTER))?.ok_or(crate::invalid("there is no cluster map"))?;
        cluster.check().map(|()| cluster)
    }

    /// Refuses a stored record that no run of changes could have made.
    fn check(&self) -> Result<(), MetaError> {
        let (map, nodes) = (&self.map, self.map.nodes.len());
        let is_possible = |moving: &Move| {
            map.group(moving.group).is_some_and(|group| usize::from(moving.slot) < group.len())
                && map.node(moving.from).and(map.node(moving.to)).is_some()
        };
        let is_sound = [self.standings.len(), self.stores.len()] == [nodes; 2]
            && map.epoch.0 <= MAX_COUNT
            && Roster::of(map).is_sound()
            && map.moves.iter().all(is_possible)
            && map.groups.iter().all(|group| (1..=MAX_POSITIONS).contains(&group.len()));
        if is_sound { Ok(()) } else { Err(crate::invalid("the cluster map is damaged")) }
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
        let spares =
            self.layouts.iter().map(|layout| layout.spare_units().saturating_sub(policy.min_spare.into()));
        // Stand-ins make up for one node, and never for a second.
        let spares = spares.zip(&self.layouts).map(|(spare, layout)| spare.min(layout.check_units.into()));
        // A move needs its nodes to stay as they are.
        self.map.moves.is_empty()
            && policy.masking == Masking::Full
            && self
                .map
                .node(node)
                .is_some_and(|entry| entry.bypass.is_none_or(|bypass| bypass.min_spare == policy.min_spare))
            && spares.filter(|spare| *spare > 0).min().is_some_and(|spare| others_out < spare)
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
        let redundant = || self.layouts.iter().filter(|layout| layout.check_units > 0);
        let can_be_spared =
            redundant().count() > 0 && redundant().all(|layout| survives(&self.map, *layout, is_lost));
        if witnesses.is_empty() && (is_from_admin || can_be_spared) {
            self.mark_down(node, epoch);
        }
        match self.map.presence(node, MAX_POSITIONS).state {
            _ if witnesses.is_empty() => {}
            // The node would wait for such a witness for ever.
            _ if witnesses.iter().any(|witness| self.map.duty(*witness) == Duty::Retired) => {
                return Err(MetaError::OldMap);
            }
            NodeState::Down if self.standings[node.0 as usize].joined <= epoch => {
                self.standings[node.0 as usize].add_witnesses(witnesses.clone(), copies)
            }
            _ => return Err(MetaError::OldMap),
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

    pub(crate) fn member(&mut self, node: NodeId) -> Result<&mut NodeEntry, MetaError> {
        match self.map.nodes.get_mut(node.0 as usize) {
            Some(entry) if entry.duty != Duty::Retired => Ok(entry),
            Some(_) => {
                Err(MetaError::Invalid(format!("node {node} has been drained, and has left the cluster")))
            }
            None => Err(MetaError::Invalid(format!("there is no node {node}"))),
        }
    }

    pub fn begin_join(&mut self, node: NodeId, boot: Boot) {
        if self.map.duty(node) == Duty::Retired {
            return;
        }
        let since = self.next_epoch();
        let entry = &mut self.map.nodes[node.0 as usize];
        (entry.state, entry.boot, entry.since, entry.bypass) = (NodeState::Joining, boot, since, None);
        self.start_overs.remove(&node);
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

    /// Whether `present` are half the nodes that have a past, or as many as the layouts need.
    pub(crate) fn can_go_on_with(&self, present: &BTreeSet<NodeId>) -> bool {
        let has_a_past = |node: &NodeId| {
            let (entry, standing) = (&self.map.nodes[node.0 as usize], &self.standings[node.0 as usize]);
            entry.duty != Duty::Retired && entry.boot > Boot(0) && standing.marked_through.is_none()
        };
        let (here, away): (Vec<_>, Vec<_>) =
            self.map.node_ids().filter(has_a_past).partition(|node| present.contains(node));
        here.len() >= away.len()
            || self.layouts.iter().all(|layout| survives(&self.map, *layout, |node| !present.contains(&node)))
    }

    /// Whether the files with redundancy can be read without `node`, from the others that are `whole`.
    pub fn can_rebuild(&self, node: NodeId, is_whole: impl Fn(NodeId) -> bool) -> bool {
        let is_lost = |other| {
            other == node
                || self.map.state(other) != NodeState::Up
                || self.map.is_bypassed(other)
                || !is_whole(other)
        };
        let mut redundant = self.layouts.iter().filter(|layout| layout.check_units > 0).peekable();
        self.map.slot_count(node) == 0
            || redundant.peek().is_some() && redundant.all(|layout| survives(&self.map, *layout, is_lost))
    }

    /// The order that `node` has yet to follow, if none of its stores has been started more often than `latest`.
    pub fn pending_start_over(&self, node: NodeId, latest: Boot) -> Option<StartOver> {
        self.start_overs.get(&node).copied().filter(|order| latest <= order.boot)
    }

    /// Whether an administrator has had the node replaced, and its new store has yet to be seen.
    pub fn awaits_empty_store(&self, node: NodeId, latest: Boot) -> bool {
        self.standings[node.0 as usize].marked_through.is_some()
            && !self.start_overs.contains_key(&node)
            && latest <= self.map.nodes[node.0 as usize].boot
    }

    /// Has a rewound node begin a new history. No store of its has been started more often than `latest`.
    pub fn order_start_over(
        &mut self,
        node: NodeId,
        latest: Boot,
        is_trusted: bool,
    ) -> Result<(), MetaError> {
        if !is_trusted {
            self.replace(node, false)?;
        } else if self.member(node).is_ok() && self.standings[node.0 as usize].marked_through.is_some() {
            return Err(MetaError::Invalid(format!("node {node} is being given a new store; wait for that")));
        }
        self.mark_down(node, self.map.epoch);
        let entry = self.member(node)?;
        entry.boot = next_store(entry.boot.max(latest));
        let order = StartOver { boot: entry.boot, is_trusted };
        self.start_overs.insert(node, order);
        Ok(())
    }

    pub(crate) fn replace(&mut self, node: NodeId, force: bool) -> Result<(), MetaError> {
        self.member(node)?;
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
        self.start_overs.remove(&node);
        let entry = self.member(node)?;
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
