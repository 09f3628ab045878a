use std::io;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum StorageError {
    #[error("{0}")]
    Io(String),
    #[error("the file `{0}` is missing")]
    Absent(String),
    #[error("the file `{0}` was not written by stripefs")]
    Foreign(String),
    #[error(
        "the file `{file}` has format version {found}, and this release reads version {known}; use a newer stripefs"
    )]
    Version { file: String, found: u32, known: u32 },
    #[error("the file `{0}` belongs to another cluster or another node")]
    WrongOwner(String),
    #[error("the store is damaged: {0}")]
    Damaged(String),
}

impl From<io::Error> for StorageError {
    fn from(error: io::Error) -> Self {
        Self::Io(error.to_string())
    }
}

impl From<StorageError> for stripefs_wire::meta::MetaError {
    fn from(error: StorageError) -> Self {
        Self::Storage(error.to_string())
    }
}
