//! Having the kernel take in a file's size.
//!
//! No notice lowers that size, and the kernel discards any answer that other news of the file has
//! overtaken. So the mount has the file looked up, which also shows the size that the kernel kept.
//! Another process does that, since one that waits on its own mount cannot be killed.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::io;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use rustix::fs::{AtFlags, CWD, StatxFlags, statx};
use stripefs_wire::ObjectId;
use stripefs_wire::meta::MAX_NAME_BYTES;

/// The kernel keeps the last file that had a name in memory, so probes take turns at a few names.
const NAMES: u64 = 64;
/// No stored name is this long.
const NAME_BYTES: usize = MAX_NAME_BYTES + 1;

/// Makes a command that prints `kernel_size` of the path that is added to its arguments.
pub type Prober = fn() -> Command;

/// The size that the kernel has for a file once it has looked it up.
pub fn kernel_size(path: &Path) -> io::Result<u64> {
    Ok(statx(CWD, path, AtFlags::STATX_DONT_SYNC, StatxFlags::SIZE)?.stx_size)
}

pub struct Probes {
    mount_point: PathBuf,
    prober: Prober,
    count: AtomicU64,
    /// By the process that looks. To any other, the name is only too long.
    subjects: Mutex<HashMap<u32, ObjectId>>,
}

/// A process's leave to look a file up, which ends also if the probe is given up.
struct Leave<'a> {
    probes: &'a Probes,
    process: u32,
}

impl Drop for Leave<'_> {
    fn drop(&mut self) {
        self.probes.subjects.lock().remove(&self.process);
    }
}

impl Probes {
    pub fn new(mount_point: PathBuf, prober: Prober) -> Self {
        Self { mount_point, prober, count: AtomicU64::new(0), subjects: Mutex::default() }
    }

    /// The file that a lookup is for, if it is a probe's.
    pub fn subject(&self, process: u32, name: &OsStr) -> Option<ObjectId> {
        if name.len() == NAME_BYTES { self.subjects.lock().get(&process).copied() } else { None }
    }

    /// Offers the kernel the file's attributes, and returns the size that it has afterwards.
    pub async fn probe(&self, inode: ObjectId) -> io::Result<u64> {
        let mut command = tokio::process::Command::from((self.prober)());
        command.arg(
            self.mount_point
                .join(format!("{:0NAME_BYTES$}", self.count.fetch_add(1, Ordering::Relaxed) % NAMES)),
        );
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()).kill_on_drop(true);
        let (child, _leave) = {
            // The lock keeps the lookup waiting until we know whose it is.
            let mut subjects = self.subjects.lock();
            let child = command.spawn()?;
            let process = child.id().ok_or_else(|| io::Error::other("the probe has no process"))?;
            subjects.insert(process, inode);
            (child, Leave { probes: self, process })
        };
        let output = child.wait_with_output().await?;
        let complaint = || io::Error::other(String::from_utf8_lossy(&output.stderr).trim().to_owned());
        String::from_utf8_lossy(&output.stdout).trim().parse().map_err(|_| complaint())
    }
}
