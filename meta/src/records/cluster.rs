//! The cluster record, and the marks of its nodes.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use stripefs_kv::record;
use stripefs_wire::map::{Bypass, ClusterMap, Duty, LayoutSpec, Move, NodeEntry, NodeState, Policy};
use stripefs_wire::marks::{Mark, StartOver};
use stripefs_wire::masking::Masking;
use stripefs_wire::meta::Time;
use stripefs_wire::{Boot, Epoch, GroupId, NodeId, ObjectId, Serial};

use super::format::Format2;
use crate::cluster::{Cluster, Standing, StoreFacts};

record! { Format2:
    struct Cluster {
        map: ClusterMap,
        standings: Vec<Standing>,
        stores: Vec<StoreFacts>,
        layouts: BTreeSet<LayoutSpec>,
    } added {
        start_overs: BTreeMap<NodeId, StartOver>,
        racks: BTreeMap<String, String>,
        maintenance: BTreeMap<NodeId, Time>,
        floor: u8,
    } unstored { slow_nodes, given_up };
    struct Standing { witnesses: BTreeMap<Vec<NodeId>, u8>, joined: Epoch, marked_through: Option<ObjectId> };
    struct StoreFacts { size_bytes: u64, has_strays: bool };
    struct StartOver { boot: Boot, is_trusted: bool };
    struct Mark { start: u64, id: u64, changes: u64 };

    struct ClusterMap {
        epoch: Epoch,
        nodes: Vec<NodeEntry>,
        groups: Vec<Vec<NodeId>>,
        policy: Policy,
        lapses: u64,
        moves: Vec<Move>,
        are_moves_closing: bool,
        revoked: Vec<Serial>,
        roster_version: Epoch,
    };
    struct NodeEntry {
        address: String,
        duty: Duty,
        state: NodeState,
        boot: Boot,
        since: Epoch,
        bypass: Option<Bypass>,
    };
    enum Duty { 0 => Serving, 1 => Draining, 2 => Retired };
    enum NodeState { 0 => Down, 1 => Joining, 2 => CatchingUp, 3 => Up };
    struct Bypass { since: Epoch, min_spare: u8 };
    struct Policy { masking: Masking, min_spare: u8, rebuild_after: Option<Duration> } unstored { small_writes };
    enum Masking { 0 => Off, 1 => Cache, 2 => Full, 3 => Paper };
    struct Move { group: GroupId, slot: u16, from: NodeId, to: NodeId };
}
