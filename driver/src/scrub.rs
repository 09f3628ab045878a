//! Checking every block of a file against its checksum, and its checks against its data.

use std::sync::Arc;

use stripefs_layout::Findings;
use stripefs_wire::meta::MAX_FILE_BYTES;

use crate::Result;
use crate::file::File;
use crate::mend::{Depth, Mender, Report};
use crate::retry::Retries;
use crate::survey::Surveyor;

pub(crate) struct Scrubber {
    pub retries: Arc<Retries>,
    pub surveyor: Arc<Surveyor>,
    pub mender: Arc<Mender>,
}

impl Scrubber {
    pub async fn scrub(&self, file: &File, repairs: bool) -> Result<(u64, Findings)> {
        let (mut unchecked, mut checked_rows, mut all) =
            (file.layout.rows_around(&(0..MAX_FILE_BYTES)), 0, Findings::default());
        while !unchecked.is_empty() {
            let holdings = self.surveyor.holdings(file, unchecked).await?;
            let bands: Vec<_> = holdings.bands(file).into_iter().map(|rows| (*file, rows)).collect();
            checked_rows += bands.iter().map(|(_, rows)| rows.len()).sum::<u64>();
            for Report { findings: found, .. } in self
                .mender
                .mend_all(bands, if repairs { Depth::Blocks } else { Depth::Look }, self.retries.deadline())
                .await?
            {
                all.outdated_blocks += found.outdated_blocks;
                all.damaged_blocks += found.damaged_blocks;
                all.lost.extend(found.lost);
            }
            unchecked.start = holdings.end_row;
        }
        Ok((checked_rows, all))
    }
}
