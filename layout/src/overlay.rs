//! Which logged writes stand on top of a row's state.
//!
//! A logged write leaves the codeword whole: its data node keeps the old block too, and each check's node keeps a
//! *record* of the new one. So a mend first picks a state of the codeword, and then judges each data position's
//! logged writes by themselves, as it would a mirror's. The newest stands that is secured, or that none of its nodes
//! denies. One that is older than a block of the state is either in that state, or has been replaced or undone.

use stripefs_wire::Timestamp;
use stripefs_wire::block::{Rows, Version};

use crate::Layout;
use crate::column::History;

/// A logged write that stands.
pub(crate) struct Overlay {
    pub position: usize,
    pub stamp: Timestamp,
    /// Each position that has the block, and its version that does.
    pub copies: Vec<(usize, Timestamp)>,
}

impl Overlay {
    pub fn copy_at(&self, position: usize) -> Option<Timestamp> {
        self.copies.iter().find(|(holder, _)| *holder == position).map(|(_, written)| *written)
    }
}

/// What is known of some rows, within which no version begins or ends. All is by position.
pub(crate) struct Evidence<'a> {
    pub layout: Layout,
    pub rows: Rows,
    pub histories: &'a [Option<History>],
    /// The versions that are in a log.
    pub logs: &'a [Vec<Version>],
    /// The versions that hold the state.
    pub holders: &'a [Option<Timestamp>],
}

impl Evidence<'_> {
    pub fn overlays(&self) -> Vec<Overlay> {
        self.layout.data_positions().iter().filter_map(|position| self.overlay(position)).collect()
    }

    /// Whether `holder` has records that readers of its blocks would stumble on.
    pub fn has_live_records(&self, holder: usize) -> bool {
        let is_live =
            |version: &Version| version.record_of().is_some() && Some(version.written) > self.holders[holder];
        self.logged_at(holder).any(is_live)
    }

    fn logged_at(&self, holder: usize) -> impl Iterator<Item = &Version> {
        self.logs[holder].iter().filter(|version| version.run.rows.contains(self.rows))
    }

    /// What `holder` has logged for `position`.
    fn logged_for(&self, holder: usize, position: usize) -> impl Iterator<Item = &Version> {
        self.logged_at(holder).filter(move |version| version.record_of().unwrap_or(holder) == position)
    }

    fn overlay(&self, position: usize) -> Option<Overlay> {
        let nodes = || std::iter::once(position).chain(self.layout.check_positions().iter());
        let horizon = nodes().filter_map(|holder| self.holders[holder]).max();
        let mut writes = Vec::from_iter(
            nodes()
                .flat_map(|holder| self.logged_for(holder, position))
                .filter(|version| Some(version.written) > horizon)
                .map(|version| (version.written, version.is_secured())),
        );
        writes.sort_unstable();
        writes.into_iter().rev().find_map(|(stamp, is_secured)| {
            let mut copies = Vec::new();
            for holder in nodes() {
                let Some(history) = &self.histories[holder] else { continue };
                // A mend that did not finish may have given the data's node the block under its own timestamp.
                let copy = match holder == position {
                    true => history
                        .iter()
                        .find(|(_, stamps)| stamps.as_deref() == Some(&[stamp]))
                        .map(|(written, _)| *written),
                    false => self
                        .logged_for(holder, position)
                        .any(|record| record.written == stamp)
                        .then_some(stamp),
                };
                if copy.is_none() && !is_secured && history.iter().all(|(_, stamps)| stamps.is_some()) {
                    return None;
                }
                copies.extend(copy.map(|written| (holder, written)));
            }
            (!copies.is_empty()).then_some(Overlay { position, stamp, copies })
        })
    }
}
