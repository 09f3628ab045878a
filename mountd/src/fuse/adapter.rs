//! One method for each kernel request. Each replies from a task, and only a flood of writes blocks the thread.

use std::ffi::OsStr;
use std::io::IoSlice;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use fuser::{
    BsdFileFlags, FileHandle, INodeNo, InitFlags, KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags,
    ReplyAttr, ReplyCreate, ReplyData, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyLock, ReplyLseek,
    ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr, Request, TimeOrNow, WriteFlags,
};
use stripefs_files::Error as FilesError;
use stripefs_wire::meta::{ACCESS_ACL, AttributeChanges, Kind, NewInode, RenameMode, XattrMode};

use super::parking::Parking;
use super::probe::Probes;
use super::{callers, convert, replies};
use crate::caches::known::KernelId;
use crate::error::{Error, Result};
use crate::requests::{Requests, Truncation, WriteRequest};

pub const REQUEST_BYTES: u32 = 1 << 20;

/// The least room that an entry takes in a listing.
const ENTRY_BYTES: usize = 160;
/// `df` must answer even when the nodes do not.
const STATFS_SYNC_PATIENCE: Duration = Duration::from_secs(5);

pub struct Adapter {
    pub requests: Arc<Requests>,
    pub probes: Arc<Probes>,
    pub parking: Arc<Parking>,
    pub runtime: tokio::runtime::Handle,
}

/// Runs `$work` with `$fs` bound to the requests, and replies with its error or by `$answer`.
macro_rules! respond {
    ($adapter:expr, $reply:ident, |$fs:ident| $work:expr, |$value:pat_param| $answer:expr) => {{
        let $fs = $adapter.requests.clone();
        $adapter.start(async move {
            let result: Result<_> = async { Ok($work?) }.await;
            match result {
                Ok($value) => $answer,
                Err(error) => $reply.error(convert::errno(&error)),
            }
        })
    }};
}

impl Adapter {
    fn start(&self, request: impl Future<Output = ()> + Send + 'static) {
        super::starting::start(&self.runtime, Box::pin(request));
    }

    fn make(&self, parent: INodeNo, name: &OsStr, new: NewInode, reply: ReplyEntry) {
        let at = convert::name(parent, name);
        respond!(self, reply, |fs| fs.names.make(at, new).await, |made| replies::entry(reply, &made));
    }

    fn make_open(
        &self,
        parent: INodeNo,
        name: Option<&OsStr>,
        new: NewInode,
        flags: i32,
        reply: ReplyCreate,
    ) {
        let (name, mode) = (name.map(|name| name.as_bytes().to_vec()), convert::open_mode(flags));
        respond!(
            self,
            reply,
            |fs| fs.contents.create(KernelId(parent.0), name, new, mode, flags & libc::O_EXCL != 0).await,
            |(made, opened)| replies::created(reply, &made, &opened)
        );
    }
}

impl fuser::Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        // Unless we take on clearing set-user-ID bits, the kernel asks a question before every write.
        let welcome = InitFlags::FUSE_HANDLE_KILLPRIV_V2
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_ASYNC_DIO
            | InitFlags::FUSE_CACHE_SYMLINKS
            | InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP;
        // With automatic invalidation, the kernel makes sure of a file's attributes before each read from its pages.
        let capabilities = InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_AUTO_INVAL_DATA
            | InitFlags::FUSE_POSIX_ACL
            | InitFlags::FUSE_DONT_MASK
            | InitFlags::FUSE_POSIX_LOCKS
            | InitFlags::FUSE_FLOCK_LOCKS
            | welcome & config.capabilities();
        let refused = config.add_capabilities(capabilities).is_err()
            || config.set_max_write(REQUEST_BYTES).is_err()
            || config.set_max_background(128).is_err();
        if refused { Err(std::io::Error::other("this kernel's FUSE is too old")) } else { Ok(()) }
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let probed = self.probes.subject(request.pid(), name);
        if let Some(entry) = probed.and_then(|id| self.requests.names.probed(id)) {
            return replies::entry(reply, &entry);
        }
        let (at, thread) = (convert::name(parent, name), request.pid());
        respond!(self, reply, |fs| fs.names.lookup(at, thread).await, |found| replies::entry(reply, &found));
    }

    fn forget(&self, _: &Request, inode: INodeNo, count: u64) {
        self.requests.names.forget(KernelId(inode.0), count);
    }

    fn getattr(&self, _: &Request, inode: INodeNo, handle: Option<FileHandle>, reply: ReplyAttr) {
        respond!(
            self,
            reply,
            |fs| fs.attributes.get(KernelId(inode.0), handle.map(|handle| handle.0)).await,
            |found| { reply.attr(&found.life, &convert::attributes(&found.attributes)) }
        );
    }

    fn setattr(
        &self,
        request: &Request,
        inode: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        accessed: Option<TimeOrNow>,
        modified: Option<TimeOrNow>,
        _: Option<SystemTime>,
        handle: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        drops_privileges: bool,
        reply: ReplyAttr,
    ) {
        let now = self.requests.files.driver.session.now();
        let time = |time| if let TimeOrNow::SpecificTime(time) = time { convert::time(time) } else { now };
        let permissions = mode.map(|mode| (mode & 0o7777) as u16);
        let changes = AttributeChanges {
            permissions,
            uid,
            gid,
            accessed: accessed.map(time),
            modified: modified.map(time),
        };
        let truncation = size.map(|size| Truncation {
            size,
            handle: handle.map(|handle| handle.0),
            thread: request.pid(),
        });
        respond!(
            self,
            reply,
            |fs| fs.attributes.set(KernelId(inode.0), truncation, changes, drops_privileges).await,
            |set| { reply.attr(&set.life, &convert::attributes(&set.attributes)) }
        );
    }

    fn readlink(&self, _: &Request, inode: INodeNo, reply: ReplyData) {
        respond!(self, reply, |fs| fs.files.names.read_link(convert::object(inode)).await, |target| reply
            .data(&target));
    }

    fn mknod(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        device: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        self.make(
            parent,
            name,
            NewInode { device, ..convert::new_inode(convert::kind(mode), mode, umask, owner) },
            reply,
        );
    }

    fn mkdir(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        self.make(parent, name, convert::new_inode(Kind::Directory, mode, umask, owner), reply);
    }

    fn symlink(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let link_target = target.as_os_str().as_bytes().to_vec();
        self.make(
            parent,
            name,
            NewInode { link_target, ..convert::new_inode(Kind::Symlink, 0o777, 0, owner) },
            reply,
        );
    }

    fn create(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        self.make_open(parent, Some(name), convert::new_inode(Kind::File, mode, umask, owner), flags, reply);
    }

    fn tmpfile(
        &self,
        _: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        self.make_open(parent, None, convert::new_inode(Kind::File, mode, umask, owner), flags, reply);
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let at = convert::name(parent, name);
        respond!(self, reply, |fs| fs.names.remove(at, false).await, |()| reply.ok());
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let at = convert::name(parent, name);
        respond!(self, reply, |fs| fs.names.remove(at, true).await, |()| reply.ok());
    }

    fn rename(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let (from, to) = (convert::name(parent, name), convert::name(new_parent, new_name));
        let mode = match flags.bits() {
            0 => Ok(RenameMode::Replace),
            libc::RENAME_NOREPLACE => Ok(RenameMode::NoReplace),
            libc::RENAME_EXCHANGE => Ok(RenameMode::Exchange),
            _ => Err(Error::INVALID),
        };
        respond!(self, reply, |fs| fs.names.rename(from, to, mode?).await, |()| reply.ok());
    }

    fn link(&self, _: &Request, inode: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let at = convert::name(parent, name);
        respond!(self, reply, |fs| fs.names.link(KernelId(inode.0), at).await, |linked| replies::entry(
            reply, &linked
        ));
    }

    fn open(&self, _: &Request, inode: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let mode = convert::open_mode(flags.0);
        respond!(self, reply, |fs| fs.contents.open(KernelId(inode.0), mode).await, |opened| {
            reply.opened(FileHandle(opened.handle), convert::open_flags(&opened));
        });
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        size: u32,
        flags: OpenFlags,
        owner: Option<LockOwner>,
        reply: ReplyData,
    ) {
        // Only a read into a process's own memory has an owner.
        let (is_direct, fills_pages) = (convert::open_mode(flags.0).is_direct, owner.is_none());
        respond!(
            self,
            reply,
            |fs| fs.contents.read(handle.0, offset, size.into(), is_direct, fills_pages).await,
            |pieces| reply.data_vectored(&Vec::from_iter(pieces.iter().map(|piece| IoSlice::new(piece))))
        );
    }

    fn write(
        &self,
        request: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        bytes: &[u8],
        write_flags: WriteFlags,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let (_context, length) = (self.runtime.enter(), bytes.len() as u32);
        let request = WriteRequest {
            handle: handle.0,
            thread: request.pid(),
            offset,
            mode: convert::open_mode(flags.0),
            is_write_back: write_flags.contains(WriteFlags::FUSE_WRITE_CACHE),
            syncs: (flags.0 & libc::O_DSYNC != 0).then_some(flags.0 & libc::O_SYNC != libc::O_SYNC),
            drops_privileges: write_flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID),
        };
        let parked = match self.requests.contents.write_now(request, bytes) {
            Ok(true) if !self.requests.files.room.needs_pause(length.into()) => return reply.written(length),
            Ok(is_taken) => (!is_taken).then(|| self.parking.park(bytes)),
            Err(error) => return reply.error(convert::errno(&error)),
        };
        respond!(
            self,
            reply,
            |fs| {
                if let Some(parked) = parked {
                    fs.contents.write(request, &parked.bytes).await?;
                }
                fs.files.room.pause(length.into()).await;
                Ok::<_, Error>(())
            },
            |()| reply.written(length)
        );
    }

    fn flush(&self, request: &Request, _: INodeNo, handle: FileHandle, closer: LockOwner, reply: ReplyEmpty) {
        let thread = request.pid();
        respond!(self, reply, |fs| fs.contents.flush(handle.0, closer.0, thread).await, |()| reply.ok());
    }

    fn release(
        &self,
        _: &Request,
        inode: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        respond!(self, reply, |fs| fs.contents.release(KernelId(inode.0), handle.0).await, |()| reply.ok());
    }

    fn getlk(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        owner: LockOwner,
        first: u64,
        last: u64,
        kind: i32,
        pid: u32,
        reply: ReplyLock,
    ) {
        let lock = convert::lock(inode, owner, (first, last), kind, pid);
        respond!(self, reply, |fs| fs.files.locks.test(lock?).await, |conflict| match conflict {
            Some(held) => reply.locked(held.first, held.last, convert::lock_kind(held.kind), held.pid),
            None => reply.locked(first, last, libc::F_UNLCK, 0),
        });
    }

    fn setlk(
        &self,
        request: &Request,
        inode: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        first: u64,
        last: u64,
        kind: i32,
        pid: u32,
        waits: bool,
        reply: ReplyEmpty,
    ) {
        let (lock, has_signal) =
            (convert::lock(inode, owner, (first, last), kind, pid), callers::signal_watch(request.pid()));
        if waits {
            respond!(self, reply, |fs| fs.locks.wait_and_set(handle.0, lock?, has_signal).await, |()| reply
                .ok());
        } else {
            respond!(self, reply, |fs| fs.locks.set(handle.0, lock?).await, |()| reply.ok());
        }
    }

    fn fsync(&self, _: &Request, _: INodeNo, handle: FileHandle, data_only: bool, reply: ReplyEmpty) {
        respond!(self, reply, |fs| fs.contents.fsync(handle.0, data_only).await, |()| reply.ok());
    }

    fn fsyncdir(&self, _: &Request, inode: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        respond!(self, reply, |fs| fs.files.syncs.sync_directory(convert::object(inode)).await, |()| reply
            .ok());
    }

    fn readdirplus(&self, _: &Request, inode: INodeNo, _: FileHandle, after: u64, reply: ReplyDirectoryPlus) {
        let limit = (reply.remaining_capacity() / ENTRY_BYTES).max(1) as u32;
        respond!(self, reply, |fs| fs.names.list(KernelId(inode.0), after, limit).await, |listed| {
            replies::listing(&fs, reply, after, listed)
        });
    }

    fn statfs(&self, _: &Request, inode: INodeNo, reply: ReplyStatfs) {
        respond!(
            self,
            reply,
            |fs| {
                let syncs = fs.files.syncs.clone();
                let securing = tokio::spawn(async move { syncs.secure_closed_files().await });
                // `umount /path` asks this first, and does not wait for us afterwards.
                // The background pass goes on trying, and reports to whoever syncs the file.
                let _secured_or_not = tokio::time::timeout(STATFS_SYNC_PATIENCE, securing).await;
                fs.files.stats.space(convert::object(inode)).await
            },
            |space| replies::space(reply, &space)
        );
    }

    fn setxattr(
        &self,
        request: &Request,
        inode: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let (name, value) = (name.as_bytes().to_vec(), value.to_vec());
        let mode = match flags {
            0 => Ok(XattrMode::Any),
            libc::XATTR_CREATE => Ok(XattrMode::Create),
            libc::XATTR_REPLACE => Ok(XattrMode::Replace),
            _ => Err(Error::INVALID),
        };
        let (inode, uid, gid, thread) = (convert::object(inode), request.uid(), request.gid(), request.pid());
        let is_caller_in =
            move |group| uid == Some(0) || gid == Some(group) || callers::is_in_group(thread, group);
        respond!(
            self,
            reply,
            |fs| {
                if name == ACCESS_ACL {
                    fs.privileges.drop_for_acl(inode, is_caller_in).await?;
                } else if name == crate::LAYOUT_XATTR.as_bytes() {
                    fs.privileges.check_owner(inode, uid).await?;
                }
                fs.files.xattrs.set(inode, name, value, mode?).await
            },
            |()| reply.ok()
        );
    }

    fn getxattr(&self, _: &Request, inode: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        let name = name.as_bytes().to_vec();
        respond!(self, reply, |fs| fs.files.xattrs.get(convert::object(inode), name).await, |value| {
            replies::xattr(reply, room, &value)
        });
    }

    fn listxattr(&self, request: &Request, inode: INodeNo, room: u32, reply: ReplyXattr) {
        let is_root = request.uid() == Some(0);
        respond!(self, reply, |fs| fs.files.xattrs.names(convert::object(inode)).await, |names| {
            let visible = names.into_iter().filter(|name| is_root || !name.starts_with(b"trusted."));
            replies::xattr(reply, room, &Vec::from_iter(visible.flat_map(|name| name.into_iter().chain([0]))))
        });
    }

    fn removexattr(&self, _: &Request, inode: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = name.as_bytes().to_vec();
        respond!(self, reply, |fs| fs.files.xattrs.remove(convert::object(inode), name).await, |()| reply
            .ok());
    }

    fn fallocate(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        length: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        respond!(
            self,
            reply,
            |fs| fs.contents.allocate(handle.0, offset, length, convert::allocation(mode)?).await,
            |()| reply.ok()
        );
    }

    fn lseek(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        let offset = u64::try_from(offset).map_err(|_| FilesError::PastEnd);
        respond!(
            self,
            reply,
            |fs| fs.contents.seek(handle.0, offset?, whence == libc::SEEK_DATA).await,
            |found| reply.offset(found as i64)
        );
    }
}
