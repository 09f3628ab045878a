//! Notices a handle that reads in order, and keeps whole stripes coming ahead of it from all nodes.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::{OwnedSemaphorePermit, SetOnce};
use tokio::time::Instant;

/// Enough to keep every disk of a wide stripe busy.
const MAX_WINDOW_BYTES: u64 = 16 << 20;
/// Less than this in a row is not yet a pattern.
const STREAK_BYTES: u64 = 192 << 10;
/// Large reads that were cut into pieces arrive a little out of order.
const SLACK_BYTES: u64 = 2 << 20;
const LARGE_READ_BYTES: u64 = 64 << 10;
const IDLE_AFTER: Duration = Duration::from_secs(2);

pub struct Chunk {
    pub range: Range<u64>,
    /// `None` if the read failed. Whoever wants the bytes then reads them, and meets the error.
    pub pieces: SetOnce<Option<Vec<Bytes>>>,
    pub _memory: OwnedSemaphorePermit,
}

pub struct ReadAhead {
    next_offset: u64,
    streak_bytes: u64,
    last_read: Instant,
    /// By where each starts.
    chunks: BTreeMap<u64, Arc<Chunk>>,
}

impl ReadAhead {
    pub fn new() -> Self {
        Self { next_offset: 0, streak_bytes: 0, last_read: Instant::now(), chunks: BTreeMap::new() }
    }

    /// Notes a read, and returns the range that should be on its way.
    pub fn advance(&mut self, read: &Range<u64>) -> Range<u64> {
        let length = read.end - read.start;
        let slack = if length >= LARGE_READ_BYTES { SLACK_BYTES } else { 0 };
        if read.start.abs_diff(self.next_offset) <= slack {
            self.streak_bytes += length;
            self.next_offset = self.next_offset.max(read.end);
        } else {
            (self.streak_bytes, self.next_offset) = (0, read.end);
        }
        self.last_read = Instant::now();
        let kept = read.start.saturating_sub(SLACK_BYTES)..read.end + 2 * MAX_WINDOW_BYTES;
        self.chunks.retain(|_, chunk| chunk.range.end > kept.start && chunk.range.start < kept.end);
        let window =
            if self.streak_bytes < STREAK_BYTES { 0 } else { MAX_WINDOW_BYTES.min(2 * self.streak_bytes) };
        self.next_offset..self.next_offset + window
    }

    pub fn has(&self, start: u64) -> bool {
        self.chunks.contains_key(&start)
    }

    pub fn insert(&mut self, chunk: Arc<Chunk>) {
        self.chunks.insert(chunk.range.start, chunk);
    }

    pub fn overlapping(&self, range: &Range<u64>) -> Vec<Arc<Chunk>> {
        self.chunks
            .range(..range.end)
            .map(|(_, chunk)| chunk)
            .filter(|chunk| chunk.range.end > range.start)
            .cloned()
            .collect()
    }

    pub fn invalidate(&mut self, range: &Range<u64>) {
        self.chunks.retain(|_, chunk| chunk.range.end <= range.start || range.end <= chunk.range.start);
    }

    pub fn is_idle(&self) -> bool {
        self.last_read.elapsed() > IDLE_AFTER
    }
}

impl Chunk {
    /// The part of this chunk in `range`, once it has come.
    pub async fn slice(&self, range: &Range<u64>) -> Option<Vec<Bytes>> {
        let (mut start, mut found) = (self.range.start, Vec::new());
        for piece in self.pieces.wait().await.as_ref()? {
            let end = start + piece.len() as u64;
            if start < range.end && range.start < end {
                found.push(
                    piece.slice(
                        (range.start.max(start) - start) as usize..(range.end.min(end) - start) as usize,
                    ),
                );
            }
            start = end;
        }
        Some(found)
    }
}
