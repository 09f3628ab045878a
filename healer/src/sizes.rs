//! Making restored files' sizes agree with their data, as soon as enough of their nodes are there.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use stripefs_driver::{Driver, Error, File, Result};
use stripefs_meta::{Doubt, Testimony, Unchecked};
use stripefs_wire::map::ClusterMap;
use stripefs_wire::meta::{Attributes, Change, Hold, MAX_FILE_BYTES, MetaError, Progress};
use stripefs_wire::node::LockSession;
use stripefs_wire::sharing::Claim;
use stripefs_wire::{ObjectId, meta_calls, node_calls};
use tokio::sync::Notify;
use tokio::time::timeout;

use crate::metadata::Metadata;
use crate::nodes::Nodes;
use crate::report::report;

const LOOK_INTERVAL: Duration = Duration::from_secs(1);

pub(crate) struct Sizes {
    pub meta: Arc<dyn Metadata>,
    pub driver: Arc<Driver>,
    pub nodes: Arc<Nodes>,
    pub repair_wanted: Arc<Notify>,
}

impl Sizes {
    pub async fn run(&self) {
        loop {
            // Until its check, a file is read with its old size.
            let joined = self.repair_wanted.notified();
            report("check a restored file", self.check_all().await);
            let _joined_or_due = timeout(LOOK_INTERVAL, joined).await;
        }
    }

    async fn check_all(&self) -> Result<()> {
        let mut after = ObjectId(0);
        loop {
            let mut files = self.meta.unchecked_files(after)?;
            let Some((last, _)) = files.last() else { return Ok(()) };
            after = last.inode;
            let cluster = self.meta.cluster();
            files.retain(|(seen, _)| File::new(seen).map_or(true, |file| file.is_reachable(&cluster.map)));
            let mut heard = BTreeMap::from_iter(files.iter().map(|(seen, _)| (seen.inode, None)));
            self.hear(&cluster.map, &mut heard).await?;
            let mut unwritten = Vec::new();
            for (seen, known) in &files {
                match self.check(seen, *known, heard[&seen.inode]).await {
                    Ok(false) => unwritten.push(seen.inode),
                    checked => report("check a restored file", checked.map(drop)),
                }
            }
            self.meta.forget_unchecked(&unwritten)?;
            tokio::task::yield_now().await;
        }
    }

    /// Returns whether the file has changed since it was `known`. Publishing its size then ends the doubt.
    async fn check(&self, seen: &Attributes, known: Unchecked, heard: Option<Testimony>) -> Result<bool> {
        let testimony = heard.unwrap_or_default();
        let doubt = testimony.weigh(known);
        let Some((size, blocks)) = find_size(&self.driver, seen, doubt.as_ref(), heard.is_some()).await?
        else {
            return Ok(false);
        };
        // The lost metadata's clock may have been ahead, and the nodes would then refuse the next writer.
        if testimony.writer > seen.lock_session.exclusive {
            let later = LockSession { exclusive: testimony.writer, ..seen.lock_session };
            self.driver.session.change(Change::RaiseLockSession(seen.inode, later)).await?;
        }
        resize(&self.driver, seen, size, blocks).await.map(|_| true)
    }

    /// Asks each node that can be read about the objects in `heard`.
    async fn hear(&self, map: &ClusterMap, heard: &mut BTreeMap<ObjectId, Option<Testimony>>) -> Result<()> {
        for node in map.node_ids().filter(|node| map.state(*node).is_readable()) {
            let mut next = heard.keys().next().copied();
            while let Some(first) = next {
                let from_it = node_calls::describe_objects(ObjectId(first.0.saturating_sub(1)));
                let page = self.nodes.administer_member(map, node, from_it).await?;
                let Some(last) = page.last().map(|facts| facts.object.max(first)) else { break };
                for facts in page {
                    heard.entry(facts.object).and_modify(|so_far| so_far.get_or_insert_default().hear(facts));
                }
                next = heard.keys().copied().find(|object| *object > last);
            }
        }
        Ok(())
    }
}

/// The size and the count of blocks that a restored file should have, unless those that it has are beyond doubt.
pub(crate) async fn find_size(
    driver: &Driver,
    seen: &Attributes,
    doubt: Option<&Doubt>,
    has_object: bool,
) -> Result<Option<(u64, u64)>> {
    let is_deleted =
        seen.blocks > 0 && !has_object && driver.end_of_data(&File::new(seen)?, seen.size).await? == 0;
    Ok(Some(match doubt {
        _ if is_deleted => (0, 0),
        None => return Ok(None),
        Some(_) if seen.placement.is_none() => (seen.size, 0),
        Some(doubt) => {
            let limit = if doubt.may_grow { MAX_FILE_BYTES } else { seen.size };
            let end = driver.exact_end_of_data(&File::new(seen)?, limit).await?;
            (doubt.size(end.block, end.byte), end.most_blocks)
        }
    }))
}

/// Returns whether it did: a file that has changed since `seen` is left alone.
pub async fn resize(driver: &Driver, seen: &Attributes, size: u64, blocks: u64) -> Result<bool> {
    let is_unchanged = |now: &Attributes| now.content_revision == seen.content_revision;
    let amend = |now: &Attributes| {
        let (account, changed) = (Progress::unchanged(now), Some(driver.session.now()));
        if is_unchanged(now) {
            Progress { size, durable_size: size, blocks, changed, ..account }
        } else {
            account
        }
    };
    Ok(amend_if_idle(driver, seen.inode, amend).await?.is_some_and(|found| is_unchanged(&found)))
}

/// Becomes the file's writer for one account, and returns the attributes that it found.
pub(crate) async fn amend_if_idle(
    driver: &Driver,
    inode: ObjectId,
    account: impl FnOnce(&Attributes) -> Progress,
) -> Result<Option<Attributes>> {
    let hold = Hold { inode, token: driver.session.next_number() };
    let found = match driver.session.send_change(meta_calls::open_for_writing(hold, Claim::IfIdle)).await {
        Err(Error::Meta(MetaError::Busy | MetaError::Gone)) => return Ok(None),
        opened => opened?,
    };
    driver.session.change(Change::Publish(vec![account(&found)])).await?;
    driver.session.close(vec![hold]).await?;
    Ok(Some(found))
}
