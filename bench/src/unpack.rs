//! `stripefs bench unpack`: small files, with and without deep control.

use std::fs::{self, File};
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result, ensure};

use super::check_interruption;
use super::scratch::Scratch;

const FILES_PER_DIRECTORY: u32 = 100;
const FILE_BYTES: usize = 4096;
const ROUNDS: usize = 5;

fn tar(folder: &Path, arguments: &[&str]) -> Result<()> {
    let output =
        Command::new("tar").args(arguments).current_dir(folder).output().context("cannot run tar")?;
    ensure!(output.status.success(), "tar failed: {}", String::from_utf8_lossy(&output.stderr).trim());
    Ok(())
}

/// Seconds until `tar` has ended, and until all that it made is durable.
fn unpack(scratch: &Scratch, control: &str, round: usize) -> Result<[f64; 2]> {
    check_interruption()?;
    scratch.restart(&format!("-o control={control}"))?;
    let (target, began) = (format!("mnt/{control}-{round}"), Instant::now());
    fs::create_dir(scratch.home().join(&target))?;
    tar(scratch.home(), &["-xf", "tree.tar", "-C", &target])?;
    let unpacked = began.elapsed();
    File::open(scratch.home().join("mnt"))?.sync_all()?;
    Ok([unpacked, began.elapsed()].map(|time| time.as_secs_f64()))
}

pub fn run(files: u32) -> Result<()> {
    Scratch::with("", |scratch| {
        let mut bytes = [0; FILE_BYTES];
        for number in 0..files {
            let folder = scratch.home().join(format!("tree/{}", number / FILES_PER_DIRECTORY));
            fastrand::fill(&mut bytes);
            fs::create_dir_all(&folder).and_then(|()| fs::write(folder.join(number.to_string()), bytes))?;
        }
        tar(scratch.home(), &["-cf", "tree.tar", "tree"])?;
        say!("Unpacking {files} files of 4 KiB: raid6 on 6 nodes, the median of {ROUNDS} turns");
        let round = |round| anyhow::Ok([unpack(scratch, "fine", round)?, unpack(scratch, "deep", round)?]);
        let rounds = (0..ROUNDS).map(round).collect::<Result<Vec<_>>>()?;
        say!("  {:<24}{:>9}{:>9}{:>15}", "seconds", "fine", "deep", "times as fast");
        for (index, label) in ["until tar ends", "until all is durable"].into_iter().enumerate() {
            let median = |figure: &dyn Fn(f64, f64) -> f64| {
                let mut figures: Vec<f64> =
                    rounds.iter().map(|[fine, deep]| figure(fine[index], deep[index])).collect();
                figures.sort_by(f64::total_cmp);
                figures[ROUNDS / 2]
            };
            let (fine, deep) = (median(&|fine, _| fine), median(&|_, deep| deep));
            say!("  {label:<24}{fine:>9.2}{deep:>9.2}{:>15.2}", median(&|fine, deep| fine / deep));
        }
        Ok(())
    })
}
