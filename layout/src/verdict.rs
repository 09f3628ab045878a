//! What a mend has found to stand in some rows, and how their blocks follow from that.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use stripefs_wire::Timestamp;
use stripefs_wire::block::{Content, Rows, Run};

use crate::column::{self, RowState};
use crate::overlay::Overlay;
use crate::{Layout, Positions, code};

pub(crate) struct Verdict {
    pub rows: Rows,
    /// Of the codeword, beneath the overlays.
    pub state: RowState,
    /// For each position, the version that holds the state.
    pub holders: Vec<Option<Timestamp>>,
    pub overlays: Vec<Overlay>,
    pub present: Positions,
    /// Those of the present that lack something, or show readers something else.
    pub outdated: Positions,
    /// The checks that have records on top.
    pub unfolded: Positions,
    /// Nothing is amiss, so the newest data is all that need be read.
    pub is_plain_fold: bool,
}

/// The runs that have been read, by position, version and first row.
#[derive(Default)]
pub(crate) struct Fetched {
    runs: BTreeMap<(usize, Timestamp, u64), Run>,
    rotten: BTreeSet<(u64, usize, Timestamp)>,
}

impl Fetched {
    pub fn add(&mut self, position: usize, written: Timestamp, rotten_rows: Vec<u64>, run: Run) {
        self.rotten.extend(rotten_rows.into_iter().map(|row| (row, position, written)));
        self.runs.insert((position, written, run.rows.start), run);
    }

    pub fn rotten_rows(&self) -> impl Iterator<Item = Rows> {
        self.rotten.iter().map(|(row, ..)| Rows::new(*row, row + 1))
    }

    /// `rows` are one rotten row, or have none.
    fn sound(&self, position: usize, written: Timestamp, rows: Rows) -> Option<Bytes> {
        let (_, run) =
            self.runs.range((position, written, 0)..=(position, written, rows.start)).next_back()?;
        let is_sound = run.rows.contains(rows)
            && run.content != Content::Hole
            && !self.rotten.contains(&(rows.start, position, written));
        column::bytes_of(&is_sound.then(|| run.slice(rows))?)
    }
}

pub(crate) struct Blocks {
    /// What belongs at each position, if that can be worked out.
    pub right: Option<Vec<Bytes>>,
    /// The positions that have no sound block of the state, or a bad copy of an overlay.
    pub unknown: Positions,
    /// The present positions that hold something bad.
    pub damaged: Positions,
}

impl Verdict {
    pub fn final_state(&self) -> RowState {
        let mut state = self.state.clone();
        self.overlays.iter().for_each(|overlay| state[overlay.position] = overlay.stamp);
        state
    }

    fn overlaid(&self) -> Positions {
        self.overlays.iter().map(|overlay| overlay.position).collect()
    }

    /// The positions whose blocks of the state are read.
    fn read(&self, layout: &Layout) -> Positions {
        if self.is_plain_fold { layout.data_positions() - self.overlaid() } else { layout.all_positions() }
    }

    fn copies_read<'a>(&self, overlay: &'a Overlay) -> impl Iterator<Item = &'a (usize, Timestamp)> {
        overlay.copies.iter().filter(|(holder, _)| !self.is_plain_fold || *holder == overlay.position)
    }

    /// The versions to fetch from a position.
    pub fn wanted(&self, layout: &Layout, position: usize) -> impl Iterator<Item = Timestamp> {
        let has_bytes =
            self.read(layout).has(position) && !column::is_hole(layout.stamps_in(&self.state, position));
        let copies = self.overlays.iter().flat_map(|overlay| self.copies_read(overlay));
        let copies = copies.filter(move |(holder, _)| *holder == position).map(|(_, written)| *written);
        self.holders[position].filter(|_| has_bytes).into_iter().chain(copies)
    }

    /// For a part of its rows.
    pub fn blocks(&self, layout: &Layout, rows: Rows, fetched: &Fetched) -> Blocks {
        let sound = |position: usize| match column::is_hole(layout.stamps_in(&self.state, position)) {
            true => Some(column::zeros(rows.bytes())),
            false => fetched.sound(position, self.holders[position]?, rows),
        };
        let (known, read) = (Vec::from_iter(layout.all_positions().iter().map(sound)), self.read(layout));
        let mut unknown: Positions = read.iter().filter(|position| known[*position].is_none()).collect();
        let codeword = if self.is_plain_fold { None } else { complete(layout, &known) };
        let mut damaged = match &codeword {
            Some(right) => {
                read.iter().filter(|position| known[*position].as_ref() != Some(&right[*position])).collect()
            }
            None => unknown,
        };
        let data_of = |position: usize| {
            codeword.as_ref().map(|right| right[position].clone()).or_else(|| known[position].clone())
        };
        let mut data = Vec::from_iter(layout.data_positions().iter().map(data_of));
        for overlay in &self.overlays {
            data[overlay.position] = None;
            for &(holder, written) in self.copies_read(overlay) {
                match fetched.sound(holder, written, rows) {
                    Some(bytes) => data[overlay.position] = Some(bytes),
                    None => {
                        (unknown, damaged) =
                            (unknown | Positions::one(holder), damaged | Positions::one(holder))
                    }
                }
            }
        }
        let right = match codeword {
            Some(right) if self.overlays.is_empty() => Some(right),
            _ => data.into_iter().collect::<Option<_>>().map(|data| with_checks(layout, data)),
        };
        Blocks { right, unknown, damaged: damaged & self.present }
    }
}

fn with_checks(layout: &Layout, mut data: Vec<Bytes>) -> Vec<Bytes> {
    data.extend(code::encode(layout, &data));
    data
}

/// The whole codeword, if enough of it is known.
fn complete(layout: &Layout, known: &[Option<Bytes>]) -> Option<Vec<Bytes>> {
    let unknown = Vec::from_iter((0..layout.data_units()).filter(|position| known[*position].is_none()));
    let mut decoded = code::decode(layout, known, &unknown)?.into_iter();
    let data = known[..layout.data_units()].iter().map(|bytes| bytes.clone().or_else(|| decoded.next()));
    Some(with_checks(layout, data.collect::<Option<_>>()?))
}
