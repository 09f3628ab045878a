//! The service as one site of several.

pub mod links;
pub mod peers;
pub mod replica;
pub mod status;
mod upkeep;
