//! The filesystem, apart from any kernel: its state, attributes and free space.

use std::collections::BTreeSet;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use stripefs_driver::{Driver, Error as DriverError, File, Session};
use stripefs_wire::ObjectId;
use stripefs_wire::meta::{AttributeChanges, Attributes, Change, Kind, MetaError, MetaOperation, ROOT};
use stripefs_wire::meta_calls;
use stripefs_wire::sharing::Right;

use crate::control::Control;
use crate::error::Result;
use crate::files::Files;
use crate::inodes::{Asked, Inode, InodeState, Inodes};
use crate::kernel_size::KernelSize;
use crate::locks::Locks;
use crate::pages::Kernel;

/// How long the only mount's kernel goes on using a name without asking.
const NAME_LIFE: Duration = Duration::from_secs(1);

pub struct Filesystem {
    this: Weak<Self>,
    pub(crate) driver: Arc<Driver>,
    pub(crate) inodes: Inodes,
    pub(crate) files: Files,
    pub(crate) control: Control,
    pub(crate) locks: Locks,
    pub(crate) kernel: OnceLock<Box<dyn Kernel>>,
    /// The recalls that are being answered.
    pub(crate) answering: Mutex<BTreeSet<(ObjectId, Right)>>,
}

/// What can be stored under one layout, after its redundancy.
pub struct Space {
    pub total_bytes: u64,
    pub free_bytes: u64,
    pub inodes: u64,
}

/// The permissions that a write or a new owner leaves a file with, if it has privileges to lose.
pub fn unprivileged_permissions(attributes: &Attributes) -> Option<u16> {
    const SET_USER_ID: u16 = 0o4000;
    const SET_GROUP_ID: u16 = 0o2000;
    const GROUP_EXECUTE: u16 = 0o010;
    let privileges = SET_USER_ID | if attributes.permissions & GROUP_EXECUTE != 0 { SET_GROUP_ID } else { 0 };
    (attributes.kind != Kind::Directory && attributes.permissions & privileges != 0)
        .then_some(attributes.permissions & !privileges)
}

impl Filesystem {
    pub async fn new(driver: Arc<Driver>) -> std::result::Result<Arc<Self>, DriverError> {
        let filesystem = Arc::new_cyclic(|this| Self {
            this: this.clone(),
            driver,
            inodes: Inodes::default(),
            files: Files::default(),
            control: Control::default(),
            locks: Locks::default(),
            kernel: OnceLock::new(),
            answering: Mutex::default(),
        });
        let this = filesystem.this.clone();
        filesystem.session().set_declarer(Box::new(move || {
            let this = this.upgrade();
            Box::pin(async move { this.ok_or(DriverError::Fenced)?.declare().await })
        }));
        if !filesystem.session().is_only_mount() {
            // Another mount may have been alone until now, and its kernel needs time to forget the names it has.
            tokio::time::sleep(NAME_LIFE + NAME_LIFE / 4).await;
        }
        let asked = filesystem.asking();
        filesystem.inodes.reference(filesystem.session().call(meta_calls::attributes(ROOT)).await?, asked);
        Ok(filesystem)
    }

    /// The background work that every other method relies on. Never returns.
    pub async fn run(&self) {
        tokio::join!(
            self.make_passes(),
            self.follow_sessions(),
            self.answer_recalls(),
            self.send_batches(),
            self.release_idle_control(),
            self.evict()
        );
    }

    /// For work that outlasts a call.
    pub(crate) fn shared(&self) -> Arc<Self> {
        self.this.upgrade().expect("the caller has a reference")
    }

    pub(crate) fn session(&self) -> &Session {
        &self.driver.session
    }

    /// How long the kernel may keep a name. Taking one back would need a lock of the kernel's.
    pub(crate) fn name_life(&self) -> Duration {
        if self.session().is_only_mount() { NAME_LIFE } else { Duration::ZERO }
    }

    /// An inode's attributes, and how long the kernel may keep them and read its pages without asking.
    pub(crate) fn describe(&self, inode: &Inode) -> (Attributes, Duration) {
        let mut state = inode.state.lock();
        let attributes = state.attributes();
        state.kernel_size.offer(attributes.size);
        let session = state.cached_in.filter(|_| state.file.are_pages_current());
        (attributes, session.map_or(Duration::ZERO, |session| self.session().lease_left(session)))
    }

    pub(crate) fn asking(&self) -> Asked {
        self.inodes.asking(self.session().id())
    }

    pub(crate) fn is_cached(&self, state: &InodeState) -> bool {
        state.cached_in.is_some_and(|session| !self.session().lease_left(session).is_zero())
    }

    /// The session under which nobody else can have changed the inode, if there is one.
    fn keeper(&self, state: &InodeState) -> Option<stripefs_wire::SessionId> {
        let writer = state.file.writer.as_ref().filter(|writer| !writer.is_finishing);
        let controller = self.inodes.is_pending(state).then(|| self.session().id());
        state.cached_in.or(writer.and_then(|writer| writer.file.session)).or(controller)
    }

    pub(crate) fn is_current(&self, state: &InodeState) -> bool {
        self.keeper(state).is_some_and(|session| !self.session().lease_left(session).is_zero())
    }

    /// Sends a change after all that were deferred.
    pub(crate) async fn request<T>(&self, change: meta_calls::ChangeCall<T>) -> Result<T> {
        self.flush_changes().await?;
        let answer = self.session().send_change(change).await;
        if matches!(
            answer,
            Err(DriverError::MetaUnavailable(_)
                | DriverError::Interrupted
                | DriverError::Meta(MetaError::NoMajority))
        ) {
            // It may have been made all the same.
            self.stop_all_caching().await;
        }
        Ok(answer?)
    }

    /// The same, taking in and returning the inodes that it touched.
    pub(crate) async fn send(&self, change: Change) -> Result<Vec<Attributes>> {
        let asked = self.asking();
        let touched = self.request(meta_calls::change(change)).await?;
        self.inodes.absorb(&touched, asked);
        // An inode that has been changed here meanwhile takes in no news until that has landed.
        for inode in touched.iter().filter_map(|attributes| self.inodes.get(attributes.inode)) {
            self.flush_changes_to(&inode).await?;
        }
        self.inodes.absorb(&touched, asked);
        Ok(touched)
    }

    /// Makes every change so far survive a power loss.
    pub(crate) async fn sync_changes(&self) -> Result<()> {
        self.flush_changes().await?;
        Ok(self.session().call(MetaOperation::Sync).await.map(drop)?)
    }

    pub(crate) async fn attributes(&self, id: ObjectId) -> Result<Attributes> {
        let inode = self.inode(id).await?;
        self.revalidate(&inode).await?;
        Ok(inode.state.lock().attributes())
    }

    /// Sees to it that what is known of the inode is current.
    pub(crate) async fn revalidate(&self, inode: &Arc<Inode>) -> Result<()> {
        self.drop_expired_writer(inode).await;
        let open_file = {
            let state = inode.state.lock();
            if self.is_current(&state) {
                return Ok(());
            }
            let session = self.keeper(&state).filter(|_| state.file.is_open() && !state.file.is_unplaced);
            File::new(&state.published)
                .ok()
                .filter(|_| session.is_some())
                .map(|file| File { session, ..file })
        };
        if let Some(file) = open_file
            && self.driver.is_vouched_for(&file).await
        {
            return Ok(());
        }
        self.flush_changes_to(inode).await?;
        let asked = self.asking();
        match self.session().call(meta_calls::attributes(inode.id)).await {
            Ok(attributes) => self.inodes.absorb([&attributes], asked),
            // A removed directory or FIFO lives on in the kernel while it is in use.
            Err(DriverError::Meta(MetaError::Gone)) if inode.state.lock().published.links == 0 => {}
            Err(error) => return Err(error.into()),
        }
        self.drop_expired_writer(inode).await;
        Ok(())
    }

    pub(crate) async fn set_attributes(
        &self,
        id: ObjectId,
        size: Option<u64>,
        mut changes: AttributeChanges,
        drops_privileges: bool,
    ) -> Result<Arc<Inode>> {
        if drops_privileges && changes.permissions.is_none() {
            changes.permissions = unprivileged_permissions(&self.attributes(id).await?);
        }
        let inode = self.inode(id).await?;
        if let Some(size) = size {
            self.truncate(&inode, size).await?;
            inode.state.lock().kernel_size = KernelSize::exactly(size);
        }
        if size.is_none() || changes != AttributeChanges::default() {
            let _control = inode.control.lock().await;
            let sets_modified = changes.modified.is_some();
            self.change(Change::SetAttributes(id, changes)).await?;
            // The time of earlier writes must not replace this one when they are published.
            if sets_modified {
                inode.state.lock().file.forget_modified();
            }
        }
        Ok(inode)
    }

    /// By the layout of `id`, or else the root's.
    pub(crate) async fn space(&self, id: ObjectId) -> Result<Space> {
        let (overview, usage) =
            tokio::join!(self.session().call(meta_calls::overview()), self.driver.usage());
        let overview = overview?;
        let placement =
            [id, ROOT].into_iter().find_map(|id| self.inodes.get(id)?.state.lock().published.placement);
        let (data, checks) =
            placement.map_or((1, 0), |placement| (placement.layout.data_units, placement.layout.check_units));
        let usable = |bytes: u64| bytes / (u64::from(data) + u64::from(checks)).max(1) * u64::from(data);
        let free_bytes = usable(usage.capacity_bytes.saturating_sub(usage.used_bytes));
        Ok(Space { total_bytes: usable(usage.capacity_bytes), free_bytes, inodes: overview.inodes })
    }
}
