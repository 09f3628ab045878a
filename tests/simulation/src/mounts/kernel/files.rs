//! The system calls that take a descriptor.

use std::sync::Arc;

use futures_util::future::join_all;
use stripefs_mountd::KernelId;
use stripefs_mountd::requests::{OpenMode, Opened, Truncation, WriteRequest};
use stripefs_wire::meta::AttributeChanges;
use stripefs_wire::sharing::{FileLock, LockKind};

use super::caches::{
    CLOSING_THREAD, Errno, OTHER_THREAD, PAGE, PIECE, Page, Pin, SysResult, Vfs, WRITING_THREAD,
};

pub struct Descriptor {
    vfs: Arc<Vfs>,
    pin: Pin,
    pub mode: OpenMode,
    opened: Opened,
}

impl Descriptor {
    pub(super) async fn new(vfs: Arc<Vfs>, pin: Pin, mode: OpenMode, opened: Opened) -> Self {
        if !opened.keeps_pages {
            vfs.drop_pages(pin.1, 0..u64::MAX).await;
        }
        Self { vfs, pin, mode, opened }
    }

    fn id(&self) -> KernelId {
        self.pin.1
    }

    /// As `fstat` shows it.
    pub async fn size(&self) -> SysResult<u64> {
        self.vfs.revalidate(self.id(), None).await
    }

    /// As `lseek` finds it.
    pub async fn end(&self) -> SysResult<u64> {
        self.vfs.revalidate(self.id(), Some(self.opened.handle)).await?;
        Ok(self.vfs.with(self.id(), |inode| inode.size))
    }

    pub async fn read(&self, offset: u64, length: u64) -> SysResult<Vec<u8>> {
        if !self.opened.bypasses_pages {
            self.end().await?;
            return self.send_file(offset, length).await;
        }
        self.vfs.write_back(self.id()).await?;
        let mut read = Vec::new();
        for start in (offset..offset + length).step_by(PIECE as usize) {
            let wanted = PIECE.min(offset + length - start);
            let reading = self.vfs.requests.contents.read(
                self.opened.handle,
                start,
                wanted,
                self.mode.is_direct,
                false,
            );
            read.extend(self.vfs.ask(reading).await?.concat());
            if offset + (read.len() as u64) < start + wanted {
                break;
            }
        }
        Ok(read)
    }

    /// Reads from the pages, and takes the size for granted. A map does too.
    pub async fn send_file(&self, offset: u64, length: u64) -> SysResult<Vec<u8>> {
        let mut read = Vec::new();
        while (read.len() as u64) < length {
            let at = offset + read.len() as u64;
            let copy = |page: &mut Page, size: u64| {
                let end = size.min(offset + length).min((at / PAGE + 1) * PAGE);
                page.bytes[(at % PAGE) as usize..][..end.saturating_sub(at) as usize].to_vec()
            };
            match self.vfs.with_page((self.id(), self.opened.handle), at / PAGE, copy).await? {
                Some(part) if !part.is_empty() => read.extend(part),
                _ => break,
            }
        }
        Ok(read)
    }

    /// Changes bytes through a shared map.
    pub async fn store(&self, offset: u64, bytes: &[u8]) -> SysResult {
        let (id, handle, mut stored) = (self.id(), self.opened.handle, 0);
        self.vfs.with(id, |inode| inode.mapped_through.push(handle));
        while stored < bytes.len() {
            let at = offset + stored as u64;
            let part = &bytes[stored..bytes.len().min(stored + (PAGE - at % PAGE) as usize)];
            let store = |page: &mut Page, _| {
                page.bytes[(at % PAGE) as usize..][..part.len()].copy_from_slice(part);
                page.is_dirty = true;
            };
            self.vfs.with_page((id, handle), at / PAGE, store).await?.ok_or(Errno::of(libc::EFAULT))?;
            stored += part.len();
        }
        Ok(())
    }

    /// A descriptor for appending ignores `offset`. With `is_asynchronous`, all the pieces go at once.
    pub async fn write(&self, offset: u64, bytes: &[u8], is_asynchronous: bool) -> SysResult {
        let (id, vfs) = (self.id(), &self.vfs);
        let _lock = vfs.with(id, |inode| inode.lock.clone()).lock_owned().await;
        let size = vfs.with(id, |inode| inode.size);
        let offset = if self.mode.appends { size } else { offset };
        let end = offset + bytes.len() as u64;
        let request = |offset| WriteRequest {
            handle: self.opened.handle,
            offset,
            mode: self.mode,
            ..Default::default()
        };
        let pieces = (offset..).step_by(PIECE as usize).zip(bytes.chunks(PIECE as usize));
        if !self.opened.bypasses_pages {
            vfs.with(id, |inode| inode.is_unstable = end > size);
            let written = self
                .write_through_pages(pieces.map(|(offset, bytes)| (request(offset), bytes)).collect())
                .await;
            vfs.with(id, |inode| inode.is_unstable = false);
            return written;
        }
        let pages = offset / PAGE..end.div_ceil(PAGE);
        vfs.drop_pages(id, pages.clone()).await;
        let mut outcome = Ok(());
        if is_asynchronous {
            let sent = join_all(pieces.map(|(offset, bytes)| vfs.send_write(request(offset), bytes))).await;
            outcome = sent.into_iter().collect();
            vfs.outdate(id, |inode| {
                inode.size = if outcome.is_ok() { inode.size.max(end) } else { inode.size }
            });
            if outcome.is_err() && end > size {
                let _cut_or_not = self.set_size(vfs.with(id, |inode| inode.size), WRITING_THREAD).await;
            }
        } else {
            let mut written_to = 0;
            for (offset, bytes) in pieces {
                outcome = vfs.send_write(request(offset), bytes).await;
                if outcome.is_err() {
                    break;
                }
                written_to = offset + bytes.len() as u64;
            }
            vfs.outdate(id, |inode| inode.size = inode.size.max(written_to));
        }
        vfs.drop_pages(id, pages).await;
        outcome
    }

    /// An asynchronous write past the end whose buffer is not there. The mount sees only the truncation that follows.
    pub async fn write_from_nowhere(&self) -> SysResult {
        let _lock = self.vfs.with(self.id(), |inode| inode.lock.clone()).lock_owned().await;
        match self.opened.bypasses_pages && self.vfs.shows_calls {
            true => self.set_size(self.vfs.with(self.id(), |inode| inode.size), WRITING_THREAD).await,
            false => Ok(()),
        }
    }

    async fn write_through_pages(&self, pieces: Vec<(WriteRequest, &[u8])>) -> SysResult {
        for (request, bytes) in pieces {
            let (start, end) = (request.offset, request.offset + bytes.len() as u64);
            let _lock = self.vfs.lock_pages(self.id(), start / PAGE..end.div_ceil(PAGE)).await;
            let written = self.vfs.send_write(request, bytes).await;
            self.vfs.outdate(self.id(), |inode| {
                inode.size = if written.is_ok() { inode.size.max(end) } else { inode.size };
                for number in start / PAGE..end.div_ceil(PAGE) {
                    let part = start.max(number * PAGE)..end.min((number + 1) * PAGE);
                    let new = &bytes[(part.start - start) as usize..(part.end - start) as usize];
                    match inode.pages.get_mut(&number) {
                        _ if written.is_err() => _ = inode.pages.remove(&number),
                        Some(page) => {
                            page.bytes[(part.start % PAGE) as usize..][..new.len()].copy_from_slice(new)
                        }
                        None if new.len() as u64 == PAGE => {
                            _ = inode.pages.insert(number, Page { bytes: new.into(), is_dirty: false })
                        }
                        None => {}
                    }
                }
            });
            written?;
        }
        Ok(())
    }

    pub async fn truncate(&self, size: u64) -> SysResult {
        let _lock = self.vfs.with(self.id(), |inode| inode.lock.clone()).lock_owned().await;
        self.set_size(size, OTHER_THREAD).await
    }

    async fn set_size(&self, size: u64, thread: u32) -> SysResult {
        let (id, vfs, truncation) =
            (self.id(), &self.vfs, Truncation { size, handle: Some(self.opened.handle), thread });
        vfs.with(id, |inode| inode.is_unstable = true);
        let answer = vfs
            .ask(vfs.requests.attributes.set(id, Some(truncation), AttributeChanges::default(), false))
            .await;
        if let Ok(entry) = &answer {
            vfs.outdate(id, |inode| inode.size = entry.attributes.size);
            vfs.cut_pages(id, entry.attributes.size).await;
            vfs.drop_pages(id, 0..u64::MAX).await;
        }
        vfs.with(id, |inode| inode.is_unstable = false);
        answer.map(drop)
    }

    /// `sync_file_range`, or the kernel's own cleaning.
    pub async fn write_back(&self) -> SysResult {
        self.vfs.write_back(self.id()).await
    }

    /// `fsync`, or `msync`.
    pub async fn sync(&self, data_only: bool) -> SysResult {
        self.write_back().await?;
        self.vfs.ask(self.vfs.requests.contents.fsync(self.opened.handle, data_only)).await
    }

    /// Waits for the whole file.
    pub async fn lock(&self) -> SysResult {
        let (handle, inode) = (self.opened.handle, self.id().object());
        let lock = FileLock {
            inode,
            owner: handle,
            pid: 1,
            first: 0,
            last: i64::MAX as u64,
            kind: LockKind::Exclusive,
        };
        self.vfs.ask(self.vfs.requests.locks.wait_and_set(handle, lock, || false)).await
    }

    /// The mount hears of the last close only after that has returned.
    pub async fn close(self) -> SysResult {
        let (id, handle) = (self.id(), self.opened.handle);
        let written_back = self.vfs.write_back(id).await;
        let flushed = self.vfs.ask(self.vfs.requests.contents.flush(handle, handle, CLOSING_THREAD)).await;
        self.vfs.with(id, |inode| inode.mapped_through.retain(|other| *other != handle));
        self.vfs.requests.files.tasks.clone().spawn(async move {
            let _nobody_hears = self.vfs.ask(self.vfs.requests.contents.release(id, handle)).await;
            drop(self.pin);
        });
        written_back.and(flushed)
    }
}
