//! Which node has each position of a stripe, and how those nodes stand.

use std::sync::Arc;

use stripefs_layout::Positions;
use stripefs_wire::NodeId;
use stripefs_wire::map::{NodeState, Presence};
use stripefs_wire::safeguard::Safeguard;

use crate::file::File;
use crate::session::Lease;
use crate::{Error, Result};

/// One stripe of a file under one map.
pub(crate) struct Stripe {
    pub lease: Arc<Lease>,
    /// By position.
    pub nodes: Vec<NodeId>,
    pub check_units: usize,
    pub spare_units: usize,
}

impl Stripe {
    pub fn new(lease: Arc<Lease>, file: &File, row: u64) -> Result<Self> {
        let slots =
            file.slots(&lease.map).ok_or(Error::Protocol("the file's group is not in the map".into()))?;
        let nodes = (0..file.layout.positions())
            .map(|position| slots[file.layout.slot(file.layout.stripe_of(row), position)]);
        let (check_units, spare_units) = (file.layout.check_units(), file.layout.spare_units());
        Ok(Self { nodes: nodes.collect(), lease, check_units, spare_units })
    }

    pub fn presence(&self, position: usize) -> Presence {
        self.lease.map.presence(self.nodes[position], self.spare_units)
    }

    /// The absent positions that are only slow.
    pub fn bypassed(&self) -> Positions {
        (0..self.nodes.len()).filter(|position| self.presence(*position).is_bypassed).collect()
    }

    /// The bypassed position, if the stripe keeps its spare only by stand-ins.
    pub fn stood_in_for(&self) -> Positions {
        let needs_stand_ins = self.spare_units > self.check_units && self.lease.map.policy.min_spare > 0;
        if needs_stand_ins { self.bypassed() } else { Positions::NONE }
    }

    /// Those of a write's positions that also keep what it `missed`: more of them than can fail.
    pub fn stand_ins(&self, written: Positions, missed: Positions) -> Positions {
        let is_needed = !(missed & self.stood_in_for()).is_empty() && Safeguard::Spares.is_on();
        written.iter().take(if is_needed { self.check_units + 1 } else { 0 }).collect()
    }

    /// Whether a write that did without `positions`, and all that are not up, would keep the spare that the policy asks for.
    pub fn can_spare(&self, positions: Positions) -> bool {
        let out = positions | self.positions_where(|state| state != NodeState::Up);
        out.len() <= self.check_units
            && out.len() + usize::from(self.lease.map.policy.min_spare) <= self.spare_units
    }

    /// Whether each block of a write reaches a node that would refuse a timestamp older than the block's
    /// last. A joining node would not, since it has yet to learn what it missed.
    pub fn can_order_write(&self, written: Positions, missed: Positions) -> bool {
        let joining = written & self.positions_where(|state| state == NodeState::Joining);
        self.check_units == 0 || joining.is_empty() || (joining | missed).len() <= self.check_units
    }

    pub fn positions_where(&self, condition: impl Fn(NodeState) -> bool) -> Positions {
        (0..self.nodes.len()).filter(|position| condition(self.presence(*position).state)).collect()
    }

    pub fn absent(&self) -> Positions {
        self.positions_where(|state| state == NodeState::Down)
    }

    pub fn nodes_at(&self, positions: Positions) -> Vec<NodeId> {
        positions.iter().map(|position| self.nodes[position]).collect()
    }
}
