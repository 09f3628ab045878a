//! Making a change in memory. Whatever is unusual, or could be refused, is left to the service.

use std::sync::Arc;

use stripefs_wire::ObjectId;
use stripefs_wire::meta::{
    Attributes, Change, Kind, MAX_LINK_TARGET_BYTES, MAX_NAME_BYTES, Name, NewInode, RenameMode, Time,
};
use stripefs_wire::sharing::{Deferred, Right};
use tokio::time::Instant;

use super::State;
use crate::Filesystem;
use crate::entries::Entries;
use crate::inodes::{Inode, InodeState};

/// Bounds the queue, and what a crash can lose.
const MAX_DEFERRED: usize = 4096;
const MAX_DEPTH: usize = 4096;

/// A change being made, with the control state locked.
struct Edit<'a> {
    filesystem: &'a Filesystem,
    state: &'a mut State,
    time: Time,
}

impl Filesystem {
    /// The directory whose control covers `id`, and the kind of that control.
    pub(super) fn controller(&self, state: &State, id: ObjectId) -> Option<(ObjectId, Right)> {
        let mut at = id;
        for _ in 0..MAX_DEPTH {
            let (inode, held) = (self.inodes.get(at)?, state.held.get(&at));
            let inode = Some(inode.state.lock()).filter(|inode| inode.cached_in == Some(state.session))?;
            match held {
                Some((right, _)) if *right == Right::Deep || at == id => return Some((at, *right)),
                _ => at = inode.published.parent?,
            }
        }
        None
    }

    /// `None` if the service must make the change. Otherwise the inode that it made, if any, with a reference for the kernel.
    pub(crate) fn defer(&self, change: &Change) -> Option<Option<Arc<Inode>>> {
        let state = &mut *self.control.state.lock();
        let has_lease = !self.session().lease_left(state.session).is_zero();
        if state.held.is_empty() || !has_lease || state.queue.len() >= MAX_DEFERRED || !Entries::has_room() {
            return None;
        }
        let time = self.session().now();
        let mut deferred = Deferred { time, number: None, takes_control: false, change: change.clone() };
        let mut edit = Edit { filesystem: self, state, time };
        let made = match change {
            Change::Create { at, new, .. } => Some(edit.create(at, new, &mut deferred)?),
            Change::Remove { at, directory } => edit.remove(at, *directory).map(|()| None)?,
            Change::Rename { from, to, mode } => edit.rename(from, to, *mode).map(|()| None)?,
            Change::SetAttributes(id, changes) => {
                // A new mode changes an ACL too.
                let inode =
                    edit.controlled(*id).filter(|inode| inode.state.lock().published.xattr_bytes == 0)?;
                edit.touch(&inode, |inode| inode.published.apply(changes));
                None
            }
            _ => return None,
        };
        (state.deferred, state.last_change) = (state.deferred + 1, Some(Instant::now()));
        state.queue.push_back(deferred);
        if state.queue.len() == 1 {
            self.control.queued.notify_one();
        }
        Some(made)
    }
}

impl Edit<'_> {
    /// An inode that no other session can look at without our hearing of it first.
    fn controlled(&mut self, id: ObjectId) -> Option<Arc<Inode>> {
        let inode = self.filesystem.inodes.get(id)?;
        match self.filesystem.controller(self.state, id) {
            Some((directory, _)) => self.state.held.get_mut(&directory)?.1 = Instant::now(),
            None if inode.state.lock().file.can_write(self.state.session) => {}
            None => return None,
        }
        Some(inode)
    }

    /// The directory of `at`, and what the name is known to lead to.
    fn entry(&mut self, at: &Name) -> Option<(Arc<Inode>, Option<ObjectId>)> {
        let directory = self.controlled(at.directory)?;
        let target =
            Some(directory.state.lock()).filter(|inode| inode.published.links > 0)?.entries.get(&at.name)?;
        (at.name.len() <= MAX_NAME_BYTES).then_some((directory, target))
    }

    fn touch(&self, inode: &Inode, change: impl FnOnce(&mut InodeState)) {
        let inode = &mut *inode.state.lock();
        (inode.deferred, inode.published.changed) = (self.state.deferred + 1, self.time);
        change(inode);
    }

    /// `subdirectories` is how many more the directory then has.
    fn bind(&self, directory: &Inode, at: &Name, target: Option<ObjectId>, subdirectories: i32) {
        self.touch(directory, |directory| {
            directory.entries.set(&at.name, target);
            directory.published.links = directory.published.links.saturating_add_signed(subdirectories);
            directory.published.modified = self.time;
        });
    }

    fn drop_link(&self, inode: &Inode) {
        self.touch(inode, |InodeState { published, .. }| {
            published.links =
                if published.kind == Kind::Directory { 0 } else { published.links.saturating_sub(1) };
            published.parent = None;
        });
    }

    fn create(&mut self, at: &Name, new: &NewInode, deferred: &mut Deferred) -> Option<Arc<Inode>> {
        let (directory, None) = self.entry(at)? else { return None };
        // The directory may have an ACL to hand down.
        let is_sound = directory.state.lock().published.xattr_bytes == 0
            && new.link_target.len() <= MAX_LINK_TARGET_BYTES
            && new.link_target.is_empty() != (new.kind == Kind::Symlink);
        let number = Some(self.state.numbers.start).filter(|_| is_sound && !self.state.numbers.is_empty())?;
        let (_, right) = self.filesystem.controller(self.state, at.directory)?;
        let (inodes, is_directory) = (&self.filesystem.inodes, new.kind == Kind::Directory);

        (self.state.numbers.start, deferred.number) = (ObjectId(number.0 + 1), Some(number));
        if is_directory && right == Right::Shallow {
            deferred.takes_control = true;
            self.state.held.insert(number, (Right::Deep, Instant::now()));
        }
        let attributes = Attributes::new(number, new, Some(&directory.state.lock().published), self.time);
        let inode = inodes.reference(attributes, inodes.asking(self.state.session));
        self.touch(&inode, |inode| {
            (inode.cached_in, inode.file.is_unplaced) = (Some(self.state.session), new.kind == Kind::File);
            inode.entries.begin_empty();
        });
        self.bind(&directory, at, Some(number), is_directory.into());
        Some(inode)
    }

    /// The inode, if it can be unlinked as a directory or as anything else.
    fn removable(&mut self, id: ObjectId, as_directory: bool) -> Option<Arc<Inode>> {
        let inode = self.controlled(id)?;
        let state = inode.state.lock();
        let is_removable = match state.published.kind {
            Kind::Directory => as_directory && state.entries.is_known_empty(),
            _ => !as_directory,
        };
        drop(state);
        is_removable.then_some(inode)
    }

    fn remove(&mut self, at: &Name, as_directory: bool) -> Option<()> {
        let (directory, target) = self.entry(at)?;
        let victim = self.removable(target?, as_directory)?;
        self.bind(&directory, at, None, -i32::from(as_directory));
        self.drop_link(&victim);
        Some(())
    }

    fn rename(&mut self, from: &Name, to: &Name, mode: RenameMode) -> Option<()> {
        let ((source, moved), (destination, replaced)) = (self.entry(from)?, self.entry(to)?);
        if mode == RenameMode::Exchange
            || moved == replaced
            || replaced.is_some() && mode == RenameMode::NoReplace
        {
            return None;
        }
        let moved = self.controlled(moved?)?;
        let is_directory = moved.state.lock().published.kind == Kind::Directory;
        if is_directory && from.directory != to.directory && !self.can_move(moved.id, to.directory) {
            return None;
        }
        if let Some(replaced) = replaced {
            let replaced = self.removable(replaced, is_directory)?;
            self.bind(&destination, to, None, -i32::from(is_directory));
            self.drop_link(&replaced);
        }
        self.bind(&source, from, None, -i32::from(is_directory));
        self.bind(&destination, to, Some(moved.id), is_directory.into());
        self.touch(&moved, |InodeState { published, .. }| {
            published.parent = published.parent.and(Some(to.directory))
        });
        Some(())
    }

    /// Under one deep control, nobody else holds anything in the directory, and all the way up to it is known.
    fn can_move(&self, directory: ObjectId, destination: ObjectId) -> bool {
        let controller = |id| self.filesystem.controller(self.state, id);
        let Some((top, Right::Deep)) =
            controller(directory).filter(|found| Some(*found) == controller(destination))
        else {
            return false;
        };
        let parent = |id: &ObjectId| {
            self.filesystem.inodes.get(*id).filter(|_| *id != top)?.state.lock().published.parent
        };
        std::iter::successors(Some(destination), parent).take(MAX_DEPTH).all(|ancestor| ancestor != directory)
    }
}
