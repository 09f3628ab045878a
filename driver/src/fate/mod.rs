//! What became of a write that a node failed to take, or may have dropped since.
//!
//! `verdict` has the rules, and is pure. `inquest` gathers what they go by, for a write that is still under way.

mod inquest;
mod verdict;

pub(crate) use inquest::Inquest;
pub(crate) use verdict::Fate;
