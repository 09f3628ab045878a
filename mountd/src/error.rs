//! What can go wrong, and the errno for each.

use stripefs_driver::Error as DriverError;
use stripefs_wire::meta::MetaError;

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Driver(#[from] DriverError),
    #[error("invalid argument")]
    Invalid,
    #[error("not supported")]
    Unsupported,
    #[error("no such file handle")]
    BadHandle,
    #[error("the file would be too large")]
    TooLarge,
    #[error("the buffer is too small")]
    BufferTooSmall,
    #[error("there is nothing of that kind past the offset")]
    PastEnd,
    #[error("another process holds a lock that is in the way")]
    Locked,
    #[error("a signal ended the wait")]
    Interrupted,
    #[error("the kernel would not update its copy of a file that has changed: {0}")]
    StalePages(String),
    #[error("the mount is stopping")]
    Stopping,
    #[error("some writes failed after they had returned, and no program was told; the log names the files")]
    UnreportedLoss,
}

impl From<MetaError> for Error {
    fn from(error: MetaError) -> Self {
        Self::Driver(error.into())
    }
}

impl Error {
    /// An open file can be gone only if it was lost with the mount's session, and its writes with it.
    pub fn of_open_file(self) -> Self {
        if self == MetaError::Gone.into() { DriverError::Fenced.into() } else { self }
    }

    pub fn errno(&self) -> i32 {
        match self {
            Self::Driver(DriverError::Meta(error)) => meta_errno(error),
            Self::Driver(DriverError::NoSpace) => libc::ENOSPC,
            Self::Driver(_) | Self::StalePages(_) | Self::Stopping | Self::UnreportedLoss => libc::EIO,
            Self::Locked => libc::EAGAIN,
            Self::Interrupted => libc::EINTR,
            Self::Invalid => libc::EINVAL,
            Self::Unsupported => libc::EOPNOTSUPP,
            Self::BadHandle => libc::EBADF,
            Self::TooLarge => libc::EFBIG,
            Self::BufferTooSmall => libc::ERANGE,
            Self::PastEnd => libc::ENXIO,
        }
    }
}

fn meta_errno(error: &MetaError) -> i32 {
    match error {
        MetaError::NotFound => libc::ENOENT,
        // This makes the kernel look the path up again.
        MetaError::Gone => libc::ESTALE,
        MetaError::Exists => libc::EEXIST,
        MetaError::NotDirectory => libc::ENOTDIR,
        MetaError::IsDirectory => libc::EISDIR,
        MetaError::NotEmpty => libc::ENOTEMPTY,
        MetaError::NameTooLong => libc::ENAMETOOLONG,
        MetaError::TooManyLinks => libc::EMLINK,
        MetaError::NoXattr => libc::ENODATA,
        MetaError::XattrsFull => libc::ENOSPC,
        MetaError::Busy => libc::EBUSY,
        MetaError::Forbidden => libc::EPERM,
        MetaError::TooFewNodes { .. } | MetaError::Invalid(_) => libc::EINVAL,
        MetaError::Deadlock => libc::EDEADLK,
        MetaError::TooManyLocks => libc::ENOLCK,
        MetaError::CutOff => libc::EROFS,
        MetaError::Contended
        | MetaError::Expired
        | MetaError::Storage(_)
        | MetaError::InTransit
        | MetaError::NoMajority
        | MetaError::OldMap
        | MetaError::Shortened
        | MetaError::NotForwarded
        | MetaError::SiteBehind
        | MetaError::NoVote
        | MetaError::SiteAway(_) => libc::EIO,
    }
}
