//! The blocks that one run of a read or write graph works on, and its computations.

use bytes::Bytes;
use stripefs_wire::block::{Content, Rows, Run};
use stripefs_wire::{ObjectId, Timestamp};

use crate::column::{self, Column, RowState};
use crate::{Computation, Edit, Layout, Positions, code};

/// Why blocks that were read cannot be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flaw {
    /// The node knows that it lacks them.
    Missing(usize),
    /// They fail their checksums or are malformed.
    Rotten(usize),
    /// They are checks that lack some writes, which are in their node's log.
    Unfolded(usize),
    /// They are not from one version of the row.
    Torn,
    /// The block to be swapped has another stamp.
    Changed,
    /// The block to be patched has a transaction's stamp.
    Prepared(usize, Timestamp),
}

pub struct Workspace {
    layout: Layout,
    object: ObjectId,
    rows: Rows,
    timestamp: Timestamp,
    edits: Vec<Edit>,
    old: Vec<Option<Column>>,
    new: Vec<Option<Column>>,
}

impl Workspace {
    pub fn new(layout: Layout, object: ObjectId, rows: Rows, timestamp: Timestamp, edits: Vec<Edit>) -> Self {
        let empty = vec![None; layout.positions()];
        Self { layout, object, rows, timestamp, edits, old: empty.clone(), new: empty }
    }

    /// Takes what a position returned, once it has checked every block.
    pub fn accept(&mut self, position: usize, runs: Vec<Run>) -> Result<(), Flaw> {
        let mut next_row = self.rows.start;
        for run in &runs {
            if run.content == Content::Missing {
                return Err(Flaw::Missing(position));
            }
            let is_sound = run.rows.start == next_row
                && !run.rows.is_empty()
                && self.rows.contains(run.rows)
                && run.is_whole()
                && self.layout.stamps_of(run, position).is_some()
                && column::rotten_rows(self.object, position, run).is_empty();
            if !is_sound {
                return Err(Flaw::Rotten(position));
            }
            next_row = run.rows.end;
        }
        if next_row != self.rows.end {
            return Err(Flaw::Rotten(position));
        }
        self.old[position] = Some(runs);
        Ok(())
    }

    /// The positions that have been read or decoded.
    pub fn known(&self) -> Positions {
        (0..self.old.len()).filter(|position| self.old[*position].is_some()).collect()
    }

    /// The bytes that were read or decoded for a position, in order.
    pub fn bytes(&self, position: usize) -> impl Iterator<Item = Bytes> {
        self.old[position].iter().flatten().filter_map(column::bytes_of)
    }

    /// What the position holds after the write, if that has been computed or read.
    pub fn runs_to_write(&self, position: usize) -> Vec<Run> {
        self.new[position].clone().or_else(|| self.old[position].clone()).unwrap_or_default()
    }

    /// The stamp and the bytes of each run that was read or decoded for a data position.
    pub fn stamped(&self, position: usize) -> impl Iterator<Item = (Timestamp, Bytes)> {
        let stamped =
            move |run| Some((*self.layout.stamps_of(run, position)?.first()?, column::bytes_of(run)?));
        self.old[position].iter().flatten().filter_map(stamped)
    }

    /// Whether the old blocks allow the edits that depend on them.
    fn check_edits(&self) -> Result<(), Flaw> {
        for (position, edit) in self.edits.iter().enumerate() {
            match (edit, self.stamped(position).next()) {
                (Edit::Swap(swap), Some((stamp, _))) if stamp != swap.expected => return Err(Flaw::Changed),
                (Edit::Patch { .. }, Some((stamp, _))) if stamp.as_commit_session().is_some() => {
                    return Err(Flaw::Prepared(position, stamp));
                }
                _ => {}
            }
        }
        Ok(())
    }

    pub fn compute(&mut self, computation: Computation) -> Result<(), Flaw> {
        match computation {
            Computation::Decode(lost) => self.decode(lost),
            Computation::Merge => self.check_edits().map(|()| self.merge(true))?,
            Computation::Record => self.check_edits().map(|()| self.merge(false))?,
            Computation::AssumeHoles => {
                let kept = self.old.iter_mut().zip(&self.edits).filter(|(_, edit)| **edit == Edit::Keep);
                kept.for_each(|(old, _)| *old = Some(vec![Run { rows: self.rows, content: Content::Hole }]));
                Some(())
            }
            Computation::Encode => self.encode(),
            Computation::Update => self.update(),
            Computation::Choose | Computation::Rebuild => unreachable!("only the mend graph has these steps"),
        }
        .ok_or(Flaw::Torn)
    }

    /// Ranges within which no position changes from one run to another.
    fn segments(&self) -> Vec<Rows> {
        self.rows.split_by(self.old.iter().flatten().flatten().map(|run| run.rows))
    }

    fn old_cells(&self, rows: Rows) -> Vec<Option<Run>> {
        self.old.iter().map(|column| column::cell(column.as_ref()?, rows)).collect()
    }

    /// The state that the checks in `cells` record, if all of `cells` are from it.
    fn agreed_state(&self, cells: &[Option<Run>]) -> Option<RowState> {
        let held =
            || cells.iter().enumerate().filter_map(|(position, cell)| Some((position, cell.as_ref()?)));
        let (check_position, check) = held().find(|(position, _)| *position >= self.layout.data_units())?;
        let state = self.layout.stamps_of(check, check_position)?;
        let agrees = |(position, run)| {
            self.layout.stamps_of(run, position).as_deref() == Some(self.layout.stamps_in(&state, position))
        };
        held().all(agrees).then_some(state)
    }

    fn decode(&mut self, lost: Positions) -> Option<()> {
        let wanted: Vec<usize> = lost.iter().collect();
        let mut columns = vec![Column::new(); wanted.len()];
        for rows in self.segments() {
            let cells = self.old_cells(rows);
            let state = self.agreed_state(&cells)?;
            let known: Vec<_> = cells.iter().map(|cell| column::bytes_of(cell.as_ref()?)).collect();
            let decoded = code::decode(&self.layout, &known, &wanted)?;
            for ((column, position), bytes) in columns.iter_mut().zip(&wanted).zip(decoded) {
                column.push(column::seal(self.object, *position, rows, &[state[*position]], bytes));
            }
        }
        for (position, column) in wanted.into_iter().zip(columns) {
            self.old[position] = Some(column);
        }
        Some(())
    }

    fn merge(&mut self, makes_holes: bool) -> Option<()> {
        for (position, edit) in self.edits.iter().enumerate() {
            let (stamp, bytes) = match edit {
                Edit::Keep => continue,
                Edit::Replace(bytes) => (self.timestamp, bytes.clone()),
                Edit::Swap(swap) => (
                    swap.stamp.unwrap_or(self.timestamp),
                    swap.bytes.clone().or(self.bytes(position).next())?,
                ),
                Edit::Punch => (Timestamp::ZERO, Bytes::new()),
                Edit::Patch { offset, bytes } => {
                    let mut block = self.bytes(position).next()?.to_vec();
                    block[*offset..][..bytes.len()].copy_from_slice(bytes);
                    // So punching part of a hole leaves a hole.
                    let is_empty = makes_holes && block.iter().all(|byte| *byte == 0);
                    (if is_empty { Timestamp::ZERO } else { self.timestamp }, block.into())
                }
            };
            self.new[position] = Some(vec![column::seal(self.object, position, self.rows, &[stamp], bytes)]);
        }
        Some(())
    }

    fn encode(&mut self) -> Option<()> {
        for rows in self.segments() {
            let (mut state, mut data) = (RowState::new(), Vec::new());
            for position in 0..self.layout.data_units() {
                let run = column::cell(self.new[position].as_ref().or(self.old[position].as_ref())?, rows)?;
                state.extend(self.layout.stamps_of(&run, position)?);
                data.push(column::bytes_of(&run)?);
            }
            let checks = match column::is_hole(&state) {
                true => vec![Bytes::new(); self.layout.check_units()],
                false => code::encode(&self.layout, &data),
            };
            self.push_checks(rows, &state, checks);
        }
        Some(())
    }

    fn update(&mut self) -> Option<()> {
        for rows in self.segments() {
            let cells = self.old_cells(rows);
            let mut state = self.agreed_state(&cells)?;
            let mut terms = Vec::new();
            for position in 0..self.layout.data_units() {
                let Some(new) = &self.new[position] else { continue };
                let (old, new) = (cells[position].as_ref()?, column::cell(new, rows)?);
                state[position] = self.layout.stamps_of(&new, position)?[0];
                for run in [old, &new].into_iter().filter(|run| run.content != Content::Hole) {
                    terms.push((position, column::bytes_of(run)?));
                }
            }
            let checks =
                cells[self.layout.data_units()..].iter().map(|cell| column::bytes_of(cell.as_ref()?));
            let checks = code::update(&self.layout, &checks.collect::<Option<Vec<_>>>()?, &terms);
            self.push_checks(rows, &state, checks);
        }
        Some(())
    }

    fn push_checks(&mut self, rows: Rows, state: &[Timestamp], checks: Vec<Bytes>) {
        for (position, bytes) in (self.layout.data_units()..).zip(checks) {
            self.new[position].get_or_insert_default().push(column::seal(
                self.object,
                position,
                rows,
                state,
                bytes,
            ));
        }
    }
}
