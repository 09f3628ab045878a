//! Changing the cluster record, and publishing it.

use std::sync::Arc;

use stripefs_kv::{Key, Records};
use stripefs_wire::Epoch;
use stripefs_wire::block::MAX_POSITIONS;
use stripefs_wire::map::{NodeState, Roster};
use stripefs_wire::meta::{LEASE, LeaveOut, Overview};
use tokio::time::Instant;

use super::{Meta, TICK};
use crate::records::Counters;
use crate::{Cluster, Result, keys};

impl Meta {
    pub fn cluster(&self) -> Arc<Cluster> {
        self.cluster.get().0
    }

    /// Changes the cluster record durably, under a new epoch if the map changes.
    pub async fn update_cluster<T>(&self, change: impl FnOnce(&mut Cluster) -> T) -> Result<T> {
        let _turn = self.updating_cluster.lock().await;
        let (old, mut published_at) = self.cluster.get();
        let mut new = Cluster::clone(&old);
        let result = change(&mut new);
        if new != *old {
            new.map.epoch.0 += u64::from(new.map != old.map);
            if Roster::of(&new.map) != Roster::of(&old.map) {
                new.map.roster_version = new.map.epoch;
            }
            self.transact(|namespace| {
                namespace.inodes.txn.save(Key::table(keys::CLUSTER), &new);
                Ok(())
            })?;
            self.sync().await?;
            if new.map != old.map {
                let states: Vec<_> = new.map.nodes.iter().map(|node| node.state).collect();
                tracing::info!(epoch = %new.map.epoch, ?states, "the cluster map changed");
                published_at = Instant::now();
            }
            self.cluster.set((Arc::new(new), published_at));
            self.news.notify_waiters();
        }
        Ok(result)
    }

    /// Waits until no client can act on a map from before `epoch`.
    pub async fn await_clients(&self, epoch: Epoch) {
        // Any lease on an older map began before this one was published.
        let (_, published_at) = self.cluster.get();
        self.wait_until(published_at + LEASE + TICK, || self.memory.lock().sessions.all_know(epoch)).await;
    }

    /// Whether a client has stopped answering, and still has its lease.
    pub fn is_any_client_silent(&self) -> bool {
        self.memory.lock().sessions.is_any_silent()
    }

    pub(super) async fn leave_out(&self, request: LeaveOut, is_from_admin: bool) -> Result<()> {
        self.update_cluster(|cluster| cluster.leave_out(&request, is_from_admin)).await??;
        if !request.witnesses.is_empty() {
            self.await_clients(self.cluster().map.presence(request.node, MAX_POSITIONS).since).await;
        }
        Ok(())
    }

    pub(super) fn overview(&self) -> Result<Overview> {
        let (cluster, counters) =
            (self.cluster(), self.transact(|namespace| Counters::load(namespace.inodes.txn))?);
        let standings = cluster.map.node_ids().zip(&cluster.standings);
        let replaced = standings
            .filter(|(_, standing)| standing.marked_through.is_some())
            .map(|(node, _)| node)
            .collect();
        let layouts = cluster.layouts.iter().copied().collect();
        let awaited = |node| {
            (node, cluster.awaited_witnesses(node, |witness| cluster.map.state(witness) != NodeState::Down))
        };
        let awaiting =
            cluster.map.node_ids().map(awaited).filter(|(_, witnesses)| !witnesses.is_empty()).collect();
        Ok(Overview {
            map: cluster.map.clone(),
            layouts,
            inodes: counters.inodes,
            replaced,
            awaiting,
            is_rebalancing: cluster.is_rebalancing(),
            move_problem: self.move_problem.lock().clone(),
            server: self.server.get().cloned().unwrap_or_default(),
            sites: self.sites_status().map(Box::new),
        })
    }
}
