//! What a close, a sync and a rename wait for, and what they report.

use std::sync::Arc;

use futures_util::future::join_all;
use stripefs_driver::Driver;
use stripefs_wire::ObjectId;
use stripefs_wire::meta::{Kind, ROOT};
use stripefs_wire::safeguard::Safeguard;
use stripefs_wire::sharing::Claim;

use crate::accounts::Accounts;
use crate::caches::Caches;
use crate::claims::Claims;
use crate::error::{Error, Result};
use crate::handle::Handle;
use crate::handovers::Handovers;
use crate::inodes::{Inode, InodeState};
use crate::losses::{Losses, Reporter};
use crate::other_sites::OtherSites;
use crate::service::Service;
use crate::shares::Shares;
use crate::stakes::Stakes;
use crate::state::{Phase, WriterEvent};
use crate::stats::Stats;
use crate::write_back::WriteBack;

pub struct Syncs {
    pub(crate) driver: Arc<Driver>,
    pub(crate) caches: Arc<Caches>,
    pub(crate) losses: Arc<Losses>,
    pub(crate) stakes: Arc<Stakes>,
    pub(crate) write_back: Arc<WriteBack>,
    pub(crate) service: Arc<Service>,
    pub(crate) accounts: Arc<Accounts>,
    pub(crate) stats: Arc<Stats>,
    pub(crate) shares: Arc<Shares>,
    pub(crate) claims: Arc<Claims>,
    pub(crate) other_sites: Arc<OtherSites>,
    pub(crate) handovers: Arc<Handovers>,
}

impl Syncs {
    /// For each `close()`: the nodes get the data, so that a full cluster is reported here.
    /// Unless `is_heard`, as when a process just exits, a loss is still owed to the next sync.
    pub async fn flush(&self, handle: &Handle, is_heard: impl Future<Output = bool>) -> Result<()> {
        if !handle.writes {
            return Ok(());
        }
        let flushed = self.flush_data(handle).await;
        let reporter = if self.losses.owes_report(handle.inode.id) && !is_heard.await {
            Reporter::UnheardClose
        } else {
            Reporter::Close
        };
        handle.report(reporter).and(flushed)
    }

    async fn flush_data(&self, handle: &Handle) -> Result<()> {
        let inode = &handle.inode;
        // A file that has no nodes yet goes with its batch, if nothing suggests that it will fail.
        let unplaced = Some(&inode.state.lock().access)
            .filter(|access| access.phase() == Some(Phase::Unplaced))
            .and_then(|access| Some(access.writer()?.file));
        if unplaced.is_some_and(|file| self.driver.expects_success(&file)) {
            self.write_back.tell_writer(inode, WriterEvent::Seal);
        } else if self.handovers.is_awaited(inode) {
            self.write_back.tell_writer(inode, WriterEvent::SealForSync);
            self.accounts.store_all(inode).await;
            // A loss is reported like any other, and the background pass goes on with the rest.
            if let Err(error) = Box::pin(self.claims.give_way(inode, &inode.turn.lock().await, false)).await {
                tracing::debug!("Cannot give up inode {} as it is closed: {error}.", inode.id);
            }
        } else {
            self.accounts.store_all(inode).await;
        }
        self.shares.publish(inode).await?;
        // A writer that has lost its lease must hear of that before it takes the file for written.
        if inode.state.lock().access.writer().is_some() {
            self.accounts.retire_if_expired(inode, self.service.await_session().await?).await;
        }
        self.secure_across_sites(handle).await
    }

    pub async fn fsync(&self, handle: &Handle, data_only: bool) -> Result<()> {
        let synced = self.sync_file(handle, data_only).await;
        handle.report(Reporter::Sync).and(synced).map_err(Error::of_open_file)
    }

    async fn sync_file(&self, handle: &Handle, data_only: bool) -> Result<()> {
        let inode = &handle.inode;
        // This has another mount that is writing the file make its writes durable.
        self.stats.revalidate(inode).await?;
        self.shares.sync(inode).await?;
        self.shares.publish(inode).await?;
        self.write_back.tell_writer(inode, WriterEvent::SealForSync);
        // Times need not wait for the data. A new size or count of blocks must.
        if inode.state.lock().access.writer().is_none_or(|writer| !writer.only_overwrites()) {
            self.accounts.store_all(inode).await;
        }
        let (is_size_published, needs_no_account) = {
            let state = inode.state.lock();
            let writer = state.access.writer().filter(|writer| writer.is_size_published());
            // Tools take a file without blocks to be all hole, so its first block is published like a size.
            (
                writer.is_some(),
                data_only
                    && state.published.blocks > 0
                    && writer.is_some_and(|writer| writer.is_size_synced()),
            )
        };
        let (data, account) = (self.accounts.sync_data(inode), self.accounts.publish_in_turn(inode, true));
        if needs_no_account {
            data.await?;
        } else if is_size_published {
            let (data, account) = tokio::join!(data, account);
            data.and(account)?;
        } else {
            data.await?;
            account.await?;
        }
        self.secure_across_sites(handle).await
    }

    async fn secure_across_sites(&self, handle: &Handle) -> Result<()> {
        if !self.other_sites.needs_majority() {
            return Ok(());
        }
        Box::pin(self.other_sites.secure(handle.number, handle.inode.id, self.secure(&handle.inode))).await
    }

    /// A sync of the root is one of every file.
    pub async fn sync_directory(&self, directory: ObjectId) -> Result<()> {
        let is_of_all = directory == ROOT;
        if is_of_all {
            self.secure_all(|_| true).await?;
        }
        self.service.sync().await?;
        let mut dismissal = Ok(());
        if is_of_all && self.other_sites.needs_majority() {
            self.other_sites.secure_all().await?;
            dismissal = self.other_sites.report_dismissal();
        }
        // One dismissal can leave both reports, and one sync answers for both.
        dismissal.and(self.losses.report_to_directory(directory))
    }

    pub async fn secure_closed_files(&self) -> Result<()> {
        self.secure_all(|state| state.write_handles == 0).await?;
        self.service.sync().await
    }

    pub(crate) async fn secure_all(&self, is_chosen: impl Fn(&InodeState) -> bool) -> Result<()> {
        let mut inodes = self.write_back.active();
        inodes.retain(|inode| {
            Some(inode.state.lock()).is_some_and(|state| !state.access.is_reading() && is_chosen(&state))
        });
        join_all(inodes.iter().map(|inode| self.secure(inode))).await.into_iter().collect()
    }

    /// Makes the file's data durable, and tells the metadata service so ahead of any later change.
    async fn secure(&self, inode: &Arc<Inode>) -> Result<()> {
        self.shares.sync(inode).await?;
        self.shares.publish(inode).await?;
        self.accounts.sync_data(inode).await?;
        self.accounts.publish_in_turn(inode, false).await
    }

    /// Says no only if [`Self::make_whole`] has nothing to do for any file.
    pub(crate) fn may_have_unwhole_files(&self) -> bool {
        self.write_back.has_active()
            || !self.losses.is_empty()
            || self.caches.outer().is_some_and(|outer| outer.has_writable_files())
    }

    /// Fails unless the file, or each in the directory, has all that was written to it, and keeps that through a crash.
    pub(crate) async fn make_whole(&self, inode: &Arc<Inode>) -> Result<()> {
        let attributes = inode.attributes();
        if attributes.kind == Kind::Directory {
            return Box::pin(self.make_tree_whole(inode.id)).await;
        }
        if let Some(outer) = self.caches.outer() {
            outer.hand_over(inode.id).await?;
        }
        // Other sharers sync as they give way, and tell the service what they have lost.
        if attributes.sharers > 0 {
            drop(Box::pin(self.claims.claim(inode, Claim::Exclusive)).await?);
        }
        let secured = self.secure(inode).await;
        self.stakes.catch_up();
        self.losses.incompleteness(inode.id).filter(|_| Safeguard::WholeRename.is_on()).map_or(secured, Err)
    }

    async fn make_tree_whole(&self, directory: ObjectId) -> Result<()> {
        if let Some(outer) = self.caches.outer() {
            for file in outer.writable_files() {
                if self.stats.is_below(file, directory).await? {
                    outer.clone().hand_over(file).await?;
                }
            }
        }
        let mut securing = Vec::new();
        for inode in self.write_back.active() {
            if !inode.state.lock().access.is_reading() && self.stats.is_below(inode.id, directory).await? {
                securing.push(inode);
            }
        }
        let secured = join_all(securing.iter().map(|inode| self.secure(inode))).await;
        self.stakes.catch_up();
        for (file, error) in self.losses.incomplete_files() {
            if self.stats.is_below(file, directory).await? {
                return Err(error);
            }
        }
        secured.into_iter().collect()
    }
}
