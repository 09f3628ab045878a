//! Freeing the data of deleted files, and what a dead writer left past a file's end.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use futures_util::future::join_all;
use stripefs_driver::{Error, File, Result};
use stripefs_wire::map::{ClusterMap, Duty, NodeState};
use stripefs_wire::meta::{Change, Hold, MAX_FILE_BYTES, MetaError, Progress};
use stripefs_wire::node::{AdminOperation, Answer};
use stripefs_wire::sharing::Claim;
use stripefs_wire::{NodeId, ObjectId, meta_calls};
use tokio::time::{sleep, timeout};

use crate::{Healer, report};

const RECLAIM_INTERVAL: Duration = Duration::from_millis(500);
const OBJECTS_PER_REQUEST: usize = 1024;

impl Healer {
    pub(crate) async fn reclaim(&self) {
        // How far each node has got. Starting over after a restart only repeats deletions.
        let mut cursors: BTreeMap<NodeId, u64> = BTreeMap::new();
        loop {
            let _wanted_or_due = timeout(RECLAIM_INTERVAL, self.meta.reclaim_wanted()).await;
            let map = &self.meta.cluster().map;
            map.node_ids().for_each(|node| _ = cursors.entry(node).or_default());
            cursors.retain(|node, _| map.duty(*node) != Duty::Retired);
            let is_present = |node: &NodeId| map.state(*node) != NodeState::Down;
            let advancing = cursors
                .iter_mut()
                .filter(|(node, _)| is_present(node))
                .map(|(node, cursor)| self.reclaim_on(map, *node, cursor));
            join_all(advancing).await.into_iter().for_each(|result| report("reclaim", result));

            let by_those_up =
                cursors.iter().filter(|(node, _)| is_present(node)).map(|(_, cursor)| *cursor).min();
            let by_all = cursors.values().copied().min();
            report(
                "reclaim",
                self.meta.reclaimed(by_those_up.unwrap_or(0), by_all.unwrap_or(0)).map_err(Error::from),
            );
        }
    }

    async fn reclaim_on(&self, map: &ClusterMap, node: NodeId, cursor: &mut u64) -> Result<()> {
        loop {
            let (objects, through) = self.meta.garbage(*cursor, OBJECTS_PER_REQUEST).await?;
            let is_last = objects.len() < OBJECTS_PER_REQUEST;
            if !objects.is_empty() {
                self.delete(map, node, objects).await?;
            }
            *cursor = through;
            if is_last {
                return Ok(());
            }
        }
    }

    pub(crate) async fn delete(
        &self,
        map: &ClusterMap,
        node: NodeId,
        objects: Vec<Range<ObjectId>>,
    ) -> Result<()> {
        while let Answer::Deleted { more: true } =
            self.administer_member(map, node, AdminOperation::Delete(objects.clone())).await?
        {}
        Ok(())
    }

    pub(crate) async fn retire_logs(&self) {
        loop {
            sleep(2 * RECLAIM_INTERVAL).await;
            match self.meta.abandoned_logs() {
                Ok(logs) => {
                    for log in logs {
                        report("recovery", self.driver.maintenance().retire_log(log).await);
                    }
                }
                Err(error) => report("recovery", Err(error.into())),
            }
        }
    }

    pub(crate) async fn trim_abandoned(&self) {
        let mut after = ObjectId(0);
        loop {
            let files = self
                .meta
                .abandoned_files(after)
                .inspect_err(|error| report("trim", Err(error.clone().into())))
                .unwrap_or_default();
            for inode in &files {
                report("trim", self.trim(*inode).await);
            }
            after = files.last().copied().unwrap_or_default();
            if files.is_empty() {
                sleep(2 * RECLAIM_INTERVAL).await;
            }
        }
    }

    async fn trim(&self, inode: ObjectId) -> Result<()> {
        let session = &self.driver.session;
        let Some(file) = self.driver.maintenance().file(inode).await? else { return Ok(()) };
        // Holding the file while waiting for nodes would keep its users out.
        if !self.driver.can_reach(&file) {
            return Ok(());
        }
        let (opened_in, hold) = (session.id(), Hold { inode, token: session.next_number() });
        let attributes = match session.send_change(meta_calls::open_for_writing(hold, Claim::IfIdle)).await {
            Err(Error::Meta(MetaError::Busy | MetaError::Contended | MetaError::Gone)) => return Ok(()),
            opened => opened?,
        };
        let file = File { session: Some(opened_in), ..file }.exclusive(attributes.lock_session);
        let mut trimmed = self.driver.punch(&file, attributes.size..MAX_FILE_BYTES).await.map(drop);
        trimmed = trimmed.and(self.driver.sync_one(inode).await);
        if trimmed.is_ok() {
            self.meta.forget_abandoned(inode)?;
        }
        let account = Progress::unchanged(&attributes);
        // Until this gets through, nobody else can write the file.
        while let Err(error) = session.change(Change::Publish(vec![account.clone()])).await {
            report("trim", Err(error));
            sleep(RECLAIM_INTERVAL).await;
        }
        session.close(vec![hold]).await.and(trimmed)
    }
}
