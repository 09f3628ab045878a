//! The little that stripefs asks of a disk.

mod host;
#[cfg(any(test, feature = "simulation"))]
mod simulated;

use std::io;
use std::sync::Arc;

use futures_util::future::BoxFuture;

pub use host::HostVolume;
#[cfg(any(test, feature = "simulation"))]
pub use simulated::SimulatedVolume;

/// A folder of files.
pub trait Volume: Send + Sync + 'static {
    fn open(&self, name: &str) -> io::Result<Option<Arc<dyn Device>>>;
    /// Makes an empty file whose name is durable, replacing any of that name.
    fn create(&self, name: &str) -> io::Result<Arc<dyn Device>>;
    fn free_bytes(&self) -> io::Result<u64>;

    fn total_bytes(&self) -> io::Result<u64>;
    /// Starts `job` where it may block. It runs to its end even if the future is dropped.
    fn start(&self, job: Box<dyn FnOnce() + Send>) -> BoxFuture<'static, ()>;
}

/// One file. After a power loss, any part of a write since the last sync may be there or not.
pub trait Device: std::fmt::Debug + Send + Sync + 'static {
    fn size(&self) -> io::Result<u64>;
    fn resize(&self, bytes: u64) -> io::Result<()>;
    fn read_at(&self, offset: u64, into: &mut [u8]) -> io::Result<()>;
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
    /// Gives a range's space back to the host. Its contents become undefined.
    fn trim(&self, offset: u64, bytes: u64) -> io::Result<()>;

    /// Reads only if that takes no waiting.
    fn read_if_cached(&self, _offset: u64, _length: usize) -> Option<Vec<u8>> {
        None
    }

    /// Hints that a range will soon be synced.
    fn start_writeback(&self, _offset: u64, _bytes: u64) {}
}

/// Runs `job` where it may block, and returns its result.
pub async fn blocking<T, E>(
    volume: &dyn Volume,
    job: impl FnOnce() -> Result<T, E> + Send + 'static,
) -> Result<T, E>
where
    T: Send + 'static,
    E: From<io::Error> + Send + 'static,
{
    let (sender, receiver) = tokio::sync::oneshot::channel();
    // Nobody is left to tell if the receiver is gone.
    volume.start(Box::new(move || drop(sender.send(job())))).await;
    receiver.await.map_err(|_| io::Error::other("the process is stopping"))?
}
