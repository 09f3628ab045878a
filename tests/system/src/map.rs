//! A shared, writable map of the start of a file.

use std::ffi::c_void;
use std::fs::File;
use std::io;

use rustix::mm::{MapFlags, MsyncFlags, ProtFlags, mmap, msync, munmap};

pub struct Map {
    start: *mut c_void,
    length: usize,
}

impl Map {
    pub fn new(file: &File, length: usize) -> Self {
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: the kernel chooses a place that nothing else has.
        let start = unsafe { mmap(std::ptr::null_mut(), length, access, MapFlags::SHARED, file, 0) }.unwrap();
        Self { start, length }
    }

    pub fn fill(&self, byte: u8) {
        // SAFETY: the range is mapped for writing, and no reference into it is ever made.
        unsafe { self.start.cast::<u8>().write_bytes(byte, self.length) }
    }

    pub fn sync(&self) -> io::Result<()> {
        // SAFETY: the range is mapped.
        Ok(unsafe { msync(self.start, self.length, MsyncFlags::SYNC) }?)
    }
}

impl Drop for Map {
    fn drop(&mut self) {
        // SAFETY: the range is this map's, and is not used again.
        unsafe { munmap(self.start, self.length) }.unwrap();
    }
}
