//! What a file has had written since its last sync, and what of that is known to be lost.

use std::ops::Range;

use stripefs_wire::block::Rows;
use stripefs_wire::sites::Spans;

use crate::Error;

/// Past this, the narrowest gaps between ranges count as written too.
const MAX_RANGES: usize = 1024;

/// The ranges are of bytes.
#[derive(Default)]
pub(crate) struct Unsynced {
    ranges: Spans,
    writes: u64,
    /// With what has yet to be written again.
    loss: Option<(Error, Spans)>,
}

impl Unsynced {
    pub fn note_write(&mut self, range: Range<u64>) {
        let written = Spans::from_iter([Rows::new(range.start, range.end)]);
        self.ranges = Spans::from_iter(self.ranges.iter().chain(written.iter())).coarsened(MAX_RANGES);
        self.writes += 1;
        let rest = |(error, lost): (Error, Spans)| (error, lost.without(&written).coarsened(MAX_RANGES));
        self.loss = self.loss.take().map(rest).filter(|(_, lost)| !lost.is_empty());
    }

    pub fn note_loss(&mut self, error: Error) {
        let earlier = self.loss.take().map(|(_, lost)| lost).unwrap_or_default();
        self.loss = Some((error, std::mem::take(&mut self.ranges).iter().chain(earlier.iter()).collect()));
    }

    pub fn writes(&self) -> u64 {
        self.writes
    }

    /// For a sync that began after that many writes, and met no error. Returns what it must report all the same.
    pub fn note_sync(&mut self, writes: u64) -> Option<Error> {
        if writes == self.writes {
            self.ranges = Spans::default();
        }
        self.loss.as_ref().map(|(error, _)| error.clone())
    }
}
