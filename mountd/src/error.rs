//! What can go wrong, and the errno for each.

use stripefs_driver::Error as DriverError;
use stripefs_files::Error as FilesError;
use stripefs_wire::meta::MetaError;

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Files(#[from] FilesError),
    #[error("no such file handle")]
    BadHandle,
    #[error("the buffer is too small")]
    BufferTooSmall,
    #[error("another process holds a lock that is in the way")]
    Locked,
    #[error("only root or the owner may do that")]
    NotOwner,
    #[error("a signal ended the wait")]
    Interrupted,
    #[error("the kernel would not update its copy of a file that has changed: {0}")]
    StalePages(String),
}

impl Error {
    pub(crate) const INVALID: Self = Self::Files(FilesError::Invalid);

    pub fn errno(&self) -> i32 {
        match self {
            Self::Files(error) => files_errno(error),
            Self::BadHandle => libc::EBADF,
            Self::BufferTooSmall => libc::ERANGE,
            Self::Locked => libc::EAGAIN,
            Self::NotOwner => libc::EPERM,
            Self::Interrupted => libc::EINTR,
            Self::StalePages(_) => libc::EIO,
        }
    }
}

fn files_errno(error: &FilesError) -> i32 {
    match error {
        FilesError::Driver(DriverError::Meta(error)) => meta_errno(error),
        FilesError::Driver(DriverError::NoSpace) => libc::ENOSPC,
        FilesError::Driver(_)
        | FilesError::Stopping
        | FilesError::ChangeLost
        | FilesError::Withheld(_)
        | FilesError::UnreportedLoss => libc::EIO,
        FilesError::Invalid => libc::EINVAL,
        FilesError::Unsupported => libc::EOPNOTSUPP,
        FilesError::TooLarge => libc::EFBIG,
        FilesError::PastEnd => libc::ENXIO,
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
        | MetaError::Incomplete
        | MetaError::Rewound(_)
        | MetaError::SiteRewound(_)
        | MetaError::SiteAway(_) => libc::EIO,
    }
}
