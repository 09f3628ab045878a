//! Whether the path to each host carries packets as large as this machine believes.
//!
//! A QUIC server answers a packet of a version that it does not know with a list of those that it does.
//! So a padded one measures the path, with no credentials and no connection.

use std::collections::BTreeMap;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use futures_util::future::{join_all, select_ok};
use rustix::net::sockopt;
use stripefs_meta::host_of;
use tokio::net::{UdpSocket, lookup_host};
use tokio::time::timeout;

use super::Finding;
use crate::local::{Config, RETIRED};

/// QUIC does not work with less.
const LEAST_PAYLOAD_BYTES: usize = 1200;
const MOST_PAYLOAD_BYTES: usize = stripefs_wire::quic::NETWORK_PACKET_BYTES as usize;
const LOOKUP_PATIENCE: Duration = Duration::from_secs(3);
const TRIES: usize = 4;
const TRY_PATIENCE: Duration = Duration::from_millis(400);
/// A long header, a version that is reserved for this purpose, and two connection ids of eight bytes.
const PROBE_HEADER: &[u8] = b"\xc0\x1a\x2a\x3a\x4a\x08stripefs\x08stripefs";

/// Each has the MTU of the route.
enum Path {
    Sound(usize),
    TooNarrow(usize),
    LosesLargePackets(usize),
}

async fn is_answered(socket: &UdpSocket, payload_bytes: usize) -> io::Result<bool> {
    let mut packet = PROBE_HEADER.to_vec();
    packet.resize(payload_bytes, 0);
    for _ in 0..TRIES {
        socket.send(&packet).await?;
        if let Ok(received) = timeout(TRY_PATIENCE, socket.recv(&mut [0; 256])).await {
            return received.map(|_| true);
        }
    }
    Ok(false)
}

/// With a socket of its own for each size, so that a late answer is not taken for another's.
async fn connect(server: SocketAddr) -> io::Result<UdpSocket> {
    let any: SocketAddr =
        if server.is_ipv4() { (Ipv4Addr::UNSPECIFIED, 0).into() } else { (Ipv6Addr::UNSPECIFIED, 0).into() };
    let socket = UdpSocket::bind(any).await?;
    socket.connect(server).await.map(|()| socket)
}

async fn measure(server: SocketAddr) -> io::Result<Path> {
    let socket = connect(server).await?;
    let (mtu, header_bytes) = match server {
        SocketAddr::V4(_) => (sockopt::ip_mtu(&socket)? as usize, 28),
        SocketAddr::V6(_) => (sockopt::ipv6_mtu(&socket)? as usize, 48),
    };
    if mtu < LEAST_PAYLOAD_BYTES + header_bytes {
        return Ok(Path::TooNarrow(mtu));
    } else if !is_answered(&socket, LEAST_PAYLOAD_BYTES).await? {
        return Err(io::ErrorKind::TimedOut.into());
    }
    match is_answered(&connect(server).await?, MOST_PAYLOAD_BYTES.min(mtu - header_bytes)).await {
        Ok(true) => Ok(Path::Sound(mtu)),
        Ok(false) => Ok(Path::LosesLargePackets(mtu)),
        // A router has told the kernel of a narrower link, which is how it should be.
        Err(error) if error.raw_os_error() == Some(libc::EMSGSIZE) => Box::pin(measure(server)).await,
        Err(error) => Err(error),
    }
}

/// By whichever of the host's servers answers first.
async fn measure_host(addresses: &[&String]) -> io::Result<Path> {
    let by_name = async |address: &String| {
        let servers = Vec::from_iter(timeout(LOOKUP_PATIENCE, lookup_host(address)).await??);
        if servers.is_empty() {
            return Err(io::Error::from(io::ErrorKind::NotFound));
        }
        Ok(select_ok(servers.into_iter().map(|server| Box::pin(measure(server)))).await?.0)
    };
    Ok(select_ok(addresses.iter().map(|address| Box::pin(by_name(address)))).await?.0)
}

pub async fn check(config: &Config) -> Finding {
    let mut hosts = BTreeMap::<&str, Vec<&String>>::new();
    for address in
        config.node_addresses.iter().chain(&config.meta_addresses).filter(|address| *address != RETIRED)
    {
        hosts.entry(host_of(address)).or_default().push(address);
    }
    let paths = join_all(hosts.values().map(|addresses| measure_host(addresses))).await;
    let is_sound =
        !paths.iter().any(|path| matches!(path, Ok(Path::TooNarrow(_) | Path::LosesLargePackets(_))));
    let mut hosts_by_result = BTreeMap::<String, Vec<&str>>::new();
    for (host, path) in hosts.keys().zip(paths) {
        let result = match path {
            Ok(Path::Sound(mtu)) => format!("MTU {mtu} works"),
            Ok(Path::TooNarrow(mtu)) => format!("MTU {mtu} is too small for QUIC"),
            Ok(Path::LosesLargePackets(mtu)) => {
                format!("the route has MTU {mtu}, but large packets are lost")
            }
            // Servers that are down are for `status` to report.
            Err(error) => format!("not measured, since no server answers ({error})"),
        };
        hosts_by_result.entry(result).or_default().push(host);
    }
    let found = Vec::from_iter(
        hosts_by_result.iter().map(|(result, hosts)| format!("to {}: {result}", hosts.join(", "))),
    );
    match is_sound {
        true => Finding::good(found.join("; ")),
        false => Finding::bad(
            found.join("; "),
            "Give the machines and the switches between them one MTU, of 1280 or more, as with `ip link set DEVICE mtu 1500`.",
        ),
    }
}
