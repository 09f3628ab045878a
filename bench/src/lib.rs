//! The measurements behind `stripefs bench`.
//!
//! Most run on scratch clusters, which they start and steer by calling the running program again.

/// A closed pipe must not cut a run short of stopping its cluster.
macro_rules! say {
    ($($words:tt)*) => {{
        use std::io::Write;
        let _seen_or_not = writeln!(std::io::stdout(), $($words)*);
    }};
}

mod chart;
pub mod masking;
pub mod ordering;
pub mod rebuild;
pub mod scale;
mod scratch;
pub mod sites;
mod trace;
pub mod unpack;
mod workloads;

use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Result, ensure};

static IS_INTERRUPTED: AtomicBool = AtomicBool::new(false);

/// Makes the running benchmark stop its cluster and fail.
pub fn interrupt() {
    IS_INTERRUPTED.store(true, Ordering::Relaxed);
}

fn check_interruption() -> Result<()> {
    ensure!(!IS_INTERRUPTED.load(Ordering::Relaxed), "interrupted");
    Ok(())
}
