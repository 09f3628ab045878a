//! Finishing or aborting another client's transaction, on meeting a block that it has prepared.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use stripefs_wire::meta::Change;
use stripefs_wire::{ObjectId, Timestamp};
use tokio::time::{Instant, sleep};

use crate::file::File;
use crate::parallel::for_all;
use crate::redo::blocks::Blocks;
use crate::redo::log::Logs;
use crate::redo::log::{Head, Update};
use crate::retry::Retries;
use crate::session::Session;
use crate::{Error, Result};

/// How long a transaction may keep others waiting. To abort a live one costs only its work.
const DECISION_PATIENCE: Duration = Duration::from_secs(2);
const FIRST_PAUSE: Duration = Duration::from_millis(1);
const LONGEST_PAUSE: Duration = Duration::from_millis(100);

pub(crate) struct Recovery {
    pub session: Arc<Session>,
    pub retries: Arc<Retries>,
    pub blocks: Arc<Blocks>,
    pub logs: Arc<Logs>,
}

impl Recovery {
    /// Returns once the block with this number no longer has the stamp `mark`.
    pub fn recover<'a>(&'a self, file: &'a File, number: u64, mark: Timestamp) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            let Some((log, transaction)) = mark.as_commit_session() else { return Ok(()) };
            let (began, mut pause, mut log_file) = (Instant::now(), FIRST_PAUSE, None);
            loop {
                sleep(pause).await;
                pause = LONGEST_PAUSE.min(2 * pause);
                if self.blocks.read_block(file, number).await?.stamp != mark {
                    return Ok(());
                }
                // A log is deleted only when all that it committed has been applied.
                log_file = if log_file.is_some() { log_file } else { File::find(&self.session, log).await? };
                let Some(log) = &log_file else { break };
                let is_decided =
                    self.logs.read_head(log).await?.is_none_or(|(head, _)| head.transaction >= transaction);
                if is_decided || began.elapsed() >= DECISION_PATIENCE {
                    self.decide(log, transaction).await?;
                    break;
                }
            }
            self.blocks.unprepare(file, number, mark, None).await
        })
    }

    /// Sees to it that `transaction` has been aborted or wholly applied, as have all before it.
    /// Says which, unless the log has moved on.
    pub async fn decide(&self, log: &File, transaction: u64) -> Result<Option<bool>> {
        let deadline = self.retries.deadline();
        loop {
            let losses_before = self.blocks.loss_count();
            let found = self.logs.read_head(log).await?.filter(|(head, _)| head.transaction <= transaction);
            let Some((head, stamp)) = found else { return Ok(None) };
            // This client may have written the head, and not yet have made it durable.
            match self.blocks.secure([log].into_iter(), losses_before).await {
                Err(Error::Lost) if Instant::now() < deadline => continue,
                secured => secured?,
            }
            let is_intact = head.updates == 0
                || match self.logs.read_updates(log, head).await? {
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
            match self.logs.swap_head(log, stamp, Head::aborting(transaction)).await {
                Err(Error::Conflict | Error::Interrupted | Error::Lost) if Instant::now() < deadline => {}
                aborted => return aborted.map(|()| Some(false)),
            }
        }
    }

    /// No cache can hold a prepared block, so this needs no right to the files.
    async fn redo(&self, mark: Timestamp, updates: Vec<Update>) -> Result<()> {
        let mut files = BTreeMap::new();
        for object in updates.iter().map(|update| update.object).collect::<BTreeSet<_>>() {
            files.extend(File::find(&self.session, object).await?.map(|file| (object, file)));
        }
        self.apply(mark, updates, &files).await
    }

    /// Durably makes the updates to those of their blocks that are still prepared.
    pub async fn apply(
        &self,
        mark: Timestamp,
        updates: Vec<Update>,
        files: &BTreeMap<ObjectId, File>,
    ) -> Result<()> {
        let losses_before = self.blocks.loss_count();
        let present =
            updates.into_iter().filter_map(|update| Some((*files.get(&update.object)?, update))).collect();
        let apply = |(file, update): (File, Update)| async move {
            self.blocks.unprepare(&file, update.number, mark, Some(update.bytes)).await
        };
        for_all(present, apply).await?;
        self.blocks.secure(files.values(), losses_before).await
    }

    /// Finishes a log's last transaction, aborts any that may follow it, and deletes it.
    pub async fn retire_log(&self, log: ObjectId) -> Result<()> {
        if let Some(file) = File::find(&self.session, log).await? {
            self.decide(&file, u64::MAX).await?;
        }
        self.session.change(Change::DropLog(log)).await.map(drop)
    }
}
