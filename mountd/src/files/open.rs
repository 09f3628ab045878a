//! Opening and closing, and what the metadata service must be told of them.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use stripefs_driver::{Error as DriverError, File};
use stripefs_wire::meta::{Change, Hold, MetaError, Name, NewInode};
use stripefs_wire::sharing::Claim;
use stripefs_wire::{ObjectId, SessionId, meta_calls};

use super::FileState;
use super::writer::Writer;
use crate::Filesystem;
use crate::error::{Error, Result};
use crate::inodes::Inode;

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
    /// The one that it was opened under.
    pub(super) session: SessionId,
    /// The kernel's pages would be of no use, or in the way.
    pub bypasses_pages: bool,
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
    pub(super) fn report(&self, file: &FileState, reporter: Reporter) -> Result<()> {
        file.failures
            .since(self.seen_failures[reporter as usize].swap(file.failures.count, Ordering::Relaxed))
    }
}

impl FileState {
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
        // The kernel would cut an append into pages, and put them at an end that another mount may have moved.
        let may_collide = mode.writes && (mode.appends || !self.session().is_only_mount());
        let bypasses_pages = mode.is_direct || may_collide || inode.state.lock().published.sharers > 0;
        let handle = Arc::new(Handle {
            number: self.session().next_number(),
            inode,
            mode,
            session: self.session().id(),
            bypasses_pages,
            seen_failures: seen.map(AtomicU64::new),
        });
        self.files.handles.lock().insert(handle.number, handle.clone());
        handle
    }

    fn opened(handle: &Handle) -> Opened {
        let keeps_pages = handle.inode.state.lock().file.are_pages_current();
        Opened { handle: handle.number, keeps_pages, bypasses_pages: handle.bypasses_pages }
    }

    pub(crate) async fn open(&self, id: ObjectId, mode: OpenMode) -> Result<Opened> {
        Ok(Self::opened(&*self.open_unseen(&self.inode(id).await?, mode).await?))
    }

    /// Opens a handle that the kernel is not told of.
    pub(super) async fn open_unseen(&self, inode: &Arc<Inode>, mode: OpenMode) -> Result<Arc<Handle>> {
        let handle = self.add_handle(inode.clone(), mode);
        // With other mounts about, a program that opens for writing and only reads should disturb nobody.
        let ready = if mode.writes && self.session().is_only_mount() {
            self.become_writer(inode, Claim::Any).await.map(drop)
        } else {
            async {
                self.hold(inode).await?;
                self.revalidate(inode).await
            }
            .await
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
    ) -> Result<(Arc<Inode>, Opened)> {
        let (session, token) = (self.session().id(), self.session().next_number());
        let change = match name {
            Some(name) => Change::Create { at: Name { directory, name }, new, open: Some(token) },
            None => Change::CreateUnnamed { directory, new, open: token },
        };
        let inode = match self.make_name(change).await {
            // Another mount got there first. The kernel will look again, check permissions and open that file.
            Err(Error::Driver(DriverError::Meta(MetaError::Exists))) if !is_exclusive => {
                return Err(MetaError::Gone.into());
            }
            created => created?,
        };
        self.session().note_hold(Hold { inode: inode.id, token });
        let handle = self.add_handle(inode.clone(), mode);
        {
            let state = &mut *inode.state.lock();
            let file = File { session: Some(session), ..File::new(&state.published)? };
            let writer = Writer::new(file.exclusive(state.published.lock_session), &state.published, true)
                .replicated(self.session().sites().is_some());
            (state.file.hold, state.file.writer) = (Some((session, token)), Some(Box::new(writer)));
            self.files.activate(&inode, &mut state.file);
        }
        Ok((inode, Self::opened(&handle)))
    }

    pub(super) fn new_hold(&self, inode: &Inode) -> (SessionId, Hold) {
        let hold = Hold { inode: inode.id, token: self.session().next_number() };
        self.session().note_hold(hold);
        (self.session().id(), hold)
    }

    /// Sees to it that the file is held.
    pub(super) async fn hold(&self, inode: &Arc<Inode>) -> Result<()> {
        self.drop_expired_writer(inode).await;
        if inode.state.lock().file.is_held(self.session().id()) || self.hold_untold(inode) {
            return Ok(());
        }
        self.flush_changes_to(inode).await?;
        let ((session, hold), asked) = (self.new_hold(inode), self.asking());
        let opened = self.session().call(meta_calls::open(hold)).await;
        self.note_opening(inode, session, hold, opened.is_ok());
        self.inodes.absorb([&opened?], asked);
        Ok(())
    }

    /// Holds the open files again each time that the session expires. Never returns.
    pub(crate) async fn follow_sessions(&self) {
        let mut session = self.session().id();
        loop {
            session = self.session().successor(session).await;
            self.report_lost_locks(session);
            self.stop_all_caching().await;
            let inodes: Vec<Arc<Inode>> =
                self.files.handles.lock().values().map(|handle| handle.inode.clone()).collect();
            for inode in inodes {
                // Whoever uses the file next meets the error.
                let _held_or_not = self.hold(&inode).await;
                self.files.activate(&inode, &mut inode.state.lock().file);
            }
        }
    }

    /// An opening that failed may have got through, so it is closed later like any other.
    pub(super) fn note_opening(&self, inode: &Inode, session: SessionId, hold: Hold, is_granted: bool) {
        let file = &mut inode.state.lock().file;
        let (held_in, token) = file.hold.unwrap_or_default();
        file.hold = Some((if is_granted { session } else { held_in }, hold.token.max(token)));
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
