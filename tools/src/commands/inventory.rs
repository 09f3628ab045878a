//! Listing what a cluster holds: its files, their paths, and the objects on its nodes.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, bail};
use stripefs_driver::{Driver, Error, File};
use stripefs_wire::meta::{Attributes, Kind, MetaError, ROOT};
use stripefs_wire::{NodeId, ObjectId, meta_calls, node_calls};

use crate::remote::Remote;

const PAGE: u32 = 1024;

/// Pages through the inodes of one kind, in the order of their numbers.
pub struct Inodes<'a> {
    driver: &'a Driver,
    kind: Kind,
    after: ObjectId,
}

impl<'a> Inodes<'a> {
    pub fn new(driver: &'a Driver, kind: Kind) -> Self {
        Self { driver, kind, after: ObjectId(0) }
    }

    pub async fn next_page(&mut self) -> Result<Option<Vec<Attributes>>> {
        let mut page = self.driver.session.call(meta_calls::inodes(self.after, PAGE)).await?;
        let Some(last) = page.last() else { return Ok(None) };
        self.after = last.inode;
        page.retain(|inode| inode.kind == self.kind);
        Ok(Some(page))
    }
}

/// `None` if it has been deleted.
pub async fn current(driver: &Driver, inode: ObjectId) -> Result<Option<Attributes>> {
    match driver.session.call(meta_calls::attributes(inode)).await {
        Err(Error::Meta(MetaError::Gone)) => Ok(None),
        found => Ok(Some(found?)),
    }
}

/// A path from the root for each of `inodes`, in order. Bytes that are not UTF-8 are escaped.
pub async fn paths(driver: &Driver, inodes: &BTreeSet<ObjectId>) -> Result<Vec<String>> {
    let (mut found, mut unread) = (BTreeMap::new(), vec![(ROOT, String::new(), 0)]);
    found.extend(inodes.contains(&ROOT).then(|| (ROOT, "/".into())));
    while let Some((directory, path, after)) = unread.pop().filter(|_| found.len() < inodes.len()) {
        let entries = match driver.session.call(meta_calls::read_directory(directory, after, PAGE)).await {
            Ok((_, entries)) => entries,
            Err(Error::Meta(MetaError::NotFound | MetaError::Gone)) => continue,
            Err(error) => bail!(error),
        };
        unread.extend(entries.last().map(|last| (directory, path.clone(), last.cursor)));
        for entry in entries {
            let name: String = entry
                .name
                .utf8_chunks()
                .map(|chunk| format!("{}{}", chunk.valid(), chunk.invalid().escape_ascii()))
                .collect();
            let (Attributes { inode, kind, .. }, path) = (entry.attributes, format!("{path}/{name}"));
            found.extend(inodes.contains(&inode).then(|| (inode, path.clone())));
            unread.extend((kind == Kind::Directory).then_some((inode, path, 0)));
        }
    }
    let mut paths: Vec<String> = inodes
        .iter()
        .map(|inode| found.remove(inode).unwrap_or(format!("(inode {inode}, which has no name)")))
        .collect();
    paths.sort();
    Ok(paths)
}

pub async fn objects(remote: &Remote<'_>, nodes: &[NodeId]) -> Result<BTreeSet<ObjectId>> {
    let mut all = BTreeSet::new();
    for node in nodes {
        let mut after = Some(ObjectId(0));
        while let Some(from) = after {
            let page = remote.ask_node(*node, node_calls::list_objects(from)).await?;
            after = page.last().copied();
            all.extend(page);
        }
    }
    Ok(all)
}

pub fn is_dense(file: &Attributes) -> bool {
    file.blocks > 0 && file.blocks == file.size.div_ceil(stripefs_wire::block::BLOCK_BYTES as u64)
}

/// Shortens a file to the data that is there, so that it does not show zeros for what is not.
/// Returns whether it did: a file that has changed since `seen` is left alone.
pub async fn cut_to_data(driver: &Driver, seen: &Attributes) -> Result<bool> {
    let size = driver.end_of_data(&File::new(seen)?, seen.size).await?;
    Ok(size < seen.size && stripefs_healer::resize(driver, seen, size, seen.blocks).await?)
}
