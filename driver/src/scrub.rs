//! Checking every block of a file against its checksum, and its checks against its data.

use std::sync::Arc;

use stripefs_layout::Findings;
use stripefs_wire::block::Rows;
use stripefs_wire::health::{Damage, Inspection};
use stripefs_wire::meta::MAX_FILE_BYTES;

use crate::Result;
use crate::file::File;
use crate::mend::{Depth, Mender};
use crate::retry::Retries;
use crate::survey::Surveyor;

/// How much of a file to check, and whether to mend it.
#[derive(Clone, Copy, Debug)]
pub struct Scope {
    /// They are widened to whole stripes.
    pub rows: Rows,
    /// It stops after this many stripes that hold anything.
    pub most_stripes: usize,
    pub repairs: bool,
}

impl Scope {
    pub fn whole(repairs: bool) -> Self {
        Self { rows: Rows::new(0, u64::MAX), most_stripes: usize::MAX, repairs }
    }
}

#[derive(Debug, Default)]
pub struct Scrubbed {
    /// Those that hold anything.
    pub checked_rows: u64,
    pub findings: Findings,
    /// What is still wrong.
    pub damage: Option<Damage>,
    /// Some nodes were away, and their blocks were not checked.
    pub lacks_nodes: bool,
    /// Where to go on, if it stopped early.
    pub next_row: Option<u64>,
}

impl Scrubbed {
    /// For a scrub that has got through all of `rows`.
    pub fn inspection(&self, file: &File, rows: Rows) -> Inspection {
        Inspection { file: file.object, checked: (!self.lacks_nodes).then_some(rows), damage: self.damage }
    }
}

pub(crate) struct Scrubber {
    pub retries: Arc<Retries>,
    pub surveyor: Arc<Surveyor>,
    pub mender: Arc<Mender>,
}

impl Scrubber {
    pub async fn scrub(
        &self,
        file: &File,
        Scope { rows, mut most_stripes, repairs }: Scope,
    ) -> Result<Scrubbed> {
        let (layout, depth) = (file.layout, if repairs { Depth::Blocks } else { Depth::Look });
        let (rows, mut all) = (rows.intersect(layout.rows_around(&(0..MAX_FILE_BYTES))), Scrubbed::default());
        if rows.is_empty() {
            return Ok(all);
        }
        let stripe_around = |row| layout.rows_of(layout.stripe_of(row));
        let mut unchecked = Rows::new(stripe_around(rows.start).start, stripe_around(rows.end - 1).end);
        while !unchecked.is_empty() && all.next_row.is_none() {
            let holdings = self.surveyor.holdings(file, unchecked).await?;
            let held = holdings.bands(file);
            let mut stripes = held.chunk_by(|one, next| stripe_around(one.start).contains(*next));
            let taken = Vec::from_iter(stripes.by_ref().take(most_stripes));
            most_stripes -= taken.len();
            all.next_row = stripes.next().map(|bands| stripe_around(bands[0].start).start);
            let bands = Vec::from_iter(taken.concat().into_iter().map(|rows| (*file, rows)));
            let reports = self.mender.mend_all(bands.clone(), depth, self.retries.deadline()).await?;
            for ((_, rows), report) in bands.into_iter().zip(reports) {
                all.checked_rows += rows.len();
                all.lacks_nodes |= !report.absent.is_empty();
                all.damage = Damage::merge(all.damage, report.damage(file, rows, repairs));
                all.findings.merge(report.findings);
            }
            unchecked.start = holdings.end_row;
        }
        Ok(all)
    }
}
