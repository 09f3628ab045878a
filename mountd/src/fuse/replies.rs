//! The answers to the kernel that take more than one call to make.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use fuser::{
    FileHandle, Generation, INodeNo, ReplyCreate, ReplyDirectoryPlus, ReplyEntry, ReplyStatfs, ReplyXattr,
};
use stripefs_files::Space;
use stripefs_wire::block::BLOCK_BYTES;
use stripefs_wire::meta::{Attributes, MAX_NAME_BYTES};

use super::convert;
use crate::caches::known::Entry;
use crate::error::Error;
use crate::requests::{Listed, Opened, Requests};

/// Inode numbers are never reused.
const GENERATION: Generation = Generation(0);

pub fn entry(reply: ReplyEntry, entry: &Entry) {
    reply.entry_with_ttls(&entry.life, &entry.name_life, &convert::entry(entry), GENERATION);
}

pub fn created(reply: ReplyCreate, entry: &Entry, opened: &Opened) {
    let (life, flags) = (entry.life.min(entry.name_life), convert::open_flags(opened));
    reply.created(&life, &convert::entry(entry), GENERATION, FileHandle(opened.handle), flags);
}

pub fn xattr(reply: ReplyXattr, room: u32, bytes: &[u8]) {
    match room as usize {
        0 => reply.size(bytes.len() as u32),
        room if room < bytes.len() => reply.error(convert::errno(&Error::BufferTooSmall)),
        _ => reply.data(bytes),
    }
}

pub fn listing(requests: &Requests, mut reply: ReplyDirectoryPlus, after: u64, listed: Listed) {
    let Listed { directory, parent, entries } = listed;
    // The kernel takes no reference through these two, and ignores their attributes.
    let dots = [(1, ".", directory.inode), (2, "..", parent)];
    for (cursor, name, inode) in dots.into_iter().filter(|(cursor, ..)| *cursor > after) {
        let attributes = convert::attributes(&Attributes { inode, ..directory.clone() });
        let _always_fits =
            reply.add(INodeNo(inode.0), cursor, name, &Duration::ZERO, &attributes, GENERATION);
    }
    let mut is_full = false;
    for (cursor, name, entry) in entries {
        let (found, life) = (convert::entry(&entry), entry.life.min(entry.name_life));
        is_full =
            is_full || reply.add(found.ino, cursor, OsStr::from_bytes(&name), &life, &found, GENERATION);
        if is_full {
            requests.names.forget(entry.id, 1);
        }
    }
    reply.ok();
}

pub fn space(reply: ReplyStatfs, space: &Space) {
    let (block, name_bytes) = (BLOCK_BYTES as u32, MAX_NAME_BYTES as u32);
    let (total, free) = (space.total_bytes / u64::from(block), space.free_bytes / u64::from(block));
    reply.statfs(total, free, free, space.inodes + free.max(1), free.max(1), block, name_bytes, block);
}
