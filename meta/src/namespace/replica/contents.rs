//! File contents between sites: fetching what is owed, serving it, and settling doubts.
//!
//! A fetch reads the file as it is now, so it may bring bytes of writes that are yet to be announced.
//! Their entries put that right. If the writer is dismissed first, its files are in *doubt*, and the
//! most complete copy is announced as a new edition.

use stripefs_wire::map::{ClusterMap, Duty, NodeState};
use stripefs_wire::meta::{Attributes, Kind, MetaError};
use stripefs_wire::sharing::Right;
use stripefs_wire::sites::{Edition, Fetch, Spans, Vector};
use stripefs_wire::{NodeId, ObjectId};
use tokio::time::Instant;

use super::gate::Gate;
use super::state::{condemned, is_condemned};
use crate::namespace::draft::Draft;
use crate::namespace::editions::{BALLOT_SHIFT, Editions};
use crate::namespace::inodes::Inodes;
use crate::sites::{Debt, Sites};
use crate::{Result, keys};

/// Some blocks that a file lacks, and the right to store them.
#[derive(Clone, Debug)]
pub struct Fill {
    pub attributes: Attributes,
    pub edition: Edition,
    pub blocks: Spans,
    /// About how many blocks of the file there are to each that is not a hole.
    pub sparseness: u64,
    generation: u64,
}

pub struct Contents<'a, 't> {
    pub(in crate::namespace) inodes: &'a mut Inodes<'t>,
    pub(in crate::namespace) draft: &'a mut Draft,
    pub(in crate::namespace) sites: &'a mut Sites,
}

impl<'t> Contents<'_, 't> {
    /// A node that is down and holds up such a deletion, while one of the files is waiting to be stored anew.
    pub fn node_in_the_way(&self, map: &ClusterMap) -> Result<Option<NodeId>> {
        let debts = &self.sites.debts;
        let Some(node) = map
            .node_ids()
            .find(|node| map.state(*node) == NodeState::Down && map.duty(*node) != Duty::Retired)
        else {
            return Ok(None);
        };
        Ok(condemned(self.inodes.txn, self.sites)?
            .into_iter()
            .any(|objects| debts.is_any_unsettled(objects))
            .then_some(node))
    }

    /// Up to `budget` stored blocks of what the file lacks. The new lock session shuts out any earlier fill.
    pub fn begin_fill(&mut self, file: ObjectId, budget: u64) -> Result<Option<Fill>> {
        if self.inodes.named(file)?.is_none()
            || self.inodes.writers(file)?.is_some()
            || is_condemned(self.inodes.txn, self.sites, file)?
        {
            return Ok(None);
        }
        let mut inode = self.inodes.load(file)?;
        inode.attributes.lock_session.exclusive = self.inodes.next_lock_number(inode.attributes.lock_session);
        let attributes = self.inodes.save(&mut inode);
        let sparseness = (Spans::around(0..attributes.size).len() / attributes.blocks.max(1)).max(1);
        let blocks = self.inodes.debt(file)?.next_blocks(budget.saturating_mul(sparseness));
        let generation = self.sites.debts.generation;
        Ok(Some(Fill { edition: self.inodes.edition(file)?, attributes, blocks, sparseness, generation }))
    }

    /// The blocks must be durable.
    pub fn end_fill(&mut self, fill: &Fill, stored: &Spans) -> Result<()> {
        let (file, sites) = (fill.attributes.inode, &mut *self.sites);
        sites.standing.progressed = Instant::now();
        if sites.debts.generation == fill.generation {
            let mut debt = self.inodes.debt(file)?;
            debt.pay(fill.edition.number, stored);
            self.editions().save_debt(file, &debt);
        }
        Ok(())
    }

    /// The file, if its blocks here can answer `fetch`. This is asked before they are read, and again after.
    pub fn check_source(&self, fetch: &Fetch) -> Result<Attributes> {
        let (sites, file) = (&*self.sites, self.inodes.peek(fetch.inode)?.ok_or(MetaError::Gone)?);
        let knows_writers =
            sites.claims.writers(file.inode).all(|((site, _), entry)| fetch.applied[site] >= entry);
        let can_serve = sites.standing.record.is_whole
            && sites.standing.position.applied.has_terms_of(&fetch.applied)
            // Writes to a file without a name are never announced.
            && (!fetch.is_kept || knows_writers && file.links > 0)
            && file.kind == Kind::File
            && file.size >= fetch.size
            && self.inodes.edition(file.inode)?.number >= fetch.edition
            && !sites.debts.doubted.contains(&file.inode)
            && !self.inodes.debt(file.inode)?.overlaps(fetch.blocks);
        if can_serve { Ok(file) } else { Err(MetaError::SiteBehind) }
    }

    /// How complete this site's copy of a file in doubt is. Higher is better.
    pub fn holding(&self, file: ObjectId) -> Result<Option<u64>> {
        let sites = &*self.sites;
        if !sites.standing.record.is_whole || !sites.debts.doubted.contains(&file) {
            return Ok(None);
        }
        let (debt, latest) = (self.inodes.debt(file)?, self.inodes.edition(file)?.number);
        Ok(Some(debt.rank(latest, self.may_have_forgotten(&debt)?)))
    }

    /// Whether this store is younger than something that it lacks. A majority may then have had that with no
    /// member holding it, so only a whole copy may be declared right until every site is back.
    fn may_have_forgotten(&self, debt: &Debt) -> Result<bool> {
        let standing = &self.sites.standing;
        let is_older = |edition: u64| {
            standing.record.first_promise.is_none_or(|first| edition >> BALLOT_SHIFT < first.0)
        };
        let is_anyone_away =
            standing.settings.charter.sites().any(|site| !standing.record.view.members.contains(site));
        Ok(is_anyone_away && debt.oldest_lacked().is_some_and(is_older))
    }

    /// The latest edition of the file that is all here, for a site that has `theirs` applied. The rest is hurried.
    pub fn answer_inquiry(&mut self, file: ObjectId, theirs: &Vector) -> Result<u64> {
        let (debt, edition, sites) = (self.inodes.debt(file)?, self.inodes.edition(file)?, &mut *self.sites);
        let standing = &sites.standing;
        if !standing.is_sound()
            || !standing.position.applied.has_terms_of(theirs)
            || sites.debts.doubted.contains(&file)
        {
            return Ok(0);
        }
        sites.debts.hurry(file);
        // What is whole may be an edition that a dismissal has discarded, and that ranks too high.
        Ok(debt.whole.number.min(edition.number.saturating_sub((!debt.is_paid()).into())))
    }

    /// Declares this site's copy of a file in doubt to be the right one.
    pub fn resolve_doubt(&mut self, fill: &Fill) -> Result<()> {
        let file = fill.attributes.inode;
        if self.holding(file)?.is_none()
            || self.sites.debts.generation != fill.generation
            || self.may_have_forgotten(&self.inodes.debt(file)?)?
        {
            return Ok(());
        }
        self.draft.used_claims = self.gate().require(vec![(file, Right::Shallow)])?;
        let whole = self.inodes.debt(file)?.whole;
        self.editions().save_debt(file, &Debt::none(whole));
        self.inodes.txn.delete(keys::of(keys::DOUBT, file));
        self.editions().set_replica_size(file, whole.size)?;
        self.editions().new_edition(file, whole.size, None)
    }

    fn editions(&mut self) -> Editions<'_, 't> {
        Editions { inodes: self.inodes, draft: self.draft, sites: Some(self.sites) }
    }

    fn gate(&mut self) -> Gate<'_, 't> {
        Gate { inodes: self.inodes, sites: self.sites }
    }
}
