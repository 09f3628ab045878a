//! A cluster in a temporary folder, with one file in it.

use std::fs::{File, OpenOptions};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Signal, kill_process};

use super::check_interruption;

pub const PIECE_BYTES: u64 = 1 << 20;
const STUTTER_STOPPED: Duration = Duration::from_millis(90);
const STUTTER_RUNNING: Duration = Duration::from_millis(10);

pub struct Scratch {
    home: tempfile::TempDir,
}

impl Scratch {
    /// Starts a cluster with the options of `up`, and stops it however `work` ends.
    pub fn with<T>(options: &str, work: impl FnOnce(&Self) -> Result<T>) -> Result<T> {
        Self::started_by(&format!("up mnt --daemon {options}"), work)
    }

    pub fn started_by<T>(command: &str, work: impl FnOnce(&Self) -> Result<T>) -> Result<T> {
        let home = tempfile::Builder::new().prefix("stripefs-bench-").tempdir();
        let scratch = Self { home: home.context("cannot make a scratch folder")? };
        scratch.run(command)?;
        let result = work(&scratch);
        let stopped = scratch.run("down");
        result.and_then(|result| stopped.map(|_| result))
    }

    /// Starts afresh, with empty caches and no faults.
    pub fn restart(&self, options: &str) -> Result<()> {
        self.run("down")?;
        self.run(&format!("up mnt --daemon {options}"))?;
        self.run("wait --timeout 10m").map(drop)
    }

    /// `arguments` has spaces between its words, and none in them.
    pub fn run(&self, arguments: &str) -> Result<String> {
        let mut command = Command::new(std::env::current_exe()?);
        command.args(arguments.split_whitespace()).args(["--cluster", "cluster"]);
        let output = command.current_dir(&self.home).stdin(Stdio::null()).output()?;
        ensure!(
            output.status.success(),
            "`{arguments}` failed: {}",
            String::from_utf8_lossy(&output.stderr).trim()
        );
        Ok(String::from_utf8_lossy(&output.stdout).into())
    }

    /// One number from each node's part of `status --json`.
    pub fn nodes(&self, field: &str) -> Result<Vec<u64>> {
        let status: serde_json::Value = serde_json::from_str(&self.run("status --json")?)?;
        let nodes = status["nodes"].as_array().into_iter().flatten();
        nodes.map(|node| node[field].as_u64().with_context(|| format!("a node has no {field}"))).collect()
    }

    /// From a command until the cluster is healthy.
    pub fn time_healing(&self, arguments: &str) -> Result<Duration> {
        let began = Instant::now();
        self.run(arguments)?;
        self.run("wait --timeout 1h").map(|_| began.elapsed())
    }

    /// Runs `work` while a node's process is stopped nine tenths of the time.
    pub fn stuttering<T>(&self, node: usize, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let pid = Pid::from_raw(self.nodes("pid")?[node] as i32).context("the node is not running")?;
        let is_over = AtomicBool::new(false);
        std::thread::scope(|scope| {
            let stutter = scope.spawn(|| {
                while !is_over.load(Ordering::Relaxed) {
                    for (signal, time) in [(Signal::STOP, STUTTER_STOPPED), (Signal::CONT, STUTTER_RUNNING)] {
                        kill_process(pid, signal)?;
                        std::thread::sleep(time);
                    }
                }
                anyhow::Ok(())
            });
            let result = work();
            is_over.store(true, Ordering::Relaxed);
            stutter.join().expect("a panic ends the process").and(result)
        })
    }

    pub fn home(&self) -> &Path {
        self.home.path()
    }

    pub fn file(&self) -> PathBuf {
        self.home.path().join("mnt/data")
    }

    /// Writes random bytes over some pieces of the file and syncs. Returns bytes a second.
    pub fn write(&self, pieces: impl Iterator<Item = u64>) -> Result<f64> {
        let file = OpenOptions::new().write(true).create(true).truncate(false).open(self.file())?;
        let (mut bytes, began, mut count) = (vec![0; PIECE_BYTES as usize], Instant::now(), 0);
        for piece in pieces {
            check_interruption()?;
            fastrand::fill(&mut bytes);
            file.write_all_at(&bytes, piece * PIECE_BYTES)?;
            count += 1;
        }
        file.sync_all()?;
        Ok((count * PIECE_BYTES) as f64 / began.elapsed().as_secs_f64())
    }

    /// Reads in order from `first_piece`, round and round and past the kernel's cache. Returns when each piece came.
    pub fn read_for(&self, time: Duration, first_piece: u64) -> Result<Vec<Duration>> {
        let (file, mut bytes) = (File::open(self.file())?, vec![0; PIECE_BYTES as usize]);
        let (pieces, began, mut arrivals) =
            (file.metadata()?.len() / PIECE_BYTES, Instant::now(), Vec::new());
        while began.elapsed() < time {
            check_interruption()?;
            let count = arrivals.len() as u64;
            if count.is_multiple_of(pieces) {
                rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed)?;
            }
            file.read_exact_at(&mut bytes, (first_piece + count) % pieces * PIECE_BYTES)?;
            arrivals.push(began.elapsed());
        }
        Ok(arrivals)
    }

    /// The same, in bytes a second.
    pub fn read_rate(&self, time: Duration, first_piece: u64) -> Result<f64> {
        let arrivals = self.read_for(time, first_piece)?;
        Ok((arrivals.len() as u64 * PIECE_BYTES) as f64 / arrivals.last().unwrap_or(&time).as_secs_f64())
    }
}
