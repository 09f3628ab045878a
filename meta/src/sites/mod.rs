//! What a cluster knows as one of several sites, after Zhang and Honeyman. Pure.
//!
//! `namespace/replica` keeps it in step with the store, and `service/sites` acts on it.

mod claims;
mod debts;
mod inquiries;
mod standing;

use stripefs_wire::SiteId;
use stripefs_wire::sites::{Charter, Grain};

pub use self::claims::{Claims, Tenure, written_file};
pub use self::debts::{Debt, DebtStep, Debts};
pub use self::inquiries::Inquiries;
pub use self::standing::{Position, Record, Standing};

#[derive(Clone, Copy, Debug, Default)]
pub struct SiteSettings {
    pub charter: Charter,
    pub site: SiteId,
    pub grain: Grain,
    /// How much log to keep for sites that are away.
    pub log_bytes: u64,
}

pub struct Sites {
    pub standing: Standing,
    pub claims: Claims,
    pub debts: Debts,
    pub inquiries: Inquiries,
}
