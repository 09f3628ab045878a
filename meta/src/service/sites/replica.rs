//! The service as the agent that talks to other sites sees it.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use stripefs_kv::Reader;
use stripefs_wire::block::Rows;
use stripefs_wire::marks::SiteMarks;
use stripefs_wire::meta::{Attributes, MetaError, Query};
use stripefs_wire::site_calls::SiteCall;
use stripefs_wire::sites::{
    ActiveView, Charter, Durability, Entry, Fetch, MAX_BALLOT, Page, Promise, Report, ReportSerial, SiteSet,
    Spans, Vector,
};
use stripefs_wire::{Ballot, ObjectId, SiteId};
use tokio::sync::futures::Notified;
use tokio::task::yield_now;
use tokio::time::Instant;

use super::marks::SiteMarker;
use super::peers::{Contents, Peers};
use super::upkeep::Upkeep;
use crate::namespace::{Fill, Manner, Namespace, read_page};
use crate::service::clients::Clients;
use crate::service::store::{RECALL_PATIENCE, Store};
use crate::sites::{Position, Sites};
use crate::{Result, invalid};

pub struct Replica {
    pub(in crate::service) store: Arc<Store>,
    pub(in crate::service) clients: Arc<Clients>,
    pub(in crate::service) peers: Arc<Peers>,
}

/// What this site knows of the sites just now.
#[derive(Clone, Debug)]
pub struct Outlook {
    pub charter: Charter,
    pub me: SiteId,
    pub own: Report,
    /// Those that it is in touch with.
    pub others: Vec<(SiteId, Report)>,
    pub is_starting: bool,
    /// The sites whose control is to be taken from them, should they be away.
    pub dismissible: SiteSet,
}

/// The tree at one moment.
pub struct Snapshot {
    reader: Box<dyn Reader + Send + Sync>,
    position: Position,
}

impl Snapshot {
    pub fn page(&self, from: &[u8]) -> Result<Page> {
        read_page(&*self.reader, &self.position, from)
    }
}

/// Standing and views.
impl Replica {
    /// Returns only if the store fails.
    pub async fn run_upkeep(&self) -> MetaError {
        Upkeep { store: &self.store, clients: &self.clients }.run().await
    }

    /// Gives up control, and waits a while for the other sites to have everything.
    pub async fn retire(&self, patience: Duration) -> Result<()> {
        self.store.with_sites(|sites| sites.standing.is_stopping = true)?;
        let is_done = |Sites { standing, claims, .. }: &mut Sites| {
            let me = standing.me();
            claims.tree.count(me) == 0
                && standing.all_members(|_, report| report.acknowledged[me] >= standing.head())
                || standing.is_cut_off(Instant::now())
        };
        self.store
            .wait_until(Instant::now() + patience, || self.store.with_sites(is_done).unwrap_or(true))
            .await;
        Ok(())
    }

    /// Resolves when anything may have changed.
    pub fn news(&self) -> Notified<'_> {
        self.store.news.notified()
    }

    pub async fn ask<T>(&self, site: SiteId, call: SiteCall<T>, patience: Duration) -> Result<T> {
        self.peers.links()?.ask(site, call, patience).await
    }

    pub fn outlook(&self) -> Result<Outlook> {
        self.store.with_sites(|Sites { standing, claims, debts, .. }| {
            let (charter, now) = (standing.settings.charter, Instant::now());
            let is_given_up = |site: &SiteId| {
                charter.durability == Durability::Majority || standing.released.contains(*site)
            };
            Outlook {
                charter,
                me: standing.me(),
                own: standing.report(debts.missing_bytes(), now),
                others: standing.in_touch(now).map(|(site, report)| (site, *report)).collect(),
                is_starting: standing.is_starting(now),
                dismissible: standing
                    .others()
                    .filter(|site| claims.tree.count(*site) > 0)
                    .filter(is_given_up)
                    .collect(),
            }
        })
    }

    pub fn report(&self) -> Result<(ReportSerial, Report)> {
        self.store.with_sites(|Sites { standing, debts, .. }| {
            standing.reports += 1;
            (
                (standing.record.starts, standing.reports),
                standing.report(debts.missing_bytes(), Instant::now()),
            )
        })
    }

    pub fn marks_for(&self, site: SiteId) -> Result<SiteMarks> {
        SiteMarker(&self.store).marks_for(site)
    }

    /// Stops the service if it is an old copy. Says whether `site` has made sure that it is none itself.
    pub async fn compare_marks(&self, site: SiteId, marks: SiteMarks) -> Result<bool> {
        SiteMarker(&self.store).compare(site, marks).await
    }

    /// Whether this site knows enough of its own past to answer `site`.
    pub fn may_answer(&self, site: SiteId) -> Result<bool> {
        self.store.with_sites(|Sites { standing, .. }| {
            standing.compared.with(standing.me()).contains(site)
                && !standing.awaits_comparisons(Instant::now())
        })
    }

    pub fn hear(&self, site: SiteId, serial: ReportSerial, report: Report) -> Result<()> {
        if report.promised.max(report.view.ballot) > MAX_BALLOT {
            return Err(invalid("the ballot is impossibly high"));
        }
        self.adopt(report.view)?;
        if self.store.with_sites(|sites| sites.standing.hear(site, serial, report, Instant::now()))? {
            self.store.news.notify_waiters();
        }
        Ok(())
    }

    pub fn note_answer(&self, site: SiteId) -> Result<()> {
        self.store.with_sites(|sites| sites.standing.answered[site] = Some(Instant::now()))
    }

    pub fn set_caught_up(&self, is_caught_up: bool) -> Result<()> {
        self.store.with_sites(|sites| sites.standing.is_caught_up = is_caught_up)
    }

    pub fn set_must_compare(&self, must_compare: bool) -> Result<()> {
        self.store.with_sites(|sites| sites.standing.must_compare = must_compare)
    }

    /// A site with a problem is left out of the view.
    pub fn set_problem(&self, problem: Option<String>) -> Result<()> {
        self.store.with_sites(|sites| sites.standing.problem = problem)
    }

    pub async fn promise(&self, ballot: Ballot) -> Result<Promise> {
        let promise = self.store.transact(|namespace| {
            let Sites { standing, debts, .. } = namespace.sites_mut()?;
            let (report, record) =
                (standing.report(debts.missing_bytes(), Instant::now()), &mut standing.record);
            if !report.can_vote() || ballot <= record.promised.max(record.view.ballot) || ballot > MAX_BALLOT
            {
                return Err(MetaError::NoVote);
            }
            (record.promised, record.first_promise) = (ballot, record.first_promise.or(Some(ballot)));
            let accepted = record.accepted;
            namespace.save_site_record().map(|()| Promise { accepted, report })
        })?;
        self.store.sync().await.map(|()| promise)
    }

    pub async fn accept(&self, view: ActiveView) -> Result<()> {
        self.store.transact(|namespace| {
            let record = &mut namespace.sites_mut()?.standing.record;
            if view.ballot != record.promised || view.ballot < record.accepted.ballot {
                return Err(MetaError::NoVote);
            }
            record.accepted = view;
            namespace.save_site_record()
        })?;
        self.store.sync().await
    }

    /// Takes in a view that a majority has accepted.
    pub fn adopt(&self, view: ActiveView) -> Result<()> {
        self.store.transact(|namespace| {
            let standing = &mut namespace.sites_mut()?.standing;
            let (is_member, record) = (view.members.contains(standing.me()), &mut standing.record);
            if view.ballot <= record.view.ballot {
                return Ok(());
            }
            let members = Vec::from_iter(view.members.iter().map(|site| site.to_string())).join(", ");
            tracing::info!("The sites in view {} are {members}.", view.ballot);
            record.view = view;
            record.accepted = if view.ballot > record.accepted.ballot { view } else { record.accepted };
            if is_member {
                (record.last_membership, standing.is_caught_up) = (view.ballot, false);
            } else {
                namespace.memory.rights.recall_all_caches(Instant::now());
            }
            namespace.save_site_record()
        })
    }

    /// Whether this site would now let a client change the object.
    pub fn is_primary(&self, object: ObjectId) -> Result<bool> {
        self.store.transact(|namespace| namespace.gate()?.is_primary(object))
    }
}

/// The log, and comparing trees.
impl Replica {
    /// With how much of `theirs` they may rest on. `None` if the log does not lead on from there.
    pub fn entries_after(&self, theirs: Vector) -> Result<Option<(Vector, Vec<Entry>)>> {
        self.store.transact(|namespace| {
            let after = theirs.min(namespace.sites()?.standing.durable);
            Ok(namespace.site_log()?.entries_after(&theirs)?.map(|entries| (after, entries)))
        })
    }

    /// Applies as many as follow on from what is here. Messages may overtake each other, so it waits a little for `after`.
    pub async fn apply(&self, after: &Vector, entries: Vec<Entry>) -> Result<()> {
        if entries.is_empty() || !self.store.await_applied(after, Duration::from_secs(1)).await {
            return Ok(());
        }
        for entry in entries {
            if !self.step(|namespace| namespace.applying()?.offer(entry)).await? {
                break;
            }
        }
        Ok(())
    }

    /// One transaction of many.
    async fn step<T>(&self, work: impl FnOnce(&mut Namespace) -> Result<T>) -> Result<T> {
        if self.store.engine.is_backlogged() {
            self.store.sync().await?;
        }
        let result = self.store.transact(work);
        yield_now().await;
        result
    }

    /// Has this site's mounts tell what `query` would see. Returns what its asker must then have applied.
    pub async fn answer_consultation(&self, query: Query) -> Result<Vector> {
        if !matches!(query, Query::Lookup(_) | Query::ReadDirectory { .. }) {
            return Err(invalid("only names are asked about"));
        }
        let attempt = |namespace: &mut Namespace| {
            if let Err(error @ MetaError::Storage(_)) = namespace.query(query.clone()) {
                return Err(error);
            }
            namespace.grants().clear_the_way(Manner::Recalls)?;
            namespace.gate()?.yield_to_reader()?;
            Ok(namespace.sites()?.standing.position.applied)
        };
        self.store.until_uncontended(RECALL_PATIENCE, || self.store.transact(attempt)).await
    }

    pub async fn snapshot(&self) -> Result<Snapshot> {
        let snapshot = self.store.with_sites(|Sites { standing, .. }| match standing.is_sound() {
            true => Ok(Snapshot { reader: self.store.engine.freeze()?.0, position: standing.position }),
            false => Err(MetaError::SiteBehind),
        })??;
        self.store.sync().await.map(|()| snapshot)
    }

    pub async fn begin_comparison(&self, theirs: &Vector) -> Result<()> {
        self.store.transact(|namespace| namespace.begin_comparison(theirs))?;
        self.store.sync().await
    }

    pub async fn merge_page(&self, page: &Page, from: Vec<u8>) -> Result<()> {
        let mut next = Some(from);
        while let Some(from) = next {
            next = self.step(|namespace| namespace.merging()?.merge_page(page, &from)).await?;
        }
        Ok(())
    }

    pub async fn end_comparison(&self, theirs: Vector, highest_inodes: Vector) -> Result<()> {
        while self.step(|namespace| namespace.site_log()?.clear_log()).await? {}
        // A promise gave the old position, and nothing past that may be acknowledged until a view is chosen.
        let attempt = |namespace: &mut Namespace| match namespace.sites()?.standing.is_frozen() {
            true => Err(MetaError::Contended),
            false => namespace.comparison()?.end_comparison(theirs, highest_inodes),
        };
        self.store.until_uncontended(5 * RECALL_PATIENCE, || self.store.transact(attempt)).await
    }

    /// Makes this site's tree the one that the others start from.
    pub async fn found(&self) -> Result<()> {
        let mut next = Some(ObjectId(0));
        while let Some(after) = next {
            next = self.step(|namespace| namespace.membership().give_first_editions(after)).await?;
        }
        while self.step(|namespace| namespace.site_log()?.clear_log()).await? {}
        self.store.transact(|namespace| namespace.membership().found())
    }
}

/// File contents.
impl Replica {
    /// Up to `files` files that lack blocks, oldest first, with about `budget` blocks between them.
    pub fn begin_fills(
        &self,
        files: usize,
        mut budget: u64,
        mut take: impl FnMut(ObjectId) -> bool,
    ) -> Result<Vec<Fill>> {
        self.store.transact(|namespace| {
            let standing = &namespace.sites()?.standing;
            if !standing.is_sound() || standing.in_touch(Instant::now()).next().is_none() {
                return Ok(Vec::new());
            }
            // What a site that is away wrote may be had nowhere, so it comes last.
            let (debts, mut writers) =
                (&namespace.sites()?.debts, Vec::from_iter(standing.settings.charter.sites()));
            writers.sort_by_key(|site| !standing.reaches(*site, Instant::now()));
            let owed = debts
                .urgent
                .iter()
                .copied()
                .chain(writers.into_iter().flat_map(|site| debts.owed_by(site).map(|(_, file)| file)));
            let mut chosen = Vec::new();
            for file in owed.filter(|file| !debts.doubted.contains(file) && take(*file)).take(files) {
                let missing = debts.missing_blocks_of(file);
                chosen.push((file, budget));
                budget = budget.saturating_sub(missing);
                if budget == 0 {
                    break;
                }
            }
            let mut contents = namespace.contents()?;
            chosen
                .into_iter()
                .filter_map(|(file, budget)| contents.begin_fill(file, budget).transpose())
                .collect::<Result<_>>()
        })
    }

    pub async fn fetch(&self, fill: &Fill, blocks: Rows) -> Result<(u64, Vec<(Rows, Bytes)>)> {
        let size = fill.edition.size.min(blocks.end.saturating_mul(stripefs_wire::block::BLOCK_BYTES as u64));
        let (inode, edition) = (fill.attributes.inode, fill.edition.number);
        self.peers
            .fetch(
                Fetch { inode, blocks, edition, size, applied: Vector::default(), is_kept: true },
                fill.edition.site,
            )
            .await
    }

    pub fn end_fills(&self, stored: &[(Fill, Spans)]) -> Result<()> {
        self.store.transact(|namespace| {
            stored.iter().try_for_each(|(fill, blocks)| namespace.contents()?.end_fill(fill, blocks))
        })
    }

    pub fn check_source(&self, fetch: &Fetch) -> Result<Attributes> {
        self.store.transact(|namespace| namespace.contents()?.check_source(fetch))
    }

    pub fn doubted(&self, limit: usize) -> Result<Vec<ObjectId>> {
        self.store.with_sites(|sites| sites.debts.doubted.iter().copied().take(limit).collect())
    }

    pub fn holdings(&self, files: &[ObjectId]) -> Result<Vec<Option<u64>>> {
        self.store
            .transact(|namespace| files.iter().map(|file| namespace.contents()?.holding(*file)).collect())
    }

    pub fn begin_resolving(&self, file: ObjectId) -> Result<Option<Fill>> {
        self.store.transact(|namespace| namespace.contents()?.begin_fill(file, 0))
    }

    pub async fn resolve_doubt(&self, fill: &Fill) -> Result<()> {
        self.store
            .until_uncontended(RECALL_PATIENCE, || {
                self.store.transact(|namespace| namespace.contents()?.resolve_doubt(fill))
            })
            .await
    }

    pub fn takes_forwarded_write(&self, file: ObjectId) -> Result<bool> {
        self.store.transact(|namespace| namespace.gate()?.takes_forwarded_write(file))
    }

    /// Waits for whatever the mode of durability asks of a write.
    pub async fn secure(&self, file: ObjectId) -> Result<()> {
        self.store.sync().await?;
        self.peers.await_majority(None, Contents::Of(file)).await
    }

    /// The files that someone here has waited a while for the other sites to have.
    pub fn inquiries(&self, limit: usize) -> Result<Vec<ObjectId>> {
        self.store.with_sites(|sites| sites.inquiries.due(limit, Instant::now()))
    }

    pub async fn answer_inquiries(&self, files: &[ObjectId], theirs: &Vector) -> Result<Vec<Option<u64>>> {
        let answers = self.store.transact(|namespace| {
            files.iter().map(|file| namespace.contents()?.answer_inquiry(*file, theirs).map(Some)).collect()
        })?;
        self.store.sync().await.map(|()| answers)
    }

    pub fn note_answers(&self, site: SiteId, files: &[ObjectId], editions: Vec<Option<u64>>) -> Result<()> {
        self.store.with_sites(|sites| {
            files
                .iter()
                .zip(editions)
                .for_each(|(file, edition)| sites.inquiries.note(*file, site, edition.unwrap_or(0)))
        })
    }
}
