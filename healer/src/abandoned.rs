//! Clearing up after clients that have died: their redo logs, and what they left past a file's end.

use std::sync::Arc;
use std::time::Duration;

use stripefs_driver::{Driver, Error, File, Result};
use stripefs_wire::meta::{Change, Hold, MAX_FILE_BYTES, MetaError, Progress};
use stripefs_wire::sharing::Claim;
use stripefs_wire::{ObjectId, meta_calls};
use tokio::time::sleep;

use crate::metadata::Metadata;
use crate::report::report;

const LOOK_INTERVAL: Duration = Duration::from_secs(1);
const PUBLISH_PAUSE: Duration = Duration::from_millis(500);

pub(crate) struct Abandoned {
    pub meta: Arc<dyn Metadata>,
    pub driver: Arc<Driver>,
}

impl Abandoned {
    pub async fn retire_logs(&self) {
        loop {
            sleep(LOOK_INTERVAL).await;
            match self.meta.abandoned_logs() {
                Ok(logs) => {
                    for log in logs {
                        report("finish a transaction", self.driver.maintenance().retire_log(log).await);
                    }
                }
                Err(error) => report("finish a transaction", Err(error.into())),
            }
        }
    }

    pub async fn trim_files(&self) {
        let mut after = ObjectId(0);
        loop {
            let files = self
                .meta
                .abandoned_files(after)
                .inspect_err(|error| report("trim a file", Err(error.clone().into())))
                .unwrap_or_default();
            for inode in &files {
                report("trim a file", self.trim(*inode).await);
            }
            after = files.last().copied().unwrap_or_default();
            if files.is_empty() {
                sleep(LOOK_INTERVAL).await;
            }
        }
    }

    async fn trim(&self, inode: ObjectId) -> Result<()> {
        // What lies past its end may have been synced.
        if self.meta.is_unchecked(inode)? {
            return Ok(());
        }
        let session = &self.driver.session;
        let Some(file) = self.driver.maintenance().file(inode).await? else { return Ok(()) };
        // Holding the file while waiting for nodes would keep its users out.
        if !self.driver.can_reach(&file) {
            return Ok(());
        }
        let (opened_in, hold) = (session.id(), Hold { inode, token: session.next_number() });
        let attributes = match session.send_change(meta_calls::open_for_writing(hold, Claim::IfIdle)).await {
            Err(Error::Meta(MetaError::Busy | MetaError::Contended | MetaError::Gone)) => return Ok(()),
            opened => opened?,
        };
        let file = File { session: Some(opened_in), ..file }.exclusive(attributes.lock_session);
        let mut trimmed = self.driver.punch(&file, attributes.size..MAX_FILE_BYTES).await.map(drop);
        trimmed = trimmed.and(self.driver.sync_one(inode).await);
        let mut account = Progress::unchanged(&attributes);
        // A writer that dies in a truncation leaves the freed blocks in the count, and a hole would pass for a loss.
        if trimmed.is_ok() && account.blocks > 0 {
            let end = self.driver.exact_end_of_data(&file, attributes.size).await;
            trimmed = end.map(|end| account.blocks = account.blocks.min(end.most_blocks));
        }
        if trimmed.is_ok() {
            self.meta.forget_abandoned(inode)?;
        }
        // Until this gets through, nobody else can write the file.
        while let Err(error) = session.change(Change::Publish(vec![account.clone()])).await {
            report("trim a file", Err(error));
            sleep(PUBLISH_PAUSE).await;
        }
        session.close(vec![hold]).await.and(trimmed)
    }
}
