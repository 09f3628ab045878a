//! The relay that stands for the distance between sites on one machine. It delays UDP packets.

use std::collections::HashMap;
use std::convert::Infallible;
use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context, Result};
use futures_util::future::try_join_all;
use stripefs_wire::quic::SOCKET_BUFFER_BYTES;
use tokio::net::UdpSocket;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::StopSignals;
use crate::local::{Process, SiteGroup};

const PACKET_BYTES: usize = 1 << 16;
/// What one route holds in flight. Past it, packets are lost.
const ROUTE_BYTES: usize = 64 << 20;
const LEAST_CHARGE_BYTES: usize = 256;
const MAX_FLOWS: usize = 64;
/// Longer than any connection stays silent.
const FLOW_LIFE: Duration = Duration::from_secs(15);
const MARKER_POLL: Duration = Duration::from_millis(100);

struct Packet {
    due: Instant,
    through: Arc<UdpSocket>,
    to: SocketAddr,
    bytes: Vec<u8>,
    _room: OwnedSemaphorePermit,
}

/// From one site to another, and back.
struct Route {
    front: Arc<UdpSocket>,
    server: SocketAddr,
    delay: Duration,
    is_cut: AtomicBool,
    room: Arc<Semaphore>,
    line: mpsc::UnboundedSender<Packet>,
}

fn bind(address: SocketAddr) -> io::Result<Arc<UdpSocket>> {
    let socket = std::net::UdpSocket::bind(address)?;
    rustix::net::sockopt::set_socket_recv_buffer_size(&socket, SOCKET_BUFFER_BYTES)?;
    socket.set_nonblocking(true)?;
    UdpSocket::from_std(socket).map(Arc::new)
}

impl Route {
    fn delay(&self, bytes: &[u8], through: &Arc<UdpSocket>, to: SocketAddr) {
        let room = self.room.clone().try_acquire_many_owned(bytes.len().max(LEAST_CHARGE_BYTES) as u32);
        if let (Ok(room), false) = (room, self.is_cut.load(Ordering::Relaxed)) {
            let packet = Packet {
                due: Instant::now() + self.delay,
                through: through.clone(),
                to,
                bytes: bytes.into(),
                _room: room,
            };
            let _queued_or_stopping = self.line.send(packet);
        }
    }

    /// Each caller gets a socket of its own towards the server, so that answers find their way back.
    async fn forward(self: Arc<Self>) -> io::Result<Infallible> {
        let (mut buffer, mut flows) = (vec![0; PACKET_BYTES], HashMap::new());
        loop {
            let (length, caller) = self.front.recv_from(&mut buffer).await?;
            flows.retain(|_, (_, answers): &mut (_, tokio::task::JoinHandle<()>)| !answers.is_finished());
            if !flows.contains_key(&caller) && flows.len() < MAX_FLOWS {
                let back = bind((Ipv4Addr::LOCALHOST, 0).into())?;
                flows.insert(caller, (back.clone(), tokio::spawn(self.clone().answer(back, caller))));
            }
            flows.get(&caller).inspect(|(back, _)| self.delay(&buffer[..length], back, self.server));
        }
    }

    async fn answer(self: Arc<Self>, back: Arc<UdpSocket>, caller: SocketAddr) {
        let mut buffer = vec![0; PACKET_BYTES];
        while let Ok(Ok(length)) = timeout(FLOW_LIFE, back.recv(&mut buffer)).await {
            self.delay(&buffer[..length], &self.front, caller);
        }
    }
}

async fn deliver(mut line: mpsc::UnboundedReceiver<Packet>) {
    while let Some(packet) = line.recv().await {
        if packet.due > Instant::now() {
            sleep_until(packet.due).await;
        }
        if let Err(error) = packet.through.send_to(&packet.bytes, packet.to).await {
            tracing::warn!("A packet to {} was lost: {error}.", packet.to);
        }
    }
}

/// Calls `announce` once it listens.
pub async fn relay(group: &SiteGroup, announce: impl FnOnce()) -> Result<()> {
    let (presence, mut stop, mut routes) =
        (Process::Relay.claim(&group.folder)?, StopSignals::catch()?, Vec::new());
    for (from, to) in
        group.sites().flat_map(|from| group.sites().map(move |to| (from, to))).filter(|(from, to)| from != to)
    {
        let (address, (line, packets)) = (group.route(from, to), mpsc::unbounded_channel());
        let route = Route {
            front: bind(address).with_context(|| {
                format!("cannot listen on {address}; free the port, or choose others with --port")
            })?,
            server: group.address(to),
            delay: group.round_trip / 2,
            is_cut: AtomicBool::new(false),
            room: Arc::new(Semaphore::new(ROUTE_BYTES)),
            line,
        };
        tokio::spawn(deliver(packets));
        routes.push(([from, to], Arc::new(route)));
    }
    announce();
    let follow_markers = async {
        loop {
            let isolated =
                Vec::from_iter(group.sites().filter(|site| group.isolation_marker(*site).exists()));
            for (ends, route) in &routes {
                route.is_cut.store(ends.iter().any(|site| isolated.contains(site)), Ordering::Relaxed);
            }
            sleep(MARKER_POLL).await;
        }
    };
    tokio::select! {
        Err(error) = try_join_all(routes.iter().map(|(_, route)| route.clone().forward())) => return Err(error.into()),
        never = follow_markers => never,
        () = stop.received() => {}
    }
    Ok(presence.withdraw()?)
}
