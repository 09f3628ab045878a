//! Directories, and operations on names.

use std::sync::Arc;

use stripefs_driver::Error as DriverError;
use stripefs_wire::ObjectId;
use stripefs_wire::meta::{
    Attributes, Change, DirectoryEntry, Kind, LAST_DOT_CURSOR, MAX_NAME_BYTES, MAX_PAGE_ENTRIES, MetaError,
    Name, NewInode, RenameMode,
};
use stripefs_wire::meta_calls;

use crate::Filesystem;
use crate::entries::Entries;
use crate::error::{Error, Result};
use crate::inodes::{Asked, Inode};

pub struct Listing {
    pub parent: ObjectId,
    pub entries: Vec<DirectoryEntry>,
    pub asked: Asked,
}

impl Filesystem {
    /// The version of a directory's cached entries, if it has any to go by.
    fn entries_version(&self, directory: &Inode) -> Option<u64> {
        Some(directory.state.lock())
            .filter(|state| self.is_cached(state))
            .map(|state| state.entries.version())
    }

    /// Here and below, the inode that is returned has been given a reference for the kernel.
    pub(crate) async fn lookup(&self, at: Name) -> Result<Arc<Inode>> {
        let directory = self.inode(at.directory).await?;
        let known = Some(directory.state.lock())
            .filter(|state| self.is_cached(state) && at.name.len() <= MAX_NAME_BYTES)
            .map(|state| (state.entries.version(), state.entries.get(&at.name)));
        match known {
            Some((_, Some(None))) => return Err(MetaError::NotFound.into()),
            Some((_, Some(Some(id))))
                if let Some(found) = self.inodes.reference_if(id, |state| self.is_current(state)) =>
            {
                return Ok(found);
            }
            // No deferred change is to a name that is not cached.
            Some((_, None)) => {}
            _ => self.flush_changes_to(&directory).await?,
        }
        let asked = self.asking();
        let found = self.session().call(meta_calls::lookup(at.clone())).await;
        if let (Some((version, _)), Ok(_) | Err(DriverError::Meta(MetaError::NotFound))) = (known, &found) {
            directory.state.lock().entries.learn(
                &at.name,
                found.as_ref().ok().map(|found| found.inode),
                version,
            );
        }
        Ok(self.inodes.reference(found?, asked))
    }

    /// Makes a change that gives an inode a name, or makes one without.
    pub(crate) async fn make_name(&self, change: Change) -> Result<Arc<Inode>> {
        self.make_change(change).await?.ok_or_else(|| DriverError::unexpected_answer().into())
    }

    pub(crate) async fn change(&self, change: Change) -> Result<()> {
        self.make_change(change).await.map(drop)
    }

    async fn make_change(&self, change: Change) -> Result<Option<Arc<Inode>>> {
        let _removal = match &change {
            Change::Remove { directory: false, .. } | Change::Rename { mode: RenameMode::Replace, .. } => {
                Some(self.begin_removal().await?)
            }
            _ => None,
        };
        if let Some(made) = self.defer(&change) {
            return Ok(made);
        } else if self.seek_control(&change).await
            && let Some(made) = self.defer(&change)
        {
            return Ok(made);
        }
        let _abstention = match &change {
            Change::Rename { from, to, .. } if from.directory != to.directory => {
                Some(self.abstain_from_control().await?)
            }
            _ => None,
        };
        let asked = self.asking();
        let touched = self.send(change.clone()).await?;
        let first = touched.first().ok_or_else(DriverError::unexpected_answer)?;
        self.note_names(&change, &touched, asked);
        if !matches!(change, Change::Create { .. } | Change::CreateUnnamed { .. } | Change::Link { .. }) {
            return Ok(None);
        }
        let inode = self.inodes.reference(first.clone(), asked);
        if first.kind == Kind::Directory {
            let mut state = inode.state.lock();
            if state.published.revision == first.revision && self.inodes.is_undisturbed(asked) {
                state.entries.begin_empty();
            }
        }
        Ok(Some(inode))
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
            if self.inodes.is_pending(&state) || self.inodes.is_undisturbed(asked) && Entries::has_room() {
                state.entries.set(&at.name, target);
            } else {
                state.entries.clear();
            }
        }
    }

    pub(crate) async fn make(&self, at: Name, new: NewInode) -> Result<Arc<Inode>> {
        self.make_name(Change::Create { at, new, open: None }).await
    }

    pub(crate) async fn rename(&self, from: Name, to: Name, mode: RenameMode) -> Result<()> {
        let rename = |mode| self.change(Change::Rename { from: from.clone(), to: to.clone(), mode });
        // Programs save by renaming a new file over the old one, often without a sync. A crash must
        // then leave one of the two whole.
        if mode == RenameMode::Replace && self.files.has_writers() {
            match rename(RenameMode::NoReplace).await {
                Err(Error::Driver(DriverError::Meta(MetaError::Exists))) => {}
                renamed => return renamed,
            }
            let moved = self.lookup(from.clone()).await?;
            let secured = self.secure(&moved).await;
            self.inodes.forget(moved.id, 1);
            secured?;
        }
        rename(mode).await
    }

    pub(crate) async fn read_link(&self, inode: ObjectId) -> Result<Vec<u8>> {
        self.query_bytes(inode, meta_calls::read_link(inode)).await
    }

    pub(crate) async fn query_bytes(
        &self,
        inode: ObjectId,
        query: meta_calls::MetaCall<Vec<u8>>,
    ) -> Result<Vec<u8>> {
        self.flush_changes_to(&*self.inode(inode).await?).await?;
        Ok(self.session().call(query).await?)
    }

    /// The entries after the cursor `after`.
    pub(crate) async fn list(&self, directory: ObjectId, after: u64, limit: u32) -> Result<Listing> {
        let inode = self.inode(directory).await?;
        let version = self.entries_version(&inode);
        self.flush_changes_to(&inode).await?;
        let asked = self.asking();
        let (parent, entries) =
            self.session().call(meta_calls::read_directory(directory, after, limit)).await?;
        if let Some(version) = version {
            let page = entries.iter().map(|entry| (&entry.name[..], entry.cursor, entry.attributes.inode));
            let (after, is_last) = (
                if after <= LAST_DOT_CURSOR { 0 } else { after },
                entries.len() < limit.min(MAX_PAGE_ENTRIES) as usize,
            );
            inode.state.lock().entries.learn_page(after, page, is_last, version);
        }
        Ok(Listing { parent, entries, asked })
    }
}
