//! `stripefs bench`: measurements on scratch clusters.

/// A closed pipe must not cut a run short of stopping its cluster.
macro_rules! say {
    ($($words:tt)*) => { crate::commands::announce(&format!($($words)*)) };
}

mod chart;
mod masking;
mod ordering;
mod rebuild;
mod scale;
mod scratch;
mod sites;
mod trace;
mod unpack;
mod workloads;

use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Result, ensure};

use crate::cli::BenchCommand;
use crate::serve::StopSignals;

static IS_INTERRUPTED: AtomicBool = AtomicBool::new(false);

fn check_interruption() -> Result<()> {
    ensure!(!IS_INTERRUPTED.load(Ordering::Relaxed), "interrupted");
    Ok(())
}

pub async fn run(command: BenchCommand) -> Result<()> {
    let mut stop = StopSignals::catch()?;
    tokio::spawn(async move {
        stop.received().await;
        IS_INTERRUPTED.store(true, Ordering::Relaxed);
    });
    tokio::task::spawn_blocking(move || match command {
        BenchCommand::Rebuild(arguments) => rebuild::run(arguments),
        BenchCommand::Masking(arguments) => masking::run(&arguments),
        BenchCommand::Ordering { time } => ordering::run(time),
        BenchCommand::Sites(arguments) => sites::run(&arguments),
        BenchCommand::Unpack { files } => unpack::run(files),
        BenchCommand::Scale { files, meta } => scale::run(files, meta),
    })
    .await?
}
