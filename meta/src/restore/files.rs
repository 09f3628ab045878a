//! The files of a restored store that were made or written in its last moments, from the nodes' labels.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use stripefs_kv::{Key, Records};
use stripefs_layout::Layout;
use stripefs_wire::ObjectId;
use stripefs_wire::block::BLOCK_BYTES;
use stripefs_wire::map::Placement;
use stripefs_wire::meta::{Kind, MetaError, Name, NewInode, ROOT, Time};

use super::Restored;
use super::sizes::{Doubt, Testimony};
use crate::memory::Memory;
use crate::namespace::{Namespace, numbers};
use crate::records::{Inode, Writers};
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
    pub async fn run(&self, objects: &BTreeMap<ObjectId, Testimony>) -> Result<Restored> {
        let (mut restored, mut folder, mut memory) = (Restored::default(), None, Memory::default());
        let garbage = self
            .engine
            .begin()?
            .load_range::<Range<ObjectId>>(Key::table(keys::GARBAGE).prefixed(), usize::MAX)?;
        // An earlier restore may have made a file of one, which has been deleted since.
        let deleted = BTreeSet::from_iter(garbage.into_iter().map(|(_, objects)| objects.start));
        for some in Vec::from_iter(objects).chunks(OBJECTS_PER_COMMIT) {
            transact(self.engine, &mut memory, self.cluster, self.now, |namespace| {
                for &(&object, testimony) in some {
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
        let writers = namespace.inodes.writers(object)?;
        if file.kind != Kind::File || writers.is_none() && testimony.writer <= file.lock_session.exclusive {
            return Ok(None);
        } else if testimony.placement.is_none() {
            return Ok(Doubt::of_unlabelled_file(file));
        }
        let doubt = testimony.of_known_file(file, namespace.inodes.durable_size(file)?);
        let (file, end) = (&mut inode.attributes, doubt.most_size());
        if end > doubt.known_size && !self.is_site {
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
    let doubt = testimony.of_found_file();
    let size = doubt.most_size();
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
