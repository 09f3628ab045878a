//! What the healer may do beyond reading and writing files.

use std::sync::Arc;
use std::time::Duration;

use stripefs_wire::block::Rows;
use stripefs_wire::health::{Damage, Inspection};
use stripefs_wire::map::{ClusterMap, Move};
use stripefs_wire::marks::Mark;
use stripefs_wire::node::{NodeStatus, Route};
use stripefs_wire::node_calls::NodeCall;
use stripefs_wire::{Call, Epoch, NodeId, ObjectId, Peer, Timestamp};

use crate::copy::Copier;
use crate::file::File;
use crate::links::Links;
use crate::mend::{Depth, Mender};
use crate::redo::recovery::Recovery;
use crate::retry::Retries;
use crate::session::Session;
use crate::stripe::Stripe;
use crate::survey::{Holdings, Surveyor};
use crate::witnesses::Witnesses;
use crate::{Error, Result};

/// What a mend could not put together.
#[derive(Clone, Debug, Default)]
pub struct Unmended {
    /// Every node of their stripes was there.
    pub lost: Vec<Inspection>,
    /// Nodes that are away may have what some rows need.
    pub awaits_nodes: bool,
}

pub struct Maintenance {
    pub(crate) session: Arc<Session>,
    pub(crate) links: Arc<Links>,
    pub(crate) retries: Arc<Retries>,
    pub(crate) witnesses: Arc<Witnesses>,
    pub(crate) mender: Arc<Mender>,
    pub(crate) surveyor: Arc<Surveyor>,
    pub(crate) copier: Arc<Copier>,
    pub(crate) recovery: Arc<Recovery>,
}

impl Maintenance {
    /// Asks a node how it is, in whatever state the map has it.
    pub async fn status(&self, peer: &Peer, seen: Option<Mark>, patience: Duration) -> Option<NodeStatus> {
        self.links.status(peer, seen, patience).await
    }

    /// Calls a node, in whatever state the map has it.
    pub async fn call<T>(
        &self,
        peer: &Peer,
        node: NodeId,
        route: Route,
        call: impl Into<NodeCall<T>>,
    ) -> Result<T> {
        let Call { request, reader } = call.into();
        let answer = self.links.send_at(peer, node, route, request).await;
        Ok(reader.read(answer.map_err(|_| Error::Unavailable)?)?)
    }

    /// Later than every timestamp that the nodes had accepted when they last answered.
    pub fn next_timestamp(&self) -> Timestamp {
        self.links.next_timestamp()
    }

    /// Waits until the driver has the map of `epoch`, or a later one.
    pub async fn await_map(&self, epoch: Epoch) {
        self.session.lease_where(|lease| lease.map.epoch >= epoch).await;
    }

    /// `None` if it has been deleted.
    pub async fn file(&self, object: ObjectId) -> Result<Option<File>> {
        File::find(&self.session, object).await
    }

    /// Keeps the bands whose mend can now reach `node`. Says whether that is bypassed in the map that decided.
    pub async fn retain_mendable(&self, bands: &mut Vec<(File, Rows)>, node: NodeId) -> Result<bool> {
        let lease = self.session.lease(self.retries.deadline()).await?;
        bands.retain(|(file, rows)| {
            Stripe::new(lease.clone(), file, rows.start).is_ok_and(|stripe| {
                stripe.absent().len() <= file.layout.check_units()
                    && !stripe.nodes_at(stripe.bypassed()).contains(&node)
            })
        });
        Ok(lease.map.is_bypassed(node))
    }

    /// Each band lies in one stripe.
    pub async fn mend(&self, bands: Vec<(File, Rows)>) -> Result<Unmended> {
        let mut unmended = Unmended::default();
        let reports = self.mender.mend_all(bands.clone(), Depth::Versions, self.retries.deadline()).await?;
        for ((file, rows), report) in bands.into_iter().zip(reports) {
            match report.damage(&file, rows, true) {
                damage @ Some(Damage { is_beyond_repair: true, .. }) => {
                    unmended.lost.push(Inspection { file: file.object, checked: None, damage })
                }
                damage => unmended.awaits_nodes |= damage.is_some(),
            }
        }
        Ok(unmended)
    }

    /// Asks enough of the file's nodes to account for every stripe.
    pub async fn holdings(&self, file: &File, rows: Rows) -> Result<Holdings> {
        self.surveyor.holdings(file, rows).await
    }

    /// One try at the same. `nodes` has the node to ask for each slot, if any.
    pub async fn holdings_on(
        &self,
        map: &ClusterMap,
        file: &File,
        rows: Rows,
        nodes: Vec<Option<NodeId>>,
    ) -> Result<Holdings> {
        self.surveyor.ask_holdings(map, file, rows, nodes).await.map_err(|_| Error::Unavailable)
    }

    /// Copies a slot's part of `rows`, which lie in one stripe, to its new node.
    pub async fn copy(&self, file: &File, rows: Rows, moving: Move) -> Result<()> {
        self.copier.copy(file, rows, moving).await
    }

    /// Makes the copies that `moves` have been given durable.
    pub async fn sync_copies(&self, map: &ClusterMap, moves: &[Move]) -> Result<()> {
        let targets = moves.iter().map(|moving| (moving.to, Vec::new())).collect();
        self.witnesses.sync_nodes(map, targets).await.map_err(|_| Error::Unavailable)
    }

    /// Finishes a log's last transaction, aborts any that may follow it, and deletes it.
    pub async fn retire_log(&self, log: ObjectId) -> Result<()> {
        self.recovery.retire_log(log).await
    }
}
