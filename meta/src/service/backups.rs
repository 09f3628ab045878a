//! Passing administrators' requests for a backup to the healer, and giving it the store to copy.

use std::sync::Arc;

use stripefs_wire::SessionId;
use stripefs_wire::meta::MetaError;
use stripefs_wire::node::BackupId;
use stripefs_wire::sharing::Right;
use tokio::sync::{mpsc, oneshot};
use tokio::time::Instant;

use super::store::{RECALL_PATIENCE, Store};
use crate::namespace::Namespace;
use crate::{Packer, Result, invalid};

/// Where to send the number of copies that a backup made.
pub type BackupRequest = oneshot::Sender<Result<u32>>;

pub struct Backups {
    store: Arc<Store>,
    requests: mpsc::Sender<BackupRequest>,
    requested: tokio::sync::Mutex<mpsc::Receiver<BackupRequest>>,
}

impl Backups {
    pub fn new(store: Arc<Store>) -> Self {
        let (requests, requested) = mpsc::channel(8);
        Self { store, requests, requested: requested.into() }
    }

    pub async fn request_backup(&self) -> Result<u32> {
        self.recall_all_control().await?;
        let (request, answer) = oneshot::channel();
        self.requests.try_send(request).map_err(|_| invalid("backups are already waiting"))?;
        answer.await.map_err(invalid)?
    }

    /// Has mounts send what they have changed under their control, and gives them a little time for it.
    async fn recall_all_control(&self) -> Result<()> {
        let recall = |namespace: &mut Namespace| {
            let rights = &mut namespace.memory.rights;
            let held = rights.tree.holders().flat_map(|holder| rights.tree.held_by(holder));
            let controls: Vec<_> = held.filter(|holding| holding.right >= Right::Shallow).collect();
            controls.iter().for_each(|holding| rights.recall(*holding, SessionId(0), false, Instant::now()));
            if controls.is_empty() { Ok(()) } else { Err(MetaError::Contended) }
        };
        match self.store.until_uncontended(RECALL_PATIENCE, || self.store.transact(recall)).await {
            Err(MetaError::Contended) => Ok(()),
            recalled => recalled,
        }
    }

    pub async fn backup_wanted(&self) -> BackupRequest {
        self.requested.lock().await.recv().await.expect("this service holds the sender")
    }

    /// The pages that have all the changes since the last call, or `None` if there were too many to keep.
    pub async fn take_changes(&self) -> Result<Option<Vec<Vec<u8>>>> {
        let unsent = std::mem::take(&mut self.store.memory.lock().unsent);
        let pages = unsent.into_pages(self.store.now());
        // The nodes must not hold what a power loss could undo here.
        if pages.as_ref().is_some_and(|pages| !pages.is_empty()) {
            self.store.sync().await?;
        }
        Ok(pages)
    }

    pub async fn backup(&self) -> Result<(BackupId, Packer)> {
        let (epoch, taken) = (self.store.cluster().map.epoch, self.store.now());
        let (reader, sequence) = self.store.engine.freeze()?;
        // Otherwise a power loss could give a later backup a lower number.
        self.store.sync().await?;
        Ok((BackupId { epoch, sequence, taken }, Packer::new(reader)))
    }
}
