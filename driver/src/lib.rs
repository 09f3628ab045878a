//! The client's array driver: it maps a request, selects a graph, runs it, and selects again if a
//! node fails. It also settles writes and mends stripes.
//!
//! Internal to stripefs: this crate's API may change in any release.

mod attempt;
mod copy;
mod driver;
mod engine;
mod error;
mod hedge;
mod ledger;
mod links;
mod maintenance;
mod masking;
mod mend;
mod parallel;
mod read;
mod redirect;
mod retry;
mod row_locks;
mod scrub;
mod session;
mod settle;
mod speeds;
mod survey;
pub mod transactions;
mod unleased;
mod write;

pub use driver::{Driver, File, Usage};
pub use error::{Error, Result};
pub use maintenance::Maintenance;
pub use parallel::for_all;
pub use session::{DEFAULT_PATIENCE, Declaration, Session, ask_meta, until_reached};
pub use survey::{Holdings, Occupancy};
