//! The two traits between protocol code and the network, which QUIC and the simulation implement.

use std::fmt;
use std::sync::Arc;

use futures_util::future::BoxFuture;

use crate::{Frame, FrameError, Message, NodeId, Serial, SiteId};

/// Who a certificate says its holder is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Identity {
    Node(NodeId),
    Meta,
    Client,
    Admin,
    /// Only the authority of a set of sites issues these, and no cluster trusts that.
    Site(SiteId),
}

impl Identity {
    /// Whether it may change the cluster, beyond reading and writing files.
    pub fn administers(self) -> bool {
        matches!(self, Self::Meta | Self::Admin)
    }

    pub(crate) fn host_name(self) -> String {
        format!("{self}.stripefs")
    }

    pub(crate) fn from_host_name(name: &str) -> Option<Self> {
        Self::from_role(name.strip_suffix(".stripefs")?)
    }

    /// Reads what `Display` prints.
    pub fn from_role(role: &str) -> Option<Self> {
        match role {
            "meta" => Some(Self::Meta),
            "client" => Some(Self::Client),
            "admin" => Some(Self::Admin),
            site if let Some(number) = site.strip_prefix("site-") => {
                Some(Self::Site(SiteId(number.parse().ok()?)))
            }
            node => Some(Self::Node(NodeId(node.strip_prefix("node-")?.parse().ok()?))),
        }
    }
}

impl fmt::Display for Identity {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Node(id) => write!(formatter, "node-{id}"),
            Self::Site(id) => write!(formatter, "site-{id}"),
            Self::Meta => formatter.write_str("meta"),
            Self::Client => formatter.write_str("client"),
            Self::Admin => formatter.write_str("admin"),
        }
    }
}

/// A server: where it listens, as `host:port`, and who it must prove to be. The address may be
/// several with commas between, of which whichever answers is used.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Peer {
    pub address: String,
    pub identity: Identity,
}

#[derive(Clone, Copy, Debug)]
pub struct Caller {
    pub identity: Identity,
    /// Tells apart callers that share a certificate.
    pub connection: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CallError {
    /// The request may or may not have been carried out.
    #[error("no answer: {0}")]
    Unreachable(String),
    #[error("the certificates do not match; use the credentials of this cluster ({0})")]
    Untrusted(String),
    #[error("the peer speaks another protocol version; run the same stripefs release on both sides")]
    Version,
    #[error(transparent)]
    Frame(#[from] FrameError),
}

pub trait Transport: Send + Sync + 'static {
    /// Sends one request and waits for its reply. The caller sets the deadline.
    fn exchange<'a>(&'a self, peer: &'a Peer, request: Frame) -> BoxFuture<'a, Result<Frame, CallError>>;

    /// From now on, talks to no server that shows one of these.
    fn revoke(&self, _certificates: &[Serial]) {}
}

pub trait Service: Send + Sync + 'static {
    /// Answers one request. It runs to its end even if the caller goes away.
    fn handle(
        self: Arc<Self>,
        caller: Caller,
        request: Frame,
    ) -> BoxFuture<'static, Result<Frame, FrameError>>;

    fn is_revoked(&self, certificate: Serial) -> bool;
}

/// Sends `request` and decodes the reply, giving up after `patience`.
pub async fn call<Reply: Message>(
    transport: &dyn Transport,
    peer: &Peer,
    request: &mut impl Message,
    patience: std::time::Duration,
) -> Result<Reply, CallError> {
    let reply = tokio::time::timeout(patience, transport.exchange(peer, request.to_frame()?)).await;
    Ok(Reply::from_frame(reply.map_err(|_| CallError::Unreachable("timed out".into()))??)?)
}
