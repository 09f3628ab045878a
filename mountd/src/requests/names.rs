//! Requests about names, and the references that the kernel takes and drops with them.

use std::sync::Arc;
use std::time::Duration;

use stripefs_files::{Filesystem, Inode, Tenure};
use stripefs_wire::ObjectId;
use stripefs_wire::meta::{Attributes, Kind, Name, NewInode, RenameMode};
use stripefs_wire::safeguard::Safeguard;

use crate::caches::known::{Entry, KernelId, KnownInodes, Terms};
use crate::caches::pages::Pages;
use crate::error::Result;
use crate::kernel::Call;

pub struct NameRequests {
    files: Arc<Filesystem>,
    known: Arc<KnownInodes>,
    pages: Arc<Pages>,
}

#[derive(Clone, Debug)]
pub struct KernelName {
    pub parent: KernelId,
    pub name: Vec<u8>,
}

/// A page of a directory. Each entry is a reference, which must be forgotten unless the kernel gets it.
pub struct Listed {
    pub directory: Attributes,
    pub parent: ObjectId,
    /// With its cursor and name.
    pub entries: Vec<(u64, Vec<u8>, Entry)>,
}

impl KernelName {
    fn stored(self) -> Name {
        Name { directory: self.parent.object(), name: self.name }
    }
}

impl NameRequests {
    pub(super) fn new(pages: &Arc<Pages>) -> Self {
        Self { files: pages.files.clone(), known: pages.known.clone(), pages: pages.clone() }
    }

    async fn enter(&self, parent: KernelId, inode: &Inode) -> Result<Entry> {
        Ok(self.known.enter(parent, inode, self.pages.prepare_answer(inode).await?))
    }

    fn tenure_to_lend_in(&self, directory: KernelId) -> Option<Tenure> {
        let may_lend = self.known.name_life().is_zero() && !directory.is_stand_in();
        may_lend.then(|| self.known.loans.tenure(directory.object())).flatten()
    }

    pub async fn lookup(&self, at: KernelName, thread: u32) -> Result<Entry> {
        let (parent, at) = (at.parent, at.stored());
        let tenure = self.tenure_to_lend_in(parent);
        let found = self.files.names.lookup(at.clone()).await?;
        let is_directory = found.attributes().kind == Kind::Directory;
        let needs_stand_in = is_directory
            && self.known.is_elsewhere(found.id, parent)
            && Safeguard::StandIns.is_on()
            && self.pages.call_of(thread).await == Call::Rename;
        if needs_stand_in {
            return Ok(self.known.stand_in(&found));
        }
        let mut entry = self.enter(parent, &found).await?;
        // Files are replaced under their names too often, and are only a path's last step.
        if let Some(tenure) = tenure.filter(|_| is_directory) {
            entry.name_life = self.known.loans.lend(at, found.id, tenure);
        }
        Ok(entry)
    }

    /// For a probe. The kernel must ask again whoever uses its name next.
    pub fn probed(&self, id: ObjectId) -> Option<Entry> {
        let entry = self.known.enter(KernelId(id.0), &*self.files.inodes.get(id)?, Terms::OF_A_PROBE);
        Some(Entry { name_life: Duration::ZERO, ..entry })
    }

    pub fn forget(&self, id: KernelId, count: u64) {
        self.known.forget(id, count);
    }

    pub async fn make(&self, at: KernelName, new: NewInode) -> Result<Entry> {
        Ok(self.known.enter(at.parent, &*self.files.names.make(at.stored(), new).await?, Terms::ANY))
    }

    pub async fn link(&self, inode: KernelId, at: KernelName) -> Result<Entry> {
        self.enter(at.parent, &*self.files.names.link(inode.object(), at.stored()).await?).await
    }

    pub async fn remove(&self, at: KernelName, is_directory: bool) -> Result<()> {
        let at = at.stored();
        self.files.names.remove(at.clone(), is_directory).await?;
        self.known.loans.note_gone(&at);
        Ok(())
    }

    pub async fn rename(&self, from: KernelName, to: KernelName, mode: RenameMode) -> Result<()> {
        let (old_parent, new_parent) = (from.parent, to.parent);
        let (from, to) = (from.stored(), to.stored());
        let swapped = match mode {
            RenameMode::Exchange => Some(self.files.names.lookup(to.clone()).await?),
            _ => None,
        };
        let moved = self.files.names.rename(from.clone(), to.clone(), mode).await?;
        let back = swapped.as_ref().and_then(|swapped| self.known.loans.moved_with(&to, swapped));
        let forth = self.known.loans.moved_with(&from, &moved);
        self.note_renamed(old_parent, from, back);
        self.note_renamed(new_parent, to, forth);
        let (moved, swapped) = (moved.id, swapped.map(|inode| inode.id));
        // The kernel has made the changes to its stand-ins, and not to the directories that they stand for.
        let mut unaware = Vec::from_iter(
            [old_parent, new_parent].into_iter().filter(|id| id.is_stand_in()).map(KernelId::object),
        );
        for (id, from, to) in [(moved, old_parent, new_parent)]
            .into_iter()
            .chain(swapped.map(|id| (id, new_parent, old_parent)))
        {
            unaware.extend(self.known.is_elsewhere(id, from).then_some(id));
            self.known.note_move(id, from, to);
        }
        if !unaware.is_empty() {
            self.pages.forget_attributes(Some(&unaware)).await;
        }
        Ok(())
    }

    fn note_renamed(&self, parent: KernelId, at: Name, arrival: Option<ObjectId>) {
        match arrival.filter(|_| self.known.name_life().is_zero()) {
            arrival if parent.is_stand_in() => self.known.loans.note_confused(at, arrival.is_some()),
            Some(target) => self.known.loans.note_arrival(at, target),
            None => self.known.loans.note_gone(&at),
        }
    }

    /// The entries after the cursor `after`.
    pub async fn list(&self, id: KernelId, after: u64, limit: u32) -> Result<Listed> {
        let tenure = self.tenure_to_lend_in(id);
        let mut listing = self.files.names.list(id.object(), after, limit).await?;
        let (found, directory) =
            (Vec::from_iter(&mut listing), self.files.stats.inode(id.object()).await?.attributes());
        let mut terms = Vec::with_capacity(found.len());
        for (.., inode) in &found {
            terms.push(self.pages.prepare_answer(inode).await?);
        }
        let entries = found
            .into_iter()
            .zip(terms)
            .map(|((cursor, name, inode), terms)| (cursor, name, self.known.enter(id, &inode, terms)));
        let mut entries = Vec::from_iter(entries);
        // Only a lookup asks the site that is writing a file, so an open there must not do without one.
        if let Some(tenure) = tenure.filter(|_| self.files.driver.session.sites().is_none()) {
            let named = entries.iter_mut().map(|(_, name, entry)| (&name[..], entry));
            self.known.loans.lend_listed(id.object(), tenure, named);
        }
        Ok(Listed { directory, parent: listing.parent, entries })
    }
}
