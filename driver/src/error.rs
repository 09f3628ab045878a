use stripefs_wire::meta::MetaError;
use stripefs_wire::{CallError, WrongAnswer};

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("too many storage nodes are out of reach")]
    Unavailable,
    #[error("the metadata service is out of reach: {0}")]
    MetaUnavailable(CallError),
    #[error("the cluster is full")]
    NoSpace,
    #[error("the session under which the file was opened has ended")]
    Fenced,
    #[error("another client has taken over the file")]
    Superseded(stripefs_wire::node::LockSession),
    #[error("another client changed the data first")]
    Conflict,
    #[error("too few lock managers can be reached")]
    TooFewVoters,
    #[error("the transaction reads or writes too much")]
    TooLarge,
    /// Never leaves the driver: it recovers the block with this number and goes on.
    #[error("a transaction has prepared the block")]
    Prepared(u64, stripefs_wire::Timestamp),
    #[error("more blocks are damaged than the layout can make up for")]
    Damaged,
    #[error("writes that were not yet synced were lost with the nodes that held them")]
    Lost,
    #[error("the write was interrupted, and may or may not have taken effect")]
    Interrupted,
    #[error("inode {0} has lost data, and is too large and sparse to mark where; delete it")]
    TooSparse(stripefs_wire::ObjectId),
    #[error(transparent)]
    Meta(#[from] MetaError),
    #[error("protocol error: {0}")]
    Protocol(String),
}

impl From<WrongAnswer> for Error {
    fn from(wrong: WrongAnswer) -> Self {
        Self::Protocol(wrong.to_string())
    }
}

impl Error {
    /// Nothing that happens before a transaction's commit leaves its outcome open.
    pub fn before_commit(self) -> Self {
        if matches!(self, Self::Interrupted | Self::Lost) { Self::Conflict } else { self }
    }

    /// The service may be busy, starting or failing over, so asking again can help.
    pub fn is_meta_away(&self) -> bool {
        matches!(self, Self::MetaUnavailable(CallError::Unreachable(_)))
    }
}
