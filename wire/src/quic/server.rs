//! The serving side: checks who is calling, and hands each request to a [`Service`].

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use quinn::{Connection, ConnectionError, Endpoint, RecvStream, SendStream, TransportErrorCode, VarInt};
use rustls::pki_types::CertificateDer;
use tokio::sync::Semaphore;

use super::stream::{self, StreamError};
use super::{SetupError, settings};
use crate::credentials::{self, Credentials};
use crate::{Caller, Identity, Service};

const MAX_CONNECTIONS: usize = 1024;
/// How long a caller may take to send a request that it has begun.
const REQUEST_PATIENCE: Duration = Duration::from_secs(30);

pub struct QuicServer {
    endpoint: Endpoint,
    config: quinn::ServerConfig,
}

impl QuicServer {
    pub fn bind(address: SocketAddr, credentials: &Credentials) -> Result<Self, SetupError> {
        let config = settings::server(credentials)?;
        Ok(Self { endpoint: settings::endpoint(address, credentials, Some(config.clone()))?, config })
    }

    pub fn address(&self) -> std::io::Result<SocketAddr> {
        self.endpoint.local_addr()
    }

    /// Serves until [`Self::close`].
    pub async fn serve(&self, service: Arc<dyn Service>) {
        let mut connections = 0;
        while let Some(incoming) = self.endpoint.accept().await {
            if self.endpoint.open_connections() >= MAX_CONNECTIONS {
                incoming.refuse();
                continue;
            }
            connections += 1;
            let (number, service, from) = (connections, service.clone(), incoming.remote_address());
            let mut config = self.config.clone();
            config.transport_config(settings::transport(from.ip(), false));
            let connecting = incoming.accept_with(Arc::new(config));
            tokio::spawn(async move {
                match async { connecting?.await }.await {
                    Ok(connection) => serve_connection(connection, number, service).await,
                    // A caller may start several handshakes, and drops all but the first to finish.
                    Err(ConnectionError::ConnectionClosed(close))
                        if close.error_code == TransportErrorCode::APPLICATION_ERROR => {}
                    Err(error) => tracing::warn!(%from, error = ?error.to_string(), "refused a connection"),
                }
            });
        }
    }

    /// Tells every caller that this server is going, which spares them a timeout.
    pub async fn close(&self) {
        self.endpoint.close(VarInt::from_u32(0), b"stopping");
        // Long enough to send the notices. Callers that miss theirs time out.
        let _still_draining =
            tokio::time::timeout(Duration::from_millis(20), self.endpoint.wait_idle()).await;
    }
}

fn identity_of(connection: &Connection) -> Option<Identity> {
    let chain = connection.peer_identity()?.downcast::<Vec<CertificateDer<'static>>>().ok()?;
    credentials::identity_of(chain.first()?)
}

async fn serve_connection(connection: Connection, number: u64, service: Arc<dyn Service>) {
    let Some(identity) = identity_of(&connection) else {
        return connection.close(VarInt::from_u32(1), b"the certificate names no role");
    };
    let caller = Caller { identity, connection: number };
    let memory = Arc::new(Semaphore::new(settings::WINDOW_BYTES as usize));
    while let Ok((sender, receiver)) = connection.accept_bi().await {
        let (service, memory) = (service.clone(), memory.clone());
        tokio::spawn(async move {
            if let Err(error) = serve_request(sender, receiver, caller, service, &memory).await {
                tracing::debug!(%identity, %error, "dropped a request");
            }
        });
    }
}

async fn serve_request(
    mut sender: SendStream,
    mut receiver: RecvStream,
    caller: Caller,
    service: Arc<dyn Service>,
    memory: &Semaphore,
) -> Result<(), StreamError> {
    let receive = async {
        let lengths = stream::receive_lengths(&mut receiver).await?;
        let held = memory.acquire_many(lengths.total()).await;
        Ok::<_, StreamError>((stream::receive_body(&mut receiver, lengths).await?, held))
    };
    let Ok(received) = tokio::time::timeout(REQUEST_PATIENCE, receive).await else {
        return Err(crate::FrameError::Length.into());
    };
    let (request, _held) = received?;
    stream::send(&mut sender, service.handle(caller, request).await?).await
}
