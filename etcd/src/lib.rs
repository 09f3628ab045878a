//! The replicated metadata engine.
//!
//! etcd holds a snapshot of the metadata and a log of the commits since. Each metadata process keeps
//! a *mirror* of that on its own disk, and reads only the mirror. The one that holds the lease
//! appends to the log, and etcd takes each write only while that lease is still the leader's.
//!
//! Internal to stripefs: this crate's API may change in any release.

mod api;
mod client;
mod engine;
mod facts;
mod gauges;
mod lease;
mod log;
mod mirror;
mod record;
mod snapshot;

pub use client::{Client, Settings, Tls};
pub use engine::{EtcdEngine, Tenure};
pub use facts::{Alarm, DEFAULT_QUOTA_BYTES, Facts, MemberFacts, Permission, inspect};
pub use mirror::Mirror;
pub use snapshot::{check_vacant, import};
use stripefs_kv::StorageError;
use stripefs_wire::meta::MetaError;

type Result<T> = std::result::Result<T, Error>;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("etcd cannot be reached: {0}")]
    Unreachable(String),
    #[error("etcd refuses: {0}")]
    Refused(String),
    #[error("this process no longer holds the lease in etcd")]
    Deposed,
    #[error("a metadata process is active; stop them all first")]
    InUse,
    #[error("etcd holds no metadata for this cluster; if it has been lost, run `stripefs restore`")]
    Empty,
    #[error("etcd already holds metadata for this cluster; add --force to replace it")]
    Occupied,
    #[error(
        "the metadata in etcd has format version {0}, which this release cannot read; use a newer stripefs"
    )]
    Version(u32),
    #[error("the log in etcd does not follow from its snapshot")]
    Gap,
    /// A write to the mirror may still be under way, so only a new process may use it.
    #[error("a takeover was cut short: {0}")]
    Unsettled(String),
    #[error(transparent)]
    Storage(#[from] StorageError),
    #[error(transparent)]
    Meta(#[from] MetaError),
}

impl From<Error> for StorageError {
    fn from(error: Error) -> Self {
        match error {
            Error::Storage(error) => error,
            error => Self::Io(error.to_string()),
        }
    }
}
