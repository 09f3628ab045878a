//! A file is written and truncated, and is still open when its mount and the metadata are lost.

use std::sync::Arc;
use std::time::Duration;

use stripefs_driver::File;
use stripefs_files::{Filesystem, Handle, Place, Write};
use stripefs_layout::Layout;
use stripefs_simulation::{Host, WINDOW, World, simulate};
use stripefs_wire::map::Policy;
use stripefs_wire::meta_calls;
use tokio::time::{sleep, timeout};

use crate::mount;

const CLUSTERS: [(&str, usize); 4] = [("raid0", 3), ("raid1", 4), ("raid5", 3), ("raid6", 6)];
const MOUNT: Host = Host::Client(1);

#[derive(Clone, Copy, Debug)]
enum Step {
    Write(usize, usize),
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

    async fn restore(&self) -> Vec<u8> {
        [Host::Meta, MOUNT].into_iter().for_each(|host| self.world.crash(host));
        self.world.network.0.lock().loses_backups = false;
        self.world.restore_and_check().await.unwrap();
        let driver = self.world.client(Host::Client(2)).await;
        let found = driver.session.call(meta_calls::attributes(self.handle.inode.id)).await.unwrap();
        driver.read(&File::new(&found).unwrap(), 0..found.size).await.unwrap().concat()
    }
}

/// Many of them fall into the same blocks.
fn some_steps(random: &mut fastrand::Rng) -> Vec<Step> {
    let place = |random: &mut fastrand::Rng| [0, 9000, 20_000, 41_000][random.usize(..4)] + random.usize(..3);
    Vec::from_iter((0..random.usize(..6)).map(|_| match (place(random), place(random)) {
        (size, _) if random.bool() => Step::Truncate(size),
        (one, other) => Step::Write(one.min(other), one.max(other) + 1),
    }))
}

#[test]
fn a_restore_keeps_all_data_and_makes_up_no_size() {
    for seed in 0..200 {
        simulate(async {
            let (mut file, mut random) = (OpenFile::new(seed).await, fastrand::Rng::with_seed(seed));
            let known = some_steps(&mut random);
            let later = if seed % 3 == 0 { Vec::new() } else { some_steps(&mut random) };
            file.take(&known).await;
            file.begin_last_moment().await;
            let mut sizes = vec![file.contents.len()];
            sizes.extend(file.take(&later).await);
            let (found, case) = (file.restore().await, format!("seed {seed}: {known:?}, then {later:?}"));

            // No node hears of a size that only moves within a hole.
            let end_of_data = file.contents.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1);
            sizes.extend((!later.is_empty()).then_some(end_of_data));
            assert!(sizes.contains(&found.len()) && found.len() >= end_of_data, "{case}: {}", found.len());
            file.contents.resize(found.len(), 0);
            assert!(found == file.contents, "{case}");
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
