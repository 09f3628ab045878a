//! The bytes of a metadata backup, and turning one back into a store.
//!
//! A backup is a row of pages. Each has its length, a checksum, and some of the store's entries.
//! An empty page ends it.

use std::collections::BTreeMap;

use bytes::{Buf, Bytes};
use stripefs_kv::{Key, Reader, decode, encode};
use stripefs_wire::map::NodeState;
use stripefs_wire::meta::Time;
use stripefs_wire::node::BackupId;
use stripefs_wire::{Boot, Epoch, NodeId, ObjectId};

use crate::cluster::next_store;
use crate::namespace::{Counters, MAX_COUNT};
use crate::{Cluster, Engine, Result, Standing, invalid, keys};

const ENTRIES_PER_SCAN: usize = 8;
/// A page ends once it is this large. The largest entries cannot then take it past a message's limit.
const PAGE_BYTES: usize = 512 << 10;
/// Inode numbers skipped past the highest seen, in case a node that is away holds higher ones.
const INODE_MARGIN: u64 = 1 << 24;
/// More than a cluster can be made with. A restore takes memory for the square of their number.
const MAX_NODES: usize = 1024;

/// The store at one moment, a page at a time.
pub struct Backup {
    pub id: BackupId,
    reader: Box<dyn Reader + Send + Sync>,
    unread: Key,
}

impl Backup {
    pub(crate) fn new(id: BackupId, reader: Box<dyn Reader + Send + Sync>) -> Self {
        Self { id, reader, unread: Key::table(0) }
    }

    /// Also says whether this is the last.
    pub fn next_page(&mut self) -> Result<(Vec<u8>, bool)> {
        let (mut entries, mut page_bytes) = (Vec::new(), 0);
        while page_bytes < PAGE_BYTES {
            let found = self.reader.scan(self.unread.clone()..Key::table(u8::MAX), ENTRIES_PER_SCAN)?;
            let Some((last, _)) = found.last() else { break };
            self.unread = last.clone().next();
            page_bytes +=
                found.iter().map(|(key, value)| key.after_numbers(0).len() + value.len() + 8).sum::<usize>();
            entries.extend(found.into_iter().map(|(key, value)| (key, Vec::from(value))));
        }
        let body = encode(&entries);
        let page =
            [&(body.len() as u32).to_le_bytes()[..], &crc_fast::crc32_iscsi(&body).to_le_bytes(), &body]
                .concat();
        Ok((page, entries.is_empty()))
    }
}

/// Fills an empty engine from a backup's bytes.
pub struct Restore<'a> {
    engine: &'a dyn Engine,
    unparsed: Vec<u8>,
    is_complete: bool,
}

impl<'a> Restore<'a> {
    pub fn new(engine: &'a dyn Engine) -> Self {
        Self { engine, unparsed: Vec::new(), is_complete: false }
    }

    pub async fn feed(&mut self, bytes: &[u8]) -> Result<()> {
        self.unparsed.extend(bytes);
        while let Some(mut header) = self.unparsed.get(..8) {
            let (length, checksum) = (header.get_u32_le() as usize, header.get_u32_le());
            let damaged = || invalid("the backup fails its checksum");
            let Some(body) = self.unparsed.get(8..8 + length) else {
                return if length > 4 * PAGE_BYTES { Err(damaged()) } else { Ok(()) };
            };
            if crc_fast::crc32_iscsi(body) != checksum {
                return Err(damaged());
            }
            let entries: Vec<(Key, Vec<u8>)> = decode(body)?;
            self.is_complete = entries.is_empty();
            self.unparsed.drain(..8 + length);
            {
                let mut txn = self.engine.begin()?;
                // Whoever had a session has gone.
                let lasting = entries
                    .into_iter()
                    .filter(|(key, _)| !Key::table(keys::SESSION).prefixed().contains(key));
                lasting.for_each(|(key, value)| txn.put(key, Bytes::from(value)));
                txn.commit()?;
            }
            self.engine.sync().await?;
        }
        Ok(())
    }

    /// Allows for all that may have happened since the backup. `boots` has the nodes that answer,
    /// and `highest` is the highest object that they hold.
    pub async fn finish(self, boots: &BTreeMap<NodeId, Boot>, highest: ObjectId, now: Time) -> Result<()> {
        if !self.is_complete {
            return Err(invalid("the backup is cut short"));
        }
        {
            let mut txn = self.engine.begin()?;
            // No counter has been rising by one each microsecond.
            let fresh = now.micros();
            // A client can store an object under a number that no file ever had.
            let highest = highest.0.min(MAX_COUNT / 2);
            Counters::update(&mut *txn, |counters| {
                counters.inode_limit = counters.inode_limit.max(highest) + INODE_MARGIN;
                counters.next_inode = counters.inode_limit;
                counters.last_session = counters.last_session.max(fresh);
            })?;
            let mut cluster: Cluster =
                txn.load(&Key::table(keys::CLUSTER))?.ok_or(invalid("the backup has no cluster map"))?;
            let nodes = cluster.map.nodes.len();
            if nodes > MAX_NODES || nodes != cluster.standings.len() || cluster.map.epoch.0 > MAX_COUNT {
                return Err(invalid("the backup's cluster map is damaged"));
            }
            cluster.map.epoch = Epoch(fresh.max(cluster.map.epoch.0 + 1));
            // A write is recorded on as many nodes as its stripe has data units.
            let redundant = cluster.layouts.iter().filter(|layout| layout.check_units > 0);
            let copies = redundant.map(|layout| layout.data_units).min();
            for node in cluster.map.node_ids() {
                // Any node may have been left out of writes, or been given a new store.
                let others = cluster.map.node_ids().filter(|other| *other != node).collect();
                let witnesses = copies.map(|copies| (others, copies)).into_iter().collect();
                let (entry, standing) =
                    (&mut cluster.map.nodes[node.0 as usize], &mut cluster.standings[node.0 as usize]);

                let is_new = standing.marked_through.is_some()
                    || boots.get(&node).is_some_and(|boot| next_store(*boot) > next_store(entry.boot));
                *standing =
                    Standing { witnesses, joined: Epoch(0), marked_through: is_new.then_some(ObjectId(0)) };
                (entry.state, entry.since, entry.bypass) = (NodeState::Down, cluster.map.epoch, None);
            }
            txn.save(Key::table(keys::CLUSTER), &cluster);
            txn.commit()?;
        }
        Ok(self.engine.sync().await?)
    }
}
