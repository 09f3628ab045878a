//! The service times of the paper's table 1.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

/// For each message that a host or the lock server sends or receives.
const HANDLING: Duration = Duration::from_micros(750);
const NETWORK_NANOS_PER_BYTE: u64 = 100;
const DISK_NANOS_PER_BYTE: u64 = 60;

/// About normally distributed, in milliseconds.
pub fn normal(random: &mut fastrand::Rng, mean: f64, variance: f64) -> Duration {
    let deviations = (0..12).map(|_| random.f64()).sum::<f64>() - 6.0;
    Duration::from_secs_f64((mean + deviations * variance.sqrt()).max(0.0) / 1000.0)
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Party {
    Host(usize),
    LockServer,
    Device,
}

/// Serves one thing at a time, in order.
struct Queue(Mutex<Instant>);

impl Queue {
    fn finish(&self, work: Duration) -> Instant {
        let mut free_at = self.0.lock();
        *free_at = Instant::now().max(*free_at) + work;
        *free_at
    }
}

pub struct Timing {
    random: Mutex<fastrand::Rng>,
    hosts: Vec<Queue>,
    lock_server: Queue,
    disks: Vec<Queue>,
    pub messages: AtomicU64,
}

impl Timing {
    pub fn new(hosts: usize, devices: usize) -> Self {
        let queue = || Queue(Mutex::new(Instant::now()));
        let queues = |count| (0..count).map(|_| queue()).collect();
        Self {
            random: Mutex::new(fastrand::Rng::with_seed(0)),
            hosts: queues(hosts),
            lock_server: queue(),
            disks: queues(devices),
            messages: AtomicU64::new(0),
        }
    }

    fn handle(&self, party: Party) -> Instant {
        match party {
            Party::Host(host) => self.hosts[host].finish(HANDLING),
            Party::LockServer => self.lock_server.finish(HANDLING),
            Party::Device => Instant::now(),
        }
    }

    pub async fn send(&self, from: Party, to: Party, bytes: u64) {
        self.messages.fetch_add(1, Ordering::Relaxed);
        let overhead_nanos = self.random.lock().u64(1_000_000..=2_000_000);
        sleep_until(
            self.handle(from) + Duration::from_nanos(overhead_nanos + bytes * NETWORK_NANOS_PER_BYTE),
        )
        .await;
        sleep_until(self.handle(to)).await;
    }

    pub async fn access_disk(&self, device: usize, bytes: u64) {
        if bytes > 0 {
            let positioning = normal(&mut self.random.lock(), 8.0, 1.0);
            sleep_until(
                self.disks[device].finish(positioning + Duration::from_nanos(bytes * DISK_NANOS_PER_BYTE)),
            )
            .await;
        }
    }
}
