//! Attaching the filesystem to a directory, and detaching it.

use std::fs::{self, File};
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;

use fuser::{Config, INodeNo, MountOption, Notifier, SessionACL};
use futures_util::future::BoxFuture;
use rustix::fs::{AtFlags, StatxFlags};
use rustix::mount::UnmountFlags;
use stripefs_wire::ObjectId;
use tokio::sync::oneshot;

use super::adapter::{Adapter, REQUEST_BYTES};
use super::callers;
use super::notices::{forget_attributes, raise_size};
use super::options::MountOptions;
use super::parking::Parking;
use super::probe::{Prober, Probes};
use crate::kernel::{Call, Kernel};
use crate::requests::Requests;

const KERNEL_THREADS: usize = 2;
const HELPERS: [&str; 2] = ["fusermount3", "fusermount"];

/// Says what to do if this user cannot mount.
pub fn check_fuse_access() -> Result<(), String> {
    if let Err(error) = File::options().read(true).write(true).open("/dev/fuse") {
        let advice = match error.kind() {
            io::ErrorKind::NotFound => "run `modprobe fuse`, or give the container the device",
            _ => "run as root, or have root run `chmod 666 /dev/fuse`",
        };
        return Err(format!("cannot open /dev/fuse: {error}; {advice}"));
    }
    let folders = std::env::var_os("PATH").unwrap_or_default();
    let has_helper = || {
        std::env::split_paths(&folders)
            .any(|folder| HELPERS.iter().any(|helper| folder.join(helper).exists()))
    };
    if !rustix::process::geteuid().is_root() && !has_helper() {
        return Err("mounting without root needs fusermount3; install the fuse3 package".into());
    }
    Ok(())
}

struct KernelCaches {
    notifier: Notifier,
    device: Arc<OwnedFd>,
    probes: Arc<Probes>,
}

/// For a notice that may block.
fn notify(notice: impl FnOnce() -> io::Result<()> + Send + 'static) -> BoxFuture<'static, io::Result<()>> {
    Box::pin(async move { tokio::task::spawn_blocking(notice).await? })
}

impl Kernel for KernelCaches {
    fn forget_attributes(&self, inode: ObjectId) -> io::Result<()> {
        forget_attributes(self.device.as_fd(), inode.0)
    }

    fn forget_pages(&self, inode: ObjectId) -> BoxFuture<'_, io::Result<()>> {
        let notifier = self.notifier.clone();
        notify(move || notifier.inval_inode(INodeNo(inode.0), 0, 0))
    }

    fn raise_size(&self, inode: ObjectId, size: u64) -> BoxFuture<'_, io::Result<()>> {
        let device = self.device.clone();
        notify(move || raise_size(device.as_fd(), inode.0, size))
    }

    fn call_of(&self, thread: u32) -> BoxFuture<'_, Call> {
        Box::pin(callers::call_of(thread))
    }

    fn page_bytes(&self) -> u64 {
        rustix::param::page_size() as u64
    }

    fn probe(&self, inode: ObjectId) -> BoxFuture<'_, io::Result<u64>> {
        Box::pin(self.probes.probe(inode))
    }
}

pub struct Mount {
    path: PathBuf,
    ended: oneshot::Receiver<io::Result<()>>,
}

impl Mount {
    /// Returns once the kernel has accepted the mount. `path` must be absolute, and `source` is what the mount table shows.
    pub async fn attach(
        requests: Arc<Requests>,
        source: &Path,
        path: &Path,
        options: MountOptions,
        prober: Prober,
    ) -> io::Result<Self> {
        // It travels in a list with commas between.
        let source = source.to_str().filter(|source| !source.contains([',', '\\'])).unwrap_or("stripefs");
        let mut config = Config::default();
        config.mount_options = options.flags;
        config.mount_options.extend([
            MountOption::FSName(source.into()),
            MountOption::CUSTOM("subtype=stripefs".into()),
            MountOption::DefaultPermissions,
            MountOption::NoAtime,
        ]);
        config.acl = options.users.unwrap_or(if rustix::process::geteuid().is_root() {
            SessionACL::All
        } else {
            SessionACL::Owner
        });
        config.n_threads = Some(KERNEL_THREADS);

        if options.takes_no_control {
            requests.files.control.switch_off();
        }
        let (probes, runtime) =
            (Arc::new(Probes::new(path.to_owned(), prober)), tokio::runtime::Handle::current());
        let adapter =
            Adapter { parking: Parking::new(), requests: requests.clone(), probes: probes.clone(), runtime };
        let ((sender, ended), path) = (oneshot::channel(), path.to_owned());
        let attach = move || {
            let session = fuser::Session::new(adapter, &path, &config)?;
            let device = Arc::new(session.as_fd().try_clone_to_owned()?);
            requests.set_kernel(Arc::new(KernelCaches { notifier: session.notifier(), device, probes }));
            std::thread::Builder::new().name("fuse".into()).spawn(move || sender.send(session.run()))?;
            // A process that waits on its own mount cannot be killed, so this must not ask it anything.
            let root =
                rustix::fs::statx(rustix::fs::CWD, &path, AtFlags::STATX_DONT_SYNC, StatxFlags::empty())?;
            widen_read_ahead(root.stx_dev_major, root.stx_dev_minor);
            Ok(Self { path, ended })
        };
        tokio::task::spawn_blocking(attach).await?
    }

    /// Resolves when someone else has unmounted it.
    pub async fn unmounted(&mut self) -> io::Result<()> {
        (&mut self.ended).await.map_err(io::Error::other)?
    }

    /// Has the kernel write back mapped pages, and takes the mount away even if it is in use.
    pub async fn detach(self) -> io::Result<()> {
        let unmount = move || {
            // Another process does the waiting, so that this one can still be killed.
            let written_back = Command::new("sync").arg("-f").arg(&self.path).output();
            detach(&self.path)?;
            if written_back?.status.success() {
                Ok(())
            } else {
                Err(io::Error::other("mapped pages could not be written back"))
            }
        };
        tokio::task::spawn_blocking(unmount).await?
    }
}

/// Without this the kernel reads 128 KiB at a time. Only root may change it.
fn widen_read_ahead(major: u32, minor: u32) {
    let setting = format!("/sys/class/bdi/{major}:{minor}/read_ahead_kb");
    if let Err(error) = fs::write(setting, (REQUEST_BYTES / 1024).to_string()) {
        tracing::info!("The kernel's read-ahead stays at its default: {error}.");
    }
}

/// Takes away the mount at `path`, whether or not its process is alive.
pub fn detach(path: &Path) -> io::Result<()> {
    unmount(path, UnmountFlags::DETACH)
}

pub fn unmount(path: &Path, flags: UnmountFlags) -> io::Result<()> {
    let options = if flags.contains(UnmountFlags::DETACH) { "-uz" } else { "-u" };
    let refusal = match rustix::mount::unmount(path, flags | UnmountFlags::NOFOLLOW) {
        Err(refusal @ rustix::io::Errno::PERM) => refusal,
        done => return Ok(done?),
    };
    match HELPERS.iter().find_map(|helper| Command::new(helper).args([options, "--"]).arg(path).output().ok())
    {
        Some(output) if output.status.success() => Ok(()),
        Some(output) => {
            Err(io::Error::other(String::from_utf8_lossy(&output.stderr).trim().escape_debug().to_string()))
        }
        None => Err(refusal.into()),
    }
}
