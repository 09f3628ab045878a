//! Asking the other sites about single files. Their reports say only how far they have fetched
//! everything, which one large file would hold back for all the others.

use std::collections::BTreeMap;
use std::time::Duration;

use stripefs_wire::sites::Vector;
use stripefs_wire::{ObjectId, SiteId};
use tokio::time::Instant;

/// The reports get this long to make the question needless.
const GRACE: Duration = Duration::from_millis(400);
const UNASKED_LIFE: Duration = Duration::from_secs(2);

struct Inquiry {
    first_asked: Instant,
    last_asked: Instant,
    /// The latest edition that each site is known to have whole.
    editions: Vector,
}

#[derive(Default)]
pub struct Inquiries(BTreeMap<ObjectId, Inquiry>);

impl Inquiries {
    /// What has been answered so far. The question stays open while this is repeated.
    pub fn ask(&mut self, file: ObjectId, now: Instant) -> Vector {
        let inquiry = self.0.entry(file).or_insert(Inquiry {
            first_asked: now,
            last_asked: now,
            editions: Vector::default(),
        });
        inquiry.last_asked = now;
        inquiry.editions
    }

    pub fn answers(&self, file: ObjectId) -> Vector {
        self.0.get(&file).map(|inquiry| inquiry.editions).unwrap_or_default()
    }

    pub fn due(&mut self, limit: usize, now: Instant) -> Vec<ObjectId> {
        self.0.retain(|_, inquiry| now < inquiry.last_asked + UNASKED_LIFE);
        let is_due = |inquiry: &Inquiry| inquiry.last_asked >= inquiry.first_asked + GRACE;
        self.0.iter().filter(|(_, inquiry)| is_due(inquiry)).map(|(file, _)| *file).take(limit).collect()
    }

    pub fn note(&mut self, file: ObjectId, site: SiteId, edition: u64) {
        self.0.entry(file).and_modify(|inquiry| inquiry.editions[site] = edition);
    }
}
