//! Comparing marks with the other sites, and remembering theirs.

use stripefs_kv::{Key, Records};
use stripefs_wire::SiteId;
use stripefs_wire::marks::{Mark, SiteMarks};
use stripefs_wire::meta::MetaError;
use stripefs_wire::safeguard::Safeguard;

use crate::marks::{HISTORY, next_history};
use crate::service::store::Store;
use crate::{Result, keys};

pub struct SiteMarker<'a>(pub &'a Store);

impl SiteMarker<'_> {
    fn known(&self, site: SiteId) -> Result<Option<Mark>> {
        self.0.transact(|namespace| Ok(namespace.inodes.txn.load(&keys::of_site(keys::SITE_MARK, site))?))
    }

    pub fn marks_for(&self, site: SiteId) -> Result<SiteMarks> {
        let has_compared = self.0.with_sites(|sites| sites.standing.compared.contains(site))?;
        Ok(SiteMarks { own: has_compared.then(|| self.0.durable_mark()), yours: self.known(site)? })
    }

    /// Says whether `site` has compared itself too, and so may be believed.
    pub async fn compare(&self, site: SiteId, SiteMarks { own: theirs, yours }: SiteMarks) -> Result<bool> {
        if let Some(seen) = yours.filter(|_| Safeguard::SiteMarks.is_on()) {
            self.check(site, seen).await?;
        }
        self.0.with_sites(|sites| sites.standing.compared = sites.standing.compared.with(site))?;
        let Some(theirs) = theirs else { return Ok(false) };
        self.0.note(|txn| {
            let key = keys::of_site(keys::SITE_MARK, site);
            if txn.load(&key)?.is_none_or(|known| theirs.follows(known)) {
                txn.save(key, &theirs);
            }
            Ok(true)
        })
    }

    async fn check(&self, site: SiteId, seen: Mark) -> Result<()> {
        let sequence = self.0.engine.sequence();
        let is_rewound = self.0.transact(|namespace| {
            if HISTORY.has_been_at(namespace.inodes.txn, seen, sequence)? {
                return Ok(None);
            } else if !namespace.sites()?.standing.record.needs_dismissal {
                namespace.inodes.txn.save(Key::table(keys::REWOUND_SITE), &seen.start);
                return Ok(Some(true));
            }
            // A new or restored store lays no claim to what the site once knew.
            let last = HISTORY.last_start(namespace.inodes.txn)?.unwrap_or(0);
            let start = next_history(seen.start.max(last));
            namespace.memory.marker = HISTORY.begin_anew(namespace.inodes.txn, start, sequence)?;
            Ok(Some(false))
        })?;
        match is_rewound {
            None => Ok(()),
            Some(false) => self.0.sync_mark().await,
            Some(true) => {
                self.0.sync().await?;
                self.0.halt(MetaError::SiteRewound(site));
                Err(MetaError::SiteBehind)
            }
        }
    }
}
