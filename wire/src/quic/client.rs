//! The calling side: one connection to each peer, made when first needed.

use std::collections::{BTreeSet, HashMap};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use futures_util::future::{BoxFuture, Shared};
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use parking_lot::Mutex;
use quinn_proto::{ClientConfig, ConnectionError, TransportErrorCode};

use super::connection::Connection;
use super::renewal::{self, Renewing};
use super::stream::StreamError;
use super::{PROTOCOL_VERSION, REVOKED, SetupError, settings};
use crate::credentials::Credentials;
use crate::{CallError, Frame, Identity, Peer, Serial, Transport};

const REDIAL_INTERVAL: std::time::Duration = std::time::Duration::from_millis(300);
const STANDING_BY: &str = "is standing by";

/// Shared, so that callers waiting on a dead peer all learn of it at once.
type Attempt = Shared<BoxFuture<'static, Result<Connection, CallError>>>;
type Edition = Arc<renewal::Edition<ClientConfig>>;

pub struct QuicClient {
    config: Renewing<ClientConfig>,
    revoked: Arc<Mutex<BTreeSet<Serial>>>,
    connections: Mutex<HashMap<Peer, (Attempt, Edition)>>,
}

struct Dialer {
    edition: Edition,
    revoked: Arc<Mutex<BTreeSet<Serial>>>,
    identity: Identity,
    /// Otherwise it keeps trying a process that stands by.
    takes_refusal: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Door {
    Open,
    StandingBy,
}

impl QuicClient {
    pub fn new(credentials: Credentials) -> Result<Self, SetupError> {
        Self::speaking(credentials, PROTOCOL_VERSION)
    }

    pub(super) fn speaking(credentials: Credentials, version: u32) -> Result<Self, SetupError> {
        let revoked = Arc::new(Mutex::new(credentials.revoked.iter().copied().collect()));
        let config =
            Renewing::new(credentials, Box::new(move |credentials| settings::client(credentials, version)))?;
        Ok(Self { config, revoked, connections: Mutex::default() })
    }

    /// Whether a process at the peer's one address accepts callers, or turns them away as a standby does.
    pub async fn knock(&self, peer: &Peer) -> Result<Door, CallError> {
        let dialer = Dialer { takes_refusal: true, ..self.dialer(self.config.recent(), peer) };
        match dialer.dial_name(&peer.address).await {
            Ok(_) => Ok(Door::Open),
            Err(error) if is_standing_by(&error) => Ok(Door::StandingBy),
            Err(error) => Err(error),
        }
    }

    fn dialer(&self, edition: Edition, peer: &Peer) -> Dialer {
        Dialer { edition, revoked: self.revoked.clone(), identity: peer.identity, takes_refusal: false }
    }

    fn connection(&self, peer: &Peer) -> (Attempt, Edition) {
        let (edition, mut connections) = (self.config.recent(), self.connections.lock());
        let usable = |(attempt, used): &&(Attempt, Edition)| {
            Arc::ptr_eq(used, &edition)
                && match attempt.peek() {
                    Some(Ok(connection)) => connection.close_reason().is_none(),
                    Some(Err(_)) => false,
                    None => true,
                }
        };
        if let Some(found) = connections.get(peer).filter(usable) {
            return found.clone();
        }
        let attempt = self.dialer(edition.clone(), peer).dial(peer.address.clone()).boxed().shared();
        // Driven here, so that an attempt that every caller gave up on does not go stale.
        tokio::spawn(attempt.clone());
        connections.insert(peer.clone(), (attempt.clone(), edition.clone()));
        (attempt, edition)
    }

    fn classify(&self, error: ConnectionError, used: &Edition) -> CallError {
        match error {
            ConnectionError::ApplicationClosed(close)
                if close.error_code == REVOKED && Arc::ptr_eq(used, &self.config.current()) =>
            {
                CallError::Untrusted("this certificate has been revoked".into())
            }
            error => classify(error),
        }
    }
}

/// The first connection that is made, or else the failure that says most.
async fn first_of(
    attempts: impl Iterator<Item = impl Future<Output = Result<Connection, CallError>>>,
    is_final: impl Fn(&CallError) -> bool,
) -> Result<Connection, CallError> {
    let (mut attempts, mut failure) =
        (FuturesUnordered::from_iter(attempts), unreachable("the host name has no address"));
    while let Some(result) = attempts.next().await {
        match result {
            Ok(connection) => return Ok(connection),
            Err(error) if is_final(&error) => return Err(error),
            Err(error) if matches!(failure, CallError::Unreachable(_)) => failure = error,
            Err(_) => {}
        }
    }
    Err(failure)
}

impl Dialer {
    async fn dial(self, names: String) -> Result<Connection, CallError> {
        let mut attempts = Vec::new();
        for name in names.split(',') {
            attempts.push(self.dial_name(name));
        }
        first_of(attempts.into_iter(), |_| false).await
    }

    async fn dial_name(&self, name: &str) -> Result<Connection, CallError> {
        let found = tokio::net::lookup_host(name).await;
        let addresses = found.map_err(|error| unreachable(format!("cannot look up {name:?}: {error}")))?;
        let attempts = Vec::from_iter(addresses.map(|address| self.dial_address(address)));
        first_of(attempts.into_iter(), |error| self.takes_refusal && is_standing_by(error)).await
    }

    async fn dial_address(&self, address: SocketAddr) -> Result<Connection, CallError> {
        let mut config = self.edition.config.clone();
        let silence_limit = match (self.edition.credentials.identity, self.identity) {
            (Identity::Node(_), Identity::Node(_)) => settings::LAX_SILENCE_LIMIT,
            _ => settings::SILENCE_LIMIT,
        };
        config.transport_config(settings::transport(address, true, silence_limit));
        let local: IpAddr = match address.ip() {
            address if address.is_loopback() => address,
            IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
            IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
        };
        // A socket for each connection, so that replies from many nodes do not overflow one buffer.
        let endpoint = settings::endpoint(SocketAddr::new(local, 0), &self.edition.credentials, None)
            .map_err(unreachable)?;
        // One handshake backs off until it would be slow to notice that the peer is there again.
        let handshake = async |number: u32| {
            tokio::time::sleep(REDIAL_INTERVAL * number).await;
            let connecting = endpoint.connect(config.clone(), address, &self.identity.host_name());
            Ok::<_, CallError>(connecting.map_err(unreachable)?.finish_handshake().await)
        };
        let count = settings::SILENCE_LIMIT.div_duration_f32(REDIAL_INTERVAL) as u32;
        let mut handshakes: FuturesUnordered<_> = (0..count).map(handshake).collect();
        while let Some(result) = handshakes.next().await {
            match result? {
                Ok(connection) if is_revoked(&connection, &self.revoked.lock()) => {
                    return Err(CallError::Untrusted(format!(
                        "the certificate of {address} has been revoked"
                    )));
                }
                // A metadata process that is standing by may be about to take over.
                Err(ConnectionError::ConnectionClosed(close))
                    if close.error_code == TransportErrorCode::CONNECTION_REFUSED =>
                {
                    if self.takes_refusal {
                        break;
                    }
                }
                result => return result.map_err(classify),
            }
        }
        Err(unreachable(format!("{address} {STANDING_BY}")))
    }
}

fn is_standing_by(error: &CallError) -> bool {
    matches!(error, CallError::Unreachable(cause) if cause.ends_with(STANDING_BY))
}

fn is_revoked(connection: &Connection, revoked: &BTreeSet<Serial>) -> bool {
    connection.holder().is_none_or(|(_, certificate)| revoked.contains(&certificate))
}

impl Transport for QuicClient {
    fn exchange<'a>(&'a self, peer: &'a Peer, request: Frame) -> BoxFuture<'a, Result<Frame, CallError>> {
        Box::pin(async move {
            let (attempt, edition) = self.connection(peer);
            let connection = attempt.await?;
            let mut stream =
                connection.open_stream().await.map_err(|error| self.classify(error, &edition))?;
            let reply = async {
                stream.send(request).await?;
                let lengths = stream.receive_lengths().await?;
                stream.receive_body(lengths).await
            };
            reply.await.map_err(|error| match (error, connection.close_reason()) {
                (StreamError::Frame(error), _) => error.into(),
                (_, Some(reason)) => self.classify(reason, &edition),
                (error, None) => unreachable(error),
            })
        })
    }

    fn revoke(&self, certificates: &[Serial]) {
        let mut revoked = self.revoked.lock();
        if certificates.iter().filter(|certificate| revoked.insert(**certificate)).count() > 0 {
            let connections = self.connections.lock();
            let made = connections.values().filter_map(|(attempt, _)| attempt.peek()?.as_ref().ok());
            made.filter(|connection| is_revoked(connection, &revoked))
                .for_each(|connection| connection.close(REVOKED, ""));
        }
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
