//! The filesystem, apart from any kernel: its state, attributes and free space.

use std::sync::{Arc, Weak};
use std::time::Duration;

use stripefs_driver::{Driver, Error as DriverError, Session};
use stripefs_wire::ObjectId;
use stripefs_wire::meta::{
    AttributeChanges, Attributes, Change, Kind, MetaAnswer, MetaError, MetaOperation, Query, ROOT,
};

use crate::error::Result;
use crate::files::Files;
use crate::inodes::{Inode, Inodes};

/// How long the only mount, and its kernel, go on using names and attributes without asking.
pub const CACHE_LIFE: Duration = Duration::from_secs(1);

pub struct Filesystem {
    this: Weak<Self>,
    pub(crate) driver: Arc<Driver>,
    pub(crate) inodes: Inodes,
    pub(crate) files: Files,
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
        });
        if !filesystem.session().is_only_mount() {
            // Another mount may have been alone until now, and needs time to stop trusting its caches.
            tokio::time::sleep(CACHE_LIFE + CACHE_LIFE / 4).await;
        }
        filesystem.inodes.reference(filesystem.session().attributes(Query::Attributes(ROOT)).await?);
        Ok(filesystem)
    }

    /// For work that outlasts a call.
    pub(crate) fn shared(&self) -> Arc<Self> {
        self.this.upgrade().expect("the caller has a reference")
    }

    pub(crate) fn session(&self) -> &Session {
        &self.driver.session
    }

    /// With several mounts, nothing is cached.
    pub(crate) fn cache_life(&self) -> Duration {
        if self.session().is_only_mount() { CACHE_LIFE } else { Duration::ZERO }
    }

    pub(crate) fn inode(&self, id: ObjectId) -> Result<Arc<Inode>> {
        Ok(self.inodes.get(id).ok_or(MetaError::Gone)?)
    }

    /// Makes a change, and returns the inode that it is about.
    pub(crate) async fn change(&self, change: Change) -> Result<Attributes> {
        let touched = self.session().change(change).await?;
        let first = touched.first().cloned().ok_or_else(DriverError::unexpected_answer)?;
        self.inodes.absorb(touched);
        Ok(first)
    }

    pub(crate) async fn attributes(&self, id: ObjectId) -> Result<Attributes> {
        let (inode, cache_life) = (self.inode(id)?, self.cache_life());
        self.drop_expired_writer(&inode).await;
        if inode.state.lock().fetched.elapsed() >= cache_life {
            match self.session().attributes(Query::Attributes(id)).await {
                Ok(attributes) => inode.state.lock().absorb(attributes),
                // A removed directory or FIFO lives on in the kernel while it is in use.
                Err(DriverError::Meta(MetaError::Gone)) if inode.state.lock().published.links == 0 => {}
                Err(error) => return Err(error.into()),
            }
        }
        Ok(inode.state.lock().attributes())
    }

    pub(crate) async fn set_attributes(
        &self,
        id: ObjectId,
        size: Option<u64>,
        mut changes: AttributeChanges,
        drops_privileges: bool,
    ) -> Result<Attributes> {
        if drops_privileges && changes.permissions.is_none() {
            changes.permissions = unprivileged_permissions(&self.attributes(id).await?);
        }
        let inode = self.inode(id)?;
        if let Some(size) = size {
            self.truncate(&inode, size).await?;
        }
        if size.is_none() || changes != AttributeChanges::default() {
            let _control = inode.control.lock().await;
            let sets_modified = changes.modified.is_some();
            self.change(Change::SetAttributes(id, changes)).await?;
            // The time of earlier writes must not replace this one when they are published.
            if let Some(writer) = inode.state.lock().file.writer.as_mut().filter(|_| sets_modified) {
                writer.modified = None;
            }
        }
        Ok(inode.state.lock().attributes())
    }

    /// By the layout of `id`, or else the root's.
    pub(crate) async fn space(&self, id: ObjectId) -> Result<Space> {
        let (overview, usage) =
            tokio::join!(self.session().call(MetaOperation::Overview), self.driver.usage());
        let MetaAnswer::Overview(overview) = overview? else {
            return Err(DriverError::unexpected_answer().into());
        };
        let placement =
            [id, ROOT].into_iter().find_map(|id| self.inodes.get(id)?.state.lock().published.placement);
        let (data, checks) =
            placement.map_or((1, 0), |placement| (placement.layout.data_units, placement.layout.check_units));
        let usable = |bytes: u64| bytes / (u64::from(data) + u64::from(checks)).max(1) * u64::from(data);
        let free_bytes = usable(usage.capacity_bytes.saturating_sub(usage.used_bytes));
        Ok(Space { total_bytes: usable(usage.capacity_bytes), free_bytes, inodes: overview.inodes })
    }
}
