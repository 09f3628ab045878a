use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;
use stripefs_files::{Handle, Inode, Place, Share, Write};
use stripefs_wire::meta::MAX_FILE_BYTES;

use crate::unsynced::Unsynced;
use crate::{Client, Error, ErrorKind, Fault, Result};

/// An open file. It stays usable if it is renamed or removed.
///
/// While a program has a file open, mounts neither buffer nor cache it, which slows them.
/// Dropping it loses any error, so call [`Self::sync`] first to hear of one.
pub struct File(pub(crate) Arc<OpenFile>);

/// A transaction keeps it open too.
pub(crate) struct OpenFile {
    pub client: Client,
    /// It is taken only to be closed.
    handle: Option<Handle>,
    unsynced: Mutex<Unsynced>,
}

pub(crate) fn end_of(offset: u64, length: usize) -> Result<u64> {
    let end = offset.checked_add(length as u64).filter(|end| *end <= MAX_FILE_BYTES);
    end.ok_or(Error::new(ErrorKind::InvalidInput, "a file has at most 2^60 bytes"))
}

impl OpenFile {
    pub fn handle(&self) -> &Handle {
        self.handle.as_ref().expect("the file is open")
    }

    /// Keeps mounts from buffering, caching or shortening the file. It is given back when one wants the file to itself.
    pub async fn share(&self) -> stripefs_files::Result<Share> {
        self.client.0.files.claims.share(self.handle()).await.inspect_err(|_| self.note_fencing())
    }

    /// The file's size, or any size from `enough` up that it is known to have reached.
    pub async fn size(&self, _share: &Share, enough: u64) -> stripefs_files::Result<u64> {
        let inode = &self.handle().inode;
        if inode.attributes().size < enough {
            self.client.0.files.stats.revalidate(inode).await?;
        }
        Ok(inode.attributes().size)
    }

    /// Takes over a loss that the handle would otherwise fail for until it is closed.
    fn note_fencing(&self) {
        if let Err(error) = self.handle().check() {
            self.note_loss(Error::of(error));
        }
    }

    fn note_loss(&self, error: Error) {
        self.unsynced.lock().note_loss(error);
        self.handle().renew();
    }

    fn run<T>(&self, work: impl Future<Output = stripefs_files::Result<T>>) -> Result<T> {
        self.client.0.run(work).inspect_err(|error| match error.fault() {
            Some(Fault::Lost) => self.note_loss(error.clone()),
            _ => self.note_fencing(),
        })
    }
}

impl File {
    pub(crate) fn new(client: Client, inode: Arc<Inode>) -> Result<Self> {
        let handle = client.0.run(client.0.files.openings.open_shared(inode))?;
        Ok(Self(Arc::new(OpenFile { client, handle: Some(handle), unsynced: Mutex::default() })))
    }

    /// Its length in bytes.
    pub fn size(&self) -> Result<u64> {
        self.0.run(async { self.0.size(&self.0.share().await?, u64::MAX).await })
    }

    /// Makes the file at least `size` bytes long. What is added reads as zeros, and takes no space.
    pub fn grow_to(&self, size: u64) -> Result<()> {
        self.write_at(size, &[])
    }

    /// The bytes of `range`, or fewer if the file ends first.
    pub fn read_at(&self, range: Range<u64>) -> Result<Vec<u8>> {
        self.0.run(async {
            let share = self.0.share().await?;
            let end = self.0.size(&share, range.end).await?.min(range.end);
            if range.start >= end {
                return Ok(Vec::new());
            }
            Ok(self.0.client.0.driver.read(&share.file, range.start..end).await?.concat())
        })
    }

    /// Writes all of `bytes`, growing the file if need be. Each 4 KiB block changes at once, but not
    /// all of them together. They are durable after [`Self::sync`], or within seconds.
    pub fn write_at(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        let end = end_of(offset, bytes.len())?;
        let (files, handle) = (&self.0.client.0.files, self.0.handle());
        self.0.run(async {
            let (share, write) =
                (self.0.share().await?, Write { place: Place::At(offset), bytes, is_direct: true });
            files.writes.write_shared(handle, &share, write).await?;
            self.0.unsynced.lock().note_write(offset..end);
            files.shares.publish(&handle.inode).await
        })
    }

    /// Makes this client's writes to the file survive a power loss, with the file's name and size.
    ///
    /// After [`Fault::Lost`] or [`Fault::Fenced`] it goes on failing, until all that was written through this
    /// `File` since its last good sync has been written again.
    pub fn sync(&self) -> Result<()> {
        let writes = self.0.unsynced.lock().writes();
        match self.0.run(self.0.client.0.files.syncs.fsync(self.0.handle(), false)) {
            Ok(()) => self.0.unsynced.lock().note_sync(writes).map_or(Ok(()), Err),
            Err(error) if error.fault() == Some(Fault::Fenced) => {
                self.0.note_loss(error.clone());
                Err(error)
            }
            failed => failed,
        }
    }
}

impl Drop for OpenFile {
    fn drop(&mut self) {
        let Some(handle) = self.handle.take() else { return };
        let (connection, id) = (&self.client.0, handle.inode.id);
        connection.tidy(connection.files.passes.close(handle));
        connection.files.inodes.forget(id);
    }
}
