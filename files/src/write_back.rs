//! Feeding events to files' state machines, and doing what they ask for.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use parking_lot::Mutex;
use stripefs_driver::{Driver, File};
use stripefs_wire::ObjectId;
use tokio::sync::Notify;

use crate::inodes::{Inode, InodeState};
use crate::losses::Losses;
use crate::state::{Action, Event, Flight, Writer, WriterEvent};
use crate::tasks::Tasks;

pub(crate) struct WriteBack {
    driver: Arc<Driver>,
    losses: Arc<Losses>,
    tasks: Tasks,
    /// The inodes that the background pass should look at.
    active: Mutex<BTreeMap<ObjectId, Arc<Inode>>>,
    activated: Notify,
    /// All files' unwritten data together.
    dirty_bytes: AtomicU64,
    pub dirty_fell: Notify,
    /// No more writes are taken.
    pub is_stopping: AtomicBool,
}

impl WriteBack {
    pub fn new(driver: Arc<Driver>, losses: Arc<Losses>, tasks: Tasks) -> Self {
        Self {
            driver,
            losses,
            tasks,
            active: Mutex::default(),
            activated: Notify::new(),
            dirty_bytes: AtomicU64::new(0),
            dirty_fell: Notify::new(),
            is_stopping: AtomicBool::new(false),
        }
    }

    pub fn dirty_bytes(&self) -> u64 {
        self.dirty_bytes.load(SeqCst)
    }

    pub fn tell(self: &Arc<Self>, inode: &Arc<Inode>, event: Event) {
        self.apply(inode, &mut inode.state.lock(), event);
    }

    pub fn tell_writer(self: &Arc<Self>, inode: &Arc<Inode>, event: WriterEvent) {
        self.tell(inode, Event::Writer(event));
    }

    pub fn apply(self: &Arc<Self>, inode: &Arc<Inode>, state: &mut InodeState, event: Event) {
        let charged = |state: &InodeState| state.access.writer().map_or(0, Writer::charged_bytes);
        let (before, is_write) = (charged(state), matches!(event, Event::Writer(WriterEvent::Write { .. })));
        for action in state.access.apply(event) {
            match action {
                Action::Send(file, flight) => self.send(inode.clone(), state.with_revision(file), flight),
                Action::Report(error) => {
                    self.losses.note_writes(inode.id, error);
                    state.forget_contents();
                }
                Action::ForgetContents => {
                    state.forget_contents();
                    state.stop_caching();
                }
            }
        }
        let after = charged(state);
        self.dirty_bytes.fetch_add(after.wrapping_sub(before), SeqCst);
        if after < before {
            self.dirty_fell.notify_waiters();
        }
        if !state.access.is_reading() {
            self.activate(inode, state);
        }
        // Nobody waits for a write to be taken.
        if !is_write {
            inode.progress.notify_waiters();
        }
    }

    fn send(self: &Arc<Self>, inode: Arc<Inode>, file: File, flight: Flight) {
        let padding = flight.offset + flight.bytes.len() as u64 - flight.end;
        let (this, file) =
            (self.clone(), File { syncs_writes: flight.syncs, padding, is_fresh: flight.is_fresh, ..file });
        self.tasks.spawn(async move {
            let result = this.driver.write(&file, flight.offset, flight.bytes).await;
            this.tell_writer(&inode, WriterEvent::Landed(flight.number, result));
        });
    }

    /// Must come after the change that needs looking at, with the state still locked.
    pub fn activate(&self, inode: &Arc<Inode>, state: &mut InodeState) {
        if !std::mem::replace(&mut state.is_active, true) {
            self.active.lock().insert(inode.id, inode.clone());
            self.activated.notify_one();
        }
    }

    pub fn deactivate(&self, state: &mut InodeState) {
        state.is_active = false;
        self.active.lock().remove(&state.published.inode);
    }

    pub fn active(&self) -> Vec<Arc<Inode>> {
        self.active.lock().values().cloned().collect()
    }

    pub fn has_active(&self) -> bool {
        !self.active.lock().is_empty()
    }

    pub async fn await_active(&self) {
        while !self.has_active() {
            self.activated.notified().await;
        }
    }

    /// Whether anyone may still write the file.
    pub fn is_in_use(&self, state: &InodeState) -> bool {
        state.write_handles > 0 && !self.is_stopping.load(SeqCst)
    }
}
