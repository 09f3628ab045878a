//! The namespace's rules. They are pure, and serve both the service and a mount that has control.
//!
//! Each function either refuses a change, having changed nothing, or says what it takes.

use std::collections::BTreeSet;

use stripefs_kv::StorageError;
use stripefs_wire::ObjectId;
use stripefs_wire::meta::{
    Attributes, Kind, MAX_LINK_TARGET_BYTES, MAX_NAME_BYTES, MetaError, Name, NewInode, RenameMode, Time,
};
use stripefs_wire::safeguard::Safeguard;

use crate::invalid;

/// As on ext4.
const MAX_HARD_LINKS: u32 = 65_000;

/// What the rules need to know.
pub trait Tree {
    type Error: From<MetaError>;

    fn entry(&mut self, at: &Name) -> Result<Option<ObjectId>, Self::Error>;
    fn inode(&mut self, inode: ObjectId) -> Result<Attributes, Self::Error>;
    fn is_empty(&mut self, directory: ObjectId) -> Result<bool, Self::Error>;
    /// `None` at the top of what a rename can reach.
    fn parent(&mut self, directory: ObjectId) -> Result<Option<ObjectId>, Self::Error>;
    /// Whether writes to the file were lately lost.
    fn is_incomplete(&mut self, file: ObjectId) -> bool;
}

/// Part of a change to names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step<'a> {
    /// The directory then has `subdirectories` more.
    Bind {
        at: &'a Name,
        target: Option<ObjectId>,
        subdirectories: i32,
    },
    Move {
        inode: ObjectId,
        under: ObjectId,
    },
    Unlink(ObjectId),
}

pub fn check_name(name: &[u8]) -> Result<(), MetaError> {
    match name {
        _ if name.len() > MAX_NAME_BYTES => Err(MetaError::NameTooLong),
        b"" | b"." | b".." => Err(invalid("that name is reserved")),
        _ if name.contains(&b'/') || name.contains(&0) => Err(invalid("a name cannot hold a slash or a NUL")),
        _ => Ok(()),
    }
}

pub fn check_new(new: &NewInode, is_opened: bool) -> Result<(), MetaError> {
    if new.link_target.len() > MAX_LINK_TARGET_BYTES {
        Err(MetaError::NameTooLong)
    } else if new.link_target.is_empty() == (new.kind == Kind::Symlink) || is_opened && new.kind != Kind::File
    {
        Err(invalid("only a symbolic link has a target, and only a file can be opened"))
    } else {
        Ok(())
    }
}

fn target<T: Tree>(tree: &mut T, at: &Name) -> Result<Option<Attributes>, T::Error> {
    check_name(&at.name)?;
    tree.entry(at)?.map(|inode| tree.inode(inode)).transpose()
}

fn check_directory<T: Tree>(tree: &mut T, directory: ObjectId) -> Result<(), T::Error> {
    match tree.inode(directory)? {
        Attributes { kind: Kind::Directory, links: 0, .. } => Err(MetaError::NotFound.into()),
        Attributes { kind: Kind::Directory, links: u32::MAX, .. } => Err(MetaError::TooManyLinks.into()),
        Attributes { kind: Kind::Directory, .. } => Ok(()),
        _ => Err(MetaError::NotDirectory.into()),
    }
}

fn directory_count(inode: Option<&Attributes>) -> i32 {
    inode.is_some_and(|inode| inode.kind == Kind::Directory).into()
}

/// Checks that `at` can be given to an inode.
pub fn check_free<T: Tree>(tree: &mut T, at: &Name) -> Result<(), T::Error> {
    check_name(&at.name)?;
    match tree.entry(at)? {
        Some(_) => Err(MetaError::Exists.into()),
        None => check_directory(tree, at.directory),
    }
}

/// The step that gives a free name to `inode`.
pub fn name<'a>(at: &'a Name, inode: &Attributes) -> Step<'a> {
    Step::Bind { at, target: Some(inode.inode), subdirectories: directory_count(Some(inode)) }
}

fn check_removable<T: Tree>(tree: &mut T, victim: &Attributes, as_directory: bool) -> Result<(), T::Error> {
    match (victim.kind == Kind::Directory, as_directory) {
        (true, false) => Err(MetaError::IsDirectory.into()),
        (false, true) => Err(MetaError::NotDirectory.into()),
        (true, true) if !tree.is_empty(victim.inode)? => Err(MetaError::NotEmpty.into()),
        _ => Ok(()),
    }
}

pub fn remove<'a, T: Tree>(
    tree: &mut T,
    at: &'a Name,
    as_directory: bool,
) -> Result<Vec<Step<'a>>, T::Error> {
    let victim = target(tree, at)?.ok_or(MetaError::NotFound)?;
    check_removable(tree, &victim, as_directory)?;
    let subdirectories = -directory_count(Some(&victim));
    Ok(vec![Step::Bind { at, target: None, subdirectories }, Step::Unlink(victim.inode)])
}

/// The first step moves the inode at `from`, and in an exchange the second moves the other.
/// There are none if both names are of one inode.
pub fn rename<'a, T: Tree>(
    tree: &mut T,
    from: &'a Name,
    to: &'a Name,
    mode: RenameMode,
) -> Result<Vec<Step<'a>>, T::Error> {
    let (moved, displaced) = (target(tree, from)?.ok_or(MetaError::NotFound)?, target(tree, to)?);
    match (mode, &displaced) {
        (RenameMode::NoReplace, Some(_)) => return Err(MetaError::Exists.into()),
        (RenameMode::Exchange, None) => return Err(MetaError::NotFound.into()),
        (_, Some(displaced)) if displaced.inode == moved.inode => return Ok(Vec::new()),
        _ => check_directory(tree, to.directory)?,
    }
    let swapped = displaced.as_ref().filter(|_| mode == RenameMode::Exchange);
    let replaced = displaced.as_ref().filter(|_| mode == RenameMode::Replace);
    let mut steps = Vec::with_capacity(4);
    for (mover, under) in [(Some(&moved), to.directory), (swapped, from.directory)] {
        let Some(mover) = mover else { continue };
        if from.directory != to.directory {
            check_outside(tree, mover, under)?;
        }
        // The old file may be the only whole one.
        if displaced.is_some() && tree.is_incomplete(mover.inode) && Safeguard::WholeRename.is_on() {
            return Err(MetaError::Incomplete.into());
        }
        steps.push(Step::Move { inode: mover.inode, under });
    }
    replaced.map_or(Ok(()), |replaced| check_removable(tree, replaced, moved.kind == Kind::Directory))?;
    steps.extend([(from, Some(&moved), swapped), (to, displaced.as_ref(), Some(&moved))].map(
        |(at, old, new)| {
            let subdirectories = directory_count(new) - directory_count(old);
            Step::Bind { at, target: new.map(|new| new.inode), subdirectories }
        },
    ));
    steps.extend(replaced.map(|replaced| Step::Unlink(replaced.inode)));
    Ok(steps)
}

fn check_outside<T: Tree>(tree: &mut T, moved: &Attributes, destination: ObjectId) -> Result<(), T::Error> {
    let (mut ancestor, mut passed) = (Some(destination), BTreeSet::new());
    while let Some(directory) = ancestor.filter(|_| moved.kind == Kind::Directory) {
        if directory == moved.inode {
            return Err(invalid("a directory cannot be moved into itself").into());
        } else if !passed.insert(directory) {
            let damage = StorageError::Damaged(format!("directory {directory} is its own ancestor"));
            return Err(MetaError::from(damage).into());
        }
        ancestor = tree.parent(directory)?;
    }
    Ok(())
}

/// What a [`Step::Bind`] does to its directory.
pub fn rebind(directory: &mut Attributes, subdirectories: i32, now: Time) {
    directory.links = directory.links.saturating_add_signed(subdirectories);
    (directory.modified, directory.changed) = (now, now);
}

/// What a [`Step::Move`] does.
pub fn move_under(inode: &mut Attributes, directory: ObjectId) {
    inode.parent = inode.parent.and(Some(directory));
}

/// What `count` of [`Step::Unlink`] do.
pub fn unlink(inode: &mut Attributes, count: u32) {
    inode.links = if inode.kind == Kind::Directory { 0 } else { inode.links.saturating_sub(count) };
    inode.parent = None;
}

/// What a further name does.
pub fn link(inode: &mut Attributes) -> Result<(), MetaError> {
    match inode {
        Attributes { kind: Kind::Directory, .. } => Err(MetaError::Forbidden),
        Attributes { links: MAX_HARD_LINKS.., .. } => Err(MetaError::TooManyLinks),
        Attributes { links, parent, .. } => {
            (*links, *parent) = (*links + 1, None);
            Ok(())
        }
    }
}
