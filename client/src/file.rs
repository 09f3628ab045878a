use std::ops::Range;
use std::sync::Arc;

use stripefs_wire::ObjectId;
use stripefs_wire::meta::{Hold, MAX_FILE_BYTES};

use crate::share::Share;
use crate::{Client, Error, ErrorKind, Result};

/// An open file. It stays usable if it is renamed or removed.
///
/// While a program has a file open, mounts neither buffer nor cache it, which slows them.
pub struct File {
    pub(crate) client: Client,
    pub(crate) share: Arc<Share>,
}

pub(crate) fn end_of(offset: u64, length: usize) -> Result<u64> {
    let end = offset.checked_add(length as u64).filter(|end| *end <= MAX_FILE_BYTES);
    end.ok_or(Error::new(ErrorKind::InvalidInput, "a file has at most 2^60 bytes"))
}

impl File {
    pub(crate) fn counted(client: Client, inode: ObjectId) -> Self {
        let share = {
            let mut open_counts = client.0.open_counts.lock();
            *open_counts.entry(inode).or_default() += 1;
            client.0.shares.of(inode)
        };
        Self { client, share }
    }

    pub(crate) fn new(client: Client, inode: ObjectId) -> Result<Self> {
        let file = Self::counted(client, inode);
        file.client.0.run(file.share.hold(&file.client.0.driver)).map(drop)?;
        Ok(file)
    }

    /// Its length in bytes.
    pub fn size(&self) -> Result<u64> {
        let driver = &self.client.0.driver;
        self.client.0.run(async { self.share.size(driver, &self.share.hold(driver).await?, u64::MAX).await })
    }

    /// Makes the file at least `size` bytes long. What is added reads as zeros, and takes no space.
    pub fn grow_to(&self, size: u64) -> Result<()> {
        self.write_at(size, &[])
    }

    /// The bytes of `range`, or fewer if the file ends first.
    pub fn read_at(&self, range: Range<u64>) -> Result<Vec<u8>> {
        let driver = &self.client.0.driver;
        self.client.0.run(async {
            let held = self.share.hold(driver).await?;
            let end = self.share.size(driver, &held, range.end).await?.min(range.end);
            Ok(if range.start < end {
                driver.read(&held, range.start..end).await?.concat()
            } else {
                Vec::new()
            })
        })
    }

    /// Writes all of `bytes`, growing the file if need be. Each 4 KiB block changes at once, but not
    /// all of them together. They are durable after [`Self::sync`], or within seconds.
    pub fn write_at(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        let (driver, end) = (&self.client.0.driver, end_of(offset, bytes.len())?);
        let written = self.client.0.run(async {
            let held = self.share.hold(driver).await?;
            let gained =
                if bytes.is_empty() { 0 } else { driver.write(&held, offset, bytes.to_vec().into()).await? };
            self.share.extend(driver, &held, offset..end, gained).await?;
            self.share.note_write(driver, &held);
            Ok(())
        });
        written.inspect_err(|_| self.share.note_failed_write(offset..end))
    }

    /// Makes this client's writes to the file survive a power loss, with the file's name and size.
    pub fn sync(&self) -> Result<()> {
        let connection = &self.client.0;
        connection.run(self.share.sync(&connection.driver))
    }
}

impl Drop for File {
    /// Errors are lost here, so call [`File::sync`] first to hear of them.
    fn drop(&mut self) {
        let (connection, inode) = (&self.client.0, self.share.inode);
        let mut open_counts = connection.open_counts.lock();
        if let Some(others @ 1..) = open_counts.remove(&inode).map(|count| count - 1) {
            open_counts.insert(inode, others);
            return;
        }
        let driver = &connection.driver;
        connection.tidy(driver.sync_one(inode));
        connection.tidy(async {
            self.share.release(driver).await?;
            driver.session.close(vec![Hold { inode, token: driver.session.next_number() }]).await
        });
        connection.shares.forget(&self.share);
    }
}
