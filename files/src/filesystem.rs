//! The parts put together. Each is made from those above it.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use stripefs_driver::{Driver, Error as DriverError};
use stripefs_wire::meta::{MetaError, SessionKind};
use tokio::sync::Semaphore;

use crate::accounts::Accounts;
use crate::caches::Caches;
use crate::claims::Claims;
use crate::control::deferrals::Deferrals;
use crate::control::rights::Control;
use crate::error::{Error, Result};
use crate::handle::Ties;
use crate::handovers::Handovers;
use crate::holds::Holds;
use crate::inodes::Inodes;
use crate::locks::Locks;
use crate::losses::Losses;
use crate::names::Names;
use crate::openings::Openings;
use crate::other_sites::OtherSites;
use crate::passes::Passes;
use crate::reads::{READ_AHEAD_LIMIT_BYTES, Reads};
use crate::recalls::Recalls;
use crate::room::Room;
use crate::service::Service;
use crate::shares::Shares;
use crate::siblings::Siblings;
use crate::sizes::Sizes;
use crate::stakes::Stakes;
use crate::stats::Stats;
use crate::syncs::Syncs;
use crate::tails::Tails;
use crate::tasks::Tasks;
use crate::write_back::WriteBack;
use crate::writes::Writes;
use crate::xattrs::Xattrs;

pub struct Filesystem {
    pub driver: Arc<Driver>,
    pub tasks: Tasks,
    pub inodes: Arc<Inodes>,
    pub caches: Arc<Caches>,
    pub control: Arc<Control>,
    pub stats: Arc<Stats>,
    pub names: Arc<Names>,
    pub xattrs: Arc<Xattrs>,
    pub openings: Arc<Openings>,
    pub claims: Arc<Claims>,
    pub shares: Arc<Shares>,
    pub reads: Arc<Reads>,
    pub writes: Arc<Writes>,
    pub room: Arc<Room>,
    pub sizes: Arc<Sizes>,
    pub syncs: Arc<Syncs>,
    pub locks: Arc<Locks>,
    pub passes: Arc<Passes>,
    losses: Arc<Losses>,
    stakes: Arc<Stakes>,
    write_back: Arc<WriteBack>,
    deferrals: Arc<Deferrals>,
    service: Arc<Service>,
    recalls: Arc<Recalls>,
}

/// A part, from the others that it uses, and after a semicolon the state that it starts without.
macro_rules! part {
    ($part:ident: $($uses:ident),* $(; $($own:ident),*)?) => {
        Arc::new($part { $($uses: $uses.clone(),)* $($($own: Default::default(),)*)? })
    };
}

impl Filesystem {
    /// It works while [`Self::run`] and the driver's `run` are polled.
    pub fn new(driver: Arc<Driver>, tasks: Tasks) -> Arc<Self> {
        let session = &driver.session;
        let inodes = Arc::new(Inodes::new(session.clone()));
        let losses = Arc::new(Losses::default());
        let stakes = Arc::new(Stakes::new(session.clone(), losses.clone()));
        let write_back = Arc::new(WriteBack::new(driver.clone(), losses.clone(), tasks.clone()));
        let caches = part!(Caches: inodes; outer);
        let other_sites = part!(OtherSites: session, inodes; unsecured);
        let ties = part!(Ties: losses, stakes, write_back, other_sites);
        let deferrals = part!(Deferrals: session, inodes, caches, losses, stakes, write_back; queue);
        let service = part!(Service: session, inodes, caches, stakes, deferrals);
        let control = part!(Control: session, inodes, deferrals, service; seeking);
        let accounts = part!(Accounts: driver, losses, stakes, write_back, deferrals, service);
        let stats = part!(Stats: driver, inodes, stakes, deferrals, accounts);
        let holds = part!(Holds: session, inodes, stakes, deferrals, accounts; untold);
        let tails = part!(Tails: driver, write_back, deferrals, service, accounts);
        let shares = part!(Shares: driver, losses, stakes, write_back, service);
        let claims = part!(Claims: driver, inodes, stakes, write_back, deferrals, service, accounts, holds, tails, shares; creating);
        let handovers = Arc::new(Handovers::default());
        let syncs = part!(Syncs: driver, caches, losses, stakes, write_back, service, accounts, stats, shares, claims,
            other_sites, handovers);
        let read_ahead_bytes = Arc::new(Semaphore::new(READ_AHEAD_LIMIT_BYTES));
        let siblings = part!(Siblings: driver, tasks, inodes, write_back, read_ahead_bytes; order);
        let names = part!(Names: session, inodes, stakes, write_back, deferrals, service, control, stats, holds, syncs,
            siblings);
        let xattrs = part!(Xattrs: session, deferrals, stats, names; of_ghosts);
        let openings = part!(Openings: session, ties, service, stats, holds, claims, names);
        let reads = part!(Reads: driver, tasks, inodes, write_back, deferrals, service, accounts, stats, holds, claims,
            other_sites, siblings, read_ahead_bytes);
        let room = part!(Room: write_back; turnstile, expected_bytes);
        let writes = part!(Writes: session, losses, stakes, write_back, room, service, accounts, tails, shares, claims,
            other_sites);
        let sizes = part!(Sizes: session, write_back, accounts, stats, tails, claims);
        let locks = part!(Locks: session, losses, stakes, service; turn, held, doubted);
        let passes = part!(Passes: session, tasks, inodes, write_back, accounts, holds, tails, shares);
        let recalls = part!(Recalls: session, tasks, inodes, caches, stakes, write_back, control, holds, shares, claims,
            locks, handovers; answering);

        if session.kind() != SessionKind::Mount {
            control.switch_off();
        }
        let declarer = Arc::downgrade(&recalls);
        session.set_declarer(Box::new(move || {
            let declarer = declarer.upgrade();
            Box::pin(async move { declarer.ok_or(DriverError::Fenced)?.declare().await })
        }));
        part!(Self: driver, tasks, inodes, caches, control, stats, names, xattrs, openings, claims, shares, reads, writes,
            room, sizes, syncs, locks, passes, losses, stakes, write_back, deferrals, service, recalls)
    }

    /// The background work. Never returns.
    pub async fn run(&self) {
        tokio::join!(
            self.passes.run(),
            self.service.keep_syncing(),
            self.recalls.follow_sessions(),
            self.recalls.answer(),
            self.locks.clear_doubts(),
            self.deferrals.send_batches(),
            self.control.release_idle(),
            self.inodes.evict()
        );
    }

    /// Refuses further writes, makes all earlier ones durable, and ends the session.
    /// Fails if anything was lost that nobody has been told of.
    pub async fn stop(&self) -> Result<()> {
        self.write_back.is_stopping.store(true, SeqCst);
        let mut outcome = self.syncs.secure_all(|_| true).await.and(self.deferrals.flush().await);
        outcome = outcome.and(self.passes.pass(self.write_back.active()).await);
        if self.stakes.has_unsynced() && outcome.is_ok() {
            // The other sites catch up by themselves.
            outcome = self
                .service
                .sync()
                .await
                .or_else(|error| if error.is(&MetaError::NoMajority) { Ok(()) } else { Err(error) });
        }
        outcome = outcome.and(self.losses.report_at_the_end());
        self.driver.deliver_notices().await;
        outcome.and(self.driver.session.end().await.map_err(Error::from))
    }
}
