//! QUIC with mutual TLS. Each request and its reply take one stream.

mod allowance;
mod client;
mod renewal;
mod server;
mod settings;
mod socket;
mod stream;

use quinn::{Connection, VarInt};
use rustls::pki_types::CertificateDer;

use crate::{Identity, Serial, credentials};

pub use client::{Door, QuicClient};
pub use server::QuicServer;
pub use settings::{NETWORK_PACKET_BYTES, SOCKET_BUFFER_BYTES};

/// Checked in the handshake, as the ALPN name `stripefs/N`.
pub const PROTOCOL_VERSION: u32 = 2;

/// Why a server closes a connection.
const STOPPING: VarInt = VarInt::from_u32(0);
const REVOKED: VarInt = VarInt::from_u32(1);
const MISBEHAVED: VarInt = VarInt::from_u32(2);

/// The role and the certificate of the other end.
fn holder_of(connection: &Connection) -> Option<(Identity, Serial)> {
    let chain = connection.peer_identity()?.downcast::<Vec<CertificateDer<'static>>>().ok()?;
    credentials::holder_of(chain.first()?)
}

#[derive(Debug, thiserror::Error)]
pub enum SetupError {
    #[error(transparent)]
    Socket(#[from] std::io::Error),
    #[error("unusable credentials: {0}")]
    Tls(String),
}

#[cfg(test)]
mod tests;
