//! Putting off the flush that a synced overwrite would need for its file's times alone.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use stripefs_wire::ObjectId;
use stripefs_wire::meta::MetaError;
use tokio::sync::Notify;
use tokio::time::sleep;

use super::store::Store;
use crate::Result;

/// With the flush itself, this stays within the second that is promised.
const DELAY: Duration = Duration::from_millis(500);

/// The commits after one number and through another, which have changed nothing but the file's times.
#[derive(Clone, Copy)]
struct Streak {
    file: ObjectId,
    after: u64,
    through: u64,
}

pub struct LateTimes {
    store: Arc<Store>,
    streak: Mutex<Option<Streak>>,
    put_off: Notify,
}

impl LateTimes {
    pub fn new(store: Arc<Store>) -> Self {
        Self { store, streak: Mutex::default(), put_off: Notify::new() }
    }

    /// A commit that came after the number `before` has changed only the file's times.
    pub fn note(&self, file: ObjectId, before: u64) {
        let (through, streak) = (self.store.engine.sequence(), &mut *self.streak.lock());
        // If there has been another since, it is not known which was which.
        if through == before + 1 {
            let earlier = streak.filter(|streak| (streak.file, streak.through) == (file, before));
            *streak = Some(Streak { file, after: earlier.map_or(before, |streak| streak.after), through });
        }
    }

    /// Makes every change durable, but for the times of `file` if nothing else is waiting.
    pub async fn sync_all_but(&self, file: Option<ObjectId>) -> Result<()> {
        let (newest, synced) = (self.store.engine.sequence(), self.store.synced_sequence());
        let is_all =
            |streak: Streak| Some(streak.file) == file && streak.after <= synced && streak.through == newest;
        if !self.streak.lock().is_some_and(is_all) {
            return self.store.sync().await;
        }
        self.put_off.notify_one();
        Ok(())
    }

    /// Returns only if the store fails.
    pub async fn run(&self) -> MetaError {
        loop {
            self.put_off.notified().await;
            sleep(DELAY).await;
            if let Err(error) = self.store.sync().await {
                return error;
            }
        }
    }
}
