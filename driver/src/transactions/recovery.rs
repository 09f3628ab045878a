//! Finishing or aborting another client's transaction, on meeting a block that it has prepared.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures_util::future::BoxFuture;
use stripefs_wire::meta::{Change, MetaError};
use stripefs_wire::{ObjectId, Timestamp, meta_calls};
use tokio::time::{Instant, sleep};

use super::log::{Head, Update};
use crate::parallel::for_all;
use crate::{Driver, Error, File, Result};

/// How long a transaction may keep others waiting. To abort a live one costs only its work.
const DECISION_PATIENCE: Duration = Duration::from_secs(2);
const FIRST_PAUSE: Duration = Duration::from_millis(1);
const LONGEST_PAUSE: Duration = Duration::from_millis(100);

impl Driver {
    /// `None` if it has been deleted.
    pub(crate) async fn file(&self, object: ObjectId) -> Result<Option<File>> {
        match self.session.call(meta_calls::placement(object)).await {
            Err(Error::Meta(MetaError::Gone)) => Ok(None),
            found => File::new(&found?).map(Some),
        }
    }

    /// Returns once the block with this number no longer has the stamp `mark`.
    pub(crate) fn recover<'a>(
        &'a self,
        file: &'a File,
        number: u64,
        mark: Timestamp,
    ) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            let Some((log, transaction)) = mark.as_commit_session() else { return Ok(()) };
            let (began, mut pause, mut log_file) = (Instant::now(), FIRST_PAUSE, None);
            loop {
                sleep(pause).await;
                pause = LONGEST_PAUSE.min(2 * pause);
                if self.read_block(file, number).await?.stamp != mark {
                    return Ok(());
                }
                // A log is deleted only when all that it committed has been applied.
                log_file = if log_file.is_some() { log_file } else { self.file(log).await? };
                let Some(log) = &log_file else { break };
                let is_decided =
                    self.read_head(log).await?.is_none_or(|(head, _)| head.transaction >= transaction);
                if is_decided || began.elapsed() >= DECISION_PATIENCE {
                    self.decide(log, transaction).await?;
                    break;
                }
            }
            self.unprepare(file, number, mark, None).await
        })
    }

    /// Sees to it that `transaction` has been aborted or wholly applied, as have all before it.
    /// Says which, unless the log has moved on.
    pub(super) async fn decide(&self, log: &File, transaction: u64) -> Result<Option<bool>> {
        let deadline = self.deadline();
        loop {
            let losses_before = self.ledger.loss_count();
            let found = self.read_head(log).await?.filter(|(head, _)| head.transaction <= transaction);
            let Some((head, stamp)) = found else { return Ok(None) };
            // This client may have written the head, and not yet have made it durable.
            match self.secure([log].into_iter(), losses_before).await {
                Err(Error::Lost) if Instant::now() < deadline => continue,
                secured => secured?,
            }
            let is_intact = head.updates == 0
                || match self.read_updates(log, head).await? {
                    Some(updates) => self
                        .redo(Timestamp::commit_session(log.object, head.transaction), updates)
                        .await
                        .map(|()| true)?,
                    None => false,
                };
            // A body is overwritten only once it has been applied.
            if head.transaction == transaction {
                return Ok(Some(head.updates > 0).filter(|_| is_intact));
            }
            match self.swap_head(log, stamp, Head::aborting(transaction)).await {
                Err(Error::Conflict | Error::Interrupted | Error::Lost) if Instant::now() < deadline => {}
                aborted => return aborted.map(|()| Some(false)),
            }
        }
    }

    /// No cache can hold a prepared block, so this needs no right to the files.
    async fn redo(&self, mark: Timestamp, updates: Vec<Update>) -> Result<()> {
        let mut files = BTreeMap::new();
        for object in updates.iter().map(|update| update.object).collect::<BTreeSet<_>>() {
            files.extend(self.file(object).await?.map(|file| (object, file)));
        }
        self.apply(mark, updates, &files).await
    }

    /// Durably makes the updates to those of their blocks that are still prepared.
    pub(super) async fn apply(
        &self,
        mark: Timestamp,
        updates: Vec<Update>,
        files: &BTreeMap<ObjectId, File>,
    ) -> Result<()> {
        let losses_before = self.ledger.loss_count();
        let present =
            updates.into_iter().filter_map(|update| Some((*files.get(&update.object)?, update))).collect();
        let apply = |(file, update): (File, Update)| async move {
            self.unprepare(&file, update.number, mark, Some(update.bytes)).await
        };
        for_all(present, apply).await?;
        self.secure(files.values(), losses_before).await
    }

    /// Finishes a log's last transaction, aborts any that may follow it, and deletes it.
    pub(crate) async fn retire_log(&self, log: ObjectId) -> Result<()> {
        if let Some(file) = self.file(log).await? {
            self.decide(&file, u64::MAX).await?;
        }
        self.session.change(Change::DropLog(log)).await.map(drop)
    }
}
