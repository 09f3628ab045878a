//! QUIC with mutual TLS. Each request and its reply take one stream.
//!
//! The protocol is quinn's, and the I/O around it ours, so that a request leaves from the thread
//! that made it and as many packets as the kernel takes go in one call.

mod allowance;
mod client;
mod connection;
mod endpoint;
mod outlet;
mod pump;
mod renewal;
mod server;
mod settings;
mod socket;
mod stream;

use quinn_proto::VarInt;

pub use client::{Door, QuicClient};
pub use server::QuicServer;
pub use settings::{NETWORK_PACKET_BYTES, SOCKET_BUFFER_BYTES};

/// Checked in the handshake, as the ALPN name `stripefs/N`.
pub const PROTOCOL_VERSION: u32 = 2;

/// Why a server closes a connection.
const STOPPING: VarInt = VarInt::from_u32(0);
const REVOKED: VarInt = VarInt::from_u32(1);
const MISBEHAVED: VarInt = VarInt::from_u32(2);
/// Why either side gives up a stream.
const ABANDONED: VarInt = VarInt::from_u32(0);

#[derive(Debug, thiserror::Error)]
pub enum SetupError {
    #[error(transparent)]
    Socket(#[from] std::io::Error),
    #[error("unusable credentials: {0}")]
    Tls(String),
}

#[cfg(test)]
mod tests;
