//! When a read has waited long enough to try other nodes too. Pure: it takes the time as an argument.

use std::time::Duration;

use tokio::time::Instant;

const LEAST_DELAY: Duration = Duration::from_millis(10);
/// The delay is this many times the longest that an unhedged read has lately taken.
const DELAY_FACTOR: f64 = 1.5;
const HALF_LIFE: Duration = Duration::from_secs(1);
/// Hedges may add this share to the reads, and may be saved up to the burst.
const SHARE: f64 = 0.02;
const BURST: f64 = 32.0;

pub(crate) struct Hedges {
    longest: (Duration, Instant),
    budget: f64,
    pub count: u64,
}

impl Hedges {
    pub fn new(now: Instant) -> Self {
        Self { longest: (Duration::ZERO, now), budget: BURST, count: 0 }
    }

    fn longest(&self, now: Instant) -> Duration {
        let (latency, when) = self.longest;
        latency.mul_f64(0.5_f64.powf((now - when).div_duration_f64(HALF_LIFE)))
    }

    pub fn delay(&self, now: Instant) -> Duration {
        self.longest(now).mul_f64(DELAY_FACTOR).max(LEAST_DELAY)
    }

    /// Notes a read that its first nodes answered.
    pub fn note(&mut self, latency: Duration, now: Instant) {
        self.budget = (self.budget + SHARE).min(BURST);
        if latency > self.longest(now) {
            self.longest = (latency, now);
        }
    }

    pub fn spend(&mut self) -> bool {
        let can_afford = self.budget >= 1.0;
        self.budget -= f64::from(can_afford);
        can_afford
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hedges_wait_out_usual_latencies_and_keep_to_their_budget() {
        let now = Instant::now();
        let mut hedges = Hedges::new(now);
        assert_eq!((0..100).filter(|_| hedges.spend()).count(), 32);
        (0..125).for_each(|_| hedges.note(Duration::from_millis(80), now));
        assert_eq!((0..100).filter(|_| hedges.spend()).count(), 2);
        assert_eq!([0, 1, 9].map(|n| hedges.delay(now + HALF_LIFE * n).as_millis()), [120, 60, 10]);
    }
}
