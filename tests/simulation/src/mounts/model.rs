//! The reference model: what `docs/semantics.md` lets a file or a tree be.
//!
//! Something that is changed one call at a time is exactly as the last call left it, on every mount. Only
//! changes that were not yet durable can be lost, and only if their mount crashes or reports a loss.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::machines::{Machines, Mount};
use crate::Verdict;

/// Any change is durable by then.
const DURABLE_WITHIN: Duration = Duration::from_secs(5);

pub struct History<T> {
    /// From the last that was durable, to the one that the last call should have left.
    pub versions: Vec<T>,
    /// The mounts with changes that may not be durable, and when each made its last.
    unsynced: Vec<(Arc<Mount>, Instant)>,
    pub began: Instant,
    /// A call has failed, so any of the versions may be the true one.
    pub was_told: bool,
}

impl<T: Clone> History<T> {
    pub fn new(first: T) -> Self {
        Self { versions: vec![first], unsynced: Vec::new(), began: Instant::now(), was_told: false }
    }

    pub fn now(&self) -> &T {
        self.versions.last().expect("there is always one")
    }

    /// Must come before the call, and [`Self::returned`] after it.
    pub fn change(&mut self, mount: &Arc<Mount>, change: impl FnOnce(&mut T)) {
        let mut next = self.now().clone();
        change(&mut next);
        self.versions.push(next);
        self.unsynced.retain(|(other, _)| other.host != mount.host);
        self.unsynced.push((mount.clone(), Instant::now()));
    }

    pub fn returned(&mut self) {
        self.unsynced.last_mut().into_iter().for_each(|(_, when)| *when = Instant::now());
    }

    pub fn synced(&mut self, mount: &Mount) {
        self.forget(|other, _| other.host == mount.host);
    }

    pub fn let_time_pass(&mut self, machines: &Machines) {
        self.forget(|_, when| {
            when.elapsed() >= DURABLE_WITHIN && machines.was_calm(when, when + DURABLE_WITHIN)
        });
    }

    fn forget(&mut self, is_durable: impl Fn(&Mount, Instant) -> bool) {
        if !self.was_told {
            self.unsynced.retain(|(mount, when)| !is_durable(mount, *when));
            if self.unsynced.is_empty() {
                self.versions.drain(..self.versions.len() - 1);
            }
        }
    }

    pub fn unsynced(&self) -> Vec<Arc<Mount>> {
        self.unsynced.iter().map(|(mount, _)| mount.clone()).collect()
    }

    pub fn may_have_lost(&self) -> bool {
        self.was_told || self.unsynced.iter().any(|(mount, _)| mount.has_crashed())
    }
}

/// Bytes that differ from write to write and from piece to piece, and are never zero.
pub fn pattern(tag: u64, length: usize) -> Vec<u8> {
    (0..length as u64).map(|index| 1 + ((tag * 37 + index / 509) % 255) as u8).collect()
}

/// Runs of equal bytes, for a message.
pub fn sketch(bytes: &[u8]) -> String {
    let runs = Vec::from_iter(bytes.chunk_by(u8::eq).map(|run| format!("{}x{}", run[0], run.len())));
    format!("{} bytes [{}]", bytes.len(), runs.join(" "))
}

/// Checks a file that may have lost changes. Unless `is_all_checked`, there may be anything past the durable end.
pub fn check_mixture(versions: &[Vec<u8>], found: &[u8], is_all_checked: bool) -> Verdict {
    let least = versions.iter().map(Vec::len).min().unwrap_or(0);
    if found.len() < least {
        return Err(format!("it has {} of {least} durable bytes", found.len()));
    }
    check_bytes(versions, 0, &found[..if is_all_checked { found.len() } else { least }])
}

pub fn check_bytes(versions: &[Vec<u8>], offset: usize, found: &[u8]) -> Verdict {
    match (offset..)
        .zip(found)
        .find(|(at, byte)| !versions.iter().any(|version| version.get(*at) == Some(byte)))
    {
        Some((at, byte)) => Err(format!("byte {at} is {byte}, which it never was; it has {}", sketch(found))),
        None => Ok(()),
    }
}
