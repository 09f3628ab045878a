//! The bytes of a metadata backup, and turning one back into a store.
//!
//! A backup is a row of pages. Each has its length, a checksum, and some of the store's entries.
//! An empty page ends it.

use std::collections::BTreeMap;

use bytes::{Buf, Bytes};
use stripefs_kv::{Key, Reader, Records};
use stripefs_wire::map::{Duty, NodeState, Roster};
use stripefs_wire::meta::Time;

use stripefs_wire::{Boot, Epoch, NodeId, ObjectId};

use crate::cluster::next_store;
use crate::counts::MAX_COUNT;
use crate::namespace::{first_inode, forget_site_state};
use crate::records::{Counters, decode, encode};
use crate::{Cluster, Engine, Result, Standing, invalid, keys};

const ENTRIES_PER_SCAN: usize = 64;
/// A page ends once it is this large. The largest entries cannot then take it past a message's limit.
const PAGE_BYTES: usize = 512 << 10;
/// Inode numbers skipped past the highest seen, in case a node that is away holds higher ones.
const INODE_MARGIN: u64 = 1 << 24;

/// The store at one moment, a page at a time.
pub struct Packer {
    reader: Box<dyn Reader + Send + Sync>,
    unread: Key,
}

impl Packer {
    pub fn new(reader: Box<dyn Reader + Send + Sync>) -> Self {
        Self { reader, unread: Key::table(0) }
    }

    /// Also says whether this is the last.
    pub fn next_page(&mut self) -> Result<(Vec<u8>, bool)> {
        let (mut entries, mut page_bytes) = (Vec::new(), 0);
        while page_bytes < PAGE_BYTES {
            let found = self.reader.scan(self.unread.clone()..Key::table(u8::MAX), ENTRIES_PER_SCAN)?;
            if found.is_empty() {
                break;
            }
            for (key, value) in found {
                if page_bytes < PAGE_BYTES {
                    page_bytes += key.after_numbers(0).len() + value.len() + 8;
                    entries.push((key, Vec::from(value)));
                }
            }
            self.unread = entries[entries.len() - 1].0.clone().next();
        }
        let body = encode(&entries);
        let page =
            [&(body.len() as u32).to_le_bytes()[..], &crc_fast::crc32_iscsi(&body).to_le_bytes(), &body]
                .concat();
        Ok((page, entries.is_empty()))
    }
}

/// Turns a backup's bytes back into entries.
#[derive(Default)]
pub struct Unpacker {
    unparsed: Vec<u8>,
    is_complete: bool,
}

impl Unpacker {
    /// Returns the entries of the pages that `bytes` complete.
    pub fn feed(&mut self, bytes: &[u8]) -> Result<Vec<(Key, Vec<u8>)>> {
        self.unparsed.extend(bytes);
        let mut all = Vec::new();
        while let Some(mut header) = self.unparsed.get(..8) {
            let (length, checksum) = (header.get_u32_le() as usize, header.get_u32_le());
            let body = match self.unparsed.get(8..8 + length) {
                Some(body) if crc_fast::crc32_iscsi(body) == checksum => body,
                None if length <= 4 * PAGE_BYTES => break,
                _ => return Err(invalid("the backup fails its checksum")),
            };
            let entries: Vec<(Key, Vec<u8>)> = decode(body)?;
            self.is_complete = entries.is_empty();
            self.unparsed.drain(..8 + length);
            all.extend(entries);
        }
        Ok(all)
    }

    pub fn finish(&self) -> Result<()> {
        if self.is_complete { Ok(()) } else { Err(invalid("the backup is cut short")) }
    }
}

/// Fills an empty engine from a backup's bytes.
pub struct Restore<'a> {
    engine: &'a dyn Engine,
    unpacker: Unpacker,
}

impl<'a> Restore<'a> {
    pub fn new(engine: &'a dyn Engine) -> Self {
        Self { engine, unpacker: Unpacker::default() }
    }

    pub async fn feed(&mut self, bytes: &[u8]) -> Result<()> {
        {
            let (entries, mut txn) = (self.unpacker.feed(bytes)?, self.engine.begin()?);
            // Whoever had a session has gone. The inode numbers that they had reserved must not be swept as
            // unused, since files made after the backup may have data under them.
            let of_sessions = [keys::SESSION, keys::BATCHES].map(|table| Key::table(table).prefixed());
            let lasting =
                entries.into_iter().filter(|(key, _)| !of_sessions.iter().any(|table| table.contains(key)));
            lasting.for_each(|(key, value)| txn.put(key, Bytes::from(value)));
            txn.commit()?;
        }
        Ok(self.engine.sync().await?)
    }

    /// Allows for all that may have happened since the backup. `boots` has the nodes that answer,
    /// `highest` is the highest object that they hold, and `roster` the newest that they have.
    pub async fn finish(
        self,
        boots: &BTreeMap<NodeId, Boot>,
        highest: ObjectId,
        roster: &Roster,
        now: Time,
    ) -> Result<()> {
        self.unpacker.finish()?;
        {
            let mut txn = self.engine.begin()?;
            // No counter has been rising by one each microsecond.
            let fresh = now.micros();
            // A client can store an object under a number that no file ever had.
            let highest = highest.0.min(MAX_COUNT / 2);
            // A site's nodes also hold the numbers of other sites.
            let highest = forget_site_state(&mut *txn)?.map_or(highest, |site| first_inode(site, now));
            Counters::update(&mut *txn, |counters| {
                counters.inode_limit = counters.inode_limit.max(highest) + INODE_MARGIN;
                counters.next_inode = counters.inode_limit;
                counters.last_session = counters.last_session.max(fresh);
            })?;
            let mut cluster: Cluster =
                txn.load(&Key::table(keys::CLUSTER))?.ok_or(invalid("the backup has no cluster map"))?;
            cluster.check()?;
            let earlier = cluster.clone();
            if roster.version > cluster.map.roster_version && roster.is_sound() {
                cluster.set_addresses(&roster.addresses);
                let map = &mut cluster.map;
                map.nodes
                    .iter_mut()
                    .filter(|node| node.address.is_empty())
                    .for_each(|node| node.duty = Duty::Retired);
                (map.roster_version, map.groups, map.revoked) =
                    (roster.version, roster.groups.clone(), roster.revoked.clone());
                map.epoch = map.epoch.max(Epoch(roster.version.0.min(MAX_COUNT / 2)));
            }
            (cluster.map.moves, cluster.map.are_moves_closing) = (Vec::new(), false);
            cluster.stores.iter_mut().for_each(|store| store.has_strays = true);
            cluster.map.epoch = Epoch(fresh.max(cluster.map.epoch.0 + 1));
            // A write is recorded on as many nodes as its stripe has data units.
            let redundant = cluster.layouts.iter().filter(|layout| layout.check_units > 0);
            let copies = redundant.map(|layout| layout.data_units).min();
            let members = Vec::from_iter(
                cluster.map.node_ids().filter(|node| cluster.map.duty(*node) != Duty::Retired),
            );
            // One that has held nothing since the backup has had no part in a write that still matters.
            let may_be_witness = |node: &NodeId| {
                earlier.map.roster_version != cluster.map.roster_version
                    || earlier.map.slot_count(*node) > 0
                    || earlier
                        .standings
                        .iter()
                        .flat_map(|standing| standing.witnesses.keys())
                        .any(|set| set.contains(node))
            };
            let holders = Vec::from_iter(members.iter().copied().filter(may_be_witness));
            for &node in &members {
                // Any node may have been left out of writes, or been given a new store.
                let others = holders.iter().copied().filter(|other| *other != node).collect();
                let witnesses = copies.map(|copies| (others, copies)).into_iter().collect();
                // A node is given slots only once it has joined.
                let mut groups = earlier.map.groups.iter().zip(&cluster.map.groups);
                let has_gained_slots = groups.any(|(then, now)| now.contains(&node) && !then.contains(&node));
                let (entry, standing) =
                    (&mut cluster.map.nodes[node.0 as usize], &mut cluster.standings[node.0 as usize]);

                let is_new = standing.marked_through.is_some()
                    || boots.get(&node).map_or(entry.boot == Boot(0) && !has_gained_slots, |boot| {
                        next_store(*boot) > next_store(entry.boot)
                    });
                if has_gained_slots && !is_new {
                    entry.boot = entry.boot.max(Boot(1));
                }
                *standing =
                    Standing { witnesses, joined: Epoch(0), marked_through: is_new.then_some(ObjectId(0)) };
                (entry.state, entry.since, entry.bypass) = (NodeState::Down, cluster.map.epoch, None);
            }
            for entry in cluster.map.nodes.iter_mut().filter(|entry| entry.duty == Duty::Retired) {
                entry.state = NodeState::Down;
            }
            txn.save(Key::table(keys::CLUSTER), &cluster);
            txn.commit()?;
        }
        Ok(self.engine.sync().await?)
    }
}
