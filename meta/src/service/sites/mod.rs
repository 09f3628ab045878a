//! The service as one site of several.

pub mod links;
mod marks;
pub mod peers;
pub mod replica;
pub mod status;
mod upkeep;
