//! The notices to the kernel that fuser cannot send. `device` is the mount's open `/dev/fuse`.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

const NOTIFY_INVAL_INODE: i32 = 2;
const NOTIFY_STORE: i32 = 4;

/// `fuse_out_header`, and then `fuse_notify_store_out`.
#[repr(C)]
struct StoreNotice {
    length: u32,
    code: i32,
    request: u64,
    inode: u64,
    offset: u64,
    byte_count: u32,
    padding: u32,
}

/// Unlike fuser's, this fails if the kernel does not have the inode.
pub fn forget_attributes(device: BorrowedFd<'_>, inode: u64) -> io::Result<()> {
    const NO_PAGES: u64 = -1_i64 as u64;
    // `fuse_out_header`, whose request is 0, and then `fuse_notify_inval_inode_out`.
    let fields = [0, inode, NO_PAGES, 0].map(u64::to_ne_bytes);
    let notice = [&40_u32.to_ne_bytes(), &NOTIFY_INVAL_INODE.to_ne_bytes(), fields.as_flattened()].concat();
    Ok(rustix::io::write(device, &notice).map(drop)?)
}

/// Raises the kernel's size of a file, and leaves its pages alone. This waits while the last is being read or written.
///
/// Only the notice that stores bytes in the pages does that, and no byte is right for a page that a map may
/// be changing. The kernel raises the size before it fetches the byte, so this notice names one at no address.
pub fn raise_size(device: BorrowedFd<'_>, inode: u64, size: u64) -> io::Result<()> {
    let (Some(offset), length) = (size.checked_sub(1), size_of::<StoreNotice>()) else { return Ok(()) };
    let notice = StoreNotice {
        length: length as u32 + 1,
        code: NOTIFY_STORE,
        request: 0,
        inode,
        offset,
        byte_count: 1,
        padding: 0,
    };
    let parts = [
        libc::iovec { iov_base: (&raw const notice).cast_mut().cast(), iov_len: length },
        libc::iovec { iov_base: std::ptr::null_mut(), iov_len: 1 },
    ];
    // SAFETY: the call only reads. `parts` and `notice` outlive it, and the kernel checks the null address.
    if unsafe { libc::writev(device.as_raw_fd(), parts.as_ptr(), 2) } >= 0 {
        return Ok(());
    }
    let error = io::Error::last_os_error();
    // The second is for an inode that it has evicted.
    if matches!(error.raw_os_error(), Some(libc::EFAULT | libc::ENOENT)) { Ok(()) } else { Err(error) }
}
