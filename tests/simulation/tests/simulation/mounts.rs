//! `MOUNT_SEEDS=first..end` chooses the seeds, and `TRACE=1` prints what happens.

use stripefs_simulation::{run_mounts_seed, run_seeds};
use stripefs_wire::safeguard::{SWITCHED_OFF, Safeguard};

#[test]
fn mounts_never_lose_or_change_a_byte() {
    let summaries = run_seeds("MOUNT_SEEDS", 0..105, "mounts_never", run_mounts_seed);
    let (checks, failures) =
        summaries.iter().fold((0, 0), |sum, each| (sum.0 + each.checks, sum.1 + each.failures));
    println!("{checks} results were checked, and {failures} calls failed for a fault");
    assert!(checks > 0 && (summaries.len() < 100 || failures > 0));
}

#[test]
fn a_seed_of_mounts_replays_message_for_message() {
    for seed in 0..4 {
        assert_eq!(run_mounts_seed(seed).unwrap(), run_mounts_seed(seed).unwrap());
    }
}

fn assert_missed(safeguard: Safeguard, symptom: &str) {
    SWITCHED_OFF.set(Some(safeguard));
    let caught = (0..300)
        .find_map(|seed| Some((seed, run_mounts_seed(seed).err().filter(|why| why.contains(symptom))?)));
    let (seed, why) = caught.unwrap_or_else(|| panic!("nothing noticed that {safeguard:?} was off"));
    println!("without {safeguard:?}: {why:.300}");
    SWITCHED_OFF.set(None);
    run_mounts_seed(seed).unwrap();
}

/// A test for each, so that they run side by side.
macro_rules! noticed {
    ($($test:ident: $safeguard:ident, $symptom:literal;)*) => {$(
        #[test]
        fn $test() {
            assert_missed(Safeguard::$safeguard, $symptom);
        }
    )*};
}

noticed! {
    the_checks_notice_a_stale_end: FollowedSize, "sendfile";
    the_checks_notice_zeros_past_the_end: CheckedEnd, "is 0, which it never was";
    the_checks_notice_padding_over_an_append: DoubtedZeros, "under a map";
    the_checks_notice_the_truncation_after_a_failed_write: KeptEnd, "byte";
    the_checks_notice_scrambled_appends: AppendOrder, "byte";
    the_checks_notice_a_folder_s_old_place: StandIns, "Stale file handle";
    the_checks_notice_a_lent_name_that_has_changed: LentNames, "the name that it had lost";
    the_checks_notice_a_name_that_outlives_its_data: WholeRename, "no whole version";
    the_checks_notice_a_change_to_a_removed_folder: RemovedFolders, "tree-";
    the_checks_notice_a_forgotten_loss: KeptLosses, "was written, closed and synced";
    the_checks_notice_what_the_service_forgot: RememberedChanges, "";
    the_checks_notice_a_holder_that_lost_its_lock: FencedHandles, "the count";
    the_checks_notice_the_loss_of_a_sleeper_s_file: KeptFiles, "without a name";
}
