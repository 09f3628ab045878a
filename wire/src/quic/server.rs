//! The serving side: checks who is calling, and hands each request to a [`Service`].

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use quinn::{Connection, ConnectionError, Endpoint, RecvStream, SendStream, TransportErrorCode};
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::allowance::{Allowances, Seat};
use super::renewal::Renewing;
use super::stream::{self, StreamError};
use super::{MISBEHAVED, REVOKED, STOPPING, SetupError, holder_of, settings};
use crate::credentials::Credentials;
use crate::{Caller, Service};

const MAX_CONNECTIONS: usize = 4096;
/// How long a caller may take to send a request that it has begun, or to take its reply.
const PATIENCE: Duration = Duration::from_secs(30);

pub struct QuicServer {
    endpoint: Endpoint,
    config: Renewing<quinn::ServerConfig>,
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
        self.0.close(STOPPING, b"stopping");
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
        self.endpoint.local_addr()
    }

    /// Turns every caller away, so that it tries another address.
    pub async fn stand_by(&self) {
        while let Some(incoming) = self.endpoint.accept().await {
            incoming.refuse();
        }
    }

    /// Serves until [`Self::close`]. Dropping the future closes its connections.
    pub async fn serve(&self, service: Arc<dyn Service>) {
        let (mut count, mut connections) = (0, JoinSet::new());
        while let Some(incoming) = self.endpoint.accept().await {
            while connections.try_join_next().is_some() {}
            if connections.len() >= MAX_CONNECTIONS {
                incoming.refuse();
                continue;
            }
            count += 1;
            let (service, allowances, from) =
                (service.clone(), self.allowances.clone(), incoming.remote_address());
            let mut config = self.config.current().config.clone();
            config.transport_config(settings::transport(from.ip(), false, settings::LAX_SILENCE_LIMIT));
            let connecting = incoming.accept_with(Arc::new(config));
            connections.spawn(async move {
                match async { connecting?.await }.await {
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
    pub async fn close(&self) {
        self.endpoint.close(STOPPING, b"stopping");
        // Long enough to send the notices. Callers that miss theirs time out.
        let _still_draining = timeout(Duration::from_millis(20), self.endpoint.wait_idle()).await;
    }
}

async fn serve_connection(
    connection: Connection,
    number: u64,
    service: Arc<dyn Service>,
    allowances: &Mutex<Allowances>,
) {
    let Some((identity, certificate)) = holder_of(&connection) else {
        return connection.close(MISBEHAVED, b"the certificate names no role");
    };
    let Some(seat) = allowances.lock().seat(certificate) else {
        return connection.close(MISBEHAVED, b"the certificate has too many connections");
    };
    if seat.wide.is_some() {
        connection.set_receive_window(settings::WINDOW_BYTES.into());
        connection.set_send_window(settings::WINDOW_BYTES.into());
    }
    let _closer = CloseOnDrop(connection.clone());
    let visit =
        Arc::new(Visit { connection, caller: Caller { identity, connection: number }, seat, service });
    while let Ok((sender, receiver)) = visit.connection.accept_bi().await {
        if visit.service.is_revoked(certificate) {
            return visit.connection.close(REVOKED, b"the certificate has been revoked");
        }
        let visit = visit.clone();
        tokio::spawn(async move {
            match visit.serve_request(sender, receiver).await {
                Err(StreamError::Frame(error)) => {
                    tracing::debug!(
                        "Closing a connection of {identity}, with certificate {certificate}: {error}."
                    );
                    visit.connection.close(MISBEHAVED, error.to_string().as_bytes());
                }
                Err(error) => tracing::debug!("Dropped a request of {identity}: {error}."),
                Ok(()) => {}
            }
        });
    }
}

impl Visit {
    async fn serve_request(
        &self,
        mut sender: SendStream,
        mut receiver: RecvStream,
    ) -> Result<(), StreamError> {
        let allowance = &self.seat.allowance;
        let receive = async {
            let lengths = stream::receive_lengths(&mut receiver).await?;
            let held = allowance.request_bytes.acquire_many(lengths.total()).await;
            let request = stream::receive_body(&mut receiver, lengths).await?;
            allowance.await_reply_room().await;
            Ok::<_, StreamError>((request, held))
        };
        let (request, held) = timeout(PATIENCE, receive).await.map_err(|_| StreamError::Unfinished)??;
        let reply = self.service.clone().handle(self.caller, request).await?;
        let _unsent = allowance.count_unsent(reply.header.len() + reply.bulk_bytes());
        drop(held);
        timeout(PATIENCE, stream::send(&mut sender, reply)).await.map_err(|_| StreamError::Unfinished)?
    }
}
