//! Keeping unwritten data within its limit.
//!
//! A write that waits for room holds its bytes meanwhile. So a large one is taken a little early, and its
//! caller is then held back, which costs no memory however many there are.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use tokio::time::timeout;

use crate::state::WriterEvent;
use crate::write_back::WriteBack;

/// All files' unwritten data together. More rides out longer pauses, and takes longer to flush.
const DIRTY_LIMIT_BYTES: u64 = 48 << 20;
/// Large writes may pass the limit by this much. So may those that go on with a stripe, and they get this long
/// before stripes are sent half full. Many writers would otherwise each pay for reading old parity.
const SLACK_BYTES: u64 = 16 << 20;
const FILLING_TIME: Duration = Duration::from_millis(20);
const LARGE_BYTES: u64 = 512 << 10;

pub struct Room {
    pub(crate) write_back: Arc<WriteBack>,
    /// The queue of the callers that are held back.
    pub(crate) turnstile: tokio::sync::Mutex<()>,
    /// What those that have been let go are expected to write next.
    pub(crate) expected_bytes: AtomicU64,
}

impl Room {
    /// Says whether a write may be taken now.
    pub(crate) fn admit(&self, bytes: u64, fills_a_stripe: bool) -> bool {
        let slack = if fills_a_stripe || bytes >= LARGE_BYTES { SLACK_BYTES } else { 0 };
        let has_room = self.write_back.dirty_bytes() < DIRTY_LIMIT_BYTES + slack;
        if has_room && bytes >= LARGE_BYTES {
            let _was =
                self.expected_bytes.fetch_update(SeqCst, SeqCst, |all| Some(all.saturating_sub(bytes)));
        }
        has_room
    }

    fn is_spoken_for(&self) -> bool {
        self.write_back.dirty_bytes() + self.expected_bytes.load(SeqCst) >= DIRTY_LIMIT_BYTES
    }

    /// Whether the caller of a write that has been taken must [`Self::pause`].
    pub fn needs_pause(&self, bytes: u64) -> bool {
        bytes >= LARGE_BYTES && (self.is_spoken_for() || self.turnstile.try_lock().is_err())
    }

    /// Waits until there is room for another write like the one that has been taken.
    pub async fn pause(&self, bytes: u64) {
        if !self.needs_pause(bytes) {
            return;
        }
        let _turn = self.turnstile.lock().await;
        loop {
            let dirty_fell = self.write_back.dirty_fell.notified();
            if !self.is_spoken_for() {
                break;
            }
            self.wait(dirty_fell).await;
        }
        self.expected_bytes.fetch_add(bytes, SeqCst);
    }

    /// Sends off partial stripes, if they are what fills the memory.
    pub(crate) async fn wait(&self, dirty_fell: impl Future<Output = ()>) {
        if timeout(FILLING_TIME, dirty_fell).await.is_err() {
            // Whoever was going to write again has done so by now.
            self.expected_bytes.store(0, SeqCst);
            let inodes = self.write_back.active();
            let gathering =
                inodes.iter().filter_map(|inode| Some(inode.state.lock().access.writer()?.gathering_bytes()));
            if gathering.sum::<u64>() >= DIRTY_LIMIT_BYTES / 2 {
                inodes.iter().for_each(|inode| self.write_back.tell_writer(inode, WriterEvent::Seal));
            }
        }
    }
}
