//! Between attempts: getting a map to act on, waiting for a better one, and giving up in time.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use stripefs_wire::Epoch;
use tokio::time::{Instant, sleep, timeout};

use crate::failure::Failure;
use crate::file::File;
use crate::session::{Lease, Session};
use crate::stripe::Stripe;
use crate::{Error, Result};

/// Without news of the map, how soon to look again: a suspicion may have lapsed.
const NEWS_PATIENCE: Duration = Duration::from_millis(250);

pub(crate) struct Retries {
    session: Arc<Session>,
    /// When a call first found too many nodes down under this epoch.
    outage: Mutex<Option<(Epoch, Instant)>>,
}

impl Retries {
    pub fn new(session: Arc<Session>) -> Self {
        Self { session, outage: Mutex::default() }
    }

    pub fn deadline(&self) -> Instant {
        Instant::now() + self.session.patience
    }

    pub fn begin(&self) -> Retry<'_> {
        self.until(self.deadline())
    }

    pub fn until(&self, deadline: Instant) -> Retry<'_> {
        Retry { retries: self, deadline, attempts: 0 }
    }
}

/// The attempts of one call.
pub(crate) struct Retry<'a> {
    retries: &'a Retries,
    pub deadline: Instant,
    attempts: u32,
}

impl Retry<'_> {
    /// A map under which `file` may be used.
    pub async fn lease_for(&self, file: &File) -> Result<Arc<Lease>> {
        let mut lease = self.retries.session.lease(self.deadline).await?;
        if file.slots(&lease.map).is_none() {
            // The file's group may be newer than our map.
            let newer = self.retries.session.lease_where(|lease| file.slots(&lease.map).is_some());
            lease = tokio::time::timeout_at(self.deadline, newer).await.unwrap_or(lease);
        }
        if file.session.is_some_and(|session| session != lease.session) {
            Err(Error::Fenced)
        } else {
            Ok(lease)
        }
    }

    pub async fn stripe(&self, file: &File, row: u64) -> Result<Stripe> {
        Stripe::new(self.lease_for(file).await?, file, row)
    }

    pub fn check_deadline(&self) -> Result<()> {
        if Instant::now() < self.deadline { Ok(()) } else { Err(Error::Unavailable) }
    }

    /// Waits a moment for a newer map than `lease` has.
    pub async fn await_news(&self, lease: &Lease) -> Result<()> {
        self.check_deadline()?;
        let _newer_or_not = timeout(
            NEWS_PATIENCE,
            self.retries.session.lease_where(|newer| newer.map.epoch > lease.map.epoch),
        )
        .await;
        Ok(())
    }

    /// As [`Self::await_news`], when the map has too many nodes down. One outage uses up the patience
    /// of all calls, so that a program is not made to wait again for each of its files.
    pub async fn await_nodes(&self, lease: &Lease) -> Result<()> {
        let began = {
            let outage = &mut *self.retries.outage.lock();
            outage.take_if(|(epoch, _)| *epoch != lease.map.epoch);
            outage.get_or_insert((lease.map.epoch, Instant::now())).1
        };
        if began.elapsed() >= self.retries.session.patience {
            Err(Error::Unavailable)
        } else {
            self.await_news(lease).await
        }
    }

    /// Deals with the failures that need no look at the blocks.
    pub async fn pause(&mut self, lease: &Lease, failures: &[Failure]) -> Result<()> {
        if let Some(Failure::Fatal(error)) =
            failures.iter().find(|failure| matches!(failure, Failure::Fatal(_)))
        {
            return Err(error.clone());
        }
        self.attempts += 1;
        // An attempt that used up the time finding a failed node has earned one more.
        if self.attempts > 1 {
            self.check_deadline()?;
        }
        if failures.iter().any(|failure| matches!(failure, Failure::OldEpoch(_))) {
            self.await_news(lease).await?;
        } else if self.attempts > 2 {
            // The low digits of the clock differ between clients, which keeps them out of step.
            let longest_micros = 500 << self.attempts.min(8);
            sleep(Duration::from_micros(
                self.retries.session.clock.unix_nanos().wrapping_mul(0x9e37_79b9) % longest_micros,
            ))
            .await;
        }
        Ok(())
    }
}
