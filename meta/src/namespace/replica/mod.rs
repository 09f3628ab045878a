//! The namespace as one replica of several.
//!
//! A change passes the `gate` once this site has won a claim (`elections`). The `scribe` makes its draft an
//! entry of the `log`, which the other sites `apply`. They then fetch the `contents` that it names.

pub mod apply;
pub mod compare;
pub mod contents;
pub mod elections;
pub mod gate;
pub mod log;
pub mod membership;
pub mod merge;
pub mod pages;
pub mod scribe;
pub mod state;
#[cfg(test)]
mod tests;
