//! Running many seeds. `TRACE=1` prints what happens.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::Verdict;

fn chosen(variable: &str, default: Range<u64>) -> Range<u64> {
    let Ok(text) = std::env::var(variable) else { return default };
    let parse =
        |number: &str| number.parse::<u64>().expect("the seeds are a number, or two with `..` between");
    text.split_once("..")
        .map_or_else(|| parse(&text)..parse(&text) + 1, |(first, end)| parse(first)..parse(end))
}

/// Runs the seeds in the environment's `variable` on every core, and panics if any fails.
pub fn run_seeds<T: Send>(
    variable: &str,
    default: Range<u64>,
    test: &str,
    run: fn(u64) -> Verdict<T>,
) -> Vec<T> {
    if std::env::var_os("TRACE").is_some() {
        tracing_subscriber::fmt().with_max_level(tracing::Level::TRACE).without_time().init();
    }
    let (seeds, taken) = (chosen(variable, default), AtomicU64::new(0));
    assert!(!seeds.is_empty(), "{variable} names no seed");
    let next_seed =
        || Some(seeds.start + taken.fetch_add(1, Ordering::Relaxed)).filter(|seed| *seed < seeds.end);
    let run = |seed| std::panic::catch_unwind(|| run(seed)).unwrap_or(Err(format!("seed {seed} panicked")));
    let work = || Vec::from_iter(std::iter::from_fn(next_seed).map(run));
    let verdicts: Vec<Verdict<T>> = std::thread::scope(|scope| {
        let workers: Vec<_> =
            (0..std::thread::available_parallelism().unwrap().get()).map(|_| scope.spawn(work)).collect();
        workers.into_iter().flat_map(|worker| worker.join().unwrap()).collect()
    });
    let failures = Vec::from_iter(verdicts.iter().filter_map(|verdict| verdict.as_ref().err().cloned()));
    let replay = format!("{variable}=N TRACE=1 tests/run {test}");
    assert!(
        failures.is_empty(),
        "{} seeds failed; replay one with `{replay}`:\n{}",
        failures.len(),
        failures.join("\n")
    );
    verdicts.into_iter().flatten().collect()
}
