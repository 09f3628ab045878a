//! A file is written and truncated, and is still open when its mount and the metadata are lost.

use std::sync::Arc;
use std::time::Duration;

use stripefs_driver::File;
use stripefs_files::{Allocation, Filesystem, Handle, Place, Write};
use stripefs_layout::Layout;
use stripefs_simulation::{Host, WINDOW, World, simulate};
use stripefs_wire::map::Policy;
use stripefs_wire::{NodeId, meta_calls};
use tokio::time::{sleep, timeout};

use crate::mount;

const CLUSTERS: [(&str, usize); 4] = [("raid0", 3), ("raid1", 4), ("raid5", 3), ("raid6", 6)];
/// Seeds that choose these clusters.
const RAID0: u64 = 0;
const RAID5: u64 = 2;
const MOUNT: Host = Host::Client(1);
const READER: Host = Host::Client(2);

#[derive(Clone, Copy, Debug)]
enum Step {
    Write(usize, usize),
    Punch(usize, usize),
    Truncate(usize),
}

struct OpenFile {
    world: Arc<World>,
    files: Arc<Filesystem>,
    handle: Handle,
    contents: Vec<u8>,
}

impl OpenFile {
    async fn new(seed: u64) -> Self {
        let (layout, nodes) = CLUSTERS[seed as usize % CLUSTERS.len()];
        let layout = Layout::parse(layout, nodes, 8192).unwrap();
        let world = World::new(seed, layout, nodes, Policy::default()).await;
        let files = mount(&world, MOUNT).await;
        let file = world.create_file(&files.driver, "file").await.object;
        let handle = files.openings.open(file, true).await.unwrap();
        Self { world, files, handle, contents: Vec::new() }
    }

    /// Takes each step durably, and returns the size after each.
    async fn take(&mut self, steps: &[Step]) -> Vec<usize> {
        let mut sizes = Vec::new();
        for step in steps {
            match *step {
                Step::Write(start, end) => {
                    self.contents.resize(self.contents.len().max(end), 0);
                    self.contents[start..end].fill(1);
                    let (place, bytes) = (Place::At(start as u64), &self.contents[start..end]);
                    let write = Write { place, bytes, is_direct: false };
                    self.files.writes.write(&self.handle, write).await.unwrap();
                }
                Step::Punch(start, end) => {
                    self.contents.iter_mut().take(end).skip(start).for_each(|byte| *byte = 0);
                    let hole = Allocation { zeroes: true, keeps_size: true, checks_space: false };
                    self.files
                        .sizes
                        .allocate(&self.handle, start as u64, (end - start) as u64, hole)
                        .await
                        .unwrap();
                }
                Step::Truncate(size) => {
                    self.contents.resize(size, 0);
                    self.files.sizes.truncate(&self.handle, size as u64).await.unwrap();
                }
            }
            self.files.syncs.fsync(&self.handle, false).await.unwrap();
            sizes.push(self.contents.len());
        }
        sizes
    }

    /// The nodes get all changes to the metadata so far, and no later ones.
    async fn begin_last_moment(&self) {
        sleep(WINDOW).await;
        self.world.network.0.lock().loses_backups = true;
    }

    fn crash(&self) {
        [Host::Meta, MOUNT].into_iter().for_each(|host| self.world.crash(host));
        self.world.network.0.lock().loses_backups = false;
    }

    async fn restore(&self) -> Vec<u8> {
        self.crash();
        self.world.restore_and_check().await.unwrap();
        self.read().await
    }

    async fn read(&self) -> Vec<u8> {
        let driver = self.world.client(READER).await;
        let found = driver.session.call(meta_calls::attributes(self.handle.inode.id)).await.unwrap();
        let bytes = driver.read(&File::new(&found).unwrap(), 0..found.size).await.unwrap().concat();
        driver.session.end().await.unwrap();
        self.world.crash(READER);
        bytes
    }

    async fn reopen(&mut self) {
        self.files = mount(&self.world, MOUNT).await;
        self.handle = self.files.openings.open(self.handle.inode.id, true).await.unwrap();
    }

    /// Takes the steps while `node` is down, and lets it catch up.
    async fn take_without(&mut self, node: NodeId, steps: &[Step]) {
        self.world.crash(Host::Node(node));
        sleep(WINDOW).await;
        self.take(steps).await;
        self.world.start(Host::Node(node)).await.unwrap();
        sleep(3 * WINDOW).await;
    }
}

/// Many of them fall into the same blocks.
fn some_steps(random: &mut fastrand::Rng) -> Vec<Step> {
    let place = |random: &mut fastrand::Rng| [0, 9000, 20_000, 41_000][random.usize(..4)] + random.usize(..3);
    Vec::from_iter((0..random.usize(..6)).map(|_| match (place(random), place(random)) {
        (size, _) if random.bool() => Step::Truncate(size),
        (one, other) if random.u8(..4) == 0 => Step::Punch(one.min(other), one.max(other) + 4096),
        (one, other) => Step::Write(one.min(other), one.max(other) + 1),
    }))
}

#[test]
fn a_restore_keeps_all_data_and_makes_up_no_size() {
    for seed in 0..200 {
        simulate(async {
            let (mut file, mut random) = (OpenFile::new(seed).await, fastrand::Rng::with_seed(seed));
            let mut case = format!("seed {seed}");
            for _ in 0..2 {
                let known = some_steps(&mut random);
                let later = if random.u8(..3) == 0 { Vec::new() } else { some_steps(&mut random) };
                case += &format!(": {known:?}, then {later:?}");
                file.take(&known).await;
                file.begin_last_moment().await;
                let mut sizes = vec![file.contents.len()];
                sizes.extend(file.take(&later).await);
                let found = file.restore().await;

                // No node hears of a size that only moves within a hole, until the next write.
                let last_write = later.iter().rposition(|step| matches!(step, Step::Write(..)));
                let possible = &sizes[last_write.map_or(0, |index| index + 1)..];
                assert!(possible.contains(&found.len()), "{case}: {} bytes", found.len());
                assert!(file.contents.iter().skip(found.len()).all(|byte| *byte == 0), "{case}");
                file.contents.resize(found.len(), 0);
                assert!(found == file.contents, "{case}");
                file.reopen().await;
            }
        });
    }
}

#[test]
fn a_cut_of_the_last_moment_is_followed_even_in_a_sparse_file() {
    for (seed, size) in [0, 5000, 20_500, 30_000].into_iter().enumerate() {
        simulate(async {
            let mut file = OpenFile::new(seed as u64).await;
            file.take(&[Step::Write(20_000, 21_000), Step::Write(41_000, 42_000)]).await;
            file.begin_last_moment().await;
            file.take(&[Step::Truncate(size)]).await;
            assert_eq!(file.restore().await.len(), size);
        });
    }
}

/// The metadata learns of a cut before the blocks are freed, and so may count blocks that are gone.
#[test]
fn a_cut_back_to_a_hole_keeps_the_hole_wherever_the_mount_dies() {
    const SIZE: usize = 920;
    for (seed, micros) in (0..60_000).step_by(1500).enumerate() {
        simulate(async {
            let mut file = OpenFile::new(seed as u64).await;
            file.take(&[Step::Write(20_000, 41_000)]).await;
            let cut = file.files.sizes.truncate(&file.handle, SIZE as u64);
            let is_done = timeout(Duration::from_micros(micros), cut).await.is_ok();
            file.world.crash(MOUNT);
            if seed % 3 == 0 {
                // Once the healer has cleared up, only a label tells the file from a deleted one.
                sleep(Duration::from_secs(40)).await;
            }
            file.begin_last_moment().await;
            let found = file.restore().await;
            assert!(
                found.starts_with(&[0; SIZE]) && (!is_done || found.len() == SIZE),
                "after {micros} µs it has {} bytes",
                found.len()
            );
        });
    }
}

#[test]
fn a_node_that_missed_a_cut_adds_no_zeros() {
    for node in 0..3 {
        simulate(async {
            let mut file = OpenFile::new(RAID5).await;
            file.take(&[Step::Write(0, 3000)]).await;
            file.take_without(NodeId(node), &[Step::Truncate(0), Step::Write(0, 6)]).await;
            file.begin_last_moment().await;
            assert_eq!(file.restore().await, [1; 6], "node {node}");
        });
    }
}

#[test]
fn a_node_that_has_caught_up_knows_the_size_as_well_as_one_that_is_away() {
    for (behind, away) in [(0, 1), (0, 2), (1, 0), (1, 2), (2, 0), (2, 1)] {
        simulate(async {
            let mut file = OpenFile::new(RAID5).await;
            file.take(&[Step::Write(0, 5000)]).await;
            file.begin_last_moment().await;
            file.take_without(NodeId(behind), &[Step::Write(5000, 8000)]).await;
            file.crash();
            let present = Vec::from_iter((0..3).filter(|node| *node != away).map(NodeId));
            file.world.check_restore(file.world.restore_from(&present).await.unwrap()).await.unwrap();
            assert_eq!(file.read().await.len(), 8000, "node {behind} was behind, and node {away} away");
        });
    }
}

/// The first restore lacks a node, and is interrupted before it has checked the files.
#[test]
fn a_second_restore_finishes_what_the_first_could_not() {
    for away in 0..3 {
        for (step, size) in [(Step::Write(9000, 20_000), 20_000), (Step::Truncate(100), 100)] {
            simulate(async {
                let mut file = OpenFile::new(RAID0).await;
                file.take(&[Step::Write(0, 9000)]).await;
                file.begin_last_moment().await;
                file.take(&[step]).await;
                file.crash();
                let present = Vec::from_iter((0..3).filter(|node| *node != away).map(NodeId));
                file.world.restore_from(&present).await.unwrap();
                file.world.start(Host::Meta).await.unwrap();
                sleep(Duration::from_secs(90)).await;
                let found = file.restore().await;
                assert!(found == vec![1; size], "{step:?} without node {away}: {} bytes", found.len());
            });
        }
    }
}

#[test]
fn a_file_whose_nodes_missed_the_restore_has_its_size_before_it_is_written() {
    for (away, known_size) in (0..3).flat_map(|away| [(away, 0), (away, 1000)]) {
        simulate(async {
            let mut file = OpenFile::new(RAID0).await;
            file.take(&[Step::Write(0, 1000), Step::Truncate(known_size)]).await;
            file.crash();
            file.world.start(Host::Meta).await.unwrap();
            sleep(Duration::from_secs(90)).await;
            file.begin_last_moment().await;
            file.reopen().await;
            file.take(&[Step::Write(known_size, 2500)]).await;
            file.crash();
            let present = Vec::from_iter((0..3).filter(|node| *node != away).map(NodeId));
            file.world.restore_from(&present).await.unwrap();
            file.world.heal().await.unwrap();
            file.reopen().await;
            let append = Write { place: Place::End(known_size as u64), bytes: &[2], is_direct: false };
            file.files.writes.write(&file.handle, append).await.unwrap();
            file.files.syncs.fsync(&file.handle, false).await.unwrap();
            let found = file.read().await;
            assert!(found == [&[1; 2500][..], &[2]].concat(), "without node {away}: {} bytes", found.len());
        });
    }
}

#[test]
fn what_a_dead_mount_left_past_the_end_stays_gone_while_another_has_the_file_open() {
    simulate(async {
        let mut file = OpenFile::new(RAID5).await;
        file.take(&[Step::Write(0, 1000)]).await;
        let (heir, inode) = (mount(&file.world, Host::Client(3)).await, file.handle.inode.id);
        let unsynced = Write { place: Place::At(1000), bytes: &[2; 100_000], is_direct: true };
        file.files.writes.write(&file.handle, unsynced).await.unwrap();
        file.world.crash(MOUNT);
        (file.handle, file.files) = (heir.openings.open(inode, true).await.unwrap(), heir);
        file.take(&[Step::Write(1000, 1040)]).await;
        file.begin_last_moment().await;
        assert_eq!(file.handle.inode.attributes().size, 1040);
        file.world.crash(Host::Client(3));
        assert_eq!(file.restore().await.len(), 1040);
    });
}

#[test]
fn what_failed_writes_left_stays_gone_while_the_file_is_open() {
    for full in (0..3).map(NodeId) {
        simulate(async {
            let mut file = OpenFile::new(RAID0).await;
            file.take(&[Step::Write(0, 1000)]).await;
            file.world.set_full(Host::Node(full), true);
            sleep(Duration::from_secs(5)).await;
            let mut outcome = Ok(());
            for start in (1000..50_000).step_by(8192) {
                let write = Write { place: Place::At(start), bytes: &[2; 4000], is_direct: false };
                outcome = outcome.and(file.files.writes.write(&file.handle, write).await.map(drop));
            }
            outcome.and(file.files.syncs.fsync(&file.handle, false).await).unwrap_err();
            file.world.set_full(Host::Node(full), false);
            file.begin_last_moment().await;
            let size = file.handle.inode.attributes().size;
            assert_eq!(file.restore().await.len() as u64, size, "node {full} was full");
        });
    }
}
