//! `stripefs bench rebuild`.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::scratch::{PIECE_BYTES, Scratch};

const READING_TIME: Duration = Duration::from_secs(4);
const REPLACE: &str = "node replace 1 --no-wait";

pub fn run(nodes: u16, layout: &str, disk: &str, bytes: u64) -> Result<()> {
    let [layout, disk] = [layout, disk].map(|text| text.replace(char::is_whitespace, ""));
    let pieces = bytes.div_ceil(PIECE_BYTES).max(100);
    Scratch::with(&format!("--nodes {nodes} --layout {layout} --disk {disk}"), |scratch| {
        say!("{layout} on {nodes} nodes, disk model {disk}, {} MiB of data", (pieces * PIECE_BYTES) >> 20);
        measure(scratch, pieces)
    })
}

fn measure(scratch: &Scratch, pieces: u64) -> Result<()> {
    scratch.write(0..pieces)?;
    let full = scratch.time_healing(REPLACE)?;
    scratch.run("node stop 1")?;
    scratch.write((0..pieces).step_by(100))?;
    let catching_up = scratch.time_healing("node start 1")?;
    say!("full rebuild            {:8.2} s", full.as_secs_f64());
    say!(
        "catching up on 1%       {:8.2} s      {:.3} of a full rebuild",
        catching_up.as_secs_f64(),
        catching_up.div_duration_f64(full)
    );

    // The rebuild starts at the other end, so that the reads get no help from it.
    scratch.run("node stop 1")?;
    let degraded = scratch.read_rate(READING_TIME, pieces / 2)?;
    scratch.run(REPLACE)?;
    let missing_bytes = || scratch.nodes("missing_bytes").map(|bytes| bytes.iter().sum::<u64>());
    let deadline = Instant::now() + Duration::from_secs(60);
    while missing_bytes()? == 0 {
        ensure!(Instant::now() < deadline, "the rebuild was never seen under way; use a larger --size");
    }
    let (missing_before, rebuilding) = (missing_bytes()?, scratch.read_rate(READING_TIME, pieces / 2)?);
    let missing_after = missing_bytes()?;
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
