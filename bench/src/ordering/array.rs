//! The simulated array: production metadata and nodes in memory, and what each protocol's requests cost.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use futures_util::future::BoxFuture;
use stripefs_driver::{DEFAULT_PATIENCE, Driver, File, Session};
use stripefs_healer::Healer;
use stripefs_kv::CHECKPOINT_BYTES;
use stripefs_kv::disk::SimulatedVolume;
use stripefs_layout::Layout;
use stripefs_meta::{Meta, RedbEngine};
use stripefs_nasd::{DiskProfile, Node, NodeConfig};
use stripefs_wire::block::{Content, Run, Version};
use stripefs_wire::map::{NodeState, Policy};
use stripefs_wire::masking::Masking;
use stripefs_wire::meta::{Change, Kind, Name, NewInode, ROOT, SessionKind, Time};
use stripefs_wire::node::{Answer, NodeReply, NodeRequest, Operation, Refusal};
use stripefs_wire::{
    Boot, CallError, Caller, Clock, ClusterId, Frame, Identity, Message, NodeId, Peer, Service, Timestamp,
    Transport,
};
use tokio::time::{Instant, sleep};

use super::Protocol;
use super::locking::Locks;
use super::timing::{Party, Timing};

const DEVICES: usize = 20;
pub const DATA_UNITS: u64 = 4;
pub const UNIT_BYTES: u64 = 4096;
/// With a file for each rotation of the devices, each device has a thousand units.
pub const STRIPES_PER_FILE: u64 = 200;
const CLUSTER: ClusterId = ClusterId(1);

struct VirtualClock(Instant);

impl Clock for VirtualClock {
    fn unix_nanos(&self) -> u64 {
        self.0.elapsed().as_nanos() as u64
    }
}

struct Servers {
    meta: Arc<Meta>,
    nodes: Vec<Arc<Node>>,
}

pub struct Array {
    pub protocol: Protocol,
    pub timing: Arc<Timing>,
    pub locks: Locks,
    pub files: Vec<File>,
    servers: Arc<Servers>,
}

/// Only what a host sends to a device takes time.
struct Link {
    servers: Arc<Servers>,
    host: Option<(usize, Arc<Array>)>,
}

impl Servers {
    async fn start(clock: Arc<dyn Clock>) -> Result<Arc<Self>> {
        let (mut nodes, addresses) = (Vec::new(), vec![String::new(); DEVICES]);
        for id in (0..DEVICES as u32).map(NodeId) {
            let config = NodeConfig {
                cluster: CLUSTER,
                id,
                masking: Masking::Off,
                cache_bytes: 0,
                capacity_bytes: u64::MAX,
                host_sharers: 1,
                disk: DiskProfile::NONE,
                checkpoint_bytes: CHECKPOINT_BYTES,
                log_bytes: 0,
            };
            let volume = Arc::new(SimulatedVolume::instant());
            Node::create(volume.clone(), &config, 0, Boot(0)).await?;
            nodes.push(Node::open(volume, config, clock.clone()).await?);
        }
        let volume = Arc::new(SimulatedVolume::instant());
        RedbEngine::create(&*volume, CLUSTER, CHECKPOINT_BYTES, 0)?;
        let engine = RedbEngine::open(volume, CLUSTER, CHECKPOINT_BYTES)?;
        Meta::format(
            &engine,
            &addresses,
            &Default::default(),
            Layout::parse("raid5:4+1", DEVICES, UNIT_BYTES)?,
            (0, 0),
            Time::default(),
        )
        .await?;
        let policy = Policy { masking: Masking::Off, ..Policy::default() };
        Ok(Arc::new(Self { meta: Meta::open(Box::new(engine), &addresses, policy, clock).await?, nodes }))
    }

    fn service(&self, identity: Identity) -> Arc<dyn Service> {
        match identity {
            Identity::Node(node) => self.nodes[node.0 as usize].clone(),
            _ => self.meta.clone(),
        }
    }
}

async fn connect(link: Link, kind: SessionKind, clock: &Arc<dyn Clock>) -> Result<Arc<Driver>> {
    let (link, meta) = (Arc::new(link), Peer { address: String::new(), identity: Identity::Meta });
    Ok(Driver::new(link.clone(), Session::start(link, meta, kind, clock.clone(), DEFAULT_PATIENCE).await?))
}

/// One file in each of the groups that are rotations of the devices, which are the first.
async fn make_files(driver: &Driver) -> Result<Vec<File>> {
    let mut files = BTreeMap::new();
    while files.len() < DEVICES {
        let at = Name { directory: ROOT, name: driver.session.next_number().to_string().into() };
        let new = NewInode::plain(Kind::File, 0, (0, 0));
        let file = File::new(&driver.session.change(Change::Create { at, new, open: None }).await?[0])?;
        files.extend(((file.group.0 as usize) < DEVICES).then_some((file.group, file)));
    }
    Ok(files.into_values().collect())
}

impl Array {
    /// Also returns each host's driver, running.
    pub async fn start(protocol: Protocol, hosts: usize) -> Result<(Arc<Self>, Vec<Arc<Driver>>)> {
        let clock: Arc<dyn Clock> = Arc::new(VirtualClock(Instant::now()));
        let servers = Servers::start(clock.clone()).await?;
        let link = |host| Link { servers: servers.clone(), host };
        for node in servers.nodes.clone() {
            let link = link(None);
            tokio::spawn(async move { node.run(&link).await });
        }
        let admin = connect(link(None), SessionKind::Healer, &clock).await?;
        let (healer, meta) = (Healer::new(servers.meta.clone(), admin.clone()), servers.meta.clone());
        tokio::spawn(async move { tokio::join!(healer.run(), meta.run_upkeep()) });
        while servers.meta.cluster().map.nodes.iter().any(|node| node.state != NodeState::Up) {
            sleep(Duration::from_millis(10)).await;
        }

        let (files, timing) = (make_files(&admin).await?, Arc::new(Timing::new(hosts, DEVICES)));
        let array =
            Arc::new(Self { protocol, timing, locks: Locks::default(), files, servers: servers.clone() });
        let mut drivers = Vec::new();
        for host in 0..hosts {
            let driver = connect(link(Some((host, array.clone()))), SessionKind::Tool, &clock).await?;
            drivers.push(driver.clone());
            tokio::spawn(async move { driver.run().await });
        }
        Ok((array, drivers))
    }

    async fn request(&self, host: usize, device: NodeId, frame: Frame) -> Result<Frame, CallError> {
        let operation = NodeRequest::from_frame(frame.clone())?.operation;
        let (read_bytes, written_bytes) = match &operation {
            Operation::Read(access) | Operation::ReadAndPreWrite(access, _) => {
                (access.rows.bytes() as u64, 0)
            }
            Operation::Fetch { versions, .. } => {
                (versions.iter().map(|(rows, _)| rows.bytes() as u64).sum(), 0)
            }
            _ => (0, frame.bulk_bytes() as u64),
        };
        let is_sent = match self.protocol {
            Protocol::TimestampOrdering => true,
            Protocol::DeviceLocking
                if matches!(operation, Operation::PreWrite(..) | Operation::Release { .. }) =>
            {
                true
            }
            _ => read_bytes + written_bytes > 0,
        };
        if !is_sent {
            return plain_reply(&operation, true);
        }
        self.timing.send(Party::Host(host), Party::Device, written_bytes).await;
        self.timing.access_disk(device.0 as usize, written_bytes).await;
        let reply = match self.protocol {
            Protocol::TimestampOrdering => {
                let caller = Caller { identity: Identity::Client, connection: host as u64 };
                self.servers.service(Identity::Node(device)).handle(caller, frame).await?
            }
            Protocol::DeviceLocking => {
                plain_reply(&operation, self.locks.serve_at_device(device, &operation).await)?
            }
            _ => plain_reply(&operation, true)?,
        };
        let decoded = NodeReply::from_frame(reply.clone())?;
        let read_bytes = if decoded.result.is_ok() { read_bytes } else { 0 };
        self.timing.access_disk(device.0 as usize, read_bytes).await;
        self.timing.send(Party::Device, Party::Host(host), read_bytes).await;
        Ok(reply)
    }
}

/// The answer of a device that keeps no order. Only its timing is measured, so it keeps no data either.
fn plain_reply(operation: &Operation, is_granted: bool) -> Result<Frame, CallError> {
    let versions = |versions| Answer::Versions { versions, held_rows: 0, redirects: Vec::new() };
    let result = match operation {
        _ if !is_granted => Err(Refusal::Expired),
        Operation::Read(access) | Operation::ReadAndPreWrite(access, _) => {
            let run = Run { rows: access.rows, content: Content::Hole };
            Ok(versions(vec![Version {
                run,
                written: Timestamp::ZERO,
                linkage: None,
                outdated_by: None,
                logged: None,
                stands_in_for: None,
            }]))
        }
        Operation::PreWrite(..) => Ok(versions(Vec::new())),
        _ => Ok(Answer::Done),
    };
    Ok(NodeReply {
        credit_bytes: 0,
        slow_nodes: Vec::new(),
        newest_nanos: 0,
        is_roomy: true,
        log_share: 0,
        result,
    }
    .to_frame()?)
}

impl Transport for Link {
    fn exchange<'a>(&'a self, peer: &'a Peer, request: Frame) -> BoxFuture<'a, Result<Frame, CallError>> {
        Box::pin(async move {
            if let (Some((host, array)), Identity::Node(device)) = (&self.host, peer.identity) {
                return array.request(*host, device, request).await;
            }
            let caller = Caller { identity: Identity::Meta, connection: u64::MAX };
            Ok(self.servers.service(peer.identity).handle(caller, request).await?)
        })
    }
}
