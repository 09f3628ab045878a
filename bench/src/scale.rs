//! `stripefs bench scale`: whether operations slow down, or memory grows, with the number of files.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Context, Result, ensure};

use super::check_interruption;
use super::scratch::Scratch;

const FILES_PER_DIRECTORY: u32 = 1000;
/// One file in this many is in the large directory, and one in this many has a block of data.
const SHARE: u32 = 10;
const SAMPLES: u32 = 2000;
const BLOCK: [u8; 4096] = [7; 4096];
/// For each million files.
const SPARSE_BYTES: u64 = 1 << 40;

struct Tree<'a> {
    scratch: &'a Scratch,
    files: u32,
}

type Figures = Vec<(String, f64)>;

impl Tree<'_> {
    fn root(&self) -> PathBuf {
        self.scratch.home().join("mnt")
    }

    /// Each run of ten directories' worth of numbers starts with one for the large directory.
    fn path(&self, number: u32) -> PathBuf {
        match number / FILES_PER_DIRECTORY {
            directory if directory.is_multiple_of(SHARE) => self.root().join(format!("large/file-{number}")),
            directory => self.root().join(format!("{directory}/file-{number}")),
        }
    }

    fn grow(&mut self, files: u32) -> Result<()> {
        for number in self.files..files {
            let path = self.path(number);
            if number.is_multiple_of(FILES_PER_DIRECTORY) {
                check_interruption()?;
                fs::create_dir_all(path.parent().context("a file has no directory")?)?;
            }
            fs::write(path, if number.is_multiple_of(SHARE) { &BLOCK[..] } else { &[] })?;
        }
        self.files = files;
        Ok(File::open(self.root())?.sync_all()?)
    }

    /// The most that the mount, the metadata service and any node have had in memory, in MiB.
    fn peak_memory(&self) -> Result<Figures> {
        let status: serde_json::Value = serde_json::from_str(&self.scratch.run("status --json")?)?;
        let peak = |process: &serde_json::Value| {
            let report = fs::read_to_string(format!("/proc/{}/status", process["pid"])).ok()?;
            Some(
                report
                    .lines()
                    .find_map(|line| line.strip_prefix("VmHWM:"))?
                    .trim_end_matches("kB")
                    .trim()
                    .parse::<f64>()
                    .ok()?
                    / 1024.0,
            )
        };
        let largest_node = status["nodes"].as_array().into_iter().flatten().filter_map(peak).reduce(f64::max);
        let peaks = [
            ("the mount", peak(&status["mounts"][0])),
            ("metadata", peak(&status["meta"])),
            ("a node", largest_node),
        ];
        peaks
            .into_iter()
            .map(|(name, peak)| Ok((format!("peak MiB, {name}"), peak.context("a process has gone")?)))
            .collect()
    }

    fn measure(&self) -> Result<Figures> {
        let mut figures = self.peak_memory()?;
        self.scratch.run("down")?;
        let began = Instant::now();
        self.scratch.run("up mnt --daemon")?;
        figures.push(("seconds to start again".into(), began.elapsed().as_secs_f64()));

        let mut time = |name: &str, operation: &dyn Fn(u32) -> std::io::Result<()>| {
            check_interruption()?;
            let began = Instant::now();
            (0..SAMPLES).try_for_each(operation).with_context(|| format!("cannot {name}"))?;
            File::open(self.root())?.sync_all()?;
            figures.push((format!("µs to {name}"), began.elapsed().as_secs_f64() * 1e6 / f64::from(SAMPLES)));
            anyhow::Ok(())
        };
        // Spread evenly, and each only once, so that no cache in the mount helps the smaller tree.
        let spread = |sample: u32| {
            (u64::from(sample * 997 % SAMPLES) * u64::from(self.files) / u64::from(SAMPLES)) as u32 / SHARE
                * SHARE
        };
        let fresh = |stem: &str, sample| self.root().join(format!("large/{stem}-{sample}"));
        time("stat", &|sample| fs::metadata(self.path(spread(sample) + 1)).map(drop))?;
        time("read 4 KiB", &|sample| fs::read(self.path(spread(sample))).map(drop))?;
        time("create", &|sample| fs::write(fresh("new", sample), BLOCK))?;
        time("rename", &|sample| fs::rename(fresh("new", sample), fresh("renamed", sample)))?;
        time("remove", &|sample| fs::remove_file(fresh("renamed", sample)))?;

        let sparse = File::options()
            .read(true)
            .write(true)
            .create_new(true)
            .open(self.root().join(format!("sparse-{}", self.files)))?;
        let gap = (SPARSE_BYTES / 1000 * u64::from(self.files) / 1000 / u64::from(SAMPLES))
            .next_multiple_of(BLOCK.len() as u64);
        sparse.set_len(gap * u64::from(SAMPLES))?;
        let offset = |sample: u32| u64::from(sample * 997 % SAMPLES) * gap;
        time("write in the sparse file", &|sample| sparse.write_all_at(&BLOCK, offset(sample)))?;
        rustix::fs::fadvise(&sparse, 0, None, rustix::fs::Advice::DontNeed)?;
        time("read in the sparse file", &|sample| {
            sparse.read_exact_at(&mut [0; BLOCK.len()], offset(sample))
        })?;

        let began = Instant::now();
        let listed =
            fs::read_dir(self.root().join("large"))?.try_fold(0, |count, entry| entry.map(|_| count + 1))?;
        ensure!(listed >= self.files / SHARE, "the large directory has only {listed} entries");
        figures.push(("µs to list an entry".into(), began.elapsed().as_secs_f64() * 1e6 / f64::from(listed)));
        Ok(figures)
    }
}

pub fn run(files: u32, etcd_url: Option<String>) -> Result<()> {
    Scratch::with(&etcd_url.map(|url| format!("--meta {url}")).unwrap_or_default(), |scratch| {
        let mut tree = Tree { scratch, files: 0 };
        let mut grow_and_measure = |files: u32| {
            let (began, new) = (Instant::now(), files - tree.files);
            tree.grow(files)?;
            let growth =
                ("µs to make each file".into(), began.elapsed().as_secs_f64() * 1e6 / f64::from(new));
            anyhow::Ok([vec![growth], tree.measure()?].concat())
        };
        say!("raid6 on 6 nodes. A tenth of the files are in one directory, and a tenth hold 4 KiB.");
        let (small, large) = (grow_and_measure(files / 10)?, grow_and_measure(files)?);
        say!("  {:<32}{:>10}{files:>10}{:>8}", "files", files / 10, "ratio");
        for ((name, small), (_, large)) in small.into_iter().zip(large) {
            say!("  {name:<32}{small:>10.1}{large:>10.1}{:>8.2}", large / small);
        }
        Ok(())
    })
}
