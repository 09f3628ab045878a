//! Between the kernel's types and ours.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use fuser::{Errno, FileAttr, FileType, FopenFlags, INodeNo, LockOwner, Owner};
use stripefs_files::{Allocation, Error as FilesError};
use stripefs_wire::ObjectId;
use stripefs_wire::block::BLOCK_BYTES;
use stripefs_wire::meta::{Attributes, Kind, NewInode, Time};
use stripefs_wire::sharing::{FileLock, LockKind};

use crate::caches::known::{Entry, KernelId};
use crate::error::{Error, Result};
use crate::requests::{KernelName, OpenMode, Opened};

/// What `stat` suggests as the size of one read or write.
const PREFERRED_IO_BYTES: u32 = 128 << 10;
const KINDS: [(Kind, FileType, u32); 7] = [
    (Kind::File, FileType::RegularFile, libc::S_IFREG),
    (Kind::Directory, FileType::Directory, libc::S_IFDIR),
    (Kind::Symlink, FileType::Symlink, libc::S_IFLNK),
    (Kind::Fifo, FileType::NamedPipe, libc::S_IFIFO),
    (Kind::Socket, FileType::Socket, libc::S_IFSOCK),
    (Kind::CharacterDevice, FileType::CharDevice, libc::S_IFCHR),
    (Kind::BlockDevice, FileType::BlockDevice, libc::S_IFBLK),
];

pub fn errno(error: &Error) -> Errno {
    let errno = error.errno();
    if errno == libc::EIO {
        tracing::warn!("A request failed: {error}.");
    }
    Errno::from_i32(errno)
}

pub fn name(parent: INodeNo, name: &OsStr) -> KernelName {
    KernelName { parent: KernelId(parent.0), name: name.as_bytes().into() }
}

pub fn object(inode: INodeNo) -> ObjectId {
    KernelId(inode.0).object()
}

pub fn kind(mode: u32) -> Kind {
    KINDS.iter().find(|(_, _, bits)| *bits == mode & libc::S_IFMT).map_or(Kind::File, |(kind, ..)| *kind)
}

pub fn new_inode(kind: Kind, mode: u32, umask: u32, owner: Owner) -> NewInode {
    NewInode {
        umask: (umask & 0o777) as u16,
        ..NewInode::plain(kind, (mode & 0o7777) as u16, (owner.uid, owner.gid))
    }
}

pub fn time(time: SystemTime) -> Time {
    let nanos = match time.duration_since(UNIX_EPOCH) {
        Ok(after) => after.as_nanos() as i128,
        Err(before) => -(before.duration().as_nanos() as i128),
    };
    Time { seconds: nanos.div_euclid(1_000_000_000) as i64, nanos: nanos.rem_euclid(1_000_000_000) as u32 }
}

fn system_time(time: Time) -> SystemTime {
    let whole = Duration::from_secs(time.seconds.unsigned_abs());
    let second = if time.seconds < 0 { UNIX_EPOCH.checked_sub(whole) } else { UNIX_EPOCH.checked_add(whole) };
    second
        .and_then(|second| second.checked_add(Duration::from_nanos(time.nanos.into())))
        .unwrap_or(UNIX_EPOCH)
}

pub fn attributes(attributes: &Attributes) -> FileAttr {
    let is_file = attributes.kind == Kind::File;
    FileAttr {
        ino: INodeNo(attributes.inode.0),
        size: if attributes.kind == Kind::Directory { BLOCK_BYTES as u64 } else { attributes.size },
        blocks: attributes.blocks.saturating_mul(BLOCK_BYTES as u64 / 512),
        atime: system_time(attributes.accessed),
        mtime: system_time(attributes.modified),
        ctime: system_time(attributes.changed),
        crtime: system_time(attributes.created),
        kind: KINDS
            .iter()
            .find(|(kind, ..)| *kind == attributes.kind)
            .map_or(FileType::RegularFile, |(_, kind, _)| *kind),
        perm: attributes.permissions,
        nlink: attributes.links,
        uid: attributes.uid,
        gid: attributes.gid,
        rdev: attributes.device,
        blksize: if is_file { PREFERRED_IO_BYTES } else { BLOCK_BYTES as u32 },
        flags: 0,
    }
}

/// In an answer about a name, the number is also the one that the kernel will ask by.
pub fn entry(entry: &Entry) -> FileAttr {
    FileAttr { ino: INodeNo(entry.id.0), ..attributes(&entry.attributes) }
}

pub fn open_mode(flags: i32) -> OpenMode {
    OpenMode {
        writes: flags & libc::O_ACCMODE != libc::O_RDONLY,
        appends: flags & libc::O_APPEND != 0,
        is_direct: flags & libc::O_DIRECT != 0,
    }
}

pub fn open_flags(opened: &Opened) -> FopenFlags {
    let mut flags = FopenFlags::empty();
    flags.set(FopenFlags::FOPEN_KEEP_CACHE, opened.keeps_pages);
    flags.set(FopenFlags::FOPEN_DIRECT_IO | FopenFlags::FOPEN_PARALLEL_DIRECT_WRITES, opened.bypasses_pages);
    flags
}

const LOCK_KINDS: [(LockKind, i32); 3] = [
    (LockKind::Shared, libc::F_RDLCK),
    (LockKind::Exclusive, libc::F_WRLCK),
    (LockKind::Unlock, libc::F_UNLCK),
];

pub fn lock(
    inode: INodeNo,
    owner: LockOwner,
    (first, last): (u64, u64),
    kind: i32,
    pid: u32,
) -> Result<FileLock> {
    let (kind, _) = *LOCK_KINDS.iter().find(|(_, number)| *number == kind).ok_or(Error::INVALID)?;
    Ok(FileLock { inode: object(inode), owner: owner.0, pid, first, last, kind })
}

pub fn lock_kind(kind: LockKind) -> i32 {
    LOCK_KINDS.iter().find(|(known, _)| *known == kind).map_or(libc::F_UNLCK, |(_, number)| *number)
}

pub fn allocation(mode: i32) -> Result<Allocation> {
    let keeps_size = mode & libc::FALLOC_FL_KEEP_SIZE != 0;
    match mode & !libc::FALLOC_FL_KEEP_SIZE {
        0 => Ok(Allocation { zeroes: false, keeps_size, checks_space: true }),
        libc::FALLOC_FL_ZERO_RANGE => Ok(Allocation { zeroes: true, keeps_size, checks_space: true }),
        libc::FALLOC_FL_PUNCH_HOLE => Ok(Allocation { zeroes: true, keeps_size: true, checks_space: false }),
        _ => Err(FilesError::Unsupported.into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_keep_their_nanoseconds_on_both_sides_of_1970() {
        for (seconds, nanos) in [(0, 0), (-1, 999_999_999), (-86_400, 1), (1 << 40, 123_456_789)] {
            assert_eq!(time(system_time(Time { seconds, nanos })), Time { seconds, nanos });
        }
    }
}
