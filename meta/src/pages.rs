//! The pages that backups and their changes are made of. Each has its length, a checksum and a body.

use bytes::Buf;
use stripefs_kv::Encode;

use crate::records::{Format2, encode};
use crate::{Result, invalid};

/// A page ends once it is this large. The largest entries cannot then take it past a message's limit.
pub const PAGE_BYTES: usize = 512 << 10;
const HEADER_BYTES: usize = 8;

pub fn seal_page(body: &impl Encode<Format2>) -> Vec<u8> {
    let body = encode(body);
    [&(body.len() as u32).to_le_bytes()[..], &crc_fast::crc32_iscsi(&body).to_le_bytes(), &body].concat()
}

#[derive(Default)]
pub struct PageReader {
    bytes: Vec<u8>,
    parsed: usize,
    /// The length of all the pages that have been returned.
    pub sound_bytes: u64,
}

impl PageReader {
    pub fn feed(&mut self, bytes: &[u8]) {
        self.bytes.drain(..std::mem::take(&mut self.parsed));
        self.bytes.extend(bytes);
    }

    /// The body of the next page, once all of it has been fed.
    pub fn next(&mut self) -> Result<Option<Vec<u8>>> {
        let Some((mut header, rest)) = self.bytes[self.parsed..].split_at_checked(HEADER_BYTES) else {
            return Ok(None);
        };
        let (length, checksum) = (header.get_u32_le() as usize, header.get_u32_le());
        match rest.get(..length) {
            Some(body) if crc_fast::crc32_iscsi(body) == checksum => {
                self.parsed += HEADER_BYTES + length;
                self.sound_bytes += (HEADER_BYTES + length) as u64;
                Ok(Some(body.into()))
            }
            None if length <= 4 * PAGE_BYTES => Ok(None),
            _ => Err(invalid("the backup fails its checksum")),
        }
    }
}
