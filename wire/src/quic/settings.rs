//! TLS and transport settings.

use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use aws_lc_rs::hmac;
use quinn_proto::congestion::CubicConfig;
use quinn_proto::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use quinn_proto::{
    ClientConfig, EndpointConfig, HashedConnectionIdGenerator, MtuDiscoveryConfig, ServerConfig,
    TransportConfig, VarInt,
};
use rustix::net::sockopt;
use rustls::crypto::CryptoProvider;
use rustls::crypto::aws_lc_rs::{cipher_suite, default_provider};
use rustls::server::WebPkiClientVerifier;
use rustls::{RootCertStore, SupportedCipherSuite};

use super::SetupError;
use super::endpoint::Endpoint;
use super::socket::{RECEIVE_BYTES, Socket};
use crate::credentials::Credentials;

/// Work per byte falls with packet size, and loopback carries packets this large.
const LOOPBACK_PACKET_BYTES: u16 = 64_000;
/// Larger ones gain little. Such paths start at 1,200 bytes and probe upwards.
pub const NETWORK_PACKET_BYTES: u16 = 6400;
/// Holds a burst while the receiver is off the CPU. The kernel may grant less.
pub const SOCKET_BUFFER_BYTES: usize = 8 << 20;
/// More than a client's credits allow, so flow control never holds back an honest client.
pub(super) const WINDOW_BYTES: u32 = 32 << 20;
/// What a server allows until it knows who is calling.
const NARROW_WINDOW_BYTES: u32 = 2 << 20;
pub(super) const MAX_STREAMS: u32 = 8192;
/// A peer that is silent this long counts as gone. Shorter finds a dead node sooner, but takes
/// more pauses for deaths.
pub(super) const SILENCE_LIMIT: Duration = Duration::from_secs(3);
/// Between nodes nothing waits for an answer, so idle connections can do with fewer keep-alives.
/// A server offers this, and the shorter of the two sides' limits holds.
pub(super) const LAX_SILENCE_LIMIT: Duration = Duration::from_secs(12);

fn tls_error(error: impl ToString) -> SetupError {
    SetupError::Tls(error.to_string())
}

/// The cheapest suite where the CPU has AES instructions, from the library that is faster on this one.
fn cipher_suite() -> SupportedCipherSuite {
    // Only with AVX-512 does aws-lc use the vector forms of those instructions.
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("vaes") && !is_x86_feature_detected!("avx512f") {
        return rustls::crypto::ring::cipher_suite::TLS13_AES_128_GCM_SHA256;
    }
    cipher_suite::TLS13_AES_128_GCM_SHA256
}

fn provider() -> Arc<CryptoProvider> {
    Arc::new(CryptoProvider { cipher_suites: vec![cipher_suite()], ..default_provider() })
}

fn roots(credentials: &Credentials) -> Result<Arc<RootCertStore>, SetupError> {
    let mut roots = RootCertStore::empty();
    roots.add(credentials.authority.clone()).map_err(tls_error)?;
    Ok(Arc::new(roots))
}

fn protocols(version: u32) -> Vec<Vec<u8>> {
    vec![format!("stripefs/{version}").into_bytes()]
}

pub(super) fn client(credentials: &Credentials, version: u32) -> Result<ClientConfig, SetupError> {
    let mut tls = rustls::ClientConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&rustls::version::TLS13])
        .map_err(tls_error)?
        .with_root_certificates(roots(credentials)?)
        .with_client_auth_cert(vec![credentials.certificate.clone()], credentials.key.clone_key())
        .map_err(tls_error)?;
    tls.alpn_protocols = protocols(version);
    Ok(ClientConfig::new(Arc::new(QuicClientConfig::try_from(tls).map_err(tls_error)?)))
}

pub(super) fn server(credentials: &Credentials) -> Result<ServerConfig, SetupError> {
    let verifier = WebPkiClientVerifier::builder_with_provider(roots(credentials)?, provider());
    let mut tls = rustls::ServerConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&rustls::version::TLS13])
        .map_err(tls_error)?
        .with_client_cert_verifier(verifier.build().map_err(tls_error)?)
        .with_single_cert(vec![credentials.certificate.clone()], credentials.key.clone_key())
        .map_err(tls_error)?;
    tls.alpn_protocols = protocols(super::PROTOCOL_VERSION);
    let crypto = QuicServerConfig::try_from(tls).map_err(tls_error)?;
    let mut config = ServerConfig::with_crypto(Arc::new(crypto));
    config.max_incoming(256).incoming_buffer_size_total(16 << 20);
    Ok(config)
}

/// The settings for a connection with `peer`.
pub(super) fn transport(peer: SocketAddr, is_client: bool, silence_limit: Duration) -> Arc<TransportConfig> {
    let (mut config, window_bytes) =
        (TransportConfig::default(), if is_client { WINDOW_BYTES } else { NARROW_WINDOW_BYTES });
    config
        .max_concurrent_bidi_streams(VarInt::from_u32(if is_client { 0 } else { MAX_STREAMS }))
        .max_concurrent_uni_streams(VarInt::from_u32(0))
        .datagram_receive_buffer_size(None)
        .stream_receive_window(VarInt::from_u32(8 << 20))
        .receive_window(window_bytes.into())
        .send_window(window_bytes.into())
        // Finishing one message before the next lets the receiver start on it.
        .send_fairness(false)
        .initial_rtt(Duration::from_millis(10))
        .max_idle_timeout(silence_limit.try_into().ok())
        .keep_alive_interval(is_client.then_some(silence_limit / 4));

    let mut discovery = MtuDiscoveryConfig::default();
    discovery.black_hole_cooldown(Duration::from_secs(1));
    discovery.upper_bound(NETWORK_PACKET_BYTES);
    if let Some(packet_bytes) = loopback_packet_bytes(peer) {
        let mut congestion = CubicConfig::default();
        congestion.initial_window(10 * u64::from(packet_bytes));
        config.initial_mtu(packet_bytes).congestion_controller_factory(Arc::new(congestion));
        discovery.upper_bound(packet_bytes);
    }
    config.mtu_discovery_config(Some(discovery));
    Arc::new(config)
}

/// On loopback the kernel knows the whole path, so nothing need be probed. `None` for any other
/// path, or if the kernel does not say.
fn loopback_packet_bytes(peer: SocketAddr) -> Option<u16> {
    const HEADER_BYTES: u32 = 48;
    let host = Some(peer.ip().to_canonical()).filter(|host| host.is_loopback())?;
    let socket = UdpSocket::bind((host, 0)).ok()?;
    socket.connect((host, peer.port())).ok()?;
    let mtu = if host.is_ipv4() { sockopt::ip_mtu(&socket) } else { sockopt::ipv6_mtu(&socket) }.ok()?;
    Some(mtu.checked_sub(HEADER_BYTES)?.min(LOOPBACK_PACKET_BYTES.into()) as u16)
}

pub(super) fn endpoint(
    address: SocketAddr,
    credentials: &Credentials,
    server: Option<ServerConfig>,
) -> Result<Endpoint, SetupError> {
    let socket = UdpSocket::bind(address)?;
    sockopt::set_socket_recv_buffer_size(&socket, SOCKET_BUFFER_BYTES).map_err(std::io::Error::from)?;
    sockopt::set_socket_send_buffer_size(&socket, SOCKET_BUFFER_BYTES).map_err(std::io::Error::from)?;

    // Keys that outlive the process let a restarted server reset its old connections at once.
    let secret = hmac::Key::new(hmac::HMAC_SHA256, credentials.key.secret_der());
    let derive = |purpose: &str| hmac::sign(&secret, purpose.as_bytes());
    let mut config =
        EndpointConfig::new(Arc::new(hmac::Key::new(hmac::HMAC_SHA256, derive("reset").as_ref())));
    let id_key =
        derive("connection ids").as_ref().iter().take(8).fold(0, |key, byte| key << 8 | u64::from(*byte));
    config.cid_generator(move || Box::new(HashedConnectionIdGenerator::from_key(id_key)));
    config.max_udp_payload_size(RECEIVE_BYTES).map_err(std::io::Error::other)?;
    Ok(Endpoint::new(Socket::new(socket)?, config, server))
}
