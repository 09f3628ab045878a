//! A frame on a stream: two little-endian 32-bit lengths, the header, the bulk.

use bytes::{BufMut, Bytes};
use quinn::{ReadError, ReadExactError, RecvStream, SendStream, WriteError};

use crate::{Frame, FrameError};

#[derive(Debug, thiserror::Error)]
pub(super) enum StreamError {
    #[error(transparent)]
    Read(#[from] ReadError),
    #[error(transparent)]
    Write(#[from] WriteError),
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

pub(super) async fn send(stream: &mut SendStream, frame: Frame) -> Result<(), StreamError> {
    let mut head = Vec::with_capacity(8 + frame.header.len());
    head.put_u32_le(frame.header.len() as u32);
    head.put_u32_le(frame.bulk_bytes() as u32);
    head.put_slice(&frame.header);
    let mut chunks: Vec<Bytes> = [head.into()].into_iter().chain(frame.bulk).collect();
    stream.write_all_chunks(&mut chunks).await?;
    Ok(stream.finish().map_err(WriteError::from)?)
}

/// Reads the lengths alone, so that nothing is allocated for a frame that is too large.
pub(super) async fn receive_lengths(stream: &mut RecvStream) -> Result<Lengths, StreamError> {
    let mut prefix = [0; 8];
    match stream.read_exact(&mut prefix).await {
        Ok(()) => {}
        Err(ReadExactError::FinishedEarly(_)) => return Err(StreamError::Unfinished),
        Err(ReadExactError::ReadError(error)) => return Err(error.into()),
    }
    let [header_bytes, bulk_bytes] = Frame::parse_lengths(prefix)?;
    Ok(Lengths { header_bytes, bulk_bytes })
}

pub(super) async fn receive_body(stream: &mut RecvStream, lengths: Lengths) -> Result<Frame, StreamError> {
    let header = receive_exactly(stream, lengths.header_bytes).await?;
    let bulk = receive_exactly(stream, lengths.bulk_bytes).await?;
    // Reading to the end spares the peer a STOP_SENDING frame.
    if stream.read_chunk(1, true).await?.is_some() {
        return Err(FrameError::Length.into());
    }
    Ok(Frame { header, bulk: vec![bulk] })
}

async fn receive_exactly(stream: &mut RecvStream, length: usize) -> Result<Bytes, StreamError> {
    let mut bytes = Vec::with_capacity(length);
    while bytes.len() < length {
        let chunk = stream.read_chunk(length - bytes.len(), true).await?.ok_or(StreamError::Unfinished)?;
        bytes.extend_from_slice(&chunk.bytes);
    }
    Ok(bytes.into())
}
