//! Putting the pieces of a large append back in order.
//!
//! The kernel runs one append to a file at a time, but may send all its pieces at once. Their offsets
//! follow on from its own size of the file, which is all that tells the first from the rest.

use std::collections::BTreeSet;
use std::ops::Range;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

use super::size::KernelSize;
use crate::error::{Error, Result};

/// How long a piece waits for an earlier one to arrive: if there may be none, and if there must be one.
const SHORT_PATIENCE: Duration = Duration::from_millis(20);
const LONG_PATIENCE: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Appends {
    state: Mutex<State>,
    moved_on: Notify,
}

#[derive(Default)]
struct State {
    is_busy: bool,
    waiting: BTreeSet<u64>,
    /// Where the last piece ended, and why it failed if it did.
    last: Option<(u64, Option<Error>)>,
}

/// A piece's turn. Unless it is told otherwise, the piece counts as not taken.
pub struct Turn<'a> {
    appends: &'a Appends,
    end: u64,
}

impl State {
    fn is_free_for(&self, offset: u64) -> bool {
        !self.is_busy && self.waiting.first().is_none_or(|first| *first >= offset)
    }

    fn is_expected(&self, offset: u64, size: KernelSize) -> bool {
        offset == size.likely
            || offset <= size.least && matches!(self.last, Some((end, None)) if end == offset)
    }
}

impl Appends {
    pub fn turn_now(&self, piece: &Range<u64>, size: KernelSize) -> Option<Turn<'_>> {
        let state = &mut *self.state.lock();
        (state.is_free_for(piece.start) && state.is_expected(piece.start, size))
            .then(|| self.begin(state, piece))
    }

    /// Keeps later pieces behind a write while it is found out whether that is an append.
    pub async fn hold_place<T>(&self, offset: u64, finding_out: impl Future<Output = T>) -> T {
        self.state.lock().waiting.insert(offset);
        let found = finding_out.await;
        self.state.lock().waiting.remove(&offset);
        self.moved_on.notify_waiters();
        found
    }

    /// Fails if an earlier piece has, since this one would take its place.
    pub async fn turn(&self, piece: &Range<u64>, size: impl Fn() -> KernelSize) -> Result<Turn<'_>> {
        self.state.lock().waiting.insert(piece.start);
        let mut free_since = None;
        loop {
            let (moved_on, size) = (self.moved_on.notified(), size());
            let deadline = {
                let state = &mut *self.state.lock();
                free_since = state.is_free_for(piece.start).then(|| free_since.unwrap_or(Instant::now()));
                let patience = if piece.start > size.most { LONG_PATIENCE } else { SHORT_PATIENCE };
                if let Some(since) = free_since {
                    if let Some((end, Some(error))) = &mut state.last
                        && *end == piece.start
                        && piece.start != size.likely
                    {
                        *end = piece.end;
                        state.waiting.remove(&piece.start);
                        self.moved_on.notify_waiters();
                        return Err(error.clone());
                    } else if state.is_expected(piece.start, size) || since.elapsed() >= patience {
                        return Ok(self.begin(state, piece));
                    }
                }
                free_since.unwrap_or(Instant::now()) + patience
            };
            let _moved_or_due = timeout_at(deadline, moved_on).await;
        }
    }

    fn begin(&self, state: &mut State, piece: &Range<u64>) -> Turn<'_> {
        state.waiting.remove(&piece.start);
        state.is_busy = true;
        Turn { appends: self, end: piece.end }
    }
}

impl Turn<'_> {
    pub fn end(self, outcome: &Result<()>) {
        self.appends.state.lock().last = Some((self.end, outcome.clone().err()));
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.appends.state.lock().is_busy = false;
        self.appends.moved_on.notify_waiters();
    }
}
