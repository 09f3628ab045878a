//! Changing the cluster record, and publishing it.

use std::sync::Arc;

use stripefs_kv::{Key, Records};
use stripefs_wire::Epoch;
use stripefs_wire::block::MAX_POSITIONS;
use stripefs_wire::map::{ClusterMap, NodeState, Roster};
use stripefs_wire::meta::{LEASE, LeaveOut};
use tokio::time::Instant;

use super::store::{Store, TICK};
use crate::{Cluster, Result, keys};

fn log_changes(old: &ClusterMap, new: &ClusterMap) {
    let standing = |map: &ClusterMap, node| match map.state(node) {
        NodeState::Down => "down",
        _ if map.is_bypassed(node) => "left out of writes",
        NodeState::Joining => "joining",
        NodeState::CatchingUp => "catching up",
        NodeState::Up => "up",
    };
    for node in new.node_ids().filter(|node| standing(old, *node) != standing(new, *node)) {
        tracing::info!("Node {node} is {}, as of epoch {}.", standing(new, node), new.epoch);
    }
}

pub struct ClusterKeeper {
    store: Arc<Store>,
    /// Held from reading the record until its successor is published.
    turn: tokio::sync::Mutex<()>,
}

impl ClusterKeeper {
    pub fn new(store: Arc<Store>) -> Self {
        Self { store, turn: Default::default() }
    }

    /// Changes the cluster record durably, under a new epoch if the map changes.
    pub async fn update_cluster<T>(&self, change: impl FnOnce(&mut Cluster) -> T) -> Result<T> {
        let _turn = self.turn.lock().await;
        let (old, mut published_at) = self.store.published.get();
        let mut new = Cluster::clone(&old);
        let result = change(&mut new);
        if new != *old {
            new.map.epoch.0 += u64::from(new.map != old.map);
            if Roster::of(&new.map) != Roster::of(&old.map) {
                new.map.roster_version = new.map.epoch;
            }
            self.store.transact(|namespace| {
                namespace.inodes.txn.save(Key::table(keys::CLUSTER), &new);
                Ok(())
            })?;
            self.store.sync().await?;
            if new.map != old.map {
                log_changes(&old.map, &new.map);
                published_at = Instant::now();
            }
            self.store.published.set((Arc::new(new), published_at));
            self.store.news.notify_waiters();
        }
        Ok(result)
    }

    /// Waits until no client can act on a map from before `epoch`.
    pub async fn await_clients(&self, epoch: Epoch) {
        // Any lease on an older map began before this one was published.
        let (_, published_at) = self.store.published.get();
        self.store
            .wait_until(published_at + LEASE + TICK, || self.store.memory.lock().sessions.all_know(epoch))
            .await;
    }

    pub async fn leave_out(&self, request: LeaveOut, is_from_admin: bool) -> Result<()> {
        self.update_cluster(|cluster| cluster.leave_out(&request, is_from_admin)).await??;
        if !request.witnesses.is_empty() {
            self.await_clients(self.store.cluster().map.presence(request.node, MAX_POSITIONS).since).await;
        }
        Ok(())
    }
}
