//! The agent that keeps one site in step with the others. It lives in the site's metadata process.
//!
//! It passes on the log (`exchange`), agrees on `views`, fetches file contents (`fill`), and brings
//! a site that has been away back in (`catch_up`). `serve` answers the other sites' agents.
//!
//! Internal to stripefs: this crate's API may change in any release.

mod catch_up;
mod doubts;
mod exchange;
mod fill;
mod serve;
mod source;
mod views;

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{try_join, try_join_all};
use parking_lot::Mutex;
use stripefs_driver::Driver;
use stripefs_files::{Filesystem, Tasks};
use stripefs_meta::Replica;
use stripefs_wire::SiteId;
use stripefs_wire::meta::MetaError;
use stripefs_wire::sites::Vector;

type Result<T> = std::result::Result<T, MetaError>;

/// For another site to answer a small request.
const CALL_PATIENCE: Duration = Duration::from_secs(5);
/// The most files that one request asks about.
const FILES_PER_TURN: usize = 1024;

pub struct Agent {
    pub replica: Replica,
    driver: Arc<Driver>,
    files: Arc<Filesystem>,
    fills: fill::Fills,
    /// What each site had when it last said that its log does not lead on from here.
    gaps: Mutex<BTreeMap<SiteId, Vector>>,
    loans: Mutex<BTreeMap<SiteId, serve::Loan>>,
    /// Forwarded writes share one session, so they take turns.
    writing: tokio::sync::Mutex<()>,
}

impl Agent {
    /// What its driver's session should be started with.
    pub const PATIENCE: Duration = Duration::from_secs(10);

    pub fn new(replica: Replica, driver: Arc<Driver>) -> Arc<Self> {
        Self::with_tasks(replica, driver, Tasks::default())
    }

    pub fn with_tasks(replica: Replica, driver: Arc<Driver>, tasks: Tasks) -> Arc<Self> {
        Arc::new(Self {
            replica,
            files: Filesystem::new(driver.clone(), tasks),
            driver,
            fills: fill::Fills::default(),
            gaps: Mutex::default(),
            loans: Mutex::default(),
            writing: Default::default(),
        })
    }

    /// Runs its driver too. Returns only if the metadata store fails.
    pub async fn run(&self) -> MetaError {
        let tell_all = async {
            let outlook = self.replica.outlook()?;
            try_join_all(
                outlook
                    .charter
                    .sites()
                    .filter(|site| *site != outlook.me)
                    .map(|site| try_join(self.keep_telling(site), self.keep_inquiring(site))),
            )
            .await?;
            std::future::pending::<Result<Infallible>>().await
        };
        let Err(error) = tokio::select! {
            biased;
            error = self.replica.run_upkeep() => Err(error),
            () = self.driver.run() => unreachable!("a driver runs for ever"),
            () = self.files.run() => unreachable!("files are tended for ever"),
            failed = tell_all => failed,
            failed = self.keep_the_view() => failed,
            failed = self.keep_caught_up() => failed,
            failed = self.keep_filling() => failed,
            failed = self.keep_resolving_doubts() => failed,
        };
        error
    }
}

/// Only a failure of this site's own store stops the agent. Anything else is tried again.
fn unless_fatal<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error @ MetaError::Storage(_)) => Err(error),
        result => {
            Ok(result.inspect_err(|error| tracing::debug!("A step between sites failed: {error}.")).ok())
        }
    }
}
