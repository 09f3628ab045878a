//! RAID layouts: where blocks go, how checks are computed, and which graph serves a request.
//!
//! Pure: nothing here does I/O or handles a failure. The driver's engine runs the graphs.
//!
//! Internal to stripefs: this crate's API may change in any release.

mod code;
mod column;
mod graph;
mod mapping;
mod mend;
mod overlay;
mod positions;
mod scheme;
mod select;
mod spares;
mod verdict;
mod workspace;

pub use column::zeros;
pub use graph::{Action, Computation, Graph, Step};
pub use mapping::{Edit, StripeRead, StripeWrite, Swap};
pub use mend::{Findings, Mend};
pub use positions::Positions;
pub use scheme::{DEFAULT_UNIT_BYTES, Layout, LayoutError};
pub use select::{Availability, Cost};
pub use workspace::{Flaw, Workspace};

#[cfg(test)]
mod tests;
