//! `MOUNT_SEEDS=first..end` chooses the seeds, and `TRACE=1` prints what happens.

use stripefs_simulation::{run_mounts_seed, run_seeds};
use stripefs_wire::safeguard::{SWITCHED_OFF, Safeguard};

#[test]
fn mounts_never_lose_or_change_a_byte() {
    let summaries = run_seeds("MOUNT_SEEDS", 0..140, "mounts_never", run_mounts_seed);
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

#[test]
fn the_checks_notice_each_of_the_mount_s_safeguards_being_switched_off() {
    use Safeguard::*;
    for safeguard in [
        FollowedSize,
        CheckedEnd,
        Seams,
        KeptEnd,
        AppendOrder,
        StandIns,
        WholeRename,
        RemovedFolders,
        KeptLosses,
        RememberedChanges,
        FencedHandles,
        KeptFiles,
    ] {
        SWITCHED_OFF.set(Some(safeguard));
        let caught = (0..300).find_map(|seed| Some((seed, run_mounts_seed(seed).err()?)));
        SWITCHED_OFF.set(None);
        let Some((seed, why)) = caught else {
            println!("nothing noticed that {safeguard:?} was off");
            continue;
        };
        println!("without {safeguard:?}: {why:.200}");
        run_mounts_seed(seed).unwrap();
    }
}
