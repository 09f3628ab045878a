//! Real I/O, delayed by the disk model and timed.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use stripefs_cache::{MissCost, PerceivedBandwidth, Request};
use stripefs_kv::disk::{Volume, blocking};
use stripefs_kv::{StorageError, Store};
use stripefs_wire::block::BLOCK_BYTES;
use stripefs_wire::masking::Masking;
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
    pub meter: Mutex<Meter>,
}

/// It sees only how long requests take, never the model.
pub struct Meter {
    pub bandwidth: PerceivedBandwidth,
    pub miss_cost: MissCost,
    waiting: usize,
    /// Those of the waiting that are not syncs.
    transferring: usize,
    /// The later of the last completion and the end of the last idle spell.
    progressed: Instant,
    /// The same, leaving syncs aside.
    transferred: Instant,
    last_end: u64,
}

impl Meter {
    /// How long transfers have waited without one ending.
    pub fn silence(&self) -> Duration {
        if self.transferring > 0 { self.transferred.elapsed() } else { Duration::ZERO }
    }
}

/// Counts a request as waiting for as long as it lives.
struct Timing<'a> {
    meter: &'a Mutex<Meter>,
    /// Moved on by any time spent waiting for the head.
    began: Instant,
    /// Empty for a sync.
    blocks: Range<u64>,
}

impl Drop for Timing<'_> {
    fn drop(&mut self) {
        let (mut meter, now) = (self.meter.lock(), Instant::now());
        let service = now - self.began;
        (meter.waiting, meter.progressed) = (meter.waiting - 1, now);
        if !self.blocks.is_empty() {
            let is_sequential = std::mem::replace(&mut meter.last_end, self.blocks.end) == self.blocks.start;
            let request = Request { blocks: self.blocks.end - self.blocks.start, is_sequential };
            (meter.transferring, meter.transferred) = (meter.transferring - 1, now);
            meter.bandwidth.record(request.blocks * BLOCK_BYTES as u64, service, now.into_std());
            meter.miss_cost.record(request, service, now.into_std());
        }
    }
}

impl Disk {
    pub fn new(
        volume: Arc<dyn Volume>,
        segments: Arc<Segments>,
        profile: DiskProfile,
        masking: Masking,
    ) -> Self {
        let (model, now) = (Mutex::new(DiskModel::new(profile)), Instant::now());
        let meter = Meter {
            bandwidth: PerceivedBandwidth::new(masking, now.into_std()),
            miss_cost: MissCost::default(),
            waiting: 0,
            transferring: 0,
            progressed: now,
            transferred: now,
            last_end: 0,
        };
        Self { volume, segments, model, head: tokio::sync::Mutex::new(()), meter: Mutex::new(meter) }
    }

    pub fn perceived_bandwidth(&self) -> u64 {
        let mut meter = self.meter.lock();
        let is_idle = meter.transferring == 0;
        meter.bandwidth.get(is_idle, Instant::now().into_std())
    }

    /// Why the disk cannot be used just now, if it cannot.
    pub fn trouble(&self) -> Option<String> {
        let now = Instant::now();
        if self.model.lock().active_faults(now).any(|fault| fault.effect == FaultEffect::Error) {
            return Some(DiskError::Modelled.to_string());
        }
        let meter = self.meter.lock();
        let silence = (meter.waiting > 0).then(|| now - meter.progressed)?;
        (silence >= STUCK_AFTER).then(|| format!("the disk has finished nothing for {} s", silence.as_secs()))
    }

    fn time(&self, blocks: Range<u64>) -> Timing<'_> {
        let (mut meter, began) = (self.meter.lock(), Instant::now());
        if meter.waiting == 0 {
            meter.progressed = began;
        }
        if meter.transferring == 0 {
            meter.transferred = began;
        }
        meter.waiting += 1;
        meter.transferring += usize::from(!blocks.is_empty());
        Timing { meter: &self.meter, began, blocks }
    }

    async fn delay(&self, blocks: Range<u64>, timing: &mut Timing<'_>) -> Result<(), DiskError> {
        let mut arrived = Instant::now();
        if self.model.lock().is_transparent(arrived) {
            return Ok(());
        }
        let _head = self.head.lock().await;
        timing.began += arrived.elapsed();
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
        let mut timing = self.time(blocks.clone());
        self.delay(blocks.clone(), &mut timing).await?;
        let length = (blocks.end - blocks.start) as usize * BLOCK_BYTES;
        if let Some(bytes) = self.segments.read_if_cached(blocks.start, length) {
            return Ok(bytes.into());
        }
        let (segments, mut bytes) = (self.segments.clone(), vec![0; length]);
        Ok(blocking(&*self.volume, move || segments.read(blocks.start, &mut bytes).map(|()| bytes.into()))
            .await?)
    }

    /// Writes each piece at its address.
    pub async fn write(&self, pieces: BTreeMap<u64, Bytes>) -> Result<(), DiskError> {
        let total_bytes: usize = pieces.values().map(Bytes::len).sum();
        let first = pieces.keys().next().copied().unwrap_or(0);
        let mut timing = self.time(first..first + (total_bytes / BLOCK_BYTES) as u64);
        for (address, bytes) in &pieces {
            self.delay(*address..address + (bytes.len() / BLOCK_BYTES) as u64, &mut timing).await?;
        }
        let segments = self.segments.clone();
        let job = move || pieces.iter().try_for_each(|(address, bytes)| segments.write(*address, bytes));
        Ok(if total_bytes <= INLINE_WRITE_BYTES { job() } else { blocking(&*self.volume, job).await }?)
    }

    pub async fn sync(&self, store: &Arc<Store>) -> Result<(), DiskError> {
        let mut timing = self.time(0..0);
        self.delay(0..0, &mut timing).await?;
        let segments = self.segments.clone();
        Ok(store.sync(move || segments.sync()).await?)
    }
}
