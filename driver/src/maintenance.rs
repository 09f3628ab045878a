//! What the healer may do beyond reading and writing files.

use std::time::Duration;

use stripefs_wire::block::Rows;
use stripefs_wire::map::{ClusterMap, Move};
use stripefs_wire::node::{Answer, NodeStatus, Operation, Route};
use stripefs_wire::{Epoch, NodeId, ObjectId, Peer};

use crate::driver::Stripe;
use crate::mend::Depth;
use crate::{Driver, Error, File, Holdings, Result};

pub struct Maintenance<'a>(pub(crate) &'a Driver);

impl Maintenance<'_> {
    /// Asks a node how it is, in whatever state the map has it.
    pub async fn status(&self, peer: &Peer, patience: Duration) -> Option<NodeStatus> {
        self.0.links.status(peer, patience).await
    }

    /// Calls a node, in whatever state the map has it.
    pub async fn call(
        &self,
        peer: &Peer,
        node: NodeId,
        route: Route,
        operation: Operation,
    ) -> Result<Answer> {
        self.0.links.call_at(peer, node, route, operation).await.map_err(|_| Error::Unavailable)
    }

    /// Waits until the driver has the map of `epoch`, or a later one.
    pub async fn await_map(&self, epoch: Epoch) {
        self.0.session.lease_where(|lease| lease.map.epoch >= epoch).await;
    }

    /// `None` if it has been deleted.
    pub async fn file(&self, object: ObjectId) -> Result<Option<File>> {
        self.0.file(object).await
    }

    /// Keeps the bands whose mend can now reach `node`. Says whether that is bypassed in the map that decided.
    pub async fn retain_mendable(&self, bands: &mut Vec<(File, Rows)>, node: NodeId) -> Result<bool> {
        let lease = self.0.session.lease(self.0.deadline()).await?;
        bands.retain(|(file, rows)| {
            Stripe::new(lease.clone(), file, rows.start).is_ok_and(|stripe| {
                stripe.absent().len() <= file.layout.check_units()
                    && !stripe.nodes_at(stripe.bypassed()).contains(&node)
            })
        });
        Ok(lease.map.is_bypassed(node))
    }

    /// Each band lies in one stripe.
    pub async fn mend(&self, bands: Vec<(File, Rows)>) -> Result<()> {
        self.0.mend_all(bands, Depth::Versions, self.0.deadline()).await.map(drop)
    }

    /// Asks enough of the file's nodes to account for every stripe.
    pub async fn holdings(&self, file: &File, rows: Rows) -> Result<Holdings> {
        self.0.holdings(file, rows).await
    }

    /// One try at the same. `nodes` has the node to ask for each slot, if any.
    pub async fn holdings_on(
        &self,
        map: &ClusterMap,
        file: &File,
        rows: Rows,
        nodes: Vec<Option<NodeId>>,
    ) -> Result<Holdings> {
        self.0.ask_holdings(map, file, rows, nodes).await.map_err(|_| Error::Unavailable)
    }

    /// Copies a slot's part of `rows`, which lie in one stripe, to its new node.
    pub async fn copy(&self, file: &File, rows: Rows, moving: Move) -> Result<()> {
        self.0.copy(file, rows, moving).await
    }

    /// Makes the copies that `moves` have been given durable.
    pub async fn sync_copies(&self, map: &ClusterMap, moves: &[Move]) -> Result<()> {
        let targets = moves.iter().map(|moving| (moving.to, Vec::new())).collect();
        self.0.sync_nodes(map, targets).await.map_err(|_| Error::Unavailable)
    }

    /// Finishes a log's last transaction, aborts any that may follow it, and deletes it.
    pub async fn retire_log(&self, log: ObjectId) -> Result<()> {
        self.0.retire_log(log).await
    }
}
