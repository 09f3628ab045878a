//! Directories, and changes to names and attributes.

use std::sync::Arc;

use stripefs_driver::{Error as DriverError, Session};
use stripefs_wire::meta::{
    AttributeChanges, Attributes, Change, DirectoryEntry, Kind, LAST_DOT_CURSOR, MAX_NAME_BYTES,
    MAX_PAGE_ENTRIES, MetaError, Name, NewInode, RenameMode, SessionKind,
};
use stripefs_wire::safeguard::Safeguard;
use stripefs_wire::{ObjectId, SessionId, meta_calls};
use tokio::time::sleep_until;

use crate::caches::NEWCOMER_WAIT;
use crate::control::deferrals::Deferrals;
use crate::control::rights::Control;
use crate::error::Result;
use crate::holds::Holds;
use crate::inodes::{Asked, Inode, Inodes};
use crate::service::Service;
use crate::siblings::Siblings;
use crate::stakes::{Stake, Stakes};
use crate::state::{Event, SharerEvent, WriterEvent};
use crate::stats::Stats;
use crate::syncs::Syncs;
use crate::write_back::WriteBack;

/// A directory up to this size is listed when it comes under control, so that lookups need not ask.
const LISTED_ENTRIES: u32 = 64;

pub struct Names {
    pub(crate) session: Arc<Session>,
    pub(crate) inodes: Arc<Inodes>,
    pub(crate) stakes: Arc<Stakes>,
    pub(crate) write_back: Arc<WriteBack>,
    pub(crate) deferrals: Arc<Deferrals>,
    pub(crate) service: Arc<Service>,
    pub(crate) control: Arc<Control>,
    pub(crate) stats: Arc<Stats>,
    pub(crate) holds: Arc<Holds>,
    pub(crate) syncs: Arc<Syncs>,
    pub(crate) siblings: Arc<Siblings>,
}

/// A page of a directory.
pub struct Listing {
    pub parent: ObjectId,
    entries: std::vec::IntoIter<DirectoryEntry>,
    inodes: Arc<Inodes>,
    asked: Asked,
}

impl Iterator for Listing {
    /// With its cursor and name.
    type Item = (u64, Vec<u8>, Arc<Inode>);

    fn next(&mut self) -> Option<Self::Item> {
        self.entries
            .next()
            .map(|entry| (entry.cursor, entry.name, self.inodes.admit(entry.attributes, self.asked)))
    }
}

impl Names {
    pub async fn lookup(&self, at: Name) -> Result<Arc<Inode>> {
        let Some(directory) = self.inodes.get(at.directory) else {
            let asked = self.inodes.asking();
            return Ok(self.inodes.admit(self.session.call(meta_calls::lookup(at)).await?, asked));
        };
        let known = Some(directory.state.lock())
            .filter(|state| self.inodes.is_cached(state) && at.name.len() <= MAX_NAME_BYTES)
            .map(|state| (state.entries.version(), state.entries.get(&at.name)));
        match known {
            Some((_, Some(None))) => return Err(MetaError::NotFound.into()),
            Some((_, Some(Some(id)))) if let Some(found) = self.inodes.admit_current(id) => return Ok(found),
            // No deferred change is to a name that is not cached.
            Some((_, None)) => {}
            _ => self.deferrals.flush_to(&directory).await?,
        }
        let asked = self.inodes.asking();
        let found = self.session.call(meta_calls::lookup(at.clone())).await;
        if let (Some((version, _)), Ok(_) | Err(DriverError::Meta(MetaError::NotFound))) = (known, &found) {
            directory.state.lock().entries.learn(
                &at.name,
                found.as_ref().ok().map(|found| found.inode),
                version,
            );
        }
        Ok(self.inodes.admit(found?, asked))
    }

    /// The entries after the cursor `after`.
    pub async fn list(&self, directory: ObjectId, after: u64, limit: u32) -> Result<Listing> {
        let inode = self.stats.inode(directory).await?;
        let version = match Some(inode.state.lock()).filter(|state| self.inodes.is_cached(state)) {
            // Every listing ends with a page that is empty.
            Some(state) if after > LAST_DOT_CURSOR && state.entries.ends_by(after) => {
                let parent = state.published.parent.unwrap_or(directory);
                let (inodes, asked) = (self.inodes.clone(), self.inodes.asking());
                return Ok(Listing { parent, entries: Vec::new().into_iter(), inodes, asked });
            }
            cached => cached.map(|state| state.entries.version()),
        };
        self.deferrals.flush_to(&inode).await?;
        let asked = self.inodes.asking();
        let (parent, entries) =
            self.session.call(meta_calls::read_directory(directory, after, limit)).await?;
        if let Some(version) = version {
            let page = entries.iter().map(|entry| (&entry.name[..], entry.cursor, entry.attributes.inode));
            let after = if after <= LAST_DOT_CURSOR { 0 } else { after };
            let is_last = entries.len() < limit.min(MAX_PAGE_ENTRIES) as usize;
            inode.state.lock().entries.learn_page(after, page, is_last, version);
        }
        self.siblings.note_listed(entries.iter().map(|entry| &entry.attributes));
        Ok(Listing { parent, entries: entries.into_iter(), inodes: self.inodes.clone(), asked })
    }

    pub async fn read_link(&self, inode: ObjectId) -> Result<Vec<u8>> {
        self.deferrals.flush_to(&*self.stats.inode(inode).await?).await?;
        Ok(self.session.call(meta_calls::read_link(inode)).await?)
    }

    pub async fn make(&self, at: Name, new: NewInode) -> Result<Arc<Inode>> {
        self.change(Change::Create { at, new, open: None }).await
    }

    pub async fn link(&self, inode: ObjectId, at: Name) -> Result<Arc<Inode>> {
        self.change(Change::Link { inode, at }).await
    }

    pub async fn remove(&self, at: Name, directory: bool) -> Result<()> {
        self.change(Change::Remove { at, directory }).await.map(drop)
    }

    /// Returns the inode that `from` named.
    pub async fn rename(&self, from: Name, to: Name, mode: RenameMode) -> Result<Arc<Inode>> {
        let (from, to) = (&from, &to);
        // All in one session, whose end may take a file's data back.
        let in_session = |session| async move {
            let rename = |mode| async move {
                self.change_in(session, &Change::Rename { from: from.clone(), to: to.clone(), mode }).await
            };
            let is_shared = |at| self.cached_target(at).is_none_or(|inode| inode.attributes().sharers > 0);
            let may_be_shared = || {
                !self.session.is_only_mount()
                    && [from, to]
                        .into_iter()
                        .take(if mode == RenameMode::Exchange { 2 } else { 1 })
                        .any(is_shared)
            };
            if mode == RenameMode::NoReplace || !self.syncs.may_have_unwhole_files() && !may_be_shared() {
                return rename(mode).await;
            }
            if mode == RenameMode::Replace {
                match rename(RenameMode::NoReplace).await {
                    Err(error) if error.is(&MetaError::Exists) => {}
                    renamed => return renamed,
                }
            }
            // Programs save by renaming a new file over the old one, often without a sync.
            for name in [from].into_iter().chain((mode == RenameMode::Exchange).then_some(to)) {
                Box::pin(self.syncs.make_whole(&self.lookup(name.clone()).await?)).await?;
            }
            rename(mode).await
        };
        self.service.in_session(in_session).await
    }

    fn cached_target(&self, at: &Name) -> Option<Arc<Inode>> {
        let id = self.inodes.get(at.directory)?.state.lock().entries.get(&at.name)??;
        self.inodes.admit_current(id)
    }

    pub async fn set_attributes(&self, inode: &Arc<Inode>, changes: AttributeChanges) -> Result<()> {
        let _turn = inode.turn.lock().await;
        if !inode.state.lock().is_ghost() || !Safeguard::RemovedFolders.is_on() {
            match self.change(Change::SetAttributes(inode.id, changes.clone())).await {
                Err(error) if error.is(&MetaError::Gone) && Safeguard::RemovedFolders.is_on() => {
                    self.stats.note_gone(inode)?
                }
                changed => drop(changed?),
            }
        }
        let state = &mut *inode.state.lock();
        if state.is_ghost() {
            state.published.apply(&changes);
            state.published.changed = state.published.changed.max(self.session.now());
        }
        if changes.modified.is_some() {
            self.write_back.apply(inode, state, Event::Writer(WriterEvent::ModifiedSet));
            self.write_back.apply(inode, state, Event::Sharer(SharerEvent::ModifiedSet));
        }
        Ok(())
    }

    /// Returns the inode that the change is about.
    pub(crate) async fn change(&self, change: Change) -> Result<Arc<Inode>> {
        self.service.in_session(|session| self.change_in(session, &change)).await
    }

    pub(crate) async fn change_in(&self, session: SessionId, change: &Change) -> Result<Arc<Inode>> {
        let _removal = match change {
            Change::Remove { directory: false, .. } | Change::Rename { mode: RenameMode::Replace, .. } => {
                Some(self.holds.begin_removal().await?)
            }
            _ => None,
        };
        match self.deferrals.defer(session, change) {
            Some(subject) => Ok(subject),
            None => Box::pin(self.change_slowly(session, change)).await,
        }
    }

    async fn change_slowly(&self, session: SessionId, change: &Change) -> Result<Arc<Inode>> {
        if let Some(succeeded) = self.stakes.succeeded()
            && self.session.kind() == SessionKind::Mount
            && !self.session.is_only_mount()
            && succeeded.elapsed() < NEWCOMER_WAIT
        {
            sleep_until(succeeded + NEWCOMER_WAIT).await;
        }
        if let Some(directories) = self.control.seek(session, change).await {
            for directory in directories {
                self.learn_names(directory).await;
            }
            if let Some(subject) = self.deferrals.defer(session, change) {
                return Ok(subject);
            }
        }
        let _abstention = match change {
            Change::Rename { from, to, .. } if from.directory != to.directory => {
                Some(self.control.abstain(session).await?)
            }
            _ => None,
        };
        let asked = self.inodes.asking_in(session);
        let (subject, mut touched) =
            self.service.request(session, meta_calls::change_one(change.clone())).await?;
        touched.insert(0, subject.clone());
        self.stakes.raise(session, touched.iter().map(Stake::of_change));
        self.service.take_in(&touched, asked).await;
        self.note_names(change, &touched, asked);
        let (revision, was_known) = (subject.revision, self.inodes.get(subject.inode).is_some());
        let inode = self.inodes.admit(subject, asked);
        match change {
            Change::Create { new, .. } if new.kind == Kind::Directory => {
                let mut state = inode.state.lock();
                if state.published.revision == revision
                    && !self.inodes.is_pending(&state)
                    && self.inodes.is_undisturbed(asked)
                {
                    state.entries.begin_empty();
                }
            }
            Change::Remove { .. } if !was_known => self.inodes.forget(inode.id),
            _ => {}
        }
        Ok(inode)
    }

    /// Whoever needs a name that is not learnt meets the error.
    async fn learn_names(&self, directory: ObjectId) {
        let is_listed =
            self.inodes.get(directory).is_none_or(|inode| inode.state.lock().entries.is_complete());
        if !is_listed && self.stats.attributes(directory).await.is_ok() {
            let _listed_or_not = self.list(directory, 0, LISTED_ENTRIES).await;
        }
    }

    /// Brings cached entries up to date with a change that the service has made.
    fn note_names(&self, change: &Change, touched: &[Attributes], asked: Asked) {
        let id = |index: usize| touched.get(index).map(|attributes| attributes.inode);
        let names = match change {
            Change::Create { at, .. } | Change::Link { at, .. } => vec![(at, id(0))],
            Change::Remove { at, .. } => vec![(at, None)],
            // Renaming a file onto itself touches nothing else.
            Change::Rename { from, to, mode } if touched.len() > 1 => {
                vec![(from, id(1).filter(|_| *mode == RenameMode::Exchange)), (to, id(0))]
            }
            _ => Vec::new(),
        };
        for (at, target) in names {
            let Some(directory) = self.inodes.get(at.directory) else { continue };
            let mut state = directory.state.lock();
            // While we have had the right to cache it, nobody else has changed the name again.
            if self.inodes.is_pending(&state)
                || self.inodes.is_undisturbed(asked) && self.inodes.entry_budget.has_room()
            {
                state.entries.set(&at.name, target);
            } else {
                state.entries.clear();
            }
        }
    }
}
