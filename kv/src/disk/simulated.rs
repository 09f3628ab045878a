//! A disk in memory that can lose power, dropping or tearing whatever was not synced.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;

use super::{Device, Volume};

const SECTOR_BYTES: usize = 512;
const DISK_BYTES: u64 = 1 << 40;

/// One power-on's view of the disk. After [`Self::lose_power`] everything on it fails.
#[derive(Clone, Debug)]
pub struct SimulatedVolume {
    disk: Arc<Mutex<Disk>>,
    power_cycle: u64,
}

#[derive(Debug)]
struct Disk {
    random: fastrand::Rng,
    power_cycle: u64,
    is_instant: bool,
    is_full: bool,
    /// Power fails once this many more writes and syncs have begun.
    steps_left: Option<u64>,
    files: BTreeMap<String, Contents>,
}

#[derive(Debug, Default)]
struct Contents {
    bytes: Vec<u8>,
    synced_size: usize,
    /// What each sector written since the last sync has held before.
    earlier: BTreeMap<usize, Vec<Vec<u8>>>,
}

impl SimulatedVolume {
    pub fn new(seed: u64) -> Self {
        let random = fastrand::Rng::with_seed(seed);
        let disk = Disk {
            random,
            power_cycle: 0,
            is_instant: false,
            is_full: false,
            steps_left: None,
            files: BTreeMap::new(),
        };
        Self { disk: Arc::new(Mutex::new(disk)), power_cycle: 0 }
    }

    /// A disk that adds no delays of its own, for use under a disk model.
    pub fn instant() -> Self {
        let volume = Self::new(0);
        volume.disk.lock().is_instant = true;
        volume
    }

    /// Another disk with all that has been written to this one, as a copy of its files would have.
    pub fn copy(&self) -> Self {
        let (disk, copy) = (self.disk.lock(), Self::new(0));
        let synced = |Contents { bytes, .. }: &Contents| Contents {
            bytes: bytes.clone(),
            synced_size: bytes.len(),
            earlier: BTreeMap::new(),
        };
        {
            let mut copy = copy.disk.lock();
            (copy.random, copy.is_instant) = (disk.random.clone(), disk.is_instant);
            copy.files = disk.files.iter().map(|(name, file)| (name.clone(), synced(file))).collect();
        }
        copy
    }

    /// While full, it shows no free space.
    pub fn set_full(&self, is_full: bool) {
        self.disk.lock().is_full = is_full;
    }

    /// Makes the disk stop in the middle of whatever is using it.
    pub fn stop_after(&self, steps: u64) {
        self.disk.lock().steps_left = Some(steps);
    }

    /// Leaves each unsynced sector as any one of its versions, and returns the disk powered on again.
    pub fn lose_power(&self) -> Self {
        let restarted = self.kill_process();
        let Disk { random, files, .. } = &mut *self.disk.lock();
        let keep_percent = [0, 50, 90, 100][random.usize(..4)];
        for file in files.values_mut() {
            for (sector, versions) in std::mem::take(&mut file.earlier) {
                if random.u8(..100) >= keep_percent {
                    let version = &versions[random.usize(..versions.len())];
                    let held = file.bytes.iter_mut().skip(sector * SECTOR_BYTES);
                    held.zip(version).for_each(|(byte, old)| *byte = *old);
                }
            }
            if random.u8(..100) >= keep_percent {
                file.bytes.resize(file.synced_size, 0);
            }
            file.synced_size = file.bytes.len();
        }
        restarted
    }

    /// Ends the process alone: what it wrote stays in the host's cache, still unsynced.
    pub fn kill_process(&self) -> Self {
        let mut disk = self.disk.lock();
        disk.power_cycle += 1;
        disk.steps_left = None;
        Self { disk: self.disk.clone(), power_cycle: disk.power_cycle }
    }

    fn powered(&self, is_step: bool) -> io::Result<parking_lot::MutexGuard<'_, Disk>> {
        let mut disk = self.disk.lock();
        if disk.power_cycle != self.power_cycle || disk.steps_left == Some(0) {
            return Err(io::Error::other("the disk has no power"));
        }
        if let Some(steps) = disk.steps_left.as_mut().filter(|_| is_step) {
            *steps -= 1;
        }
        Ok(disk)
    }

    fn file(&self, name: &str) -> Arc<dyn Device> {
        Arc::new(SimulatedFile { volume: self.clone(), name: name.into() })
    }
}

impl Volume for SimulatedVolume {
    fn open(&self, name: &str) -> io::Result<Option<Arc<dyn Device>>> {
        Ok(self.powered(false)?.files.contains_key(name).then(|| self.file(name)))
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn Device>> {
        self.powered(true)?.files.insert(name.into(), Contents::default());
        Ok(self.file(name))
    }

    fn free_bytes(&self) -> io::Result<u64> {
        self.powered(false).map(|disk| if disk.is_full { 0 } else { DISK_BYTES })
    }

    fn total_bytes(&self) -> io::Result<u64> {
        self.powered(false).map(|_| DISK_BYTES)
    }

    fn start(&self, job: Box<dyn FnOnce() + Send>) -> BoxFuture<'static, ()> {
        let mut disk = self.disk.lock();
        let delay = (!disk.is_instant).then(|| Duration::from_millis(disk.random.u64(..4)));
        let task = tokio::spawn(async move {
            if let Some(delay) = delay {
                tokio::time::sleep(delay).await;
            }
            job();
        });
        task.map(drop).boxed()
    }
}

#[derive(Debug)]
struct SimulatedFile {
    volume: SimulatedVolume,
    name: String,
}

impl SimulatedFile {
    fn with<T>(&self, is_step: bool, action: impl FnOnce(&mut Contents) -> T) -> io::Result<T> {
        Ok(action(self.volume.powered(is_step)?.files.entry(self.name.clone()).or_default()))
    }
}

impl Device for SimulatedFile {
    fn size(&self) -> io::Result<u64> {
        self.with(false, |file| file.bytes.len() as u64)
    }

    fn resize(&self, bytes: u64) -> io::Result<()> {
        self.with(true, |file| {
            file.bytes.resize(bytes as usize, 0);
            file.synced_size = file.synced_size.min(bytes as usize);
        })
    }

    fn read_at(&self, offset: u64, into: &mut [u8]) -> io::Result<()> {
        let range = offset as usize..offset as usize + into.len();
        let copied =
            self.with(false, |file| file.bytes.get(range).map(|bytes| into.copy_from_slice(bytes)))?;
        copied.ok_or(io::ErrorKind::UnexpectedEof.into())
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let (start, end) = (offset as usize, offset as usize + bytes.len());
        self.with(true, |file| {
            file.bytes.resize(file.bytes.len().max(end), 0);
            for sector in start / SECTOR_BYTES..end.div_ceil(SECTOR_BYTES) {
                let held =
                    &file.bytes[sector * SECTOR_BYTES..file.bytes.len().min((sector + 1) * SECTOR_BYTES)];
                file.earlier.entry(sector).or_default().push(held.to_vec());
            }
            file.bytes[start..end].copy_from_slice(bytes);
        })
    }

    fn sync(&self) -> io::Result<()> {
        self.with(true, |file| {
            file.earlier.clear();
            file.synced_size = file.bytes.len();
        })
    }

    fn trim(&self, offset: u64, bytes: u64) -> io::Result<()> {
        let held_bytes = self.size()?.saturating_sub(offset).min(bytes);
        self.write_at(offset.min(self.size()?), &vec![0; held_bytes as usize])
    }
}
