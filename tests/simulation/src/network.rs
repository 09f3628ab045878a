//! Hosts and the messages between them, which are delayed, reordered and lost.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::task::{Poll, Waker};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use stripefs_files::Tasks;
use stripefs_wire::meta::{MetaOperation, MetaRequest};
use stripefs_wire::node::{AdminOperation, NodeRequest, Operation};
use stripefs_wire::{
    CallError, Caller, Frame, FrameError, Identity, Message, NodeId, Peer, Service, Transport,
};
use tokio::sync::oneshot;
use tokio::task::AbortHandle;
use tokio::time::{Instant, sleep};

/// How long the real transport takes to give up on a silent peer.
const SILENCE_MILLIS: u64 = 3000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Host {
    Meta,
    Node(NodeId),
    Client(u64),
}

/// Stops some nodes just as a client's request arrives at any node.
#[derive(Clone, Debug)]
pub struct Tripwire {
    /// How many of the steps of graphs to let by first.
    pub steps_before: usize,
    pub victims: Vec<NodeId>,
}

pub(crate) type RequestFilter = fn(&MetaOperation) -> bool;

#[derive(Default)]
struct Process {
    service: Option<Arc<dyn Service>>,
    tasks: Vec<AbortHandle>,
    /// While it is stopped: the tasks that would have run.
    asleep: Arc<Mutex<Option<Vec<Waker>>>>,
}

pub struct Network(pub Mutex<State>);

pub struct State {
    pub random: fastrand::Rng,
    processes: BTreeMap<Host, Process>,
    /// Messages from the first host do not reach the second.
    pub cuts: BTreeSet<(Host, Host)>,
    /// What these hosts send is kept on the wire until the given time.
    pub held: BTreeMap<Host, Instant>,
    /// Of ten thousand messages, how many are lost, and how many more are very late.
    pub mishaps: u32,
    /// No copy of the metadata or of its changes reaches a node.
    pub loses_backups: bool,
    pub tripwire: Option<Tripwire>,
    awaited: Option<(RequestFilter, oneshot::Sender<Host>)>,
    /// Sums up every message, to show that a seed replays.
    pub fingerprint: u64,
    /// The bytes that nodes have sent to each other, blocks aside.
    pub peer_bytes: u64,
}

impl State {
    /// How long a message takes, unless it is lost.
    fn fate(&mut self, from: Host, to: Host, frame: &Frame) -> Option<Duration> {
        self.fingerprint = frame
            .header
            .iter()
            .fold(self.fingerprint, |sum, byte| sum.wrapping_mul(31).wrapping_add((*byte).into()));
        if matches!((from, to), (Host::Node(_), Host::Node(_))) {
            self.peer_bytes += frame.header.len() as u64;
        }
        let luck = if from == to { u32::MAX } else { self.random.u32(..10_000) };
        let longest_millis = match luck {
            _ if self.cuts.contains(&(from, to)) || luck < self.mishaps => return None,
            _ if self.loses_backups
                && matches!((from, to), (Host::Meta, Host::Node(_)))
                && is_backup(frame) =>
            {
                return None;
            }
            _ if luck < 2 * self.mishaps => [300, 3000, 20_000][self.random.usize(..3)],
            ..9000 => 2,
            _ => 20,
        };
        let held = self.held.get(&from).map(|until| until.saturating_duration_since(Instant::now()));
        Some(held.unwrap_or_default() + Duration::from_millis(self.random.u64(..=longest_millis)))
    }

    pub fn kill(&mut self, host: Host) {
        self.processes
            .remove(&host)
            .into_iter()
            .flat_map(|process| process.tasks)
            .for_each(|task| task.abort());
    }

    pub fn is_running(&self, host: Host) -> bool {
        self.processes.contains_key(&host)
    }
}

impl Network {
    pub fn new(seed: u64) -> Arc<Self> {
        let (random, processes, cuts) = (fastrand::Rng::with_seed(seed), BTreeMap::new(), BTreeSet::new());
        Arc::new(Self(Mutex::new(State {
            random,
            processes,
            cuts,
            held: BTreeMap::new(),
            mishaps: 0,
            loses_backups: false,
            tripwire: None,
            awaited: None,
            fingerprint: 0,
            peer_bytes: 0,
        })))
    }

    /// Runs `task` until it ends or its host is killed.
    pub fn spawn(&self, host: Host, task: impl Future<Output = ()> + Send + 'static) {
        let mut state = self.0.lock();
        let Process { tasks, asleep, .. } = state.processes.entry(host).or_default();
        let (asleep, mut task) = (asleep.clone(), Box::pin(task));
        let handle = tokio::spawn(std::future::poll_fn(move |context| {
            let is_asleep =
                asleep.lock().as_mut().map(|waiting| waiting.push(context.waker().clone())).is_some();
            if is_asleep { Poll::Pending } else { task.as_mut().poll(context) }
        }));
        tasks.retain(|task| !task.is_finished());
        tasks.push(handle.abort_handle());
    }

    /// For a host that is running. Once it has been killed, they do not start.
    pub fn tasks(self: &Arc<Self>, host: Host) -> Tasks {
        let network = Arc::downgrade(self);
        Tasks::new(move |task| {
            if let Some(network) = network.upgrade().filter(|network| network.0.lock().is_running(host)) {
                network.spawn(host, task);
            }
        })
    }

    /// Stops all of a host's tasks or lets them go on, while time passes.
    pub fn set_asleep(&self, host: Host, is_asleep: bool) {
        let Some(asleep) = self.0.lock().processes.get(&host).map(|process| process.asleep.clone()) else {
            return;
        };
        let waiting = std::mem::replace(&mut *asleep.lock(), is_asleep.then(Vec::new));
        waiting.into_iter().flatten().for_each(Waker::wake);
    }

    pub fn is_asleep(&self, host: Host) -> bool {
        self.0.lock().processes.get(&host).is_some_and(|process| process.asleep.lock().is_some())
    }

    /// Returns the next client to get such a request to the metadata service, as it arrives.
    pub(crate) async fn await_request(&self, is_awaited: RequestFilter) -> Option<Host> {
        let (arrived, arrival) = oneshot::channel();
        self.0.lock().awaited = Some((is_awaited, arrived));
        arrival.await.ok()
    }

    pub fn listen(&self, host: Host, service: Arc<dyn Service>) {
        self.0.lock().processes.entry(host).or_default().service = Some(service);
    }

    pub fn transport(self: &Arc<Self>, from: Host) -> Arc<dyn Transport> {
        let identity = match from {
            Host::Client(_) => Identity::Client,
            Host::Node(node) => Identity::Node(node),
            Host::Meta => Identity::Meta,
        };
        Arc::new(Link { network: self.clone(), from, identity })
    }

    /// The administrator works on the metadata service's host.
    pub fn admin_transport(self: &Arc<Self>) -> Arc<dyn Transport> {
        Arc::new(Link { network: self.clone(), from: Host::Meta, identity: Identity::Admin })
    }

    /// The reply arrives on `replies`, if it ever does.
    async fn deliver(
        self: Arc<Self>,
        from: Host,
        identity: Identity,
        to: Host,
        request: Frame,
        replies: oneshot::Sender<(Frame, Instant)>,
    ) {
        let Some(delay) = self.0.lock().fate(from, to, &request) else { return };
        sleep(delay).await;
        self.trip(from, to, &request);
        let Some(service) = self.0.lock().processes.get(&to).and_then(|process| process.service.clone())
        else {
            return;
        };
        let connection = match from {
            Host::Client(number) => number,
            Host::Node(node) => u64::MAX - 1 - u64::from(node.0),
            Host::Meta => u64::MAX,
        };
        let caller = Caller { identity, connection };
        if to != Host::Meta && !matches!(from, Host::Node(_)) {
            tracing::trace!(?from, ?to, request = describe(&request));
        }
        let network = self.clone();
        self.spawn(to, async move {
            let reply = match service.handle(caller, request).await {
                Err(FrameError::Unanswered) => return,
                reply => reply.expect("our own messages are well formed"),
            };
            let Some(delay) = network.0.lock().fate(to, from, &reply) else { return };
            // It is on the wire now, and outlives its sender.
            tokio::spawn(sleep(delay).map(move |()| replies.send((reply, Instant::now())).is_ok()));
        });
    }

    fn trip(&self, from: Host, to: Host, request: &Frame) {
        let is_step = || {
            NodeRequest::from_frame(request.clone()).is_ok_and(|request| request.operation.cost().is_some())
        };
        let mut state = self.0.lock();
        let is_chosen = |is_awaited: RequestFilter| {
            matches!((from, to), (Host::Client(_), Host::Meta))
                && MetaRequest::from_frame(request.clone())
                    .is_ok_and(|request| is_awaited(&request.operation))
        };
        if let Some((_, arrived)) = state.awaited.take_if(|(is_awaited, _)| is_chosen(*is_awaited)) {
            let _heard_or_given_up = arrived.send(from);
        }
        if state.tripwire.is_some() && matches!((from, to), (Host::Client(_), Host::Node(_))) && is_step() {
            match state.tripwire.take_if(|wire| wire.steps_before == 0) {
                Some(wire) => wire.victims.into_iter().for_each(|node| state.kill(Host::Node(node))),
                None => state.tripwire.iter_mut().for_each(|wire| wire.steps_before -= 1),
            }
        }
    }
}

fn is_backup(request: &Frame) -> bool {
    matches!(
        NodeRequest::from_frame(request.clone()).map(|request| request.operation),
        Ok(Operation::Admin(AdminOperation::PutBackup { .. } | AdminOperation::AppendChanges { .. }))
    )
}

/// A request to a node, without its blocks.
fn describe(request: &Frame) -> String {
    let mut request = NodeRequest::from_frame(request.clone()).expect("our own messages are well formed");
    request.bulk_parts().into_iter().for_each(|(bytes, _)| bytes.clear());
    format!("{request:?}")
}

struct Link {
    network: Arc<Network>,
    from: Host,
    identity: Identity,
}

impl Transport for Link {
    fn exchange<'a>(&'a self, peer: &'a Peer, request: Frame) -> BoxFuture<'a, Result<Frame, CallError>> {
        let to = if let Identity::Node(node) = peer.identity { Host::Node(node) } else { Host::Meta };
        let (replies, reply) = oneshot::channel();
        tokio::spawn(self.network.clone().deliver(self.from, self.identity, to, request, replies));
        Box::pin(async move {
            // The connection of a caller that slept may have timed out, with the reply still unread.
            if let Ok((reply, arrived)) = reply.await
                && (arrived.elapsed() < Duration::from_millis(SILENCE_MILLIS)
                    || self.network.0.lock().random.bool())
            {
                return Ok(reply);
            }
            let silence = self.network.0.lock().random.u64(..SILENCE_MILLIS);
            sleep(Duration::from_millis(silence)).await;
            Err(CallError::Unreachable("lost".into()))
        })
    }
}
