//! The machines that have the filesystem mounted, and the record of when things went wrong.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use stripefs_files::Filesystem;
use stripefs_mountd::Requests;
use stripefs_wire::{ObjectId, SessionId};
use tokio::time::{Instant, sleep};

use super::kernel::{Errno, Notices, Paths, SysResult, Vfs};
use crate::{Host, World};

/// Late messages, silent sessions and waiting calls have all run their course by then.
const AFTERMATH: Duration = Duration::from_secs(70);

/// One mount, from its start to its end.
pub struct Mount {
    pub host: Host,
    pub paths: Paths,
    has_crashed: AtomicBool,
}

pub struct Machines {
    pub world: Arc<World>,
    mounts: Mutex<Vec<Arc<Mount>>>,
    /// Each from its start, to its end if it has had one.
    troubles: Mutex<Vec<(Instant, Option<Instant>)>>,
    pub meta_starts: AtomicU64,
    /// The files that a restore has listed as written in the last moment.
    pub listed_by_restores: Mutex<BTreeSet<ObjectId>>,
    pub is_over: AtomicBool,
    /// How many results were compared with the model, and how many calls failed or were cut short.
    pub checks: AtomicU64,
    pub failures: AtomicU64,
}

impl Mount {
    pub fn has_crashed(&self) -> bool {
        self.has_crashed.load(Relaxed)
    }

    pub fn session(&self) -> SessionId {
        self.paths.0.requests.files.driver.session.id()
    }

    /// Runs a program on the machine, with which it sleeps and dies.
    pub async fn run<T, F>(&self, program: impl FnOnce(Paths) -> F) -> SysResult<T>
    where
        T: Send + 'static,
        F: Future<Output = SysResult<T>> + Send + 'static,
    {
        let crashed = || Errno::of(libc::ENOTCONN);
        if self.has_crashed() {
            return Err(crashed());
        }
        self.paths.0.requests.files.tasks.start(program(self.paths.clone())).await.map_err(|_| crashed())?
    }
}

impl Machines {
    pub fn new(world: Arc<World>) -> Self {
        Self {
            world,
            mounts: Mutex::default(),
            troubles: Mutex::default(),
            meta_starts: AtomicU64::new(0),
            listed_by_restores: Mutex::default(),
            is_over: AtomicBool::new(false),
            checks: AtomicU64::new(0),
            failures: AtomicU64::new(0),
        }
    }

    pub async fn mount(&self) -> Arc<Mount> {
        loop {
            let host = Host::Client(self.world.random(|random| random.u64(..1 << 32)));
            let files = Filesystem::new(self.world.client(host).await, self.world.network.tasks(host));
            let Ok(requests) = Requests::new(files).await else {
                self.world.crash(host);
                continue;
            };
            let vfs = Vfs::new(requests.clone(), self.world.random(fastrand::Rng::fork));
            requests.set_kernel(Arc::new(Notices(Arc::downgrade(&vfs))));
            self.world.network.spawn(host, async move { requests.run().await });
            let mount = Arc::new(Mount { host, paths: Paths(vfs), has_crashed: AtomicBool::new(false) });
            self.mounts.lock().push(mount.clone());
            return mount;
        }
    }

    pub fn crash(&self, mount: &Mount) {
        mount.has_crashed.store(true, Relaxed);
        self.mounts.lock().retain(|other| other.host != mount.host);
        self.world.crash(mount.host);
    }

    pub fn all(&self) -> Vec<Arc<Mount>> {
        self.mounts.lock().clone()
    }

    /// One that is awake.
    pub async fn any(&self) -> Arc<Mount> {
        loop {
            let mut awake = self.all();
            awake.retain(|mount| !self.world.network.is_asleep(mount.host));
            match self.world.random(|random| random.choice(awake)) {
                Some(mount) => return mount,
                None => sleep(Duration::from_secs(1)).await,
            }
        }
    }

    pub fn begin_trouble(&self) {
        self.troubles.lock().push((Instant::now(), None));
    }

    pub fn end_trouble(&self) {
        self.troubles.lock().iter_mut().for_each(|(_, end)| _ = end.get_or_insert(Instant::now()));
    }

    /// Whether nothing was wrong in that time, or shortly before it.
    pub fn was_calm(&self, from: Instant, to: Instant) -> bool {
        self.troubles
            .lock()
            .iter()
            .all(|(start, end)| *start > to || end.is_some_and(|end| end + AFTERMATH < from))
    }

    /// An error must have a cause.
    pub fn excuse(&self, since: Instant, what: &str, error: &Errno) -> crate::Verdict {
        self.failures.fetch_add(1, Relaxed);
        if self.was_calm(since, Instant::now()) {
            Err(format!("with nothing wrong, {what} gave {error:?}"))
        } else {
            Ok(())
        }
    }

    pub fn count_check(&self) {
        self.checks.fetch_add(1, Relaxed);
    }

    pub fn goes_on(&self) -> bool {
        !self.is_over.load(Relaxed)
    }

    /// Calls come in bursts, with gaps in which rights and buffers run out.
    pub async fn pause(&self) {
        let longest = [0, 0, 0, 0, 20, 300, 300, 4000][self.world.random(|random| random.usize(..8))];
        let millis = self.world.random(|random| random.u64(..=longest));
        sleep(Duration::from_millis(millis)).await;
    }
}
