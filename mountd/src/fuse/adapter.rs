//! One method for each kernel request. None of them blocks: each replies from a task.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::task::{Context, Waker};
use std::time::{Duration, SystemTime};

use fuser::{
    BsdFileFlags, FileHandle, INodeNo, InitFlags, KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags,
    ReplyAttr, ReplyCreate, ReplyData, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyLock, ReplyLseek,
    ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr, Request, TimeOrNow, WriteFlags,
};
use stripefs_wire::ObjectId;
use stripefs_wire::meta::{AttributeChanges, Change, Kind, NewInode, RenameMode, XattrMode};

use super::probe::Probes;
use super::{convert, replies};
use crate::Filesystem;
use crate::error::{Error, Result};
use crate::files::Handle;
use crate::xattrs::Caller;

pub const REQUEST_BYTES: u32 = 1 << 20;

/// The least room that an entry takes in a listing.
const ENTRY_BYTES: usize = 160;
/// `df` must answer even when the nodes do not.
const STATFS_SYNC_PATIENCE: Duration = Duration::from_secs(5);

pub struct Adapter {
    pub filesystem: Arc<Filesystem>,
    pub probes: Arc<Probes>,
    pub runtime: tokio::runtime::Handle,
}

/// Runs `$work` with `$fs` bound to the filesystem, and replies with its error or by `$answer`.
macro_rules! respond {
    ($adapter:expr, $reply:ident, |$fs:ident| $work:expr, |$value:pat_param| $answer:expr) => {{
        let $fs = $adapter.filesystem.clone();
        $adapter.start(async move {
            let result: Result<_> = async { $work }.await;
            match result {
                Ok($value) => $answer,
                Err(error) => $reply.error(convert::errno(&error)),
            }
        })
    }};
}

impl Adapter {
    /// A request that needs no waiting is answered on this thread, which saves waking another.
    fn start(&self, request: impl Future<Output = ()> + Send + 'static) {
        let (_context, mut request) = (self.runtime.enter(), Box::pin(request));
        if request.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending() {
            self.runtime.spawn(request);
        }
    }

    fn make(&self, parent: INodeNo, name: &OsStr, new: NewInode, reply: ReplyEntry) {
        let at = convert::name(parent, name);
        respond!(self, reply, |fs| fs.make(at, new).await, |made| replies::entry(&fs, reply, &made));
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
            |fs| fs.create(ObjectId(parent.0), name, new, mode, flags & libc::O_EXCL != 0).await,
            |(made, opened)| replies::created(&fs, reply, &made, &opened)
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
        if let Some(inode) = probed.and_then(|id| self.filesystem.inodes.reference_if(id, |_| true)) {
            return replies::probed(&self.filesystem, reply, &inode);
        }
        let at = convert::name(parent, name);
        respond!(self, reply, |fs| fs.lookup(at).await, |found| replies::entry(&fs, reply, &found));
    }

    fn forget(&self, _: &Request, inode: INodeNo, count: u64) {
        self.filesystem.inodes.forget(ObjectId(inode.0), count);
    }

    fn getattr(&self, _: &Request, inode: INodeNo, handle: Option<FileHandle>, reply: ReplyAttr) {
        respond!(
            self,
            reply,
            |fs| {
                let inode = fs.inode(ObjectId(inode.0)).await?;
                // The kernel names a handle when it is about to read or seek.
                match handle {
                    Some(handle) => fs.revalidate_pages(&inode, &*fs.handle(handle.0)?).await?,
                    None => fs.revalidate(&inode).await?,
                }
                Ok(fs.describe(&inode))
            },
            |(found, life)| reply.attr(&life, &convert::attributes(&found))
        );
    }

    fn setattr(
        &self,
        _: &Request,
        inode: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        accessed: Option<TimeOrNow>,
        modified: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        drops_privileges: bool,
        reply: ReplyAttr,
    ) {
        let now = self.filesystem.session().now();
        let time = |time| if let TimeOrNow::SpecificTime(time) = time { convert::time(time) } else { now };
        let permissions = mode.map(|mode| (mode & 0o7777) as u16);
        let changes = AttributeChanges {
            permissions,
            uid,
            gid,
            accessed: accessed.map(time),
            modified: modified.map(time),
        };
        // A request to change nothing is how the kernel announces an unprivileged write, or `chown(-1, -1)`.
        let drops_privileges = drops_privileges || size.is_none() && changes == AttributeChanges::default();
        respond!(
            self,
            reply,
            |fs| fs.set_attributes(ObjectId(inode.0), size, changes, drops_privileges).await,
            |set| {
                // Some kernels let this answer outlive a notice that overtakes it.
                let (set, life) = fs.describe(&set);
                reply.attr(&life.min(fs.name_life()), &convert::attributes(&set));
            }
        );
    }

    fn readlink(&self, _: &Request, inode: INodeNo, reply: ReplyData) {
        respond!(self, reply, |fs| fs.read_link(ObjectId(inode.0)).await, |target| reply.data(&target));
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
        respond!(self, reply, |fs| fs.change(Change::Remove { at, directory: false }).await, |()| reply.ok());
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let at = convert::name(parent, name);
        respond!(self, reply, |fs| fs.change(Change::Remove { at, directory: true }).await, |()| reply.ok());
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
            _ => Err(Error::Invalid),
        };
        respond!(self, reply, |fs| fs.rename(from, to, mode?).await, |()| reply.ok());
    }

    fn link(&self, _: &Request, inode: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let at = convert::name(parent, name);
        respond!(
            self,
            reply,
            |fs| fs.make_name(Change::Link { inode: ObjectId(inode.0), at }).await,
            |linked| replies::entry(&fs, reply, &linked)
        );
    }

    fn open(&self, _: &Request, inode: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let mode = convert::open_mode(flags.0);
        respond!(self, reply, |fs| fs.open(ObjectId(inode.0), mode).await, |opened| {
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
            |fs| fs.read(&*fs.handle(handle.0)?, offset, size.into(), is_direct, fills_pages).await,
            |pieces| match &pieces[..] {
                [only] => reply.data(only),
                _ => reply.data(&pieces.concat()),
            }
        );
    }

    fn write(
        &self,
        _: &Request,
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
        let is_from_pages = write_flags.contains(WriteFlags::FUSE_WRITE_CACHE);
        let mode = convert::open_mode(if is_from_pages { libc::O_WRONLY } else { flags.0 });
        let drops_privileges = write_flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID);
        // The kernel follows only a write through its pages with a sync.
        let needs_sync =
            move |handle: &Handle| handle.bypasses_pages && !is_from_pages && flags.0 & libc::O_DSYNC != 0;
        let taken = self.filesystem.handle(handle.0).and_then(|handle| {
            Ok((
                !needs_sync(&handle)
                    && self.filesystem.write_now(&handle, offset, bytes, mode, drops_privileges)?,
                handle,
            ))
        });
        let (handle, bytes) = match taken {
            Ok((true, _)) => return reply.written(length),
            Ok((false, handle)) => (handle, bytes.to_vec()),
            Err(error) => return reply.error(convert::errno(&error)),
        };
        respond!(
            self,
            reply,
            |fs| {
                if drops_privileges {
                    fs.drop_privileges(&handle).await?;
                }
                fs.write(&handle, offset, &bytes, mode).await.map_err(Error::of_open_file)?;
                if needs_sync(&handle) {
                    fs.fsync(&handle, flags.0 & libc::O_SYNC != libc::O_SYNC).await?;
                }
                Ok(())
            },
            |()| reply.written(length)
        );
    }

    fn flush(&self, _: &Request, inode: INodeNo, handle: FileHandle, closer: LockOwner, reply: ReplyEmpty) {
        respond!(
            self,
            reply,
            |fs| {
                let flushed = fs.flush(&*fs.handle(handle.0)?).await;
                flushed.and(fs.drop_locks(ObjectId(inode.0), |owner, _| owner == closer.0).await)
            },
            |()| reply.ok()
        );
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
        self.filesystem.release(handle.0);
        // A process's locks went at its close. Those that are left belong to the open file.
        respond!(
            self,
            reply,
            |fs| fs.drop_locks(ObjectId(inode.0), |_, through| through == handle.0).await,
            |()| reply.ok()
        );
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
        respond!(self, reply, |fs| fs.test_lock(lock?).await, |conflict| match conflict {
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
        let (lock, waiter) =
            (convert::lock(inode, owner, (first, last), kind, pid), waits.then(|| request.pid()));
        respond!(self, reply, |fs| fs.set_lock(handle.0, lock?, waiter).await, |()| reply.ok());
    }

    fn fsync(&self, _: &Request, _: INodeNo, handle: FileHandle, data_only: bool, reply: ReplyEmpty) {
        respond!(
            self,
            reply,
            |fs| fs.fsync(&*fs.handle(handle.0)?, data_only).await.map_err(Error::of_open_file),
            |()| reply.ok()
        );
    }

    fn fsyncdir(&self, _: &Request, inode: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        respond!(self, reply, |fs| fs.sync_directory(ObjectId(inode.0)).await, |()| reply.ok());
    }

    fn readdirplus(&self, _: &Request, inode: INodeNo, _: FileHandle, after: u64, reply: ReplyDirectoryPlus) {
        let (directory, limit) =
            (ObjectId(inode.0), (reply.remaining_capacity() / ENTRY_BYTES).max(1) as u32);
        let list = async move |fs: &Filesystem| {
            Ok((
                fs.list(directory, after, limit).await?,
                fs.inode(directory).await?.state.lock().attributes(),
            ))
        };
        respond!(self, reply, |fs| list(&fs).await, |(listing, own)| replies::listing(
            &fs, reply, after, listing, &own
        ));
    }

    fn statfs(&self, _: &Request, inode: INodeNo, reply: ReplyStatfs) {
        respond!(
            self,
            reply,
            |fs| {
                let securing = tokio::spawn(fs.clone().secure_closed_files());
                // The background pass goes on trying, and reports to whoever syncs the file.
                let _secured_or_not = tokio::time::timeout(STATFS_SYNC_PATIENCE, securing).await;
                fs.space(ObjectId(inode.0)).await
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
            _ => Err(Error::Invalid),
        };
        let caller = Caller { is_root: request.uid() == Some(0), gid: request.gid(), pid: request.pid() };
        respond!(self, reply, |fs| fs.set_xattr(ObjectId(inode.0), name, value, mode?, caller).await, |()| {
            reply.ok()
        });
    }

    fn getxattr(&self, _: &Request, inode: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        let name = name.as_bytes().to_vec();
        respond!(self, reply, |fs| fs.xattr(ObjectId(inode.0), name).await, |value| replies::xattr(
            reply, room, &value
        ));
    }

    fn listxattr(&self, request: &Request, inode: INodeNo, room: u32, reply: ReplyXattr) {
        let is_root = request.uid() == Some(0);
        respond!(self, reply, |fs| fs.xattr_names(ObjectId(inode.0), is_root).await, |names| replies::xattr(
            reply, room, &names
        ));
    }

    fn removexattr(&self, _: &Request, inode: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = name.as_bytes().to_vec();
        respond!(self, reply, |fs| fs.remove_xattr(ObjectId(inode.0), name).await, |()| reply.ok());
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
            |fs| fs.allocate(&*fs.handle(handle.0)?, offset, length, convert::allocation(mode)?).await,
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
        let offset = u64::try_from(offset).map_err(|_| Error::PastEnd);
        respond!(
            self,
            reply,
            |fs| fs.seek(&*fs.handle(handle.0)?, offset?, whence == libc::SEEK_DATA).await,
            |found| reply.offset(found as i64)
        );
    }
}
