//! Values whose bytes are fixed by a format, and not by the definition of their Rust type.
//!
//! A store names its format with an empty type `F`, and lists its records with [`record!`](crate::record!).
//! Only what is listed can be saved or loaded. The bytes are those that postcard would give a type with
//! the listed fields.

mod basic;
mod macros;
#[cfg(test)]
mod tests;
mod traits;

pub use basic::encode_list;
pub use traits::{Decode, Encode, Malformed, RecordFormat, Records};
