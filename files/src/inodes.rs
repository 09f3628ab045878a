//! The inodes that this client remembers, and for how long what it knows of each may be trusted.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use stripefs_driver::{File, Session};
use stripefs_wire::meta::{Attributes, Kind, ROOT};
use stripefs_wire::node::LockSession;
use stripefs_wire::safeguard::Safeguard;
use stripefs_wire::{ObjectId, SessionId};
use tokio::sync::{MutexGuard, Notify};
use tokio::time::sleep;

use crate::handovers::Stint;
use crate::state::{Access, Entries, EntryBudget, Event, ReadAhead};

const MAX_INODES: usize = 1 << 18;
const KEPT_INODES: usize = MAX_INODES / 8 * 7;
const EVICTION_INTERVAL: Duration = Duration::from_millis(500);
/// Requests are served between batches.
const EVICTIONS_PER_BATCH: usize = 256;
const DROP_CLASSES: usize = 1024;

pub struct Inode {
    pub id: ObjectId,
    pub(crate) state: Mutex<InodeState>,
    /// The queue of those who have something to tell the service about the file, so that it hears things in order.
    pub(crate) turn: tokio::sync::Mutex<()>,
    /// Rung when the state has changed.
    pub(crate) progress: Notify,
}

pub(crate) type Turn<'a> = MutexGuard<'a, ()>;

pub(crate) struct InodeState {
    /// As the metadata service last gave them, with the changes since made under our control.
    pub published: Attributes,
    /// The session that has the right to cache the inode.
    pub cached_in: Option<SessionId>,
    tenure: Tenure,
    /// The number of the last change to it that was deferred.
    pub deferred: u64,
    /// A file that was made under our control, and whose nodes we have yet to hear of.
    pub is_unplaced: bool,
    pub entries: Entries,

    pub access: Access,
    pub stint: Stint,
    pub handles: u32,
    pub write_handles: u32,
    /// What keeps the file from being deleted: a token, and the session it was given under.
    pub hold: Option<(SessionId, u64)>,
    /// The lock session that this client has shown to all the file's nodes.
    pub fenced: Option<LockSession>,
    /// By handle.
    pub read_aheads: BTreeMap<u64, ReadAhead>,
    /// The driver reports a loss only once, so syncs take turns.
    pub is_syncing: bool,
    /// It is on the background pass's list.
    pub is_active: bool,

    /// Its upper half tells when the inode came into the table.
    contents: u64,
    is_forgotten: bool,
}

/// A stretch of time in which this client has had the right to cache an inode without a break.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Tenure(u64);

/// An inode as this client sees it.
pub struct Description {
    pub attributes: Attributes,
    cached_in: Option<SessionId>,
    tenure: Tenure,
    /// Rises whenever the contents may have changed, other than by a write of ours at the place that it named.
    pub contents: u64,
}

/// The moment before a request. A recall since then may be of a right that its answer grants.
#[derive(Clone, Copy)]
pub(crate) struct Asked {
    pub session: SessionId,
    recalls: u64,
    drops: u64,
}

impl Inode {
    /// Waits until `look` finds something in the state.
    pub(crate) async fn wait_for<T>(&self, mut look: impl FnMut(&mut InodeState) -> Option<T>) -> T {
        loop {
            let progress = self.progress.notified();
            if let Some(found) = look(&mut self.state.lock()) {
                return found;
            }
            progress.await;
        }
    }

    /// What is known, which may be out of date.
    pub fn attributes(&self) -> Attributes {
        self.state.lock().attributes()
    }

    pub fn describe(&self) -> Description {
        let state = self.state.lock();
        Description {
            attributes: state.attributes(),
            cached_in: state.cached_in,
            tenure: state.tenure,
            contents: state.contents,
        }
    }
}

impl InodeState {
    /// A lone writer's `file`, whose labels then show whether the metadata knows of its size.
    pub fn with_revision(&self, mut file: File) -> File {
        file.note.content_revision = self.published.content_revision;
        file
    }

    /// With what this client has written and not yet published.
    pub fn attributes(&self) -> Attributes {
        let mut attributes = self.published.clone();
        self.access.overlay(&mut attributes);
        attributes
    }

    pub fn stop_caching(&mut self) {
        self.cached_in = None;
        self.entries.clear();
        self.read_aheads.clear();
    }

    pub fn forget_contents(&mut self) {
        self.contents += 1;
        self.read_aheads.clear();
    }

    /// The service deletes anything but a file with its last name, so that lives on only here.
    pub fn is_ghost(&self) -> bool {
        self.published.links == 0 && self.published.kind != Kind::File
    }

    pub fn is_held(&self, session: SessionId) -> bool {
        self.hold.is_some_and(|(held_in, _)| held_in == session)
    }

    fn is_closed(&self) -> bool {
        self.handles == 0 && self.hold.is_none() && self.access.is_reading() && !self.is_active
    }
}

pub struct Inodes {
    session: Arc<Session>,
    /// Its order is the same in every run of a simulation.
    table: Mutex<FxHashMap<ObjectId, Arc<Inode>>>,
    admissions: AtomicU64,
    tenures: AtomicU64,
    recalls: AtomicU64,
    /// How many inodes have been dropped, and what that was at the last drop of one with each remainder.
    drops: AtomicU64,
    last_drops: [AtomicU64; DROP_CLASSES],
    /// The number of the last deferred change that the metadata service has applied.
    landed: AtomicU64,
    pub(crate) entry_budget: EntryBudget,
}

impl Inodes {
    pub(crate) fn new(session: Arc<Session>) -> Self {
        Self {
            session,
            table: Mutex::default(),
            admissions: AtomicU64::new(1),
            tenures: AtomicU64::new(0),
            recalls: AtomicU64::new(0),
            drops: AtomicU64::new(0),
            last_drops: [const { AtomicU64::new(0) }; DROP_CLASSES],
            landed: AtomicU64::new(0),
            entry_budget: EntryBudget::default(),
        }
    }

    pub fn get(&self, id: ObjectId) -> Option<Arc<Inode>> {
        self.table.lock().get(&id).cloned()
    }

    pub(crate) fn all(&self) -> Vec<Arc<Inode>> {
        self.table.lock().values().cloned().collect()
    }

    /// How long it may be used without asking, unless the [`crate::OuterCache`] is told otherwise.
    pub fn life_of(&self, description: &Description) -> Duration {
        description.cached_in.map_or(Duration::ZERO, |session| self.session.lease_left(session))
    }

    pub fn tenure_of(&self, description: &Description) -> Option<Tenure> {
        (!self.life_of(description).is_zero()).then_some(description.tenure)
    }

    fn new_tenure(&self) -> Tenure {
        Tenure(self.tenures.fetch_add(1, Ordering::Relaxed))
    }

    pub(crate) fn asking(&self) -> Asked {
        self.asking_in(self.session.id())
    }

    pub(crate) fn asking_in(&self, session: SessionId) -> Asked {
        Asked {
            session,
            recalls: self.recalls.load(Ordering::SeqCst),
            drops: self.drops.load(Ordering::SeqCst),
        }
    }

    /// Must come before the recalled inodes are looked for.
    pub(crate) fn note_recall(&self) {
        self.recalls.fetch_add(1, Ordering::SeqCst);
    }

    pub(crate) fn is_undisturbed(&self, asked: Asked) -> bool {
        asked.recalls == self.recalls.load(Ordering::SeqCst)
    }

    pub(crate) fn note_landed(&self, deferred: u64) {
        self.landed.store(deferred, Ordering::SeqCst);
    }

    /// Whether the metadata service has yet to hear of a change to it.
    pub(crate) fn is_pending(&self, state: &InodeState) -> bool {
        state.deferred > self.landed.load(Ordering::SeqCst)
    }

    pub(crate) fn is_cached(&self, state: &InodeState) -> bool {
        state.cached_in.is_some_and(|session| !self.session.lease_left(session).is_zero())
    }

    /// The session under which nobody else can have changed the inode, if there is one.
    pub(crate) fn keeper(&self, state: &InodeState) -> Option<SessionId> {
        state
            .cached_in
            .or(state.access.keeper())
            .or_else(|| self.is_pending(state).then(|| self.session.id()))
    }

    pub(crate) fn is_current(&self, state: &InodeState) -> bool {
        self.keeper(state).is_some_and(|session| !self.session.lease_left(session).is_zero())
    }

    /// Takes in news of an inode, which is remembered from now on.
    pub(crate) fn admit(&self, attributes: Attributes, asked: Asked) -> Arc<Inode> {
        let new = || {
            let state = InodeState {
                published: attributes.clone(),
                cached_in: None,
                tenure: self.new_tenure(),
                deferred: 0,
                is_unplaced: false,
                entries: Entries::new(self.entry_budget.clone()),
                access: Access::Reading,
                stint: Stint::default(),
                handles: 0,
                write_handles: 0,
                hold: None,
                fenced: None,
                read_aheads: BTreeMap::new(),
                is_syncing: false,
                is_active: false,
                contents: self.admissions.fetch_add(1, Ordering::Relaxed) << 32,
                is_forgotten: false,
            };
            let (state, turn, progress) = (Mutex::new(state), Default::default(), Notify::new());
            Arc::new(Inode { id: attributes.inode, state, turn, progress })
        };
        let inode = self.table.lock().entry(attributes.inode).or_insert_with(new).clone();
        {
            let state = &mut *inode.state.lock();
            state.is_forgotten = false;
            self.take_in(state, attributes, asked);
        }
        inode
    }

    /// The same for an inode that is here and known to be current.
    pub(crate) fn admit_current(&self, id: ObjectId) -> Option<Arc<Inode>> {
        let inode = self.get(id)?;
        Some(inode.state.lock()).filter(|state| self.is_current(state))?.is_forgotten = false;
        Some(inode)
    }

    /// Takes in news of inodes, ignoring those that are not here.
    pub(crate) fn absorb<'a>(&self, news: impl IntoIterator<Item = &'a Attributes>, asked: Asked) {
        for attributes in news {
            if let Some(inode) = self.get(attributes.inode) {
                self.take_in(&mut inode.state.lock(), attributes.clone(), asked);
            }
        }
    }

    fn take_in(&self, state: &mut InodeState, attributes: Attributes, asked: Asked) {
        let is_older =
            attributes.revision < state.published.revision || state.is_ghost() && attributes.links == 0;
        if is_older || self.is_pending(state) {
            return;
        }
        if attributes.sharers > 0 || attributes.lock_session != state.published.lock_session {
            let actions = state.access.apply(Event::OthersSeen);
            assert!(actions.is_empty(), "news of others starts nothing");
        }
        // Sharers do not announce each write.
        let has_changed = attributes.content_revision != state.published.content_revision;
        if attributes.sharers > 0 || has_changed && state.access.leading_writer().is_none() {
            state.forget_contents();
        }
        // With a dropped inode goes the revision that would show this answer to be older than a change of ours.
        let may_be_old = self.last_drop_like(attributes.inode).load(Ordering::SeqCst) > asked.drops;
        if attributes.may_cache
            && state.cached_in != Some(asked.session)
            && self.is_undisturbed(asked)
            && !may_be_old
        {
            state.entries.clear();
            (state.cached_in, state.tenure) = (Some(asked.session), self.new_tenure());
        }
        // The service has the file and so its nodes, even if the answer to its creation was lost with a session.
        state.is_unplaced &= !Safeguard::LatePlacement.is_on();
        state.published = attributes;
    }

    fn last_drop_like(&self, id: ObjectId) -> &AtomicU64 {
        &self.last_drops[id.0 as usize % DROP_CLASSES]
    }

    /// Drops the inode, once nothing needs it.
    pub fn forget(&self, id: ObjectId) {
        self.drop_if(id, |state| {
            state.is_forgotten = true;
            true
        });
    }

    pub(crate) fn drop_if_forgotten(&self, id: ObjectId) {
        self.drop_if(id, |state| state.is_forgotten);
    }

    fn drop_if(&self, id: ObjectId, is_unwanted: impl FnOnce(&mut InodeState) -> bool) {
        let mut table = self.table.lock();
        let can_go = table.get(&id).is_some_and(|inode| {
            let state = &mut *inode.state.lock();
            is_unwanted(state) && Arc::strong_count(inode) == 1 && self.is_idle(state)
        });
        if can_go {
            table.remove(&id);
            self.last_drop_like(id).store(self.drops.fetch_add(1, Ordering::SeqCst) + 1, Ordering::SeqCst);
        }
    }

    /// Whether all that is known of the inode can be asked of the metadata service again.
    fn is_idle(&self, state: &InodeState) -> bool {
        state.is_closed() && !self.is_pending(state) && state.published.inode != ROOT
    }

    /// Keeps what is remembered within bounds, however many inodes callers hold on to. Never returns.
    pub(crate) async fn evict(&self) {
        loop {
            sleep(EVICTION_INTERVAL).await;
            if self.entry_budget.is_nearly_spent() {
                for inode in self.all() {
                    let state = &mut *inode.state.lock();
                    if !self.is_pending(state) {
                        state.entries.clear();
                    }
                }
            }
            let count = self.table.lock().len();
            if count > MAX_INODES {
                self.drop_oldest(count - KEPT_INODES).await;
            }
        }
    }

    async fn drop_oldest(&self, count: usize) {
        let can_go = |state: &InodeState| state.is_forgotten || !state.is_ghost();
        let rank = |inode: Arc<Inode>| {
            let state = Some(inode.state.lock()).filter(|state| self.is_idle(state) && can_go(state))?;
            Some((state.published.kind == Kind::Directory, state.contents, inode.id))
        };
        let mut idle: Vec<_> = self.all().into_iter().filter_map(rank).collect();
        idle.sort_unstable();
        idle.truncate(count);
        for batch in idle.chunks(EVICTIONS_PER_BATCH) {
            batch.iter().for_each(|(.., id)| self.drop_if(*id, |state| can_go(state)));
            tokio::task::yield_now().await;
        }
    }
}
