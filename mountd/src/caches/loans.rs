//! Names that the kernel may use without asking, although other mounts could change them.
//!
//! Taking a name back would need a lock of the kernel's, whose holder may be waiting for the service.
//! But before the kernel uses a name it checks the parent's permissions, and a recall makes it ask for
//! those. That answer waits until each name lent in the parent is known to be right, or has run out.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use stripefs_files::{Filesystem, Inode, Tenure};
use stripefs_wire::ObjectId;
use stripefs_wire::meta::{Kind, Name};
use stripefs_wire::safeguard::Safeguard;
use tokio::time::{Instant, sleep_until, timeout_at};

use super::known::Entry;

const LIFE: Duration = Duration::from_millis(100);
/// The kernel counts a name's life from when it has taken the answer in, and by a coarse clock.
const INTAKE: Duration = Duration::from_millis(250);
const TICKS: Duration = Duration::from_millis(30);
/// This process may have been held up before it answered, so a loan is remembered for much longer.
const MEMORY: Duration = Duration::from_secs(5);
/// Nothing is lent for this long in a directory that others change, or whose lent names they do.
const PAUSE_AFTER_RECALL: Duration = Duration::from_secs(1);
const PAUSE_AFTER_WAIT: Duration = Duration::from_secs(10);
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);
/// No lookup finds this, so a loan of it is waited out.
const NO_INODE: ObjectId = ObjectId(0);
const MAX_NAMES_IN_DIRECTORY: usize = 512;
/// A listing leaves room for the names that paths lead through.
const MAX_LISTED_NAMES: usize = 256;
/// In all directories together, between two sweeps.
const MAX_LISTED_IN_ALL: usize = 1 << 15;
const MAX_DIRECTORIES: usize = 1 << 14;

pub struct Loans {
    files: Arc<Filesystem>,
    state: Mutex<State>,
}

struct State {
    directories: BTreeMap<ObjectId, Lender>,
    swept: Instant,
    /// How many entries of listings have been offered since.
    listed: usize,
}

#[derive(Default)]
struct Lender {
    loans: BTreeMap<Vec<u8>, Loan>,
    paused_until: Option<Instant>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
struct Loan {
    target: ObjectId,
    /// The name is right for as long as the directory's tenure is this.
    tenure: Option<Tenure>,
    made: Instant,
    end: Instant,
}

impl Loan {
    fn new(target: ObjectId, tenure: Option<Tenure>) -> Self {
        let made = Instant::now();
        Self { target, tenure, made, end: made + MEMORY }
    }

    fn is_doubtful(&self, tenure: Option<Tenure>, now: Instant) -> bool {
        now < self.end && (tenure.is_none() || tenure != self.tenure)
    }
}

impl Lender {
    fn lend(&mut self, name: &[u8], target: ObjectId, tenure: Tenure, most: usize) -> Duration {
        let may_lend = match self.loans.get(name) {
            // The kernel has the earlier name until it has taken this answer in.
            Some(earlier) => !earlier.is_doubtful(Some(tenure), Instant::now()),
            None => self.loans.len() < most,
        };
        if !may_lend {
            return Duration::ZERO;
        }
        self.loans.insert(name.into(), Loan::new(target, Some(tenure)));
        LIFE
    }

    fn pause(&mut self, length: Duration) {
        self.paused_until = self.paused_until.max(Some(Instant::now() + length));
    }
}

impl State {
    fn loan(&mut self, at: &Name) -> Option<&mut Loan> {
        self.directories.get_mut(&at.directory)?.loans.get_mut(&at.name)
    }

    fn sweep(&mut self, now: Instant) {
        if now >= self.swept + SWEEP_INTERVAL {
            (self.swept, self.listed) = (now, 0);
            self.directories.retain(|_, lender| {
                lender.loans.retain(|_, loan| now < loan.end);
                !lender.loans.is_empty() || lender.paused_until > Some(now)
            });
        }
    }
}

impl Loans {
    pub fn new(files: Arc<Filesystem>) -> Self {
        Self {
            files,
            state: Mutex::new(State { directories: BTreeMap::new(), swept: Instant::now(), listed: 0 }),
        }
    }

    pub fn tenure(&self, directory: ObjectId) -> Option<Tenure> {
        self.files.inodes.tenure_of(&self.files.inodes.get(directory)?.describe())
    }

    /// How long the kernel may keep a name whose lookup began in `tenure`.
    pub fn lend(&self, at: Name, target: ObjectId, tenure: Tenure) -> Duration {
        let lend = |lender: &mut Lender| lender.lend(&at.name, target, tenure, MAX_NAMES_IN_DIRECTORY);
        self.with_lender(at.directory, tenure, lend).unwrap_or_default()
    }

    /// The same for each entry of a listing, which most programs use at once.
    pub fn lend_listed<'a>(
        &self,
        directory: ObjectId,
        tenure: Tenure,
        entries: impl ExactSizeIterator<Item = (&'a [u8], &'a mut Entry)>,
    ) {
        {
            let state = &mut *self.state.lock();
            state.sweep(Instant::now());
            state.listed += entries.len().min(MAX_LISTED_NAMES);
            if state.listed > MAX_LISTED_IN_ALL {
                return;
            }
        }
        self.with_lender(directory, tenure, |lender| {
            for (name, entry) in entries.filter(|(_, entry)| !entry.life.is_zero()) {
                entry.name_life = lender.lend(name, entry.id.object(), tenure, MAX_LISTED_NAMES);
            }
        });
    }

    fn with_lender<T>(
        &self,
        directory: ObjectId,
        tenure: Tenure,
        lend: impl FnOnce(&mut Lender) -> T,
    ) -> Option<T> {
        let (state, now) = (&mut *self.state.lock(), Instant::now());
        state.sweep(now);
        if self.tenure(directory) != Some(tenure) || state.directories.len() >= MAX_DIRECTORIES {
            return None;
        }
        Some(state.directories.entry(directory).or_default())
            .filter(|lender| lender.paused_until <= Some(now))
            .map(lend)
    }

    /// What the kernel takes along when it moves the name, which the service has found to be that of `moved`.
    /// `None` if that has no life left.
    pub fn moved_with(&self, at: &Name, moved: &Inode) -> Option<ObjectId> {
        match self.state.lock().loan(at) {
            Some(loan) if loan.target != moved.id => Some(NO_INODE),
            Some(_) => Some(moved.id),
            None => (moved.attributes().kind == Kind::Directory).then_some(moved.id),
        }
    }

    /// The kernel follows its own removals and renames, as soon as it has the answer.
    pub fn note_gone(&self, at: &Name) {
        if let Some(loan) = self.state.lock().loan(at) {
            loan.end = loan.end.min(Instant::now() + TICKS);
        }
    }

    /// For a name that was changed through a stand-in, so that the kernel may have it with two meanings.
    pub fn note_confused(&self, at: Name, has_arrival: bool) {
        if has_arrival || self.state.lock().loan(&at).is_some() {
            self.note_arrival(at, NO_INODE);
        }
    }

    /// A name that the kernel moves keeps its life.
    pub fn note_arrival(&self, at: Name, target: ObjectId) {
        let state = &mut *self.state.lock();
        state.sweep(Instant::now());
        state.directories.entry(at.directory).or_default().loans.insert(at.name, Loan::new(target, None));
    }

    /// If so, the kernel must ask for the directory's attributes before it uses them again.
    pub fn has_doubts(&self, directory: ObjectId, tenure: Option<Tenure>) -> bool {
        let (state, now) = (self.state.lock(), Instant::now());
        let lender = state.directories.get(&directory);
        lender.is_some_and(|lender| lender.loans.values().any(|loan| loan.is_doubtful(tenure, now)))
    }

    /// Returns once the kernel has no name in the directory that was wrong when this was called.
    pub async fn settle(&self, directory: ObjectId) {
        let (tenure, now, mut doubts) = (self.tenure(directory), Instant::now(), Vec::new());
        if let Some(lender) = self.state.lock().directories.get_mut(&directory) {
            for (name, loan) in lender.loans.iter_mut().filter(|(_, loan)| loan.is_doubtful(tenure, now)) {
                loan.end = loan.end.min((loan.made + INTAKE).max(now + TICKS) + LIFE);
                doubts.push((Name { directory, name: name.clone() }, *loan));
            }
            if doubts.iter().any(|(_, loan)| loan.tenure.is_some()) {
                lender.pause(PAUSE_AFTER_RECALL);
            }
        }
        if !doubts.is_empty() {
            join_all(doubts.into_iter().map(|(at, loan)| self.check(at, loan, tenure))).await;
        }
    }

    async fn check(&self, at: Name, loan: Loan, tenure: Option<Tenure>) {
        // A name that cannot be looked up in time is waited out too, and the kernel's own lookup meets the error.
        let lookup = timeout_at(loan.end, self.files.names.lookup(at.clone()));
        let is_right =
            !Safeguard::LentNames.is_on() || matches!(lookup.await, Ok(Ok(found)) if found.id == loan.target);
        if let Some(lender) = self.state.lock().directories.get_mut(&at.directory) {
            if !is_right {
                lender.pause(PAUSE_AFTER_WAIT);
            } else if let Some(same) = lender.loans.get_mut(&at.name).filter(|kept| **kept == loan) {
                same.tenure = tenure;
            }
        }
        if !is_right {
            sleep_until(loan.end).await;
        }
    }
}
