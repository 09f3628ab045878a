//! `SITE_SEEDS=first..end` chooses the seeds, and `TRACE=1` prints what happens.

use stripefs_simulation::{SitesSummary, run_seeds, run_sites_seed};
use stripefs_wire::safeguard::{SWITCHED_OFF, Safeguard};

#[test]
fn sites_never_have_two_primaries_and_end_alike_with_nothing_lost() {
    let summaries = run_seeds("SITE_SEEDS", 0..100, "sites_never", run_sites_seed);
    let total = |part: fn(&SitesSummary) -> u64| summaries.iter().map(part).sum::<u64>();
    for (what, total) in [
        ("acknowledged writes", total(|each| each.acknowledged_writes)),
        ("forwarded writes", total(|each| each.forwarded_writes)),
        ("reads checked for freshness", total(|each| each.fresh_reads)),
        ("sightings of a primary", total(|each| each.primaries_seen)),
        ("comparisons", total(|each| each.comparisons)),
        ("dismissals of the founder", total(|each| each.dismissals_of_the_founder)),
        ("lost sites", total(|each| each.lost_sites)),
        ("old copies of sites", total(|each| each.rewound_sites)),
    ] {
        println!("{total} {what}");
        assert!(summaries.len() < 100 || total > 0, "there were no {what}");
    }
}

#[test]
fn a_seed_of_sites_replays_message_for_message() {
    for seed in 0..2 {
        assert_eq!(run_sites_seed(seed).unwrap(), run_sites_seed(seed).unwrap());
    }
}

#[test]
fn the_checks_notice_primaries_that_do_not_wait_for_votes() {
    SWITCHED_OFF.set(Some(Safeguard::Votes));
    let caught =
        (0..40).find_map(|seed| run_sites_seed(seed).err().filter(|why| why.contains("has the primaries")));
    SWITCHED_OFF.set(None);
    println!("{}", caught.expect("nothing noticed two primaries"));
}

#[test]
fn the_checks_notice_an_old_copy_of_a_site_that_is_not_found_out() {
    SWITCHED_OFF.set(Some(Safeguard::SiteMarks));
    let caught = (0..40).find_map(|seed| Some((seed, run_sites_seed(seed).err()?)));
    SWITCHED_OFF.set(None);
    let (seed, why) = caught.expect("nothing noticed");
    println!("{why}");
    run_sites_seed(seed).unwrap();
}
