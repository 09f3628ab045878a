//! Checking every block of a file against its checksum, and its checks against its data.

use stripefs_layout::Findings;
use stripefs_wire::meta::MAX_FILE_BYTES;

use crate::mend::{Depth, Report};
use crate::{Driver, File, Result};

impl Driver {
    /// Returns the rows that were checked, and what was found. It changes nothing unless it `repairs`.
    pub async fn scrub(&self, file: &File, repairs: bool) -> Result<(u64, Findings)> {
        let (mut unchecked, mut checked_rows, mut all) =
            (file.layout.rows_around(&(0..MAX_FILE_BYTES)), 0, Findings::default());
        while !unchecked.is_empty() {
            let holdings = self.holdings(file, unchecked).await?;
            let bands: Vec<_> = holdings.bands(file).into_iter().map(|rows| (*file, rows)).collect();
            checked_rows += bands.iter().map(|(_, rows)| rows.len()).sum::<u64>();
            for Report { findings: found, .. } in self
                .mend_all(bands, if repairs { Depth::Blocks } else { Depth::Look }, self.deadline())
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

    /// Where the file's last stored block ends, or 0 if it is all holes.
    pub async fn end_of_data(&self, file: &File, size: u64) -> Result<u64> {
        let (mut offset, mut end) = (0, 0);
        while offset < size {
            let occupancy = self.survey(file, offset..size).await?;
            (offset, end) = (occupancy.surveyed_to, occupancy.ranges.last().map_or(end, |range| range.end));
        }
        Ok(end)
    }

    /// Whether every stripe of the file has enough nodes just now.
    pub fn can_reach(&self, file: &File) -> bool {
        let map = &self.session.latest().map;
        file.slots(map).is_some_and(|slots| {
            file.layout
                .survives(|slot| !map.presence(slots[slot], file.layout.check_units()).state.is_readable())
        })
    }
}
