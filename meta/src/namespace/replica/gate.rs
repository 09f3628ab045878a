//! What a client's request needs of the other sites before it may be served here.

use stripefs_wire::meta::{Attributes, Change, Kind, MetaAnswer, MetaError, MetaReply, Name, Query, ROOT};
use stripefs_wire::sharing::{Claim, Right};
use stripefs_wire::sites::{Durability, Grain, SiteSet, Target};
use stripefs_wire::{ObjectId, SiteId};
use tokio::time::Instant;

use crate::namespace::Namespace;
use crate::sites::{Sites, written_file};
use crate::{Result, invalid};

impl Namespace<'_, '_> {
    /// The claims that let this site make `change`. `Contended` means that they are being sought.
    pub fn admit(&mut self, change: &Change) -> Result<Vec<u64>> {
        let Some(sites) = self.sessions.sites.as_deref() else { return Ok(Vec::new()) };
        let (standing, now) = (&sites.standing, Instant::now());
        match *change {
            // The healer and the checks mend only this site's copy.
            Change::OpenForWriting(_, Claim::IfIdle) if !self.sessions.is_coherent(self.session) => {
                return Ok(Vec::new());
            }
            Change::OpenForWriting(hold, _) if !self.sessions.is_coherent(self.session) => {
                standing.check_writable(now)?;
                return self.write_claim(hold.inode).map(|claim| vec![claim]).ok_or(MetaError::Busy);
            }
            Change::OpenForWriting(hold, _) => self.await_contents(hold.inode)?,
            Change::CreateLog => return Err(invalid("transactions do not work across sites")),
            Change::Control(directory) => {
                // A mount under its own control acknowledges changes before anyone else has them.
                let may_defer = standing.settings.charter.durability == Durability::Primary
                    && standing.settings.grain == Grain::Deep
                    && standing.check_writable(now).is_ok();
                let claim = sites.claims.usable(&self.claim_path(directory)?, Right::Shallow, standing);
                return claim.filter(|_| may_defer).map(|claim| vec![claim]).ok_or(MetaError::Busy);
            }
            _ => {}
        }
        let targets = self.targets(change)?;
        if targets.is_empty() { Ok(Vec::new()) } else { self.require(targets) }
    }

    fn await_contents(&self, file: ObjectId) -> Result<()> {
        let (sites, now) = (self.sites()?, Instant::now());
        if self.debt(file)?.is_paid() && !sites.debts.doubted.contains(&file) && !self.is_condemned(file)? {
            return Ok(());
        }
        self.named(file)?.ok_or(MetaError::Gone)?;
        sites.standing.check_writable(now)?;
        sites
            .claims
            .writers(file)
            .try_for_each(|((site, _), _)| sites.standing.check_worth_waiting_for(site, now))?;
        Err(sites.standing.transfer_wait(now))
    }

    fn targets(&self, change: &Change) -> Result<Vec<Target>> {
        let entry = |at: &Name| match self.entry(at) {
            Err(error @ MetaError::Storage(_)) => Err(error),
            // The change itself refuses a bad name.
            found => Ok(found.ok().flatten().map(|entry| entry.inode)),
        };
        let (objects, moves) = match change {
            Change::Create { at, .. } => (vec![Some(at.directory)], false),
            Change::Link { inode, at } => (vec![Some(at.directory), Some(*inode)], false),
            Change::Remove { at, .. } => (vec![Some(at.directory), entry(at)?], false),
            Change::Rename { from, to, .. } => (
                vec![Some(from.directory), Some(to.directory), entry(from)?, entry(to)?],
                from.directory != to.directory,
            ),
            Change::SetAttributes(inode, _)
            | Change::SetXattr { inode, .. }
            | Change::RemoveXattr { inode, .. }
            | Change::SetLayout { directory: inode, .. } => (vec![Some(*inode)], false),
            Change::OpenForWriting(hold, _) => (vec![Some(hold.inode)], false),
            _ => (Vec::new(), false),
        };
        let mut targets = Vec::new();
        for (index, object) in objects.into_iter().enumerate() {
            if let Some(found) = object.map(|object| self.named(object)).transpose()?.flatten() {
                // Moving a directory changes the path to all that is under it.
                let is_moved_directory = moves && index >= 2 && found.kind == Kind::Directory;
                targets.push((found.inode, if is_moved_directory { Right::Deep } else { Right::Shallow }));
            }
        }
        targets.sort_unstable();
        targets.dedup();
        Ok(targets)
    }

    /// Objects that are needed together are claimed together, so that no two sites each wait for the other.
    pub(super) fn require(&mut self, targets: Vec<Target>) -> Result<Vec<u64>> {
        let (sites, now, mut claims) = (self.sites()?, Instant::now(), Vec::new());
        let mut wait = MetaError::Contended;
        sites.standing.check_writable(now)?;
        for (object, right) in &targets {
            let path = self.claim_path(*object)?;
            match sites.claims.usable(&path, *right, &sites.standing) {
                Some(claim) => claims.push(claim),
                None => {
                    let rivals = sites.claims.rivals(&path, *right, sites.standing.me());
                    rivals
                        .iter()
                        .try_for_each(|(site, _)| sites.standing.check_worth_waiting_for(*site, now))?;
                    if rivals.into_iter().any(|rival| {
                        sites.claims.get(rival).is_some_and(|claim| written_file(claim).is_some())
                    }) {
                        wait = sites.standing.transfer_wait(now);
                    }
                }
            }
        }
        if claims.len() == targets.len() {
            return Ok(claims);
        }
        if self.want(targets)? {
            self.ring();
        }
        Err(wait)
    }

    pub fn is_primary(&self, object: ObjectId) -> Result<bool> {
        let Sites { standing, claims, .. } = self.sites()?;
        Ok(standing.is_active(Instant::now())
            && !claims.won(&self.claim_path(object)?, Right::Shallow, standing).is_empty())
    }

    /// Whether a mount may have deep control of the directory, as far as other sites go.
    pub(in crate::namespace) fn may_control_deeply(&self, directory: ObjectId) -> Result<bool> {
        let Some(sites) = self.sessions.sites.as_deref() else { return Ok(true) };
        Ok(sites.claims.usable(&self.claim_path(directory)?, Right::Deep, &sites.standing).is_some())
    }

    /// Whether this site is sure to hear of any change to the inode before it is made, and has all of it.
    pub(in crate::namespace) fn is_cacheable_here(&self, inode: &Attributes) -> Result<bool> {
        let Some(sites) = self.sessions.sites.as_deref() else { return Ok(true) };
        let standing = &sites.standing;
        Ok(standing.record.is_whole
            && (standing.is_member() || standing.is_cut_off(Instant::now()))
            && !sites.debts.is_unsettled(inode.inode)
            && (inode.links > 0 || self.debt(inode.inode)?.is_paid())
            && sites.claims.rivals(&self.claim_path(inode.inode)?, Right::Shallow, standing.me()).is_empty())
    }

    /// A site that must be consulted before `reply` may be given. Every `open` starts with a lookup, so
    /// only queries about names need one.
    pub fn site_to_consult(
        &self,
        query: &Query,
        reply: &MetaReply,
        consulted: SiteSet,
    ) -> Result<Option<SiteId>> {
        let Some(sites) = self.sessions.sites.as_deref() else { return Ok(None) };
        let (standing, now) = (&sites.standing, Instant::now());
        let unavailable = if standing.is_cut_off(now) { MetaError::NoMajority } else { MetaError::Contended };
        if !standing.record.is_whole && !matches!(query, Query::Attributes(ROOT)) {
            return Err(unavailable);
        } else if !matches!(query, Query::Lookup(_) | Query::ReadDirectory { .. }) {
            return Ok(None);
        }
        let is_in_step = standing.is_member()
            && !standing.is_frozen()
            && standing.position.applied.covers(&standing.record.view.floor);
        if !standing.is_cut_off(now)
            && (!is_in_step || !standing.reaches_majority(now))
            && consulted.is_empty()
        {
            // Elections may have gone on without this site.
            let active = standing.in_touch(now).find(|(_, report)| report.is_active);
            return active.map(|(site, _)| Some(site)).ok_or(MetaError::Contended);
        }
        // A path may lead through an absent site's directory to what that site does not control.
        let is_passage = matches!(reply, Ok(MetaAnswer::Attributes(found)) if found.kind == Kind::Directory);
        for inode in self.effects.used() {
            if sites.debts.doubted.contains(&inode) {
                return Err(unavailable);
            }
            for (site, _) in sites.claims.rivals(&self.claim_path(inode)?, Right::Shallow, standing.me()) {
                match standing.check_worth_waiting_for(site, now) {
                    _ if consulted.contains(site) => {}
                    Ok(()) if standing.reaches(site, now) => return Ok(Some(site)),
                    Ok(()) => return Err(MetaError::Contended),
                    Err(_) if is_passage => {}
                    Err(away) => return Err(away),
                }
            }
        }
        Ok(None)
    }

    /// Another site is reading what the request has used. Deep control there would slow every such read.
    pub fn yield_to_reader(&mut self) -> Result<()> {
        for inode in self.effects.used() {
            let path = self.claim_path(inode)?;
            let sites = self.sites_mut()?;
            for id in sites.claims.covering(&path, Right::Deep, sites.standing.me()) {
                sites.claims.contest((sites.standing.me(), id), Instant::now());
            }
        }
        self.ring();
        Ok(())
    }

    /// Whether this site takes another's write to the file: only while its own clients are writing it too.
    pub fn takes_forwarded_write(&self, file: ObjectId) -> Result<bool> {
        let tenure =
            self.write_claim(file).and_then(|claim| self.sessions.sites.as_ref()?.claims.tenures.get(&claim));
        let is_in_use =
            tenure.is_some_and(|tenure| !tenure.is_wanted && tenure.is_in_local_use(Instant::now()));
        Ok(is_in_use && self.named(file)?.is_some() && self.sites()?.standing.is_active(Instant::now()))
    }
}
