//! A frame on a stream: two little-endian 32-bit lengths, the header, the bulk.

use std::future::poll_fn;

use bytes::{BufMut, Bytes};
use quinn_proto::{ConnectionError, StreamId};

use super::connection::Connection;
use crate::{Frame, FrameError};

#[derive(Debug, thiserror::Error)]
pub(super) enum StreamError {
    #[error(transparent)]
    Connection(#[from] ConnectionError),
    #[error(transparent)]
    Frame(#[from] FrameError),
    /// A caller that gives up on a request leaves it so.
    #[error("the message was cut short")]
    Unfinished,
}

pub(super) struct Lengths {
    header_bytes: usize,
    bulk_bytes: usize,
}

impl Lengths {
    pub(super) fn total(&self) -> u32 {
        (self.header_bytes + self.bulk_bytes) as u32
    }
}

/// Carries one frame each way.
pub(super) struct Stream {
    connection: Connection,
    id: StreamId,
    is_sent: bool,
    has_ended: bool,
    /// What was last read, on its way into a frame.
    chunks: Vec<Bytes>,
}

impl Stream {
    pub fn new(connection: Connection, id: StreamId) -> Self {
        Self { connection, id, is_sent: false, has_ended: false, chunks: Vec::new() }
    }

    pub async fn send(&mut self, frame: Frame) -> Result<(), StreamError> {
        let mut head = Vec::with_capacity(8 + frame.header.len());
        head.put_u32_le(frame.header.len() as u32);
        head.put_u32_le(frame.bulk_bytes() as u32);
        head.put_slice(&frame.header);
        let mut chunks = frame.bulk;
        chunks.retain(|chunk| !chunk.is_empty());
        chunks.insert(0, head.into());
        poll_fn(|context| self.connection.link().poll_send(context, self.id, &mut chunks)).await?;
        self.is_sent = true;
        Ok(())
    }

    /// Reads the lengths alone, so that nothing is allocated for a frame that is too large.
    pub async fn receive_lengths(&mut self) -> Result<Lengths, StreamError> {
        let mut prefix = [0; 8];
        let mut unfilled = &mut prefix[..];
        while unfilled.has_remaining_mut() {
            self.read(unfilled.len()).await?;
            self.chunks.drain(..).for_each(|chunk| unfilled.put(chunk));
        }
        let [header_bytes, bulk_bytes] = Frame::parse_lengths(prefix)?;
        Ok(Lengths { header_bytes, bulk_bytes })
    }

    /// Reads to the end of the stream, which spares the peer a STOP_SENDING frame.
    pub async fn receive_body(&mut self, lengths: Lengths) -> Result<Frame, StreamError> {
        let total = lengths.total() as usize;
        let mut body = Vec::with_capacity(total);
        while !self.has_ended || body.len() < total {
            self.read(total - body.len() + 1).await?;
            for chunk in self.chunks.drain(..) {
                if body.len() + chunk.len() > total {
                    return Err(FrameError::Length.into());
                }
                body.extend_from_slice(&chunk);
            }
        }
        let mut bulk = Bytes::from(body);
        Ok(Frame { header: bulk.split_to(lengths.header_bytes), bulk: vec![bulk] })
    }

    async fn read(&mut self, most: usize) -> Result<(), StreamError> {
        if self.has_ended {
            return Err(StreamError::Unfinished);
        }
        let link = self.connection.link();
        self.has_ended =
            poll_fn(|context| link.poll_receive(context, self.id, most, &mut self.chunks)).await?;
        Ok(())
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.connection.link().release(self.id, self.is_sent);
    }
}
