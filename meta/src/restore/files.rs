//! The files of a restored store that were made or written in its last moments, from the nodes' labels.

use std::collections::BTreeSet;
use std::ops::Range;

use stripefs_kv::{Key, Records};
use stripefs_layout::Layout;
use stripefs_wire::block::BLOCK_BYTES;
use stripefs_wire::map::Placement;
use stripefs_wire::meta::{Attributes, Kind, MetaError, Name, NewInode, ROOT, Time};
use stripefs_wire::{NodeId, ObjectId};

use super::Restored;
use super::sizes::{Doubt, Testimony};
use crate::memory::Memory;
use crate::namespace::{Namespace, numbers};
use crate::records::{Inode, Unchecked, Writers};
use crate::service::transact;
use crate::{Cluster, Engine, Result, keys};

pub const LOST_AND_FOUND: &str = "lost+found";
const OBJECTS_PER_COMMIT: usize = 256;

pub struct Recovery<'a> {
    pub engine: &'a dyn Engine,
    pub cluster: &'a Cluster,
    /// A site gets its later files and their sizes from the others.
    pub is_site: bool,
    pub now: Time,
}

impl Recovery<'_> {
    /// The files that were open for writing, or that an earlier restore could not check.
    pub fn unsettled_files(&self) -> Result<Vec<ObjectId>> {
        let (txn, mut files) = (self.engine.begin()?, Vec::new());
        for table in [keys::WRITER, keys::UNCHECKED] {
            for (key, _) in txn.scan(Key::table(table).prefixed(), usize::MAX)? {
                files.push(key.numbers().map(|[inode]| ObjectId(inode))?);
            }
        }
        Ok(files)
    }

    pub async fn run(&self, objects: &[(ObjectId, &Testimony)]) -> Result<Restored> {
        let (mut restored, mut folder, mut memory) = (Restored::default(), None, Memory::default());
        let garbage = self
            .engine
            .begin()?
            .load_range::<Range<ObjectId>>(Key::table(keys::GARBAGE).prefixed(), usize::MAX)?;
        // An earlier restore may have made a file of one, which has been deleted since.
        let deleted = BTreeSet::from_iter(garbage.into_iter().map(|(_, objects)| objects.start));
        for some in objects.chunks(OBJECTS_PER_COMMIT) {
            transact(self.engine, &mut memory, self.cluster, self.now, |namespace| {
                for &(object, testimony) in some {
                    let is_unknown = numbers::is_unknown(namespace.inodes.txn, object)?;
                    let doubt = match (namespace.inodes.find(object)?, testimony.placement) {
                        (Some(inode), _) => self.bring_up_to_date(namespace, inode, testimony)?,
                        _ if !is_unknown || self.is_site || deleted.contains(&object) => None,
                        (None, Some(placement)) if self.is_possible(placement) => {
                            Some(adopt(namespace, &mut folder, object, placement, testimony)?)
                        }
                        (None, _) => {
                            restored.unplaced.insert(object);
                            None
                        }
                    };
                    restored.doubts.extend(doubt.map(|doubt| (object, doubt)));
                }
                Ok(())
            })?;
            if self.engine.is_backlogged() {
                self.engine.sync().await?;
            }
        }
        Ok(restored)
    }

    /// Leaves to the healer each file that can have been written without any of the nodes that `has_answered`.
    pub async fn note_unheard_files(&self, has_answered: impl Fn(NodeId) -> bool) -> Result<()> {
        let (map, mut memory, mut after) = (&self.cluster.map, Memory::default(), Some(ObjectId(0)));
        if self.is_site || map.groups.iter().flatten().all(|node| has_answered(*node)) {
            return Ok(());
        }
        let is_unheard =
            |placement: Placement| match (Layout::from_spec(placement.layout), map.group(placement.group)) {
                (Ok(layout), Some(group)) if self.is_possible(placement) => {
                    !layout.survives(|slot| !has_answered(group[slot]))
                }
                _ => false,
            };
        while let Some(from) = after {
            transact(self.engine, &mut memory, self.cluster, self.now, |namespace| {
                let page = namespace.inodes.listed(keys::INODE, from, OBJECTS_PER_COMMIT)?;
                after = page.last().copied();
                for inode in page {
                    let file = namespace.inodes.attributes(inode)?;
                    if file.kind == Kind::File
                        && file.placement.is_some_and(is_unheard)
                        && namespace.inodes.unchecked(inode)?.is_none()
                    {
                        let known = as_known(namespace, &file)?;
                        namespace.inodes.txn.save(keys::of(keys::UNCHECKED, inode), &known);
                    }
                }
                Ok(())
            })?;
            if self.engine.is_backlogged() {
                self.engine.sync().await?;
            }
        }
        Ok(())
    }

    fn is_possible(&self, placement: Placement) -> bool {
        let width = self.cluster.map.group(placement.group).map(<[_]>::len);
        Layout::from_spec(placement.layout).is_ok_and(|layout| Some(layout.width()) == width)
    }

    /// `None` if the file has not been written since.
    fn bring_up_to_date(
        &self,
        namespace: &mut Namespace,
        mut inode: Inode,
        testimony: &Testimony,
    ) -> Result<Option<Doubt>> {
        let (file, object) = (&inode.attributes, inode.attributes.inode);
        if file.kind != Kind::File {
            return Ok(None);
        }
        let (writers, key) = (namespace.inodes.writers(object)?, keys::of(keys::UNCHECKED, object));
        let now_known = as_known(namespace, file)?;
        let (known, durable_size) =
            (namespace.inodes.unchecked(object)?.unwrap_or(now_known), now_known.durable_size);
        let Some(mut doubt) = testimony.weigh(known) else { return Ok(None) };
        if self.is_site {
            doubt.may_grow = false;
            return Ok(Some(doubt));
        }
        namespace.inodes.txn.save(key, &Unchecked { was_open: true, ..known });
        let (file, end) = (&mut inode.attributes, doubt.first_size());
        if end > durable_size {
            file.blocks += (end.saturating_sub(file.size)).div_ceil(BLOCK_BYTES as u64);
            file.size = file.size.max(end);
            file.blocks = file.blocks.min(file.size.div_ceil(BLOCK_BYTES as u64));
            namespace.inodes.save(&mut inode);
            // Its writer's end must not take back what a sync may have made durable.
            if let Some(Writers::One { session, .. }) = writers {
                namespace
                    .inodes
                    .txn
                    .save(keys::of(keys::WRITER, object), &Writers::One { session, durable_size: end });
            }
        }
        Ok(Some(doubt))
    }
}

fn as_known(namespace: &Namespace, file: &Attributes) -> Result<Unchecked> {
    Ok(Unchecked {
        writer: file.lock_session.exclusive,
        content_revision: file.content_revision,
        size: file.size,
        durable_size: namespace.inodes.durable_size(file)?,
        is_dense: file.blocks == file.size.div_ceil(BLOCK_BYTES as u64),
        was_open: namespace.inodes.writers(file.inode)?.is_some(),
    })
}

/// Only the root's owner can look into `folder`, since nothing says whose its files were.
fn adopt(
    namespace: &mut Namespace,
    folder: &mut Option<ObjectId>,
    object: ObjectId,
    placement: Placement,
    testimony: &Testimony,
) -> Result<Doubt> {
    let root = namespace.inodes.attributes(ROOT)?;
    let owner = (root.uid, root.gid);
    let directory = match *folder {
        Some(directory) => directory,
        None => *folder.insert(find_folder(namespace, owner)?),
    };
    let at = free_name(namespace, directory, &object.to_string())?;
    namespace.names().create(&at, NewInode::plain(Kind::File, 0o600, owner), None, Some(object))?;
    namespace.inodes.place(object, placement)?;
    let known = Unchecked { is_dense: true, was_open: true, ..Unchecked::default() };
    namespace.inodes.txn.save(keys::of(keys::UNCHECKED, object), &known);
    let mut doubt = testimony.doubt(known);
    doubt.is_found = true;
    let size = doubt.first_size();
    namespace.inodes.update(object, |Inode { attributes: file, .. }| {
        file.size = size;
        (file.blocks, file.lock_session.exclusive) = (size.div_ceil(BLOCK_BYTES as u64), testimony.writer);
        Ok(())
    })?;
    Ok(doubt)
}

/// A folder of that name which anyone else can enter would show them the files.
fn find_folder(namespace: &mut Namespace, owner: (u32, u32)) -> Result<ObjectId> {
    match namespace.names().lookup(&Name { directory: ROOT, name: LOST_AND_FOUND.into() }) {
        Ok(found)
            if found.kind == Kind::Directory && found.uid == owner.0 && found.permissions & 0o077 == 0 =>
        {
            return Ok(found.inode);
        }
        Ok(_) | Err(MetaError::NotFound) => {}
        Err(error) => return Err(error),
    }
    let at = free_name(namespace, ROOT, LOST_AND_FOUND)?;
    Ok(namespace.names().create(&at, NewInode::plain(Kind::Directory, 0o700, owner), None, None)?[0].inode)
}

fn free_name(namespace: &Namespace, directory: ObjectId, stem: &str) -> Result<Name> {
    let mut at = Name { directory, name: stem.into() };
    for number in 1_u64.. {
        if namespace.inodes.entry(&at)?.is_none() {
            break;
        }
        at.name = format!("{stem}.{number}").into();
    }
    Ok(at)
}
