//! A client's session with the metadata service: its lease on the cluster map, and its requests.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use stripefs_wire::map::ClusterMap;
use stripefs_wire::marks::Mark;
use stripefs_wire::meta::{
    Attributes, BATCH_SLOT, Change, Hold, LEASE, MetaAnswer, MetaError, MetaOperation, MetaReply,
    MetaRequest, SessionKind, TICKET_SLOTS, Ticket, Time,
};
use stripefs_wire::meta_calls::{self, ChangeCall, MetaCall};
use stripefs_wire::sharing::{FileLock, Recall};
use stripefs_wire::sites::Durability;
use stripefs_wire::{Call, CallError, Clock, Epoch, Latest, NodeId, ObjectId, Peer, SessionId, Transport};
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use crate::{Error, Result};

/// How long a call goes on trying before it fails.
pub const DEFAULT_PATIENCE: Duration = Duration::from_secs(30);
/// Longer than the service holds any request back.
const CALL_PATIENCE: Duration = Duration::from_secs(15);
const WATCH_PATIENCE: Duration = Duration::from_secs(4);
const RETRY_PAUSE: Duration = Duration::from_millis(50);
const HOLDS_PER_REQUEST: usize = 1024;

/// A map that may be acted on for a while.
#[derive(Clone, Debug)]
pub(crate) struct Lease {
    pub session: SessionId,
    pub map: ClusterMap,
    mounts: u32,
    sites: Option<Durability>,
    marks: BTreeMap<NodeId, Mark>,
    /// By both clocks: the steady one stands still while the machine sleeps.
    ends: (Instant, u64),
}

/// Gives up the rights that a restarted service no longer knows of, and returns the locks to tell it of.
type Declarer = Box<dyn Fn() -> BoxFuture<'static, Result<Vec<FileLock>>> + Send + Sync>;

pub struct Session {
    declarer: OnceLock<Declarer>,
    transport: Arc<dyn Transport>,
    peer: Peer,
    kind: SessionKind,
    pub(crate) clock: Arc<dyn Clock>,
    pub patience: Duration,
    lease: Latest<Arc<Lease>>,
    slots: Semaphore,
    state: Mutex<State>,
}

struct State {
    free_slots: Vec<u8>,
    last_number: u64,
    has_ended: bool,
    unclosed: Vec<Hold>,
    /// What to tell the service if it restarts.
    holds: BTreeMap<ObjectId, u64>,
    /// By session and slot: the last change that was acknowledged, unless a sync has followed it.
    unsynced: BTreeMap<(SessionId, u8), u64>,
}

impl State {
    fn unsynced_in(&self, session: SessionId) -> Vec<Ticket> {
        let tickets = self.unsynced.range((session, 0)..=(session, u8::MAX));
        tickets.map(|(&(_, slot), &sequence)| Ticket { slot, sequence }).collect()
    }
}

/// One request to the metadata service, tried once.
pub async fn ask_meta<T>(
    transport: &dyn Transport,
    peer: &Peer,
    session: SessionId,
    call: impl Into<MetaCall<T>>,
    patience: Duration,
) -> Result<T> {
    exchange(
        transport,
        peer,
        call.into().map_request(|operation| MetaRequest::new(session, operation)),
        patience,
    )
    .await
}

async fn exchange<T>(
    transport: &dyn Transport,
    peer: &Peer,
    Call { mut request, reader }: Call<MetaRequest, MetaAnswer, T>,
    patience: Duration,
) -> Result<T> {
    let reply: MetaReply =
        stripefs_wire::call(transport, peer, &mut request, patience).await.map_err(Error::MetaUnavailable)?;
    Ok(reader.read(reply?)?)
}

/// Repeats `ask` for `patience` while the service is away. It must be safe to carry out twice.
pub async fn until_reached<T, F>(patience: Duration, ask: impl Fn() -> F) -> Result<T>
where
    F: Future<Output = Result<T>>,
{
    let deadline = Instant::now() + patience;
    loop {
        match ask().await {
            Err(error) if error.is_meta_away() && Instant::now() < deadline => sleep(RETRY_PAUSE).await,
            answer => return answer,
        }
    }
}

impl Session {
    /// The session lasts while [`crate::Driver::run`] is polled.
    pub async fn start(
        transport: Arc<dyn Transport>,
        peer: Peer,
        kind: SessionKind,
        clock: Arc<dyn Clock>,
        patience: Duration,
    ) -> Result<Arc<Self>> {
        let lapsed = Lease {
            session: SessionId(0),
            map: ClusterMap::default(),
            mounts: 0,
            sites: None,
            marks: BTreeMap::new(),
            ends: (Instant::now(), 0),
        };
        let state = State {
            free_slots: (0..TICKET_SLOTS).collect(),
            last_number: 0,
            has_ended: false,
            unclosed: Vec::new(),
            holds: BTreeMap::new(),
            unsynced: BTreeMap::new(),
        };
        let (lease, slots) = (Latest::new(Arc::new(lapsed)), Semaphore::new(TICKET_SLOTS.into()));
        let session = Self {
            declarer: OnceLock::new(),
            transport,
            peer,
            kind,
            clock,
            patience,
            lease,
            slots,
            state: Mutex::new(state),
        };
        until_reached(patience, || session.begin()).await?;
        Ok(Arc::new(session))
    }

    async fn ask<T>(
        &self,
        session: SessionId,
        call: impl Into<MetaCall<T>>,
        patience: Duration,
    ) -> Result<T> {
        let (call, after) = (call.into(), self.state.lock().unsynced_in(session));
        let (ticket, synced) = match call.request {
            MetaOperation::Change(ticket, ..) => (Some(ticket), Vec::new()),
            MetaOperation::Batch(sequence, _) => (Some(Ticket { slot: BATCH_SLOT, sequence }), Vec::new()),
            MetaOperation::Sync => (None, after.clone()),
            _ => (None, Vec::new()),
        };
        let call = call.map_request(|operation| MetaRequest { session, operation, after });
        let answer = exchange(&*self.transport, &self.peer, call, patience).await;
        if answer.is_ok() && (ticket.is_some() || !synced.is_empty()) {
            let unsynced = &mut self.state.lock().unsynced;
            unsynced.extend(ticket.map(|ticket| ((session, ticket.slot), ticket.sequence)));
            for ticket in synced {
                if unsynced.get(&(session, ticket.slot)) == Some(&ticket.sequence) {
                    unsynced.remove(&(session, ticket.slot));
                }
            }
        }
        if matches!(answer, Err(Error::Meta(MetaError::Expired))) && !self.state.lock().has_ended {
            // A site's dismissal ends sessions early. What comes next must wait for the successor.
            self.lease.update(|lease| {
                if lease.session == session {
                    Arc::make_mut(lease).ends = (Instant::now(), 0);
                }
            });
        }
        answer
    }

    async fn begin(&self) -> Result<()> {
        let id = self.ask(SessionId(0), meta_calls::start(self.kind), CALL_PATIENCE).await?;
        {
            let state = &mut *self.state.lock();
            state.holds.clear();
            state.unsynced.clear();
        }
        self.renew(id, Epoch(0), u32::MAX).await
    }

    async fn renew(&self, session: SessionId, epoch: Epoch, mounts: u32) -> Result<()> {
        let ends = (Instant::now() + LEASE, self.clock.unix_nanos() + LEASE.as_nanos() as u64);
        let view = self.ask(session, meta_calls::watch(epoch, mounts), WATCH_PATIENCE).await?;
        self.transport.revoke(&view.map.revoked);
        self.lease.set(Arc::new(Lease {
            session,
            map: view.map,
            mounts: view.mounts,
            sites: view.sites,
            marks: view.marks,
            ends,
        }));
        if view.wants_open_files { self.redeclare(session).await } else { Ok(()) }
    }

    /// `declarer` is asked after each restart of the service. It must be safe to drop.
    pub fn set_declarer(&self, declarer: Declarer) {
        self.declarer.get_or_init(|| declarer);
    }

    async fn redeclare(&self, session: SessionId) -> Result<()> {
        let locks = match self.declarer.get() {
            Some(declarer) => {
                timeout(WATCH_PATIENCE, declarer()).await.map_err(|_| MetaError::Contended)??
            }
            None => Vec::new(),
        };
        let open: Vec<Hold> =
            self.state.lock().holds.iter().map(|(&inode, &token)| Hold { inode, token }).collect();
        let page = |open: &[Hold], locks: &[FileLock], last| MetaOperation::Redeclare {
            open: open.into(),
            locks: locks.into(),
            last,
        };
        let mut pages: Vec<_> = open.chunks(HOLDS_PER_REQUEST).map(|open| page(open, &[], false)).collect();
        pages.extend(locks.chunks(HOLDS_PER_REQUEST).map(|locks| page(&[], locks, false)));
        pages.push(page(&[], &[], true));
        for page in pages {
            self.ask(session, page, WATCH_PATIENCE).await?;
        }
        Ok(())
    }

    /// Waits for recalls with serials above `after`, for as long as it takes.
    pub async fn recalls(&self, after: &mut u64) -> Vec<Recall> {
        loop {
            match self.ask(self.id(), meta_calls::await_recalls(*after), CALL_PATIENCE).await {
                Ok(recalls) if let [.., Recall { serial, .. }] = recalls[..] => {
                    *after = serial;
                    return recalls;
                }
                Ok(_) => {}
                _ => {
                    // The service may have restarted, and a recall does no harm if it comes twice.
                    *after = 0;
                    sleep(RETRY_PAUSE).await;
                }
            }
        }
    }

    /// Keeps the lease, and begins a new session if this one expires. Never returns.
    pub(crate) async fn keep_alive(&self) {
        loop {
            let lease = self.latest();
            let mut renewed = self.renew(lease.session, lease.map.epoch, lease.mounts).await;
            if renewed == Err(MetaError::Expired.into()) && !self.state.lock().has_ended {
                tracing::warn!("Session {} has expired, so another is started.", lease.session);
                renewed = self.begin().await;
            }
            if let Err(error) = renewed {
                tracing::debug!("Cannot renew the lease: {error}.");
                sleep(RETRY_PAUSE).await;
            }
        }
    }

    pub async fn end(&self) -> Result<()> {
        self.state.lock().has_ended = true;
        self.end_earlier(self.id()).await
    }

    /// Lets the service delete the files that it has kept for a session that has expired.
    pub async fn end_earlier(&self, session: SessionId) -> Result<()> {
        until_reached(self.patience, || self.ask(session, MetaOperation::End(session), WATCH_PATIENCE)).await
    }

    pub fn kind(&self) -> SessionKind {
        self.kind
    }

    pub fn id(&self) -> SessionId {
        self.lease.with(|lease| lease.session)
    }

    /// Waits until `id` has expired and another session has taken its place.
    pub async fn successor(&self, id: SessionId) -> SessionId {
        self.lease_where(|lease| lease.session != id).await.session
    }

    /// Whether it is certain that no other mount or site is using the filesystem.
    pub fn is_only_mount(&self) -> bool {
        self.lease
            .with(|lease| (lease.mounts == 1 && lease.sites.is_none()).then_some(lease.ends))
            .is_some_and(|ends| !self.time_until(ends).is_zero())
    }

    /// Present if the cluster is one of several sites.
    pub fn sites(&self) -> Option<Durability> {
        self.lease.with(|lease| lease.sites)
    }

    /// The latest mark that the service had seen the node at.
    pub(crate) fn mark_of(&self, node: NodeId) -> Option<Mark> {
        self.lease.with(|lease| lease.marks.get(&node).copied())
    }

    pub fn node_count(&self) -> usize {
        self.lease.get().map.serving().count()
    }

    pub fn now(&self) -> Time {
        Time::now(&*self.clock)
    }

    /// How long the lease on session `id` has left to run.
    pub fn lease_left(&self, id: SessionId) -> Duration {
        let ends = self.lease.with(|lease| (lease.session == id).then_some(lease.ends));
        ends.map_or(Duration::ZERO, |ends| self.time_until(ends))
    }

    fn time_until(&self, (steady, wall): (Instant, u64)) -> Duration {
        if self.clock.unix_nanos() < wall {
            steady.saturating_duration_since(Instant::now())
        } else {
            Duration::ZERO
        }
    }

    /// Waits for a valid lease, and returns its session.
    pub async fn await_lease(&self) -> Result<SessionId> {
        match self.lease.with(|lease| (lease.session, lease.ends)) {
            (session, ends) if !self.time_until(ends).is_zero() => Ok(session),
            _ => Ok(Box::pin(self.lease(Instant::now() + self.patience)).await?.session),
        }
    }

    pub(crate) fn is_valid(&self, lease: &Lease) -> bool {
        !self.time_until(lease.ends).is_zero()
    }

    /// The newest map, which may be too old to act on.
    pub(crate) fn latest(&self) -> Arc<Lease> {
        self.lease.get()
    }

    /// Waits for a lease that meets `condition`.
    pub(crate) async fn lease_where(&self, condition: impl Fn(&Lease) -> bool) -> Arc<Lease> {
        self.lease.wait_for(|lease| condition(lease)).await
    }

    pub(crate) async fn lease(&self, deadline: Instant) -> Result<Arc<Lease>> {
        let lease = self.latest();
        if self.is_valid(&lease) {
            return Ok(lease);
        }
        let renewed = timeout_at(deadline, self.lease_where(|lease| self.is_valid(lease))).await;
        renewed.map_err(|_| Error::MetaUnavailable(CallError::Unreachable("the lease has run out".into())))
    }

    /// Sends `call` until it is answered or patience runs out.
    pub fn call<T>(&self, call: impl Into<MetaCall<T>>) -> impl Future<Output = Result<T>> {
        self.call_within(None, call)
    }

    /// The same. With `only`, it is never sent under a later session, and `Fenced` says that a change was not made.
    pub fn call_within<T>(
        &self,
        only: Option<SessionId>,
        call: impl Into<MetaCall<T>>,
    ) -> impl Future<Output = Result<T>> {
        // Callers mostly answer from their caches, and would carry this large future for nothing.
        Box::pin(self.persist(only, call.into()))
    }

    async fn persist<T>(&self, only: Option<SessionId>, Call { request, reader }: MetaCall<T>) -> Result<T> {
        let (mut deadline, mut may_have_run) = (Instant::now() + self.patience, false);
        loop {
            let session = only.unwrap_or(self.id());
            let patience =
                CALL_PATIENCE.min(deadline.saturating_duration_since(Instant::now()).max(WATCH_PATIENCE));
            match self.ask(session, Call { request: request.clone(), reader }, patience).await {
                Err(error) if error.is_meta_away() && Instant::now() < deadline => {
                    may_have_run = matches!(request, MetaOperation::Change(..));
                    sleep(RETRY_PAUSE).await;
                }
                Err(Error::Meta(MetaError::Contended)) if Instant::now() < deadline => {}
                Err(Error::Meta(MetaError::InTransit)) => deadline = Instant::now() + self.patience,
                // The record of what the old session did has gone with it.
                Err(Error::Meta(MetaError::Expired)) if may_have_run => return Err(Error::Interrupted),
                Err(Error::Meta(MetaError::Expired)) if only.is_some() => return Err(Error::Fenced),
                Err(Error::Meta(MetaError::Expired)) => {
                    let replaced = timeout_at(deadline, self.successor(session)).await;
                    replaced.map_err(|_| Error::Fenced)?;
                }
                answer => return answer,
            }
        }
    }

    /// For an operation that must not be carried out twice.
    pub async fn call_once<T>(&self, call: impl Into<MetaCall<T>>) -> Result<T> {
        self.ask(self.await_lease().await?, call, self.patience).await
    }

    /// Makes a change exactly once, and returns the inodes that it touched.
    pub async fn change(&self, change: Change) -> Result<Vec<Attributes>> {
        self.send_change(meta_calls::change(change)).await
    }

    pub async fn send_change<T>(&self, change: ChangeCall<T>) -> Result<T> {
        self.send_change_within(None, change).await
    }

    pub async fn send_change_within<T>(&self, only: Option<SessionId>, change: ChangeCall<T>) -> Result<T> {
        struct Slot<'a>(&'a Session, u8);
        impl Drop for Slot<'_> {
            fn drop(&mut self) {
                self.0.state.lock().free_slots.push(self.1);
            }
        }
        let _turn = self.slots.acquire().await;
        let slot = Slot(self, self.state.lock().free_slots.pop().expect("each permit has a slot"));
        let ticket = Ticket { slot: slot.1, sequence: self.next_number() };
        self.call_within(only, change.map_request(|change| MetaOperation::Change(ticket, self.now(), change)))
            .await
    }

    /// A number for a ticket or a hold, above all earlier ones.
    pub fn next_number(&self) -> u64 {
        let mut state = self.state.lock();
        state.last_number += 1;
        state.last_number
    }

    /// Remembers a hold, to declare it again if the service restarts.
    pub fn note_hold(&self, hold: Hold) {
        self.state.lock().holds.insert(hold.inode, hold.token);
    }

    /// Closes `holds`, and any that an earlier call failed to.
    pub async fn close(&self, holds: Vec<Hold>) -> Result<()> {
        let mut unclosed = {
            let state = &mut *self.state.lock();
            for hold in &holds {
                if state.holds.get(&hold.inode).is_some_and(|token| *token <= hold.token) {
                    state.holds.remove(&hold.inode);
                }
            }
            [std::mem::take(&mut state.unclosed), holds].concat()
        };
        while !unclosed.is_empty() {
            let rest = unclosed.len().saturating_sub(HOLDS_PER_REQUEST / 4);
            if let Err(error) = self.change(Change::Close(unclosed[rest..].to_vec())).await {
                self.state.lock().unclosed.append(&mut unclosed);
                return Err(error);
            }
            unclosed.truncate(rest);
        }
        Ok(())
    }
}
