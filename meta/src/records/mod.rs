//! All that the metadata store holds, as format 2 lays it out. `docs/format.md` says which table has what.
//!
//! The lists in this folder alone decide the stored bytes, and nothing that they omit can be saved. When a
//! listed wire type gains a field or a variant, its list stops compiling. A new field is then `unstored` or
//! calls for a new format, and a new variant takes a new tag. Identifiers such as `ObjectId` are only
//! numbers, and stay shared with the wire.

mod cluster;
mod format;
mod namespace;
mod sites;
#[cfg(test)]
mod tests;
mod tickets;
mod upkeep;

pub use format::{Format2, decode, encode};
pub use namespace::{Batches, Binding, Counters, Inode, Unchecked, Writers};
pub use tickets::{Outcome, TicketRow};
pub use upkeep::ScrubRecord;
