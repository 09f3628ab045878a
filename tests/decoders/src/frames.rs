//! A frame's lengths, and each kind of message.

use stripefs_wire::meta::{MetaReply, MetaRequest};
use stripefs_wire::node::{NodeReply, NodeRequest};
use stripefs_wire::sites::{SiteReply, SiteRequest};
use stripefs_wire::{Frame, Message};

use crate::input;

/// The receiver reserves what the lengths say, so they must be within the limits.
pub fn lengths(input: &[u8]) -> bool {
    let Some(prefix) = input.first_chunk() else { return false };
    let Ok([header_bytes, bulk_bytes]) = Frame::parse_lengths(*prefix) else { return false };
    assert!(header_bytes <= Frame::MAX_HEADER_BYTES && bulk_bytes <= Frame::MAX_BULK_BYTES);
    assert_eq!([header_bytes, bulk_bytes].map(|length| (length as u32).to_le_bytes()).as_flattened(), prefix);
    true
}

/// The input is a byte by which the bulk's length is wrong, and a header.
fn message<M: Message>(input: &[u8]) -> bool {
    let Some((excess, header)) = input.split_first() else { return false };
    let mut frame = input::frame::<M>(header);
    let bulk_bytes = frame.bulk_bytes().saturating_add_signed(excess.cast_signed().into());
    frame.bulk = vec![input::bulk(bulk_bytes)];
    let given_bytes = frame.bulk_bytes();
    let Ok(mut message) = M::from_frame(frame) else { return false };

    // A number has several encodings, so it is the second round that must change nothing.
    let first = message.to_frame().expect("what was received can be sent");
    assert_eq!(first.bulk_bytes(), given_bytes);
    let received = Frame { header: first.header.clone(), bulk: vec![input::bulk(given_bytes)] };
    let second = M::from_frame(received).and_then(|mut message| message.to_frame());
    assert_eq!(second.expect("what was sent can be received").header, first.header);
    true
}

pub fn node_request(input: &[u8]) -> bool {
    message::<NodeRequest>(input)
}

pub fn node_reply(input: &[u8]) -> bool {
    message::<NodeReply>(input)
}

pub fn meta_request(input: &[u8]) -> bool {
    message::<MetaRequest>(input)
}

pub fn meta_reply(input: &[u8]) -> bool {
    message::<MetaReply>(input)
}

pub fn site_request(input: &[u8]) -> bool {
    message::<SiteRequest>(input)
}

pub fn site_reply(input: &[u8]) -> bool {
    message::<SiteReply>(input)
}
