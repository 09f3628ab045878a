//! Requests to one file, replayed with `O_DIRECT` so that each reaches the nodes.

use std::collections::BTreeMap;
use std::fs::OpenOptions;
use std::ops::Range;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};

use super::check_interruption;

const MAX_REQUEST_BYTES: u64 = 64 << 20;
const MAX_LOGGED_BYTES: u64 = 16 << 30;
/// Each of a log's files starts on a multiple of this.
const FILE_ALIGNMENT_BYTES: u64 = 1 << 20;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Step {
    Read(Range<u64>),
    Write(Range<u64>),
    Sync,
}

/// What each of some clients does, in turn and as fast as it can.
pub struct Trace {
    pub file_bytes: u64,
    pub clients: Vec<Vec<Step>>,
}

pub struct Replayed {
    elapsed: Duration,
    /// Of the reads and writes, shortest first.
    latencies: Vec<Duration>,
}

impl Replayed {
    pub fn requests_per_second(&self) -> f64 {
        self.latencies.len() as f64 / self.elapsed.as_secs_f64()
    }

    pub fn p99_millis(&self) -> f64 {
        self.latencies.get(self.latencies.len() * 99 / 100).map_or(0.0, |time| time.as_secs_f64() * 1000.0)
    }
}

impl Trace {
    /// Ends early if `limit` passes.
    pub fn replay(&self, path: &Path, limit: Duration) -> Result<Replayed> {
        let file = OpenOptions::new().read(true).write(true).custom_flags(libc::O_DIRECT).open(path)?;
        let began = Instant::now();
        let play = |steps: &[Step]| {
            let (mut bytes, mut latencies) = (Vec::new(), Vec::new());
            for step in steps.iter().take_while(|_| began.elapsed() < limit) {
                check_interruption()?;
                let (Step::Read(range) | Step::Write(range)) = step else {
                    file.sync_all()?;
                    continue;
                };
                bytes.resize((range.end - range.start) as usize, 1);
                let sent = Instant::now();
                match step {
                    Step::Read(_) => file.read_exact_at(&mut bytes, range.start)?,
                    _ => file.write_all_at(&bytes, range.start)?,
                }
                latencies.push(sent.elapsed());
            }
            anyhow::Ok(latencies)
        };
        let mut latencies = std::thread::scope(|scope| {
            let clients: Vec<_> = self.clients.iter().map(|steps| scope.spawn(|| play(steps))).collect();
            let results = clients.into_iter().map(|client| client.join().expect("a panic ends the process"));
            results.collect::<Result<Vec<_>>>()
        })?
        .concat();
        latencies.sort_unstable();
        Ok(Replayed { elapsed: began.elapsed(), latencies })
    }

    /// Reads what fio's `--write_iolog` wrote. Its files are laid end to end, and its pauses are left out.
    pub fn from_fio_log(text: &str) -> Result<Self> {
        let mut lines = text.trim_start_matches('\u{feff}').lines().map(str::trim).zip(1..);
        let has_times = match lines.next() {
            Some(("fio version 2 iolog", _)) => false,
            Some(("fio version 3 iolog", _)) => true,
            _ => bail!("line 1: it is not a fio I/O log of version 2 or 3"),
        };
        let (mut logged, mut sizes) = (Vec::new(), BTreeMap::<&str, u64>::new());
        for (line, number) in lines.filter(|(line, _)| !line.is_empty()) {
            let words: Vec<&str> = line.split_whitespace().skip(has_times.into()).collect();
            match words[..] {
                [_, "add" | "open" | "close"] | [_, "wait" | "trim", _, _] => {}
                [name, "sync" | "datasync", ..] => logged.push((name, Step::Sync)),
                [name, action @ ("read" | "write"), offset, length] => {
                    let range = parse_range(offset, length).with_context(|| format!("line {number}"))?;
                    let size = sizes.entry(name).or_default();
                    *size = range.end.max(*size);
                    logged
                        .push((name, if action == "read" { Step::Read(range) } else { Step::Write(range) }));
                }
                _ => bail!("line {number}: {line:?} is not an entry of a fio I/O log"),
            }
        }
        let mut file_bytes = 0;
        for size in sizes.values_mut() {
            file_bytes += std::mem::replace(size, file_bytes).next_multiple_of(FILE_ALIGNMENT_BYTES);
            ensure!(file_bytes <= MAX_LOGGED_BYTES, "its files take more than 16 GiB");
        }
        ensure!(file_bytes > 0, "it has no reads or writes");
        let place = |(name, step)| match step {
            Step::Read(Range { start, end }) => Step::Read(sizes[name] + start..sizes[name] + end),
            Step::Write(Range { start, end }) => Step::Write(sizes[name] + start..sizes[name] + end),
            Step::Sync => Step::Sync,
        };
        Ok(Self { file_bytes, clients: vec![logged.into_iter().map(place).collect()] })
    }
}

fn parse_range(offset: &str, length: &str) -> Result<Range<u64>> {
    let number =
        |text: &str| text.parse::<u64>().with_context(|| format!("{text:?} is not a number of bytes"));
    let (offset, length) = (number(offset)?, number(length)?);
    ensure!(
        offset <= MAX_LOGGED_BYTES && length <= MAX_REQUEST_BYTES,
        "the request is past 16 GiB or over 64 MiB"
    );
    Ok(offset..offset + length)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_versions_of_a_fio_log_are_read_and_a_bad_line_is_named() {
        let old =
            "fio version 2 iolog\n/a add\n/a open\n/a read 4096 512\n/b write 0 10\n/b sync 0 0\n/a close\n";
        let new =
            "\u{feff}fio version 3 iolog\r\n1 /a read 4096 512\r\n2 /b write 0 10\r\n3 /b datasync 0 0\r\n";
        for trace in [old, new].map(|text| Trace::from_fio_log(text).unwrap()) {
            assert_eq!(trace.file_bytes, 2 << 20);
            assert_eq!(
                trace.clients,
                [[Step::Read(4096..4608), Step::Write(1 << 20..(1 << 20) + 10), Step::Sync]]
            );
        }
        let error = |text: &str| format!("{:#}", Trace::from_fio_log(text).err().unwrap());
        assert!(error("fio version 2 iolog\n/a read x 1").starts_with("line 2: \"x\" is not a number"));
        assert!(error("fio version 2 iolog\n\n/a read 18446744073709551615 1").starts_with("line 3"));
        assert!(error("").starts_with("line 1"));
    }
}
