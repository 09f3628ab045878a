//! Reading and writing this site's files for another site.

use bytes::{Bytes, BytesMut};
use stripefs_driver::{Error as DriverError, File};
use stripefs_wire::block::{BLOCK_BYTES, MAX_REQUEST_ROWS, Rows};
use stripefs_wire::meta::{Attributes, Change, Hold, MAX_FILE_BYTES, MetaError, Progress};
use stripefs_wire::meta_calls;
use stripefs_wire::sharing::Claim;
use stripefs_wire::sites::{Data, Fetch, ForwardedWrite, Spans};

use crate::{Agent, Result};

const BLOCK: u64 = BLOCK_BYTES as u64;

type Outcome<T> = std::result::Result<T, DriverError>;

pub fn refusal(error: DriverError) -> MetaError {
    match error {
        DriverError::Meta(error) => error,
        error => MetaError::Invalid(error.to_string()),
    }
}

impl Agent {
    pub(crate) async fn read_for(&self, fetch: Fetch) -> Result<Data> {
        if fetch.blocks.is_empty() || !Spans::around(0..fetch.size).contains(fetch.blocks) {
            return Err(MetaError::Invalid("the blocks are not in the file".into()));
        }
        let attributes = self.replica.check_source(&fetch)?;
        let read = self.read_blocks(&attributes, &fetch).await;
        self.replica.check_source(&fetch)?;
        if let Err(error @ DriverError::Damaged) = &read {
            tracing::warn!(inode = %fetch.inode, %error, "a file cannot be sent to other sites");
        }
        read.map_err(refusal)
    }

    async fn read_blocks(
        &self,
        attributes: &Attributes,
        &Fetch { blocks, size, .. }: &Fetch,
    ) -> Outcome<Data> {
        let file = File::new(attributes)?;
        if attributes.is_abandoned {
            // A dead writer's last requests must not land after the other sites have read.
            self.driver.fence(&file.shared(attributes.lock_session)).await?;
        }
        let (stored, surveyed_to) = if attributes.blocks >= attributes.size.div_ceil(BLOCK) {
            (Spans::from(vec![blocks]), blocks.end)
        } else {
            let occupancy = self.driver.survey(&file, blocks.start * BLOCK..blocks.end * BLOCK).await?;
            (occupancy.ranges.into_iter().map(Spans::around).collect(), occupancy.surveyed_to / BLOCK)
        };
        let stored = stored.within(Rows::new(blocks.start, surveyed_to));
        let held = stored.first(MAX_REQUEST_ROWS);
        let through = stored.without(&held).iter().next().map_or(surveyed_to, |rest| rest.start);
        let mut bytes = BytesMut::with_capacity(held.blocks() as usize * BLOCK_BYTES);
        for span in Vec::from(held.clone()) {
            let end = bytes.len() + span.bytes();
            self.driver
                .read(&file, span.start * BLOCK..size.min(span.end * BLOCK))
                .await?
                .iter()
                .for_each(|piece| bytes.extend_from_slice(piece));
            bytes.resize(end, 0);
        }
        Ok(Data { through, held, bytes: bytes.freeze() })
    }

    /// `NotForwarded` means that nothing was written, and that the other site should take control instead.
    pub(crate) async fn write_for(&self, write: ForwardedWrite) -> Result<()> {
        let (turn, session) = (self.writing.lock().await, &self.driver.session);
        if !self.replica.takes_forwarded_write(write.inode)? {
            return Err(MetaError::NotForwarded);
        }
        let hold = Hold { inode: write.inode, token: session.next_number() };
        let written = match session.send_change(meta_calls::open_for_writing(hold, Claim::Exclusive)).await {
            Ok(attributes) => self
                .write_and_publish(&attributes, write)
                .await
                .map_err(|error| MetaError::Invalid(error.to_string())),
            Err(_) => Err(MetaError::NotForwarded),
        };
        // Closing without an account has the whole file announced, which covers a write that failed.
        while let Err(error) = session.close(vec![hold]).await {
            tracing::warn!(%error, "cannot close a file; trying again");
            tokio::time::sleep(Self::PATIENCE / 10).await;
        }
        drop(turn);
        written?;
        self.replica.secure(hold.inode).await
    }

    async fn write_and_publish(&self, attributes: &Attributes, write: ForwardedWrite) -> Outcome<()> {
        let (file, start) = (
            File::new(attributes)?.exclusive(attributes.lock_session),
            write.offset.unwrap_or(attributes.size),
        );
        let end = start
            .checked_add(write.bytes.len() as u64)
            .filter(|end| *end <= MAX_FILE_BYTES)
            .ok_or(DriverError::TooLarge)?;
        if attributes.is_abandoned {
            self.driver.fence(&file).await?;
        }
        if start > attributes.size {
            self.driver.punch(&file, attributes.size..MAX_FILE_BYTES).await?;
        }
        let gained = self.driver.write(&file, start, Bytes::from(write.bytes)).await?;
        self.driver.sync_one(file.object).await?;
        self.driver.deliver_notices().await;
        let (size, time) = (attributes.size.max(end), Some(write.time));
        let account = Progress {
            size,
            durable_size: size,
            blocks: attributes.blocks.saturating_add_signed(gained),
            modified: time,
            changed: time,
            overwritten: vec![Spans::around(start..end)].into(),
            ..Progress::unchanged(attributes)
        };
        self.driver
            .session
            .change(Change::Publish(vec![account]))
            .await?
            .pop()
            .map(drop)
            .ok_or(DriverError::Fenced)
    }
}
