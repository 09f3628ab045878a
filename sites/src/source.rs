//! Reading and writing this site's files for another site.

use bytes::BytesMut;
use stripefs_driver::{Error as DriverError, File};
use stripefs_files::{Place, Write};
use stripefs_wire::block::{BLOCK_BYTES, MAX_REQUEST_ROWS, Rows};
use stripefs_wire::meta::{Attributes, MetaError};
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
            tracing::warn!("Cannot send inode {} to other sites: {error}.", fetch.inode);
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
        let turn = self.writing.lock().await;
        if !self.replica.takes_forwarded_write(write.inode)? {
            return Err(MetaError::NotForwarded);
        }
        let opened = self.files.openings.open_claimed(write.inode, Claim::Exclusive).await;
        let handle = opened.map_err(|_| MetaError::NotForwarded)?;
        let place = write.offset.map_or(Place::End(0), Place::At);
        let written = self
            .files
            .writes
            .write_once(&handle, Write { place, bytes: &write.bytes, is_direct: false }, write.time)
            .await;
        if let Err(error) = self.files.passes.close(handle).await {
            tracing::warn!("A file is left to be closed later: {error}.");
        }
        self.files.inodes.forget(write.inode);
        drop(turn);
        written.map_err(|error| MetaError::Invalid(error.to_string()))?;
        self.replica.secure(write.inode).await
    }
}
