//! A message as it travels: a small serialized header, then bulk bytes that serde never sees.

use bytes::{Buf, Bytes};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::block::MAX_REQUEST_BYTES;

const USUAL_HEADER_BYTES: usize = 128;

#[derive(Clone, Debug, Default)]
pub struct Frame {
    pub header: Bytes,
    pub bulk: Vec<Bytes>,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FrameError {
    #[error("a message of {header_bytes} + {bulk_bytes} bytes is over the limit")]
    TooLarge { header_bytes: usize, bulk_bytes: usize },
    #[error("malformed message: {0}")]
    Malformed(#[from] postcard::Error),
    #[error("malformed message: its length and its header disagree")]
    Length,
    #[error("the server has stopped serving")]
    Unanswered,
}

impl Frame {
    pub const MAX_HEADER_BYTES: usize = 4 << 20;
    /// A node's own blocks, and as many again for which it stands in.
    pub const MAX_BULK_BYTES: usize = 2 * MAX_REQUEST_BYTES;

    pub fn bulk_bytes(&self) -> usize {
        self.bulk.iter().map(Bytes::len).sum()
    }

    /// The lengths of the header and the bulk, from the bytes that come before them on a stream.
    pub fn parse_lengths(prefix: [u8; 8]) -> Result<[usize; 2], FrameError> {
        let mut prefix = &prefix[..];
        let (header_bytes, bulk_bytes) = (prefix.get_u32_le() as usize, prefix.get_u32_le() as usize);
        Self::check_size(header_bytes, bulk_bytes).map(|()| [header_bytes, bulk_bytes])
    }

    pub fn check_size(header_bytes: usize, bulk_bytes: usize) -> Result<(), FrameError> {
        if header_bytes > Self::MAX_HEADER_BYTES || bulk_bytes > Self::MAX_BULK_BYTES {
            return Err(FrameError::TooLarge { header_bytes, bulk_bytes });
        }
        Ok(())
    }
}

pub trait Message: Serialize + DeserializeOwned {
    /// Each field that travels as bulk, in order, with the length that the header gives it.
    fn bulk_parts(&mut self) -> Vec<(&mut Bytes, usize)> {
        Vec::new()
    }

    fn to_frame(&mut self) -> Result<Frame, FrameError> {
        let header = postcard::to_extend(self, Vec::with_capacity(USUAL_HEADER_BYTES))?.into();
        let frame =
            Frame { header, bulk: self.bulk_parts().into_iter().map(|(bytes, _)| bytes.clone()).collect() };
        Frame::check_size(frame.header.len(), frame.bulk_bytes())?;
        Ok(frame)
    }

    fn from_frame(mut frame: Frame) -> Result<Self, FrameError> {
        let (mut message, rest): (Self, _) = postcard::take_from_bytes(&frame.header)?;
        let mut bulk = if frame.bulk.len() == 1 { frame.bulk.remove(0) } else { frame.bulk.concat().into() };
        for (part, length) in message.bulk_parts() {
            if length > bulk.len() {
                return Err(FrameError::Length);
            }
            *part = bulk.split_to(length);
        }
        if !rest.is_empty() || !bulk.is_empty() {
            return Err(FrameError::Length);
        }
        Ok(message)
    }
}
