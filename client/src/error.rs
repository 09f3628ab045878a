use std::fmt;

use stripefs_driver::Error as DriverError;
use stripefs_wire::meta::MetaError;

/// The result of any call in this crate.
pub type Result<T> = std::result::Result<T, Error>;

/// Why a call failed. It displays as one line that names the cause.
#[derive(Clone, Debug)]
pub struct Error {
    kind: ErrorKind,
    cause: String,
}

/// What a program can do about an [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The file is not there.
    NotFound,
    /// The name is taken.
    AlreadyExists,
    /// The call makes no sense, or is past a limit.
    InvalidInput,
    /// The cluster is full.
    NoSpace,
    /// Another client got there first. The transaction changed nothing, and can be run again.
    Conflict,
    /// Too few of the lock managers that [`crate::Voters`] asks for are up. Fewer voters are as safe.
    TooFewVoters,
    /// The cluster went out of reach, and the write or commit may or may not have taken effect.
    /// A transaction still takes effect wholly or not at all.
    Uncertain,
    /// The cluster is out of reach, or the data is damaged.
    Unavailable,
}

impl Error {
    pub(crate) fn new(kind: ErrorKind, cause: impl ToString) -> Self {
        Self { kind, cause: cause.to_string() }
    }

    /// Not a `From`, which would make the driver's type part of this crate's interface.
    pub(crate) fn of(error: DriverError) -> Self {
        let kind = match &error {
            DriverError::Meta(MetaError::NotFound | MetaError::Gone | MetaError::NotDirectory) => {
                ErrorKind::NotFound
            }
            DriverError::Meta(MetaError::Exists) => ErrorKind::AlreadyExists,
            DriverError::Meta(MetaError::NameTooLong | MetaError::Invalid(_)) | DriverError::TooLarge => {
                ErrorKind::InvalidInput
            }
            DriverError::NoSpace => ErrorKind::NoSpace,
            DriverError::Conflict | DriverError::Superseded(_) => ErrorKind::Conflict,
            DriverError::TooFewVoters => ErrorKind::TooFewVoters,
            DriverError::Interrupted => ErrorKind::Uncertain,
            _ => ErrorKind::Unavailable,
        };
        Self::new(kind, error)
    }

    /// What a program can do about it.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }
}

impl fmt::Display for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.cause)
    }
}

impl std::error::Error for Error {}
