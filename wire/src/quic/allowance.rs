//! The memory that the holder of one certificate may take at a server, over all its connections.

use std::collections::HashMap;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Weak};

use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};

use crate::Serial;

/// Each is more than a node's credits allow, so an honest client never waits for either.
const REQUEST_BYTES: usize = 64 << 20;
const UNSENT_REPLY_BYTES: usize = 64 << 20;
const CONNECTIONS: usize = 128;
/// Only this many get a wide flow-control window.
const WIDE_CONNECTIONS: usize = 8;

pub(super) struct Allowance {
    pub request_bytes: Semaphore,
    unsent_bytes: AtomicUsize,
    sent: Notify,
    connections: Arc<Semaphore>,
    wide_connections: Arc<Semaphore>,
}

#[derive(Default)]
pub(super) struct Allowances(HashMap<Serial, Weak<Allowance>>);

/// One connection's part in an allowance.
pub(super) struct Seat {
    pub allowance: Arc<Allowance>,
    pub wide: Option<OwnedSemaphorePermit>,
    _connection: OwnedSemaphorePermit,
}

/// Counts a reply for as long as it lives.
pub(super) struct Unsent<'a>(&'a Allowance, usize);

impl Drop for Unsent<'_> {
    fn drop(&mut self) {
        if self.0.unsent_bytes.fetch_sub(self.1, Ordering::SeqCst) >= UNSENT_REPLY_BYTES {
            self.0.sent.notify_waiters();
        }
    }
}

impl Allowances {
    /// `None` if the certificate has all the connections that it may.
    pub fn seat(&mut self, certificate: Serial) -> Option<Seat> {
        let allowance = self.0.get(&certificate).and_then(Weak::upgrade).unwrap_or_else(|| {
            let allowance = Arc::new(Allowance {
                request_bytes: Semaphore::new(REQUEST_BYTES),
                unsent_bytes: AtomicUsize::new(0),
                sent: Notify::new(),
                connections: Arc::new(Semaphore::new(CONNECTIONS)),
                wide_connections: Arc::new(Semaphore::new(WIDE_CONNECTIONS)),
            });
            self.0.retain(|_, other| other.strong_count() > 0);
            self.0.insert(certificate, Arc::downgrade(&allowance));
            allowance
        });
        Some(Seat {
            _connection: allowance.connections.clone().try_acquire_owned().ok()?,
            wide: allowance.wide_connections.clone().try_acquire_owned().ok(),
            allowance,
        })
    }
}

impl Allowance {
    /// Holds back a caller that does not take its replies.
    pub async fn await_reply_room(&self) {
        loop {
            let sent = self.sent.notified();
            if self.unsent_bytes.load(Ordering::SeqCst) < UNSENT_REPLY_BYTES {
                return;
            }
            sent.await;
        }
    }

    pub fn count_unsent(&self, bytes: usize) -> Unsent<'_> {
        self.unsent_bytes.fetch_add(bytes, Ordering::SeqCst);
        Unsent(self, bytes)
    }
}
