//! Comparing marks with the nodes, and remembering theirs.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use parking_lot::Mutex;
use stripefs_kv::Records;
use stripefs_wire::marks::{Mark, PeerMarks};
use stripefs_wire::meta::MetaError;
use stripefs_wire::node::NodeStatus;
use stripefs_wire::safeguard::Safeguard;
use stripefs_wire::{Boot, NodeId};
use tokio::time::Instant;

use super::store::{RECALL_PATIENCE, Store};
use crate::marks::{HISTORY, check_seen, load_node_marks, node_key};
use crate::{Result, keys};

/// How many others' marks each node keeps. More nodes than this are seldom on one machine.
const WITNESSED_NODES: usize = 32;

pub struct Marks {
    store: Arc<Store>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The nodes that have answered in this start, and know of no later state of the metadata.
    compared: BTreeSet<NodeId>,
    is_vouched_for: bool,
    rewound: BTreeSet<NodeId>,
    unsaved: BTreeSet<NodeId>,
    /// The last of this store's marks that each node was given in this start.
    told: BTreeMap<NodeId, Mark>,
    /// Marks that other nodes remember from before a restore, and that each node has yet to be asked about.
    hearsay: BTreeMap<NodeId, Mark>,
}

impl Marks {
    pub(super) fn new(store: Arc<Store>) -> Self {
        Self { store, state: Mutex::default() }
    }

    pub fn of_node(&self, node: NodeId) -> Option<Mark> {
        self.store.node_marks.lock().get(&node).copied()
    }

    pub fn last_start_of(&self, node: NodeId) -> Boot {
        Boot(self.of_node(node).max(self.hearsay_of(node)).map_or(0, |mark| mark.start))
    }

    pub(super) fn load_hearsay(&self) -> Result<()> {
        self.state.lock().hearsay =
            self.store.transact(|namespace| load_node_marks(namespace.inodes.txn, keys::HEARSAY))?;
        Ok(())
    }

    pub fn hearsay_of(&self, node: NodeId) -> Option<Mark> {
        self.state.lock().hearsay.get(&node).copied()
    }

    /// Whether the node has heard nothing since a restore, which it may have been away for.
    pub fn is_from_before_restore(&self, status: &NodeStatus) -> Result<bool> {
        let Some(mark) = status.metadata_mark.filter(|mark| mark.start != self.store.durable_mark().start)
        else {
            return Ok(false);
        };
        self.store.transact(|namespace| Ok(HISTORY.begins_after(namespace.inodes.txn, mark)?))
    }

    /// Takes in what such a node remembers of the others.
    pub fn hear(&self, marks: BTreeMap<NodeId, Mark>) -> Result<()> {
        let map = &self.store.cluster().map;
        self.store.note(|txn| {
            let hearsay = &mut self.state.lock().hearsay;
            for (node, mark) in marks.into_iter().filter(|(node, _)| map.peer(*node).is_some()) {
                if hearsay.get(&node).is_none_or(|heard| mark.follows(*heard)) {
                    hearsay.insert(node, mark);
                    txn.save(node_key(keys::HEARSAY, node), &mark);
                }
            }
            Ok(())
        })
    }

    /// For a node that has been at `mark`.
    pub fn confirm_hearsay(&self, node: NodeId, mark: Mark) -> Result<()> {
        self.store.note(|txn| {
            let hearsay = &mut self.state.lock().hearsay;
            if hearsay.get(&node) == Some(&mark) {
                hearsay.remove(&node);
                txn.delete(node_key(keys::HEARSAY, node));
            }
            Ok(())
        })
    }

    /// Stops the service if `node` shows it to be an old copy.
    pub fn compare(&self, node: NodeId, status: &NodeStatus) -> Result<()> {
        let (own, told) = (self.store.durable_mark(), self.state.lock().told.get(&node).copied());
        let checked = match status.metadata_mark.filter(|seen| (seen.start, seen.id) == (own.start, own.id)) {
            // A process that was resumed from a snapshot of its memory may have counted past the mark since.
            Some(seen) if Some(seen) > told && Safeguard::MetadataMarks.is_on() => {
                Err(MetaError::Rewound(node))
            }
            Some(_) => Ok(()),
            None => check_seen(&*self.store.engine, node, status.metadata_mark),
        };
        checked.inspect_err(|error| self.store.halt(error.clone()))?;
        if self.state.lock().compared.insert(node) {
            self.store.news.notify_waiters();
        }
        Ok(())
    }

    /// Until then, this store might be deleting what it has forgotten.
    pub fn has_compared(&self, node: NodeId) -> bool {
        self.store.halted.with(Option::is_none) && self.state.lock().compared.contains(&node)
    }

    /// Whether enough nodes have been compared. A few may have been put back together with this store, and a
    /// history that it began with them could later be taken for the true one.
    pub fn is_vouched_for(&self) -> bool {
        let state = &mut *self.state.lock();
        state.is_vouched_for = state.is_vouched_for || self.store.cluster().can_go_on_with(&state.compared);
        state.is_vouched_for
    }

    /// Until then, it might hand out numbers that files already have.
    pub(super) async fn await_comparison(&self) -> Result<()> {
        let is_vouched_for = || self.is_vouched_for();
        if !is_vouched_for() {
            self.store.wait_until(Instant::now() + RECALL_PATIENCE, is_vouched_for).await;
        }
        if is_vouched_for() { Ok(()) } else { Err(MetaError::Contended) }
    }

    /// For a node that has been at the last mark. One of a new start is committed at once, before its join.
    pub fn remember(&self, node: NodeId, mark: Mark) -> Result<()> {
        let known = {
            let mut marks = self.store.node_marks.lock();
            if marks.get(&node).is_some_and(|known| !mark.follows(*known)) {
                return Ok(());
            }
            marks.insert(node, mark)
        };
        self.state.lock().unsaved.insert(node);
        if known.is_none_or(|known| known.start != mark.start) { self.save() } else { Ok(()) }
    }

    pub fn save(&self) -> Result<()> {
        self.store.note(|txn| {
            let unsaved = std::mem::take(&mut self.state.lock().unsaved);
            let marks = self.store.node_marks.lock();
            unsaved.into_iter().for_each(|node| txn.save(node_key(keys::NODE_MARK, node), &marks[&node]));
            Ok(())
        })
    }

    pub fn set_rewound(&self, node: NodeId, is_rewound: bool) {
        let rewound = &mut self.state.lock().rewound;
        _ = if is_rewound { rewound.insert(node) } else { rewound.remove(&node) };
    }

    pub fn rewound(&self) -> Vec<NodeId> {
        self.state.lock().rewound.iter().copied().collect()
    }

    /// What `node` should remember.
    pub fn for_node(&self, node: NodeId) -> PeerMarks {
        let metadata = self.store.durable_mark();
        self.state.lock().told.entry(node).and_modify(|told| *told = metadata.max(*told)).or_insert(metadata);
        let marks = self.store.node_marks.lock();
        let following = marks.range(node..).chain(marks.range(..node)).filter(|(other, _)| **other != node);
        let nodes = following.take(WITNESSED_NODES).map(|(other, mark)| (*other, *mark)).collect();
        PeerMarks { metadata, nodes }
    }
}
