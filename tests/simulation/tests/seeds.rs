//! `SEEDS=first..end` chooses the seeds, and `TRACE=1` prints what happens.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use stripefs_simulation::{Summary, run_seed};
use stripefs_wire::safeguard::{SWITCHED_OFF, Safeguard};

fn seeds() -> Range<u64> {
    let text = std::env::var("SEEDS").unwrap_or("0..300".into());
    let parse = |number: &str| number.parse::<u64>().expect("SEEDS is a number, or two with `..` between");
    text.split_once("..")
        .map_or_else(|| parse(&text)..parse(&text) + 1, |(first, end)| parse(first)..parse(end))
}

#[test]
fn every_promise_holds_under_random_faults() {
    if std::env::var_os("TRACE").is_some() {
        tracing_subscriber::fmt().with_max_level(tracing::Level::TRACE).without_time().init();
    }
    let (seeds, taken, summaries) = (seeds(), AtomicU64::new(0), Mutex::new(Vec::new()));
    let work = || {
        let mut failures = Vec::new();
        while let Some(seed) =
            Some(seeds.start + taken.fetch_add(1, Ordering::Relaxed)).filter(|seed| *seed < seeds.end)
        {
            match std::panic::catch_unwind(|| run_seed(seed)).unwrap_or(Err(format!("seed {seed} panicked")))
            {
                Ok(summary) => summaries.lock().push(summary),
                Err(why) => failures.push(why),
            }
        }
        failures
    };
    let failures: Vec<String> = std::thread::scope(|scope| {
        let workers: Vec<_> =
            (0..std::thread::available_parallelism().unwrap().get()).map(|_| scope.spawn(work)).collect();
        workers.into_iter().flat_map(|worker| worker.join().unwrap()).collect()
    });
    let total = |part: fn(&Summary) -> u64| summaries.lock().iter().map(part).sum::<u64>();
    let (writes, cells_read) = (total(|each| each.writes as u64), total(|each| each.cells_read as u64));
    let exercised = [
        total(|each| each.masked.global_hits),
        total(|each| each.masked.hedges),
        total(|each| each.masked.bypasses),
        total(|each| each.moved_files),
    ];
    println!(
        "seeds {seeds:?}: {writes} writes, {cells_read} cells read, {exercised:?} global hits, hedges, bypasses and moved files"
    );
    assert!(seeds.end - seeds.start < 100 || !exercised.contains(&0));
    let replay = "SEEDS=N TRACE=1 cargo test --profile quick -p stripefs-simulation every_promise";
    assert!(
        failures.is_empty(),
        "{} seeds failed; replay one with `{replay}`:\n{}",
        failures.len(),
        failures.join("\n")
    );
}

#[test]
fn a_seed_replays_message_for_message() {
    for seed in 0..6 {
        assert_eq!(run_seed(seed), run_seed(seed));
    }
}

#[test]
fn the_checks_notice_each_safeguard_being_switched_off() {
    for (safeguard, symptom) in [
        (Safeguard::TimestampCheck, " cell "),
        (Safeguard::KeptVersions, " cell "),
        (Safeguard::CommitBarrier, "the cluster did not heal"),
    ] {
        SWITCHED_OFF.set(Some(safeguard));
        let caught =
            (0..400).find_map(|seed| Some((seed, run_seed(seed).err().filter(|why| why.contains(symptom))?)));
        let (seed, why) = caught.unwrap_or_else(|| panic!("nothing noticed that {safeguard:?} was off"));
        println!("without {safeguard:?}: {why}");
        SWITCHED_OFF.set(None);
        run_seed(seed).unwrap();
    }
}
