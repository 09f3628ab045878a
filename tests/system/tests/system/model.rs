//! Seeded random operations, made on the mount and on a directory of the host, which is the model.

use std::collections::BTreeMap;
use std::fs::{self, File, OpenOptions, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use fastrand::Rng;
use rustix::fs::{CWD, FallocateFlags, RenameFlags};
use stripefs_system_tests::{Cluster, is_soak, random_bytes};

/// One of the two sides. Both draw the same numbers.
struct Side {
    root: PathBuf,
    random: Rng,
    open: Vec<File>,
}

impl Side {
    fn path(&mut self) -> PathBuf {
        (0..self.random.usize(1..=2))
            .fold(self.root.clone(), |path, _| path.join(["a", "b", "c", "d", "e"][self.random.usize(..5)]))
    }

    /// Often on or next to the edge of a block, a unit or a stripe.
    fn number(&mut self) -> u64 {
        let grain = [1, 4096, 16_384, 65_536][self.random.usize(..4)];
        (self.random.u64(..600_000 / grain) * grain + self.random.u64(..3)).saturating_sub(1)
    }

    fn step(&mut self) -> (u8, Result<Vec<u8>, Option<i32>>) {
        let choice = self.random.u8(..30);
        let result = if choice < 14 || self.open.is_empty() {
            self.name_step(choice % 14).map(|()| Vec::new())
        } else {
            self.data_step(choice)
        };
        (choice, result.map_err(|error| error.raw_os_error()))
    }

    fn name_step(&mut self, choice: u8) -> io::Result<()> {
        let (path, other) = (self.path(), self.path());
        match choice {
            0..4 => {
                let (appends, truncates) = (self.random.u8(..4) == 0, self.random.u8(..6) == 0);
                let file = OpenOptions::new()
                    .read(true)
                    .write(true)
                    .create(true)
                    .append(appends)
                    .truncate(truncates && !appends)
                    .open(path)?;
                self.open.insert(0, file);
                self.open.truncate(5);
                Ok(())
            }
            4 | 5 => fs::create_dir(path),
            6 => fs::remove_dir(path),
            7 | 8 => fs::remove_file(path),
            9 => fs::hard_link(path, other),
            10 => std::os::unix::fs::symlink("e", path),
            11 => fs::set_permissions(path, Permissions::from_mode(self.random.u32(..0o1000))),
            _ => {
                let flags = [RenameFlags::empty(), RenameFlags::NOREPLACE, RenameFlags::EXCHANGE]
                    [self.random.usize(..3)];
                Ok(rustix::fs::renameat_with(CWD, path, CWD, other, flags)?)
            }
        }
    }

    fn data_step(&mut self, choice: u8) -> io::Result<Vec<u8>> {
        let (offset, length) = (self.number(), (self.number() >> (4 * self.random.u8(..3))) + 1);
        let (mut bytes, index) =
            (random_bytes(self.random.u64(..), length as usize), self.random.usize(..self.open.len()));
        let mut file = &self.open[index];
        match choice {
            14..18 => file.write_all_at(&bytes, offset)?,
            18 => file.write_all(&bytes)?,
            19 | 20 => file.set_len(offset)?,
            21 => rustix::fs::fallocate(
                file,
                FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE,
                offset,
                length,
            )?,
            22 => rustix::fs::fallocate(file, FallocateFlags::empty(), offset, length)?,
            23 => file.sync_data()?,
            24 | 25 => rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed)?,
            _ => {
                let read = file.read_at(&mut bytes, offset)?;
                bytes.truncate(read);
                return Ok(bytes);
            }
        }
        let metadata = file.metadata()?;
        Ok(format!("{} {}", metadata.len(), metadata.nlink()).into())
    }
}

/// Each name's mode, links and contents.
fn tree(root: &Path, relative: &Path, found: &mut BTreeMap<PathBuf, (u32, u64, Vec<u8>)>) {
    for entry in fs::read_dir(root.join(relative)).unwrap().map(Result::unwrap) {
        let (metadata, path) = (entry.metadata().unwrap(), relative.join(entry.file_name()));
        let contents = if metadata.is_file() { fs::read(entry.path()).unwrap() } else { Vec::new() };
        // Not every host counts a directory's links.
        found.insert(
            path.clone(),
            (metadata.mode(), if metadata.is_dir() { 0 } else { metadata.nlink() }, contents),
        );
        if metadata.is_dir() {
            tree(root, &path, found);
        }
    }
}

#[test]
fn random_operations_agree_with_the_host_s_filesystem() {
    let cluster = Cluster::new("--stripe-unit 16K");
    for seed in 0..if is_soak() { 100 } else { 4 } {
        let mut sides =
            [cluster.path(&format!("seed-{seed}")), cluster.beside(&format!("seed-{seed}"))].map(|root| {
                fs::create_dir(&root).unwrap();
                Side { root, random: Rng::with_seed(seed), open: Vec::new() }
            });
        cluster.run(&format!(
            "layout set mnt/seed-{seed} {}",
            ["raid6", "raid5", "raid1", "raid0"][seed as usize % 4]
        ));
        for step in 0..2000 {
            let [ours, model] = sides.each_mut().map(Side::step);
            assert!(
                ours == model,
                "seed {seed}, step {step}, operation {}: {:?} is not {:?}",
                ours.0,
                ours.1.map(|bytes| bytes.len()),
                model.1.map(|bytes| bytes.len())
            );
        }
        let roots = sides.map(|side| side.root);
        cluster.restart();
        let [ours, model] = roots.map(|root| {
            let mut found = BTreeMap::new();
            tree(&root, Path::new(""), &mut found);
            found
        });
        assert!(ours == model, "seed {seed}: the trees differ after a restart");
    }
    cluster.assert_sound();
}
