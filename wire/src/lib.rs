//! What stripefs processes say to each other, and the QUIC transport that carries it.
//!
//! Internal to stripefs: this crate's API may change in any release.

pub mod authority;
pub mod block;
mod call;
pub mod credentials;
mod frame;
pub mod health;
mod ids;
pub mod label;
mod latest;
pub mod map;
pub mod marks;
pub mod masking;
pub mod meta;
pub mod meta_calls;
pub mod node;
pub mod node_calls;
pub mod quic;
pub mod safeguard;
pub mod sharing;
pub mod site_calls;
pub mod sites;
mod time;
mod transport;

pub use call::{Call, Reader, WrongAnswer};
pub use frame::{Frame, FrameError, Message};
pub use ids::{Ballot, Boot, ClusterId, Epoch, GroupId, NodeId, ObjectId, Serial, SessionId, SiteId};
pub use latest::Latest;
pub use time::{Clock, HybridClock, SystemClock, Timestamp};
pub use transport::{CallError, Caller, Identity, Peer, Service, Transport, call};
