//! Making writes durable and publishing them: at a close, at a sync, on a timer and at the end.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures_util::future::join_all;
use stripefs_driver::Error as DriverError;
use stripefs_wire::ObjectId;
use stripefs_wire::meta::{Change, Hold, Progress, ROOT};
use tokio::time::sleep;

use super::Handle;
use super::open::Reporter;
use super::share::Sharer;
use super::writer::Writer;
use crate::Filesystem;
use crate::error::{Error, Result};
use crate::inodes::Inode;

const PASS_INTERVAL: Duration = Duration::from_millis(200);
/// How long bytes wait for the rest of their stripe.
const GATHERING_TIME: Duration = Duration::from_secs(1);
/// A file whose nodes are away must not hold up the others in its pass.
const PASS_PATIENCE: Duration = Duration::from_secs(1);
const FILES_PER_ACCOUNT: usize = 128;

/// Why writers give their accounts.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Occasion {
    /// Those that have news.
    News,
    /// Also those that are done with their files.
    Pass,
    /// Also those whose times or size may not be durable, and the service then syncs.
    Sync,
}

impl Filesystem {
    /// Called for each `close()`: the nodes get the data, so that a full cluster is reported here.
    pub(crate) async fn flush(&self, handle: &Handle) -> Result<()> {
        if !handle.mode.writes {
            return Ok(());
        }
        let inode = &handle.inode;
        // A file that has no nodes yet goes with its batch, if nothing suggests that it will fail.
        let unplaced = Some(&inode.state.lock().file)
            .filter(|file| file.is_unplaced)
            .and_then(|file| Some(file.writer.as_ref()?.file));
        if unplaced.is_some_and(|file| self.driver.expects_success(&file)) {
            self.with_writer(inode, Writer::seal);
        } else {
            self.store_all(inode).await;
        }
        self.extend(inode, 0, false).await?;
        // A writer that has lost its lease must hear of that before it takes the file for written.
        if inode.state.lock().file.writer.is_some() {
            self.session().await_lease().await?;
            self.drop_expired_writer(inode).await;
        }
        let secured = self.secure_across_sites(handle).await;
        self.report(handle, Reporter::Close).and(secured)
    }

    pub(crate) async fn fsync(&self, handle: &Handle, data_only: bool) -> Result<()> {
        let inode = &handle.inode;
        // This has another mount that is writing the file make its writes durable.
        self.revalidate(inode).await?;
        if inode.state.lock().file.sharer.is_some() {
            self.sync_shared(inode).await?;
            self.extend(inode, 0, false).await?;
        }
        // Tools take a file without blocks to be all hole, so its first block is published like a size.
        let data_only = data_only && inode.state.lock().published.blocks > 0;
        let only_overwrites = self.with_writer(inode, |writer| {
            writer.seal_for_sync();
            writer.only_overwrites()
        });
        // Times need not wait for the data. A new size or count of blocks must.
        if only_overwrites != Some(true) {
            self.store_all(inode).await;
        }
        let sizes =
            |writer: &mut Writer| (writer.stored.size, writer.published.1.size, writer.is_size_synced);
        let sync_data = async || {
            self.store_all(inode).await;
            self.sync_data(inode).await
        };
        match self.with_writer(inode, sizes) {
            Some((stored, published, true)) if stored == published && data_only => sync_data().await?,
            Some((stored, published, _)) if stored == published => {
                let (data, metadata) = tokio::join!(sync_data(), self.publish_now(inode, Occasion::Sync));
                data.and(metadata)?;
            }
            _ => {
                sync_data().await?;
                self.publish_now(inode, Occasion::Sync).await?;
            }
        }
        let secured = self.secure_across_sites(handle).await;
        self.report(handle, Reporter::Sync).and(secured)
    }

    fn report(&self, handle: &Handle, reporter: Reporter) -> Result<()> {
        let file = &mut handle.inode.state.lock().file;
        handle.report(file, reporter).inspect_err(|_| {
            let was_unreported =
                std::mem::replace(&mut file.failures.reported, file.failures.count) < file.failures.count;
            self.files.unreported_losses.fetch_sub(was_unreported.into(), Ordering::SeqCst);
        })
    }

    /// The kernel never passes on `sync` or `syncfs`, so a sync of the root stands in for them.
    pub(crate) async fn sync_directory(&self, directory: ObjectId) -> Result<()> {
        if directory == ROOT {
            self.secure_all(|_| true).await?;
        }
        self.sync_changes().await?;
        if directory == ROOT {
            self.secure_all_across_sites().await?;
        }
        if self.control.has_lost_changes.swap(false, Ordering::SeqCst) {
            return Err(DriverError::Fenced.into());
        }
        let has_news = directory == ROOT && self.files.has_new_losses.swap(false, Ordering::SeqCst);
        if has_news && self.files.unreported_losses.load(Ordering::SeqCst) > 0 {
            Err(Error::UnreportedLoss)
        } else {
            Ok(())
        }
    }

    /// `umount /path` asks for the free space first, and does not wait for us afterwards.
    pub(crate) async fn secure_closed_files(self: Arc<Self>) -> Result<()> {
        self.secure_all(|file| file.write_handles == 0).await?;
        self.sync_changes().await
    }

    async fn secure_all(&self, is_chosen: impl Fn(&super::FileState) -> bool) -> Result<()> {
        let mut inodes = self.files.active();
        inodes.retain(|inode| {
            Some(&inode.state.lock().file)
                .is_some_and(|file| (file.writer.is_some() || file.sharer.is_some()) && is_chosen(file))
        });
        join_all(inodes.iter().map(|inode| self.secure(inode))).await.into_iter().collect()
    }

    /// Makes the file's data durable, and tells the metadata service so ahead of any later change.
    pub(crate) async fn secure(&self, inode: &Arc<Inode>) -> Result<()> {
        if inode.state.lock().file.sharer.is_some() {
            self.sync_shared(inode).await?;
            self.extend(inode, 0, false).await?;
        }
        self.store_all(inode).await;
        self.sync_data(inode).await?;
        self.publish_now(inode, Occasion::News).await
    }

    pub(super) async fn sync_data(&self, inode: &Arc<Inode>) -> Result<()> {
        let _syncing = inode.syncing.lock().await;
        self.sync_stored(std::slice::from_ref(inode), self.session().patience).await
    }

    /// Makes what is stored durable. The caller holds each inode's `syncing`.
    async fn sync_stored(&self, inodes: &[Arc<Inode>], patience: Duration) -> Result<()> {
        let begin = |writer: &mut Writer| {
            writer.syncing = writer.stored;
            (writer.stored != writer.durable).then_some(writer.file.object)
        };
        let objects: Vec<ObjectId> =
            inodes.iter().filter_map(|inode| self.with_writer(inode, begin).flatten()).collect();
        let failures = self.driver.sync(&objects, patience).await;
        for inode in inodes {
            let file = &mut inode.state.lock().file;
            let Some(writer) = &mut file.writer else { continue };
            match failures.get(&inode.id) {
                None => writer.durable = writer.syncing,
                Some(DriverError::Lost) => {
                    if writer.now.size > writer.durable.size {
                        writer.shrink(writer.durable.size);
                    }
                    self.files.fail(inode.id, file, DriverError::Lost.into());
                }
                Some(_) => {}
            }
        }
        failures.into_values().next().map_or(Ok(()), |error| Err(error.into()))
    }

    async fn publish_now(&self, inode: &Arc<Inode>, occasion: Occasion) -> Result<()> {
        let _control = inode.control.lock().await;
        self.publish(std::slice::from_ref(inode), occasion).await
    }

    /// Tells the metadata service what has changed. The caller holds each inode's `control`.
    pub(super) async fn publish(&self, inodes: &[Arc<Inode>], occasion: Occasion) -> Result<()> {
        let (mut accounts, mut sent) = (Vec::new(), Vec::new());
        for inode in inodes {
            let file = &mut inode.state.lock().file;
            let is_unused = file.write_handles == 0 || self.files.is_stopping.load(Ordering::SeqCst);
            let Some(writer) = &mut file.writer else { continue };
            writer.is_finishing |=
                occasion == Occasion::Pass && is_unused && writer.durable == writer.now && !writer.has_debris;
            let needs_sync = !writer.is_size_synced || writer.modified.or(writer.changed).is_some();
            if occasion == Occasion::Sync && needs_sync
                || writer.is_finishing
                || !writer.is_published()
                || writer.file.session != Some(self.session().id())
            {
                writer.size_ceiling = writer.size_ceiling.max(writer.durable.size);
                accounts.push(Progress {
                    syncs: occasion == Occasion::Sync,
                    ..writer.account(writer.is_finishing)
                });
                sent.push((inode, writer.now.change, (writer.stored, writer.durable)));
            }
        }
        if accounts.is_empty() {
            return if occasion == Occasion::Sync { self.sync_changes().await } else { Ok(()) };
        }
        let accepted = self.send(Change::Publish(accounts)).await?;
        let mut outcome = Ok(());
        for (inode, change, marks) in sent {
            let Some(attributes) = accepted.iter().find(|attributes| attributes.inode == inode.id) else {
                let was_behind =
                    self.with_writer(inode, |writer| writer.published.1.change < writer.now.change);
                self.retire_fenced_writer(inode).await;
                outcome = if was_behind == Some(true) { Err(DriverError::Fenced.into()) } else { outcome };
                continue;
            };
            let mut state = inode.state.lock();
            let finished = state.file.writer.take_if(|writer| writer.is_finishing);
            if let Some(writer) = finished.filter(|_| attributes.sharers > 0) {
                state.file.sharer = Some(Sharer::new(writer.file.shared(attributes.lock_session)));
                self.files.activate(inode, &mut state.file);
            }
            if let Some(writer) = &mut state.file.writer {
                writer.is_size_synced = occasion == Occasion::Sync
                    || writer.is_size_synced && writer.published.1.size == marks.1.size;
                writer.published = marks;
                writer.overwrites.iter_mut().for_each(|noted| noted.forget_through(marks.1.change));
                if writer.now.change == change && writer.stored.change == change {
                    (writer.modified, writer.changed) = (None, None);
                }
            }
        }
        outcome
    }

    /// Makes every write durable within seconds. Never returns.
    pub(crate) async fn make_passes(&self) {
        loop {
            if self.files.active.lock().is_empty() {
                self.files.activated.notified().await;
            }
            sleep(PASS_INTERVAL).await;
            if let Err(error) = self.pass().await {
                tracing::debug!(%error, "a background pass left work for the next");
            }
        }
    }

    async fn pass(&self) -> Result<()> {
        let inodes = self.files.active();
        for inode in &inodes {
            let is_closed = inode.state.lock().file.write_handles == 0;
            let needs_trim = self.with_writer(inode, |writer| {
                if is_closed || writer.unsealed_since.is_some_and(|since| since.elapsed() >= GATHERING_TIME) {
                    writer.seal();
                }
                is_closed && writer.has_debris && !writer.is_trimming
            });
            if needs_trim == Some(true) {
                tokio::spawn(self.shared().clear_debris(inode.clone()));
            }
            let file = &mut inode.state.lock().file;
            if std::mem::take(&mut file.has_stray_pages) {
                tokio::spawn(self.shared().unmap(inode.clone()));
            }
        }
        // A file that someone else is busy with is left for the next pass.
        let (unsynced, syncing): (Vec<_>, Vec<_>) =
            inodes.iter().filter_map(|inode| Some((inode.clone(), inode.syncing.try_lock().ok()?))).unzip();
        let mut outcome = self.sync_stored(&unsynced, PASS_PATIENCE).await;
        drop(syncing);
        for batch in inodes.chunks(FILES_PER_ACCOUNT) {
            let (batch, _controls): (Vec<_>, Vec<_>) = batch
                .iter()
                .filter_map(|inode| Some((inode.clone(), inode.control.try_lock().ok()?)))
                .unzip();
            outcome = outcome.and(self.publish(&batch, Occasion::Pass).await);
        }
        for inode in &inodes {
            outcome = outcome.and(self.tend_share(inode).await);
        }
        let holds: Vec<Hold> = inodes.iter().filter_map(|inode| self.let_go(inode)).collect();
        // A close must not overtake the creation that opened the file.
        if !holds.is_empty() {
            outcome = outcome.and(self.flush_changes().await);
        }
        outcome.and(self.close_holds(holds).await.map_err(Error::from))
    }

    /// Takes an inode off the active list if it needs nothing, and returns its hold if that may go.
    fn let_go(&self, inode: &Inode) -> Option<Hold> {
        let hold = {
            let file = &mut inode.state.lock().file;
            file.read_aheads.retain(|_, read_ahead| !read_ahead.is_idle());
            let is_settled = |writer: &Writer| {
                file.write_handles > 0 && writer.durable == writer.now && writer.is_published()
            };
            if file.read_aheads.is_empty()
                && file.sharer.is_none()
                && !file.has_stray_pages
                && file.writer.as_deref().is_none_or(is_settled)
            {
                file.is_active = false;
                self.files.active.lock().remove(&inode.id);
            }
            file.hold.take_if(|_| file.handles == 0 && file.writer.is_none() && file.sharer.is_none())
        };
        self.inodes.forget(inode.id, 0);
        hold.map(|(_, token)| Hold { inode: inode.id, token })
    }

    /// Refuses further writes, makes all earlier ones durable, and ends the session.
    pub async fn stop(&self) -> std::result::Result<(), impl std::error::Error + use<>> {
        self.files.is_stopping.store(true, Ordering::SeqCst);
        let mut outcome = self.secure_all(|_| true).await;
        outcome = outcome.and(self.flush_changes().await);
        if self.files.unreported_losses.load(Ordering::SeqCst) > 0
            || self.control.has_lost_changes.load(Ordering::SeqCst)
        {
            outcome = outcome.and(Err(Error::UnreportedLoss));
        }
        let handles: Vec<u64> = self.files.handles.lock().keys().copied().collect();
        handles.into_iter().for_each(|handle| self.release(handle));
        outcome = outcome.and(self.pass().await);
        self.driver.deliver_notices().await;
        outcome.and(self.session().end().await.map_err(Error::from))
    }
}
