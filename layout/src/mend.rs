//! The computations of the mend graph: which version of each row stands, and what must be rewritten.
//!
//! A state of a row stands if enough positions hold it to decode it, and none *denies* it. A
//! position denies a state that it does not hold, unless it is absent or has been told that it may
//! lack something. A write that was acknowledged is never denied, so a denial marks one that was
//! not, and that write is rolled back. Of the states that stand, the newest wins.
//!
//! A mend tells each absent position that it may differ, and several mends can tell more positions
//! than a row can spare. So the versions that such marks hide are a last resort, used only when
//! every position is present with its own store: then the true state is sure to be among them.
//!
//! Where a stand-in has a write that a position lacks, that counts as the position's own.
//!
//! Logged writes may stand on top of that state. The mend then *folds* them: it writes checks that cover them.

use std::cmp::Reverse;

use stripefs_wire::block::{Content, Rows, Run, Version};
use stripefs_wire::{NodeId, ObjectId, Timestamp};

use crate::column::{self, Column, History, RowState};
use crate::overlay::Evidence;
use crate::spares::{Spare, Spares};
use crate::verdict::{Fetched, Verdict};
use crate::{Layout, Positions};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Findings {
    /// Blocks that were not at the version that stands.
    pub outdated_blocks: u64,
    /// Blocks that failed their checksums or could not be read, and checks that the data contradicts.
    pub damaged_blocks: u64,
    /// The most blocks of those two kinds in one row, whether or not the row is lost.
    pub depth: u8,
    /// The positions that have them.
    pub suspects: Positions,
    /// Rows that cannot be put together from what is present.
    pub lost: Vec<Rows>,
}

impl Findings {
    fn note_bad(&mut self, in_one_row: Positions) {
        self.depth = self.depth.max(in_one_row.len() as u8);
        self.suspects |= in_one_row;
    }

    /// Takes in what was found in other rows.
    pub fn merge(&mut self, other: Self) {
        self.outdated_blocks += other.outdated_blocks;
        self.damaged_blocks += other.damaged_blocks;
        self.depth = self.depth.max(other.depth);
        self.suspects |= other.suspects;
        if !other.lost.is_empty() {
            self.lost = Rows::union([std::mem::take(&mut self.lost), other.lost].concat());
        }
    }
}

pub struct Mend {
    layout: Layout,
    object: ObjectId,
    rows: Rows,
    /// Read and check every block, not just those needed for a rewrite.
    verify: bool,
    /// Each position's own blocks, or `None` if it is absent.
    kept: Vec<Option<Vec<Version>>>,
    /// What is in each position's log, records included.
    logs: Vec<Vec<Version>>,
    spares: Spares,
    verdicts: Vec<Verdict>,
    states: Vec<(Rows, RowState)>,
    fetched: Fetched,
    rewrites: Vec<Column>,
    /// The positions whose true runs are wanted, even if they are absent.
    copied: Positions,
    copies: Vec<Column>,
    needs_all_blocks: bool,
    findings: Findings,
}

impl Mend {
    pub fn new(layout: Layout, object: ObjectId, rows: Rows, verify: bool) -> Self {
        let (kept, empty) = (vec![None; layout.positions()], vec![Column::new(); layout.positions()]);
        let findings = Findings::default();
        Self {
            layout,
            object,
            rows,
            verify,
            kept,
            spares: Spares::default(),
            verdicts: Vec::new(),
            states: Vec::new(),
            logs: vec![Vec::new(); layout.positions()],
            fetched: Fetched::default(),
            rewrites: empty.clone(),
            copied: Positions::NONE,
            copies: empty,
            needs_all_blocks: false,
            findings,
        }
    }

    /// Has a mend that verifies keep the runs that belong at `positions`.
    pub fn copy(&mut self, positions: Positions) {
        self.copied |= positions;
    }

    pub fn copy_of(&self, position: usize) -> &[Run] {
        &self.copies[position]
    }

    pub fn inspected(&mut self, position: usize, mut versions: Vec<Version>) {
        self.spares.take_from(position, &mut versions);
        self.logs[position] = versions.iter().filter(|version| version.logged.is_some()).cloned().collect();
        versions.retain(|version| version.record_of().is_none());
        versions.sort_by_key(|version| {
            Reverse((version.outdated_by.unwrap_or(version.written), version.linkage.is_some()))
        });
        self.kept[position] = Some(versions);
    }

    /// Every version that the positions keep.
    pub fn versions(&self) -> impl Iterator<Item = &Version> {
        let records = self.logs.iter().flatten().filter(|version| version.record_of().is_some());
        self.kept.iter().flatten().flatten().chain(records)
    }

    /// `nodes` has the node at each position.
    pub fn choose(&mut self, nodes: &[NodeId]) {
        for rows in
            self.rows.split_by(self.versions().map(|version| version.run.rows).chain(self.spares.rows()))
        {
            let is_undecided = self.versions().any(|version| self.is_undecided(version, rows, nodes));
            let choose = |doubted_before: Timestamp| {
                let histories: Vec<Option<History>> = (0..self.kept.len())
                    .map(|position| self.history(position, rows, doubted_before))
                    .collect();
                self.candidates(&histories, doubted_before > Timestamp::ZERO)
                    .into_iter()
                    .find_map(|state| self.judge(rows, state, &histories))
            };
            let verdict = self.marks_to_doubt(rows).into_iter().filter(|_| !is_undecided).find_map(choose);
            self.states.extend(verdict.as_ref().map(|verdict| (rows, verdict.final_state())));
            match verdict {
                Some(verdict) if self.verify || !(verdict.outdated | verdict.unfolded).is_empty() => {
                    self.verdicts.push(verdict)
                }
                Some(_) => {}
                None => self.findings.lost.push(rows),
            }
        }
    }

    /// Whether a write that left nodes out may be whole, and cannot be told from a torn one until
    /// others return. It takes more nodes out at once than the layout tolerates.
    fn is_undecided(&self, version: &Version, rows: Rows, nodes: &[NodeId]) -> bool {
        let Some(linkage) = version.linkage.as_ref().filter(|_| version.run.rows.contains(rows)) else {
            return false;
        };
        // A node that the write had no need of may have been out too, and lack the block that it was built on.
        let is_behind = |node: &NodeId, kept: &[Version]| {
            let is_lacked = |other: &Version| match &other.linkage {
                Some(earlier) => earlier.missed.contains(node),
                None => other.outdated_by.is_some() || other.run.content == Content::Missing,
            };
            let is_built_on =
                |other: &&Version| other.written < version.written && other.run.content != Content::Missing;
            let mut newest_first = kept.iter().filter(|other| other.run.rows.contains(rows));
            newest_first.find(|other| is_lacked(other) || is_built_on(other)).is_some_and(is_lacked)
        };
        let is_of_no_help = |(position, node): &(usize, &NodeId)| {
            self.kept[*position].as_ref().is_none_or(|kept| {
                linkage.missed.contains(node) && !self.spares.make_up_for(*position, rows, version.written)
                    || !linkage.nodes().any(|named| named == **node) && is_behind(node, kept)
            })
        };
        // A write that one of its nodes lacks, with a store that has lost nothing else, was never synced.
        let may_have_had_it = |other: &Version| match (&other.linkage, &other.run.content) {
            (None, content) if *content == Content::Missing || other.outdated_by.is_some() => true,
            (_, content) => *content != Content::Missing && other.written >= version.written,
        };
        let shows_it_torn = |(node, kept): (&NodeId, &Option<Vec<Version>>)| {
            let mut in_rows = kept.iter().flatten().filter(|other| other.run.rows.contains(rows));
            linkage.written.contains(node) && kept.is_some() && !in_rows.any(may_have_had_it)
        };
        !linkage.missed.is_empty()
            && self.kept.contains(&None)
            && nodes.iter().enumerate().filter(is_of_no_help).count() > self.layout.check_units()
            && !(self.layout.spec().has_stand_ins() && nodes.iter().zip(&self.kept).any(shows_it_torn))
    }

    /// For each try, the timestamp before which marks are doubted: none, all but the newest, and all.
    fn marks_to_doubt(&self, rows: Rows) -> Vec<Timestamp> {
        let holds_something = |kept: &Option<Vec<Version>>| {
            let mut versions = kept.iter().flatten();
            versions.any(|version| {
                version.run.rows.contains(rows)
                    && version.linkage.is_none()
                    && version.run.content != Content::Missing
            })
        };
        let marks = self.versions().filter(|version| version.run.rows.contains(rows));
        match marks.filter_map(|version| version.outdated_by).max() {
            Some(newest) if self.kept.iter().all(holds_something) => {
                vec![Timestamp::ZERO, newest, Timestamp::MAX]
            }
            _ => vec![Timestamp::ZERO],
        }
    }

    fn history(&self, position: usize, rows: Rows, doubted_before: Timestamp) -> Option<History> {
        let mut history = History::new();
        for version in self.kept[position].as_ref()?.iter().filter(|version| version.run.rows.contains(rows))
        {
            let spare = |mark| {
                let Spare { version, .. } = self
                    .spares
                    .find(position, rows, mark)
                    .filter(|_| !self.was_whole_after(position, rows, mark))?;
                Some((mark, Some(self.layout.stamps_of(&version.run, position)?)))
            };
            history.extend(version.outdated_by.map(|mark| (mark, None)));
            history.extend(version.outdated_by.and_then(spare));
            // A mark also hides an older write that landed after it.
            if version.outdated_by.is_some_and(|mark| mark >= doubted_before) {
                break;
            }
            history.push((version.written, self.layout.stamps_of(&version.run, position)));
            history
                .extend((version.run.content == Content::Missing).then_some(version.written).and_then(spare));
        }
        Some(history)
    }

    /// Whether another position has missed a later write. Single parity can make one only if all the rest are whole.
    fn was_whole_after(&self, position: usize, rows: Rows, write: Timestamp) -> bool {
        let others = self.kept.iter().enumerate().filter(|(other, _)| *other != position);
        let mut versions = others.flat_map(|(_, kept)| kept.iter().flatten());
        versions.any(|version| version.run.rows.contains(rows) && version.outdated_by > Some(write))
    }

    /// Newest first: each state that a check records, and the one that the newest data forms.
    fn candidates(&self, histories: &[Option<History>], doubts_marks: bool) -> Vec<RowState> {
        let (data, checks) = histories.split_at(self.layout.data_units());
        let real = |(written, stamps): &(Timestamp, Option<RowState>)| Some((*written, stamps.clone()?));
        let recorded = checks.iter().flatten().flatten().filter_map(real);
        let mut candidates: Vec<_> = recorded.map(|(written, state)| ((written, true), state)).collect();
        let newest: Option<Vec<_>> =
            data.iter().map(|history| history.as_ref()?.iter().find_map(real)).collect();
        if let Some(newest) = newest {
            // Data that lacks a write is older than that write, however lately another part was repaired.
            let lacked = data
                .iter()
                .flatten()
                .flat_map(|history| history.iter().take_while(|(_, stamps)| stamps.is_none()));
            let written = newest.iter().map(|(written, _)| *written).max().unwrap_or_default();
            let rank = lacked.map(|(lacked, _)| (*lacked, false)).fold((written, true), Ord::min);
            // Only a mend marks a block wrongly, and a check then records its state. That may be a hole, which has no age.
            let is_hidden_block = |(history, (_, stamps)): (&Option<History>, &(Timestamp, RowState))| {
                !column::is_hole(stamps)
                    && history.iter().flatten().next().is_some_and(|(_, shown)| shown.is_none())
            };
            let is_unlikely = doubts_marks && data.iter().zip(&newest).any(is_hidden_block);
            let rank = if is_unlikely { (Timestamp::ZERO, false) } else { rank };
            candidates.push((rank, newest.into_iter().flat_map(|(_, stamps)| stamps).collect()));
        }
        candidates.sort_by_key(|(rank, _)| Reverse(*rank));
        candidates.into_iter().map(|(_, state)| state).collect()
    }

    fn judge(&self, rows: Rows, state: RowState, histories: &[Option<History>]) -> Option<Verdict> {
        let (mut holders, mut outdated) = (Vec::new(), Positions::NONE);
        for (position, history) in histories.iter().enumerate() {
            let wanted = self.layout.stamps_in(&state, position);
            let found = history.iter().flatten().position(|(_, stamps)| stamps.as_deref() == Some(wanted));
            let abstains =
                history.as_ref().is_none_or(|history| history.iter().any(|(_, stamps)| stamps.is_none()));
            if found.is_none() && !abstains {
                return None;
            }
            holders.push(found.zip(history.as_ref()).map(|(index, history)| history[index].0));
            if history.is_some() && found != Some(0) {
                outdated |= Positions::one(position);
            }
        }
        if holders.iter().flatten().count() < self.layout.data_units() {
            return None;
        }
        let (present, checks) = (self.present(), self.layout.check_positions());
        let evidence = Evidence { layout: self.layout, rows, histories, logs: &self.logs, holders: &holders };
        let (overlays, unfolded) =
            (evidence.overlays(), checks.iter().filter(|check| evidence.has_live_records(*check)).collect());
        for overlay in &overlays {
            let own = Positions::one(overlay.position);
            let shown = histories[overlay.position].iter().flatten().next().map(|(written, _)| *written);
            let lacking = |position: &usize| match overlay.copy_at(*position) {
                Some(copy) => own.has(*position) && Some(copy) != shown,
                None => true,
            };
            outdated = (outdated - own) | ((own | checks) & present).iter().filter(lacking).collect();
        }
        let has_all_data = (self.layout.data_positions() - present).is_empty();
        let is_plain_fold = !self.verify && outdated.is_empty() && has_all_data;
        Some(Verdict { rows, state, holders, overlays, present, outdated, unfolded, is_plain_fold })
    }

    /// The versions to fetch from a position.
    pub fn wanted(&self, position: usize) -> Vec<(Rows, Timestamp)> {
        self.wanted_from(position, None)
    }

    /// Those to fetch from `stand_in` instead, or with `None` from the position itself.
    pub fn wanted_from(&self, position: usize, stand_in: Option<usize>) -> Vec<(Rows, Timestamp)> {
        let keeper = |(rows, written): (Rows, Timestamp)| {
            let spare = self.spares.find(position, rows, written)?;
            let is_own = |own: &Version| {
                own.written == written && own.run.rows.contains(rows) && own.run.content != Content::Missing
            };
            (!self.kept[position].iter().flatten().any(is_own)).then_some(spare.keeper)
        };
        let mut wanted: Vec<(Rows, Timestamp)> = Vec::new();
        for verdict in &self.verdicts {
            wanted.extend(verdict.wanted(&self.layout, position).map(|written| (verdict.rows, written)));
        }
        wanted.retain(|version| keeper(*version) == stand_in);
        wanted
    }

    /// The positions for which `stand_in` keeps something.
    pub fn stood_in_for(&self, stand_in: usize) -> Positions {
        let kept_for = self.spares.kept_by(stand_in);
        kept_for.filter(|position| *position < self.kept.len()).collect()
    }

    /// Takes in some or all of what was wanted.
    pub fn fetched(&mut self, position: usize, versions: Vec<Version>) {
        for Version { run, written, logged, .. } in versions {
            if self.rows.contains(run.rows) && !run.rows.is_empty() && run.is_whole() {
                let owner = logged.and_then(|logged| logged.record_of).map_or(position, usize::from);
                self.fetched.add(position, written, column::rotten_rows(self.object, owner, &run), run);
            }
        }
    }

    pub fn rebuild(&mut self) {
        for verdict in std::mem::take(&mut self.verdicts) {
            for rows in verdict.rows.split_by(self.fetched.rotten_rows()) {
                let blocks = verdict.blocks(&self.layout, rows, &self.fetched);
                self.needs_all_blocks |= verdict.is_plain_fold && blocks.right.is_none();
                let bad = blocks.damaged | verdict.outdated;
                let Some(right) = blocks.right else {
                    self.findings.note_bad(blocks.unknown & self.present());
                    self.findings.lost.push(rows);
                    continue;
                };
                let state = verdict.final_state();
                let sealed = |position: usize| {
                    column::seal(
                        self.object,
                        position,
                        rows,
                        self.layout.stamps_in(&state, position),
                        right[position].clone(),
                    )
                };
                for position in self.copied.iter() {
                    self.copies[position].push(sealed(position));
                }
                for position in (bad | verdict.unfolded).iter() {
                    self.rewrites[position].push(sealed(position));
                }
                self.findings.outdated_blocks += rows.len() * verdict.outdated.len() as u64;
                self.findings.damaged_blocks += rows.len() * (bad - verdict.outdated).len() as u64;
                self.findings.note_bad(bad);
            }
        }
        self.findings.lost = Rows::union(std::mem::take(&mut self.findings.lost));
    }

    fn present(&self) -> Positions {
        (0..self.kept.len()).filter(|position| self.kept[*position].is_some()).collect()
    }

    /// Whether a fold has met a bad block, and a mend that verifies may do better.
    pub fn needs_all_blocks(&self) -> bool {
        self.needs_all_blocks
    }

    pub fn rewrites(&self, position: usize) -> bool {
        !self.rewrites[position].is_empty()
    }

    pub fn runs_to_write(&self, position: usize) -> Vec<Run> {
        self.rewrites[position].clone()
    }

    /// The stamp of each data position, in the rows where a state stands.
    pub fn states(&self) -> &[(Rows, Vec<Timestamp>)] {
        &self.states
    }

    pub fn findings(&self) -> &Findings {
        &self.findings
    }
}

#[cfg(test)]
mod tests {
    use stripefs_wire::SessionId;

    use super::*;

    /// The row has been punched. Three nodes missed that, and a fourth was then told of an old write.
    #[test]
    fn a_hidden_hole_outranks_a_hidden_block_that_no_check_agrees_with() {
        let (layout, rows) = (Layout::parse("rs:2+3", 5, 8192).unwrap(), Rows::new(0, 1));
        let (at, hole) = (|nanos| Timestamp { nanos, client: SessionId(1) }, Timestamp::ZERO);
        let kept = [
            (vec![at(1)], at(1), Some(at(3))),
            (vec![hole], hole, None),
            (vec![hole, hole], hole, Some(at(2))),
            (vec![hole, at(1)], at(3), Some(at(4))),
            (vec![hole, at(1)], at(3), Some(at(4))),
        ];
        let mut mend = Mend::new(layout, ObjectId(2), rows, false);
        for (position, (stamps, written, outdated_by)) in kept.into_iter().enumerate() {
            let run = column::seal(ObjectId(2), position, rows, &stamps, column::zeros(rows.bytes()));
            mend.inspected(
                position,
                vec![Version { run, written, linkage: None, outdated_by, logged: None, stands_in_for: None }],
            );
        }
        mend.choose(&[0, 1, 2, 3, 4].map(NodeId));
        assert_eq!(mend.states(), [(rows, vec![hole, hole])]);
    }

    /// The check's node missed a punch, and then told a node whose hole had no age of the write before it.
    #[test]
    fn a_spare_does_not_count_once_another_node_has_missed_a_later_write() {
        let (layout, rows) = (Layout::parse("raid5", 3, 8192).unwrap(), Rows::new(0, 1));
        let (at, hole) = (|nanos| Timestamp { nanos, client: SessionId(1) }, Timestamp::ZERO);
        let version = |position, stamps: &[Timestamp], outdated_by| {
            let run = column::seal(ObjectId(2), position, rows, stamps, column::zeros(rows.bytes()));
            Version { run, written: stamps[0], linkage: None, outdated_by, logged: None, stands_in_for: None }
        };
        let mut mend = Mend::new(layout, ObjectId(2), rows, false);
        let spare = Version { stands_in_for: Some(1), ..version(1, &[at(1)], None) };
        mend.inspected(0, vec![version(0, &[hole], None), spare]);
        mend.inspected(1, vec![version(1, &[hole], Some(at(1)))]);
        mend.inspected(2, vec![version(2, &[at(1), at(1)], Some(at(2)))]);
        mend.choose(&[0, 1, 2].map(NodeId));
        assert_eq!(mend.states(), [(rows, vec![hole, hole])]);
    }
}
