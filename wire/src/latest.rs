//! A value that tasks can wait on. tokio's `watch` wakes them in a random order, which a seed cannot replay.

use parking_lot::Mutex;
use tokio::sync::Notify;

#[derive(Default)]
pub struct Latest<T> {
    value: Mutex<T>,
    changed: Notify,
}

impl<T: Clone> Latest<T> {
    pub fn new(value: T) -> Self {
        Self { value: Mutex::new(value), changed: Notify::new() }
    }

    pub fn get(&self) -> T {
        self.value.lock().clone()
    }

    /// Saves the clone. `look` must not use this value again.
    pub fn with<R>(&self, look: impl FnOnce(&T) -> R) -> R {
        look(&self.value.lock())
    }

    pub fn set(&self, value: T) {
        self.update(|old| *old = value);
    }

    pub fn update(&self, change: impl FnOnce(&mut T)) {
        change(&mut self.value.lock());
        self.changed.notify_waiters();
    }

    pub async fn wait_for(&self, condition: impl Fn(&T) -> bool) -> T {
        loop {
            let (changed, value) = (self.changed.notified(), self.get());
            if condition(&value) {
                return value;
            }
            changed.await;
        }
    }
}
