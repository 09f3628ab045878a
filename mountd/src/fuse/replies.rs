//! The answers to the kernel that take more than one call to make.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use fuser::{
    FileHandle, Generation, INodeNo, ReplyCreate, ReplyDirectoryPlus, ReplyEntry, ReplyStatfs, ReplyXattr,
};
use stripefs_wire::ObjectId;
use stripefs_wire::block::BLOCK_BYTES;
use stripefs_wire::meta::{Attributes, MAX_NAME_BYTES};

use super::convert;
use crate::Filesystem;
use crate::error::Error;
use crate::files::Opened;
use crate::filesystem::Space;
use crate::inodes::Inode;
use crate::names::Listing;

/// Inode numbers are never reused.
const GENERATION: Generation = Generation(0);

pub fn entry(filesystem: &Filesystem, reply: ReplyEntry, inode: &Inode) {
    let (attributes, life) = filesystem.describe(inode);
    reply.entry_with_ttls(&life, &filesystem.name_life(), &convert::attributes(&attributes), GENERATION);
}

/// The kernel must ask again whoever uses a probe's name next.
pub fn probed(filesystem: &Filesystem, reply: ReplyEntry, inode: &Inode) {
    let attributes = convert::attributes(&filesystem.describe(inode).0);
    reply.entry_with_ttls(&Duration::ZERO, &Duration::ZERO, &attributes, GENERATION);
}

pub fn created(filesystem: &Filesystem, reply: ReplyCreate, inode: &Inode, opened: &Opened) {
    let (attributes, life) = filesystem.describe(inode);
    let (attributes, life) = (convert::attributes(&attributes), life.min(filesystem.name_life()));
    reply.created(&life, &attributes, GENERATION, FileHandle(opened.handle), convert::open_flags(opened));
}

pub fn xattr(reply: ReplyXattr, room: u32, bytes: &[u8]) {
    match room as usize {
        0 => reply.size(bytes.len() as u32),
        room if room < bytes.len() => reply.error(convert::errno(&Error::BufferTooSmall)),
        _ => reply.data(bytes),
    }
}

pub fn listing(
    filesystem: &Filesystem,
    mut reply: ReplyDirectoryPlus,
    after: u64,
    Listing { parent, entries, asked }: Listing,
    directory: &Attributes,
) {
    // The kernel takes no reference through these two, and ignores their attributes.
    let dots = [(1, ".", directory.inode), (2, "..", parent)];
    for (cursor, name, inode) in dots.into_iter().filter(|(cursor, ..)| *cursor > after) {
        let attributes = convert::attributes(&Attributes { inode, ..directory.clone() });
        let _always_fits =
            reply.add(INodeNo(inode.0), cursor, name, &Duration::ZERO, &attributes, GENERATION);
    }
    for entry in entries {
        let (found, life) = filesystem.describe(&filesystem.inodes.reference(entry.attributes, asked));
        let (found, life) = (convert::attributes(&found), life.min(filesystem.name_life()));
        if reply.add(found.ino, entry.cursor, OsStr::from_bytes(&entry.name), &life, &found, GENERATION) {
            filesystem.inodes.forget(ObjectId(found.ino.0), 1);
            break;
        }
    }
    reply.ok();
}

pub fn space(reply: ReplyStatfs, space: &Space) {
    let (block, name_bytes) = (BLOCK_BYTES as u32, MAX_NAME_BYTES as u32);
    let (total, free) = (space.total_bytes / u64::from(block), space.free_bytes / u64::from(block));
    reply.statfs(total, free, free, space.inodes + free.max(1), free.max(1), block, name_bytes, block);
}
