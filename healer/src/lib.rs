//! The work that keeps a cluster whole. It runs beside the metadata service, with a driver of its own.
//!
//! Internal to stripefs: this crate's API may change in any release.

mod abandoned;
mod backup;
mod folds;
mod handover;
mod inodes;
mod join;
mod metadata;
mod monitor;
mod new_store;
mod nodes;
mod rebalance;
mod reclaim;
mod repair;
mod report;
pub mod restore;
mod rewinds;
mod scrubs;
mod shelves;
mod sizes;
mod tails;
mod wave;

use std::sync::Arc;
use std::time::Duration;

use stripefs_driver::{Driver, Result};
use tokio::sync::Notify;

use crate::abandoned::Abandoned;
use crate::backup::Backups;
use crate::folds::Folds;
use crate::handover::Handover;
use crate::join::Admitter;
pub use crate::metadata::{ClusterChange, Metadata};
use crate::monitor::Monitor;
use crate::new_store::NewStores;
use crate::nodes::Nodes;
use crate::rebalance::Rebalancer;
use crate::reclaim::Reclaimer;
use crate::repair::Repairer;
use crate::rewinds::Rewinds;
use crate::scrubs::Scrubs;
use crate::shelves::Shelves;
use crate::sizes::Sizes;
pub use crate::sizes::resize;
use crate::tails::Tails;
use crate::wave::Mover;

pub struct Healer {
    driver: Arc<Driver>,
    monitor: Arc<Monitor>,
    admitter: Admitter,
    repairer: Repairer,
    rebalancer: Rebalancer,
    reclaimer: Reclaimer,
    abandoned: Abandoned,
    backups: Backups,
    tails: Arc<Tails>,
    rewinds: Rewinds,
    shelves: Shelves,
    sizes: Sizes,
    scrubs: Scrubs,
    folds: Folds,
}

impl Healer {
    /// What its driver's session should be given: the healer would rather move on than wait.
    pub const PATIENCE: Duration = Duration::from_secs(2);

    pub fn new(meta: Arc<dyn Metadata>, driver: Arc<Driver>) -> Self {
        // The first is rung when a node that is down answers, and the second when nodes have joined.
        let (node_returned, repair_wanted) = (Arc::new(Notify::new()), Arc::new(Notify::new()));
        let nodes = Arc::new(Nodes { meta: meta.clone(), driver: driver.clone() });
        let monitor =
            Arc::new(Monitor::new(meta.clone(), driver.clone(), nodes.clone(), node_returned.clone()));
        let handover = Arc::new(Handover::new(meta.clone(), nodes.clone()));
        let new_stores = Arc::new(NewStores {
            meta: meta.clone(),
            driver: driver.clone(),
            nodes: nodes.clone(),
            node_returned: node_returned.clone(),
        });
        let mover = Arc::new(Mover {
            meta: meta.clone(),
            driver: driver.clone(),
            nodes: nodes.clone(),
            monitor: monitor.clone(),
        });
        let tails = Arc::new(Tails::new(meta.clone(), nodes.clone()));
        Self {
            admitter: Admitter {
                meta: meta.clone(),
                monitor: monitor.clone(),
                handover: handover.clone(),
                new_stores,
                node_returned,
                repair_wanted: repair_wanted.clone(),
            },
            repairer: Repairer::new(
                meta.clone(),
                driver.clone(),
                nodes.clone(),
                monitor.clone(),
                handover,
                repair_wanted.clone(),
            ),
            rebalancer: Rebalancer {
                meta: meta.clone(),
                nodes: nodes.clone(),
                monitor: monitor.clone(),
                mover,
                repair_wanted: repair_wanted.clone(),
            },
            reclaimer: Reclaimer { meta: meta.clone(), nodes: nodes.clone(), tails: tails.clone() },
            abandoned: Abandoned { meta: meta.clone(), driver: driver.clone() },
            rewinds: Rewinds { meta: meta.clone(), nodes: nodes.clone(), monitor: monitor.clone() },
            shelves: Shelves { meta: meta.clone(), nodes: nodes.clone(), monitor: monitor.clone() },
            sizes: Sizes { meta: meta.clone(), driver: driver.clone(), nodes: nodes.clone(), repair_wanted },
            scrubs: Scrubs { meta: meta.clone(), driver: driver.clone(), monitor: monitor.clone() },
            folds: Folds {
                meta: meta.clone(),
                driver: driver.clone(),
                nodes: nodes.clone(),
                monitor: monitor.clone(),
            },
            backups: Backups::new(meta, nodes, tails.clone()),
            tails,
            monitor,
            driver,
        }
    }

    /// Never returns.
    pub async fn run(&self) {
        tokio::join!(
            self.driver.run(),
            self.monitor.run(),
            self.admitter.run(),
            self.repairer.run(),
            self.rebalancer.run(),
            self.reclaimer.run(),
            self.abandoned.trim_files(),
            self.abandoned.retire_logs(),
            self.backups.back_up_regularly(),
            self.tails.run(),
            self.rewinds.run(),
            self.shelves.run(),
            self.sizes.run(),
            self.folds.run(),
            self.scrubs.run_on_schedule(),
            self.scrubs.recheck_known_damage()
        );
    }

    /// Leaves the nodes with the metadata as it is, and with its mark. [`Self::run`] must go on meanwhile.
    pub async fn wind_up(&self) -> Result<()> {
        self.rewinds.exchange_marks().await?;
        self.backups.bring_up_to_date().await
    }
}
