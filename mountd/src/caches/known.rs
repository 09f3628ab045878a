//! The inodes that the kernel has been told of, and what it may have kept of each.

use std::collections::hash_map::Entry as Slot;
use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use stripefs_files::{Description, Filesystem, Inode, NAME_LIFE};
use stripefs_wire::meta::{Attributes, Kind, ROOT};
use stripefs_wire::{ObjectId, SessionId};
use tokio::time::Instant;

use super::loans::Loans;
use super::size::KernelSize;

/// The kernel ignores a notice about an inode that it has been sent and has not yet taken in.
const INTAKE: Duration = Duration::from_millis(5);
/// It takes this long if the thread that asked is kept from running.
const SLOWEST_INTAKE: Duration = Duration::from_millis(250);
/// The kernel counts an answer's life from when it has taken it in.
const LIFE_MARGIN: Duration = Duration::from_secs(5);

const OBJECT_BITS: u32 = 52;
const STAND_IN: u64 = 1 << 63;

/// The kernel's number for an inode.
///
/// It is the inode's own, except for a *stand-in*. The kernel has one place for each directory, and cannot
/// change that while it runs a `rename`. So a directory that another mount has moved is shown to a `rename`
/// under a new number, which the next lookup replaces.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct KernelId(pub u64);

impl KernelId {
    pub fn object(self) -> ObjectId {
        ObjectId(if self.is_stand_in() { self.0 % (1 << OBJECT_BITS) } else { self.0 })
    }

    pub fn is_stand_in(self) -> bool {
        self.0 & STAND_IN != 0
    }

    fn stand_in(directory: ObjectId, serial: u16) -> Self {
        Self(STAND_IN | u64::from(serial) << OBJECT_BITS | directory.0)
    }
}

/// What the kernel is told of an inode.
#[derive(Clone, Debug)]
pub struct Entry {
    pub id: KernelId,
    pub attributes: Attributes,
    /// How long it may use the attributes and its pages without asking, and how long the name.
    pub life: Duration,
    pub name_life: Duration,
}

/// What an answer may say of an open file.
#[derive(Clone, Copy)]
pub struct Terms {
    pub size_limit: SizeLimit,
    /// Whether the kernel may go on using the answer, and its pages, without asking.
    pub may_last: bool,
}

#[derive(Clone, Copy)]
pub enum SizeLimit {
    None,
    /// The size that a notice has given the kernel.
    Raised(u64),
    /// The largest that the kernel may have already.
    Held,
}

impl Terms {
    pub const ANY: Self = Self { size_limit: SizeLimit::None, may_last: true };
    pub const OF_A_PROBE: Self = Self { size_limit: SizeLimit::Held, may_last: false };
}

pub struct Known {
    pub size: KernelSize,
    /// The [`Description::contents`] that the kernel's pages have caught up with.
    pub paged: u64,
    lookups: u64,
    first_seen: Instant,
    trusted_until: Instant,
    /// For a directory: where the kernel has it.
    parent: KernelId,
    /// The session in which the kernel was last given a name for it.
    named_in: SessionId,
}

pub struct KnownInodes {
    files: Arc<Filesystem>,
    /// Its order is the same in every run of a simulation.
    table: Mutex<FxHashMap<ObjectId, Known>>,
    stand_ins: AtomicU16,
    pub loans: Loans,
}

impl Known {
    fn new(description: &Description) -> Self {
        let (size, now) = (KernelSize::exactly(description.attributes.size), Instant::now());
        Self {
            size,
            paged: description.contents,
            lookups: 0,
            first_seen: now,
            trusted_until: now,
            parent: KernelId(ROOT.0),
            named_in: SessionId(0),
        }
    }
}

impl KnownInodes {
    pub fn new(files: Arc<Filesystem>) -> Self {
        Self {
            loans: Loans::new(files.clone()),
            files,
            table: Mutex::default(),
            stand_ins: AtomicU16::new(0),
        }
    }

    /// Beside other mounts, only [`Loans`] lets the kernel keep a name.
    pub fn name_life(&self) -> Duration {
        if self.files.driver.session.is_only_mount() { NAME_LIFE } else { Duration::ZERO }
    }

    /// Looks at the inode and at what the kernel has of it, with no answer in between.
    pub fn with<T>(&self, inode: &Inode, look: impl FnOnce(&mut Known, Description) -> T) -> T {
        self.look(inode, inode.id == ROOT, look)
    }

    fn look<T>(&self, inode: &Inode, keeps: bool, look: impl FnOnce(&mut Known, Description) -> T) -> T {
        let mut table = self.table.lock();
        let description = inode.describe();
        match table.entry(inode.id) {
            Slot::Occupied(known) => look(known.into_mut(), description),
            Slot::Vacant(slot) if keeps => look(slot.insert(Known::new(&description)), description),
            // Background work can outlast the kernel's interest.
            Slot::Vacant(_) => look(&mut Known::new(&description), description),
        }
    }

    pub fn size(&self, id: ObjectId) -> KernelSize {
        self.table.lock().get(&id).map_or(KernelSize::exactly(0), |known| known.size)
    }

    pub fn note_size(&self, id: ObjectId, change: impl FnOnce(&mut KernelSize)) {
        if let Some(known) = self.table.lock().get_mut(&id) {
            change(&mut known.size);
        }
    }

    pub fn note_paged(&self, id: ObjectId, contents: u64) {
        if let Some(known) = self.table.lock().get_mut(&id) {
            known.paged = known.paged.max(contents);
        }
    }

    fn offer(&self, known: &mut Known, description: Description, terms: Terms) -> Entry {
        let life = self.files.inodes.life_of(&description);
        let hides_doubts = description.attributes.kind == Kind::Directory
            && self.loans.has_doubts(description.attributes.inode, self.files.inodes.tenure_of(&description));
        let Description { mut attributes, contents, .. } = description;
        let size = match terms.size_limit {
            SizeLimit::None => attributes.size,
            SizeLimit::Raised(size) => attributes.size.min(size),
            SizeLimit::Held => attributes.size.min(known.size.most),
        };
        let lasts = terms.may_last && known.paged == contents && size == attributes.size && !hides_doubts;
        let life = if lasts { life } else { Duration::ZERO };
        // Whatever has raised the kernel's size since the terms were set makes it discard this one.
        known.size.offer(size.max(attributes.size.min(known.size.most)));
        attributes.size = size;
        if !life.is_zero() {
            known.trusted_until = Instant::now() + life + LIFE_MARGIN;
        }
        Entry { id: KernelId(attributes.inode.0), attributes, life, name_life: self.name_life() }
    }

    /// For an answer that has the inode's attributes.
    pub fn describe(&self, id: KernelId, inode: &Inode, terms: Terms) -> Entry {
        if id.is_stand_in() {
            return Entry {
                id,
                attributes: inode.attributes(),
                life: Duration::ZERO,
                name_life: Duration::ZERO,
            };
        }
        self.with(inode, |known, description| self.offer(known, description, terms))
    }

    /// For an answer that gives the kernel a reference to the inode, under a name in `parent`.
    pub fn enter(&self, parent: KernelId, inode: &Inode, terms: Terms) -> Entry {
        self.look(inode, true, |known, description| {
            (known.lookups, known.parent) = (known.lookups + 1, parent);
            known.named_in = self.files.driver.session.id();
            self.offer(known, description, terms)
        })
    }

    /// Says so once, if the kernel's name for the inode is from a session whose end may have undone it.
    pub fn take_doubt_of_name(&self, id: ObjectId) -> bool {
        let session = self.files.driver.session.id();
        self.table
            .lock()
            .get_mut(&id)
            .is_some_and(|known| std::mem::replace(&mut known.named_in, session) != session)
    }

    /// Whether the kernel has the directory in another place than `parent`.
    pub fn is_elsewhere(&self, directory: ObjectId, parent: KernelId) -> bool {
        self.table.lock().get(&directory).is_some_and(|known| known.parent != parent)
    }

    /// Each differs from the last ones, which the kernel may have in yet other places.
    pub fn stand_in(&self, directory: &Inode) -> Entry {
        let serial = self.stand_ins.fetch_add(1, Relaxed) % (1 << (63 - OBJECT_BITS));
        self.describe(KernelId::stand_in(directory.id, serial), directory, Terms::ANY)
    }

    /// The kernel follows its own renames.
    pub fn note_move(&self, id: ObjectId, from: KernelId, to: KernelId) {
        if let Some(known) = self.table.lock().get_mut(&id).filter(|known| known.parent == from) {
            known.parent = to;
        }
    }

    pub fn forget(&self, id: KernelId, count: u64) {
        let (mut table, object) = (self.table.lock(), id.object());
        let Some(known) = table.get_mut(&object).filter(|_| !id.is_stand_in() && object != ROOT) else {
            return;
        };
        known.lookups = known.lookups.saturating_sub(count);
        if known.lookups == 0 {
            table.remove(&object);
            self.files.inodes.forget(object);
        }
    }

    /// Whether the first answer with the inode may still be on its way into the kernel.
    pub fn is_arriving(&self, id: ObjectId) -> bool {
        self.table.lock().get(&id).is_some_and(|known| known.first_seen.elapsed() < SLOWEST_INTAKE)
    }

    /// Those of the inodes, or else of all, that the kernel may trust what it has of, and when it will have taken them in.
    pub fn trusted(&self, ids: Option<&[ObjectId]>) -> (Vec<ObjectId>, Instant) {
        let (table, now) = (self.table.lock(), Instant::now());
        let (mut trusted, mut taken_in) = (Vec::new(), now);
        let mut consider = |id: &ObjectId, known: &Known| {
            if known.trusted_until > now {
                trusted.push(*id);
                taken_in = taken_in.max(known.first_seen + INTAKE);
            }
        };
        match ids {
            Some(ids) => ids
                .iter()
                .filter_map(|id| table.get_key_value(id))
                .for_each(|(id, known)| consider(id, known)),
            None => table.iter().for_each(|(id, known)| consider(id, known)),
        }
        (trusted, taken_in)
    }
}
