//! Real files.

use std::fs::{File, OpenOptions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use rustix::fs::FallocateFlags;
use rustix::io::Errno;

use super::{Device, Volume};

pub struct HostVolume {
    path: PathBuf,
    /// Locked, so that two processes never use one store.
    folder: File,
}

impl HostVolume {
    pub fn open(path: &Path) -> io::Result<Self> {
        let folder = File::open(path)?;
        match folder.try_lock() {
            Ok(()) => Ok(Self { path: path.into(), folder }),
            Err(std::fs::TryLockError::WouldBlock) => Err(io::Error::other("another process is using it")),
            Err(std::fs::TryLockError::Error(error)) => Err(error),
        }
    }

    fn open_file(&self, name: &str, create: bool) -> io::Result<Arc<dyn Device>> {
        let mut options = OpenOptions::new();
        options.read(true).write(true).create(create).truncate(create).mode(0o600);
        Ok(Arc::new(HostFile(options.open(self.path.join(name))?)))
    }
}

impl Volume for HostVolume {
    fn open(&self, name: &str) -> io::Result<Option<Arc<dyn Device>>> {
        match self.open_file(name, false) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            opened => opened.map(Some),
        }
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn Device>> {
        let device = self.open_file(name, true)?;
        self.folder.sync_all()?;
        Ok(device)
    }

    fn free_bytes(&self) -> io::Result<u64> {
        // Writes to a deleted folder succeed, and are lost with the process.
        if rustix::fs::fstat(&self.folder)?.st_nlink == 0 {
            return Err(io::Error::other("the store's folder was deleted"));
        }
        let space = rustix::fs::fstatvfs(&self.folder)?;
        Ok(space.f_bavail.saturating_mul(space.f_frsize))
    }

    fn total_bytes(&self) -> io::Result<u64> {
        let space = rustix::fs::fstatvfs(&self.folder)?;
        Ok(space.f_blocks.saturating_mul(space.f_frsize))
    }

    fn start(&self, job: Box<dyn FnOnce() + Send>) -> BoxFuture<'static, ()> {
        tokio::task::spawn_blocking(job).map(drop).boxed()
    }
}

#[derive(Debug)]
struct HostFile(File);

impl Device for HostFile {
    fn size(&self) -> io::Result<u64> {
        Ok(self.0.metadata()?.len())
    }

    fn resize(&self, bytes: u64) -> io::Result<()> {
        self.0.set_len(bytes)
    }

    fn read_at(&self, offset: u64, into: &mut [u8]) -> io::Result<()> {
        self.0.read_exact_at(into, offset)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.0.write_all_at(bytes, offset)
    }

    fn sync(&self) -> io::Result<()> {
        self.0.sync_data()
    }

    fn trim(&self, offset: u64, bytes: u64) -> io::Result<()> {
        match rustix::fs::fallocate(
            &self.0,
            FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE,
            offset,
            bytes,
        ) {
            // The space stays ours to reuse.
            Err(Errno::OPNOTSUPP | Errno::NOSPC) => Ok(()),
            result => Ok(result?),
        }
    }

    fn read_if_cached(&self, offset: u64, length: usize) -> Option<Vec<u8>> {
        let mut bytes = Vec::<u8>::with_capacity(length);
        let room = libc::iovec { iov_base: bytes.as_mut_ptr().cast(), iov_len: length };
        // SAFETY: `room` lies within the vector's allocation, which outlives the call, as the descriptor does.
        let read = unsafe { libc::preadv2(self.0.as_raw_fd(), &room, 1, offset as _, libc::RWF_NOWAIT) };
        // A real error shows again in the ordinary read that follows.
        (usize::try_from(read) == Ok(length)).then(|| {
            // SAFETY: the kernel has filled that many bytes.
            unsafe { bytes.set_len(length) };
            bytes
        })
    }

    fn start_writeback(&self, offset: u64, bytes: u64) {
        // SAFETY: the call takes no pointers, and `self` keeps the descriptor open.
        // Without a WAIT flag it consumes no write error, so the next sync still reports one.
        unsafe {
            libc::sync_file_range(self.0.as_raw_fd(), offset as _, bytes as _, libc::SYNC_FILE_RANGE_WRITE)
        };
    }
}
