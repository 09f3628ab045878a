//! The network between sites.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use stripefs_meta::{SiteLinks, SiteSettings};
use stripefs_sites::Agent;
use stripefs_wire::sites::{SiteOperation, SiteRequest};
use stripefs_wire::{CallError, Caller, Frame, Identity, Message, Peer, Service, SiteId, Transport};
use tokio::sync::oneshot;
use tokio::time::sleep;

use crate::network::{Host, Network};

const ONE_WAY_MILLIS: u64 = 60;

/// A site's agent, and the network whose metadata host it runs on.
type Listener = (Arc<Agent>, Arc<Network>);

pub struct Wan(pub Mutex<State>);

pub struct State {
    random: fastrand::Rng,
    listeners: BTreeMap<SiteId, Listener>,
    /// Messages from the first site do not reach the second.
    pub cuts: BTreeSet<(SiteId, SiteId)>,
    /// It takes no calls, though its own are answered.
    pub behind_firewall: Option<SiteId>,
    /// Of a thousand messages, how many are lost, and how many more are very late.
    pub mishaps: u32,
    pub fingerprint: u64,
    pub forwarded_writes: u64,
}

impl Wan {
    pub fn new(seed: u64) -> Arc<Self> {
        let random = fastrand::Rng::with_seed(seed);
        Arc::new(Self(Mutex::new(State {
            random,
            listeners: BTreeMap::new(),
            cuts: BTreeSet::new(),
            behind_firewall: None,
            mishaps: 0,
            fingerprint: 0,
            forwarded_writes: 0,
        })))
    }

    pub fn listen(&self, site: SiteId, listener: Option<Listener>) {
        let listeners = &mut self.0.lock().listeners;
        listeners.remove(&site);
        listeners.extend(listener.map(|listener| (site, listener)));
    }

    pub fn reconnect(&self) {
        let state = &mut *self.0.lock();
        (state.cuts, state.behind_firewall) = (BTreeSet::new(), None);
    }

    /// Those that are running.
    pub fn agents(&self) -> Vec<Arc<Agent>> {
        self.0.lock().listeners.values().map(|(agent, _)| agent.clone()).collect()
    }

    pub fn links(self: &Arc<Self>, settings: &SiteSettings) -> SiteLinks {
        let transport = Arc::new(Link { wan: self.clone(), from: settings.site });
        SiteLinks {
            charter: settings.charter,
            addresses: Vec::new(),
            transport: transport.clone(),
            bulk_transport: transport,
        }
    }

    /// How long a message takes, unless it is lost.
    fn fate(&self, from: SiteId, to: SiteId, frame: &Frame) -> Option<Duration> {
        let state = &mut *self.0.lock();
        state.fingerprint = frame
            .header
            .iter()
            .fold(state.fingerprint, |sum, byte| sum.wrapping_mul(31).wrapping_add((*byte).into()));
        let jitter_millis = match state.random.u32(..1000) {
            luck if luck < state.mishaps || state.cuts.contains(&(from, to)) => return None,
            luck if luck < 2 * state.mishaps => [300, 3000, 20_000][state.random.usize(..3)],
            _ => 15,
        };
        Some(Duration::from_millis(ONE_WAY_MILLIS + state.random.u64(..jitter_millis)))
    }

    async fn deliver(
        self: Arc<Self>,
        from: SiteId,
        to: SiteId,
        request: Frame,
        replies: oneshot::Sender<Frame>,
    ) {
        let Some(delay) = self.fate(from, to, &request) else { return };
        sleep(delay).await;
        if self.0.lock().behind_firewall == Some(to) {
            return;
        }
        let Some((agent, network)) = self.0.lock().listeners.get(&to).cloned() else { return };
        let is_write = SiteRequest::from_frame(request.clone())
            .is_ok_and(|sent| matches!(sent.operation, SiteOperation::Write(_)));
        self.0.lock().forwarded_writes += u64::from(is_write);
        network.spawn(Host::Meta, async move {
            let caller = Caller { identity: Identity::Site(from), connection: 0 };
            let reply = agent.handle(caller, request).await.expect("our own messages are well formed");
            if let Some(delay) = self.fate(to, from, &reply) {
                tokio::spawn(sleep(delay).map(move |()| replies.send(reply).is_ok()));
            }
        });
    }
}

struct Link {
    wan: Arc<Wan>,
    from: SiteId,
}

impl Transport for Link {
    fn exchange<'a>(&'a self, peer: &'a Peer, request: Frame) -> BoxFuture<'a, Result<Frame, CallError>> {
        let (Identity::Site(to), (replies, reply)) = (peer.identity, oneshot::channel()) else {
            panic!("{peer:?} is no site")
        };
        tokio::spawn(self.wan.clone().deliver(self.from, to, request, replies));
        Box::pin(async move {
            if let Ok(reply) = reply.await {
                return Ok(reply);
            }
            let silence = self.wan.0.lock().random.u64(..3000);
            sleep(Duration::from_millis(silence)).await;
            Err(CallError::Unreachable("lost".into()))
        })
    }
}
