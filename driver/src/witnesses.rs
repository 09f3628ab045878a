//! Doing without a node: having others named as its witnesses, and making what they hold durable.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures_util::future::join_all;
use parking_lot::Mutex;
use stripefs_layout::Positions;
use stripefs_wire::NodeId;
use stripefs_wire::map::ClusterMap;
use stripefs_wire::meta::{LeaveOut, MetaError, MetaOperation};
use stripefs_wire::node::{MAX_LIST_ENTRIES, Missed, Operation};

use crate::failure::Failure;
use crate::file::File;
use crate::links::Links;
use crate::session::Session;
use crate::stripe::Stripe;
use crate::{Error, Result};

/// What to record on each node before it syncs.
pub(crate) type SyncRequests = BTreeMap<NodeId, Vec<Missed>>;

pub(crate) struct Witnesses {
    session: Arc<Session>,
    links: Arc<Links>,
    /// What the metadata service has already agreed to, under the latest epoch.
    left_out: Mutex<BTreeSet<LeaveOut>>,
}

impl Witnesses {
    pub fn new(session: Arc<Session>, links: Arc<Links>) -> Self {
        Self { session, links, left_out: Mutex::default() }
    }

    /// Sees to it that nobody reads `positions` again until they have caught up on a write that
    /// `holders` of the stripe's nodes have. Says no if one has rejoined since the stripe's map.
    pub async fn leave_out(
        &self,
        file: &File,
        stripe: &Stripe,
        positions: Positions,
        holders: usize,
    ) -> Result<bool> {
        for node in stripe.nodes_at(positions) {
            let mut witnesses = stripe.nodes_at(file.layout.all_positions() - stripe.absent() - positions);
            witnesses.sort_unstable();
            let (epoch, copies) = (stripe.lease.map.epoch, holders as u8);
            let request = LeaveOut { node, epoch, witnesses, copies };
            if !self.left_out.lock().contains(&request) {
                match self.session.call(MetaOperation::LeaveOut(request.clone())).await {
                    Err(Error::Meta(MetaError::OldMap)) => return Ok(false),
                    answer => answer?,
                };
                let mut left_out = self.left_out.lock();
                left_out.retain(|older| older.epoch >= epoch);
                left_out.insert(request);
            }
        }
        Ok(true)
    }

    pub async fn sync_nodes(
        &self,
        map: &ClusterMap,
        requests: SyncRequests,
    ) -> std::result::Result<(), Vec<Failure>> {
        let sync = async |(node, mut missed): (NodeId, Vec<Missed>)| loop {
            let page = missed.split_off(missed.len().saturating_sub(MAX_LIST_ENTRIES));
            if let Err(error) = self.links.call(map, node, 0, Operation::Sync { missed: page }).await {
                return Some(error.into());
            } else if missed.is_empty() {
                return None;
            }
        };
        let failures: Vec<Failure> =
            join_all(requests.into_iter().map(sync)).await.into_iter().flatten().collect();
        if failures.is_empty() { Ok(()) } else { Err(failures) }
    }
}
