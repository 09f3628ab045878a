//! Perceived bandwidth: the bytes that a node has served, over the time that they took.

use std::time::{Duration, Instant};

use stripefs_wire::masking::Masking;

pub const PERIOD: Duration = Duration::from_millis(100);
const NEW_WEIGHT: f64 = 0.8;
const MOST_BYTES_PER_SECOND: f64 = (16_u64 << 30) as f64;
/// How far idleness may raise the figure above the last that was measured.
const MOST_IDLE_GROWTH: f64 = 4.0;

pub struct PerceivedBandwidth {
    most_idle_growth: f64,
    period_began: Instant,
    bytes: u64,
    service: Duration,
    measured: f64,
    value: f64,
}

impl PerceivedBandwidth {
    pub fn new(masking: Masking, now: Instant) -> Self {
        let most_idle_growth = if masking == Masking::Paper { f64::MAX } else { MOST_IDLE_GROWTH };
        Self {
            most_idle_growth,
            period_began: now,
            bytes: 0,
            service: Duration::ZERO,
            measured: 0.0,
            value: 0.0,
        }
    }

    /// Counts a request that has just ended, whether the cache or the disk served it.
    pub fn record(&mut self, bytes: u64, service: Duration, now: Instant) {
        self.end_periods(service < PERIOD, now);
        self.bytes += bytes;
        self.service += service;
    }

    /// Bytes a second, or zero if nothing has been served.
    pub fn get(&mut self, is_idle: bool, now: Instant) -> u64 {
        self.end_periods(is_idle, now);
        self.value as u64
    }

    fn end_periods(&mut self, is_idle: bool, now: Instant) {
        let mut periods = now.saturating_duration_since(self.period_began).div_duration_f64(PERIOD) as u32;
        self.period_began += PERIOD * periods;
        if periods > 0 && self.bytes > 0 {
            let (bytes, service) = (std::mem::take(&mut self.bytes), std::mem::take(&mut self.service));
            let new = (bytes as f64 / service.as_secs_f64()).min(MOST_BYTES_PER_SECOND);
            let old = if self.value == 0.0 { new } else { self.value };
            self.value = NEW_WEIGHT * new + (1.0 - NEW_WEIGHT) * old;
            self.measured = self.value;
            periods -= 1;
        }
        if is_idle && periods > 0 {
            let cap = (self.measured * self.most_idle_growth).min(MOST_BYTES_PER_SECOND);
            self.value = (self.value * 2_f64.powi(periods.min(64) as i32)).min(cap);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_is_smoothed_and_doubles_while_idle_up_to_a_cap() {
        let start = Instant::now();
        let (mut meter, at) =
            (PerceivedBandwidth::new(Masking::Full, start), |n: u32| start + PERIOD * n + PERIOD / 2);
        meter.record(1000, Duration::from_micros(15_625), at(0));
        assert_eq!([meter.get(true, at(0)), meter.get(true, at(1))], [0, 64_000]);
        meter.record(1000, Duration::from_micros(62_500), at(1));
        assert_eq!(meter.get(true, at(2)).div_ceil(100), 256);
        assert_eq!(meter.get(false, at(3)).div_ceil(100), 256);
        assert_eq!([4, 5, 99].map(|period| meter.get(true, at(period)).div_ceil(100)), [512, 1024, 1024]);
    }
}
