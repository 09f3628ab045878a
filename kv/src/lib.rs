//! An ordered key-value store with cheap commits and grouped syncs, and the disk beneath it.
//!
//! A commit changes a map in memory and adds a record to a journal. A sync makes the journal
//! durable. Now and then a checkpoint moves the map into redb and starts the journal over.
//!
//! Internal to stripefs: this crate's API may change in any release.

mod base;
pub mod disk;
mod error;
mod history;
mod journal;
mod key;
mod label;
mod layers;
mod record;
mod store;
mod transaction;

pub use error::StorageError;
pub use history::{History, Marker};
pub use journal::Changes;
pub use key::Key;
pub use label::{Format, Owner};
pub use record::{Decode, Encode, Malformed, RecordFormat, Records, encode_list};
pub use store::{CHECKPOINT_BYTES, Logging, Settings, Store};
pub use transaction::{Reader, Transaction, decode, encode};

#[cfg(test)]
mod tests;
