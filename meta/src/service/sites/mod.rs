//! The service as one site of several: what its clients' requests need of the others.

mod links;
mod replica;
mod status;
mod upkeep;

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use stripefs_wire::block::BLOCK_BYTES;
use stripefs_wire::meta::{Attributes, Change, Hold, MetaAnswer, MetaError, MetaReply, Query};
use stripefs_wire::sites::{Durability, Fetch, ForwardedWrite, Report, SitesOperation, Spans, Vector, term};
use stripefs_wire::{ObjectId, SessionId, SiteId, site_calls};
use tokio::time::{Instant, sleep};

pub use self::links::SiteLinks;
pub use self::replica::{Outlook, Replica, Snapshot};
use super::Meta;
use super::sharing::RECALL_PATIENCE;
use crate::namespace::Namespace;
use crate::sites::{SiteSettings, Sites, not_a_site};
use crate::{Result, invalid, keys};

/// For another site to answer, or to catch up. Two of these are less than a client waits for a reply.
const SITE_PATIENCE: Duration = Duration::from_secs(6);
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

impl Meta {
    pub fn is_site(&self) -> bool {
        self.memory.lock().sites.is_some()
    }

    pub fn lacks_contents(&self) -> bool {
        self.with_sites(|sites| sites.debts.missing_bytes() > 0).unwrap_or(false)
    }

    /// Must come before any client is served. The first time, it makes the cluster a site.
    pub async fn join_sites(self: &Arc<Self>, settings: SiteSettings, links: SiteLinks) -> Result<Replica> {
        if !self.is_site() {
            self.end_coherent_sessions().await?;
            self.transact(|namespace| namespace.membership().become_site(&settings))?;
        }
        self.transact(|namespace| {
            let standing = &mut namespace.sites_mut()?.standing;
            if (standing.record.set, standing.me()) != (settings.charter.id, settings.site) {
                return Err(invalid(format!(
                    "this cluster is already site {} of set {}",
                    standing.me(),
                    standing.record.set
                )));
            }
            standing.settings = settings;
            Ok(())
        })?;
        for file in
            self.transact(|namespace| namespace.inodes.listed(keys::WRITER, ObjectId(0), usize::MAX))?
        {
            self.transact(|namespace| namespace.editions().announce_afresh(file))?;
        }
        self.site_links.get_or_init(|| links);
        self.sync().await.map(|()| Replica(self.clone()))
    }

    /// Makes the cluster an ordinary one, with what it has. Must come before any client is served.
    pub async fn leave_sites(&self) -> Result<()> {
        self.end_coherent_sessions().await?;
        while self.transact(|namespace| namespace.membership().leave_sites())? {
            self.sync().await?;
        }
        Ok(())
    }

    async fn end_coherent_sessions(&self) -> Result<()> {
        let sessions = self.memory.lock().sessions.coherent();
        for session in sessions {
            self.expire_session(session).await?;
        }
        Ok(())
    }

    fn with_sites<T>(&self, look: impl FnOnce(&mut Sites) -> T) -> Result<T> {
        self.memory.lock().sites.as_deref_mut().map(look).ok_or_else(not_a_site)
    }

    fn links(&self) -> Result<&SiteLinks> {
        self.site_links.get().ok_or(MetaError::Contended)
    }

    /// Says whether they were applied in time.
    async fn await_applied(&self, entries: &Vector, patience: Duration) -> bool {
        let has_them =
            || self.with_sites(|sites| sites.standing.position.applied.covers(entries)).unwrap_or(false);
        self.wait_until(Instant::now() + patience, has_them).await;
        has_them()
    }

    /// Forwards a query to a primary, and takes in all that its answer would rest on.
    pub(super) async fn consult(&self, site: SiteId, query: Query) -> Result<()> {
        match self.links()?.ask(site, site_calls::consult(query), SITE_PATIENCE).await {
            Ok(entries) if self.await_applied(&entries, SITE_PATIENCE).await => Ok(()),
            _ => {
                sleep(REFUSAL_PAUSE).await;
                Err(MetaError::Contended)
            }
        }
    }

    /// What must hold before a change is answered.
    pub(super) async fn secure_across_sites(
        &self,
        session: SessionId,
        change: &Change,
        answer: &MetaAnswer,
    ) -> Result<()> {
        use Change::*;
        match change {
            _ if self.site_links.get().is_none() => Ok(()),
            // The client goes on without asking, so a power loss must not undo the claim that it rests on.
            OpenForWriting(..) | Control(_) => self.sync().await,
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
                    self.transact_for(session, |namespace| namespace.change(Close(holds)))?;
                }
                secured
            }
            _ => Ok(()),
        }
    }

    /// In majority mode, waits until losing this site would lose nothing that it has logged.
    pub(super) async fn await_majority(&self, session: Option<SessionId>, contents: Contents) -> Result<()> {
        let is_needed =
            self.site_links.get().is_some_and(|links| links.charter.durability == Durability::Majority);
        if !is_needed {
            return Ok(());
        }
        // A client from before a dismissal has lost its entries, whatever the log has come to since.
        let check_session = || session.map_or(Ok(()), |session| self.memory.lock().sessions.check(session));
        if session.is_some_and(|session| !self.memory.lock().sessions.is_coherent(session)) {
            return check_session().map_err(|_| MetaError::NoMajority);
        }
        let (entry, edition) = self.transact(|namespace| {
            let edition =
                if let Contents::Of(file) = contents { namespace.inodes.edition(file)?.number } else { 0 };
            Ok((namespace.sites()?.standing.head(), edition))
        })?;
        let outcome = || {
            check_session().map_err(|_| MetaError::NoMajority)?;
            self.with_sites(|Sites { standing, inquiries, .. }| {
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
        match self.until_uncontended(2 * SITE_PATIENCE, outcome).await {
            Err(MetaError::Contended | MetaError::InTransit) if contents == Contents::None => {
                Err(MetaError::NoMajority)
            }
            outcome => outcome,
        }
    }

    pub(super) async fn answer_about_sites(
        &self,
        session: SessionId,
        operation: SitesOperation,
    ) -> MetaReply {
        match operation {
            SitesOperation::Read(file, range) => self.forward_read(session, file, range).await,
            SitesOperation::Write(write) => self.forward_write(session, write).await,
            SitesOperation::Secure(file) => {
                self.memory.lock().sessions.check(session)?;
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
        let lacked =
            self.until_uncontended(RECALL_PATIENCE, || self.transact_for(session, lacked_edition)).await?;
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
        let primary = self.transact_for(session, |namespace| {
            let (Sites { standing, claims, .. }, now) = (namespace.sites()?, Instant::now());
            let mut writers = claims.writers(write.inode).map(|((site, _), _)| site);
            writers
                .find(|site| standing.reaches(*site, now) && standing.is_active(now))
                .ok_or(MetaError::NotForwarded)
        })?;
        match self.links()?.ask(primary, site_calls::write(write), 2 * SITE_PATIENCE).await {
            // The writer must see its own write.
            Ok(entries) if self.await_applied(&entries, SITE_PATIENCE).await => Ok(MetaAnswer::Done),
            Err(MetaError::NotForwarded) => Err(MetaError::NotForwarded),
            _ => Err(MetaError::SiteAway(primary)),
        }
    }

    async fn release_site(&self, site: SiteId, is_confirmed: bool) -> MetaReply {
        let controlled = self.with_sites(|Sites { standing, claims, .. }| {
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
        let is_done = || !is_confirmed || self.with_sites(is_free_everywhere).unwrap_or(true);
        self.wait_until(Instant::now() + 5 * SITE_PATIENCE, is_done).await;
        let is_done = is_done();
        self.with_sites(|sites| {
            sites.standing.released = sites.standing.released.iter().filter(|other| *other != site).collect()
        })?;
        if is_done { Ok(controlled) } else { Err(MetaError::NoMajority) }
    }
}
