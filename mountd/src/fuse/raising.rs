//! Raising the kernel's size of a file, and leaving its pages alone.
//!
//! Only the notice that stores bytes in the pages does that, and no byte is right for a page that a map may
//! be changing. The kernel raises the size before it fetches the byte, so this notice names one at no address.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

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

/// `device` is the mount's open `/dev/fuse`. This waits while the last page is being read or written.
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
