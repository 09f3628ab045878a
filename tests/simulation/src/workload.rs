//! Clients that read, write, punch and sync at random, and record what they see.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use stripefs_driver::{DEFAULT_PATIENCE, Driver, Error, File};
use stripefs_wire::node::LockSession;
use tokio::time::{Instant, sleep};

use crate::history::{CELL_BYTES, History, contents, tags_in};
use crate::{Host, World};

pub const STRIPES: u64 = 3;
/// A call may first wait for its rows, and then spend its own patience, and then one more attempt.
const LONGEST_CALL: Duration = Duration::from_secs(4 * DEFAULT_PATIENCE.as_secs());

pub struct Workload {
    pub world: Arc<World>,
    /// Client N alone writes and punches file N. All share the last.
    pub files: Vec<File>,
    /// Each file's latest lock session, as the metadata service would tell it.
    pub lock_sessions: Mutex<Vec<LockSession>>,
    pub history: Mutex<History>,
    pub is_over: AtomicBool,
    pub hedges: AtomicU64,
    /// The tasks still at work, by client.
    pub working: Mutex<BTreeMap<u64, usize>>,
}

pub struct Client {
    workload: Arc<Workload>,
    pub driver: Arc<Driver>,
    number: usize,
    /// The tags of writes that are acknowledged and that no sync has answered for.
    unsynced: Mutex<Vec<u64>>,
    /// How many syncs have reported a loss, by file. Such a report also answers for writes under way.
    losses: Mutex<BTreeMap<usize, u64>>,
    syncing: tokio::sync::Mutex<()>,
}

impl Workload {
    pub fn clients(&self) -> u64 {
        self.files.len() as u64 - 1
    }

    pub fn cells(&self) -> u64 {
        STRIPES * self.world.layout.stripe_bytes() / CELL_BYTES
    }

    pub async fn connect(self: &Arc<Self>, number: u64) -> Arc<Client> {
        let driver = self.world.client(Host::Client(number)).await;
        Arc::new(Client {
            workload: self.clone(),
            driver,
            number: number as usize,
            unsynced: Mutex::default(),
            losses: Mutex::default(),
            syncing: Default::default(),
        })
    }

    /// Starts a client, in place of any that had its number.
    pub fn start_client(self: &Arc<Self>, number: u64) {
        let (host, workload) = (Host::Client(number), self.clone());
        self.world.crash(host);
        self.working.lock().insert(number, 1);
        self.world.network.spawn(host, async move {
            let client = workload.connect(number).await;
            tokio::join!(client.work(), client.work());
            workload.hedges.fetch_add(client.driver.hedge_count(), Ordering::Relaxed);
            workload.working.lock().remove(&number);
        });
    }
}

impl Client {
    async fn work(&self) {
        let Workload { world, files, .. } = &*self.workload;
        while !self.workload.is_over.load(Ordering::Relaxed) {
            let (total, stripe_cells) = (self.workload.cells(), self.workload.cells() / STRIPES);
            let (pause_millis, choice, any_file, is_shared, cells) = world.random(|random| {
                let (grain, most) = [(1, 2), (2, 2), (1, stripe_cells), (stripe_cells, 1)][random.usize(..4)];
                let start = random.u64(..total / grain) * grain;
                (
                    random.u64(..200),
                    random.u8(..100),
                    random.usize(..files.len()),
                    random.bool(),
                    start..total.min(start + grain * random.u64(1..=most)),
                )
            });
            sleep(Duration::from_millis(pause_millis)).await;
            let (writable, began) = (if is_shared { files.len() - 1 } else { self.number }, Instant::now());
            // A failure is allowed while faults last. The history holds the write as one that may have happened.
            let outcome = match choice {
                ..45 => self.read(any_file, cells).await,
                45..86 => self.write(writable, cells, false).await,
                86..92 => self.write(self.number, cells, true).await,
                _ => self.sync(writable).await,
            };
            // No disk here rots, and a later write could hide the loss from the last checks.
            if outcome == Err(Error::Damaged) && began > *world.unreadable_until.lock() {
                self.workload.history.lock().violation = Some("a stripe was beyond repair".into());
            }
            if began.elapsed() > LONGEST_CALL {
                self.workload.history.lock().violation = Some(format!("a call took {:?}", began.elapsed()));
            }
        }
    }

    /// A file as a mount has it: exclusively if that is its own, and otherwise under the latest lock session.
    fn open(&self, index: usize) -> File {
        let (session, latest) = (self.driver.session.id(), &mut self.workload.lock_sessions.lock()[index]);
        let file = File { session: Some(session), ..self.workload.files[index] };
        if index != self.number {
            return file.shared(*latest);
        }
        latest.exclusive = latest.exclusive.max(session.0);
        file.exclusive(LockSession { exclusive: session.0, ..*latest })
    }

    pub async fn read(&self, file: usize, cells: Range<u64>) -> Result<(), Error> {
        let began = self.workload.history.lock().tick();
        let read = self.driver.read(&self.open(file), cells.start * CELL_BYTES..cells.end * CELL_BYTES).await;
        tracing::debug!(client = self.number, file, ?cells, began, tags = ?read.as_ref().map(|pieces| tags_in(&pieces.concat())), "read");
        read.map(|pieces| self.workload.history.lock().record_read(file, cells, began, &pieces.concat()))
    }

    pub async fn write(&self, index: usize, cells: Range<u64>, is_punch: bool) -> Result<(), Error> {
        let Workload { world, history, .. } = &*self.workload;
        let tag = history.lock().begin_write(index, cells.clone(), is_punch, world.now());

        // It is often wrong about what is fresh, which the nodes must notice.
        let mut file =
            File { syncs_writes: tag.is_multiple_of(3), is_fresh: tag.is_multiple_of(2), ..self.open(index) };
        // Only writes within the file's size are logged.
        if !is_punch && !tag.is_multiple_of(5) {
            file.note.size = cells.end * CELL_BYTES;
        }
        let bytes = cells.start * CELL_BYTES..cells.end * CELL_BYTES;
        let losses = || self.losses.lock().get(&index).copied();
        let losses_before = losses();
        let written = match is_punch {
            true => self.driver.punch(&file, bytes).await,
            false => {
                self.driver
                    .write(&file, bytes.start, cells.clone().flat_map(|cell| contents(tag, cell)).collect())
                    .await
            }
        };
        tracing::debug!(client = self.number, file = index, ?cells, tag, is_punch, ?written, "wrote");
        written?;
        history.lock().acknowledge(tag, world.now());
        self.unsynced.lock().extend((losses() == losses_before).then_some(tag));
        Ok(())
    }

    pub async fn sync(&self, file: usize) -> Result<(), Error> {
        let (_turn, history, object) =
            (self.syncing.lock().await, &self.workload.history, self.workload.files[file].object);
        let is_of_file = |tag: &u64| history.lock().writes[*tag as usize - 1].file == file;
        let covered: Vec<u64> = self.unsynced.lock().iter().copied().filter(is_of_file).collect();
        let failure = self.driver.sync(&[object], DEFAULT_PATIENCE).await.remove(&object);
        tracing::debug!(client = self.number, file, ?covered, ?failure, "synced");
        match failure {
            None => {
                covered.iter().for_each(|tag| history.lock().writes[*tag as usize - 1].is_synced = true);
                self.unsynced.lock().retain(|tag| !covered.contains(tag));
            }
            Some(Error::Lost) => {
                self.unsynced.lock().retain(|tag| !is_of_file(tag));
                *self.losses.lock().entry(file).or_default() += 1;
            }
            Some(_) => {}
        }
        failure.map_or(Ok(()), Err)
    }
}
