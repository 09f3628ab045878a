//! What a start does to the store before anyone is served.

use std::ops::Range;

use stripefs_kv::{Key, Records};
use stripefs_wire::{Boot, ObjectId, SessionId};

use crate::counts::check_counts;
use crate::marks::{HISTORY, next_history};
use crate::namespace::{Namespace, first_inode, forget_site_state, numbers};
use crate::{Cluster, Result, keys};

pub struct Opened {
    pub cluster: Cluster,
    /// The numbers of any files whose creation a power loss undid.
    pub lost_inodes: Range<ObjectId>,
    /// The last start found the site to be an old copy, so its clients have seen what no longer holds.
    pub was_rewound: bool,
}

/// `sequence` is the number of the store's last commit.
pub fn open(namespace: &mut Namespace, sequence: u64) -> Result<Opened> {
    load_sessions(namespace)?;
    let (now, txn) = (namespace.inodes.now, &mut *namespace.inodes.txn);
    let (mut cluster, last_start) = (Cluster::load(txn)?, HISTORY.last_start(txn)?);
    check_counts(last_start)?;
    if last_start.is_none() {
        leave_format_1(&mut cluster);
        txn.save(Key::table(keys::CLUSTER), &cluster);
    }
    let seen_start = txn.load::<u64>(&Key::table(keys::REWOUND_SITE))?;
    namespace.memory.marker = match seen_start {
        None => HISTORY.begin(txn, last_start.unwrap_or(0) + 1, sequence),
        Some(seen_start) => {
            txn.delete(Key::table(keys::REWOUND_SITE));
            if let Some(site) = forget_site_state(txn)? {
                numbers::skip_unknown(txn, ObjectId(first_inode(site, now)))?;
            }
            HISTORY.begin_anew(txn, next_history(seen_start.max(last_start.unwrap_or(0))), sequence)?
        }
    };
    namespace.membership().load_site()?;
    let lost_inodes = numbers::renew(namespace.inodes.txn)?;
    Ok(Opened { cluster, lost_inodes, was_rewound: seen_start.is_some() })
}

fn load_sessions(namespace: &mut Namespace) -> Result<()> {
    for (key, kind) in namespace.inodes.txn.load_range(Key::table(keys::SESSION).prefixed(), usize::MAX)? {
        namespace.memory.sessions.add(SessionId(key.numbers::<1>()?[0]), kind, false);
    }
    for (key, _) in namespace.inodes.txn.scan(Key::table(keys::TICKET).prefixed(), usize::MAX)? {
        let [session, slot] = key.numbers()?;
        if slot == keys::LAPSED_SLOT.into() {
            let orphans = namespace.inodes.orphans()?;
            namespace.memory.sessions.keep_for(SessionId(session), orphans);
        }
    }
    Ok(())
}

/// Format 1 has no marks. Each node has had to start again, though, so one that shows the same start is a copy.
fn leave_format_1(cluster: &mut Cluster) {
    let (map, mut has_changed) = (cluster.map.clone(), false);
    for (node, entry) in map.node_ids().zip(&map.nodes) {
        if entry.boot != Boot(0) && cluster.standings[node.0 as usize].marked_through.is_none() {
            cluster.mark_down(node, map.epoch);
            cluster.map.nodes[node.0 as usize].boot.0 = entry.boot.0.saturating_add(1);
            has_changed = true;
        }
    }
    cluster.map.epoch.0 += u64::from(has_changed);
}
