//! The driver's state, and a file as it sees one.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use stripefs_layout::{Availability, Layout, Positions};
use stripefs_wire::block::Version;
use stripefs_wire::map::{ClusterMap, Duty, NodeState, Presence};
use stripefs_wire::meta::{Attributes, LeaveOut, MetaError, MetaOperation};
use stripefs_wire::node::{Annotation, LockSession};
use stripefs_wire::{Epoch, GroupId, HybridClock, NodeId, ObjectId, SessionId, Timestamp, Transport};
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep};

use crate::hedge::Hedges;
use crate::ledger::Ledger;
use crate::links::Links;
use crate::masking::BypassRequests;
use crate::mend::MENDING_BLOCKS;
use crate::row_locks::RowLocks;
use crate::session::Lease;
use crate::{Error, Maintenance, Result, Session};

const NOTICE_INTERVAL: Duration = Duration::from_millis(200);
const STATUS_PATIENCE: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug)]
pub struct File {
    pub object: ObjectId,
    pub layout: Layout,
    pub group: GroupId,
    /// The session whose hold keeps the file from being deleted. Without one, any session will do.
    pub session: Option<SessionId>,
    /// What the nodes' guards are to check.
    pub annotation: Option<Annotation>,
    /// Has the nodes sync each write as it comes, which saves a round trip if [`Driver::sync`] follows it.
    pub syncs_writes: bool,
}

impl File {
    pub fn new(attributes: &Attributes) -> Result<Self> {
        let placement = attributes.placement.ok_or(Error::Protocol("the inode has no layout".into()))?;
        let layout =
            Layout::from_spec(placement.layout).map_err(|error| Error::Protocol(error.to_string()))?;
        Ok(Self {
            object: attributes.inode,
            layout,
            group: placement.group,
            session: None,
            annotation: None,
            syncs_writes: false,
        })
    }

    /// Under a shared lock session, which only a later exclusive one ends.
    pub fn shared(self, update: LockSession) -> Self {
        Self {
            annotation: Some(Annotation { verify_shared: None, verify_exclusive: update.exclusive, update }),
            ..self
        }
    }

    /// Under an exclusive lock session, which any later one ends.
    pub fn exclusive(self, update: LockSession) -> Self {
        Self {
            annotation: Some(Annotation {
                verify_shared: Some(update.shared),
                verify_exclusive: update.exclusive,
                update,
            }),
            ..self
        }
    }

    pub(crate) fn is_exclusive(&self) -> bool {
        self.annotation.is_some_and(|annotation| annotation.verify_shared.is_some())
    }

    /// The nodes of its group, if `map` has that.
    pub fn slots<'a>(&self, map: &'a ClusterMap) -> Option<&'a [NodeId]> {
        map.group(self.group).filter(|slots| slots.len() == self.layout.width())
    }
}

/// One stripe of a file under one map.
pub(crate) struct Stripe {
    pub lease: Arc<Lease>,
    /// By position.
    pub nodes: Vec<NodeId>,
    pub check_units: usize,
}

impl Stripe {
    pub fn new(lease: Arc<Lease>, file: &File, row: u64) -> Result<Self> {
        let slots =
            file.slots(&lease.map).ok_or(Error::Protocol("the file's group is not in the map".into()))?;
        let nodes = (0..file.layout.positions())
            .map(|position| slots[file.layout.slot(file.layout.stripe_of(row), position)]);
        Ok(Self { nodes: nodes.collect(), lease, check_units: file.layout.check_units() })
    }

    pub fn presence(&self, position: usize) -> Presence {
        self.lease.map.presence(self.nodes[position], self.check_units)
    }

    /// The absent positions that are only slow.
    pub fn bypassed(&self) -> Positions {
        (0..self.nodes.len()).filter(|position| self.presence(*position).is_bypassed).collect()
    }

    /// Whether a write that did without `positions`, and all that are not up, would keep the spare that the policy asks for.
    pub fn can_spare(&self, positions: Positions) -> bool {
        let out = positions | self.positions_where(|state| state != NodeState::Up);
        out.len() + usize::from(self.lease.map.policy.min_spare) <= self.check_units
    }

    /// Whether each block of a write reaches a node that would refuse a timestamp older than the block's
    /// last. A joining node would not, since it has yet to learn what it missed.
    pub fn can_order_write(&self, written: Positions, missed: Positions) -> bool {
        let joining = written & self.positions_where(|state| state == NodeState::Joining);
        self.check_units == 0 || joining.is_empty() || (joining | missed).len() <= self.check_units
    }

    pub fn positions_where(&self, condition: impl Fn(NodeState) -> bool) -> Positions {
        (0..self.nodes.len()).filter(|position| condition(self.presence(*position).state)).collect()
    }

    pub fn absent(&self) -> Positions {
        self.positions_where(|state| state == NodeState::Down)
    }

    pub fn nodes_at(&self, positions: Positions) -> Vec<NodeId> {
        positions.iter().map(|position| self.nodes[position]).collect()
    }
}

/// The space on all nodes together, before redundancy.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    pub capacity_bytes: u64,
    pub used_bytes: u64,
}

pub struct Driver {
    pub session: Arc<Session>,
    pub(crate) links: Links,
    pub(crate) clock: Arc<HybridClock>,
    pub(crate) locks: RowLocks,
    pub(crate) ledger: Ledger,
    pub(crate) mending_blocks: Semaphore,
    pub(crate) hedges: Mutex<Hedges>,
    pub(crate) bypass_requests: BypassRequests,
    /// This client's own unsettled writes are known to be whole if they are later than this.
    trusted_after: Mutex<Timestamp>,
    /// What the metadata service has already agreed to, under the latest epoch.
    left_out: Mutex<BTreeSet<LeaveOut>>,
    /// When a call first found too many nodes down under this epoch.
    pub(crate) outage: Mutex<Option<(Epoch, Instant)>>,
}

impl Driver {
    pub fn new(transport: Arc<dyn Transport>, session: Arc<Session>) -> Arc<Self> {
        let clock = Arc::new(HybridClock::new(session.clock.clone(), session.id()));
        Arc::new(Self {
            links: Links::new(transport, session.clone(), clock.clone()),
            clock,
            session,
            locks: RowLocks::default(),
            ledger: Ledger::default(),
            mending_blocks: Semaphore::new(MENDING_BLOCKS),
            hedges: Mutex::new(Hedges::new(Instant::now())),
            bypass_requests: BypassRequests::default(),
            trusted_after: Mutex::default(),
            left_out: Mutex::default(),
            outage: Mutex::default(),
        })
    }

    /// The background work that every other method relies on. Never returns.
    pub async fn run(&self) {
        let deliver_notices = async {
            loop {
                sleep(NOTICE_INTERVAL).await;
                self.links.flush_notices().await;
            }
        };
        tokio::join!(
            self.session.keep_alive(),
            self.links.report_suspects(),
            self.settle_in_background(),
            self.mask_slow_nodes(),
            deliver_notices
        );
    }

    pub fn maintenance(&self) -> Maintenance<'_> {
        Maintenance(self)
    }

    pub(crate) fn deadline(&self) -> Instant {
        Instant::now() + self.session.patience
    }

    /// A map under which `file` may be used.
    pub(crate) async fn lease_for(&self, file: &File, deadline: Instant) -> Result<Arc<Lease>> {
        let mut lease = self.session.lease(deadline).await?;
        if file.slots(&lease.map).is_none() {
            // The file's group may be newer than our map.
            let newer = self.session.lease_where(|lease| file.slots(&lease.map).is_some());
            lease = tokio::time::timeout_at(deadline, newer).await.unwrap_or(lease);
        }
        if file.session.is_some_and(|session| session != lease.session) {
            Err(Error::Fenced)
        } else {
            Ok(lease)
        }
    }

    pub(crate) async fn stripe(&self, file: &File, row: u64, deadline: Instant) -> Result<Stripe> {
        Stripe::new(self.lease_for(file, deadline).await?, file, row)
    }

    pub(crate) fn suspected(&self, stripe: &Stripe) -> Positions {
        let is_suspected =
            |position: &usize| self.links.is_suspected(&stripe.lease.map, stripe.nodes[*position]);
        (0..stripe.nodes.len()).filter(is_suspected).collect::<Positions>() - stripe.absent()
    }

    pub(crate) fn availability(&self, stripe: &Stripe, erased: Positions) -> Availability {
        let joining = stripe.positions_where(|state| state == NodeState::Joining);
        let (unreadable, costs) =
            (joining | erased | self.suspected(stripe), self.links.costs(&stripe.nodes));
        Availability { absent: stripe.absent(), unreadable, bypassed: stripe.bypassed(), costs }
    }

    /// Whether a version may be built on and shown without first mending its rows.
    pub(crate) fn trusts(&self, version: &Version) -> bool {
        let is_own = version.written.follows_in_series(self.trusted_after());
        version.linkage.is_none() || is_own && version.run.content != stripefs_wire::block::Content::Missing
    }

    pub(crate) fn trusted_after(&self) -> Timestamp {
        Timestamp { client: self.clock.client(), ..*self.trusted_after.lock() }
    }

    /// Notes that the write with this timestamp may be torn.
    pub(crate) fn distrust(&self, timestamp: Timestamp) {
        let mut trusted_after = self.trusted_after.lock();
        *trusted_after = timestamp.max(*trusted_after);
    }

    /// Sees to it that nobody reads `positions` again until they have caught up on a write that
    /// `holders` of the stripe's nodes have. Says no if one has rejoined since the stripe's map.
    pub(crate) async fn leave_out(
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

    /// Whether a write to `file` should neither wait for nodes nor find them full.
    pub fn expects_success(&self, file: &File) -> bool {
        let map = &self.session.latest().map;
        let is_fit = |node: NodeId| map.state(node).is_readable() && !self.links.is_suspected(map, node);
        // A file that has no group yet may be given any.
        map.node_ids().filter(|node| map.duty(*node) != Duty::Retired && !is_fit(*node)).count()
            <= file.layout.check_units()
            && self.links.are_all_roomy()
    }

    /// Nodes that do not answer are taken to be like those that do.
    pub async fn usage(&self) -> Usage {
        self.links.flush_notices().await;
        let map = &self.session.latest().map;
        let peers: Vec<_> = map
            .serving()
            .filter(|node| map.state(*node) != NodeState::Down)
            .filter_map(|node| map.peer(node))
            .collect();
        let statuses: Vec<_> = join_all(peers.iter().map(|peer| self.links.status(peer, STATUS_PATIENCE)))
            .await
            .into_iter()
            .flatten()
            .collect();
        let scaled = |sum: u128| {
            (sum * map.serving().count() as u128 / statuses.len().max(1) as u128).min(u64::MAX.into()) as u64
        };
        Usage {
            capacity_bytes: scaled(statuses.iter().map(|status| u128::from(status.capacity_bytes)).sum()),
            used_bytes: scaled(
                statuses.iter().map(|status| u128::from(status.used_bytes.min(status.capacity_bytes))).sum(),
            ),
        }
    }
}
