use std::fmt;
use std::path::Path;

use stripefs_driver::Error as DriverError;
use stripefs_files::Error as FilesError;
use stripefs_wire::meta::MetaError;

/// The result of any call in this crate.
pub type Result<T> = std::result::Result<T, Error>;

/// Why a call failed. It displays as one line that names the cause.
#[derive(Clone, Debug)]
pub struct Error {
    kind: ErrorKind,
    fault: Option<Fault>,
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
    /// The cluster is out of reach, or the data is damaged or lost. [`Error::fault`] says which.
    Unavailable,
}

/// What lies behind an [`ErrorKind::Unavailable`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fault {
    /// The metadata service or too many nodes did not answer. The same call may work later.
    OutOfReach,
    /// Writes that had returned are gone. [`crate::File::sync`] fails until they have been written again.
    Lost,
    /// The client's session ended, as it does after 13 s of silence. If a sync says so, writes may be gone
    /// as with [`Self::Lost`].
    Fenced,
    /// More of the stored blocks are damaged than the layout can make up for.
    Damaged,
}

impl Error {
    pub(crate) fn new(kind: ErrorKind, cause: impl ToString) -> Self {
        Self {
            kind,
            fault: (kind == ErrorKind::Unavailable).then_some(Fault::OutOfReach),
            cause: cause.to_string(),
        }
    }

    /// Not a `From`, which would make an internal type part of this crate's interface.
    pub(crate) fn of(error: impl Into<FilesError>) -> Self {
        match error.into() {
            FilesError::Driver(error) => Self::of_driver(error),
            error @ (FilesError::ChangeLost | FilesError::UnreportedLoss) => {
                Self { fault: Some(Fault::Lost), ..Self::new(ErrorKind::Unavailable, error) }
            }
            error @ (FilesError::Stopping | FilesError::Withheld(_)) => {
                Self::new(ErrorKind::Unavailable, error)
            }
            error => Self::new(ErrorKind::InvalidInput, error),
        }
    }

    pub(crate) fn about(self, path: &Path) -> Self {
        Self { cause: format!("{path:?}: {self}"), ..self }
    }

    fn of_driver(error: DriverError) -> Self {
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
        let fault = match error {
            DriverError::Lost => Fault::Lost,
            DriverError::Fenced | DriverError::Meta(MetaError::Expired) => Fault::Fenced,
            DriverError::Damaged | DriverError::TooSparse(_) | DriverError::Meta(MetaError::Storage(_)) => {
                Fault::Damaged
            }
            _ => Fault::OutOfReach,
        };
        Self { kind, fault: (kind == ErrorKind::Unavailable).then_some(fault), cause: error.to_string() }
    }

    /// Present exactly if the kind is [`ErrorKind::Unavailable`].
    pub fn fault(&self) -> Option<Fault> {
        self.fault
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
