//! Requests that open, read, write and close files.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use bytes::Bytes;
use stripefs_files::{Allocation, Filesystem, Handle, Place, Write};
use stripefs_wire::meta::{MetaError, NewInode};
use stripefs_wire::safeguard::Safeguard;

use super::privileges::Privileges;
use crate::caches::known::{Entry, KernelId, KnownInodes, Terms};
use crate::caches::open::{KernelHandle, OpenFiles};
use crate::caches::pages::{Pages, Sequel};
use crate::caches::size::KernelSize;
use crate::error::{Error, Result};
use crate::kernel::Call;

pub struct ContentRequests {
    files: Arc<Filesystem>,
    known: Arc<KnownInodes>,
    open: Arc<OpenFiles>,
    pages: Arc<Pages>,
    privileges: Privileges,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct OpenMode {
    pub writes: bool,
    pub appends: bool,
    /// Bypass every buffer on this side.
    pub is_direct: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Opened {
    pub handle: u64,
    pub keeps_pages: bool,
    pub bypasses_pages: bool,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct WriteRequest {
    pub handle: u64,
    pub thread: u32,
    pub offset: u64,
    /// The descriptor's as it is now, which `fcntl` may have changed.
    pub mode: OpenMode,
    /// The kernel is writing changed pages back, with any handle that it has.
    pub is_write_back: bool,
    /// With `O_SYNC` or `O_DSYNC`, and whether it is only the second.
    pub syncs: Option<bool>,
    pub drops_privileges: bool,
}

impl WriteRequest {
    fn range(&self, bytes: &[u8]) -> Range<u64> {
        self.offset..self.offset.saturating_add(bytes.len() as u64)
    }

    /// The kernel itself follows a write through its pages with a sync.
    fn sync_for(&self, open: &KernelHandle) -> Option<bool> {
        self.syncs.filter(|_| open.bypasses_pages)
    }
}

impl ContentRequests {
    pub(super) fn new(pages: &Arc<Pages>) -> Self {
        let (files, known, open) = (pages.files.clone(), pages.known.clone(), pages.open.clone());
        Self { privileges: Privileges(files.clone()), files, known, open, pages: pages.clone() }
    }

    fn add(&self, handle: Handle, mode: OpenMode) -> Opened {
        let (keeps_pages, (size, sharers), has_size) = self.known.with(&handle.inode, |known, now| {
            (
                known.paged == now.contents,
                (now.attributes.size, now.attributes.sharers),
                (known.size.least == known.size.most).then_some(now.contents),
            )
        });
        // The kernel would cut an append into pages, and put them at an end that another mount may have moved.
        let may_collide = mode.writes && (mode.appends || !self.files.driver.session.is_only_mount());
        let bypasses_pages = mode.is_direct || may_collide || sharers > 0;
        let open = self.open.add(handle, bypasses_pages, self.pages.page_bytes());
        if keeps_pages {
            open.file.seams.lock().add(size);
            open.file.followed.fetch_max(has_size.unwrap_or(0), SeqCst);
        }
        Opened { handle: open.handle.number, keeps_pages, bypasses_pages }
    }

    pub async fn open(&self, id: KernelId, mode: OpenMode) -> Result<Opened> {
        let handle = self.files.openings.open(id.object(), mode.writes).await;
        if self.known.take_doubt_of_name(id.object()) {
            // The kernel will look the path up afresh.
            return Err(stripefs_files::Error::from(MetaError::Gone).into());
        }
        let opened = self.add(handle?, mode);
        // The answer to the lookup may have been discarded, and `sendfile` will not ask again.
        if let Some(file) =
            self.open.file(id.object()).filter(|file| !mode.writes && self.pages.growth(file).is_some())
        {
            Box::pin(self.pages.refresh(&file, Sequel::Silence))
                .await
                .inspect_err(|_| self.open.remove(opened.handle))?;
        }
        Ok(opened)
    }

    /// Without a name, makes a file that has none until it is linked.
    pub async fn create(
        &self,
        parent: KernelId,
        name: Option<Vec<u8>>,
        new: NewInode,
        mode: OpenMode,
        is_exclusive: bool,
    ) -> Result<(Entry, Opened)> {
        let handle = match self.files.openings.create(parent.object(), name, new, mode.writes).await {
            // Another mount got there first. The kernel will look again, check permissions and open that file.
            Err(error) if error.is(&MetaError::Exists) && !is_exclusive => Err(MetaError::Gone.into()),
            created => created,
        }?;
        Ok((self.known.enter(parent, &handle.inode, Terms::ANY), self.add(handle, mode)))
    }

    /// Returns less than was asked for only at the end of the file.
    pub async fn read(
        &self,
        handle: u64,
        offset: u64,
        length: u64,
        is_direct: bool,
        fills_pages: bool,
    ) -> Result<Vec<Bytes>> {
        let open = self.open.handle(handle)?;
        let (file, end) = (&open.file, offset.saturating_add(length));
        let _paging = if fills_pages { Some(file.paging.read().await) } else { None };
        file.has_new_pages.fetch_or(fills_pages, SeqCst);
        let pieces = self.files.reads.read(&open.handle, offset, length, !is_direct).await?;
        if fills_pages {
            let filled = offset + pieces.iter().map(|piece| piece.len() as u64).sum::<u64>();
            if filled < end {
                // The kernel takes a short read for the end only if nothing has overtaken it, and otherwise shows zeros.
                if Safeguard::CheckedEnd.is_on() {
                    self.pages.lower_size(file, Sequel::Silence).await;
                }
                self.known.note_size(file.inode.id, |size| size.lower(filled));
            }
            file.seams.lock().note_read(offset, filled, end);
            if self.files.inodes.life_of(&file.inode.describe()).is_zero() {
                file.has_stray_pages.store(true, SeqCst);
            }
        }
        Ok(pieces)
    }

    /// The kernel marks each write on a descriptor with `O_APPEND`, and no other, whatever flags its call has.
    fn marked_place(&self, open: &KernelHandle, request: &WriteRequest) -> Place {
        let appends = request.mode.appends && request.offset >= self.known.size(open.file.inode.id).floor;
        if appends { Place::End(request.offset) } else { Place::At(request.offset) }
    }

    /// Whether `RWF_APPEND` or `RWF_NOAPPEND` may be behind the write, and would move it.
    fn may_be_mismarked(&self, open: &KernelHandle, request: &WriteRequest) -> bool {
        let (size, offset) = (self.known.size(open.file.inode.id), request.offset);
        let would_move = match request.mode.appends {
            true => offset != size.likely,
            false => !self.files.driver.session.is_only_mount(),
        };
        open.bypasses_pages && offset >= size.floor && would_move
    }

    async fn place_of(&self, open: &KernelHandle, request: &WriteRequest) -> Place {
        if self.may_be_mismarked(open, request)
            && let Call::Write { appends: Some(appends) } =
                open.file.appends.hold_place(request.offset, self.pages.call_of(request.thread)).await
        {
            return if appends { Place::End(request.offset) } else { Place::At(request.offset) };
        }
        self.marked_place(open, request)
    }

    /// After such a write, an answer could bring the kernel the new size while it still has a padded page.
    fn outgrows_pages(&self, open: &KernelHandle, range: &Range<u64>) -> bool {
        open.bypasses_pages && range.end > self.known.size(open.file.inode.id).least
    }

    /// Takes a write without waiting, and says whether it could.
    pub fn write_now(&self, request: WriteRequest, bytes: &[u8]) -> Result<bool> {
        let (open, range) = (self.open.handle(request.handle)?, request.range(bytes));
        let has_privileges = || Privileges::may_have_any(&open.file.inode, open.bypasses_pages);
        if request.is_write_back
            || request.sync_for(&open).is_some()
            || request.drops_privileges && has_privileges()
            || self.may_be_mismarked(&open, &request) && request.offset != open.file.inode.attributes().size
        {
            return Ok(false);
        }
        let _no_paging = match self.outgrows_pages(&open, &range).then(|| open.file.paging.try_write()) {
            Some(Ok(quiet)) if !open.file.may_be_paged() => Some(quiet),
            Some(_) => return Ok(false),
            None => None,
        };
        let write =
            Write { place: self.marked_place(&open, &request), bytes, is_direct: request.mode.is_direct };
        let turn = match write.place {
            Place::End(_) => match open.file.appends.turn_now(&range, self.known.size(open.file.inode.id)) {
                None => return Ok(false),
                turn => turn,
            },
            _ => None,
        };
        let outcome = match self.files.writes.write_now(&open.handle, write) {
            Ok(false) => return Ok(false),
            taken => taken.map(drop).map_err(Error::from),
        };
        self.note_write(&open, range, &outcome);
        turn.into_iter().for_each(|turn| turn.end(&outcome));
        outcome.map(|()| true)
    }

    pub async fn write(&self, request: WriteRequest, bytes: &[u8]) -> Result<()> {
        let (open, range) = (self.open.handle(request.handle)?, request.range(bytes));
        if request.is_write_back {
            return Ok(self.write_back(&open, request.offset, bytes).await.inspect_err(|error| {
                open.handle.note_refusal(error.clone());
                open.file.has_stray_pages.store(true, SeqCst);
            })?);
        }
        let write =
            Write { place: self.place_of(&open, &request).await, bytes, is_direct: request.mode.is_direct };
        let turn = match write.place {
            Place::End(_) if Safeguard::AppendOrder.is_on() => {
                Some(open.file.appends.turn(&range, || self.known.size(open.file.inode.id)).await?)
            }
            _ => None,
        };
        let outcome = async {
            if request.drops_privileges {
                self.privileges.drop_for_write(&open.file.inode, open.bypasses_pages).await?;
            }
            self.files.writes.write(&open.handle, write).await?;
            if open.file.may_be_paged() && self.outgrows_pages(&open, &range) {
                Box::pin(self.pages.raise_size(&open.file, range.end)).await?;
            }
            if let Some(data_only) = request.sync_for(&open) {
                Box::pin(self.files.syncs.fsync(&open.handle, data_only)).await?;
            }
            Ok(())
        }
        .await;
        self.note_write(&open, range, &outcome);
        turn.into_iter().for_each(|turn| turn.end(&outcome));
        outcome
    }

    fn note_write(&self, open: &KernelHandle, range: Range<u64>, outcome: &Result<()>) {
        if outcome.is_err() {
            return open.has_failed_write.store(true, SeqCst);
        }
        let is_watched = !open.bypasses_pages && open.file.has_several_handles();
        let extend = if is_watched { KernelSize::extend_later } else { KernelSize::extend };
        self.known.note_size(open.file.inode.id, |size| extend(size, range.end));
        if !open.bypasses_pages {
            open.file.seams.lock().note_write(range);
        }
    }

    /// A map never makes a file longer, whatever size the kernel has for it.
    async fn write_back(&self, open: &KernelHandle, offset: u64, bytes: &[u8]) -> stripefs_files::Result<()> {
        // The kernel does not say whose map has changed the pages.
        if open.file.has_handle(|other| other.handle.writes && other.handle.check().is_err()) {
            return Err(stripefs_files::Error::FENCED);
        }
        let parts = open.file.seams.lock().without_padding(offset, bytes);
        for part in parts {
            let write = Write {
                place: Place::Within(offset + part.start as u64),
                bytes: &bytes[part],
                is_direct: false,
            };
            self.files.writes.write(&open.handle, write).await?;
        }
        Ok(())
    }

    pub async fn allocate(
        &self,
        handle: u64,
        offset: u64,
        length: u64,
        allocation: Allocation,
    ) -> Result<()> {
        let open = self.open.handle(handle)?;
        self.files.sizes.allocate(&open.handle, offset, length, allocation).await?;
        if !allocation.keeps_size {
            self.known.note_size(open.file.inode.id, |size| size.extend(offset + length));
        }
        Ok(())
    }

    pub async fn seek(&self, handle: u64, offset: u64, seeks_data: bool) -> Result<u64> {
        Ok(self.files.reads.seek(&self.open.handle(handle)?.handle, offset, seeks_data).await?)
    }

    pub async fn fsync(&self, handle: u64, data_only: bool) -> Result<()> {
        Ok(self.files.syncs.fsync(&self.open.handle(handle)?.handle, data_only).await?)
    }

    /// For each `close()`, which also ends the closing process's locks on the file.
    pub async fn flush(&self, handle: u64, closer: u64, thread: u32) -> Result<()> {
        let open = self.open.handle(handle)?;
        let flushed = self
            .files
            .syncs
            .flush(&open.handle, async { self.pages.call_of(thread).await == Call::Close })
            .await;
        Ok(flushed.and(self.files.locks.drop_all(open.file.inode.id, |owner, _| owner == closer).await)?)
    }

    /// The locks that are left belong to the open file.
    pub async fn release(&self, id: KernelId, handle: u64) -> Result<()> {
        self.open.remove(handle);
        Ok(self.files.locks.drop_all(id.object(), |_, through| through == handle).await?)
    }
}
