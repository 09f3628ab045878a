//! The copy-on-write store: blocks in a few large files, and an index that says what they are.
//!
//! Data is synced before the index entries that point to it, or is copied in with them. Freed space is
//! reused only once the index that freed it is durable. So a crash leaves each write wholly there or wholly absent.

mod backups;
mod copies;
mod extent;
mod extents;
mod facts;
mod index;
mod keys;
mod log;
mod marks;
mod records;
mod samples;
mod sealed;
mod segments;
mod shelf;
mod space;
mod stand_ins;
mod tables;
mod tails;

pub use backups::Backups;
pub use copies::Copies;
pub use extent::{Extent, Held, Kept};
pub use facts::Facts;
pub use index::Index;
pub use marks::Marks;
pub use records::{NodeRecord, Stead};
pub use samples::take_samples;
pub use segments::{SEGMENT_BLOCKS, Segments};
pub use shelf::Shelf;
pub use stand_ins::{Spare, StandIns};
pub use tables::{load_roster, save_roster};

pub type Result<T> = std::result::Result<T, stripefs_kv::StorageError>;
pub type Txn<'a> = dyn stripefs_kv::Transaction + 'a;
