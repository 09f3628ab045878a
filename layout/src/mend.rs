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

use std::cmp::Reverse;

use bytes::Bytes;
use stripefs_wire::block::{Content, Rows, Run, Version};
use stripefs_wire::{NodeId, ObjectId, Timestamp};

use crate::column::{self, Column, RowState};
use crate::{Layout, Positions, code};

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
    /// `None` for a position that is absent.
    kept: Vec<Option<Vec<Version>>>,
    verdicts: Vec<Verdict>,
    states: Vec<(Rows, RowState)>,
    fetched: Vec<Column>,
    rewrites: Vec<Column>,
    /// A position whose true runs are wanted, even if it is absent.
    copied: Option<(usize, Column)>,
    findings: Findings,
}

/// The state that stands in some rows, which must be read.
struct Verdict {
    rows: Rows,
    state: RowState,
    /// For each position, the version that holds the state.
    holders: Vec<Option<Timestamp>>,
    /// For each position, whether it is present and shows readers something else.
    outdated: Vec<bool>,
}

/// A position's versions of some rows, newest first. Missing versions have no stamps.
type History = Vec<(Timestamp, Option<Vec<Timestamp>>)>;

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
            verdicts: Vec::new(),
            states: Vec::new(),
            fetched: empty.clone(),
            rewrites: empty,
            copied: None,
            findings,
        }
    }

    /// Has a mend that verifies keep the runs that belong at `position`.
    pub fn copy(&mut self, position: usize) {
        self.copied = Some((position, Column::new()));
    }

    pub fn take_copy(&mut self) -> Vec<Run> {
        self.copied.take().map(|(_, runs)| runs).unwrap_or_default()
    }

    pub fn inspected(&mut self, position: usize, mut versions: Vec<Version>) {
        versions.sort_by_key(|version| {
            Reverse((version.outdated_by.unwrap_or(version.written), version.linkage.is_some()))
        });
        self.kept[position] = Some(versions);
    }

    /// Every version that the positions keep.
    pub fn versions(&self) -> impl Iterator<Item = &Version> {
        self.kept.iter().flatten().flatten()
    }

    /// `nodes` has the node at each position.
    pub fn choose(&mut self, nodes: &[NodeId]) {
        for rows in self.rows.split_by(self.versions().map(|version| version.run.rows)) {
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
            self.states.extend(verdict.as_ref().map(|verdict| (rows, verdict.state.clone())));
            match verdict {
                Some(verdict) if self.verify || verdict.outdated.contains(&true) => {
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
            kept.iter().filter(|other| other.run.rows.contains(rows)).any(|other| match &other.linkage {
                Some(earlier) => earlier.missed.contains(node),
                None => other.outdated_by.is_some() || other.run.content == Content::Missing,
            })
        };
        let is_of_no_help = |(node, kept): &(&NodeId, &Option<Vec<Version>>)| {
            kept.as_ref().is_none_or(|kept| {
                linkage.missed.contains(node) || !linkage.written.contains(node) && is_behind(node, kept)
            })
        };
        !linkage.missed.is_empty()
            && self.kept.contains(&None)
            && nodes.iter().zip(&self.kept).filter(is_of_no_help).count() > self.layout.check_units()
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
            history.extend(version.outdated_by.map(|mark| (mark, None)));
            // A mark also hides an older write that landed after it.
            if version.outdated_by.is_some_and(|mark| mark >= doubted_before) {
                break;
            }
            history.push((version.written, self.layout.stamps_of(&version.run, position)));
        }
        Some(history)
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
        let (mut holders, mut outdated) = (Vec::new(), Vec::new());
        for (position, history) in histories.iter().enumerate() {
            let wanted = self.layout.stamps_in(&state, position);
            let found = history.iter().flatten().position(|(_, stamps)| stamps.as_deref() == Some(wanted));
            let abstains =
                history.as_ref().is_none_or(|history| history.iter().any(|(_, stamps)| stamps.is_none()));
            if found.is_none() && !abstains {
                return None;
            }
            holders.push(found.zip(history.as_ref()).map(|(index, history)| history[index].0));
            outdated.push(history.is_some() && found != Some(0));
        }
        let is_decodable = holders.iter().flatten().count() >= self.layout.data_units();
        is_decodable.then_some(Verdict { rows, state, holders, outdated })
    }

    /// The versions to fetch from a position.
    pub fn wanted(&self, position: usize) -> Vec<(Rows, Timestamp)> {
        let has_bytes =
            |verdict: &&Verdict| !column::is_hole(self.layout.stamps_in(&verdict.state, position));
        let held = |verdict: &Verdict| Some((verdict.rows, verdict.holders[position]?));
        self.verdicts.iter().filter(has_bytes).filter_map(held).collect()
    }

    pub fn fetched(&mut self, position: usize, mut runs: Vec<Run>) {
        runs.retain(|run| self.rows.contains(run.rows) && !run.rows.is_empty() && run.is_whole());
        runs.sort_by_key(|run| run.rows);
        self.fetched[position] = runs;
    }

    pub fn rebuild(&mut self) {
        let rotten: Vec<Vec<u64>> = (self.fetched.iter().enumerate())
            .map(|(position, runs)| {
                runs.iter().flat_map(|run| column::rotten_rows(self.object, position, run)).collect()
            })
            .collect();
        for verdict in std::mem::take(&mut self.verdicts) {
            for rows in verdict.rows.split_by(rotten.iter().flatten().map(|row| Rows::new(*row, row + 1))) {
                let sound = |position: usize| {
                    if column::is_hole(self.layout.stamps_in(&verdict.state, position)) {
                        return Some(column::zeros(rows.bytes()));
                    }
                    let run = column::cell(&self.fetched[position], rows)
                        .filter(|run| run.content != Content::Hole)?;
                    column::bytes_of(&run).filter(|_| !rotten[position].contains(&rows.start))
                };
                let known: Vec<Option<Bytes>> = (0..rotten.len()).map(sound).collect();
                if self.rebuild_rows(rows, &verdict, &known).is_none() {
                    let is_bad =
                        |position: &usize| self.kept[*position].is_some() && known[*position].is_none();
                    self.findings.note_bad((0..known.len()).filter(is_bad).collect());
                    self.findings.lost.push(rows);
                }
            }
        }
        self.findings.lost = Rows::union(std::mem::take(&mut self.findings.lost));
    }

    fn rebuild_rows(&mut self, rows: Rows, verdict: &Verdict, known: &[Option<Bytes>]) -> Option<()> {
        let unknown: Vec<usize> =
            (0..self.layout.data_units()).filter(|position| known[*position].is_none()).collect();
        let mut decoded = code::decode(&self.layout, known, &unknown)?.into_iter();
        let data =
            known[..self.layout.data_units()].iter().map(|bytes| bytes.clone().or_else(|| decoded.next()));
        let mut right: Vec<Bytes> = data.collect::<Option<_>>()?;
        right.extend(code::encode(&self.layout, &right));

        if let Some((position, runs)) = &mut self.copied {
            let stamps = self.layout.stamps_in(&verdict.state, *position);
            runs.push(column::seal(self.object, *position, rows, stamps, right[*position].clone()));
        }
        let mut bad = Positions::NONE;
        for (position, bytes) in right.into_iter().enumerate() {
            if verdict.outdated[position] {
                self.findings.outdated_blocks += rows.len();
            } else if self.kept[position].is_some() && known[position].as_ref() != Some(&bytes) {
                self.findings.damaged_blocks += rows.len();
            } else {
                continue;
            }
            bad |= Positions::one(position);
            let stamps = self.layout.stamps_in(&verdict.state, position);
            self.rewrites[position].push(column::seal(self.object, position, rows, stamps, bytes));
        }
        self.findings.note_bad(bad);
        Some(())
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
            mend.inspected(position, vec![Version { run, written, linkage: None, outdated_by }]);
        }
        mend.choose(&[0, 1, 2, 3, 4].map(NodeId));
        assert_eq!(mend.states(), [(rows, vec![hole, hole])]);
    }
}
