//! How long a disk with one head would take. Pure: the node does the waiting.

use std::time::Duration;

use stripefs_wire::block::BLOCK_BYTES;
use stripefs_wire::node::{Fault, FaultEffect};
use tokio::time::Instant;

const MAX_FAULTS: usize = 64;
/// Keeps absurd settings from overflowing a clock.
const LONGEST_SECONDS: f64 = 365.0 * 86_400.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DiskProfile {
    pub bytes_per_second: u64,
    pub seek: Duration,
    /// One turn. A request that is not sequential waits half of it.
    pub rotation: Duration,
}

impl DiskProfile {
    /// Adds no delay.
    pub const NONE: Self =
        Self { bytes_per_second: u64::MAX, seek: Duration::ZERO, rotation: Duration::ZERO };
    pub const HDD: Self = Self {
        bytes_per_second: 150 << 20,
        seek: Duration::from_millis(8),
        rotation: Duration::from_micros(8333),
    };
    pub const SSD: Self =
        Self { bytes_per_second: 500 << 20, seek: Duration::from_micros(80), rotation: Duration::ZERO };
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Service {
    DoneAt(Instant),
    /// Ask again later.
    Stalled,
    Fails,
}

pub struct DiskModel {
    profile: DiskProfile,
    /// With the time at which each was added.
    schedule: Vec<(Instant, Fault)>,
    head: u64,
    free_at: Option<Instant>,
}

impl DiskModel {
    pub fn new(profile: DiskProfile) -> Self {
        Self { profile, schedule: Vec::new(), head: 0, free_at: None }
    }

    pub fn add_fault(&mut self, fault: Fault, now: Instant) -> Result<(), &'static str> {
        self.schedule.retain(|(added, fault)| !has_ended(fault, now - *added));
        match fault.effect {
            FaultEffect::Factor(factor) if !(1.0..=1e6).contains(&factor) => {
                Err("the factor must be from 1 to 1000000")
            }
            FaultEffect::Bandwidth { bytes_per_second: 0 } => Err("the bandwidth must be above zero"),
            _ if self.schedule.len() >= MAX_FAULTS => Err("too many faults are scheduled; clear them first"),
            _ => {
                self.schedule.push((now, fault));
                Ok(())
            }
        }
    }

    pub fn clear_faults(&mut self) {
        self.schedule.clear();
    }

    pub fn active_faults(&self, now: Instant) -> impl Iterator<Item = Fault> {
        let is_active = move |(added, fault): &&(Instant, Fault)| {
            now - *added >= fault.after && !has_ended(fault, now - *added)
        };
        self.schedule.iter().filter(is_active).map(|(_, fault)| *fault)
    }

    pub fn is_transparent(&self, now: Instant) -> bool {
        self.profile == DiskProfile::NONE && self.active_faults(now).next().is_none()
    }

    /// Serves `blocks` blocks at `address`, for a request that has waited since `arrived`.
    pub fn serve(&mut self, address: u64, blocks: u64, arrived: Instant, now: Instant) -> Service {
        let (mut profile, mut factor) = (self.profile, 1.0);
        for fault in self.active_faults(now) {
            match fault.effect {
                FaultEffect::Factor(newest) => factor = newest,
                FaultEffect::Bandwidth { bytes_per_second } => profile.bytes_per_second = bytes_per_second,
                FaultEffect::Seek(seek) => profile.seek = seek,
                FaultEffect::Stall => return Service::Stalled,
                FaultEffect::Error => return Service::Fails,
            }
        }
        if profile == DiskProfile::NONE && factor > 1.0 {
            // No delay times any factor would be no fault at all.
            profile = DiskProfile::SSD;
        }
        let passing = |blocks: u64| blocks as f64 * BLOCK_BYTES as f64 / profile.bytes_per_second as f64;
        let jumping = profile.seek.as_secs_f64() + profile.rotation.as_secs_f64() / 2.0;
        // Letting a short gap pass under the head beats a seek.
        let positioning = address.checked_sub(self.head).map_or(jumping, |gap| passing(gap).min(jumping));
        let seconds = if blocks == 0 { 0.0 } else { (positioning + passing(blocks)) * factor };

        // Counting from when the disk fell free keeps the timers' lateness from adding up.
        let start = self.free_at.map_or(arrived, |free_at| free_at.max(arrived));
        let done = start + Duration::from_secs_f64(seconds.min(LONGEST_SECONDS));
        if blocks > 0 {
            self.head = address + blocks;
        }
        self.free_at = Some(done);
        Service::DoneAt(done)
    }

    /// Ends the request being served, whose fault has been cleared.
    pub fn cut_short(&mut self, now: Instant) {
        self.free_at = Some(now);
    }
}

fn has_ended(fault: &Fault, age: Duration) -> bool {
    fault.lasting.is_some_and(|lasting| age >= fault.after.saturating_add(lasting))
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Duration = Duration::from_millis(1);
    /// One block a millisecond.
    const PROFILE: DiskProfile = DiskProfile {
        bytes_per_second: 4_096_000,
        seek: Duration::from_millis(8),
        rotation: Duration::from_millis(4),
    };

    fn millis(model: &mut DiskModel, address: u64, blocks: u64, now: Instant) -> u128 {
        let Service::DoneAt(done) = model.serve(address, blocks, now, now) else { panic!("not served") };
        ((done - now).as_micros() + 500) / 1000
    }

    #[test]
    fn only_a_jump_pays_for_seek_and_rotation_and_requests_queue() {
        let (mut model, now) = (DiskModel::new(PROFILE), Instant::now());
        let done = [(1000, 2), (1002, 1), (1005, 1), (0, 1)]
            .map(|(address, blocks)| millis(&mut model, address, blocks, now));
        assert_eq!(done, [12, 13, 16, 27]);
    }

    #[test]
    fn a_fault_starts_and_ends_on_schedule() {
        let (mut model, start) = (DiskModel::new(PROFILE), Instant::now());
        let fault = Fault { effect: FaultEffect::Factor(10.0), after: 100 * MS, lasting: Some(100 * MS) };
        model.add_fault(fault, start).unwrap();
        assert_eq!(
            [0, 1, 2].map(|step| millis(&mut model, step.into(), 1, start + step * 100 * MS)),
            [1, 10, 1]
        );
        assert!(model.add_fault(Fault { effect: FaultEffect::Factor(f64::NAN), ..fault }, start).is_err());
    }
}
