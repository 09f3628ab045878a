//! One node's view of the global cache: what it holds, what its peers hold for it, and what is on its way.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;
use stripefs_wire::NodeId;
use stripefs_wire::block::MAX_REQUEST_BYTES;
use stripefs_wire::block::{BLOCK_BYTES, Rows};
use stripefs_wire::masking::{CachedRun, Masking, Report, RunName};
use stripefs_wire::node::MAX_LIST_ENTRIES;

use crate::blocks::{Blocks, Heat};
use crate::hints::Hints;
use crate::runs::Key;

/// Hints may name this many caches' worth of single blocks.
const HINTED_CACHES: u64 = 4;
const LEAST_HINTS: u64 = 4096;
/// Evicted runs that wait for a peer's credit. Past this they are dropped.
const OUTBOX_BYTES: usize = 4 << 20;

/// Where some blocks should be read from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Source {
    Here(Bytes),
    Peer(NodeId),
    Disk,
}

/// One message's worth of work for a peer.
#[derive(Debug, PartialEq, Eq)]
pub struct Delivery {
    pub holder: NodeId,
    pub runs: Vec<CachedRun>,
    pub invalid: Vec<RunName>,
}

pub struct GlobalCache {
    id: NodeId,
    masking: Masking,
    blocks: Blocks,
    hints: Hints,
    /// The peers that may be given blocks, fastest first. Empty unless this node should give any.
    hosts: Vec<NodeId>,
    /// The peers that are still being heard from.
    live: Vec<NodeId>,
    deliveries: usize,
    outbox: VecDeque<CachedRun>,
    outbox_bytes: usize,
    invalid: BTreeMap<NodeId, Vec<RunName>>,
}

impl GlobalCache {
    pub fn new(id: NodeId, masking: Masking, capacity_bytes: u64) -> Self {
        let hints = (capacity_bytes / BLOCK_BYTES as u64 * HINTED_CACHES).max(LEAST_HINTS);
        Self {
            id,
            masking,
            blocks: Blocks::new(masking, capacity_bytes),
            hints: Hints::new(hints as usize),
            hosts: Vec::new(),
            live: Vec::new(),
            deliveries: 0,
            outbox: VecDeque::new(),
            outbox_bytes: 0,
            invalid: BTreeMap::new(),
        }
    }

    /// The bytes of this node's own blocks, and of its peers'.
    pub fn split(&self) -> (u64, u64) {
        let local = self.blocks.bytes_of(self.id);
        (local, self.blocks.used_bytes() - local)
    }

    /// Takes in how fast this node and its peers are.
    pub fn steer(&mut self, own: &Report, peers: &[&Report]) {
        // A node that has served nothing has all its time to give.
        let bandwidth = |report: &Report| report.perceived_bandwidth.wrapping_sub(1);
        let cost = |report: &Report| match self.masking {
            Masking::Paper => Some((report.node, u64::MAX as f64 / bandwidth(report).max(1) as f64)),
            _ => Some((report.node, report.slowness?.max(1).into())),
        };
        self.blocks.costs = peers.iter().copied().chain([own]).filter_map(cost).collect();
        // Between equals, moving a block only swaps one miss for another.
        let is_worthwhile = |peer: &&Report| own.slowness.is_some() && peer.slowness.is_none();
        let mut hosts: Vec<&Report> = peers
            .iter()
            .copied()
            .filter(|peer| self.masking == Masking::Paper || is_worthwhile(peer))
            .collect();
        hosts.sort_by_key(|peer| std::cmp::Reverse(bandwidth(peer)));
        self.hosts = hosts.iter().map(|peer| peer.node).collect();
        self.live = peers.iter().map(|peer| peer.node).collect();
    }

    /// Covers the rows of one of this node's runs, in order, with at most one read of the disk.
    pub fn locate(&mut self, name: RunName, may_redirect: bool) -> Vec<(Rows, Source)> {
        let here = self.blocks.get(Key::new(self.id, name));
        let mut parts = cover(name.rows, here.into_iter().map(|(rows, bytes)| (rows, Source::Here(bytes))));
        if !may_redirect {
            self.hints.remove_where(Key::new(self.id, name), |_| true);
        }
        for (rows, source) in std::mem::take(&mut parts) {
            if source != Source::Disk {
                parts.push((rows, source));
                continue;
            }
            let hints = self.hints.get(Key::new(self.id, RunName { rows, ..name })).into_iter();
            let usable = hints.filter(|(_, holder)| self.live.contains(holder));
            parts.extend(cover(rows, usable.map(|(rows, holder)| (rows, Source::Peer(holder)))));
        }
        let is_miss = |(_, source): &(Rows, Source)| *source == Source::Disk;
        if let Some((first, last)) = parts.iter().position(is_miss).zip(parts.iter().rposition(is_miss)) {
            let rows = Rows::new(parts[first].0.start, parts[last].0.end);
            parts.splice(first..=last, [(rows, Source::Disk)]);
        }
        parts
    }

    pub fn insert_read(&mut self, name: RunName, bytes: Bytes) {
        self.insert(Key::new(self.id, name), bytes, Heat::ReadOnce);
    }

    pub fn insert_written(&mut self, name: RunName, bytes: Bytes) {
        self.insert(Key::new(self.id, name), bytes, Heat::Written);
    }

    /// A peer's blocks are dropped when they are evicted. This node's own may go to a peer.
    fn insert(&mut self, key: Key, bytes: Bytes, heat: Heat) {
        for (owner, run) in self.blocks.insert(key, bytes, heat) {
            if owner == self.id && !self.hosts.is_empty() && self.outbox_bytes < OUTBOX_BYTES {
                self.outbox_bytes += run.bytes.len();
                self.outbox.push_back(run);
            }
        }
    }

    /// Drops this node's runs that lie wholly within `name`, which nobody will ask for again.
    pub fn invalidate(&mut self, name: RunName) {
        self.remove_where(name, |rows| name.rows.contains(rows));
    }

    /// Drops every run of this node's that overlaps `name`.
    pub fn evict(&mut self, name: RunName) {
        self.remove_where(name, |_| true);
    }

    fn remove_where(&mut self, name: RunName, condition: impl Fn(Rows) -> bool) {
        self.blocks.remove_where(Key::new(self.id, name), &condition);
        for (key, holder) in self.hints.remove_where(Key::new(self.id, name), &condition) {
            // One that is not sent only leaves the run to age out.
            let waiting = self.invalid.entry(holder).or_default();
            waiting.extend((waiting.len() < MAX_LIST_ENTRIES).then(|| key.name()));
        }
    }

    pub fn has_deliveries(&self) -> bool {
        !self.outbox.is_empty() || !self.invalid.is_empty()
    }

    /// The next message to send. `credit` gives the bytes that a peer will take just now.
    pub fn next_delivery(&mut self, credit: impl Fn(NodeId) -> u64) -> Option<Delivery> {
        if self.hosts.is_empty() {
            (self.outbox_bytes, self.outbox) = (0, VecDeque::new());
        }
        let least_bytes = self.outbox.front().map_or(u64::MAX, |run| run.bytes.len() as u64);
        let hosts: Vec<NodeId> =
            self.hosts.iter().copied().filter(|host| credit(*host) >= least_bytes).collect();
        if hosts.is_empty() {
            let holder = self.invalid.keys().copied().find(|holder| credit(*holder) > 0)?;
            return Some(Delivery { holder, runs: Vec::new(), invalid: self.invalid.remove(&holder)? });
        }
        // The paper fills the fastest peer alone. Taking the faster of two uses every peer's memory.
        self.deliveries += 1;
        let rank = (self.deliveries % hosts.len()).min(self.deliveries / hosts.len() % hosts.len());
        let holder = hosts[if self.masking == Masking::Paper { 0 } else { rank }];
        let (mut room, mut runs) = ((credit(holder) as usize).min(MAX_REQUEST_BYTES), Vec::new());
        while let Some(run) = self.outbox.pop_front_if(|run| run.bytes.len() <= room) {
            room -= run.bytes.len();
            self.outbox_bytes -= run.bytes.len();
            runs.push(run);
        }
        Some(Delivery { holder, runs, invalid: self.invalid.remove(&holder).unwrap_or_default() })
    }

    /// Notes that a peer has taken a run.
    pub fn delivered(&mut self, holder: NodeId, name: RunName) {
        self.hints.insert(Key::new(self.id, name), holder);
    }

    /// Takes in what `owner` has sent.
    pub fn host(&mut self, owner: NodeId, runs: Vec<CachedRun>, invalid: &[RunName]) {
        for name in invalid {
            self.blocks.remove_where(Key::new(owner, *name), |_| true);
        }
        for CachedRun { name, is_hot, bytes } in runs {
            // The runs of a message share one allocation.
            let heat = if is_hot { Heat::Hot } else { Heat::ReadOnce };
            self.insert(Key::new(owner, name), Bytes::copy_from_slice(&bytes), heat);
        }
    }

    /// A peer's blocks, if one run here has them all.
    pub fn hosted(&mut self, owner: NodeId, name: RunName) -> Option<Bytes> {
        let (rows, bytes) = self.blocks.get(Key::new(owner, name)).pop()?;
        (rows == name.rows).then_some(bytes)
    }
}

/// `known`, which is in order, with the disk for the rest of `rows`.
fn cover(rows: Rows, known: impl Iterator<Item = (Rows, Source)>) -> Vec<(Rows, Source)> {
    let (mut parts, mut next_row) = (Vec::new(), rows.start);
    let gap = |start, end| (start < end).then(|| (Rows::new(start, end), Source::Disk));
    for (part, source) in known {
        parts.extend(gap(next_row, part.start).into_iter().chain([(part, source)]));
        next_row = part.end;
    }
    parts.extend(gap(next_row, rows.end));
    parts
}

#[cfg(test)]
mod tests {
    use stripefs_wire::{ObjectId, Timestamp};

    use super::*;

    const OWNER: NodeId = NodeId(0);
    const PEER: NodeId = NodeId(1);

    fn name(nanos: u64, start: u64, end: u64) -> RunName {
        let written = Timestamp { nanos, ..Timestamp::ZERO };
        RunName { object: ObjectId(2), written, rows: Rows::new(start, end) }
    }

    fn block(fill: u8) -> Bytes {
        vec![fill; BLOCK_BYTES].into()
    }

    /// It has room for one block, and has read blocks 1 and then 2.
    fn owner(masking: Masking, slowness: Option<u16>) -> GlobalCache {
        let mut cache = GlobalCache::new(OWNER, masking, 5000);
        let own = Report { slowness, perceived_bandwidth: 1 << 30, ..Report::default() };
        cache.steer(&own, &[&Report { node: PEER, perceived_bandwidth: 1 << 20, ..Report::default() }]);
        (1..3).for_each(|row| cache.insert_read(name(7, row, row + 1), block(row as u8)));
        cache
    }

    #[test]
    fn blocks_move_by_the_cost_of_a_miss_and_within_credit() {
        assert!(!owner(Masking::Full, None).has_deliveries());
        assert!(owner(Masking::Paper, None).has_deliveries());
        // Its hits make it look faster than its peer.
        let mut slow = owner(Masking::Full, Some(10));
        assert_eq!(slow.next_delivery(|_| 4095), None);
        assert_eq!(slow.next_delivery(|_| 4096).unwrap().runs[0].bytes, block(1));
    }

    #[test]
    fn a_read_is_answered_in_fragments_of_the_exact_version_until_a_write_invalidates_them() {
        let (mut owner, mut peer) =
            (owner(Masking::Full, Some(10)), GlobalCache::new(PEER, Masking::Full, 5000));
        let delivery = owner.next_delivery(|_| u64::MAX / 2).unwrap();
        owner.delivered(delivery.holder, delivery.runs[0].name);
        peer.host(OWNER, delivery.runs, &[]);
        let sources = |cache: &mut GlobalCache, name| -> Vec<Source> {
            cache.locate(name, true).into_iter().map(|(_, source)| source).collect()
        };
        assert_eq!(
            sources(&mut owner, name(7, 1, 5)),
            [Source::Peer(PEER), Source::Here(block(2)), Source::Disk]
        );
        assert_eq!(owner.locate(name(7, 0, 5), true), [(Rows::new(0, 5), Source::Disk)]);
        assert_eq!(sources(&mut owner, name(8, 1, 3)), [Source::Disk]);
        assert_eq!([7, 8].map(|nanos| peer.hosted(OWNER, name(nanos, 1, 2))), [Some(block(1)), None]);
        assert_eq!(peer.hosted(PEER, name(7, 1, 2)), None);

        owner.invalidate(name(7, 0, 5));
        peer.host(OWNER, Vec::new(), &owner.next_delivery(|_| 1).unwrap().invalid);
        assert_eq!((sources(&mut owner, name(7, 1, 3)), peer.split()), (vec![Source::Disk], (0, 0)));
    }
}
