//! What this site's clients need of the other sites.

use std::ops::Range;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use stripefs_wire::block::{BLOCK_BYTES, Rows};
use stripefs_wire::meta::{Attributes, Change, Hold, MetaAnswer, MetaError, MetaReply, Query};
use stripefs_wire::sites::{Durability, Fetch, ForwardedWrite, Report, SitesOperation, Spans, Vector, term};
use stripefs_wire::{ObjectId, SessionId, SiteId, site_calls};
use tokio::time::{Instant, sleep};

use super::links::SiteLinks;
use crate::namespace::Namespace;
use crate::service::store::{RECALL_PATIENCE, Store};
use crate::sites::Sites;
use crate::{Result, invalid};

/// For another site to answer, or to catch up. Two of these are less than a client waits for a reply.
const SITE_PATIENCE: Duration = Duration::from_secs(6);
/// Long enough for a full window of fetches to cross a slow link.
const FETCH_PATIENCE: Duration = Duration::from_secs(120);
const MAX_FORWARDED_BYTES: u64 = 1 << 20;
const REFUSAL_PAUSE: Duration = Duration::from_millis(50);
const MAX_LISTED_OBJECTS: usize = 1000;

/// The file contents that must be on a majority, besides the entries.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Contents {
    None,
    Of(ObjectId),
    All,
}

pub struct Peers {
    store: Arc<Store>,
    links: OnceLock<SiteLinks>,
}

impl Peers {
    pub fn new(store: Arc<Store>) -> Self {
        Self { store, links: OnceLock::new() }
    }

    pub fn links(&self) -> Result<&SiteLinks> {
        self.links.get().ok_or(MetaError::Contended)
    }

    /// Forwards a query to a primary, and takes in all that its answer would rest on.
    pub async fn consult(&self, site: SiteId, query: Query) -> Result<()> {
        match self.links()?.ask(site, site_calls::consult(query), SITE_PATIENCE).await {
            Ok(entries) if self.store.await_applied(&entries, SITE_PATIENCE).await => Ok(()),
            _ => {
                sleep(REFUSAL_PAUSE).await;
                Err(MetaError::Contended)
            }
        }
    }

    /// What must hold before a change is answered.
    pub async fn secure_across_sites(
        &self,
        session: SessionId,
        change: &Change,
        answer: &MetaAnswer,
    ) -> Result<()> {
        use Change::*;
        match change {
            _ if self.links.get().is_none() => Ok(()),
            // The client goes on without asking, so a power loss must not undo the claim that it rests on.
            OpenForWriting(..) | Control(_) => self.store.sync().await,
            Create { .. }
            | Link { .. }
            | Remove { .. }
            | Rename { .. }
            | SetAttributes(..)
            | SetXattr { .. }
            | RemoveXattr { .. } => {
                // A sync of a file without a name has sent nothing to other sites.
                let is_first_name = |touched: &[Attributes], inode| {
                    touched.iter().any(|file| file.inode == inode && file.links == 1)
                };
                let contents = match (change, answer) {
                    (Link { inode, .. }, MetaAnswer::Touched(touched)) if is_first_name(touched, *inode) => {
                        Contents::Of(*inode)
                    }
                    _ => Contents::None,
                };
                let secured = self.await_majority(Some(session), contents).await;
                if let (Err(_), Create { open: Some(token), .. }, MetaAnswer::Touched(touched)) =
                    (&secured, change, answer)
                {
                    let holds = touched
                        .iter()
                        .take(1)
                        .map(|made| Hold { inode: made.inode, token: *token })
                        .collect();
                    self.store.transact_for(session, |namespace| namespace.change(Close(holds)))?;
                }
                secured
            }
            _ => Ok(()),
        }
    }

    /// In majority mode, waits until losing this site would lose nothing that it has logged.
    pub async fn await_majority(&self, session: Option<SessionId>, contents: Contents) -> Result<()> {
        let is_needed =
            self.links.get().is_some_and(|links| links.charter.durability == Durability::Majority);
        if !is_needed {
            return Ok(());
        }
        // A client from before a dismissal has lost its entries, whatever the log has come to since.
        let check_session =
            || session.map_or(Ok(()), |session| self.store.memory.lock().sessions.check(session));
        if session.is_some_and(|session| !self.store.memory.lock().sessions.is_coherent(session)) {
            return check_session().map_err(|_| MetaError::NoMajority);
        }
        let (entry, edition) = self.store.transact(|namespace| {
            let edition =
                if let Contents::Of(file) = contents { namespace.inodes.edition(file)?.number } else { 0 };
            Ok((namespace.sites()?.standing.head(), edition))
        })?;
        let outcome = || {
            check_session().map_err(|_| MetaError::NoMajority)?;
            self.store.with_sites(|Sites { standing, inquiries, .. }| {
                let now = Instant::now();
                let answers = if let Contents::Of(file) = contents {
                    inquiries.ask(file, now)
                } else {
                    Vector::default()
                };
                let has_contents = |site, report: &Report| {
                    report.fetched[standing.me()] >= entry
                        || contents != Contents::All && answers[site] >= edition
                };
                if standing.is_being_dismissed() || term(standing.head()) != term(entry) {
                    Err(MetaError::NoMajority)
                } else if standing.is_on_majority(entry, has_contents) {
                    Ok(())
                } else if standing.is_cut_off(now) {
                    Err(MetaError::NoMajority)
                } else {
                    Err(standing.transfer_wait(now))
                }
            })?
        };
        match self.store.until_uncontended(2 * SITE_PATIENCE, outcome).await {
            Err(MetaError::Contended | MetaError::InTransit) if contents == Contents::None => {
                Err(MetaError::NoMajority)
            }
            outcome => outcome,
        }
    }

    pub async fn answer_about_sites(&self, session: SessionId, operation: SitesOperation) -> MetaReply {
        match operation {
            SitesOperation::Read(file, range) => self.forward_read(session, file, range).await,
            SitesOperation::Write(write) => self.forward_write(session, write).await,
            SitesOperation::Secure(file) => {
                self.store.memory.lock().sessions.check(session)?;
                self.await_majority(Some(session), file.map_or(Contents::All, Contents::Of))
                    .await
                    .map(|()| MetaAnswer::Done)
            }
            SitesOperation::Release { site, is_confirmed } => self.release_site(site, is_confirmed).await,
        }
    }

    async fn forward_read(&self, session: SessionId, inode: ObjectId, range: Range<u64>) -> MetaReply {
        if range.end.saturating_sub(range.start) > MAX_FORWARDED_BYTES {
            return Err(invalid("the read is too long"));
        }
        let mut blocks = Spans::around(range.clone());
        let lacked_edition = |namespace: &mut Namespace| {
            let (file, sites) = (namespace.inodes.attributes(inode)?, namespace.sites()?);
            if !sites.standing.record.is_whole || sites.debts.doubted.contains(&inode) {
                return Err(MetaError::Contended);
            } else if file.size < range.end {
                return Err(MetaError::Shortened);
            } else if !namespace.inodes.debt(inode)?.overlaps(blocks) {
                return Ok(None);
            }
            let edition = namespace.inodes.edition(inode)?;
            sites
                .standing
                .check_worth_waiting_for(edition.site, Instant::now())
                .or_else(|away| sites.standing.in_touch(Instant::now()).next().map(drop).ok_or(away))?;
            Ok(Some((edition, file.links > 0)))
        };
        let lacked = self
            .store
            .until_uncontended(RECALL_PATIENCE, || self.store.transact_for(session, lacked_edition))
            .await?;
        let Some((edition, is_named)) = lacked else { return Ok(MetaAnswer::Done) };
        let (first, mut bytes) = (blocks.start, vec![0; blocks.bytes()]);
        while !blocks.is_empty() {
            let fetch = Fetch {
                inode,
                blocks,
                edition: edition.number,
                size: range.end,
                applied: Vector::default(),
                is_kept: false,
            };
            let Ok((through, pieces)) = self.fetch(fetch, edition.site).await else {
                sleep(REFUSAL_PAUSE).await;
                return Err(if is_named { MetaError::Contended } else { MetaError::Gone });
            };
            for (span, piece) in pieces {
                bytes[(span.start - first) as usize * BLOCK_BYTES..][..piece.len()].copy_from_slice(&piece);
            }
            blocks.start = through;
        }
        Ok(MetaAnswer::Bytes(
            bytes[range.start as usize % BLOCK_BYTES..][..(range.end - range.start) as usize].into(),
        ))
    }

    async fn forward_write(&self, session: SessionId, write: ForwardedWrite) -> MetaReply {
        if write.bytes.len() as u64 > MAX_FORWARDED_BYTES {
            return Err(invalid("the write is too long"));
        }
        let primary = self.store.transact_for(session, |namespace| {
            let (Sites { standing, claims, .. }, now) = (namespace.sites()?, Instant::now());
            let mut writers = claims.writers(write.inode).map(|((site, _), _)| site);
            writers
                .find(|site| standing.reaches(*site, now) && standing.is_active(now))
                .ok_or(MetaError::NotForwarded)
        })?;
        match self.links()?.ask(primary, site_calls::write(write), 2 * SITE_PATIENCE).await {
            // The writer must see its own write.
            Ok(entries) if self.store.await_applied(&entries, SITE_PATIENCE).await => Ok(MetaAnswer::Done),
            Err(MetaError::NotForwarded) => Err(MetaError::NotForwarded),
            _ => Err(MetaError::SiteAway(primary)),
        }
    }

    async fn release_site(&self, site: SiteId, is_confirmed: bool) -> MetaReply {
        let controlled = self.store.with_sites(|Sites { standing, claims, .. }| {
            let now = Instant::now();
            if !standing.others().any(|other| other == site) {
                return Err(invalid(format!("there is no other site {site}")));
            } else if standing.reaches(site, now) {
                return Err(invalid(format!("site {site} is in reach, and gives up control by itself")));
            } else if !standing.reaches_majority(now) {
                return Err(MetaError::NoMajority);
            }
            standing.released = if is_confirmed { standing.released.with(site) } else { standing.released };
            let listed = claims
                .tree
                .held_by(site)
                .take(MAX_LISTED_OBJECTS)
                .map(|holding| (holding.object, holding.right));
            Ok(MetaAnswer::Controlled(listed.collect(), claims.tree.count(site) as u64))
        })??;
        let is_free_everywhere = |Sites { standing, claims, .. }: &mut Sites| {
            claims.tree.count(site) == 0
                && standing.all_members(|_, report| report.applied.covers(&standing.record.view.floor))
        };
        let is_done = || !is_confirmed || self.store.with_sites(is_free_everywhere).unwrap_or(true);
        self.store.wait_until(Instant::now() + 5 * SITE_PATIENCE, is_done).await;
        let is_done = is_done();
        self.store.with_sites(|sites| {
            sites.standing.released = sites.standing.released.iter().filter(|other| *other != site).collect()
        })?;
        if is_done { Ok(controlled) } else { Err(MetaError::NoMajority) }
    }

    /// Gets the first of some blocks from `writer`, or else from any site that has them.
    /// Returns the block that the answer goes up to, and those that are not holes.
    pub async fn fetch(&self, mut fetch: Fetch, writer: SiteId) -> Result<(u64, Vec<(Rows, Bytes)>)> {
        let mut sources = self.store.with_sites(|sites| {
            fetch.applied = sites.standing.position.applied;
            Vec::from_iter(sites.standing.in_touch(Instant::now()).map(|(site, _)| site))
        })?;
        sources.sort_by_key(|site| *site != writer);
        let mut failure = None;
        for site in sources {
            let error = match self.links()?.ask(site, site_calls::fetch(fetch), FETCH_PATIENCE).await {
                Ok(data) => match (data.through, data.pieces(fetch.blocks)) {
                    (through, Some(pieces)) => return Ok((through, pieces)),
                    (_, None) => invalid("other blocks came than were asked for"),
                },

                Err(error) => error,
            };
            failure.get_or_insert(error);
        }
        Err(failure.unwrap_or(MetaError::SiteAway(writer)))
    }

    pub fn connect(&self, links: SiteLinks) {
        self.links.get_or_init(|| links);
    }
}
