//! Fetching the file contents that this site lacks, and storing them on its nodes.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use parking_lot::Mutex;
use stripefs_driver::{Error as DriverError, File};
use stripefs_meta::Fill;
use stripefs_wire::ObjectId;
use stripefs_wire::block::{BLOCK_BYTES, MAX_REQUEST_ROWS, Rows};
use stripefs_wire::meta::MetaError;
use stripefs_wire::sites::Spans;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use crate::{Agent, Result};

const BLOCK: u64 = BLOCK_BYTES as u64;
/// A round ends in one sync. Several run side by side, so that a large file holds up no others.
const LANES: usize = 3;
const FILES_PER_ROUND: usize = 256;
const BLOCKS_PER_ROUND: u64 = (64 << 20) / BLOCK;
/// What may be on its way at once, which bounds the speed at this much for each round trip.
const WINDOW_BLOCKS: usize = (32 << 20) / BLOCK_BYTES;
const LEAST_CHARGE_BLOCKS: u64 = 16;
/// A round starts no fetch after this long, so that its progress shows on a slow link too.
const ROUND_TIME: Duration = Duration::from_secs(2);
const GATHERING_TIME: Duration = Duration::from_millis(20);
const RETRY_PAUSE: Duration = Duration::from_millis(250);
/// A site that can store nothing for this long leaves the view, so that it holds up nobody.
const FAILURE_PATIENCE: Duration = Duration::from_secs(5);

pub struct Fills {
    /// The files that are being stored, and then when those that failed may be tried again.
    taken: Mutex<BTreeMap<ObjectId, Option<Instant>>>,
    window: Semaphore,
    failing_since: Mutex<Option<Instant>>,
}

impl Default for Fills {
    fn default() -> Self {
        Self {
            taken: Mutex::default(),
            window: Semaphore::new(WINDOW_BLOCKS),
            failing_since: Mutex::default(),
        }
    }
}

impl Fills {
    /// Says whether the file was free.
    pub fn take(&self, file: ObjectId) -> bool {
        let mut taken = self.taken.lock();
        !taken.contains_key(&file) && taken.insert(file, None).is_none()
    }

    pub fn give_back(&self, file: ObjectId, has_failed: bool) {
        if has_failed {
            self.taken.lock().insert(file, Some(Instant::now() + RETRY_PAUSE));
        } else {
            self.taken.lock().remove(&file);
        }
    }

    /// Says whether any file is still waiting to be tried again.
    fn end_pauses(&self) -> bool {
        let mut taken = self.taken.lock();
        taken.retain(|_, until| until.is_none_or(|until| Instant::now() < until));
        taken.values().any(Option::is_some)
    }
}

enum Failure {
    Elsewhere(MetaError),
    Here(DriverError),
}

/// The file as its only writer.
pub fn writable(fill: &Fill) -> std::result::Result<File, DriverError> {
    Ok(File::new(&fill.attributes)?.exclusive(fill.attributes.lock_session))
}

/// Each is about one request's worth, and they fall on the edges of stripes. A sparse file may have its
/// data close together, so its first blocks are cut as finely as a dense one's.
fn parts(fill: &Fill) -> Vec<Rows> {
    let cut = |blocks: &Spans, length: u64| {
        let cut_span = move |span: Rows| {
            (span.start / length..span.end.div_ceil(length))
                .map(move |part| span.intersect(Rows::new(part * length, (part + 1).saturating_mul(length))))
        };
        Vec::from_iter(blocks.iter().flat_map(cut_span))
    };
    let first = fill.blocks.first(BLOCKS_PER_ROUND);
    [
        cut(&first, MAX_REQUEST_ROWS),
        cut(&fill.blocks.without(&first), MAX_REQUEST_ROWS.saturating_mul(fill.sparseness)),
    ]
    .concat()
}

impl Agent {
    pub(crate) async fn keep_filling(&self) -> Result<Infallible> {
        try_join_all((0..LANES).map(|_| self.run_lane())).await?;
        std::future::pending().await
    }

    async fn run_lane(&self) -> Result<Infallible> {
        loop {
            let (news, has_pauses, mut taken) = (self.replica.news(), self.fills.end_pauses(), Vec::new());
            let take = |file| self.fills.take(file) && *taken.push_mut(file) == file;
            let fills = self.replica.begin_fills(FILES_PER_ROUND, BLOCKS_PER_ROUND, take)?;
            let is_idle = fills.is_empty();
            let finished = self.run_round(fills).await?;
            taken.iter().for_each(|file| self.fills.give_back(*file, !finished.contains(file)));
            if is_idle {
                if self.replica.outlook()?.own.missing_bytes == 0 {
                    self.note_storing(None)?;
                }
                match has_pauses || !taken.is_empty() {
                    true => _ = timeout(RETRY_PAUSE, news).await,
                    false => news.await,
                }
                sleep(GATHERING_TIME).await;
            }
        }
    }

    /// Returns the files for which nothing failed.
    async fn run_round(&self, fills: Vec<Fill>) -> Result<Vec<ObjectId>> {
        if fills.is_empty() {
            return Ok(Vec::new());
        }
        let deadline = Instant::now() + ROUND_TIME;
        let outcomes = join_all(
            fills
                .iter()
                .map(|fill| join_all(parts(fill).into_iter().map(|part| self.store(fill, part, deadline)))),
        )
        .await;
        let objects = Vec::from_iter(fills.iter().map(|fill| fill.attributes.inode));
        let unsynced = self.driver.sync(&objects, Self::PATIENCE).await;
        // Readers would otherwise take the writes for torn ones, and mend them.
        self.driver.deliver_notices().await;
        let (mut stored, mut finished, mut own_failure) =
            (Vec::new(), Vec::new(), unsynced.values().next().cloned());
        for (fill, outcomes) in fills.into_iter().zip(outcomes) {
            let (mut blocks, is_synced) = (Vec::new(), !unsynced.contains_key(&fill.attributes.inode));
            finished.extend(
                (is_synced && outcomes.iter().all(|outcome| outcome.is_ok()))
                    .then_some(fill.attributes.inode),
            );
            for outcome in outcomes {
                match outcome {
                    Ok(part) => blocks.push(part),
                    Err(Failure::Elsewhere(error)) => {
                        tracing::debug!("Cannot fetch inode {}: {error}.", fill.attributes.inode)
                    }
                    Err(Failure::Here(error)) => own_failure = Some(error),
                }
            }
            if is_synced && !blocks.is_empty() {
                stored.push((fill, Spans::from(blocks)));
            }
        }
        self.replica.end_fills(&stored)?;
        if own_failure.is_some() || !stored.is_empty() {
            self.note_storing(own_failure)?;
        }
        Ok(finished)
    }

    fn note_storing(&self, failure: Option<DriverError>) -> Result<()> {
        let mut since = self.fills.failing_since.lock();
        match failure {
            Some(error) if since.get_or_insert_with(Instant::now).elapsed() >= FAILURE_PATIENCE => {
                self.replica.set_problem(Some(format!("cannot store what other sites write: {error}")))
            }
            None if since.take().is_some() => self.replica.set_problem(None),
            _ => Ok(()),
        }
    }

    /// Returns as much of `part` as there was time for.
    async fn store(&self, fill: &Fill, part: Rows, deadline: Instant) -> std::result::Result<Rows, Failure> {
        // A file that is owed whole is most likely new here. The nodes notice if it is not.
        let is_fresh = fill.blocks.iter().any(|span| span.contains(Spans::around(0..fill.attributes.size)));
        let (file, mut rest) = (File { is_fresh, ..writable(fill).map_err(Failure::Here)? }, part);
        let charge = part.len().clamp(LEAST_CHARGE_BLOCKS, MAX_REQUEST_ROWS) as u32;
        // Each file gets one fetch however late it is, so that every round moves it on.
        let memory = self.fills.window.acquire_many(charge);
        let is_first = fill.blocks.iter().next().is_some_and(|span| span.start == part.start);
        let _memory = if is_first { Ok(memory.await) } else { timeout_at(deadline, memory).await };
        while !rest.is_empty() && (Instant::now() < deadline || is_first && rest == part) {
            let (through, pieces) = self.replica.fetch(fill, rest).await.map_err(Failure::Elsewhere)?;
            let holes = Spans::from(vec![Rows::new(rest.start, through)])
                .without(&pieces.iter().map(|(span, _)| *span).collect());
            for (span, bytes) in pieces {
                self.driver.write(&file, span.start * BLOCK, bytes).await.map_err(Failure::Here)?;
            }
            for hole in Vec::from(holes) {
                self.driver
                    .punch(&file, hole.start * BLOCK..hole.end * BLOCK)
                    .await
                    .map_err(Failure::Here)?;
            }
            rest.start = through;
        }
        Ok(Rows::new(part.start, rest.start))
    }
}
