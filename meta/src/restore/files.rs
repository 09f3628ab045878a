//! The files of a restored store that were made or written in its last moments, from the nodes' labels.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use stripefs_kv::{Key, Records};
use stripefs_layout::Layout;
use stripefs_wire::ObjectId;
use stripefs_wire::block::BLOCK_BYTES;
use stripefs_wire::label::{Label, ObjectFacts};
use stripefs_wire::meta::{Kind, MAX_FILE_BYTES, MetaError, Name, NewInode, ROOT, Time};

use super::Restored;
use crate::memory::Memory;
use crate::namespace::{Namespace, numbers};
use crate::records::{Inode, Writers};
use crate::service::transact;
use crate::{Cluster, Engine, Result, keys};

pub const LOST_AND_FOUND: &str = "lost+found";
const OBJECTS_PER_COMMIT: usize = 256;

/// What to do if a file's data turns out to end before its size.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Doubt {
    /// It is cut no further than this.
    pub least_size: u64,
    /// Where the labels say that it ends, which is exact if that is in its last block.
    pub end: Option<u64>,
    /// Its name is not known, so it has been put into [`LOST_AND_FOUND`].
    pub is_found: bool,
}

pub struct Recovery<'a> {
    pub engine: &'a dyn Engine,
    pub cluster: &'a Cluster,
    /// A site gets its later files and their sizes from the others.
    pub is_site: bool,
    pub now: Time,
}

impl Recovery<'_> {
    pub async fn run(&self, objects: &BTreeMap<ObjectId, ObjectFacts>) -> Result<Restored> {
        let (mut restored, mut folder, mut memory) = (Restored::default(), None, Memory::default());
        let garbage = self
            .engine
            .begin()?
            .load_range::<Range<ObjectId>>(Key::table(keys::GARBAGE).prefixed(), usize::MAX)?;
        // An earlier restore may have made a file of one, which has been deleted since.
        let deleted = BTreeSet::from_iter(garbage.into_iter().map(|(_, objects)| objects.start));
        for some in Vec::from_iter(objects.values()).chunks(OBJECTS_PER_COMMIT) {
            transact(self.engine, &mut memory, self.cluster, self.now, |namespace| {
                for facts in some {
                    let is_unknown = numbers::is_unknown(namespace.inodes.txn, facts.object)?;
                    let doubt = match (namespace.inodes.find(facts.object)?, facts.label) {
                        (Some(inode), _) => self.bring_up_to_date(namespace, inode, facts)?,
                        _ if !is_unknown || self.is_site || deleted.contains(&facts.object) => None,
                        (None, Some(label)) if self.is_possible(label) => {
                            Some(adopt(namespace, &mut folder, facts, label)?)
                        }
                        (None, _) => {
                            restored.unplaced.insert(facts.object);
                            None
                        }
                    };
                    restored.doubts.extend(doubt.map(|doubt| (facts.object, doubt)));
                }
                Ok(())
            })?;
            if self.engine.is_backlogged() {
                self.engine.sync().await?;
            }
        }
        Ok(restored)
    }

    fn is_possible(&self, Label { placement, .. }: Label) -> bool {
        let width = self.cluster.map.group(placement.group).map(<[_]>::len);
        Layout::from_spec(placement.layout).is_ok_and(|layout| Some(layout.width()) == width)
    }

    /// `None` if the file has not been written since.
    fn bring_up_to_date(
        &self,
        namespace: &mut Namespace,
        mut inode: Inode,
        facts: &ObjectFacts,
    ) -> Result<Option<Doubt>> {
        let (file, writers) = (&mut inode.attributes, namespace.inodes.writers(facts.object)?);
        let last_writer = file.lock_session.exclusive;
        if file.kind != Kind::File || writers.is_none() && facts.writer <= last_writer {
            return Ok(None);
        }
        // A sparse file may have ended in a hole all along.
        let is_dense = file.blocks == file.size.div_ceil(BLOCK_BYTES as u64);
        let Some(label) = facts.label else {
            return Ok(is_dense.then_some(Doubt { least_size: 0, end: None, is_found: false }));
        };
        let (known_size, end) = (namespace.inodes.durable_size(file)?, label.end.min(MAX_FILE_BYTES));
        if end > known_size && !self.is_site {
            file.blocks += (end.saturating_sub(file.size)).div_ceil(BLOCK_BYTES as u64);
            file.size = file.size.max(end);
            file.blocks = file.blocks.min(file.size.div_ceil(BLOCK_BYTES as u64));
            namespace.inodes.save(&mut inode);
            // Its writer's end must not take back what a sync may have made durable.
            if let Some(Writers::One { session, .. }) = writers {
                namespace
                    .inodes
                    .txn
                    .save(keys::of(keys::WRITER, facts.object), &Writers::One { session, durable_size: end });
            }
        }
        // A cut by the last writer that the store knows of may be one that it knows of too.
        let may_be_cut =
            label.cut_by.is_some_and(|writer| writer > last_writer || writer == last_writer && is_dense);
        Ok(Some(Doubt {
            least_size: if may_be_cut { 0 } else { known_size },
            end: Some(end),
            is_found: false,
        }))
    }
}

/// Only the root's owner can look into `folder`, since nothing says whose its files were.
fn adopt(
    namespace: &mut Namespace,
    folder: &mut Option<ObjectId>,
    facts: &ObjectFacts,
    label: Label,
) -> Result<Doubt> {
    let root = namespace.inodes.attributes(ROOT)?;
    let owner = (root.uid, root.gid);
    let directory = match *folder {
        Some(directory) => directory,
        None => *folder.insert(find_folder(namespace, owner)?),
    };
    let at = free_name(namespace, directory, &facts.object.to_string())?;
    namespace.names().create(&at, NewInode::plain(Kind::File, 0o600, owner), None, Some(facts.object))?;
    namespace.inodes.place(facts.object, label.placement)?;
    let size = label.end.min(MAX_FILE_BYTES);
    namespace.inodes.update(facts.object, |Inode { attributes: file, .. }| {
        file.size = size;
        (file.blocks, file.lock_session.exclusive) = (size.div_ceil(BLOCK_BYTES as u64), facts.writer);
        Ok(())
    })?;
    Ok(Doubt { least_size: 0, end: Some(size), is_found: true })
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
