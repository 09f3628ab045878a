//! Real I/O, delayed by the disk model and timed.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use stripefs_kv::disk::{Volume, blocking};
use stripefs_kv::{StorageError, Store};
use stripefs_wire::block::BLOCK_BYTES;
use stripefs_wire::node::FaultEffect;
use tokio::time::{Instant, sleep, sleep_until};

use crate::disk_model::{DiskModel, DiskProfile, Service};
use crate::store::Segments;

/// Up to this size, a write into the host's cache is quicker than handing it to another thread.
const INLINE_WRITE_BYTES: usize = 4 * BLOCK_BYTES;
/// Timers tick in milliseconds. A shorter wait is skipped here and made up by the next request.
const SHORTEST_WAIT: Duration = Duration::from_micros(500);
const FAULT_POLL: Duration = Duration::from_millis(50);
/// A disk that has finished nothing for this long, with work waiting, is reported as stuck.
const STUCK_AFTER: Duration = Duration::from_secs(8);

#[derive(Debug, thiserror::Error)]
pub enum DiskError {
    #[error("the disk model is failing every request")]
    Modelled,
    #[error(transparent)]
    Real(#[from] StorageError),
}

pub struct Disk {
    volume: Arc<dyn Volume>,
    pub segments: Arc<Segments>,
    pub model: Mutex<DiskModel>,
    /// The modelled head, which serves one request at a time in order of arrival.
    head: tokio::sync::Mutex<()>,
    meter: Mutex<Meter>,
}

#[derive(Default)]
struct Meter {
    /// Sums in which older requests count for less and less.
    bytes: f64,
    busy_seconds: f64,
    waiting: usize,
    /// The later of the last completion and the end of the last idle spell.
    progressed: Option<Instant>,
}

/// Counts a request as waiting for as long as it lives.
struct Timing<'a> {
    meter: &'a Mutex<Meter>,
    bytes: u64,
}

impl Drop for Timing<'_> {
    fn drop(&mut self) {
        const KEPT: f64 = 0.95;
        let (mut meter, now) = (self.meter.lock(), Instant::now());
        meter.waiting -= 1;
        let busy = meter.progressed.replace(now).map_or(Duration::ZERO, |since| now - since);
        if self.bytes > 0 {
            meter.bytes = meter.bytes * KEPT + self.bytes as f64;
            meter.busy_seconds = meter.busy_seconds * KEPT + busy.as_secs_f64();
        }
    }
}

impl Disk {
    pub fn new(volume: Arc<dyn Volume>, segments: Segments, profile: DiskProfile) -> Self {
        let (segments, model) = (Arc::new(segments), Mutex::new(DiskModel::new(profile)));
        Self { volume, segments, model, head: tokio::sync::Mutex::new(()), meter: Mutex::default() }
    }

    /// Bytes per second of busy time, or 0 before the first request.
    pub fn perceived_bandwidth(&self) -> u64 {
        let meter = self.meter.lock();
        (meter.bytes / meter.busy_seconds.max(1e-6)) as u64
    }

    /// Why the disk cannot be used just now, if it cannot.
    pub fn trouble(&self) -> Option<String> {
        let now = Instant::now();
        if self.model.lock().active_faults(now).any(|fault| fault.effect == FaultEffect::Error) {
            return Some(DiskError::Modelled.to_string());
        }
        let meter = self.meter.lock();
        let silence = meter.progressed.filter(|_| meter.waiting > 0).map(|since| now - since)?;
        (silence >= STUCK_AFTER).then(|| format!("the disk has finished nothing for {} s", silence.as_secs()))
    }

    fn time(&self, blocks: u64) -> Timing<'_> {
        let mut meter = self.meter.lock();
        if meter.waiting == 0 {
            meter.progressed = Some(Instant::now());
        }
        meter.waiting += 1;
        Timing { meter: &self.meter, bytes: blocks * BLOCK_BYTES as u64 }
    }

    async fn delay(&self, blocks: Range<u64>) -> Result<(), DiskError> {
        let mut arrived = Instant::now();
        if self.model.lock().is_transparent(arrived) {
            return Ok(());
        }
        let _head = self.head.lock().await;
        let done = loop {
            let service =
                self.model.lock().serve(blocks.start, blocks.end - blocks.start, arrived, Instant::now());
            match service {
                Service::DoneAt(done) => break done,
                Service::Fails => return Err(DiskError::Modelled),
                Service::Stalled => sleep(FAULT_POLL).await,
            }
            arrived = Instant::now();
        };
        let is_faulty = || self.model.lock().active_faults(Instant::now()).next().is_some();
        let was_faulty = is_faulty();
        while done > Instant::now() + SHORTEST_WAIT {
            sleep_until(done.min(Instant::now() + FAULT_POLL)).await;
            if was_faulty && !is_faulty() {
                self.model.lock().cut_short(Instant::now());
                break;
            }
        }
        Ok(())
    }

    pub async fn read(&self, blocks: Range<u64>) -> Result<Bytes, DiskError> {
        let _timing = self.time(blocks.end - blocks.start);
        self.delay(blocks.clone()).await?;
        let mut bytes = vec![0; (blocks.end - blocks.start) as usize * BLOCK_BYTES];
        if self.segments.read_if_cached(blocks.start, &mut bytes) {
            return Ok(bytes.into());
        }
        let segments = self.segments.clone();
        Ok(blocking(&*self.volume, move || segments.read(blocks.start, &mut bytes).map(|()| bytes.into()))
            .await?)
    }

    /// Writes each piece at its address.
    pub async fn write(&self, pieces: BTreeMap<u64, Bytes>) -> Result<(), DiskError> {
        let total_bytes: usize = pieces.values().map(Bytes::len).sum();
        let _timing = self.time((total_bytes / BLOCK_BYTES) as u64);
        for (address, bytes) in &pieces {
            self.delay(*address..address + (bytes.len() / BLOCK_BYTES) as u64).await?;
        }
        let segments = self.segments.clone();
        let job = move || pieces.iter().try_for_each(|(address, bytes)| segments.write(*address, bytes));
        Ok(if total_bytes <= INLINE_WRITE_BYTES { job() } else { blocking(&*self.volume, job).await }?)
    }

    pub async fn sync(&self, store: &Arc<Store>) -> Result<(), DiskError> {
        let _timing = self.time(0);
        self.delay(0..0).await?;
        let segments = self.segments.clone();
        Ok(store.sync(move || segments.sync()).await?)
    }
}
