//! QUIC with mutual TLS. Each request and its reply take one stream.

mod client;
mod server;
mod settings;
mod socket;
mod stream;

pub use client::QuicClient;
pub use server::QuicServer;

/// Checked in the handshake, as the ALPN name `stripefs/N`.
pub const PROTOCOL_VERSION: u32 = 1;

#[derive(Debug, thiserror::Error)]
pub enum SetupError {
    #[error(transparent)]
    Socket(#[from] std::io::Error),
    #[error("unusable credentials: {0}")]
    Tls(String),
}

#[cfg(test)]
mod tests;
