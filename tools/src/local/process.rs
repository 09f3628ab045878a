//! The cluster's processes. Each holds a lock on its file in `run/`, so a stale file misleads nobody.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use rustix::fs::FlockOperation;
use rustix::process::{Flock, FlockType, Pid, Signal};
use stripefs_wire::{NodeId, SessionId};

use super::{Cluster, Folder, mountpoint};
use crate::cli;

const READY: &str = "ready";
const POLL: Duration = Duration::from_millis(5);
/// Longer than a mount can take to give up on flushing.
pub const STOP_PATIENCE: Duration = Duration::from_secs(100);
const MAX_LOG_BYTES: u64 = 16 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Process {
    Meta,
    Node(NodeId),
    /// By process id.
    Mount(u32),
    /// What delays the traffic between sites on one machine.
    Relay,
}

impl std::fmt::Display for Process {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Meta => formatter.write_str("the metadata service"),
            Self::Node(node) => write!(formatter, "node {node}"),
            Self::Relay => formatter.write_str("the relay"),
            Self::Mount(_) => formatter.write_str("the mount"),
        }
    }
}

/// This process's claim to its place, for as long as it lives.
pub struct Presence {
    file: File,
    path: PathBuf,
}

pub struct MountRecord {
    pub process: Process,
    /// `None` if it has died.
    pub pid: Option<Pid>,
    pub session: SessionId,
    pub path: PathBuf,
}

/// A process that has been started and may not be ready.
pub struct Child {
    pub process: Process,
    child: std::process::Child,
    log: PathBuf,
}

impl Process {
    fn name(self) -> String {
        match self {
            Self::Meta => "meta".into(),
            Self::Node(node) => format!("node-{node}"),
            Self::Relay => "relay".into(),
            Self::Mount(pid) => format!("mount-{pid}"),
        }
    }

    fn file(self, folder: &Folder) -> PathBuf {
        folder.run().join(format!("{}.pid", self.name()))
    }

    pub fn claim(self, folder: &Folder) -> Result<Presence> {
        let path = self.file(folder);
        let claim = || {
            fs::create_dir_all(folder.run())?;
            let mut file = File::options().create(true).append(true).open(&path)?;
            rustix::fs::fcntl_lock(&file, FlockOperation::NonBlockingLockExclusive)
                .map_err(|_| io::Error::other("it is already running"))?;
            file.set_len(0)?;
            writeln!(file, "{}", std::process::id()).map(|()| file)
        };
        Ok(Presence { file: claim().with_context(|| format!("cannot claim {path:?}"))?, path })
    }

    /// Its id if it is running. One that has been killed is first given time to let go of its files.
    pub fn pid(self, folder: &Folder) -> Result<Option<Pid>> {
        let path = self.file(folder);
        let find = || {
            let file = File::open(&path)?;
            let mut first_line = Vec::new();
            BufReader::new(&file).read_until(b'\n', &mut first_line)?;
            let recorded = String::from_utf8_lossy(&first_line)
                .trim()
                .parse()
                .ok()
                .filter(|pid| *pid > 0)
                .and_then(Pid::from_raw);
            wait_while(Duration::from_secs(10), || recorded.is_some_and(is_dying));
            Ok::<_, io::Error>(
                rustix::process::fcntl_getlk(&file, &Flock::from(FlockType::WriteLock))?
                    .and_then(|lock| lock.pid),
            )
        };
        match find() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            found => found.with_context(|| format!("cannot read {path:?}")),
        }
    }

    /// Fails if it ends within that time, and not in good order.
    pub fn await_end(self, folder: &Folder, patience: Duration) -> Result<()> {
        let is_running =
            self.pid(folder)?.is_some_and(|pid| wait_while(patience, || live_status(pid).is_some()));
        if is_running { Ok(()) } else { self.check_ended_well(folder) }
    }

    fn check_ended_well(self, folder: &Folder) -> Result<()> {
        if self.file(folder).exists() {
            bail!("{self} could not save everything before it stopped; see the logs in {:?}", folder.logs());
        }
        Ok(())
    }

    pub fn spawn(self, folder: &Folder) -> Result<Child> {
        let arguments = if let Self::Node(node) = self {
            vec!["node".into(), node.to_string().into()]
        } else {
            vec![self.name().into()]
        };
        spawn(folder, &self.name(), arguments, |_| self)
    }

    pub fn spawn_mount(folder: &Folder, mount: &cli::Mount) -> Result<Child> {
        let arguments = vec![
            "mount".into(),
            mount.mountpoint.clone().into(),
            "-o".into(),
            mount.options.join(",").into(),
        ];
        spawn(folder, "mount", arguments, Self::Mount)
    }
}

fn spawn(
    folder: &Folder,
    log_name: &str,
    arguments: Vec<OsString>,
    process: impl Fn(u32) -> Process,
) -> Result<Child> {
    let log = folder.logs().join(format!("{log_name}.log"));
    let start = || {
        fs::create_dir_all(folder.logs())?;
        if fs::metadata(&log).is_ok_and(|log| log.len() > MAX_LOG_BYTES) {
            fs::rename(&log, log.with_extension("log.old"))?;
        }
        let mut command = Command::new(std::env::current_exe()?);
        command.arg("serve").args(arguments).arg("--cluster").arg(&folder.0).current_dir("/");
        command
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(File::options().create(true).append(true).open(&log)?)
            .spawn()
    };
    let child = start().with_context(|| format!("cannot start a process that logs to {log:?}"))?;
    Ok(Child { process: process(child.id()), child, log })
}

impl Child {
    /// What a child does to end its parent's [`Self::await_ready`].
    pub fn tell_parent(outcome: Result<(), &anyhow::Error>) {
        let line = outcome.map_or_else(|error| crate::printable(&format!("{error:#}")), |()| READY.into());
        // The parent may have gone, or have heard already.
        let _heard_or_not = writeln!(io::stdout(), "{line}");
    }

    pub fn await_ready(&mut self) -> Result<()> {
        let mut line = String::new();
        self.child.stdout.take().map(|pipe| BufReader::new(pipe).read_line(&mut line)).transpose()?;
        if line.trim() == READY {
            return Ok(());
        }
        let status = self.child.wait()?;
        match line.trim() {
            "" => bail!("{} ended as it started ({status}); see {:?}", self.process, self.log),
            reason => bail!("{} cannot start: {reason}", self.process),
        }
    }

    pub fn has_ended(&mut self) -> bool {
        !matches!(self.child.try_wait(), Ok(None))
    }

    /// For one that nothing depends on yet.
    pub fn kill(&mut self) -> Result<()> {
        Ok(self.child.kill().and_then(|()| self.child.wait().map(drop))?)
    }
}

impl Presence {
    pub fn describe_mount(&mut self, session: SessionId, path: &Path) -> io::Result<()> {
        self.file.set_len(0)?;
        self.file.write_all(
            &[format!("{}\n{session}\n", std::process::id()).as_bytes(), path.as_os_str().as_bytes()]
                .concat(),
        )?;
        // After a power loss, this is how the next `up` knows which session to end.
        self.file.sync_all()
    }

    /// Says that this process ended in good order.
    pub fn withdraw(self) -> io::Result<()> {
        fs::remove_file(&self.path)
    }
}

/// The numbers in the names of the files that processes of one kind have left.
fn numbers_in_run(folder: &Folder, prefix: &str) -> Result<Vec<u32>> {
    let entries = match fs::read_dir(folder.run()) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
        entries => entries.with_context(|| format!("cannot read {:?}", folder.run()))?,
    };
    let mut numbers = Vec::new();
    for entry in entries {
        let name = entry?.file_name();
        numbers.extend(
            name.to_str()
                .and_then(|name| name.strip_prefix(prefix)?.strip_suffix(".pid")?.parse::<u32>().ok()),
        );
    }
    numbers.sort_unstable();
    Ok(numbers)
}

impl MountRecord {
    pub fn all(folder: &Folder) -> Result<Vec<Self>> {
        let mut records = Vec::new();
        // Closing our own file would let go of our lock.
        let others = numbers_in_run(folder, "mount-")?.into_iter().filter(|pid| *pid != std::process::id());
        for process in others.map(Process::Mount) {
            let pid = process.pid(folder)?;
            let text = match fs::read(process.file(folder)) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
                text => text?,
            };
            let mut lines = text.splitn(3, |byte| *byte == b'\n').skip(1);
            let session = lines.next().and_then(|line| str::from_utf8(line).ok()?.parse().ok()).unwrap_or(0);
            let path = OsString::from_vec(lines.next().unwrap_or_default().into()).into();
            records.push(Self { process, pid, session: SessionId(session), path });
        }
        records.sort_by(|one, other| one.path.cmp(&other.path));
        Ok(records)
    }

    pub fn remove(&self, folder: &Folder) -> Result<()> {
        match fs::remove_file(self.process.file(folder)) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                Err(error).context("cannot remove a dead mount's record")
            }
            _ => Ok(()),
        }
    }
}

/// Returns whether the condition still holds.
fn wait_while(patience: Duration, mut condition: impl FnMut() -> bool) -> bool {
    let deadline = Instant::now() + patience;
    while condition() {
        if Instant::now() >= deadline {
            return true;
        }
        std::thread::sleep(POLL);
    }
    false
}

/// The kernel's account of a process that still has its files. Keys end in a colon.
fn live_status(pid: Pid) -> Option<impl Fn(&str) -> String> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let field = move |key: &str| {
        status.lines().find_map(|line| line.strip_prefix(key)).unwrap_or_default().trim().to_owned()
    };
    (!field("State:").starts_with('Z') || field("Threads:") != "1").then_some(field)
}

fn is_dying(pid: Pid) -> bool {
    let is_killed =
        |mask: String| u64::from_str_radix(&mask, 16).is_ok_and(|mask| mask >> (libc::SIGKILL - 1) & 1 == 1);
    live_status(pid).is_some_and(|field| is_killed(field("ShdPnd:")) || field("State:").starts_with('Z'))
}

/// Stops processes side by side, and names the first that did not end in good order.
pub fn stop(folder: &Folder, processes: &[Process]) -> Result<()> {
    stop_unless(folder, processes, &|| false)
}

/// Kills those that are left as soon as `is_hopeless`.
fn stop_unless(folder: &Folder, processes: &[Process], is_hopeless: &dyn Fn() -> bool) -> Result<()> {
    let signal = |pid, signal| match rustix::process::kill_process(pid, signal) {
        Err(rustix::io::Errno::SRCH) => Ok(()),
        sent => sent.with_context(|| format!("cannot signal process {pid}")),
    };
    let mut stopping = Vec::new();
    for process in processes {
        if let Some(pid) = process.pid(folder)? {
            signal(pid, Signal::TERM).and_then(|()| signal(pid, Signal::CONT))?;
            stopping.push((process, pid));
        }
    }
    wait_while(STOP_PATIENCE, || {
        !is_hopeless() && stopping.iter().any(|(_, pid)| live_status(*pid).is_some())
    });
    let mut outcome = Ok(());
    for (process, _) in stopping {
        if let Some(pid) = process.pid(folder)? {
            signal(pid, Signal::KILL)?;
            process.pid(folder)?;
        }
        outcome = outcome.and(process.check_ended_well(folder));
    }
    outcome
}

pub fn stop_mounts(folder: &Folder, is_hopeless: &dyn Fn() -> bool) -> Result<()> {
    let mounts = MountRecord::all(folder)?;
    let unmounted =
        stop_unless(folder, &Vec::from_iter(mounts.iter().map(|mount| mount.process)), is_hopeless);
    unmounted.and(mounts.iter().try_for_each(|mount| mountpoint::clear_if_dead(&mount.path)))
}

pub fn stop_all(cluster: &Cluster) -> Result<()> {
    stop_all_unless(&cluster.folder, &|| false)
}

/// Mounts go first, since they need the rest in order to flush. They are killed once that `is_hopeless`.
pub fn stop_all_unless(folder: &Folder, is_hopeless: &dyn Fn() -> bool) -> Result<()> {
    let unmounted = stop_mounts(folder, is_hopeless);
    let meta = stop(folder, &[Process::Meta]);
    let nodes = numbers_in_run(folder, "node-")
        .and_then(|nodes| stop(folder, &Vec::from_iter(nodes.into_iter().map(NodeId).map(Process::Node))));
    unmounted.and(meta).and(nodes)
}
