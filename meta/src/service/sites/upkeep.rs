//! A site's background work that needs no network.

use std::convert::Infallible;
use std::time::Duration;

use stripefs_wire::meta::MetaError;
use tokio::task::yield_now;
use tokio::time::{Instant, sleep, timeout};

use crate::Result;
use crate::namespace::Namespace;
use crate::service::clients::Clients;
use crate::service::store::Store;
use crate::sites::Sites;

/// How often this site's claims are all looked at, if it has any.
const REVIEW_INTERVAL: Duration = Duration::from_millis(50);
const IDLE_INTERVAL: Duration = Duration::from_secs(1);
const MAX_UNACKNOWLEDGED: usize = 64;

pub struct Upkeep<'a> {
    pub(super) store: &'a Store,
    pub(super) clients: &'a Clients,
}

impl Upkeep<'_> {
    /// Returns only if the store fails.
    pub async fn run(&self) -> MetaError {
        let Err(error) = tokio::select! {
            biased;
            failed = self.make_durable() => failed,
            failed = self.steer() => failed,
            failed = self.tidy() => failed,
        };
        error
    }

    async fn make_durable(&self) -> Result<Infallible> {
        loop {
            let news = self.store.news.notified();
            let progress = self.store.transact(|namespace| {
                let Sites { standing, debts, .. } = namespace.sites()?;
                let applied = standing.position.applied;
                let fetched = debts.fetched(applied, standing.settings.charter.sites());
                let has_moved = (applied, fetched) != (standing.durable, standing.fetched);
                Ok(has_moved.then_some((applied, fetched, namespace.memory.rights.last_serial)))
            })?;
            let Some((applied, fetched, last_recall)) = progress else {
                news.await;
                continue;
            };
            self.store.sync().await?;
            self.store.with_sites(|Sites { standing, .. }| {
                (standing.durable, standing.fetched) = (applied, fetched);
                standing.unacknowledged.truncate(MAX_UNACKNOWLEDGED);
                standing.unacknowledged.push_back((applied, last_recall));
            })?;
            self.store.transact(acknowledge)?;
            self.store.news.notify_waiters();
        }
    }

    async fn steer(&self) -> Result<Infallible> {
        let mut next_review = Instant::now();
        loop {
            let news = self.store.news.notified();
            self.take_dismissals().await?;
            let reviews_all = Instant::now() >= next_review;
            if reviews_all {
                next_review = Instant::now() + REVIEW_INTERVAL;
            }
            let has_claims = self.store.transact(|namespace| {
                acknowledge(namespace)?;
                namespace.elections()?.steer(reviews_all)?;
                Ok(!namespace.sites()?.claims.tenures.is_empty())
            })?;
            let _news_or_due = timeout(if has_claims { REVIEW_INTERVAL } else { IDLE_INTERVAL }, news).await;
            yield_now().await;
        }
    }

    async fn take_dismissals(&self) -> Result<()> {
        let own = self.store.with_sites(|Sites { standing, .. }| {
            (standing.is_being_dismissed() && !standing.may_take_dismissal())
                .then(|| standing.record.view.cuts[standing.me()])
        })?;
        if let Some(cut) = own {
            tracing::warn!(
                "The other sites have taken this one's control. What it had not sent them is lost."
            );
            self.clients.end_coherent_sessions().await?;
            self.store.with_sites(|sites| sites.standing.evicted_through = cut.next)?;
        }
        for entry in self.store.transact(|namespace| namespace.applying()?.due_dismissals())? {
            self.store.transact(|namespace| namespace.applying()?.offer(entry))?;
        }
        Ok(())
    }

    async fn tidy(&self) -> Result<Infallible> {
        loop {
            sleep(IDLE_INTERVAL).await;
            let node = self.store.transact(|namespace| namespace.node_in_the_way())?;
            self.store.with_sites(|sites| sites.standing.node_in_the_way = node)?;
            while self.store.transact(|namespace| namespace.site_log()?.trim_log())? {
                yield_now().await;
            }
        }
    }
}

/// An entry is acknowledged once no mount here can still serve what it outdates.
fn acknowledge(namespace: &mut Namespace) -> Result<()> {
    while let Some((entries, last_recall)) = namespace.sites()?.standing.unacknowledged.front().copied()
        && namespace.memory.sessions.have_mounts_declared(None)
        && !namespace.memory.rights.has_cache_recalls_through(last_recall)
    {
        let standing = &mut namespace.sites_mut()?.standing;
        standing.unacknowledged.pop_front();
        standing.acknowledged = entries;
        namespace.sites_mut()?.ring();
    }
    Ok(())
}
