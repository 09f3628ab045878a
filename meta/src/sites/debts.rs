//! The file contents that this site has been told of and has yet to fetch.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use stripefs_wire::block::{BLOCK_BYTES, Rows};
use stripefs_wire::sites::{Edition, Spans, Vector};
use stripefs_wire::{ObjectId, SiteId};

/// Past these, steps are joined and more is fetched than has changed.
const MAX_STEPS: usize = 16;
const MAX_SPANS: usize = 2048;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DebtStep {
    pub edition: Edition,
    /// Each site's first entry that this step stands for.
    pub entries: BTreeMap<SiteId, u64>,
    pub blocks: Spans,
}

/// What one file lacks.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Debt {
    /// Every write up to this edition is here, unless a later one has replaced it.
    pub whole: Edition,
    pub steps: Vec<DebtStep>,
}

impl Debt {
    pub fn none(whole: Edition) -> Self {
        Self { whole, steps: Vec::new() }
    }

    pub fn is_paid(&self) -> bool {
        self.steps.is_empty()
    }

    pub fn add(&mut self, edition: Edition, mut blocks: Spans) {
        let mut entries = BTreeMap::from([(edition.site, edition.entry)]);
        if self.steps.len() >= MAX_STEPS
            && let Some(last) = self.steps.pop()
        {
            entries.extend(last.entries);
            blocks = blocks.iter().chain(last.blocks.iter()).collect();
        }
        self.steps.push(DebtStep { edition, entries, blocks: blocks.coarsened(MAX_SPANS) });
        self.whole.size = self.whole.size.min(edition.size);
        for step in &mut self.steps {
            step.edition.size = step.edition.size.min(edition.size);
            step.blocks = step.blocks.within(Spans::around(0..edition.size));
        }
        self.advance();
    }

    /// Notes blocks that have been stored as of an edition.
    pub fn pay(&mut self, edition: u64, blocks: &Spans) {
        for step in self.steps.iter_mut().filter(|step| step.edition.number <= edition) {
            step.blocks = step.blocks.without(blocks);
        }
        self.advance();
    }

    fn advance(&mut self) {
        while self.steps.first().is_some_and(|step| step.blocks.is_empty()) {
            self.whole = self.steps.remove(0).edition;
        }
    }

    pub fn oldest_lacked(&self) -> Option<u64> {
        self.steps.first().map(|step| step.edition.number)
    }

    /// Orders the copies of a file whose `latest` edition is the same everywhere. A paid one comes first, since
    /// what is whole in another may be an edition that was discarded. With `abstains`, this one comes next.
    pub fn rank(&self, latest: u64, abstains: bool) -> u64 {
        let best = latest.saturating_mul(2).saturating_sub((!self.is_paid()).into());
        if abstains { best } else { best.min(self.whole.number.saturating_mul(2)) }
    }

    pub fn overlaps(&self, blocks: Rows) -> bool {
        self.steps.iter().any(|step| step.blocks.overlaps(blocks))
    }

    /// Up to `limit` blocks, of the oldest steps first.
    pub fn next_blocks(&self, limit: u64) -> Spans {
        self.steps.iter().fold(Spans::default(), |taken, step| {
            taken.iter().chain(step.blocks.without(&taken).first(limit - taken.blocks()).iter()).collect()
        })
    }
}

/// An index of the stored debts of files that have names.
#[derive(Default)]
pub struct Debts {
    /// Each file's first unfetched entry from each site, and its missing blocks.
    files: BTreeMap<ObjectId, (Vec<(SiteId, u64)>, u64)>,
    by_entry: BTreeSet<(SiteId, u64, ObjectId)>,
    missing_blocks: u128,
    /// Files that another site is waiting for this one to have.
    pub urgent: BTreeSet<ObjectId>,
    /// Files whose writer was dismissed. The sites' copies may differ until one is declared right.
    pub doubted: BTreeSet<ObjectId>,
    /// Rises when fetches that are under way can no longer be trusted.
    pub generation: u64,
}

impl Debts {
    pub fn set(&mut self, file: ObjectId, debt: Option<&Debt>) {
        if let Some((entries, blocks)) = self.files.remove(&file) {
            self.missing_blocks -= u128::from(blocks);
            entries.into_iter().for_each(|(site, entry)| _ = self.by_entry.remove(&(site, entry, file)));
        }
        if let Some(debt) = debt {
            let earliest = BTreeMap::from_iter(debt.steps.iter().rev().flat_map(|step| step.entries.clone()));
            let blocks = debt.next_blocks(u64::MAX).blocks();
            self.by_entry.extend(earliest.iter().map(|(site, entry)| (*site, *entry, file)));
            self.files.insert(file, (earliest.into_iter().collect(), blocks));
            self.missing_blocks += u128::from(blocks);
        } else {
            self.urgent.remove(&file);
        }
    }

    pub fn hurry(&mut self, file: ObjectId) {
        self.urgent.extend(self.files.contains_key(&file).then_some(file));
    }

    pub fn is_unsettled(&self, file: ObjectId) -> bool {
        self.files.contains_key(&file) || self.doubted.contains(&file)
    }

    pub fn is_any_unsettled(&self, files: Range<ObjectId>) -> bool {
        !files.is_empty()
            && (self.files.range(files.clone()).next().is_some()
                || self.doubted.range(files).next().is_some())
    }

    pub fn missing_blocks_of(&self, file: ObjectId) -> u64 {
        self.files.get(&file).map_or(0, |(_, blocks)| *blocks)
    }

    pub fn missing_bytes(&self) -> u64 {
        (self.missing_blocks * BLOCK_BYTES as u128).try_into().unwrap_or(u64::MAX)
    }

    /// The files that lack what `site` wrote, oldest first, with the entry.
    pub fn owed_by(&self, site: SiteId) -> impl Iterator<Item = (u64, ObjectId)> {
        let owed = self.by_entry.range((site, 0, ObjectId(0))..=(site, u64::MAX, ObjectId(u64::MAX)));
        owed.map(|(_, entry, file)| (*entry, *file))
    }

    /// How much of `applied` is here with its contents.
    pub fn fetched(&self, mut applied: Vector, sites: impl Iterator<Item = SiteId>) -> Vector {
        for (site, (entry, _)) in sites.filter_map(|site| Some((site, self.owed_by(site).next()?))) {
            applied[site] = applied[site].min(entry.saturating_sub(1));
        }
        applied
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn edition(number: u64, blocks: u64) -> Edition {
        Edition { number, size: blocks * BLOCK_BYTES as u64, site: SiteId(1), entry: 10 * number }
    }

    fn span(start: u64, end: u64) -> Spans {
        vec![Rows::new(start, end)].into()
    }

    #[test]
    fn a_whole_copy_outranks_a_discarded_or_forgotten_one_and_those_an_older_one() {
        let rank = |whole: u64, abstains: bool| {
            let mut debt = Debt::none(edition(whole, 1));
            if whole != 5 {
                debt.add(edition(5, 1), span(0, 1));
            }
            debt.rank(5, abstains)
        };
        assert_eq!(
            [rank(5, false), rank(6, false), rank(0, true), rank(4, false), rank(0, false)],
            [10, 9, 9, 8, 0]
        );
    }

    #[test]
    fn a_block_that_changes_while_it_is_fetched_is_still_owed() {
        let (mut debt, mut debts) = (Debt::none(edition(1, 2)), Debts::default());
        debt.add(edition(2, 8), span(2, 8));
        let fetching = debt.next_blocks(100);
        debt.add(edition(3, 8), span(4, 5));
        debt.pay(2, &fetching);
        assert_eq!((debt.whole, debt.next_blocks(100)), (edition(2, 8), span(4, 5)));

        debts.set(ObjectId(7), Some(&debt));
        let mut applied = Vector::default();
        applied[SiteId(1)] = 99;
        assert_eq!(debts.fetched(applied, [SiteId(1)].into_iter())[SiteId(1)], 29);

        debt.add(edition(4, 3), Spans::default());
        assert!(debt.is_paid() && debt.whole == edition(4, 3));
    }
}
