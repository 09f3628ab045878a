//! Files and serializable transactions on a stripefs cluster, without a mount.
//!
//! What a program does here is coherent with every mount and every other program: each sees a write
//! as soon as it has returned. Nothing is cached, and permissions are not checked.
//!
//! ```no_run
//! use stripefs_client::{Client, Voters};
//!
//! let client = Client::connect("/var/lib/stripefs")?;
//! let (from, to) = (client.open("/accounts/current")?, client.open("/accounts/savings")?);
//! client.transact(Voters::Majority, |transaction| {
//!     let record = transaction.read(&from, 0..64)?;
//!     transaction.write(&to, 0, &record)?;
//!     transaction.write(&from, 0, &[0; 64])
//! })?;
//! # Ok::<(), stripefs_client::Error>(())
//! ```
//!
//! Every call blocks, and gives up after about 30 s without the cluster. In an async program, make
//! calls on a thread that may block. A [`Client`] and its files can be shared between threads.

#![warn(missing_docs)]

mod client;
mod error;
mod file;
mod transaction;
mod unsynced;

pub use client::Client;
pub use error::{Error, ErrorKind, Fault, Result};
pub use file::File;
pub use transaction::{LockMode, Transaction, Voters};
