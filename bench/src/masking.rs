//! `stripefs bench masking`. Each case makes its own cluster, and starts it afresh for each mode.

use std::fs;
use std::ops::Range;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use clap::ValueEnum;

use super::chart::Chart;
use super::scratch::{PIECE_BYTES, Scratch};
use super::trace::{Step, Trace};
use super::workloads::{self, PAPER_UNIT_BYTES};

const MODES: [&str; 3] = ["off", "cache", "full"];
const MODES_AND_PAPER: [&str; 4] = ["off", "cache", "full", "paper"];
const MODELLED: &str = "--nodes 6 --layout raid6 --disk bandwidth=40M,seek=0ms --cache 8M";
const SUMMED_MIB_PER_SECOND: f64 = 6.0 * 40.0;
const SLOW: &str = "fault slow 2 --factor 10";
const PIECES: u64 = 384;
const MIB: f64 = PIECE_BYTES as f64;
const SECOND: Duration = Duration::from_secs(1);
const SAMPLE_LOG: &str = include_str!("sample.iolog");

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum MaskingCase {
    /// Sequential reads as a fault starts and ends
    Read,
    /// Sequential writes with fsync
    Write,
    /// Random reads at light load
    Latency,
    /// Random reads on raid0, where only the cache can help
    Cache,
    /// A process that is stopped most of the time
    Stutter,
    /// No fault, where masking should cost nothing
    Healthy,
    /// The locality, web and TPC-B workloads of the fault-masking paper
    Paper,
    /// A fio I/O log
    Replay,
}

/// Runs the cases in `only`, or all if it is empty.
pub fn run(only: &[MaskingCase], chart: &Path, iolog: Option<&Path>) -> Result<()> {
    let log = match iolog {
        None => Trace::from_fio_log(SAMPLE_LOG)?,
        Some(path) => {
            let text = fs::read_to_string(path).map_err(anyhow::Error::from);
            text.and_then(|text| Trace::from_fio_log(&text))
                .with_context(|| format!("cannot replay {path:?}"))?
        }
    };
    let is_chosen = |case: &&MaskingCase| only.is_empty() || only.contains(case);
    for case in MaskingCase::value_variants().iter().filter(is_chosen) {
        match case {
            MaskingCase::Read => {
                fs::write(chart, read()?.to_svg()).with_context(|| format!("cannot write {chart:?}"))?;
                say!("  The chart is in {chart:?}.");
            }
            MaskingCase::Write => write()?,
            MaskingCase::Latency => latency()?,
            MaskingCase::Cache => cache()?,
            MaskingCase::Stutter => stutter()?,
            MaskingCase::Healthy => healthy()?,
            MaskingCase::Paper => paper()?,
            MaskingCase::Replay => replay(&log)?,
        }
        say!("");
    }
    Ok(())
}

/// Measures each mode, and prints a column for each with a row for each label. NaN prints as a dash.
fn table<const ROWS: usize>(
    scratch: &Scratch,
    (title, modes): (&str, &[&'static str]),
    labels: [&str; ROWS],
    mut measure: impl FnMut(&'static str) -> Result<[f64; ROWS]>,
) -> Result<()> {
    say!("{title}");
    let mut columns = Vec::new();
    for mode in modes {
        scratch.restart(&format!("--masking {mode}"))?;
        columns.push(measure(mode)?);
    }
    say!("  {:<44}{}", "", modes.iter().map(|mode| format!("{mode:>9}")).collect::<String>());
    for (row, label) in labels.iter().enumerate() {
        let cell = |figure: f64| match figure {
            100.0.. => format!("{figure:>9.0}"),
            ..100.0 => format!("{figure:>9.2}"),
            _ => format!("{:>9}", "-"),
        };
        say!("  {label:<44}{}", columns.iter().map(|column| cell(column[row])).collect::<String>());
    }
    Ok(())
}

fn read() -> Result<Chart> {
    const FAULT: Range<f64> = 4.0..10.0;
    const END: f64 = 16.0;
    const STEP: f64 = 0.25;
    let title = "Sequential read: raid6 on 6 nodes, disks modelled at 40 MiB/s";
    let mut chart = Chart { title, step: STEP, fault: FAULT, lines: Vec::new() };
    let labels = [
        "healthy, MiB/s",
        "  of the disks' summed bandwidth",
        "one disk 10 times slower, MiB/s",
        "  of healthy",
        "seconds until 75% of healthy again",
        "seconds from the end until 95% of healthy",
    ];
    Scratch::with(MODELLED, |scratch| {
        scratch.write(0..PIECES)?;
        table(scratch, (title, &MODES), labels, |mode| {
            scratch.run(&format!("{SLOW} --after {}s --for {}s", FAULT.start, FAULT.end - FAULT.start))?;
            let arrivals = scratch.read_for(SECOND.mul_f64(END), 0)?;
            let rate = |from: f64, to: f64| {
                arrivals.iter().filter(|time| (from..to).contains(&time.as_secs_f64())).count() as f64
                    / (to - from)
            };
            let (healthy, slow) = (rate(1.0, FAULT.start), rate(FAULT.start, FAULT.end));
            // Until a second begins that has the rate, in its first half and as a whole.
            let until = |span: Range<f64>, share: f64| {
                let starts = (0..).map(|step| span.start + f64::from(step) * 0.05);
                let mut starts = starts.take_while(|start| start + 1.0 <= span.end);
                let has_it =
                    |start: &f64| rate(*start, start + 0.5).min(rate(*start, start + 1.0)) >= share * healthy;
                starts.find(has_it).map_or(f64::NAN, |start| start - span.start)
            };
            let steps = (0..(END / STEP) as u32).map(|step| f64::from(step) * STEP);
            chart.lines.push((mode, steps.map(|from| rate(from, from + STEP)).collect()));
            let (masked, back) = (until(FAULT, 0.75), until(FAULT.end..END, 0.95));
            Ok([healthy, healthy / SUMMED_MIB_PER_SECOND, slow, slow / healthy, masked, back])
        })
    })?;
    Ok(chart)
}

/// Writes a new file for some time, and syncs. Returns MiB/s.
fn write_for(scratch: &Scratch, time: Duration) -> Result<f64> {
    fs::File::create(scratch.file())?;
    let began = Instant::now();
    Ok(scratch.write((0..).take_while(|_| began.elapsed() < time))? / MIB)
}

fn write() -> Result<()> {
    let labels = [
        "healthy, MiB/s",
        "one disk 10 times slower, MiB/s",
        "  of healthy",
        "seconds from `fault clear` to full redundancy",
    ];
    Scratch::with(MODELLED, |scratch| {
        table(scratch, ("Sequential write and fsync: the same cluster", &MODES), labels, |_| {
            let healthy = write_for(scratch, 4 * SECOND)?;
            scratch.run(SLOW)?;
            let slow = write_for(scratch, 6 * SECOND)?;
            Ok([healthy, slow, slow / healthy, scratch.time_healing("fault clear")?.as_secs_f64()])
        })
    })
}

fn latency() -> Result<()> {
    let labels =
        ["healthy, reads/s", "healthy, p99 in ms", "one disk 10 times slower, p99 in ms", "  times healthy"];
    Scratch::with("--nodes 6 --layout raid6 --disk hdd --cache 8M", |scratch| {
        scratch.write(0..PIECES)?;
        table(
            scratch,
            ("Random 4 KiB reads, one at a time: raid6 on 6 nodes, hdd model", &MODES),
            labels,
            |_| {
                let read =
                    |time| workloads::random_reads(PIECES * PIECE_BYTES, 1).replay(&scratch.file(), time);
                let healthy = read(4 * SECOND)?;
                scratch.run(SLOW)?;
                let slow = read(10 * SECOND)?.p99_millis();
                Ok([healthy.requests_per_second(), healthy.p99_millis(), slow, slow / healthy.p99_millis()])
            },
        )
    })
}

fn cache() -> Result<()> {
    const CACHE_PIECES: u64 = 2;
    let (title, mut off) =
        ("Random 4 KiB reads, four at a time: raid0 on 6 nodes, each with twice its cache", f64::NAN);
    let labels = ["healthy, reads/s", "one disk 10 times slower, reads/s", "  times off"];
    Scratch::with(
        &format!("--nodes 6 --layout raid0 --disk bandwidth=40M,seek=1ms --cache {CACHE_PIECES}M"),
        |scratch| {
            scratch.write(0..12 * CACHE_PIECES)?;
            table(scratch, (title, &MODES_AND_PAPER), labels, |mode| {
                let trace = || workloads::random_reads(12 * CACHE_PIECES * PIECE_BYTES, 4);
                let warmed = |time| {
                    trace()
                        .replay(&scratch.file(), time)
                        .and_then(|_| trace().replay(&scratch.file(), 3 * SECOND))
                };
                let healthy = warmed(2 * SECOND)?.requests_per_second();
                scratch.run(SLOW)?;
                let slow = warmed(8 * SECOND)?.requests_per_second();
                off = if mode == "off" { slow } else { off };
                Ok([healthy, slow, slow / off])
            })
        },
    )
}

const UNMODELLED: &str = "--nodes 6 --layout raid6 --cache 8M";

/// What to call it, and how to measure its rate for some time.
type Job = (&'static str, fn(&Scratch, Duration) -> Result<f64>);

/// The last leaves the file with another size.
const JOBS: [Job; 4] = [
    ("sequential read, MiB/s", |scratch, time| Ok(scratch.read_rate(time, 0)? / MIB)),
    ("random reads/s", |scratch, time| {
        Ok(workloads::random_reads(PIECES * PIECE_BYTES, 4)
            .replay(&scratch.file(), time)?
            .requests_per_second())
    }),
    ("synced 4 KiB writes/s", |scratch, time| {
        Ok(workloads::synced_writes(PIECES * PIECE_BYTES)
            .replay(&scratch.file(), time)?
            .requests_per_second())
    }),
    ("sequential write, MiB/s", write_for),
];

fn stutter() -> Result<()> {
    let title = "One process stopped for 90 ms in every 100: raid6 on 6 nodes, no disk model";
    let labels: [&str; 8] = std::array::from_fn(|row| [JOBS[row / 2].0, "  stuttering, of that"][row % 2]);
    Scratch::with(UNMODELLED, |scratch| {
        table(scratch, (title, &["off", "full"]), labels, |_| {
            scratch.write(0..PIECES)?;
            let mut figures = [0.0; 8];
            for ((_, job), pair) in JOBS.iter().zip(figures.chunks_mut(2)) {
                // The machine's speed drifts, so the healthy figure is from before and after.
                let job = || job(scratch, 4 * SECOND);
                let (before, stuttering) = (job()?, scratch.stuttering(2, job)?);
                scratch.restart("")?;
                let healthy = (before + job()?) / 2.0;
                pair.copy_from_slice(&[healthy, stuttering / healthy]);
            }
            Ok(figures)
        })
    })
}

/// The CPU is the limit here and its speed drifts, so the modes take many short turns.
fn healthy() -> Result<()> {
    const ROUNDS: usize = 7;
    say!("No fault, no disk model: the median of {ROUNDS} turns of `full` over `off`");
    Scratch::with(UNMODELLED, |scratch| {
        scratch.write(0..PIECES)?;
        for (name, job) in JOBS {
            let rate = |mode: &str| {
                scratch.restart(&format!("--masking {mode}"))?;
                // The processes are still making their connections.
                job(scratch, SECOND / 2).and_then(|_| job(scratch, SECOND))
            };
            let round = |round: usize| match round % 2 {
                0 => anyhow::Ok(rate("full")? / rate("off")?),
                _ => Ok(rate("off")?.recip() * rate("full")?),
            };
            let mut ratios = (0..ROUNDS).map(round).collect::<Result<Vec<f64>>>()?;
            ratios.sort_by(f64::total_cmp);
            say!(
                "  {name:<44}{:>9.2}  from {:.2} to {:.2}",
                ratios[ROUNDS / 2],
                ratios[0],
                ratios[ROUNDS - 1]
            );
        }
        Ok(())
    })
}

/// Replays a trace in every mode, after `faults` has said what to inject, given the node of the first unit.
fn compare(title: &str, options: &str, trace: &Trace, faults: impl Fn(usize) -> Vec<String>) -> Result<()> {
    Scratch::with(options, |scratch| {
        let before = scratch.nodes("used_bytes")?;
        fs::write(scratch.file(), [1])?;
        let first = scratch.nodes("used_bytes")?.iter().zip(before).position(|(now, before)| *now > before);
        scratch.write(0..trace.file_bytes.div_ceil(PIECE_BYTES))?;
        let mut off = f64::NAN;
        table(scratch, (title, &MODES_AND_PAPER), ["requests/s", "  times off"], |mode| {
            for fault in faults(first.unwrap_or(0)) {
                scratch.run(&format!("fault slow {fault}"))?;
            }
            let rate = trace.replay(&scratch.file(), Duration::MAX)?.requests_per_second();
            off = if mode == "off" { rate } else { off };
            Ok([rate, rate / off])
        })
    })
}

fn paper() -> Result<()> {
    let cluster = |nodes: u32, bandwidth: &str, cache: &str| {
        format!(
            "--nodes {nodes} --layout raid0 --stripe-unit {PAPER_UNIT_BYTES} --disk bandwidth={bandwidth},seek=7500us --cache {cache}"
        )
    };
    compare("The paper's locality workload", &cluster(3, "8.3M", "128K"), &workloads::locality(), |first| {
        vec![format!("{first} --seek 30ms"), format!("{first} --bandwidth 3M --after 3s")]
    })?;
    compare("The paper's web workload", &cluster(5, "11.525M", "512K"), &workloads::web(), |first| {
        vec![format!("{first} --seek 12ms --bandwidth 8.25M")]
    })?;
    compare("The paper's TPC-B workload", &cluster(5, "8.25M", "100K"), &workloads::tpc_b(), |first| {
        vec![format!("{first} --seek 30ms --bandwidth 1M"), format!("{} --seek 30ms", (first + 2) % 5)]
    })
}

fn replay(log: &Trace) -> Result<()> {
    let requests = log.clients.iter().flatten().filter(|step| **step != Step::Sync).count();
    let title = format!("A fio I/O log of {requests} requests: raid6 on 6 nodes, one disk 10 times slower");
    compare(&title, "--nodes 6 --layout raid6 --disk bandwidth=40M,seek=2ms --cache 2M", log, |_| {
        vec!["2 --factor 10".into()]
    })
}
