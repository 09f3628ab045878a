//! Which nodes and certificates belong to the cluster. Pure.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use stripefs_wire::map::{Duty, MAX_ADDRESS_BYTES, MAX_NODES, MAX_REVOKED, NodeEntry, NodeState, Racks};
use stripefs_wire::meta::{MAX_NAME_BYTES, Time};
use stripefs_wire::{Boot, Epoch, NodeId, ObjectId, Serial};

use crate::cluster::{StoreFacts, next_store};
use crate::{Cluster, Result, Standing, host_of, invalid};

impl Cluster {
    /// Gives the first nodes these addresses, and adds any that are new.
    pub(crate) fn set_addresses(&mut self, addresses: &[String]) {
        let down = NodeEntry {
            address: String::new(),
            duty: Duty::Serving,
            state: NodeState::Down,
            boot: Boot(0),
            since: Epoch(0),
            bypass: None,
        };
        let count = addresses.len().max(self.map.nodes.len());
        self.map.nodes.resize(count, down);
        self.standings.resize(count, Standing::default());
        self.stores.resize(count, StoreFacts::default());
        self.map.nodes.iter_mut().zip(addresses).for_each(|(node, address)| node.address.clone_from(address));
    }

    fn node_at(&self, address: &str) -> Result<Option<NodeId>> {
        if !(1..=MAX_ADDRESS_BYTES).contains(&address.len()) || address.contains(',') {
            return Err(invalid("that is not one host and port"));
        }
        Ok(self.map.node_ids().find(|node| self.map.peer(*node).is_some_and(|peer| peer.address == address)))
    }

    pub(crate) fn add_node(&mut self, address: String) -> Result<NodeId> {
        if let Some(node) = self.node_at(&address)? {
            return Ok(node);
        } else if self.map.nodes.len() >= MAX_NODES {
            return Err(invalid(format!("a cluster cannot have had more than {MAX_NODES} nodes")));
        }
        let addresses: Vec<String> =
            self.map.nodes.iter().map(|node| node.address.clone()).chain([address]).collect();
        self.set_addresses(&addresses);
        self.widths().into_iter().for_each(|width| self.add_groups(width));
        Ok(NodeId(addresses.len() as u32 - 1))
    }

    pub(crate) fn set_address(&mut self, node: NodeId, address: String) -> Result<()> {
        match self.node_at(&address)? {
            Some(other) if other != node => Err(invalid(format!("node {other} has that address"))),
            _ => self.member(node).map(|entry| entry.address = address),
        }
    }

    /// A host whose rack has no name is taken out of its rack.
    pub(crate) fn set_racks(&mut self, racks: Racks) -> Result<()> {
        let hosts = BTreeSet::from_iter(
            self.map.nodes.iter().map(|node| host_of(&node.address).to_ascii_lowercase()),
        );
        if let Some(host) = racks.keys().find(|host| !hosts.contains(*host)) {
            return Err(invalid(format!("no node is on host {host}")));
        } else if racks.values().any(|rack| rack.len() > MAX_NAME_BYTES) {
            return Err(invalid(format!("a rack's name has at most {MAX_NAME_BYTES} bytes")));
        }
        self.racks.extend(racks);
        self.racks.retain(|host, rack| !rack.is_empty() && hosts.contains(host));
        Ok(())
    }

    /// No time ends the maintenance.
    pub(crate) fn maintain(&mut self, nodes: &[NodeId], time: Duration, now: Time) -> Result<()> {
        nodes.iter().try_for_each(|node| self.member(*node).map(drop))?;
        let seconds = now.seconds.saturating_add_unsigned(time.as_secs_f64().ceil() as u64);
        self.maintenance.extend(nodes.iter().map(|node| (*node, Time { seconds, ..now })));
        self.maintenance.retain(|_, until| *until > now);
        Ok(())
    }

    /// The time that is left of each node's.
    pub(crate) fn maintenance_at(&self, now: Time) -> BTreeMap<NodeId, Duration> {
        let left = self.maintenance.iter().map(|(node, until)| (*node, until.since(now)));
        left.filter(|(_, left)| !left.is_zero()).collect()
    }

    pub fn set_duty(&mut self, node: NodeId, duty: Duty) -> Result<()> {
        self.member(node)?;
        let (others, needed) = (
            self.map.serving().filter(|other| *other != node).count(),
            self.widths().pop_last().unwrap_or(0),
        );
        if duty != Duty::Serving && others < needed {
            return Err(invalid(format!(
                "a layout in use needs {needed} nodes, and only {others} would be left; add a node first"
            )));
        }
        if duty == Duty::Retired {
            if self.map.slot_count(node) > 0 || self.map.moves.iter().any(|moving| moving.to == node) {
                return Err(invalid(format!("node {node} still holds data")));
            }
            let relies_on_it =
                |standing: &Standing| standing.witnesses.keys().any(|witnesses| witnesses.contains(&node));
            let is_waiting = |other: &NodeId| {
                *other != node
                    && self.map.slot_count(*other) > 0
                    && relies_on_it(&self.standings[other.0 as usize])
            };
            if let Some(other) = self.map.node_ids().find(is_waiting) {
                return Err(invalid(format!(
                    "node {node} knows which writes node {other} missed; bring that back, replace it or drain it first"
                )));
            }
            self.mark_down(node, self.map.epoch);
            // A node without slots needs to be told of nothing.
            self.standings
                .iter_mut()
                .for_each(|standing| standing.witnesses.retain(|witnesses, _| !witnesses.contains(&node)));
            self.standings[node.0 as usize] = Standing::default();
        }
        self.member(node).map(|entry| entry.duty = duty)
    }

    /// An empty store must never pass for one that has data, as it would when a disk is not mounted.
    pub(crate) fn enrol(&mut self, node: NodeId) -> Result<Boot> {
        let boot = self.member(node)?.boot;
        if boot == Boot(0) {
            return Ok(boot);
        }
        let Some(marked_through) = &mut self.standings[node.0 as usize].marked_through else {
            return Err(invalid(format!(
                "node {node} has had a store; mount its disk, or if that is lost run `stripefs node replace {node}`"
            )));
        };
        // An earlier empty store may have taken some of the marks with it.
        *marked_through = ObjectId(0);
        self.start_overs.remove(&node);
        self.mark_down(node, self.map.epoch);
        self.member(node)?.boot = next_store(boot);
        Ok(next_store(boot))
    }

    pub(crate) fn revoke(&mut self, mut certificates: Vec<Serial>) -> Result<()> {
        certificates.extend(&self.map.revoked);
        certificates.sort_unstable();
        certificates.dedup();
        if certificates.len() > MAX_REVOKED {
            return Err(invalid(format!("no more than {MAX_REVOKED} certificates can be revoked")));
        }
        self.map.revoked = certificates;
        Ok(())
    }
}
