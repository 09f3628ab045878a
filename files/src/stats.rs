//! Finding out inodes' attributes, and the free space.

use std::sync::Arc;

use stripefs_driver::{Driver, Error as DriverError, File};
use stripefs_meta::rules;
use stripefs_wire::meta::{Attributes, Kind, MAX_PAGE_ENTRIES, MetaError, ROOT};
use stripefs_wire::{ObjectId, meta_calls};

use crate::accounts::Accounts;
use crate::control::deferrals::Deferrals;
use crate::control::edit::MAX_DEPTH;
use crate::error::Result;
use crate::inodes::{Inode, Inodes};
use crate::stakes::Stakes;

pub struct Stats {
    pub(crate) driver: Arc<Driver>,
    pub(crate) inodes: Arc<Inodes>,
    pub(crate) stakes: Arc<Stakes>,
    pub(crate) deferrals: Arc<Deferrals>,
    pub(crate) accounts: Arc<Accounts>,
}

/// What can be stored under one layout, after its redundancy.
pub struct Space {
    pub total_bytes: u64,
    pub free_bytes: u64,
    pub inodes: u64,
}

impl Stats {
    /// What is known of it may be out of date.
    pub async fn inode(&self, id: ObjectId) -> Result<Arc<Inode>> {
        if let Some(inode) = self.inodes.get(id) {
            return Ok(inode);
        }
        let asked = self.inodes.asking();
        Ok(self.inodes.admit(self.driver.session.call(meta_calls::attributes(id)).await?, asked))
    }

    pub async fn attributes(&self, id: ObjectId) -> Result<Attributes> {
        let inode = self.inode(id).await?;
        self.revalidate(&inode).await.map(|()| inode.attributes())
    }

    /// Sees to it that what is known of the inode is current.
    pub async fn revalidate(&self, inode: &Arc<Inode>) -> Result<()> {
        self.accounts.retire_if_expired(inode, self.stakes.catch_up()).await;
        let open_file = {
            let state = inode.state.lock();
            if self.inodes.is_current(&state) {
                return Ok(());
            }
            let session = self.inodes.keeper(&state).filter(|_| state.handles > 0 && !state.is_unplaced);
            session.and_then(|_| File::new(&state.published).ok()).map(|file| File { session, ..file })
        };
        if let Some(file) = open_file
            && Box::pin(self.driver.is_vouched_for(&file)).await
        {
            return Ok(());
        }
        self.deferrals.flush_to(inode).await?;
        let asked = self.inodes.asking();
        match self.driver.session.call(meta_calls::attributes(inode.id)).await {
            Ok(attributes) => self.inodes.absorb([&attributes], asked),
            Err(DriverError::Meta(MetaError::Gone)) => self.note_gone(inode)?,
            Err(error) => return Err(error.into()),
        }
        self.accounts.retire_if_expired(inode, self.stakes.catch_up()).await;
        Ok(())
    }

    /// A removed directory or FIFO lives on while it is in use. A file does only if it was held.
    pub(crate) fn note_gone(&self, inode: &Inode) -> Result<()> {
        let published = &mut inode.state.lock().published;
        if published.kind != Kind::File {
            rules::unlink(published, u32::MAX);
        }
        if published.links == 0 { Ok(()) } else { Err(MetaError::Gone.into()) }
    }

    /// A file with several names is below none.
    pub async fn is_below(&self, mut id: ObjectId, directory: ObjectId) -> Result<bool> {
        for _ in 0..MAX_DEPTH {
            match self.attributes(id).await.map(|attributes| attributes.parent) {
                Ok(Some(parent)) if parent == directory => return Ok(true),
                Ok(Some(parent)) if id != ROOT => id = parent,
                Err(error) if !error.is(&MetaError::Gone) => return Err(error),
                _ => break,
            }
        }
        Ok(false)
    }

    /// Learns what other clients have published of these inodes, without making any of them give way.
    pub async fn peek(&self, inodes: &[Arc<Inode>]) -> Result<()> {
        let unsure = inodes.iter().filter(|inode| !self.inodes.is_current(&inode.state.lock()));
        for page in Vec::from_iter(unsure.map(|inode| inode.id)).chunks(MAX_PAGE_ENTRIES as usize) {
            let asked = self.inodes.asking();
            self.inodes.absorb(&self.driver.session.call(meta_calls::peek(page.into())).await?, asked);
        }
        Ok(())
    }

    /// By the layout of `id`, or else the root's.
    pub async fn space(&self, id: ObjectId) -> Result<Space> {
        let (overview, usage) =
            tokio::join!(self.driver.session.call(meta_calls::overview()), self.driver.usage());
        let placement =
            [id, ROOT].into_iter().find_map(|id| self.inodes.get(id)?.state.lock().published.placement);
        let (data, checks) =
            placement.map_or((1, 0), |placement| (placement.layout.data_units, placement.layout.check_units));
        let usable = |bytes: u64| bytes / (u64::from(data) + u64::from(checks)).max(1) * u64::from(data);
        let free_bytes = usable(usage.capacity_bytes.saturating_sub(usage.used_bytes));
        Ok(Space { total_bytes: usable(usage.capacity_bytes), free_bytes, inodes: overview?.inodes })
    }
}
