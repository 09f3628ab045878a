//! A scratch cluster for one test. It has a deadline, and leaves no process or mount behind.
//!
//! Each test needs a process of its own, since a child that one forks would close another's files.
//! `tests/run` gives it that, and ports of its own.

pub mod aio;
mod etcd;
mod map;

use std::fs;
use std::io;
use std::os::fd::IntoRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal};
use serde_json::Value;
use tempfile::TempDir;

pub use crate::etcd::Etcd;

pub use self::map::Map;

pub const MIB: usize = 1 << 20;

/// Whether to run the long versions of the tests.
pub fn is_soak() -> bool {
    std::env::var_os("SOAK").is_some()
}

/// A minute short of the limit in `.config/nextest.toml`, which would leave no logs.
fn deadline() -> Duration {
    Duration::from_secs(if is_soak() { 7200 } else { 840 })
}

pub fn repository() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..").canonicalize().unwrap()
}

/// Where cargo put what it built along with this test.
fn built(name: &str) -> PathBuf {
    std::env::current_exe().unwrap().parent().unwrap().with_file_name(name)
}

pub fn binary() -> PathBuf {
    std::env::var_os("STRIPEFS_BINARY").map_or_else(|| built("stripefs"), PathBuf::from)
}

pub fn random_bytes(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let began = Instant::now();
    while !condition() {
        assert!(began.elapsed() < Duration::from_secs(120), "it never happened that {what}");
        std::thread::sleep(Duration::from_millis(50));
    }
}

/// Dropping a file would drop its error.
pub fn close(file: fs::File) -> io::Result<()> {
    // SAFETY: the descriptor was ours, and nothing else will close it.
    if unsafe { libc::close(file.into_raw_fd()) } == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

pub fn signal(pid: &Value, signal: Signal) {
    rustix::process::kill_process(
        Pid::from_raw(pid.as_i64().expect("it is running") as i32).unwrap(),
        signal,
    )
    .unwrap();
}

#[track_caller]
pub fn succeed(command: &mut Command) -> String {
    let Output { status, stdout, stderr } = command.output().unwrap();
    let (stdout, stderr) = (String::from_utf8_lossy(&stdout), String::from_utf8_lossy(&stderr));
    assert!(status.success(), "{command:?} ended with {status}:\n{stdout}\n{stderr}");
    stdout.into()
}

pub struct Cluster {
    /// With `ENGINE=etcd`, every cluster has its metadata there.
    etcd: Option<Etcd>,
    home: TempDir,
    pub mount: PathBuf,
    pub folder: PathBuf,
    /// Dropping it calls off the watchdog.
    _is_alive: mpsc::Sender<()>,
}

impl Cluster {
    /// A place for a cluster that has yet to be made.
    pub fn unmade() -> Self {
        let home = tempfile::Builder::new().prefix("sfs").tempdir().unwrap();
        fs::set_permissions(&home, fs::Permissions::from_mode(0o755)).unwrap();
        let (mount, folder, (is_alive, watchdog)) =
            (home.path().join("mnt"), home.path().join("cluster"), mpsc::channel());
        let watched = folder.clone();
        std::thread::spawn(move || {
            if watchdog.recv_timeout(deadline()) == Err(RecvTimeoutError::Timeout) {
                eprintln!("the test has passed its deadline; killing its cluster");
                kill_processes_of(&watched);
            }
        });
        let etcd = std::env::var("ENGINE")
            .is_ok_and(|engine| engine == "etcd")
            .then(|| Etcd::start(home.path(), None));
        Self { etcd, home, mount, folder, _is_alive: is_alive }
    }

    #[track_caller]
    pub fn new(options: &str) -> Self {
        let cluster = Self::unmade();
        cluster.up(options);
        cluster
    }

    /// For a test that counts stored bytes or needs all of a layout's redundancy.
    /// On a busy machine a node can seem slow, and writes would then leave it out.
    #[track_caller]
    pub fn without_bypass(options: &str) -> Self {
        Self::new(&format!("--min-spare 4 {options}"))
    }

    /// Three sites, mounted at `mnt/0` and on.
    #[track_caller]
    pub fn of_sites(options: &str) -> Self {
        let sites = Self::unmade();
        sites.run(&format!("sites up mnt --daemon --nodes 3 --layout raid5 {options}"));
        sites
    }

    pub fn kill_site(&self, site: usize) {
        let folder = self.folder.join(format!("site-{site}"));
        kill_processes_of(&folder);
        eventually("the site's processes ended", || processes_of(&folder).is_empty());
    }

    /// With a second mount, at `other`.
    #[track_caller]
    pub fn with_two_mounts() -> Self {
        let cluster = Self::new("");
        cluster.run("mount other --daemon");
        cluster
    }

    #[track_caller]
    pub fn up(&self, options: &str) {
        let engine =
            self.etcd.as_ref().map(|etcd| format!("--meta etcd://{}", etcd.members)).unwrap_or_default();
        self.run(&format!("up mnt --daemon {engine} {options}"));
    }

    #[track_caller]
    pub fn restart(&self) {
        self.run("down");
        self.up("");
    }

    /// A place outside the mount.
    pub fn beside(&self, name: &str) -> PathBuf {
        self.home.path().join(name)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.mount.join(name)
    }

    /// A script that runs beside the mount point, with `stripefs` and the examples on its path.
    pub fn script(&self, script: &str) -> Command {
        let path = format!(
            "{}:{}:{}",
            binary().parent().unwrap().display(),
            built("examples").display(),
            std::env::var("PATH").unwrap()
        );
        let mut command = Command::new("timeout");
        let script = format!("source \"$REPOSITORY/tests/system/strict.sh\"; {script}");
        command
            .args(["-s", "KILL", &deadline().as_secs().to_string(), "bash", "-c", &script])
            .env("REPOSITORY", repository())
            .current_dir(&self.home)
            .env("STRIPEFS_CLUSTER", &self.folder)
            .env("PATH", path)
            .stdin(Stdio::null());
        command
    }

    #[track_caller]
    pub fn shell(&self, script: &str) -> String {
        succeed(&mut self.script(script))
    }

    #[track_caller]
    pub fn run(&self, arguments: &str) -> String {
        self.shell(&format!("stripefs {arguments}"))
    }

    /// Demands one line of complaint that holds `cause`, and the exit status `code`.
    #[track_caller]
    pub fn refuses(&self, script: &str, code: i32, cause: &str) {
        let output = self.script(script).output().unwrap();
        let complaint = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.code() == Some(code) && complaint.lines().count() == 1 && complaint.contains(cause),
            "{script}: {output:?}"
        );
    }

    /// The exit status and the report of a command that is given `--json`.
    #[track_caller]
    pub fn report(&self, arguments: &str) -> (i32, Value) {
        let output = self.script(&format!("stripefs {arguments} --json")).output().unwrap();
        (
            output.status.code().unwrap(),
            serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}")),
        )
    }

    #[track_caller]
    pub fn status(&self) -> Value {
        self.status_of(&self.folder)
    }

    /// Waits for one that all the running servers have answered.
    /// On a busy machine one can miss the command's three seconds, and its silence reads as down, zero or false.
    #[track_caller]
    pub fn status_of(&self, folder: &Path) -> Value {
        let is_silent = |server: &Value| {
            !server["pid"].is_null()
                && server["problem"].as_str().is_some_and(|text| text.contains("no answer"))
        };
        let mut status = Value::Null;
        eventually("the running servers answered", || {
            let code;
            (code, status) = self.report(&format!("status --cluster '{}'", folder.display()));
            assert_eq!(code, 0);
            !is_silent(&status["meta"]) && !status["nodes"].as_array().unwrap().iter().any(is_silent)
        });
        status
    }

    /// Waits until `status` has that health, and one problem with those words. Returns the advice.
    #[track_caller]
    pub fn expect_problem(&self, health: &str, words: &str) -> String {
        let (mut advice, mut last) = (Vec::new(), Value::Null);
        eventually(&format!("health was {health}, with one problem that says {words:?}"), || {
            let (_, status) = self.report("status");
            let problems = status["problems"].as_array().unwrap().iter();
            let matching = problems.filter(|problem| problem["what"].as_str().unwrap().contains(words));
            advice = matching.map(|problem| problem["advice"].as_str().unwrap().to_owned()).collect();
            if last != status["problems"] {
                last = status["problems"].clone();
                eprintln!("{}: {last}", status["health"]);
            }
            status["health"] == health && advice.len() == 1
        });
        let text = self.run("status");
        assert!(text.lines().all(|line| line.chars().count() <= 80), "{text}");
        advice.remove(0)
    }

    #[track_caller]
    pub fn expect_no_problem(&self) {
        eventually("health was ok, with no problem", || {
            let (_, status) = self.report("status");
            status["health"] == "ok" && status["problems"][0].is_null()
        });
    }

    /// Runs the first command in a problem's advice.
    #[track_caller]
    pub fn follow(&self, advice: &str) -> String {
        self.shell(advice.split('`').nth(1).expect("it has a command"))
    }

    pub fn of_nodes(&self, field: &str) -> Vec<u64> {
        let status = self.status();
        status["nodes"].as_array().unwrap().iter().map(|node| node[field].as_u64().unwrap()).collect()
    }

    pub fn total(&self, field: &str) -> u64 {
        self.of_nodes(field).iter().sum()
    }

    /// Takes up all the room, through a mount.
    pub fn fill_up(&self, mount: &str) {
        let fill =
            format!("dd if=/dev/zero of={mount}/filler$size bs=$size oflag=direct 2> /dev/null || true");
        self.shell(&format!("for size in 1M 4k; do {fill}; done"));
    }

    pub fn kill_node(&self, node: usize) {
        signal(&self.status()["nodes"][node]["pid"], Signal::KILL);
    }

    /// The process that serves a mount point.
    pub fn mount_pid(&self, name: &str) -> Value {
        let (status, path) = (self.status(), self.beside(name));
        let is_it = |mount: &&Value| mount["path"].as_str() == path.to_str();
        status["mounts"].as_array().unwrap().iter().find(is_it).unwrap()["pid"].clone()
    }

    pub fn kill_everything(&self) {
        kill_processes_of(&self.folder);
    }

    pub fn mounts(&self) -> Vec<String> {
        let table = String::from_utf8_lossy(&fs::read("/proc/self/mounts").unwrap()).into_owned();
        let points = table.lines().filter_map(|line| line.split(' ').nth(1));
        points
            .filter(|point| Path::new(point).starts_with(&self.home))
            .map(|point| point.replace("\\040", " "))
            .collect()
    }

    pub fn processes(&self) -> Vec<Pid> {
        processes_of(&self.folder)
    }

    #[track_caller]
    pub fn assert_sound(&self) {
        self.run("wait --timeout 120s");
        for check in ["scrub", "fsck"] {
            let (code, report) = self.report(check);
            assert_eq!(code, 0, "{check}: {report}");
        }
    }
}

/// The processes that were started for the cluster or the sites in `folder`, by the ids that they recorded there.
fn processes_of(folder: &Path) -> Vec<Pid> {
    let recorded = |entry: fs::DirEntry| {
        String::from_utf8_lossy(&fs::read(entry.path()).ok()?).lines().next()?.parse().ok()
    };
    let is_ours = |pid: &i32| {
        fs::read(format!("/proc/{pid}/cmdline")).is_ok_and(|words| {
            words.split(|byte| *byte == 0).any(|word| word == folder.as_os_str().as_bytes())
        })
    };
    let entries = |folder: &Path| fs::read_dir(folder).into_iter().flatten().flatten();
    let sites = entries(folder).filter(|entry| entry.file_name().as_bytes().starts_with(b"site-"));
    let own = entries(&folder.join("run")).filter_map(recorded).filter(is_ours).filter_map(Pid::from_raw);
    own.chain(sites.flat_map(|site| processes_of(&site.path()))).collect()
}

fn kill_processes_of(folder: &Path) {
    let processes = processes_of(folder);
    // Stopping all first keeps any from reacting to another's death. One may have just ended.
    for signal in [Signal::STOP, Signal::KILL] {
        processes.iter().for_each(|pid| _ = rustix::process::kill_process(*pid, signal));
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!(
                "{}",
                String::from_utf8_lossy(
                    &self
                        .script("shopt -s globstar nullglob; tail -n 15 cluster/**/logs/* etcd-*.log")
                        .output()
                        .unwrap()
                        .stdout
                )
            );
        }
        self.kill_everything();
        for point in self.mounts() {
            rustix::mount::unmount(point, rustix::mount::UnmountFlags::DETACH).unwrap();
        }
        eventually("the cluster's processes ended", || self.processes().is_empty());
    }
}
