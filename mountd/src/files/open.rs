//! Opening and closing, and what the metadata service must be told of them.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use stripefs_driver::{Error as DriverError, File};
use stripefs_wire::meta::{Attributes, Change, Hold, MetaError, Name, NewInode, Query};
use stripefs_wire::{ObjectId, SessionId};
use tokio::time::{Instant, sleep};

use super::FileState;
use super::writer::Writer;
use crate::Filesystem;
use crate::error::{Error, Result};
use crate::inodes::Inode;

const WRITER_POLL: Duration = Duration::from_millis(25);

#[derive(Clone, Copy, Debug, Default)]
pub struct OpenMode {
    pub writes: bool,
    pub appends: bool,
    /// Bypass every buffer on this side.
    pub is_direct: bool,
}

pub struct Handle {
    pub(super) number: u64,
    pub(super) inode: Arc<Inode>,
    pub(super) mode: OpenMode,
    /// The kernel's idea of the file's end may be from before another mount appended.
    pub(super) finds_the_end: bool,
    /// The count of failures when a write, a close and a sync last reported one. A child process
    /// closing its copy of the descriptor must not use up the report that a sync is owed.
    pub(super) seen_failures: [AtomicU64; 3],
}

#[derive(Clone, Copy)]
pub(super) enum Reporter {
    Write,
    Close,
    Sync,
}

pub struct Opened {
    pub handle: u64,
    pub keeps_pages: bool,
    pub bypasses_pages: bool,
}

impl Handle {
    pub fn bypasses_pages(&self) -> bool {
        self.mode.is_direct || self.finds_the_end
    }

    pub(super) fn report(&self, file: &FileState, reporter: Reporter) -> Result<()> {
        file.failures
            .since(self.seen_failures[reporter as usize].swap(file.failures.count, Ordering::Relaxed))
    }
}

impl FileState {
    pub(super) fn can_write(&self, session: SessionId) -> bool {
        self.writer
            .as_ref()
            .is_some_and(|writer| writer.file.session == Some(session) && !writer.is_finishing)
    }

    pub(super) fn is_held(&self, session: SessionId) -> bool {
        self.hold.is_some_and(|(held_in, _)| held_in == session)
    }
}

impl Filesystem {
    pub(crate) fn handle(&self, number: u64) -> Result<Arc<Handle>> {
        self.files.handles.lock().get(&number).cloned().ok_or(Error::BadHandle)
    }

    /// The handle is counted before anything is asked, so that no background pass closes the file under it.
    fn add_handle(&self, inode: Arc<Inode>, mode: OpenMode) -> Arc<Handle> {
        let seen = {
            let file = &mut inode.state.lock().file;
            file.handles += 1;
            file.write_handles += u32::from(mode.writes);
            // A failure that nobody has heard of is owed to the next sync.
            [file.failures.count, file.failures.count, file.failures.reported]
        };
        let finds_the_end = mode.appends && mode.writes && !self.session().is_only_mount();
        let handle = Arc::new(Handle {
            number: self.session().next_number(),
            inode,
            mode,
            finds_the_end,
            seen_failures: seen.map(AtomicU64::new),
        });
        self.files.handles.lock().insert(handle.number, handle.clone());
        handle
    }

    fn opened(handle: &Handle) -> Opened {
        let file = &mut handle.inode.state.lock().file;
        // The kernel drops its pages when it opens without keeping them.
        let keeps_pages = std::mem::replace(&mut file.are_pages_current, true);
        Opened { handle: handle.number, keeps_pages, bypasses_pages: handle.bypasses_pages() }
    }

    pub(crate) async fn open(&self, id: ObjectId, mode: OpenMode) -> Result<Opened> {
        Ok(Self::opened(&*self.open_unseen(&self.inode(id)?, mode).await?))
    }

    /// Opens a handle that the kernel is not told of.
    pub(super) async fn open_unseen(&self, inode: &Arc<Inode>, mode: OpenMode) -> Result<Arc<Handle>> {
        let handle = self.add_handle(inode.clone(), mode);
        let ready = if mode.writes {
            self.become_writer(&handle.inode).await
        } else {
            self.hold(&handle.inode, true).await
        };
        ready.inspect_err(|_| self.release(handle.number))?;
        Ok(handle)
    }

    /// Without a name, makes a file that has none until it is linked.
    pub(crate) async fn create(
        &self,
        directory: ObjectId,
        name: Option<Vec<u8>>,
        new: NewInode,
        mode: OpenMode,
        is_exclusive: bool,
    ) -> Result<(Attributes, Opened)> {
        let (session, token) = (self.session().id(), self.session().next_number());
        let change = match name {
            Some(name) => Change::Create { at: Name { directory, name }, new, open: Some(token) },
            None => Change::CreateUnnamed { directory, new, open: token },
        };
        let attributes = match self.change(change).await {
            // Another mount got there first. The kernel will look again, check permissions and open that file.
            Err(Error::Driver(DriverError::Meta(MetaError::Exists))) if !is_exclusive => {
                return Err(MetaError::Gone.into());
            }
            created => created?,
        };
        self.session().note_hold(Hold { inode: attributes.inode, token });
        let file = File { session: Some(session), lock_session: Some(0), ..File::new(&attributes)? };
        let handle = self.add_handle(self.inodes.reference(attributes.clone()), mode);
        {
            let state = &mut handle.inode.state.lock().file;
            state.hold = Some((session, token));
            state.writer = Some(Box::new(Writer::new(file, &attributes, true)));
            self.files.activate(&handle.inode, state);
        }
        Ok((attributes, Self::opened(&handle)))
    }

    fn new_hold(&self, inode: &Inode) -> (SessionId, Hold) {
        let hold = Hold { inode: inode.id, token: self.session().next_number() };
        self.session().note_hold(hold);
        (self.session().id(), hold)
    }

    /// Sees to it that the file is held, and with `revalidates` that what is known of it is current.
    pub(super) async fn hold(&self, inode: &Arc<Inode>, revalidates: bool) -> Result<()> {
        self.drop_expired_writer(inode).await;
        let is_current =
            |file: &FileState| !revalidates || file.writer.is_some() || self.session().is_only_mount();
        if Some(&inode.state.lock().file)
            .is_some_and(|file| file.is_held(self.session().id()) && is_current(file))
        {
            return Ok(());
        }
        let (session, hold) = self.new_hold(inode);
        let opened = self.session().attributes(Query::Open(hold)).await;
        self.note_opening(inode, session, hold, opened.as_ref().ok());
        opened.map(drop).map_err(Error::from)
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

    /// Holds the open files again each time that the session expires. Never returns.
    pub(super) async fn follow_sessions(&self) {
        let mut session = self.session().id();
        loop {
            session = self.session().successor(session).await;
            let inodes: Vec<Arc<Inode>> =
                self.files.handles.lock().values().map(|handle| handle.inode.clone()).collect();
            for inode in inodes {
                // Whoever uses the file next meets the error.
                let _held_or_not = self.hold(&inode, false).await;
                self.files.activate(&inode, &mut inode.state.lock().file);
            }
        }
    }

    /// An opening that failed may have got through, so it is closed later like any other.
    fn note_opening(&self, inode: &Inode, session: SessionId, hold: Hold, attributes: Option<&Attributes>) {
        let mut state = inode.state.lock();
        let held_in =
            attributes.map(|_| session).or(state.file.hold.map(|(held_in, _)| held_in)).unwrap_or_default();
        state.file.hold = Some((held_in, hold.token.max(state.file.hold.map_or(0, |(_, token)| token))));
        if let Some(attributes) = attributes {
            state.absorb(attributes.clone());
        }
    }

    /// Waits, if need be, for another mount to finish writing the file.
    pub(super) async fn become_writer(&self, inode: &Arc<Inode>) -> Result<()> {
        let can_write = || inode.state.lock().file.can_write(self.session().id());
        if can_write() {
            return Ok(());
        }
        let deadline = Instant::now() + self.session().patience;
        loop {
            {
                let _control = inode.control.lock().await;
                if can_write() {
                    return Ok(());
                }
                // An earlier writer's last account may not have got through. If it is refused, the
                // file's handles hear of that.
                match self.publish(std::slice::from_ref(inode), false).await {
                    Ok(()) | Err(Error::Driver(DriverError::Fenced)) => {}
                    Err(error) => return Err(error),
                }
                let (session, hold) = self.new_hold(inode);
                let opened = self.session().open_for_writing(hold).await;
                self.note_opening(
                    inode,
                    session,
                    hold,
                    opened.as_ref().ok().map(|(attributes, _)| attributes),
                );
                match opened {
                    Err(DriverError::Meta(MetaError::Busy)) if Instant::now() < deadline => {}
                    Err(error) => return Err(error.into()),
                    Ok((attributes, lock_session)) => {
                        let file = File {
                            session: Some(session),
                            lock_session: Some(lock_session),
                            ..File::new(&attributes)?
                        };
                        let state = &mut inode.state.lock().file;
                        state.writer = Some(Box::new(Writer::new(file, &attributes, false)));
                        self.files.activate(inode, state);
                        return Ok(());
                    }
                }
            }
            sleep(WRITER_POLL).await;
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
        self.await_landing(inode, last_flight, &super::writer::EVERYTHING).await;
        let mut state = inode.state.lock();
        if state.file.writer.take().is_some_and(|writer| writer.published.1.change < writer.now.change) {
            self.files.fail(inode.id, &mut state.file, DriverError::Fenced.into());
        }
        state.file.forget_cached_data();
        state.fetched -= crate::filesystem::CACHE_LIFE;
    }

    pub(crate) fn release(&self, number: u64) {
        let Some(handle) = self.files.handles.lock().remove(&number) else { return };
        let file = &mut handle.inode.state.lock().file;
        file.handles -= 1;
        file.write_handles -= u32::from(handle.mode.writes);
        file.read_aheads.remove(&number);
        self.files.activate(&handle.inode, file);
    }
}
