//! The client's array driver: it maps a request, selects a graph, runs it, and selects again if a
//! node fails. It also settles writes and mends stripes.
//!
//! Internal to stripefs: this crate's API may change in any release.

mod attempt;
mod capacity;
mod contents;
mod copy;
mod driver;
mod engine;
mod error;
mod failure;
mod fate;
mod file;
mod hedge;
mod ledger;
mod links;
mod maintenance;
mod masking;
mod mend;
mod mending;
mod parallel;
mod read;
mod redirect;
mod redo;
mod remedy;
mod retry;
mod row_locks;
mod scrub;
mod session;
mod settle;
mod speeds;
mod stripe;
mod survey;
pub mod transactions;
mod transfer;
mod trust;
mod unleased;
mod voters;
mod witnesses;
mod write;

pub use capacity::Usage;
pub use contents::DataEnd;
pub use driver::Driver;
pub use error::{Error, Result};
pub use file::File;
pub use maintenance::{Maintenance, Unmended};
pub use parallel::for_all;
pub use scrub::{Scope, Scrubbed};
pub use session::{DEFAULT_PATIENCE, Session, ask_meta, until_reached};
pub use survey::{Holdings, Occupancy};
