//! What the mount needs of the kernel, besides its requests.

use std::io;

use futures_util::future::BoxFuture;
use stripefs_wire::ObjectId;

/// The system call that a request is part of. Some requests look alike whatever it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Call {
    Rename,
    /// With whether it appends, if the call itself says so.
    Write {
        appends: Option<bool>,
    },
    Close,
    /// Some operation of an `io_uring`.
    Ring,
    Other,
    Unknown,
}

/// Each notice makes the kernel discard any attributes of the inode that are on their way to it.
pub trait Kernel: Send + Sync + 'static {
    /// Fails with `NotFound` if the kernel has yet to take the inode in, or has dropped it.
    fn forget_attributes(&self, inode: ObjectId) -> io::Result<()>;
    /// Writes changed pages back first, and waits while a page is being read or written.
    fn forget_pages(&self, inode: ObjectId) -> BoxFuture<'_, io::Result<()>>;
    /// No notice can lower the size. It waits likewise.
    fn raise_size(&self, inode: ObjectId, size: u64) -> BoxFuture<'_, io::Result<()>>;
    /// Has the kernel look the file up, and returns its size of the file after that.
    /// If the size changes, this waits while a page is being read.
    fn probe(&self, inode: ObjectId) -> BoxFuture<'_, io::Result<u64>>;
    fn call_of(&self, thread: u32) -> BoxFuture<'_, Call>;
    fn page_bytes(&self) -> u64;
}
