//! The serving side: checks who is calling, and hands each request to a [`Service`].

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use quinn_proto::{ConnectionError, ServerConfig, TransportErrorCode};
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::allowance::{Allowances, Seat};
use super::connection::Connection;
use super::endpoint::Endpoint;
use super::renewal::Renewing;
use super::stream::{Stream, StreamError};
use super::{MISBEHAVED, REVOKED, STOPPING, SetupError, settings};
use crate::credentials::Credentials;
use crate::{Caller, Service};

const MAX_CONNECTIONS: usize = 4096;
/// How long a caller may take to send a request that it has begun, or to take its reply.
const PATIENCE: Duration = Duration::from_secs(30);

pub struct QuicServer {
    endpoint: Endpoint,
    config: Renewing<ServerConfig>,
    allowances: Arc<Mutex<Allowances>>,
}

/// What the requests of one connection have in common.
struct Visit {
    connection: Connection,
    caller: Caller,
    seat: Seat,
    service: Arc<dyn Service>,
}

/// Requests under way would otherwise keep a connection open after its service has gone.
struct CloseOnDrop(Connection);

impl Drop for CloseOnDrop {
    fn drop(&mut self) {
        self.0.close(STOPPING, "stopping");
    }
}

impl QuicServer {
    pub fn bind(address: SocketAddr, credentials: Credentials) -> Result<Self, SetupError> {
        let config = Renewing::new(credentials, Box::new(settings::server))?;
        let first = config.recent();
        let endpoint = settings::endpoint(address, &first.credentials, Some(first.config.clone()))?;
        Ok(Self { endpoint, config, allowances: Arc::default() })
    }

    pub fn address(&self) -> std::io::Result<SocketAddr> {
        self.endpoint.address()
    }

    /// Turns every caller away, so that it tries another address.
    pub async fn stand_by(&self) {
        while let Some(incoming) = self.endpoint.next_caller().await {
            self.endpoint.refuse(incoming);
        }
    }

    /// Serves until [`Self::close`]. Dropping the future closes its connections.
    pub async fn serve(&self, service: Arc<dyn Service>) {
        let (mut count, mut connections) = (0, JoinSet::new());
        while let Some(incoming) = self.endpoint.next_caller().await {
            while connections.try_join_next().is_some() {}
            if connections.len() >= MAX_CONNECTIONS {
                self.endpoint.refuse(incoming);
                continue;
            }
            count += 1;
            let (service, allowances, from) =
                (service.clone(), self.allowances.clone(), incoming.remote_address());
            let mut config = self.config.current().config.clone();
            config.transport_config(settings::transport(from, false, settings::LAX_SILENCE_LIMIT));
            let connecting = self.endpoint.admit(incoming, config);
            connections.spawn(async move {
                match async { connecting?.finish_handshake().await }.await {
                    Ok(connection) => serve_connection(connection, count, service, &allowances).await,
                    // A caller may start several handshakes, and drops all but the first to finish.
                    Err(ConnectionError::ConnectionClosed(close))
                        if close.error_code == TransportErrorCode::APPLICATION_ERROR => {}
                    Err(error) => tracing::warn!("Refused a connection from {from}: {error}."),
                }
            });
        }
    }

    /// Tells every caller that this server is going, which spares them a timeout.
    pub fn close(&self) {
        self.endpoint.close(STOPPING, "stopping");
    }
}

async fn serve_connection(
    connection: Connection,
    number: u64,
    service: Arc<dyn Service>,
    allowances: &Mutex<Allowances>,
) {
    let Some((identity, certificate)) = connection.holder() else {
        return connection.close(MISBEHAVED, "the certificate names no role");
    };
    let Some(seat) = allowances.lock().seat(certificate) else {
        return connection.close(MISBEHAVED, "the certificate has too many connections");
    };
    if seat.wide.is_some() {
        connection.set_windows(settings::WINDOW_BYTES);
    }
    let _closer = CloseOnDrop(connection.clone());
    let visit =
        Arc::new(Visit { connection, caller: Caller { identity, connection: number }, seat, service });
    while let Ok(stream) = visit.connection.accept_stream().await {
        if visit.service.is_revoked(certificate) {
            return visit.connection.close(REVOKED, "the certificate has been revoked");
        }
        let visit = visit.clone();
        tokio::spawn(async move {
            match visit.serve_request(stream).await {
                Err(StreamError::Frame(error)) => {
                    tracing::debug!(
                        "Closing a connection of {identity}, with certificate {certificate}: {error}."
                    );
                    visit.connection.close(MISBEHAVED, &error.to_string());
                }
                Err(error) => tracing::debug!("Dropped a request of {identity}: {error}."),
                Ok(()) => {}
            }
        });
    }
}

impl Visit {
    async fn serve_request(&self, mut stream: Stream) -> Result<(), StreamError> {
        let allowance = &self.seat.allowance;
        let receive = async {
            let lengths = stream.receive_lengths().await?;
            let held = allowance.request_bytes.acquire_many(lengths.total()).await;
            let request = stream.receive_body(lengths).await?;
            allowance.await_reply_room().await;
            Ok::<_, StreamError>((request, held))
        };
        let (request, held) = timeout(PATIENCE, receive).await.map_err(|_| StreamError::Unfinished)??;
        let reply = self.service.clone().handle(self.caller, request).await?;
        let _unsent = allowance.count_unsent(reply.header.len() + reply.bulk_bytes());
        drop(held);
        timeout(PATIENCE, stream.send(reply)).await.map_err(|_| StreamError::Unfinished)?
    }
}
