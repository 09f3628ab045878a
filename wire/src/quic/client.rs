//! The calling side: one connection to each peer, made when first needed.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared, select_all};
use parking_lot::Mutex;
use quinn::{Connection, ConnectionError, Endpoint};

use super::stream::{self, StreamError};
use super::{PROTOCOL_VERSION, SetupError, settings};
use crate::credentials::Credentials;
use crate::{CallError, Frame, Peer, Transport};

const REDIAL_INTERVAL: std::time::Duration = std::time::Duration::from_millis(300);

/// Shared, so that callers waiting on a dead peer all learn of it at once.
type Attempt = Shared<BoxFuture<'static, Result<Connection, CallError>>>;

pub struct QuicClient {
    dialer: Arc<Dialer>,
    connections: Mutex<HashMap<Peer, Attempt>>,
}

struct Dialer {
    credentials: Credentials,
    config: quinn::ClientConfig,
}

impl QuicClient {
    pub fn new(credentials: Credentials) -> Result<Self, SetupError> {
        Self::speaking(credentials, PROTOCOL_VERSION)
    }

    pub(super) fn speaking(credentials: Credentials, version: u32) -> Result<Self, SetupError> {
        let config = settings::client(&credentials, version)?;
        Ok(Self { dialer: Arc::new(Dialer { credentials, config }), connections: Mutex::default() })
    }

    fn connection(&self, peer: &Peer) -> Attempt {
        let mut connections = self.connections.lock();
        let usable = |attempt: &&Attempt| match attempt.peek() {
            Some(Ok(connection)) => connection.close_reason().is_none(),
            Some(Err(_)) => false,
            None => true,
        };
        if let Some(attempt) = connections.get(peer).filter(usable) {
            return attempt.clone();
        }
        let attempt = self.dialer.clone().dial(peer.clone()).boxed().shared();
        // Driven here, so that an attempt that every caller gave up on does not go stale.
        tokio::spawn(attempt.clone());
        connections.insert(peer.clone(), attempt.clone());
        attempt
    }
}

impl Dialer {
    async fn dial(self: Arc<Self>, peer: Peer) -> Result<Connection, CallError> {
        let mut addresses = tokio::net::lookup_host(&peer.address).await.map_err(unreachable)?;
        let address = addresses.next().ok_or_else(|| unreachable("the host name has no address"))?;
        let mut config = self.config.clone();
        config.transport_config(settings::transport(address.ip(), true));
        let endpoint = self.endpoint_for(address)?;
        // One handshake backs off until it would be slow to notice that the peer is there again.
        let handshake = async |number: u32| {
            tokio::time::sleep(REDIAL_INTERVAL * number).await;
            let connecting = endpoint.connect_with(config.clone(), address, &peer.identity.host_name());
            connecting.map_err(unreachable)?.await.map_err(classify)
        };
        let count = settings::SILENCE_LIMIT.div_duration_f32(REDIAL_INTERVAL) as u32;
        select_all((0..count).map(|number| Box::pin(handshake(number)))).await.0
    }

    /// A socket for each connection, so that replies from many nodes do not overflow one buffer.
    fn endpoint_for(&self, peer: SocketAddr) -> Result<Endpoint, CallError> {
        let local: IpAddr = match peer.ip() {
            address if address.is_loopback() => address,
            IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
            IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
        };
        settings::endpoint(SocketAddr::new(local, 0), &self.credentials, None).map_err(unreachable)
    }
}

impl Transport for QuicClient {
    fn exchange<'a>(&'a self, peer: &'a Peer, request: Frame) -> BoxFuture<'a, Result<Frame, CallError>> {
        Box::pin(async move {
            let connection = self.connection(peer).await?;
            let (mut sender, mut receiver) = connection.open_bi().await.map_err(classify)?;
            let reply = async {
                stream::send(&mut sender, request).await?;
                let lengths = stream::receive_lengths(&mut receiver).await?;
                stream::receive_body(&mut receiver, lengths).await
            };
            reply.await.map_err(|error| match (error, connection.close_reason()) {
                (StreamError::Frame(error), _) => error.into(),
                (_, Some(reason)) => classify(reason),
                (error, None) => unreachable(error),
            })
        })
    }
}

fn unreachable(cause: impl ToString) -> CallError {
    CallError::Unreachable(cause.to_string())
}

fn classify(error: ConnectionError) -> CallError {
    // QUIC reports TLS alert N as error code 0x100 + N.
    const NO_APPLICATION_PROTOCOL: u64 = 0x100 + 120;
    let code = match &error {
        ConnectionError::TransportError(error) => error.code.into(),
        ConnectionError::ConnectionClosed(close) => close.error_code.into(),
        _ => 0,
    };
    match code {
        NO_APPLICATION_PROTOCOL => CallError::Version,
        0x100..0x200 => CallError::Untrusted(error.to_string()),
        _ => unreachable(error),
    }
}
