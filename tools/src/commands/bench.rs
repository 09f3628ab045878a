//! `stripefs bench`: measurements on a scratch cluster, through a real mount.

use std::fs::{self, File, OpenOptions};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use crate::cli::RebuildBench;
use crate::serve::StopSignals;
use crate::units::show_size;

const PIECE_BYTES: u64 = 1 << 20;
const READING_TIME: Duration = Duration::from_secs(4);
const NODE: &str = "1";

/// A closed pipe must not cut the run short of stopping its cluster.
macro_rules! say {
    ($($words:tt)*) => { super::announce(&format!($($words)*)) };
}

/// A cluster in a temporary folder, which goes when this does.
struct Scratch {
    home: tempfile::TempDir,
    is_interrupted: Arc<AtomicBool>,
}

impl Scratch {
    fn run(&self, arguments: &[&str]) -> Result<String> {
        let mut command = Command::new(std::env::current_exe()?);
        let output = command
            .args(arguments)
            .args(["--cluster", "cluster"])
            .current_dir(&self.home)
            .stdin(Stdio::null())
            .output()?;
        ensure!(
            output.status.success(),
            "`{}` failed: {}",
            arguments.join(" "),
            String::from_utf8_lossy(&output.stderr).trim()
        );
        Ok(String::from_utf8_lossy(&output.stdout).into())
    }

    fn file(&self) -> PathBuf {
        self.home.path().join("mnt/data")
    }

    fn check_interruption(&self) -> Result<()> {
        ensure!(!self.is_interrupted.load(Ordering::Relaxed), "interrupted");
        Ok(())
    }

    fn write(&self, pieces: impl Iterator<Item = u64>) -> Result<()> {
        let (file, mut bytes) = (
            OpenOptions::new().write(true).create(true).truncate(false).open(self.file())?,
            vec![0; PIECE_BYTES as usize],
        );
        for piece in pieces {
            self.check_interruption()?;
            fastrand::fill(&mut bytes);
            file.write_all_at(&bytes, piece * PIECE_BYTES)?;
        }
        Ok(file.sync_all()?)
    }

    /// Bytes a second, reading in order from `first_piece`, past the kernel's cache.
    fn read_rate(&self, first_piece: u64) -> Result<f64> {
        let (file, mut bytes) = (File::open(self.file())?, vec![0; PIECE_BYTES as usize]);
        let (pieces, began, mut count) = (fs::metadata(self.file())?.len() / PIECE_BYTES, Instant::now(), 0);
        while began.elapsed() < READING_TIME {
            self.check_interruption()?;
            if count % pieces == 0 {
                rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed)?;
            }
            file.read_exact_at(&mut bytes, (first_piece + count) % pieces * PIECE_BYTES)?;
            count += 1;
        }
        Ok((count * PIECE_BYTES) as f64 / began.elapsed().as_secs_f64())
    }

    fn missing_bytes(&self) -> Result<u64> {
        let status: serde_json::Value = serde_json::from_str(&self.run(&["status", "--json"])?)?;
        Ok(status["nodes"]
            .as_array()
            .into_iter()
            .flatten()
            .filter_map(|node| node["missing_bytes"].as_u64())
            .sum())
    }

    /// From a command until the cluster is healthy.
    fn time_healing(&self, arguments: &[&str]) -> Result<Duration> {
        let began = Instant::now();
        self.run(arguments)?;
        self.run(&["wait", "--timeout", "1h"]).map(|_| began.elapsed())
    }
}

pub async fn rebuild(arguments: RebuildBench) -> Result<()> {
    let (mut stop, is_interrupted) = (StopSignals::catch()?, Arc::new(AtomicBool::new(false)));
    let home = tempfile::Builder::new()
        .prefix("stripefs-bench-")
        .tempdir()
        .context("cannot make a scratch folder")?;
    let scratch = Scratch { home, is_interrupted: is_interrupted.clone() };
    tokio::spawn(async move {
        stop.received().await;
        is_interrupted.store(true, Ordering::Relaxed);
    });
    tokio::task::spawn_blocking(move || {
        let RebuildBench { nodes, layout, disk, size } = arguments;
        scratch.run(&[
            "up",
            "mnt",
            "--daemon",
            "--nodes",
            &nodes.to_string(),
            "--layout",
            &layout,
            "--disk",
            &disk,
        ])?;
        say!("{layout} on {nodes} nodes, disk model {disk}, {} of data", show_size(size));
        let measured = measure_rebuild(&scratch, size.div_ceil(PIECE_BYTES).max(100));
        measured.and(scratch.run(&["down"]).map(drop))
    })
    .await?
}

fn measure_rebuild(scratch: &Scratch, pieces: u64) -> Result<()> {
    let replace = ["node", "replace", NODE, "--no-wait"];
    scratch.write(0..pieces)?;
    let full = scratch.time_healing(&replace)?;

    scratch.run(&["node", "stop", NODE])?;
    scratch.write((0..pieces).step_by(100))?;
    let catching_up = scratch.time_healing(&["node", "start", NODE])?;
    say!("full rebuild            {:8.2} s", full.as_secs_f64());
    say!(
        "catching up on 1%       {:8.2} s      {:.3} of a full rebuild",
        catching_up.as_secs_f64(),
        catching_up.div_duration_f64(full)
    );

    // The rebuild starts at the other end, so that the reads get no help from it.
    scratch.run(&["node", "stop", NODE])?;
    let degraded = scratch.read_rate(pieces / 2)?;
    scratch.run(&replace)?;
    let deadline = Instant::now() + Duration::from_secs(60);
    while scratch.missing_bytes()? == 0 {
        ensure!(Instant::now() < deadline, "the rebuild was never seen under way; use a larger --size");
    }
    let (missing_before, rebuilding) = (scratch.missing_bytes()?, scratch.read_rate(pieces / 2)?);
    let missing_after = scratch.missing_bytes()?;
    ensure!(missing_after > 0, "the rebuild ended before the reading did; use a larger --size");
    let mib = |bytes: f64| bytes / PIECE_BYTES as f64;
    say!("degraded read           {:8.1} MiB/s", mib(degraded));
    say!("read during a rebuild   {:8.1} MiB/s  {:.2} of degraded", mib(rebuilding), rebuilding / degraded);
    say!(
        "rebuilt meanwhile       {:8.1} MiB/s",
        mib(missing_before.saturating_sub(missing_after) as f64) / READING_TIME.as_secs_f64()
    );
    Ok(())
}
