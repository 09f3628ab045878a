//! How one string of bytes stands for several messages or records.

use bytes::Bytes;
use stripefs_wire::{Frame, Message};

/// Unlike a length, a separator lets one part grow without spoiling the next.
const SEPARATOR: &[u8] = b"\xf5|\xf5";
/// Each part may ask for a message's worth of memory, so their number has a limit.
const MAX_PARTS: usize = 64;

/// As a first byte: the rest is stored as it is.
pub const RAW: u8 = 0;
/// As a first byte: the check makes the checksums right, so that damage reaches what they guard.
pub const SEALED: u8 = 1;

pub fn join(parts: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Vec<u8> {
    parts.into_iter().map(|part| part.as_ref().to_vec()).collect::<Vec<_>>().join(SEPARATOR)
}

pub(crate) fn parts(mut input: &[u8]) -> Vec<&[u8]> {
    let mut parts = Vec::new();
    while let Some(end) = input.windows(SEPARATOR.len()).position(|window| window == SEPARATOR) {
        parts.push(&input[..end]);
        input = &input[end + SEPARATOR.len()..];
    }
    parts.push(input);
    parts.truncate(MAX_PARTS);
    parts
}

/// Whether the input asks for right checksums, and the rest of it.
pub(crate) fn sealing(input: &[u8]) -> (bool, &[u8]) {
    input.split_first().map_or((false, input), |(first, rest)| (first & SEALED != 0, rest))
}

/// Bulk is never parsed, so inputs leave it out.
pub(crate) fn bulk(length: usize) -> Bytes {
    static FILLER: [u8; Frame::MAX_BULK_BYTES] = [7; Frame::MAX_BULK_BYTES];
    Bytes::from_static(&FILLER[..length.min(FILLER.len())])
}

/// A frame with as much bulk as `header` asks for.
pub(crate) fn frame<M: Message>(header: &[u8]) -> Frame {
    let wanted = |mut message: M| message.bulk_parts().iter().map(|(_, length)| length).sum();
    let bulk = vec![bulk(postcard::from_bytes(header).map_or(0, wanted))];
    Frame { header: Bytes::copy_from_slice(header), bulk }
}
