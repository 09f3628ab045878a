//! Serializable transactions over blocks of several files, after Minuet.
//!
//! A block's stamp is its session state. A transaction *prepares* each block that it will write by
//! giving it a stamp that names the transaction, its commit session id, if the block still has the
//! stamp that was read. One write to its redo log then commits it. Whoever meets such a stamp looks in
//! that log, and finishes or aborts the transaction. Stamps are part of the stripe, so all this is as
//! redundant as the data, and is safe whatever the lock managers grant.

mod transaction;

pub use transaction::Transaction;

pub use crate::redo::log::{Log, MAX_TRANSACTION_BLOCKS};
pub use crate::voters::Voters;
