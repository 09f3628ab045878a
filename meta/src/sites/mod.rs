//! What a cluster knows as one of several sites, after Zhang and Honeyman. Pure.
//!
//! `namespace/replica` keeps it in step with the store, and `service/sites` acts on it.

mod claims;
mod debts;
mod inquiries;
mod standing;

use stripefs_wire::meta::MetaError;
use stripefs_wire::sites::{Charter, Claim, Grain, Target, Update};
use stripefs_wire::{ObjectId, SiteId};
use tokio::time::Instant;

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
    /// It has been rung since this was last cleared.
    pub has_news: bool,
}

impl Sites {
    pub fn new(standing: Standing) -> Self {
        let (claims, debts, inquiries) = Default::default();
        Self { standing, claims, debts, inquiries, has_news: false }
    }

    /// Wakes whoever waits on the state of the sites, once the transaction is over.
    pub fn ring(&mut self) {
        self.has_news = true;
    }

    /// Notes that a request needs `targets`. Says whether that calls for an election.
    pub fn want(&mut self, targets: Vec<Target>, now: Instant) -> bool {
        let Self { claims, standing, .. } = self;
        let is_the_same = |(site, claim): &(_, &Claim)| {
            *site == standing.me()
                && !claim.is_optional
                && claim.targets == targets
                && claims.tenures.get(&claim.id).is_some_and(|tenure| !tenure.is_used)
        };
        let under_way = claims.elected().find(is_the_same).map(|(_, claim)| claim.id);
        match under_way.and_then(|id| claims.tenures.get_mut(&id)) {
            Some(tenure) if !tenure.is_won => tenure.last_use = now,
            Some(_) => {}
            None => return claims.wants.insert(targets),
        }
        false
    }

    pub fn new_claim(&mut self, stamp: u64, is_optional: bool, targets: Vec<Target>) -> Update {
        let position = &mut self.standing.position;
        position.last_claim += 1;
        Update::Claim(Claim { id: position.last_claim, stamp, is_optional, targets })
    }

    /// This site's claim to write the file.
    pub fn write_claim(&self, file: ObjectId) -> Option<u64> {
        self.claims.writers(file).find(|((site, _), _)| *site == self.standing.me()).map(|((_, id), _)| id)
    }

    pub fn files_written_by(&self, site: SiteId) -> Vec<ObjectId> {
        self.claims.of(site).filter_map(written_file).collect()
    }
}

pub fn not_a_site() -> MetaError {
    crate::invalid("this cluster is not one of several sites")
}
