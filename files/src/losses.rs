//! What was lost after its call had returned. A loss is kept here, whatever becomes of the inode,
//! until someone has been told.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use parking_lot::Mutex;
use stripefs_driver::Error as DriverError;
use stripefs_wire::ObjectId;
use stripefs_wire::meta::{INCOMPLETE_LIFE, ROOT};
use stripefs_wire::safeguard::Safeguard;
use tokio::time::Instant;

use crate::error::{Error, Result};

const MAX_FILES: usize = 1 << 16;

/// Losses are numbered from 1, and each field is the number of the file's last of its kind.
#[derive(Default)]
struct Record {
    last: Option<(u64, Error)>,
    reported: u64,
    writes: u64,
    /// Writes that went with the right to write.
    right: u64,
    locks: u64,
    /// When writes were last lost, unless the file has been written anew.
    incomplete_since: Option<Instant>,
}

#[derive(Default)]
struct State {
    files: BTreeMap<ObjectId, Record>,
    /// Unreported losses that there was no room for. They count for every file in the range.
    overflow: Option<(RangeInclusive<ObjectId>, u64)>,
    any_lock: u64,
    /// The last loss that a sync of everything has answered for.
    summed_up: u64,
    /// Changes to names were lost, and no sync of a directory has said so.
    has_lost_changes: bool,
}

#[derive(Default)]
pub(crate) struct Losses {
    last: AtomicU64,
    state: Mutex<State>,
}

/// Each reports a loss once. A child process that closes its copy of a descriptor must not use up
/// the report that a sync is owed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reporter {
    Write,
    Close,
    /// One whose result no program sees.
    UnheardClose,
    Sync,
}

/// How far an open file has heard of losses.
pub(crate) struct Listener {
    inode: ObjectId,
    opened_after: AtomicU64,
    heard: [AtomicU64; 4],
    unfenced_through: AtomicU64,
}

impl Listener {
    fn opened_after(&self) -> u64 {
        self.opened_after.load(SeqCst)
    }
}

impl Record {
    fn owes_writes(&self) -> bool {
        self.writes > self.reported
    }

    fn is_incomplete(&self) -> bool {
        self.incomplete_since.is_some_and(|since| self.owes_writes() || since.elapsed() < INCOMPLETE_LIFE)
    }
}

impl State {
    fn make_room(&mut self) {
        self.files.retain(|_, record| record.owes_writes());
        while self.files.len() > MAX_FILES / 2
            && let Some((id, record)) = self.files.pop_first()
        {
            let (range, last) = self.overflow.take().unwrap_or((id..=id, 0));
            self.overflow = Some((id.min(*range.start())..=id.max(*range.end()), last.max(record.writes)));
        }
    }

    fn overflowed(&self, inode: ObjectId) -> u64 {
        self.overflow.as_ref().filter(|(range, _)| range.contains(&inode)).map_or(0, |(_, last)| *last)
    }

    fn last_unreported_writes(&self) -> u64 {
        let listed = self.files.values().filter(|record| record.owes_writes()).map(|record| record.writes);
        listed.chain(self.overflow.iter().map(|(_, last)| *last)).max().unwrap_or(0)
    }
}

impl Losses {
    fn note(&self, inode: ObjectId, error: Error, mark: impl FnOnce(&mut Record, u64)) {
        let state = &mut *self.state.lock();
        if state.files.len() >= MAX_FILES {
            state.make_room();
        }
        let (number, record) = (self.last.fetch_add(1, SeqCst) + 1, state.files.entry(inode).or_default());
        record.last = Some((number, error));
        mark(record, number);
        state.any_lock = state.any_lock.max(record.locks);
    }

    pub fn note_writes(&self, inode: ObjectId, error: DriverError) {
        let is_fenced = matches!(error, DriverError::Fenced | DriverError::Superseded(_));
        self.note_lost_writes(inode, error.into(), is_fenced);
    }

    /// For writes from a cache outside, which has nobody to tell of a refusal.
    pub fn note_refusal(&self, inode: ObjectId, error: Error) {
        self.note_lost_writes(inode, error, false);
    }

    fn note_lost_writes(&self, inode: ObjectId, error: Error, is_fenced: bool) {
        self.note(inode, error.clone(), |record, number| {
            if !record.owes_writes() {
                tracing::error!("Writes to inode {inode} were lost: {error}.");
            }
            (record.writes, record.incomplete_since) = (number, Some(Instant::now()));
            record.right = if is_fenced { number } else { record.right };
        });
    }

    pub fn note_locks(&self, inode: ObjectId) {
        tracing::error!("Locks on inode {inode} were lost with the session.");
        self.note(inode, Error::FENCED, |record, number| record.locks = number);
    }

    /// For changes to names or attributes, and the inodes that they touched.
    pub fn note_changes(&self, inodes: impl IntoIterator<Item = ObjectId>) {
        self.state.lock().has_lost_changes = true;
        inodes.into_iter().for_each(|inode| self.note(inode, Error::ChangeLost, |_, _| ()));
    }

    pub fn is_empty(&self) -> bool {
        self.last.load(SeqCst) == 0
    }

    pub fn owes_report(&self, inode: ObjectId) -> bool {
        !self.is_empty() && self.state.lock().files.get(&inode).is_some_and(Record::owes_writes)
    }

    pub fn listen(&self, inode: ObjectId) -> Listener {
        let last = self.last.load(SeqCst);
        // A loss that nobody has heard of is owed to the next sync.
        let owed_from = if Safeguard::KeptLosses.is_on() { 0 } else { last };
        let heard = [last, last, last, owed_from].map(AtomicU64::new);
        Listener { inode, opened_after: AtomicU64::new(last), heard, unfenced_through: AtomicU64::new(last) }
    }

    /// Makes it as if the file had been opened just now.
    pub fn renew(&self, listener: &Listener) {
        listener.opened_after.store(self.mark(), SeqCst);
    }

    /// Fails for good once the open file has lost what kept other writers away. A lock may guard any file with a name.
    pub fn check_fence(
        &self,
        listener: &Listener,
        writes: bool,
        is_named: impl FnOnce() -> bool,
    ) -> Result<()> {
        let last = self.last.load(SeqCst);
        if listener.unfenced_through.load(SeqCst) == last || !Safeguard::FencedHandles.is_on() {
            return Ok(());
        }
        let (is_named, state) = (is_named(), self.state.lock());
        let (right, locks) =
            state.files.get(&listener.inode).map_or((0, 0), |record| (record.right, record.locks));
        let against_writes = if is_named { right.max(state.any_lock) } else { right };
        if locks > listener.opened_after() || writes && against_writes > listener.opened_after() {
            return Err(Error::FENCED);
        }
        listener.unfenced_through.store(last, SeqCst);
        Ok(())
    }

    pub fn report(&self, listener: &Listener, reporter: Reporter) -> Result<()> {
        let heard = &listener.heard[reporter as usize];
        if heard.load(SeqCst) == self.last.load(SeqCst) {
            return Ok(());
        }
        let state = &mut *self.state.lock();
        let heard = heard.swap(self.last.load(SeqCst), SeqCst);
        if let Some(Record { last: Some((number, error)), reported, .. }) =
            state.files.get_mut(&listener.inode)
            && *number > heard
            && (*number > listener.opened_after() || number > reported)
        {
            *reported = if matches!(reporter, Reporter::Write | Reporter::UnheardClose) {
                *reported
            } else {
                *number
            };
            return Err(error.clone());
        }
        if state.overflowed(listener.inode) > heard { Err(Error::UnreportedLoss) } else { Ok(()) }
    }

    /// For a caller that needs to know of losses during its call, whoever else has heard of them.
    pub fn mark(&self) -> u64 {
        self.last.load(SeqCst)
    }

    pub fn check_since(&self, inode: ObjectId, mark: u64) -> Result<()> {
        if self.mark() == mark {
            return Ok(());
        }
        match self.state.lock().files.get(&inode) {
            Some(Record { last: Some((_, error)), writes, .. }) if *writes > mark => Err(error.clone()),
            _ => Ok(()),
        }
    }

    /// Why the file must not take another's place, if it must not.
    pub fn incompleteness(&self, inode: ObjectId) -> Option<Error> {
        let state = (!self.is_empty()).then(|| self.state.lock())?;
        match state.files.get(&inode) {
            Some(record) if record.is_incomplete() => record.last.as_ref().map(|(_, error)| error.clone()),
            _ => (state.overflowed(inode) > state.summed_up).then_some(Error::UnreportedLoss),
        }
    }

    pub fn incomplete_files(&self) -> Vec<(ObjectId, Error)> {
        let files = &self.state.lock().files;
        let incomplete = files.iter().filter(|(_, record)| record.is_incomplete());
        incomplete.filter_map(|(id, record)| Some((*id, record.last.clone()?.1))).collect()
    }

    /// Whoever opens a file after a loss and changes it takes it as it is.
    pub fn note_change_by(&self, listener: &Listener) {
        if listener.opened_after() > 0
            && let Some(record) = self.state.lock().files.get_mut(&listener.inode)
            && record.writes <= listener.opened_after()
        {
            record.incomplete_since = None;
        }
    }

    /// For a sync of a directory. That of the root is one of everything.
    pub fn report_to_directory(&self, directory: ObjectId) -> Result<()> {
        let state = &mut *self.state.lock();
        let has_lost_its_own = state.files.remove(&directory).is_some();
        let unreported = if directory == ROOT { state.last_unreported_writes() } else { 0 };
        let has_news = unreported > state.summed_up;
        state.summed_up = state.summed_up.max(unreported);
        match (std::mem::take(&mut state.has_lost_changes) || has_lost_its_own, has_news) {
            (_, true) => Err(Error::UnreportedLoss),
            (true, false) => Err(Error::ChangeLost),
            (false, false) => Ok(()),
        }
    }

    pub fn report_at_the_end(&self) -> Result<()> {
        let state = self.state.lock();
        if state.has_lost_changes || state.last_unreported_writes() > 0 {
            Err(Error::UnreportedLoss)
        } else {
            Ok(())
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn more_losses_than_there_is_room_for_are_all_reported() {
        let (losses, files) = (Losses::default(), (2..MAX_FILES as u64 + 9).map(ObjectId));
        files.clone().for_each(|file| losses.note_writes(file, DriverError::NoSpace));
        assert!(losses.state.lock().files.len() <= MAX_FILES);
        for file in files {
            let listener = losses.listen(file);
            assert!(losses.incompleteness(file).is_some());
            assert!(losses.report(&listener, Reporter::Sync).is_err());
            assert!(losses.report(&listener, Reporter::Sync).is_ok());
        }
        assert_eq!(losses.report(&losses.listen(ObjectId(1)), Reporter::Sync), Ok(()));
    }
}
