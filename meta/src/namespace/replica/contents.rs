//! File contents between sites: announcing editions, owing them, serving them, and settling doubts.
//!
//! A fetch reads the file as it is now, so it may bring bytes of writes that are yet to be announced.
//! Their entries put that right. If the writer is dismissed first, its files are in *doubt*, and the
//! most complete copy is announced as a new edition.

use std::ops::Range;
use stripefs_kv::{Key, Records};

use stripefs_wire::map::{Duty, NodeState};
use stripefs_wire::meta::{Attributes, Kind, MAX_FILE_BYTES, MetaError};
use stripefs_wire::sharing::Right;
use stripefs_wire::sites::{Edition, Fetch, Spans, Update, Vector};
use stripefs_wire::{NodeId, ObjectId, SiteId};
use tokio::time::Instant;

use crate::control::Use;
use crate::counts::check_counts;
use crate::namespace::Namespace;
use crate::sites::{Debt, written_file};
use crate::{Result, invalid, keys};

/// Editions start with the ballot of their view, so that one which was discarded ranks below all later ones.
const BALLOT_SHIFT: u32 = 32;
const MAX_SPANS: usize = 1024;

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

impl Namespace<'_, '_> {
    pub fn edition(&self, file: ObjectId) -> Result<Edition> {
        let edition: Edition = self.txn.load(&keys::of(keys::EDITION, file))?.unwrap_or_default();
        check_counts([edition.number]).map(|()| edition)
    }

    pub fn debt(&self, file: ObjectId) -> Result<Debt> {
        self.txn.load(&keys::of(keys::DEBT, file))?.map_or_else(|| self.edition(file).map(Debt::none), Ok)
    }

    fn save_debt(&mut self, file: ObjectId, debt: &Debt) {
        let key = keys::of(keys::DEBT, file);
        if debt.is_paid() {
            self.txn.delete(key)
        } else {
            self.txn.save(key, debt)
        }
        self.effects.draft.debtors.insert(file);
    }

    pub(super) fn index_debt(&mut self, file: ObjectId) -> Result<()> {
        let is_named = self.named(file)?.is_some();
        let debt = self.txn.load::<Debt>(&keys::of(keys::DEBT, file))?.filter(|_| is_named);
        let is_doubted = self.txn.get(&keys::of(keys::DOUBT, file))?.is_some();
        let debts = &mut self.sites_mut()?.debts;
        debts.set(file, debt.as_ref());
        if is_doubted {
            debts.doubted.insert(file)
        } else {
            debts.doubted.remove(&file)
        };
        self.ring();
        Ok(())
    }

    /// For a file that has lost its last name. What it lacks stays on record while it is open.
    pub(in crate::namespace) fn stop_replicating(&mut self, file: &Attributes) -> Result<()> {
        let Some(sites) = self.sessions.sites.as_deref().filter(|_| file.kind == Kind::File) else {
            return Ok(());
        };
        if sites.debts.is_unsettled(file.inode) {
            self.txn.delete(keys::of(keys::DOUBT, file.inode));
            self.effects.draft.debtors.insert(file.inode);
        }
        // Having an edition tells it from a file that never had a name.
        let edition = self.edition(file.inode)?;
        self.txn.save(keys::of(keys::EDITION, file.inode), &edition);
        Ok(())
    }

    /// This site's claim to write the file.
    pub(in crate::namespace) fn write_claim(&self, file: ObjectId) -> Option<u64> {
        let sites = self.sessions.sites.as_deref()?;
        sites.claims.writers(file).find(|((site, _), _)| *site == sites.standing.me()).map(|((_, id), _)| id)
    }

    /// Whether other sites have the file. Those that a founder brings are its own until it has founded.
    pub(in crate::namespace) fn is_replicated(&self, file: &Attributes) -> bool {
        self.sessions.sites.as_ref().is_some_and(|sites| sites.standing.record.may_be_overwritten)
            && file.kind == Kind::File
            && file.links > 0
    }

    /// Whether only another site may say how long the file is. Claims are out of date until a comparison ends.
    pub(in crate::namespace) fn is_replica_only(&self, file: &Attributes) -> bool {
        let is_whole = self.sites().is_ok_and(|sites| sites.standing.record.is_whole);
        self.is_replicated(file) && !(is_whole && self.write_claim(file.inode).is_some())
    }

    /// Announces what a writer here has made durable: `overwritten`, or else everything, and any growth to `size`.
    pub(in crate::namespace) fn announce(
        &mut self,
        file: &Attributes,
        size: u64,
        overwritten: Option<Spans>,
    ) -> Result<()> {
        let Some(claim) = self.write_claim(file.inode).filter(|_| file.links > 0) else { return Ok(()) };
        self.effects.draft.used_claims.push(claim);
        self.new_edition(file.inode, size, overwritten)
    }

    fn new_edition(&mut self, inode: ObjectId, size: u64, overwritten: Option<Spans>) -> Result<()> {
        let (old, standing) = (self.edition(inode)?, &self.sites()?.standing);
        if !standing.may_log() {
            return Ok(());
        }
        let number = (old.number + 1).max(standing.record.last_membership.0 << BALLOT_SHIFT);
        let edition = Edition { number, size, site: standing.me(), entry: standing.head() + 1 };
        let changed = |spans: &Spans| Spans::from_iter(spans.iter().chain([Spans::around(old.size..size)]));
        let blocks =
            overwritten.as_ref().map_or_else(|| Spans::whole(size), changed).within(Spans::around(0..size));
        self.effects.draft.inodes.insert(inode);
        if size != old.size || !blocks.is_empty() || overwritten.is_none() {
            self.txn.save(keys::of(keys::EDITION, inode), &edition);
            self.effects.draft.updates.push(Update::Content {
                inode,
                edition,
                blocks: blocks.coarsened(MAX_SPANS),
            });
            self.inherit((inode, Right::Write));
        }
        Ok(())
    }

    /// For a file that was made without a name, and has been given one.
    pub(in crate::namespace) fn announce_newly_named(&mut self, file: &Attributes) -> Result<()> {
        if self.sessions.sites.is_none() {
            return Ok(());
        } else if self.txn.get(&keys::of(keys::EDITION, file.inode))?.is_some() {
            // The other sites have deleted it.
            return Err(MetaError::NotFound);
        }
        for (key, value) in self.txn.scan(keys::of(keys::XATTR, file.inode).prefixed(), usize::MAX)? {
            self.set_shared(key, Some(value));
        }
        self.new_edition(file.inode, self.durable_size(file)?, None)
    }

    /// A power loss may have undone accounts of files that were being written.
    pub fn announce_afresh(&mut self, file: ObjectId) -> Result<()> {
        let file = self.attributes(file)?;
        self.announce(&file, self.durable_size(&file)?, None)
    }

    /// Has the whole file fetched again, and ends any doubt about it.
    pub(super) fn distrust(&mut self, file: ObjectId) -> Result<()> {
        self.take_edition(file, self.edition(file)?, None)
    }

    /// For a copy whose nodes had a writer that the store has forgotten. No other site may have heard of it.
    pub(in crate::namespace) fn refetch_overwritten(&mut self, file: &Attributes) -> Result<()> {
        if self.is_replica_only(file) {
            self.refetch(file.inode, self.debt(file.inode)?.whole)?;
        }
        Ok(())
    }

    /// For a copy of which only `size` bytes are left. It ranks below every other.
    pub(in crate::namespace) fn write_off(&mut self, file: ObjectId, size: u64) -> Result<()> {
        self.refetch(file, Edition { size, ..Edition::default() })
    }

    /// Only this site knows of it, so a doubt, which all sites share, must stay.
    fn refetch(&mut self, file: ObjectId, whole: Edition) -> Result<()> {
        let (mut debt, edition) = (Debt::none(whole), self.edition(file)?);
        debt.add(edition, Spans::whole(edition.size));
        self.save_debt(file, &debt);
        self.set_replica_size(file, edition.size)
    }

    /// Takes in an edition that differs from the last in `blocks`, or else anywhere.
    pub(super) fn take_edition(
        &mut self,
        file: ObjectId,
        edition: Edition,
        blocks: Option<&Spans>,
    ) -> Result<()> {
        if self.named(file)?.is_none_or(|found| found.kind != Kind::File) {
            return Ok(());
        } else if edition.size > MAX_FILE_BYTES || check_counts([edition.number]).is_err() {
            return Err(invalid("the edition is impossible"));
        }
        let (mut debt, doubt) = (self.debt(file)?, keys::of(keys::DOUBT, file));
        if blocks.is_none() || self.txn.get(&doubt)?.is_some() {
            debt = Debt::none(debt.whole);
            self.txn.delete(doubt);
        }
        debt.add(edition, blocks.cloned().unwrap_or_else(|| Spans::whole(edition.size)));
        self.save_debt(file, &debt);
        self.txn.save(keys::of(keys::EDITION, file), &edition);
        self.set_replica_size(file, edition.size)
    }

    pub(super) fn set_replica_size(&mut self, file: ObjectId, size: u64) -> Result<()> {
        let mut inode = self.load(file)?;
        if size < inode.attributes.size {
            // The healer frees what is past the end of these.
            self.txn.save(keys::of(keys::ABANDONED, file), &());
        }
        (inode.attributes.size, inode.attributes.content_revision) =
            (size, inode.attributes.content_revision + 1);
        self.save(&mut inode);
        self.set_durable_size(file, size)
    }

    pub(super) fn files_written_by(&self, site: SiteId) -> Result<Vec<ObjectId>> {
        Ok(self.sites()?.claims.of(site).filter_map(written_file).collect())
    }

    pub(super) fn doubt_files_of(&mut self, site: SiteId) -> Result<()> {
        for file in self.files_written_by(site)? {
            if self.named(file)?.is_some() {
                self.txn.save(keys::of(keys::DOUBT, file), &());
                self.effects.draft.debtors.insert(file);
                self.effects.note(file, Use::Change);
            }
        }
        self.sites_mut()?.debts.generation += 1;
        Ok(())
    }

    /// Whether the nodes have yet to delete an earlier life of the file.
    pub(super) fn is_condemned(&self, file: ObjectId) -> Result<bool> {
        Ok(self.condemned()?.iter().any(|objects| objects.contains(&file)))
    }

    fn condemned(&self) -> Result<Vec<Range<ObjectId>>> {
        let mark = self.sites()?.standing.record.garbage_mark;
        let garbage = Key::table(keys::GARBAGE)..keys::after(keys::GARBAGE, mark).start;
        Ok(self.txn.load_range(garbage, usize::MAX)?.into_iter().map(|(_, objects)| objects).collect())
    }

    /// A node that is down and holds up such a deletion, while one of the files is waiting to be stored anew.
    pub fn node_in_the_way(&self) -> Result<Option<NodeId>> {
        let (map, debts) = (&self.cluster.map, &self.sites()?.debts);
        let Some(node) = map
            .node_ids()
            .find(|node| map.state(*node) == NodeState::Down && map.duty(*node) != Duty::Retired)
        else {
            return Ok(None);
        };
        Ok(self.condemned()?.into_iter().any(|objects| debts.is_any_unsettled(objects)).then_some(node))
    }

    /// Up to `budget` stored blocks of what the file lacks. The new lock session shuts out any earlier fill.
    pub fn begin_fill(&mut self, file: ObjectId, budget: u64) -> Result<Option<Fill>> {
        if self.named(file)?.is_none() || self.writers(file)?.is_some() || self.is_condemned(file)? {
            return Ok(None);
        }
        let mut inode = self.load(file)?;
        inode.attributes.lock_session.exclusive = self.next_lock_number(inode.attributes.lock_session);
        let attributes = self.save(&mut inode);
        let sparseness = (Spans::around(0..attributes.size).len() / attributes.blocks.max(1)).max(1);
        let blocks = self.debt(file)?.next_blocks(budget.saturating_mul(sparseness));
        let generation = self.sites()?.debts.generation;
        Ok(Some(Fill { edition: self.edition(file)?, attributes, blocks, sparseness, generation }))
    }

    /// The blocks must be durable.
    pub fn end_fill(&mut self, fill: &Fill, stored: &Spans) -> Result<()> {
        let (file, sites) = (fill.attributes.inode, self.sites_mut()?);
        sites.standing.progressed = Instant::now();
        if sites.debts.generation == fill.generation {
            let mut debt = self.debt(file)?;
            debt.pay(fill.edition.number, stored);
            self.save_debt(file, &debt);
        }
        Ok(())
    }

    /// The file, if its blocks here can answer `fetch`. This is asked before they are read, and again after.
    pub fn check_source(&self, fetch: &Fetch) -> Result<Attributes> {
        let (sites, file) = (self.sites()?, self.peek(fetch.inode)?.ok_or(MetaError::Gone)?);
        let knows_writers =
            sites.claims.writers(file.inode).all(|((site, _), entry)| fetch.applied[site] >= entry);
        let can_serve = sites.standing.record.is_whole
            && sites.standing.position.applied.has_terms_of(&fetch.applied)
            // Writes to a file without a name are never announced.
            && (!fetch.is_kept || knows_writers && file.links > 0)
            && file.kind == Kind::File
            && file.size >= fetch.size
            && self.edition(file.inode)?.number >= fetch.edition
            && !sites.debts.doubted.contains(&file.inode)
            && !self.debt(file.inode)?.overlaps(fetch.blocks);
        if can_serve { Ok(file) } else { Err(MetaError::SiteBehind) }
    }

    /// How complete this site's copy of a file in doubt is. Higher is better.
    pub fn holding(&self, file: ObjectId) -> Result<Option<u64>> {
        let sites = self.sites()?;
        if !sites.standing.record.is_whole || !sites.debts.doubted.contains(&file) {
            return Ok(None);
        }
        let (debt, latest) = (self.debt(file)?, self.edition(file)?.number);
        Ok(Some(debt.rank(latest, self.may_have_forgotten(&debt)?)))
    }

    /// Whether this store is younger than something that it lacks. A majority may then have had that with no
    /// member holding it, so only a whole copy may be declared right until every site is back.
    fn may_have_forgotten(&self, debt: &Debt) -> Result<bool> {
        let standing = &self.sites()?.standing;
        let is_older = |edition: u64| {
            standing.record.first_promise.is_none_or(|first| edition >> BALLOT_SHIFT < first.0)
        };
        let is_anyone_away =
            standing.settings.charter.sites().any(|site| !standing.record.view.members.contains(site));
        Ok(is_anyone_away && debt.oldest_lacked().is_some_and(is_older))
    }

    /// The latest edition of the file that is all here, for a site that has `theirs` applied. The rest is hurried.
    pub fn answer_inquiry(&mut self, file: ObjectId, theirs: &Vector) -> Result<u64> {
        let (debt, edition, sites) = (self.debt(file)?, self.edition(file)?, self.sites_mut()?);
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
            || self.sites()?.debts.generation != fill.generation
            || self.may_have_forgotten(&self.debt(file)?)?
        {
            return Ok(());
        }
        self.effects.draft.used_claims = self.require(vec![(file, Right::Shallow)])?;
        let whole = self.debt(file)?.whole;
        self.save_debt(file, &Debt::none(whole));
        self.txn.delete(keys::of(keys::DOUBT, file));
        self.set_replica_size(file, whole.size)?;
        self.new_edition(file, whole.size, None)
    }
}
