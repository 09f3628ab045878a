//! Write-back: taking a write into memory, and sending segments to the driver.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use stripefs_wire::meta::{AttributeChanges, MAX_FILE_BYTES};

use stripefs_wire::sharing::Claim;
use tokio::time::timeout;

use super::open::Reporter;
use super::writer::{EVERYTHING, Flight, Writer};
use super::{DIRTY_LIMIT_BYTES, FileState, Handle, OpenMode};
use crate::Filesystem;
use crate::error::{Error, Result};
use crate::filesystem::unprivileged_permissions;
use crate::inodes::{Inode, InodeState};

/// Writes that go on with a stripe may pass the limit by this much, and get this long before stripes
/// are sent half full. Many writers would otherwise each pay for reading old parity.
const FILLING_BYTES: u64 = 16 << 20;
const FILLING_TIME: Duration = Duration::from_millis(20);

/// Why a write cannot be taken at once.
enum Obstacle {
    NotTheWriter,
    DirtyTail,
    TooMuchDirty,
}

impl Filesystem {
    /// Takes a write without waiting, and says whether it could.
    pub(crate) fn write_now(
        &self,
        handle: &Handle,
        offset: u64,
        bytes: &[u8],
        mode: OpenMode,
        drops_privileges: bool,
    ) -> Result<bool> {
        let is_privileged = || {
            let published = &handle.inode.state.lock().published;
            unprivileged_permissions(published).is_some()
                || handle.bypasses_pages && published.xattr_bytes > 0
        };
        let needs_waiting = mode.is_direct || drops_privileges && is_privileged();
        Ok(!needs_waiting && self.buffer(handle, offset, bytes, mode)?.is_ok())
    }

    /// `mode` is the descriptor's as it is now, which `fcntl` may have changed.
    pub(crate) async fn write(
        &self,
        handle: &Handle,
        offset: u64,
        bytes: &[u8],
        mode: OpenMode,
    ) -> Result<()> {
        let inode = &handle.inode;
        let note_unbuffered =
            || inode.state.lock().kernel_size.may_reach(offset.saturating_add(bytes.len() as u64));
        let (range, failures_before) = loop {
            let dirty_fell = self.files.dirty_fell.notified();
            match self.buffer(handle, offset, bytes, mode)? {
                Ok(taken) => break taken,
                Err(Obstacle::NotTheWriter)
                    if inode.state.lock().file.sharer.is_none()
                        && self
                            .write_elsewhere(inode, Some(offset).filter(|_| !mode.appends), bytes)
                            .await? =>
                {
                    note_unbuffered();
                    return Ok(());
                }
                // Only a lone writer knows where the file ends.
                Err(Obstacle::NotTheWriter) if mode.appends => {
                    drop(self.become_writer(inode, Claim::Exclusive).await?)
                }
                Err(Obstacle::NotTheWriter) if self.write_shared(handle, offset, bytes).await? => {
                    note_unbuffered();
                    return Ok(());
                }
                Err(Obstacle::NotTheWriter) => drop(self.become_writer(inode, Claim::Any).await?),
                Err(Obstacle::DirtyTail) => {
                    let control = inode.control.lock().await;
                    if inode.state.lock().file.can_write(self.session().id()) {
                        self.clean_tail(inode, &control).await?;
                    }
                }
                Err(Obstacle::TooMuchDirty) => {
                    if timeout(FILLING_TIME, dirty_fell).await.is_err() {
                        self.relieve_pressure();
                    }
                }
            }
        };
        if mode.is_direct {
            self.store_range(inode, &range).await;
            // Another write on the handle may have used up the report of this one's failure.
            let file = &inode.state.lock().file;
            handle.report(file, Reporter::Write)?;
            file.failures.since(failures_before)?;
        }
        Ok(())
    }

    /// Returns where the bytes went, and the count of the file's failures so far.
    fn buffer(
        &self,
        handle: &Handle,
        offset: u64,
        bytes: &[u8],
        mode: OpenMode,
    ) -> Result<std::result::Result<(Range<u64>, u64), Obstacle>> {
        let (inode, time) = (&handle.inode, self.session().now());
        let InodeState { file, kernel_size, .. } = &mut *inode.state.lock();
        handle.report(file, Reporter::Write)?;
        if self.files.is_stopping.load(Ordering::SeqCst) {
            return Err(Error::Stopping);
        }
        let session = self.session().id();
        let Some(writer) = file
            .writer
            .as_ref()
            .filter(|_| file.can_write(session) && !self.session().lease_left(session).is_zero())
        else {
            return Ok(Err(Obstacle::NotTheWriter));
        };
        // The kernel does not know when another mount, or a failed write, has moved the end.
        let start = if mode.appends { writer.now.size } else { offset };
        let end = start
            .checked_add(bytes.len() as u64)
            .filter(|end| *end <= MAX_FILE_BYTES)
            .ok_or(Error::TooLarge)?;
        if start > writer.now.size && !writer.is_tail_clean || end > writer.now.size && writer.is_trimming {
            return Ok(Err(Obstacle::DirtyTail));
        }
        let allowance = if writer.is_filled_on_by(&(start..end)) { FILLING_BYTES } else { 0 };
        if self.files.dirty_bytes.load(Ordering::SeqCst) >= DIRTY_LIMIT_BYTES + allowance {
            return Ok(Err(Obstacle::TooMuchDirty));
        }
        file.read_aheads.values_mut().for_each(|read_ahead| read_ahead.invalidate(&(start..end)));
        let kernel_end = offset.saturating_add(bytes.len() as u64);
        kernel_size.raise(end.min(kernel_end));
        kernel_size.may_reach(kernel_end);
        file.data_changes += u64::from(start != offset);
        self.drive_writer(inode, file, |writer| writer.write(start, bytes, time));
        self.files.activate(inode, file);
        Ok(Ok((start..end, file.failures.count)))
    }

    /// Sends off partial stripes, if they are what fills the memory.
    fn relieve_pressure(&self) {
        let inodes = self.files.active();
        let gathering = |inode: &Arc<Inode>| {
            inode.state.lock().file.writer.as_ref().map_or(0, |writer| writer.gathering_bytes())
        };
        if inodes.iter().map(gathering).sum::<u64>() >= DIRTY_LIMIT_BYTES / 2 {
            inodes.iter().for_each(|inode| _ = self.with_writer(inode, Writer::seal));
        }
    }

    /// For a write by an unprivileged process.
    pub(crate) async fn drop_privileges(&self, handle: &Handle) -> Result<()> {
        const CAPABILITIES: &[u8] = b"security.capability";
        if handle.bypasses_pages && self.xattr(handle.inode.id, CAPABILITIES.into()).await.is_ok() {
            self.remove_xattr(handle.inode.id, CAPABILITIES.into()).await?;
        }
        if unprivileged_permissions(&handle.inode.state.lock().published).is_some() {
            self.set_attributes(handle.inode.id, None, AttributeChanges::default(), true).await?;
        }
        Ok(())
    }

    pub(super) fn with_writer<T>(
        &self,
        inode: &Arc<Inode>,
        change: impl FnOnce(&mut Writer) -> T,
    ) -> Option<T> {
        self.drive_writer(inode, &mut inode.state.lock().file, change)
    }

    /// Changes the writer, keeps the count of dirty bytes, and starts the flights that can go.
    pub(super) fn drive_writer<T>(
        &self,
        inode: &Arc<Inode>,
        file: &mut FileState,
        change: impl FnOnce(&mut Writer) -> T,
    ) -> Option<T> {
        let writer = file.writer.as_mut()?;
        let before = writer.charged_bytes();
        let result = change(writer);
        let after = writer.charged_bytes();
        self.files.dirty_bytes.fetch_add(after.wrapping_sub(before), Ordering::SeqCst);
        if after < before {
            self.files.dirty_fell.notify_waiters();
        }
        while !file.is_unplaced
            && let Some(flight) = writer.next_flight()
        {
            tokio::spawn(self.shared().fly(inode.clone(), writer.file, flight));
        }
        Some(result)
    }

    fn fly(
        self: Arc<Self>,
        inode: Arc<Inode>,
        file: stripefs_driver::File,
        flight: Flight,
    ) -> futures_util::future::BoxFuture<'static, ()> {
        Box::pin(async move {
            let file = stripefs_driver::File { syncs_writes: flight.syncs, ..file };
            let result = self.driver.write(&file, flight.offset, flight.bytes).await;
            let state = &mut inode.state.lock().file;
            self.drive_writer(&inode, state, |writer| writer.land(flight.number, &result));
            if let Err(error) = result {
                self.files.fail(inode.id, state, error.into());
            }
            inode.progress.notify_waiters();
        })
    }

    pub(super) async fn await_landing(&self, inode: &Arc<Inode>, flight: u64, range: &Range<u64>) {
        loop {
            let progress = inode.progress.notified();
            if inode.state.lock().file.writer.as_ref().is_none_or(|writer| writer.has_landed(flight, range)) {
                return;
            }
            // Writes to a file wait for its nodes to be chosen.
            if self.await_placement(inode).await.is_err() {
                self.disown(inode);
            }
            progress.await;
        }
    }

    /// Waits until the nodes have all that was written to `range`, or it has failed.
    pub(super) async fn store_range(&self, inode: &Arc<Inode>, range: &Range<u64>) {
        if let Some(flight) = self.with_writer(inode, |writer| writer.send(range)).flatten() {
            self.await_landing(inode, flight, range).await;
        }
    }

    pub(super) async fn store_all(&self, inode: &Arc<Inode>) {
        if let Some(flight) = self.with_writer(inode, Writer::seal) {
            self.await_landing(inode, flight, &EVERYTHING).await;
        }
    }
}
