//! `SEEDS=first..end` chooses the seeds, and `TRACE=1` prints what happens.

use stripefs_simulation::{Summary, run_seed, run_seeds, simulate};
use stripefs_wire::safeguard::{SWITCHED_OFF, Safeguard};

#[test]
fn every_promise_holds_under_random_faults() {
    let summaries = run_seeds("SEEDS", 0..300, "every_promise", run_seed);
    let total = |part: fn(&Summary) -> u64| summaries.iter().map(part).sum::<u64>();
    let (writes, cells_read) = (total(|each| each.writes as u64), total(|each| each.cells_read as u64));
    let exercised = [
        total(|each| each.masked.global_hits),
        total(|each| each.masked.hedges),
        total(|each| each.masked.bypasses),
        total(|each| each.moved_files),
        total(|each| each.put_back[0]),
        total(|each| each.put_back[1]),
    ];
    println!(
        "{writes} writes, {cells_read} cells read, {exercised:?} global hits, hedges, bypasses, moved files, \
         old nodes and old metadata"
    );
    assert!(summaries.len() < 100 || !exercised.contains(&0));
}

/// An unsynced punch vanishes in a crash, and the same rows are punched again before the sync.
#[test]
fn a_later_hole_does_not_hide_the_loss_of_a_punch() {
    run_seed(5127).unwrap();
}

#[test]
fn a_seed_replays_message_for_message() {
    for seed in 0..6 {
        assert_eq!(run_seed(seed).unwrap(), run_seed(seed).unwrap());
    }
}

#[test]
fn the_checks_notice_each_safeguard_being_switched_off() {
    for (safeguard, symptom) in [
        (Safeguard::TimestampCheck, " cell "),
        (Safeguard::KeptVersions, " cell "),
        (Safeguard::CommitBarrier, "the cluster did not heal"),
        (Safeguard::Marks, " cell "),
        (Safeguard::MetadataMarks, "old metadata"),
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

#[test]
#[should_panic(expected = "a task panicked")]
fn the_checks_notice_a_panic_in_any_task() {
    simulate(async { tokio::spawn(async { panic!("on purpose") }).await.is_err() });
}
