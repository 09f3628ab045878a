//! What can go wrong.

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
    #[error("the file would be too large")]
    TooLarge,
    #[error("there is nothing of that kind past the offset")]
    PastEnd,
    #[error("the mount is stopping")]
    Stopping,
    #[error("a change to the file's name or attributes was lost after it had returned")]
    ChangeLost,
    #[error(
        "some writes or changes failed after they had returned, and no program was told; the log names the files"
    )]
    UnreportedLoss,
    #[error("cannot collect what was stored in a map of the file: {0}")]
    Withheld(String),
}

impl From<MetaError> for Error {
    fn from(error: MetaError) -> Self {
        Self::Driver(error.into())
    }
}

impl Error {
    pub const FENCED: Self = Self::Driver(DriverError::Fenced);

    pub fn is(&self, refusal: &MetaError) -> bool {
        matches!(self, Self::Driver(DriverError::Meta(error)) if error == refusal)
    }

    /// An open file can be gone only if it was lost with the session, and its writes with it.
    pub(crate) fn of_open_file(self) -> Self {
        if self.is(&MetaError::Gone) { Self::FENCED } else { self }
    }
}
