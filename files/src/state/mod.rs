//! What is remembered of an inode. Nothing here does I/O or waits.

mod access;
mod dirty;
mod entries;
mod flights;
mod overwrites;
mod read_ahead;
mod sharer;
#[cfg(test)]
mod tests;
mod writer;

pub use access::{Access, Action, Event, Phase};
pub use entries::{Entries, EntryBudget};
pub use flights::{EVERYTHING, Flight, chunk_bytes};
pub use read_ahead::{Chunk, ReadAhead};
pub use sharer::{Sharer, SharerEvent};
pub use writer::{Account, Tail, Writer, WriterEvent};
