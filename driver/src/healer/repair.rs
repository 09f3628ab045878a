//! Mending the rows that nodes list: those they lack, and those whose writer has gone.

use std::collections::BTreeMap;
use std::time::Duration;

use futures_util::future::join_all;
use stripefs_wire::block::Rows;
use stripefs_wire::map::{ClusterMap, NodeState};
use stripefs_wire::node::{AdminOperation, Answer, NodeStatus};
use stripefs_wire::{NodeId, ObjectId};
use tokio::time::{Instant, sleep, timeout};

use super::{Healer, report};
use crate::driver::Stripe;
use crate::mend::Depth;
use crate::{Error, Result};

const REPAIR_INTERVAL: Duration = Duration::from_secs(1);
const HOPELESS_INTERVAL: Duration = Duration::from_secs(20);
/// The bands mended between rests.
const BANDS_PER_BATCH: usize = 32;
/// While clients are busy, repairs rest this many times as long as they work.
const REST_FACTOR: u32 = 2;

impl Healer {
    pub(super) async fn repair(&self) {
        // For each node, what the last try began with, and when.
        let mut tried: BTreeMap<NodeId, (_, Instant)> = BTreeMap::new();
        loop {
            let _woken_or_due = timeout(REPAIR_INTERVAL, self.repair_wanted.notified()).await;
            let map = &self.meta.cluster().map;
            let catching_up = || map.node_ids().filter(|node| map.state(*node) == NodeState::CatchingUp);
            join_all(catching_up().map(async |node| report("probe", self.probe(node).await.map(drop)))).await;
            for node in map.node_ids().filter(|node| map.state(*node).is_readable()) {
                let Some(status) = self.status_of(node) else { continue };
                // Rows that are beyond repair would otherwise be tried without rest.
                let situation =
                    (map.epoch, status.stale_rows, status.unsettled_writes, status.missed_by.clone());
                if tried
                    .get(&node)
                    .is_none_or(|(last, when)| *last != situation || when.elapsed() > HOPELESS_INTERVAL)
                {
                    let has_work = status.stale_rows > 0 || status.has_abandoned_writes;
                    let repaired = self.repair_node(map, node, status).await;
                    tried.extend((has_work && repaired.is_ok()).then(|| (node, (situation, Instant::now()))));
                    report("repair", repaired);
                }
            }
            report("catch up", self.promote(map, catching_up().collect()).await);
        }
    }

    /// Calls nodes up once they lack nothing.
    async fn promote(&self, map: &ClusterMap, nodes: Vec<NodeId>) -> Result<()> {
        let _marking = self.marking.lock().await;
        let mut whole = Vec::new();
        for (node, status) in nodes.iter().zip(join_all(nodes.iter().map(|node| self.probe(*node))).await) {
            whole.extend(
                status?
                    .filter(|status| status.stale_rows == 0 && !status.has_abandoned_writes)
                    .map(|_| *node),
            );
        }
        Ok(self
            .meta
            .update_cluster(|cluster| {
                whole.iter().for_each(|node| cluster.advance(*node, map.epoch, NodeState::Up))
            })
            .await?)
    }

    async fn repair_node(&self, map: &ClusterMap, node: NodeId, status: NodeStatus) -> Result<()> {
        for target in status.missed_by.into_iter().filter(|target| map.state(*target).is_readable()) {
            let _marking = self.marking.lock().await;
            self.hand_over_missed(map, node, status.boot, target).await?;
        }
        let mut after = None;
        while status.has_abandoned_writes
            && let Answer::Unsettled(page) = self
                .administer_member(map, node, AdminOperation::ListUnsettled { after, only_abandoned: true })
                .await?
            && let Some(last) = page.last()
        {
            after = Some(last.place());
            self.mend_listed(node, page.iter().map(|write| (write.object, write.rows)).collect()).await?;
        }
        let mut after = None;
        while status.stale_rows > 0
            && let Answer::Stale(page) =
                self.administer_member(map, node, AdminOperation::ListStale { after }).await?
            && let Some(last) = page.last()
        {
            after = Some(*last);
            self.mend_listed(node, page).await?;
        }
        Ok(())
    }

    async fn mend_listed(&self, node: NodeId, listed: Vec<(ObjectId, Rows)>) -> Result<()> {
        let mut by_object: BTreeMap<ObjectId, Vec<Rows>> = BTreeMap::new();
        listed.into_iter().for_each(|(object, rows)| by_object.entry(object).or_default().push(rows));
        let mut bands = Vec::new();
        for (object, ranges) in by_object {
            match self.file(object).await? {
                Some(file) => bands.extend(
                    Rows::union(ranges)
                        .into_iter()
                        .flat_map(|rows| file.layout.by_stripe(rows))
                        .map(|rows| (file, rows)),
                ),
                None => self.meta.discard_if_gone(object)?,
            }
        }
        // Waiting on a stripe that cannot be mended now would hold up those that can.
        let lease = self.driver.session.lease(self.driver.deadline()).await?;
        bands.retain(|(file, rows)| {
            Stripe::new(lease.clone(), file, rows.start)
                .is_ok_and(|stripe| stripe.absent().len() <= file.layout.check_units())
        });

        while !bands.is_empty() {
            let began = Instant::now();
            let batch: Vec<_> = bands.drain(..bands.len().min(BANDS_PER_BATCH)).collect();
            let mut objects: Vec<ObjectId> = batch.iter().map(|(file, _)| file.object).collect();
            self.driver.mend_all(batch, Depth::Versions, self.driver.deadline()).await?;
            objects.dedup();
            // A mend that races with a deletion can leave blocks behind it.
            objects.into_iter().try_for_each(|object| self.meta.discard_if_gone(object))?;
            if self.meta.cluster().map.state(node) == NodeState::Down {
                return Err(Error::Unavailable);
            }
            if self.are_clients_busy() && !bands.is_empty() {
                sleep(began.elapsed() * REST_FACTOR).await;
            }
        }
        Ok(())
    }
}
