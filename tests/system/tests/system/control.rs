//! Changes to names that a mount makes in memory, under its control of a directory.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use rustix::process::Signal;
use stripefs_system_tests::{Cluster, eventually, signal};

/// The name that a step takes away, and the name that it makes.
fn step(number: usize) -> (Option<String>, Option<String>) {
    let directory = number / 50;
    let name = |number: usize| Some(format!("{directory}/{number}"));
    match (number % 50, number % 5) {
        (0, _) => (None, Some(directory.to_string())),
        (_, 3) => (name(number - 1), name(number)),
        (_, 4) => (name(number - 3), None),
        _ => (None, name(number)),
    }
}

fn take_step(top: &Path, number: usize) -> io::Result<()> {
    match step(number) {
        (Some(old), Some(new)) => fs::rename(top.join(old), top.join(new)),
        (Some(old), None) => fs::remove_file(top.join(old)),
        (None, Some(new)) if new.contains('/') => fs::write(top.join(&new), &new),
        (None, new) => fs::create_dir(top.join(new.unwrap())),
    }
}

/// How many steps, of at most `most`, leave exactly the names that are in `top`.
fn steps_seen(cluster: &Cluster, top: &str, most: usize) -> Option<usize> {
    let listing = cluster.shell(&format!("find {top} -mindepth 1 -printf '%P\\n'"));
    let (found, mut model) = (listing.lines().map(String::from).collect::<BTreeSet<_>>(), BTreeSet::new());
    (0..=most).find(|number| {
        let (is_match, (old, new)) = (model == found, step(*number));
        old.map(|old| model.remove(&old));
        model.extend(new);
        is_match
    })
}

#[test]
fn a_crash_leaves_a_prefix_of_the_changes_with_all_that_were_synced() {
    let cluster = Cluster::new("");
    for round in 0..6 {
        let (top, taken, pid) =
            (cluster.path(&round.to_string()), AtomicUsize::new(0), cluster.mount_pid("mnt"));
        let synced = 200 + round * 37;
        fs::create_dir(&top).unwrap();
        std::thread::scope(|scope| {
            scope.spawn(|| {
                while take_step(&top, taken.load(SeqCst)).is_ok() {
                    if taken.fetch_add(1, SeqCst) + 1 == synced {
                        File::open(&top).unwrap().sync_all().unwrap();
                    }
                }
            });
            eventually("the changes were under way", || taken.load(SeqCst) > synced);
            if round % 2 == 0 { signal(&pid, Signal::KILL) } else { cluster.kill_everything() }
        });
        cluster.up("");
        let seen = steps_seen(&cluster, &format!("mnt/{round}"), taken.into_inner() + 1);
        assert!(seen >= Some(synced), "round {round}: {seen:?}");
    }
    cluster.assert_sound();
}

#[test]
fn another_mount_sees_every_change_at_once() {
    let cluster = Cluster::with_two_mounts();
    for round in 0..5 {
        let (top, steps) = (cluster.path(&round.to_string()), 102 + round * 50);
        fs::create_dir(&top).unwrap();
        (0..steps).for_each(|number| take_step(&top, number).unwrap());
        let last = step(steps - 1).1.unwrap();
        assert_eq!(fs::read_to_string(cluster.beside(&format!("other/{round}/{last}"))).unwrap(), last);
        assert_eq!(steps_seen(&cluster, &format!("other/{round}"), steps), Some(steps));
    }
}

#[test]
fn of_two_mounts_that_make_one_name_only_one_succeeds() {
    let cluster = Cluster::with_two_mounts();
    let make = |mount: &str| {
        let is_made = |number: &u32| match File::create_new(cluster.beside(mount).join(number.to_string())) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => false,
            made => made.map(|_| true).unwrap(),
        };
        (0..1000).filter(is_made).count()
    };
    let made = std::thread::scope(|scope| {
        let other = scope.spawn(|| make("other"));
        make("mnt") + other.join().unwrap()
    });
    assert_eq!((made, fs::read_dir(&cluster.mount).unwrap().count()), (1000, 1000));
}
