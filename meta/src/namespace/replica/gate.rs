//! What a client's request needs of the other sites before it may be served here.

use stripefs_wire::meta::{Change, Kind, MetaAnswer, MetaError, MetaReply, Name, Query, ROOT};
use stripefs_wire::sharing::{Claim, Right};
use stripefs_wire::sites::{Durability, Grain, SiteSet, Target};
use stripefs_wire::{ObjectId, SiteId};
use tokio::time::Instant;

use super::state::is_condemned;
use crate::namespace::inodes::Inodes;
use crate::sites::{Sites, written_file};
use crate::{Result, invalid};

pub struct Gate<'a, 't> {
    pub(in crate::namespace) inodes: &'a Inodes<'t>,
    pub(in crate::namespace) sites: &'a mut Sites,
}

impl Gate<'_, '_> {
    /// The claims that let this site make `change`. `Contended` means that they are being sought.
    pub fn admit(&mut self, change: &Change, is_coherent: bool) -> Result<Vec<u64>> {
        let sites = &*self.sites;
        let (standing, now) = (&sites.standing, Instant::now());
        match *change {
            // The healer and the checks mend only this site's copy.
            Change::OpenForWriting(_, Claim::IfIdle) if !is_coherent => {
                return Ok(Vec::new());
            }
            Change::OpenForWriting(hold, _) if !is_coherent => {
                standing.check_writable(now)?;
                return self.sites.write_claim(hold.inode).map(|claim| vec![claim]).ok_or(MetaError::Busy);
            }
            Change::OpenForWriting(hold, _) => self.await_contents(hold.inode)?,
            Change::CreateLog => return Err(invalid("transactions do not work across sites")),
            Change::Control(directory) => {
                // A mount under its own control acknowledges changes before anyone else has them.
                let may_defer = standing.settings.charter.durability == Durability::Primary
                    && standing.settings.grain == Grain::Deep
                    && standing.check_writable(now).is_ok();
                let claim = sites.claims.usable(
                    &self.inodes.path_in(&self.sites.claims.tree, directory)?,
                    Right::Shallow,
                    standing,
                );
                return claim.filter(|_| may_defer).map(|claim| vec![claim]).ok_or(MetaError::Busy);
            }
            _ => {}
        }
        let targets = self.targets(change)?;
        if targets.is_empty() { Ok(Vec::new()) } else { self.require(targets) }
    }

    fn await_contents(&self, file: ObjectId) -> Result<()> {
        let (sites, now) = (&*self.sites, Instant::now());
        if self.inodes.debt(file)?.is_paid()
            && !sites.debts.doubted.contains(&file)
            && !is_condemned(self.inodes.txn, self.sites, file)?
        {
            return Ok(());
        }
        self.inodes.named(file)?.ok_or(MetaError::Gone)?;
        sites.standing.check_writable(now)?;
        sites
            .claims
            .writers(file)
            .try_for_each(|((site, _), _)| sites.standing.check_worth_waiting_for(site, now))?;
        Err(sites.standing.transfer_wait(now))
    }

    fn targets(&self, change: &Change) -> Result<Vec<Target>> {
        let entry = |at: &Name| match self.inodes.entry(at) {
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
            if let Some(found) = object.map(|object| self.inodes.named(object)).transpose()?.flatten() {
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
    pub fn require(&mut self, targets: Vec<Target>) -> Result<Vec<u64>> {
        let (sites, now, mut claims) = (&*self.sites, Instant::now(), Vec::new());
        let mut wait = MetaError::Contended;
        sites.standing.check_writable(now)?;
        for (object, right) in &targets {
            let path = self.inodes.path_in(&self.sites.claims.tree, *object)?;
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
        if self.sites.want(targets, now) {
            self.sites.ring();
        }
        Err(wait)
    }

    pub fn is_primary(&self, object: ObjectId) -> Result<bool> {
        let Sites { standing, claims, .. } = &*self.sites;
        Ok(standing.is_active(Instant::now())
            && !claims
                .won(&self.inodes.path_in(&self.sites.claims.tree, object)?, Right::Shallow, standing)
                .is_empty())
    }

    /// A site that must be consulted before `reply` may be given. Every `open` starts with a lookup, so
    /// only queries about names need one.
    pub fn site_to_consult(
        &self,
        query: &Query,
        reply: &MetaReply,
        consulted: SiteSet,
    ) -> Result<Option<SiteId>> {
        let sites = &*self.sites;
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
        for inode in self.inodes.effects.used() {
            if sites.debts.doubted.contains(&inode) {
                return Err(unavailable);
            }
            for (site, _) in sites.claims.rivals(
                &self.inodes.path_in(&self.sites.claims.tree, inode)?,
                Right::Shallow,
                standing.me(),
            ) {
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
        for inode in self.inodes.effects.used() {
            let path = self.inodes.path_in(&self.sites.claims.tree, inode)?;
            let sites = &mut *self.sites;
            for id in sites.claims.covering(&path, Right::Deep, sites.standing.me()) {
                sites.claims.contest((sites.standing.me(), id), Instant::now());
            }
        }
        self.sites.ring();
        Ok(())
    }

    /// Whether this site takes another's write to the file: only while its own clients are writing it too.
    pub fn takes_forwarded_write(&self, file: ObjectId) -> Result<bool> {
        let tenure = self.sites.write_claim(file).and_then(|claim| self.sites.claims.tenures.get(&claim));
        let is_in_use =
            tenure.is_some_and(|tenure| !tenure.is_wanted && tenure.is_in_local_use(Instant::now()));
        Ok(is_in_use && self.inodes.named(file)?.is_some() && self.sites.standing.is_active(Instant::now()))
    }
}
