//! Making writes durable, and then telling the nodes that older versions may go.
//!
//! A write may build on the same client's earlier ones, so an object's writes are settled together. A logged
//! write is only *secured* here: the healer settles it when it folds it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use stripefs_layout::Positions;
use stripefs_wire::ObjectId;
use stripefs_wire::block::Rows;
use stripefs_wire::map::{ClusterMap, NodeState};
use stripefs_wire::node::Missed;
use tokio::time::{Instant, timeout};

use crate::fate::Fate;
use crate::file::File;
use crate::ledger::{Entry, Ledger};
use crate::links::Links;
use crate::mend::{Depth, Mender, Report};
use crate::retry::{Retries, Retry};
use crate::session::Session;
use crate::stripe::Stripe;
use crate::witnesses::{SyncRequests, Witnesses};
use crate::{Error, Result};

const SETTLE_INTERVAL: Duration = Duration::from_secs(1);

pub(crate) struct Settler {
    pub session: Arc<Session>,
    pub links: Arc<Links>,
    pub retries: Arc<Retries>,
    pub witnesses: Arc<Witnesses>,
    pub ledger: Arc<Ledger>,
    pub mender: Arc<Mender>,
}

impl Settler {
    pub async fn sync(&self, objects: &[ObjectId], patience: Duration) -> BTreeMap<ObjectId, Error> {
        let deadline = Instant::now() + patience;
        let mut failures = match objects {
            [object] if self.sync_around_slow_node(*object).await => BTreeMap::new(),
            _ => self.settle(Some(objects), deadline).await,
        };
        failures.extend(
            objects
                .iter()
                .filter(|object| self.ledger.take_loss(**object))
                .map(|object| (*object, Error::Lost)),
        );
        failures
    }

    /// Makes writes that left a slow node out durable, and says whether it did. Their linkage records name that node,
    /// so the caller need not wait while every witness records what it missed.
    async fn sync_around_slow_node(&self, object: ObjectId) -> bool {
        let lease = self.session.latest();
        if !lease.map.nodes.iter().any(|node| node.bypass.is_some()) || !self.session.is_valid(&lease) {
            return false;
        }
        let ((entries, has_synced), mut requests) = (self.ledger.unsynced(object), SyncRequests::new());
        for entry in &entries {
            let is_fit =
                |then: &Stripe| (entry.missed - then.bypassed()).is_empty() && is_whole(entry, &lease.map);
            let Some(then) = entry.stripe().ok().filter(is_fit) else { return false };
            let unsynced = then.nodes_at(entry.written).into_iter().filter(|_| !entry.file.syncs_writes);
            requests.extend(unsynced.map(|node| (node, Vec::new())));
        }
        let is_around = has_synced || entries.iter().any(|entry| !entry.missed.is_empty());
        let is_synced = is_around && self.witnesses.sync_nodes(&lease.map, requests).await.is_ok();
        entries.iter().filter(|_| is_synced).for_each(|entry| self.ledger.note_synced(entry));
        is_synced
    }

    /// Settles what a sync has only made durable, lest another client mend it.
    pub async fn settle_synced(&self) {
        let objects = self.ledger.synced_objects();
        if !objects.is_empty() {
            Box::pin(self.settle(Some(&objects), Instant::now() + SETTLE_INTERVAL)).await;
        }
    }

    /// Never returns. What fails here stays in the ledger, for [`Self::sync`] to report.
    pub async fn settle_in_background(&self) {
        loop {
            let _filling_or_due = timeout(SETTLE_INTERVAL, self.ledger.filling.notified()).await;
            self.settle(None, Instant::now() + SETTLE_INTERVAL).await;
        }
    }

    pub async fn make_ledger_room(&self) -> Result<()> {
        if !self.ledger.is_full() {
            return Ok(());
        }
        let failure = Box::pin(self.settle(None, self.retries.deadline())).await.into_values().next();
        failure.filter(|_| self.ledger.is_full()).map_or(Ok(()), Err)
    }

    pub async fn settle(&self, objects: Option<&[ObjectId]>, deadline: Instant) -> BTreeMap<ObjectId, Error> {
        let (mut open, mut retry) = (self.ledger.entries(objects), self.retries.until(deadline));
        let mut troubled = BTreeMap::new();
        while !open.is_empty() {
            if let Err(error) = self.settle_whole(&mut open, &mut troubled, &mut retry).await {
                return open
                    .into_keys()
                    .chain(troubled.into_keys())
                    .map(|object| (object, error.clone()))
                    .collect();
            }
        }
        let mut failures = BTreeMap::new();
        for (object, entries) in troubled {
            failures
                .extend(self.settle_by_mending(entries, deadline).await.err().map(|error| (object, error)));
        }
        failures
    }

    /// One try at the objects whose writes are all where they were put. The rest go to `troubled`.
    async fn settle_whole(
        &self,
        open: &mut BTreeMap<ObjectId, Vec<Entry>>,
        troubled: &mut BTreeMap<ObjectId, Vec<Entry>>,
        retry: &mut Retry<'_>,
    ) -> Result<()> {
        let lease = self.session.lease(retry.deadline).await?;
        let map = &lease.map;
        troubled.extend(open.extract_if(.., |_, entries| !entries.iter().all(|entry| is_whole(entry, map))));

        let (mut requests, mut notices, mut sync_first) =
            (SyncRequests::new(), Vec::new(), SyncRequests::new());
        for entry in open.values().flatten() {
            let stripe = entry.stripe()?;
            for node in stripe.nodes_at(entry.written) {
                if !entry.file.syncs_writes || !entry.missed.is_empty() {
                    requests.entry(node).or_default();
                }
                notices.push((node, entry.notice()));
            }
            // A record hides the missed node's blocks. If the write were then lost where it covers
            // stale ones, a mend could not tell which of the two to believe.
            let is_behind = stripe.positions_where(|state| state != NodeState::Up) - stripe.absent();
            // The same goes for a write whose spares make up for those blocks.
            if !entry.missed.is_empty() && !(is_behind | stripe.stood_in_for()).is_empty() {
                sync_first.extend(stripe.nodes_at(entry.written).into_iter().map(|node| (node, Vec::new())));
            }
            for node in stripe.nodes_at(entry.missed) {
                for witness in stripe.nodes_at(entry.file.layout.all_positions() - stripe.absent()) {
                    requests.entry(witness).or_default().push(Missed { node, write: entry.place() });
                }
            }
        }
        for requests in [sync_first, requests] {
            if let Err(failures) = self.witnesses.sync_nodes(map, requests).await {
                retry.pause(&lease, &failures).await?;
                return retry.await_news(&lease).await;
            }
        }
        for (node, notice) in notices {
            self.links.queue_notice(node, map.nodes[node.0 as usize].boot, notice);
        }
        std::mem::take(open).values().flatten().for_each(|entry| self.ledger.close(entry, false));
        Ok(())
    }

    /// Settles one object's writes after a node has come or gone.
    async fn settle_by_mending(&self, mut entries: Vec<Entry>, deadline: Instant) -> Result<()> {
        let retry = self.retries.until(deadline);
        loop {
            self.ledger.retain_open(&mut entries);
            let Some(first) = entries.first() else { return Ok(()) };
            // A later writer's session does not make these writes any less ours to finish.
            let file = File { session: None, annotation: None, ..first.file };
            // A stripe that is out of reach must not keep the entries of the others open.
            let lease = self.session.lease(deadline).await?;
            let is_out_of_reach = |entry: &&Entry| {
                Stripe::new(lease.clone(), &file, entry.rows.start)
                    .is_ok_and(|stripe| stripe.absent().len() > file.layout.check_units())
            };
            let (waiting, reachable): (Vec<&Entry>, Vec<&Entry>) = entries.iter().partition(is_out_of_reach);
            let written = Rows::union(reachable.iter().map(|entry| entry.rows).collect());
            let bands = written
                .into_iter()
                .flat_map(|rows| file.layout.by_stripe(rows))
                .map(|rows| (file, rows))
                .collect();
            let reports = self.mender.mend_all(bands, Depth::Versions, deadline).await?;

            let (lease, mut is_waiting) = (self.session.lease(deadline).await?, !waiting.is_empty());
            for entry in reachable {
                let awaits_nodes = |report: &Report| !report.absent.is_empty();
                let has_lost_it =
                    |report: &&Report| report.findings.lost.iter().any(|rows| rows.overlaps(entry.rows));
                if reports.iter().find(has_lost_it).is_some_and(awaits_nodes) {
                    is_waiting = true;
                    continue;
                }
                let now = Stripe::new(lease.clone(), &file, entry.rows.start)?;
                let fate = Fate::of_held(entry, Positions::NONE, &entry.stripe()?, &now, &reports);
                // A durable write that cannot be seen any more has been replaced.
                let is_safe =
                    self.ledger.is_synced(entry) && !reports.iter().any(|report| has_lost_it(&report));
                self.ledger.close(entry, fate != Fate::Stands && !is_safe);
            }
            if is_waiting {
                retry.await_nodes(&lease).await?;
            }
        }
    }
}

/// Whether each node of the write's stripe that matters is as it was when the write was made.
fn is_whole(entry: &Entry, map: &ClusterMap) -> bool {
    let Ok(then) = entry.stripe() else { return false };
    // Recording a missed write takes all the nodes that were there.
    let mattering = if entry.missed.is_empty() { entry.written } else { entry.file.layout.all_positions() };
    let since = |map: &ClusterMap, node| map.presence(node, then.spare_units).since;
    then.nodes_at(mattering).into_iter().all(|node| since(map, node) == since(&then.lease.map, node))
}
