//! Getting a version's bytes: from this node's cache, by redirect from a peer's, or from the disk.

use bytes::Bytes;
use stripefs_cache::Source;
use stripefs_wire::block::{BLOCK_BYTES, Version};
use stripefs_wire::masking::{CachedRun, Redirect, RunName};
use stripefs_wire::node::Answer;
use stripefs_wire::{NodeId, ObjectId};
use tokio::time::Instant;

use super::disk::DiskError;
use super::{Node, Outcome};
use crate::store::{Extent, Held, Kept};

/// A read of this many extents is a scan of a file that has been overwritten here and there. Its small ones would cost
/// more to cache than to read.
const MANY_EXTENTS: usize = 8;
const CRUMB_ROWS: u64 = 4;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Via {
    AnyCache,
    OwnCache,
    Disk,
}

impl Node {
    /// The caller keeps the blocks of `found` from being reused.
    pub(super) async fn load(
        &self,
        object: ObjectId,
        found: &[Kept],
        via: Via,
    ) -> Outcome<(Vec<Version>, Vec<Redirect>)> {
        let (mut versions, mut redirects) = (Vec::with_capacity(found.len()), Vec::new());
        for Kept { extent, linkage, logged } in found {
            let began = Instant::now();
            let parts = match extent.addresses() {
                Some(_) if via != Via::Disk => {
                    self.state.lock().index.cache.locate(extent.name(object), via == Via::AnyCache)
                }
                _ => vec![(extent.rows, Source::Disk)],
            };
            for (rows, source) in parts {
                let mut extent = extent.clip(rows);
                if source != Source::Disk {
                    let (bandwidth, now) = (&mut self.disk.meter.lock().bandwidth, Instant::now());
                    bandwidth.record(rows.bytes() as u64, now - began, now.into_std());
                }
                let bytes = match (source, &extent.held) {
                    (Source::Here(bytes), _) => {
                        self.state.lock().cache_counts.local_hits += 1;
                        Some(bytes)
                    }
                    (Source::Peer(holder), Held::Blocks { checksums, .. }) => {
                        redirects.push(Redirect {
                            version: versions.len() as u32,
                            holder,
                            checksums: checksums.clone(),
                        });
                        None
                    }
                    _ => {
                        let is_crumb = found.len() >= MANY_EXTENTS && rows.len() <= CRUMB_ROWS;
                        self.read_disk(object, &mut extent, via, is_crumb).await?
                    }
                };
                versions.push(Kept { extent, linkage: linkage.clone(), logged: *logged }.into_version(bytes));
            }
        }
        Ok((versions, redirects))
    }

    async fn read_disk(
        &self,
        object: ObjectId,
        extent: &mut Extent,
        via: Via,
        is_crumb: bool,
    ) -> Outcome<Option<Bytes>> {
        let Some(blocks) = extent.addresses() else { return Ok(None) };
        match self.disk.read(blocks).await {
            Ok(bytes) => {
                if via != Via::Disk {
                    let mut state = self.state.lock();
                    state.cache_counts.misses += 1;
                    if !is_crumb {
                        state.index.cache.insert_read(extent.name(object), bytes.clone());
                    }
                }
                Ok(Some(bytes))
            }
            // A bad sector costs its blocks, not the node: the client repairs them.
            Err(DiskError::Real(error)) => {
                let offset = extent.rows.start * BLOCK_BYTES as u64;
                tracing::error!("Cannot read blocks of object {object} at {offset}: {error}.");
                extent.held = Held::Missing;
                Ok(None)
            }
            Err(modelled) => Err(self.state.lock().disk_refusal(modelled)),
        }
    }

    /// Answers a client that `owner` has redirected here.
    pub(super) fn read_hosted(&self, owner: NodeId, names: Vec<RunName>) -> Answer {
        let mut state = self.state.lock();
        let find =
            |name| Some(CachedRun { name, is_hot: false, bytes: state.index.cache.hosted(owner, name)? });
        let runs = names.into_iter().map(find).collect::<Option<Vec<_>>>().unwrap_or_default();
        state.cache_counts.global_hits += runs.len() as u64;
        Answer::Cached(runs)
    }
}
