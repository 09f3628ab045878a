//! What programs do on the mounts. Each story runs until the faults are over, and judges what it sees.

pub mod appends;
pub mod copies;
pub mod counter;
pub mod edits;
pub mod mapped;
pub mod moves;
pub mod saves;
pub mod tree;
pub mod unnamed;
