//! The blocks that stand-ins keep for a node that writes have left out.
//!
//! A spare counts only where that node has been told that it lacks the very write. Any other may be of a write
//! that was undone.

use stripefs_wire::Timestamp;
use stripefs_wire::block::{Rows, Version};

pub(crate) struct Spare {
    /// The position whose node keeps it.
    pub keeper: usize,
    pub version: Version,
}

#[derive(Default)]
pub(crate) struct Spares(Vec<Spare>);

impl Spares {
    /// Takes the spares out of what `keeper` has listed.
    pub fn take_from(&mut self, keeper: usize, versions: &mut Vec<Version>) {
        let spares = versions.extract_if(.., |version| version.stands_in_for.is_some());
        self.0.extend(spares.map(|version| Spare { keeper, version }));
    }

    pub fn rows(&self) -> impl Iterator<Item = Rows> {
        self.0.iter().map(|spare| spare.version.run.rows)
    }

    /// The position of each that `keeper` has.
    pub fn kept_by(&self, keeper: usize) -> impl Iterator<Item = usize> {
        let kept = self.0.iter().filter(move |spare| spare.keeper == keeper);
        kept.filter_map(|spare| spare.version.stands_in_for.map(usize::from))
    }

    fn of(&self, position: usize, rows: Rows) -> impl Iterator<Item = &Spare> {
        self.0.iter().filter(move |Spare { version, .. }| {
            version.stands_in_for.map(usize::from) == Some(position) && version.run.rows.contains(rows)
        })
    }

    /// What `write` would have stored at `position`.
    pub fn find(&self, position: usize, rows: Rows, write: Timestamp) -> Option<&Spare> {
        self.of(position, rows).find(|spare| spare.version.written == write)
    }

    /// Whether there is that, or a settled write that has replaced it.
    pub fn make_up_for(&self, position: usize, rows: Rows, write: Timestamp) -> bool {
        self.of(position, rows).any(|Spare { version, .. }| {
            version.written == write || version.written > write && version.linkage.is_none()
        })
    }
}
