//! The stored side of transactions: prepared blocks, redo logs, and recovery from them.
//! Plain reads and writes need it too, since they may meet a prepared block.

pub mod blocks;
pub mod log;
pub mod recovery;
