//! Making a change in memory, by the service's own rules. What they refuse, or what would need more
//! than is known here, is left to the service.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use stripefs_meta::rules::{self, Step, Tree};
use stripefs_wire::meta::{Attributes, Change, Kind, MetaError, Name, NewInode, RenameMode, Time};
use stripefs_wire::safeguard::Safeguard;
use stripefs_wire::sharing::{Deferred, Right};
use stripefs_wire::{ObjectId, SessionId};
use tokio::time::Instant;

use crate::inodes::{Inode, InodeState, Inodes};
use crate::losses::Losses;

pub(crate) const MAX_DEPTH: usize = 4096;

/// What a session has been given to make changes with.
#[derive(Default)]
pub(crate) struct Mandate {
    pub session: SessionId,
    /// With when each was last used.
    pub held: BTreeMap<ObjectId, (Right, Instant)>,
    pub numbers: Range<ObjectId>,
}

impl Mandate {
    /// The directory whose control covers `id`, and the kind of that control.
    pub fn controller(&self, inodes: &Inodes, id: ObjectId) -> Option<(ObjectId, Right)> {
        let mut at = id;
        for _ in 0..MAX_DEPTH {
            let inode = inodes.get(at)?;
            let inode = Some(inode.state.lock()).filter(|inode| inode.cached_in == Some(self.session))?;
            match self.held.get(&at) {
                Some((right, _)) if *right == Right::Deep || at == id => return Some((at, *right)),
                _ => at = inode.published.parent?,
            }
        }
        None
    }
}

pub(super) struct Edit<'a> {
    pub inodes: &'a Inodes,
    pub losses: &'a Losses,
    pub mandate: &'a mut Mandate,
    /// The number that the change will have.
    pub number: u64,
    pub time: Time,
    pub is_only_mount: bool,
    /// What the rules have looked at, which is kept in memory until the change is made.
    pub seen: Vec<Arc<Inode>>,
}

pub(super) struct LeftToTheService;

type Result<T> = std::result::Result<T, LeftToTheService>;

impl From<MetaError> for LeftToTheService {
    fn from(_: MetaError) -> Self {
        Self
    }
}

fn require(condition: bool) -> Result<()> {
    if condition { Ok(()) } else { Err(LeftToTheService) }
}

impl Tree for Edit<'_> {
    type Error = LeftToTheService;

    fn entry(&mut self, at: &Name) -> Result<Option<ObjectId>> {
        self.controlled(at.directory)?.state.lock().entries.get(&at.name).ok_or(LeftToTheService)
    }

    fn inode(&mut self, inode: ObjectId) -> Result<Attributes> {
        Ok(self.controlled(inode)?.state.lock().published.clone())
    }

    fn is_empty(&mut self, directory: ObjectId) -> Result<bool> {
        Ok(self.controlled(directory)?.state.lock().entries.is_known_empty())
    }

    fn parent(&mut self, directory: ObjectId) -> Result<Option<ObjectId>> {
        if self.mandate.controller(self.inodes, directory) == Some((directory, Right::Deep)) {
            return Ok(None);
        }
        self.controlled(directory)?.state.lock().published.parent.map(Some).ok_or(LeftToTheService)
    }

    fn is_incomplete(&mut self, file: ObjectId) -> bool {
        self.losses.incompleteness(file).is_some()
    }
}

impl Edit<'_> {
    /// Returns what to send, and the inode that the change is about.
    pub fn make(mut self, change: &Change) -> Result<(Deferred, Arc<Inode>)> {
        let mut takes_control = false;
        let subject = match change {
            Change::Create { at, new, open } => self.create(at, new, open.is_some(), &mut takes_control)?,
            Change::Remove { at, directory } => {
                let steps = rules::remove(&mut self, at, *directory)?;
                self.take_steps(at, steps)?
            }
            Change::Rename { from, to, mode } if *mode != RenameMode::Exchange => {
                let steps = rules::rename(&mut self, from, to, *mode)?;
                let Some(&Step::Move { inode: moved, .. }) = steps.first() else {
                    return Err(LeftToTheService);
                };
                // Only the service knows whether another mount has lost writes to what would replace a file.
                require(self.is_only_mount || !steps.iter().any(|step| matches!(step, Step::Unlink(_))))?;
                if from.directory != to.directory && self.inode(moved)?.kind == Kind::Directory {
                    // Only under one deep control does nobody else hold anything in the directory.
                    let [old, new] = [moved, to.directory].map(|id| self.mandate.controller(self.inodes, id));
                    require(old == new && matches!(old, Some((_, Right::Deep))))?;
                }
                self.take_steps(from, steps)?
            }
            Change::SetAttributes(id, changes) => {
                let inode = self.controlled(*id)?;
                // A new mode changes an ACL too.
                require(inode.state.lock().published.xattr_bytes == 0)?;
                self.touch(*id, |inode| inode.published.apply(changes));
                inode
            }
            _ => return Err(LeftToTheService),
        };
        Ok((
            Deferred { time: self.time, subject: subject.id, takes_control, change: change.clone() },
            subject,
        ))
    }

    /// An inode that no other session can look at without our hearing of it first.
    fn controlled(&mut self, id: ObjectId) -> Result<Arc<Inode>> {
        if let Some(inode) = self.seen.iter().find(|inode| inode.id == id) {
            return Ok(inode.clone());
        }
        let inode = self.inodes.get(id).ok_or(LeftToTheService)?;
        require(!inode.state.lock().is_ghost() || !Safeguard::RemovedFolders.is_on())?;
        let controller = self.mandate.controller(self.inodes, id);
        match controller.and_then(|(directory, _)| self.mandate.held.get_mut(&directory)) {
            Some((_, used)) => *used = Instant::now(),
            None => require(inode.state.lock().access.open_writer(self.mandate.session).is_some())?,
        }
        self.seen.push(inode.clone());
        Ok(inode)
    }

    fn touch(&self, id: ObjectId, change: impl FnOnce(&mut InodeState)) {
        let inode =
            self.seen.iter().find(|inode| inode.id == id).expect("the rules look at all that they change");
        let inode = &mut *inode.state.lock();
        (inode.deferred, inode.published.changed) = (self.number, self.time);
        change(inode);
    }

    /// Returns the inode that `at` named before.
    fn take_steps(&mut self, at: &Name, steps: Vec<Step>) -> Result<Arc<Inode>> {
        let subject = self.entry(at)?.ok_or(LeftToTheService).and_then(|id| self.controlled(id))?;
        steps.into_iter().for_each(|step| self.take_step(step));
        Ok(subject)
    }

    fn take_step(&self, step: Step) {
        match step {
            Step::Bind { at, target, subdirectories } => self.touch(at.directory, |directory| {
                directory.entries.set(&at.name, target);
                rules::rebind(&mut directory.published, subdirectories, self.time);
            }),
            Step::Move { inode, under } => {
                self.touch(inode, |inode| rules::move_under(&mut inode.published, under))
            }
            Step::Unlink(inode) => self.touch(inode, |inode| rules::unlink(&mut inode.published, 1)),
        }
    }

    fn create(
        &mut self,
        at: &Name,
        new: &NewInode,
        is_opened: bool,
        takes_control: &mut bool,
    ) -> Result<Arc<Inode>> {
        rules::check_free(self, at)?;
        rules::check_new(new, is_opened)?;
        let (directory, number) = (self.inode(at.directory)?, self.mandate.numbers.start);
        // The directory may have an ACL to hand down.
        require(directory.xattr_bytes == 0 && !self.mandate.numbers.is_empty())?;
        let (_, right) = self.mandate.controller(self.inodes, at.directory).ok_or(LeftToTheService)?;

        self.mandate.numbers.start = ObjectId(number.0 + 1);
        *takes_control = new.kind == Kind::Directory && right == Right::Shallow;
        self.mandate.held.extend(takes_control.then(|| (number, (Right::Deep, Instant::now()))));
        let attributes = Attributes::new(number, new, Some(&directory), self.time);
        let naming = rules::name(at, &attributes);
        let inode = self.inodes.admit(attributes, self.inodes.asking_in(self.mandate.session));
        self.seen.push(inode.clone());
        self.touch(number, |inode| {
            (inode.cached_in, inode.is_unplaced) = (Some(self.mandate.session), new.kind == Kind::File);
            inode.entries.begin_empty();
        });
        self.take_step(naming);
        Ok(inode)
    }
}
