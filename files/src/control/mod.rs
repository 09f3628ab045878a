//! Control of directories, under which a mount changes names in memory and tells the service later.
//!
//! `edit` makes a change, `deferrals` sends it, and `rights` takes control and gives it back.

pub(crate) mod deferrals;
pub(crate) mod edit;
pub(crate) mod rights;
