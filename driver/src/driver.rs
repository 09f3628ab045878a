//! Puts the driver's parts together, and hands each call to the part whose job it is.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use stripefs_wire::{HybridClock, ObjectId, Transport};
use tokio::time::sleep;

use crate::capacity::{Capacity, Usage};
use crate::contents::{Contents, DataEnd};
use crate::copy::Copier;
use crate::fate::Inquest;
use crate::file::File;
use crate::ledger::Ledger;
use crate::links::Links;
use crate::maintenance::Maintenance;
use crate::masking::Masker;
use crate::mend::Mender;
use crate::read::Reader;
use crate::redo::blocks::Blocks;
use crate::redo::log::{Log, Logs};
use crate::redo::recovery::Recovery;
use crate::remedy::Remedies;
use crate::retry::Retries;
use crate::row_locks::RowLocks;
use crate::scrub::{Scope, Scrubbed, Scrubber};
use crate::session::Session;
use crate::settle::Settler;
use crate::survey::{Occupancy, Surveyor};
use crate::transfer::Transfers;
use crate::trust::Trust;
use crate::unleased::Unleased;
use crate::voters::LockManagers;
use crate::witnesses::Witnesses;
use crate::write::Writer;
use crate::{Error, Result};

const NOTICE_INTERVAL: Duration = Duration::from_millis(200);

pub struct Driver {
    pub session: Arc<Session>,
    links: Arc<Links>,
    masker: Arc<Masker>,
    unleased: Arc<Unleased>,
    settler: Arc<Settler>,
    reader: Arc<Reader>,
    surveyor: Arc<Surveyor>,
    capacity: Arc<Capacity>,
    scrubber: Scrubber,
    maintenance: Maintenance,
    // A transaction is run by its caller, on these.
    pub(crate) contents: Contents,
    pub(crate) blocks: Arc<Blocks>,
    pub(crate) logs: Arc<Logs>,
    pub(crate) recovery: Arc<Recovery>,
    pub(crate) lock_managers: LockManagers,
}

impl Driver {
    /// Each part is given the earlier ones that it uses.
    pub fn new(transport: Arc<dyn Transport>, session: Arc<Session>) -> Arc<Self> {
        let clock = HybridClock::new(session.id());
        let (locks, ledger) = (Arc::new(RowLocks::default()), Arc::new(Ledger::default()));
        let trust = Arc::new(Trust::new(clock.client()));
        let retries = Arc::new(Retries::new(session.clone()));
        let links = Arc::new(Links::new(transport, session.clone(), clock));
        let witnesses = Arc::new(Witnesses::new(session.clone(), links.clone()));
        let masker = Arc::new(Masker::new(session.clone(), links.clone()));
        let unleased = Arc::new(Unleased { session: session.clone(), links: links.clone() });

        let mender =
            Arc::new(Mender::new(session.clone(), links.clone(), retries.clone(), witnesses.clone()));
        let settler = Arc::new(Settler {
            session: session.clone(),
            links: links.clone(),
            retries: retries.clone(),
            witnesses: witnesses.clone(),
            ledger: ledger.clone(),
            mender: mender.clone(),
        });
        let capacity = Arc::new(Capacity { session: session.clone(), links: links.clone() });
        let remedies = Arc::new(Remedies {
            capacity: capacity.clone(),
            session: session.clone(),
            links: links.clone(),
            retries: retries.clone(),
            ledger: ledger.clone(),
            mender: mender.clone(),
            settler: settler.clone(),
        });

        let transfers =
            Arc::new(Transfers { links: links.clone(), trust: trust.clone(), witnesses: witnesses.clone() });
        let reader = Arc::new(Reader::new(
            links.clone(),
            locks.clone(),
            transfers.clone(),
            remedies.clone(),
            unleased.clone(),
        ));
        let surveyor = Arc::new(Surveyor {
            links: links.clone(),
            retries: retries.clone(),
            locks: locks.clone(),
            trust: trust.clone(),
        });
        let inquest = Inquest { links: links.clone(), retries: retries.clone(), mender: mender.clone() };
        let writer = Arc::new(Writer {
            links: links.clone(),
            locks,
            trust,
            transfers,
            remedies,
            masker: masker.clone(),
            ledger: ledger.clone(),
            settler: settler.clone(),
            inquest,
            small_writes: Default::default(),
        });

        let blocks = Arc::new(Blocks {
            retries: retries.clone(),
            reader: reader.clone(),
            writer: writer.clone(),
            ledger,
            settler: settler.clone(),
        });
        let logs = Arc::new(Logs { session: session.clone(), blocks: blocks.clone() });
        let recovery = Arc::new(Recovery {
            session: session.clone(),
            retries: retries.clone(),
            blocks: blocks.clone(),
            logs: logs.clone(),
        });
        let lock_managers =
            LockManagers { session: session.clone(), links: links.clone(), retries: retries.clone() };
        let contents = Contents {
            retries: retries.clone(),
            reader: reader.clone(),
            writer,
            surveyor: surveyor.clone(),
            recovery: recovery.clone(),
        };

        let scrubber =
            Scrubber { retries: retries.clone(), surveyor: surveyor.clone(), mender: mender.clone() };
        let copier =
            Arc::new(Copier { links: links.clone(), retries: retries.clone(), mender: mender.clone() });
        let maintenance = Maintenance {
            session: session.clone(),
            links: links.clone(),
            retries,
            witnesses,
            mender,
            surveyor: surveyor.clone(),
            copier,
            recovery: recovery.clone(),
        };
        Arc::new(Self {
            session,
            links,
            masker,
            unleased,
            settler,
            reader,
            surveyor,
            capacity,
            scrubber,
            maintenance,
            contents,
            blocks,
            logs,
            recovery,
            lock_managers,
        })
    }

    /// The background work that every other method relies on. Never returns.
    pub async fn run(&self) {
        let deliver_notices = async {
            loop {
                sleep(NOTICE_INTERVAL).await;
                self.links.flush_notices().await;
            }
        };
        tokio::join!(
            self.session.keep_alive(),
            self.links.report_suspects(),
            self.settler.settle_in_background(),
            self.masker.mask_slow_nodes(),
            deliver_notices
        );
    }

    /// The bytes of `range`, in pieces. Holes, and whatever is past the file's end, read as zeros.
    pub async fn read(&self, file: &File, range: Range<u64>) -> Result<Vec<Bytes>> {
        self.contents.read(file, range).await
    }

    /// Returns how many blocks the file gained. The bytes are durable only after [`Self::sync`].
    pub async fn write(&self, file: &File, offset: u64, bytes: Bytes) -> Result<i64> {
        self.contents.write(file, offset, bytes).await
    }

    /// Makes `range` a hole, at a cost that follows what is stored there. Returns the change in blocks.
    pub async fn punch(&self, file: &File, range: Range<u64>) -> Result<i64> {
        self.contents.punch(file, range).await
    }

    /// Makes every completed write to `objects` durable. Returns the objects for which that failed.
    pub async fn sync(&self, objects: &[ObjectId], patience: Duration) -> BTreeMap<ObjectId, Error> {
        self.settler.sync(objects, patience).await
    }

    pub async fn sync_one(&self, object: ObjectId) -> Result<()> {
        self.sync(&[object], self.session.patience).await.remove(&object).map_or(Ok(()), Err)
    }

    /// Settles the writes that a sync has only made durable, as it does those that went around a slow node.
    pub async fn settle_synced(&self) {
        self.settler.settle_synced().await;
    }

    /// Tells the nodes what has been settled, as a client should before it exits.
    pub async fn deliver_notices(&self) {
        self.settle_synced().await;
        self.links.flush_notices().await;
    }

    /// Surveys `range` from its start, as far as one page goes.
    pub async fn survey(&self, file: &File, range: Range<u64>) -> Result<Occupancy> {
        self.surveyor.survey(file, range).await
    }

    /// No stored block ends past this. It is 0 only if the file is all holes.
    pub async fn end_of_data(&self, file: &File, size: u64) -> Result<u64> {
        Ok(self.surveyor.survey_all(file, size).await?.last().map_or(0, |range| range.end))
    }

    /// Unlike [`Self::end_of_data`], this reads the last blocks below `size`.
    pub async fn exact_end_of_data(&self, file: &File, size: u64) -> Result<DataEnd> {
        self.contents.exact_end(file, size).await
    }

    /// Shows the file's lock session to the guard on each of its nodes that can be reached.
    pub async fn fence(&self, file: &File) -> Result<()> {
        self.surveyor.fence(file).await
    }

    /// Returns the rows that were checked, and what was found. It changes nothing unless it `repairs`.
    pub async fn scrub(&self, file: &File, scope: Scope) -> Result<Scrubbed> {
        self.scrubber.scrub(file, scope).await
    }

    pub async fn create_log(&self) -> Result<Log> {
        self.logs.create().await
    }

    /// Whether the lease has run out, and the nodes of `file` vouch that its session has not ended.
    pub async fn is_vouched_for(&self, file: &File) -> bool {
        self.unleased.is_vouched_for(file).await
    }

    /// Whether every stripe of the file has enough nodes just now.
    pub fn can_reach(&self, file: &File) -> bool {
        file.is_reachable(&self.session.latest().map)
    }

    /// Whether a write to `file` should neither wait for nodes nor find them full.
    pub fn expects_success(&self, file: &File) -> bool {
        self.capacity.expects_success(file)
    }

    pub async fn usage(&self) -> Usage {
        self.capacity.usage().await
    }

    /// How many reads have had a second graph started.
    pub fn hedge_count(&self) -> u64 {
        self.reader.hedge_count()
    }

    pub fn maintenance(&self) -> &Maintenance {
        &self.maintenance
    }
}
