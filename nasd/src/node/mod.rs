//! The node as a service: its state, its start, and the door that requests come through.

mod admin;
mod changes;
mod disk;
mod load;
mod locks;
mod peers;
mod read;
mod rewinding;
mod upkeep;
mod validate;
mod write;

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use stripefs_cache::{GlobalCache, Gossip};
use stripefs_kv::disk::Volume;
use stripefs_kv::{Format, Logging, Owner, Settings, StorageError, Store};
use stripefs_wire::block::BLOCK_BYTES;
use stripefs_wire::map::Roster;
use stripefs_wire::masking::{Masking, Report};
use stripefs_wire::node::{Answer, CacheStatus, NodeReply, NodeRequest, Operation, Refusal, Route, Served};
use stripefs_wire::{
    Boot, Caller, Clock, ClusterId, Epoch, Frame, FrameError, Identity, Latest, Message, NodeId, Serial,
    Service, Timestamp,
};
use tokio::sync::Notify;
use tokio::time::Instant;

use self::load::Via;
use crate::DiskProfile;
use crate::credits::Credits;
use crate::lock_manager::{Lock, LockManager};
use crate::ordering::Ordering;
use crate::store::{self, Backups, Copies, Index, Marks, NodeRecord, Segments, Txn};

const INDEX_FORMAT: Format = Format { magic: *b"SFSNODEX", version: 2 };

/// The log of a real node. A larger one folds more writes together, and takes about 100 bytes of memory a block.
pub const LOG_BYTES: u64 = 512 << 20;

type Outcome<T = Answer> = Result<T, Refusal>;

#[derive(Clone, Copy, Debug)]
pub struct NodeConfig {
    pub cluster: ClusterId,
    pub id: NodeId,

    pub masking: Masking,
    pub cache_bytes: u64,
    /// The host's free space may set a lower limit.
    pub capacity_bytes: u64,
    /// How many nodes draw on the same host filesystem.
    pub host_sharers: u64,
    pub disk: DiskProfile,
    pub checkpoint_bytes: u64,
    /// The most that awaits folding. A node that is short of room allows less.
    pub log_bytes: u64,
}

impl NodeConfig {
    fn store_settings(&self) -> Settings {
        let owner = Owner { cluster: self.cluster.0, member: self.id.0.into() };
        Settings {
            format: INDEX_FORMAT,
            owner,
            logging: Logging::AtSync,
            checkpoint_bytes: self.checkpoint_bytes,
        }
    }
}

pub struct Node {
    config: NodeConfig,
    clock: Arc<dyn Clock>,
    volume: Arc<dyn Volume>,
    store: Arc<Store>,
    disk: disk::Disk,
    backups: Arc<Backups>,
    state: Mutex<State>,
    promise_ended: Notify,
    unlocked: Notify,
    /// Rung when the cache has something for a peer.
    has_deliveries: Notify,
    /// Rung by work and by news, which end the long periods of an idle node.
    stirred: Notify,
    roster: Latest<Arc<Roster>>,
}

struct State {
    index: Index,
    ordering: Ordering,
    locks: LockManager,
    /// No timestamp that has been accepted is later, in this start or an earlier one.
    newest_nanos: u64,
    credits: Credits,
    epoch: Epoch,
    record: NodeRecord,
    marks: Marks,
    /// The record's ceiling as far as it is durable.
    synced_ceiling_nanos: u64,
    /// Reads under way, counted by the commit they saw. Blocks freed since must stay as they are.
    readers: BTreeMap<u64, usize>,
    capacity_blocks: u64,
    size_bytes: u64,
    most_log_blocks: u64,
    changes: changes::Changes,
    failure: Option<String>,
    gossip: Gossip,
    /// What every reply tells its client.
    slow_nodes: Vec<(NodeId, u16)>,
    slow_since: Option<Instant>,
    /// The latest stretch of time in which clients have found the node slow.
    complaints: Option<std::ops::Range<Instant>>,
    cache_counts: CacheStatus,
    served: Served,
    client_requests: u64,
    repaired_blocks: u64,
}

impl Node {
    /// Makes an empty store. Its starts are numbered from after `boot`.
    pub async fn create(
        volume: Arc<dyn Volume>,
        config: &NodeConfig,
        salt: u32,
        boot: Boot,
    ) -> store::Result<()> {
        Segments::create(&*volume, config.store_settings().owner)?;
        Store::create(&*volume, config.store_settings(), salt)?;
        let store = Store::open(volume, config.store_settings())?;
        {
            let mut txn = store.begin()?;
            NodeRecord { boot, ceiling_nanos: 0 }.save(&mut *txn);
            txn.commit()?;
        }
        store.sync(|| Ok(())).await
    }

    /// Checks that the store is this node's and that this release can read it. Changes nothing.
    pub fn check_labels(volume: Arc<dyn Volume>, config: &NodeConfig) -> store::Result<()> {
        Store::check_labels(&*volume, config.store_settings())?;
        Segments::open(volume, config.store_settings().owner, 0).map(drop)
    }

    pub async fn open(
        volume: Arc<dyn Volume>,
        config: NodeConfig,
        clock: Arc<dyn Clock>,
    ) -> store::Result<Arc<Self>> {
        Self::check_labels(volume.clone(), &config)?;
        let store = Store::open(volume.clone(), config.store_settings())?;
        let (index, segments, record, marks, roster) = {
            let (sequence, mut txn) = (store.sequence(), store.begin()?);
            let index = Index::load(
                &*txn,
                GlobalCache::new(config.id, config.masking, config.cache_bytes),
                Segments::end_address(&*volume)?,
            )?;
            let segments = Arc::new(Segments::open(
                volume.clone(),
                config.store_settings().owner,
                index.space.frontier(),
            )?);
            Copies::restore(&mut *txn, &segments, index.space.frontier())?;
            let mut record = NodeRecord::load(&*txn)?;
            let exhausted = StorageError::Damaged("the count of starts is impossibly high".into());
            record.boot.0 = record.boot.0.checked_add(1).ok_or(exhausted)?;
            record.save(&mut *txn);
            let (marks, roster) =
                (Marks::begin(&mut *txn, record.boot, sequence)?, store::load_roster(&*txn)?);
            txn.commit()?;
            (index, segments, record, marks, roster)
        };
        let restored = segments.clone();
        store.sync(move || restored.sync()).await?;
        let state = State {
            index,
            ordering: Ordering::new(Timestamp { nanos: record.ceiling_nanos, ..Timestamp::MAX }),
            locks: LockManager::default(),
            newest_nanos: record.ceiling_nanos,
            credits: Credits::default(),
            epoch: Epoch(0),
            record,
            marks,
            synced_ceiling_nanos: record.ceiling_nanos,
            readers: BTreeMap::new(),
            capacity_blocks: 0,
            size_bytes: 0,
            most_log_blocks: config.log_bytes / BLOCK_BYTES as u64,
            changes: changes::Changes::default(),
            failure: None,
            gossip: Gossip::new(
                Report { node: config.id, serial: (record.boot, 0), ..Report::default() },
                roster.addresses.len() as u32,
            ),
            slow_nodes: Vec::new(),
            slow_since: None,
            complaints: None,
            cache_counts: CacheStatus::default(),
            served: Served::default(),
            client_requests: 0,
            repaired_blocks: 0,
        };
        let disk = disk::Disk::new(volume.clone(), segments, config.disk, config.masking);
        let (state, promise_ended, has_deliveries) = (Mutex::new(state), Notify::new(), Notify::new());
        let backups = Arc::new(Backups::new(volume.clone(), config.store_settings().owner));
        let node = Self {
            backups,
            config,
            clock,
            volume,
            store,
            disk,
            state,
            promise_ended,
            unlocked: Notify::new(),
            stirred: Notify::new(),
            has_deliveries,
            roster: Latest::new(Arc::new(roster)),
        };
        node.measure_capacity()?;
        Ok(Arc::new(node))
    }

    async fn answer(&self, caller: Caller, request: NodeRequest) -> Outcome {
        validate::request(&request)?;
        if !validate::is_allowed(caller.identity, &request) {
            return Err(Refusal::Forbidden);
        }
        let route = {
            let mut state = self.state.lock();
            let route = match request.route {
                Some(route) if route.boot != state.record.boot => return Err(Refusal::Restarted),
                Some(route) => route,
                None if validate::needs_route(&request) => return Err(Refusal::Invalid("no route".into())),
                None => Route { epoch: state.epoch, boot: state.record.boot },
            };
            if validate::needs_current_store(&request) && self.is_rewound(&mut state, request.seen)? {
                return Err(Refusal::Rewound);
            }
            state.index.ages_holes |= route.epoch > state.epoch;
            state.epoch = state.epoch.max(route.epoch);
            state.client_requests +=
                u64::from(caller.identity == Identity::Client && request.operation.cost().is_some());
            if request.has_notices() {
                self.transact(&mut state, |index, txn| {
                    request.secured.iter().try_for_each(|notice| index.secure(txn, *notice))?;
                    request.settled.iter().try_for_each(|notice| index.settle(txn, *notice))
                })?;
            }
            route
        };
        match request.operation {
            Operation::Read(access) => self.read(route, access, None, Via::AnyCache).await,
            Operation::ReadHere(access) => self.read(route, access, None, Via::OwnCache).await,
            Operation::ReadAndPreWrite(access, room) => {
                self.read(route, access, Some(room), Via::AnyCache).await
            }
            Operation::ReadCached { owner, runs } => Ok(self.read_hosted(owner, runs)),
            Operation::PreWrite(access, room) => self.pre_write(route, access, room).await,
            Operation::Inspect(access) => self.inspect(route, access).await,
            Operation::Describe(access) => self.describe(route, access).await,
            Operation::Log(write) => self.log(route, write).await,
            Operation::WriteBlind(write) => self.write_blind(route, write).await,
            Operation::Fetch { object, versions } => self.fetch(object, &versions).await,
            Operation::FetchSpares { object, versions } => self.fetch_spares(object, &versions).await,
            Operation::Write { object, timestamp, linkage, runs, stand_in, syncs, label } => {
                let answer = self.write(object, timestamp, (linkage, None), (runs, stand_in), label).await?;
                if syncs { self.sync().await.map(|()| answer) } else { Ok(answer) }
            }
            Operation::Release { object, timestamp } => self.release(object, timestamp),
            Operation::Sync { missed } => self.record_and_sync(route, &missed).await,
            Operation::Survey { access, limit } => self.survey(route, access, limit),
            Operation::Notify => Ok(Answer::Done),
            Operation::Confirm => self.state.lock().check_epoch(route).map(|()| Answer::Done),
            Operation::Lock { object, rows, timestamp, is_exclusive } => {
                self.lock(Lock { object, rows, timestamp, is_exclusive }).await
            }
            Operation::Unlock(timestamp) => Ok(self.unlock(timestamp)),
            Operation::Probe { seems_slow } => Ok(self.note_probe(seems_slow)),
            Operation::Peer(operation) => self.answer_peer(caller.identity, operation),
            Operation::Status => Ok(Answer::Status(Box::new(self.status(request.seen)))),
            Operation::Admin(operation) => Box::pin(self.administer(route, operation)).await,
        }
    }

    /// Runs one transaction. After an error memory may not match the disk, so the node stops.
    fn transact<T>(
        &self,
        state: &mut State,
        work: impl FnOnce(&mut Index, &mut Txn) -> store::Result<T>,
    ) -> Outcome<T> {
        self.transact_on(state, |state, txn| work(&mut state.index, txn))
    }

    /// The same, for work on more than the index.
    fn transact_on<T>(
        &self,
        state: &mut State,
        work: impl FnOnce(&mut State, &mut Txn) -> store::Result<T>,
    ) -> Outcome<T> {
        state.check_health()?;
        let attempt = || {
            let mut txn = self.store.begin()?;
            let result = work(state, &mut *txn)?;
            txn.commit()?;
            state.index.space.committed(self.store.sequence());
            Ok(result)
        };
        attempt().map_err(|error| state.fail(&error))
    }

    /// Ends any injected fault, and syncs.
    pub async fn stop(&self) -> Result<(), Refusal> {
        self.disk.model.lock().clear_faults();
        self.transact(&mut self.state.lock(), |index, txn| index.copies.drop_all(txn, &self.disk.segments))?;
        self.sync().await
    }

    /// Makes everything that has been acknowledged durable.
    async fn sync(&self) -> Outcome<()> {
        self.state.lock().check_health()?;
        let synced = self.disk.sync(&self.store).await;
        let mut state = self.state.lock();
        synced.map_err(|error| state.disk_refusal(error))?;
        state.release_space(self.store.synced_sequence());
        Ok(())
    }
}

impl State {
    fn check_health(&self) -> Outcome<()> {
        self.failure.clone().map_or(Ok(()), |cause| Err(Refusal::Failed(cause)))
    }

    fn check_epoch(&self, route: Route) -> Outcome<()> {
        if route.epoch < self.epoch { Err(Refusal::OldEpoch(self.epoch)) } else { Ok(()) }
    }

    fn fail(&mut self, error: &StorageError) -> Refusal {
        let cause = self.failure.get_or_insert_with(|| {
            tracing::error!(
                "The store has failed, so this node acknowledges nothing until it is restarted: {error}."
            );
            error.to_string()
        });
        Refusal::Failed(cause.clone())
    }

    fn disk_refusal(&mut self, error: disk::DiskError) -> Refusal {
        match error {
            disk::DiskError::Modelled => Refusal::Failed(error.to_string()),
            disk::DiskError::Real(error) => self.fail(&error),
        }
    }

    fn release_space(&mut self, synced_sequence: u64) {
        let oldest_reader = self.readers.keys().next().copied().unwrap_or(u64::MAX);
        self.index.space.release_through(synced_sequence.min(oldest_reader));
    }
}

impl Service for Node {
    fn handle(
        self: Arc<Self>,
        caller: Caller,
        request: Frame,
    ) -> BoxFuture<'static, Result<Frame, FrameError>> {
        Box::pin(async move {
            let (arrived, mut moved_bytes) = (Instant::now(), request.bulk_bytes());
            let request = NodeRequest::from_frame(request)?;
            let cost = request.operation.cost();
            if cost.is_some() {
                self.stirred.notify_one();
            }
            let is_admitted = cost
                .is_none_or(|(lane, bytes)| self.state.lock().credits.admit(caller.connection, lane, bytes));
            let result = if is_admitted { self.answer(caller, request).await } else { Err(Refusal::Busy) };

            let mut reply = NodeReply {
                credit_bytes: 0,
                slow_nodes: Vec::new(),
                newest_nanos: 0,
                is_roomy: false,
                log_share: 0,
                result,
            };
            moved_bytes += reply.bulk_parts().iter().map(|(_, length)| length).sum::<usize>();
            let mut state = self.state.lock();
            if let Some((lane, bytes)) = cost.filter(|_| is_admitted) {
                state.credits.release(caller.connection, lane, bytes);
            }
            if moved_bytes > 0 && is_admitted {
                state.served.requests += 1;
                state.served.bytes += moved_bytes as u64;
                state.served.micros += arrived.elapsed().as_micros() as u64;
            }
            if state.index.cache.has_deliveries() {
                self.has_deliveries.notify_one();
            }
            reply.credit_bytes = state.credits.grant(self.disk.perceived_bandwidth());
            reply.slow_nodes.clone_from(&state.slow_nodes);
            (reply.newest_nanos, reply.is_roomy) = (state.newest_nanos, state.is_roomy());
            reply.log_share = state.log_share();
            drop(state);
            reply.to_frame()
        })
    }

    fn is_revoked(&self, certificate: Serial) -> bool {
        self.roster.get().revoked.binary_search(&certificate).is_ok()
    }
}

#[cfg(test)]
mod tests;
