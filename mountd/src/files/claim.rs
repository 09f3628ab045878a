//! Becoming a file's writer, and ceasing to be.

use std::sync::Arc;

use stripefs_driver::{Error as DriverError, File};
use stripefs_wire::SessionId;
use stripefs_wire::meta::{Attributes, Change};
use stripefs_wire::sharing::Claim;
use tokio::sync::MutexGuard;

use super::FileState;
use super::share::Sharer;
use super::sync::Occasion;
use super::writer::{EVERYTHING, Writer};
use crate::Filesystem;
use crate::error::{Error, Result};
use crate::inodes::Inode;

impl FileState {
    pub fn can_write(&self, session: SessionId) -> bool {
        let is_open = |writer: &Writer| {
            writer.file.session == Some(session) && !writer.is_finishing && !writer.is_recalled
        };
        self.writer.as_deref().is_some_and(is_open)
    }
}

impl Filesystem {
    /// Waits, if need be, for other clients to give way. The right stays for as long as the result is kept.
    pub(super) async fn become_writer<'a>(
        &self,
        inode: &'a Arc<Inode>,
        claim: Claim,
    ) -> Result<MutexGuard<'a, ()>> {
        let control = inode.control.lock().await;
        let session = self.session().await_lease().await?;
        let can_share = |file: &FileState| {
            claim == Claim::Any
                && file.sharer.as_ref().is_some_and(|sharer| sharer.file.session == Some(session))
        };
        if Some(&inode.state.lock().file).is_some_and(|file| file.can_write(session) || can_share(file)) {
            return Ok(control);
        }
        // If an earlier writer's last account is refused, the file's handles hear of that.
        match self.finish_writing(inode, &control, false).await {
            Ok(()) | Err(Error::Driver(DriverError::Fenced)) => {}
            Err(error) => return Err(error),
        }
        self.finish_sharing(inode, &control).await?;

        let (session, hold) = self.new_hold(inode);
        let opened = self.send(Change::OpenForWriting(hold, claim)).await;
        self.note_opening(inode, session, hold, opened.is_ok());
        let attributes = opened?.pop().ok_or_else(DriverError::unexpected_answer)?;
        let file = File { session: Some(session), ..File::new(&attributes)? };
        {
            let state = &mut inode.state.lock().file;
            if attributes.sharers > 0 {
                state.sharer = Some(Sharer::new(file.shared(attributes.lock_session)));
            } else {
                // It takes no writes until its predecessor has been fenced.
                let writer = Writer::new(file.exclusive(attributes.lock_session), &attributes, false)
                    .replicated(self.session().sites().is_some());
                state.writer.insert(Box::new(writer)).is_recalled = true;
            }
            self.files.activate(inode, state);
        }
        self.fence(inode, &attributes, file).await?;
        self.with_writer(inode, |writer| writer.is_recalled = false);
        Ok(control)
    }

    /// After a writer's death, shuts it out on every node before the file is used.
    pub(super) async fn fence(&self, inode: &Inode, attributes: &Attributes, file: File) -> Result<()> {
        if attributes.is_abandoned && inode.state.lock().file.fenced != Some(attributes.lock_session) {
            self.driver.fence(&file.shared(attributes.lock_session)).await?;
            inode.state.lock().file.fenced = Some(attributes.lock_session);
        }
        Ok(())
    }

    /// Makes all that was written durable and gives the file up, or else goes on as one of its sharers.
    pub(crate) async fn finish_writing(
        &self,
        inode: &Arc<Inode>,
        control: &MutexGuard<'_, ()>,
        may_share: bool,
    ) -> Result<()> {
        let is_in_use = inode.state.lock().file.write_handles > 0;
        let begin = |writer: &mut Writer| {
            writer.is_recalled = true;
            (writer.file.session == Some(self.session().id()), writer.is_finishing)
        };
        match self.with_writer(inode, begin) {
            None => return Ok(()),
            Some((true, false)) => {
                // Sharers leave gaps without a look at what is in them.
                if may_share && is_in_use {
                    self.clean_tail(inode, control).await?;
                }
                self.store_all(inode).await;
                self.sync_data(inode).await?;
                // Whoever reads next would otherwise take the writes for torn ones, and mend them.
                self.driver.deliver_notices().await;
                self.with_writer(inode, |writer| {
                    (writer.is_finishing, writer.then_shares) =
                        (true, may_share && is_in_use && writer.is_tail_clean);
                });
            }
            Some(_) => {}
        }
        self.publish(std::slice::from_ref(inode), Occasion::News).await
    }

    /// A writer from an earlier session knows a size that the file may no longer have.
    pub(crate) async fn drop_expired_writer(&self, inode: &Arc<Inode>) {
        let is_expired = || {
            inode
                .state
                .lock()
                .file
                .writer
                .as_ref()
                .is_some_and(|writer| writer.file.session != Some(self.session().id()))
        };
        if is_expired() {
            let _control = inode.control.lock().await;
            if is_expired() {
                self.retire_fenced_writer(inode).await;
            }
        }
    }

    /// Drops a writer that may no longer write. What it had not made durable is lost, and is reported.
    pub(super) async fn retire_fenced_writer(&self, inode: &Arc<Inode>) {
        let last_flight = self.with_writer(inode, |writer| {
            writer.is_finishing = true;
            writer.abandon(0);
            writer.seal()
        });
        let Some(last_flight) = last_flight else { return };
        self.await_landing(inode, last_flight, &EVERYTHING).await;
        let mut state = inode.state.lock();
        if state.file.writer.take().is_some_and(|writer| writer.published.1.change < writer.now.change) {
            self.files.fail(inode.id, &mut state.file, DriverError::Fenced.into());
        }
        state.file.forget_cached_data();
        state.stop_caching();
    }

    /// Gives a file that was made under our control the group that the service has chosen, and lets its writes go.
    pub(crate) fn place(&self, attributes: &Attributes) {
        let Some(inode) = self.inodes.get(attributes.inode) else { return };
        let state = &mut *inode.state.lock();
        if let Some(placement) = attributes.placement.filter(|_| std::mem::take(&mut state.file.is_unplaced))
        {
            state.published.placement = Some(placement);
            self.drive_writer(&inode, &mut state.file, |writer| writer.file.group = placement.group);
        }
    }

    /// For an inode whose deferred changes, or whose locks, were lost with the session.
    pub(crate) fn disown(&self, inode: &Arc<Inode>) {
        let file = &mut inode.state.lock().file;
        if file.is_unplaced {
            self.drive_writer(inode, file, |writer| {
                writer.is_finishing = true;
                writer.abandon(0);
            });
            inode.progress.notify_waiters();
        }
        if file.is_open() || file.writer.is_some() {
            self.files.fail(inode.id, file, DriverError::Fenced.into());
        }
    }

    /// Whoever thought that they held a lock must not go on writing in silence.
    pub(crate) fn report_lost_locks(&self, session: SessionId) {
        for inode in self.locks.begin_session(session).into_iter().filter_map(|id| self.inodes.get(id)) {
            tracing::error!(inode = %inode.id, "locks were lost with the mount's session");
            self.disown(&inode);
        }
    }
}
