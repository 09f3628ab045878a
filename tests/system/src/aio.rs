//! One request through the kernel's asynchronous I/O, which sends all its pieces at once.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

use io_uring::{IoUring, opcode, types};

const READ: u16 = 0;
const WRITE: u16 = 1;

fn submit(
    operation: u16,
    file: &File,
    address: usize,
    length: usize,
    offset: u64,
    flags: i32,
) -> io::Result<usize> {
    // SAFETY: the request is plain numbers, for which zero is valid.
    let mut request: libc::iocb = unsafe { std::mem::zeroed() };
    (request.aio_lio_opcode, request.aio_fildes) = (operation, file.as_raw_fd() as u32);
    (request.aio_buf, request.aio_nbytes, request.aio_offset) =
        (address as u64, length as u64, offset as i64);
    request.aio_rw_flags = flags;
    let (mut context, mut event) = (0_u64, [0_i64; 4]);
    // SAFETY: each pointer is to a live value of the size that the call expects. The kernel checks the buffer's
    // address, and has finished with it when the event comes.
    unsafe {
        assert_eq!(libc::syscall(libc::SYS_io_setup, 1, &mut context), 0);
        assert_eq!(libc::syscall(libc::SYS_io_submit, context, 1, &[&raw mut request]), 1);
        assert_eq!(libc::syscall(libc::SYS_io_getevents, context, 1, 1, &mut event, 0_usize), 1);
        assert_eq!(libc::syscall(libc::SYS_io_destroy, context), 0);
    }
    usize::try_from(event[2]).map_err(|_| io::Error::from_raw_os_error(-event[2] as i32))
}

pub fn read(file: &File, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
    submit(READ, file, buffer.as_mut_ptr() as usize, buffer.len(), offset, 0)
}

pub fn write(file: &File, bytes: &[u8], offset: u64) -> io::Result<usize> {
    submit(WRITE, file, bytes.as_ptr() as usize, bytes.len(), offset, 0)
}

pub fn append(file: &File, bytes: &[u8]) -> io::Result<usize> {
    submit(WRITE, file, bytes.as_ptr() as usize, bytes.len(), 0, libc::RWF_APPEND)
}

/// A write that fails in the kernel, since its buffer is not there.
pub fn write_from_nowhere(file: &File, offset: u64) -> io::Result<usize> {
    submit(WRITE, file, 4096, 4096, offset, 0)
}

/// The same through `io_uring`, if there is that.
pub fn write_from_nowhere_by_ring(file: &File, offset: u64) -> Option<io::Result<usize>> {
    let (mut ring, nowhere) = (IoUring::new(1).ok()?, std::ptr::without_provenance(4096));
    let request = opcode::Write::new(types::Fd(file.as_raw_fd()), nowhere, 4096).offset(offset).build();
    // SAFETY: the kernel checks the buffer's address, and the file is open until the request has ended.
    unsafe { ring.submission().push(&request) }.unwrap();
    ring.submit_and_wait(1).unwrap();
    let result = ring.completion().next().unwrap().result();
    Some(usize::try_from(result).map_err(|_| io::Error::from_raw_os_error(-result)))
}
