//! The store's own history, and asking the nodes whether it is an old copy before it is changed.

use std::collections::BTreeMap;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use stripefs_kv::{History, Key, Records};
use stripefs_wire::marks::Mark;
use stripefs_wire::meta::MetaError;
use stripefs_wire::node_calls::ask_status;
use stripefs_wire::safeguard::Safeguard;
use stripefs_wire::{NodeId, Transport};

use crate::counts::MAX_COUNT;
use crate::{Cluster, Engine, Result, Txn, keys};

pub const HISTORY: History = History(keys::HISTORY);
/// More starts than any history will see.
const STARTS_PER_HISTORY: u64 = 1 << 32;
/// A node that is slower is compared when it answers, and is given no order until then.
const OPENING_PATIENCE: Duration = Duration::from_secs(2);

/// Where to begin a history that is past all of the one which had `start`.
pub fn next_history(start: u64) -> u64 {
    start.min(MAX_COUNT / 2) + STARTS_PER_HISTORY
}

pub fn node_key(table: u8, node: NodeId) -> Key {
    Key::table(table).number(node.0.into())
}

pub fn load_node_marks(txn: &Txn, table: u8) -> Result<BTreeMap<NodeId, Mark>> {
    let entry = |(key, mark): (Key, Mark)| Ok((NodeId(key.numbers::<1>()?[0] as u32), mark));
    txn.load_range(Key::table(table).prefixed(), usize::MAX)?.into_iter().map(entry).collect()
}

/// Fails if `node` remembers the metadata in a state that this store has never had.
pub fn check_seen(engine: &dyn Engine, node: NodeId, seen: Option<Mark>) -> Result<()> {
    let Some(seen) = seen.filter(|_| Safeguard::MetadataMarks.is_on()) else { return Ok(()) };
    let sequence = engine.sequence();
    if HISTORY.has_been_at(&*engine.begin()?, seen, sequence)? {
        Ok(())
    } else {
        Err(MetaError::Rewound(node))
    }
}

/// Changes nothing. `addresses` are as for [`crate::Meta::open`].
pub async fn check_not_rewound(
    engine: &dyn Engine,
    addresses: &[String],
    transport: &dyn Transport,
) -> Result<()> {
    let mut cluster = Cluster::load(&*engine.begin()?)?;
    cluster.set_addresses(addresses);
    let ask = async |(node, peer)| (node, ask_status(transport, &peer, None, OPENING_PATIENCE).await);
    // A node that has never joined may not be running yet.
    let members = cluster.map.node_ids().filter(|node| cluster.map.nodes[node.0 as usize].boot.0 > 0);
    let mut answers = FuturesUnordered::from_iter(
        members.filter_map(|node| Some((node, cluster.map.peer(node)?))).map(ask),
    );
    let mut wanted = answers.len() / 2 + 1;
    while wanted > 0
        && let Some((node, status)) = answers.next().await
    {
        if let Some(status) = status {
            check_seen(engine, node, status.metadata_mark)?;
            wanted -= 1;
        }
    }
    Ok(())
}
