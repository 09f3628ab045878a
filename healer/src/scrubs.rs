//! Looking for damage: in every file on a schedule, and again where some is known.

use std::sync::Arc;
use std::time::Duration;

use stripefs_driver::{Driver, Error, File, Result, Scope, Scrubbed};
use stripefs_wire::block::Rows;
use stripefs_wire::health::{Damage, DamagedFile, Inspection};
use stripefs_wire::map::NodeState;
use stripefs_wire::meta::{Kind, MAX_FILE_BYTES};
use stripefs_wire::{ObjectId, meta_calls};
use tokio::time::{Instant, sleep};

use crate::inodes::inodes_after;
use crate::metadata::Metadata;
use crate::monitor::Monitor;
use crate::report::report;

const LOOK_INTERVAL: Duration = Duration::from_secs(1);
/// What is read between two rests.
const STRIPES_PER_STEP: usize = 8;
/// A scrub rests this many times as long as it works.
const IDLE_REST_FACTOR: u32 = 3;
const BUSY_REST_FACTOR: u32 = 31;
/// A step that waited for a node was no work.
const LONGEST_REST: Duration = Duration::from_secs(10);
/// The most that a restart makes a scrub do again.
const CURSOR_INTERVAL: Duration = Duration::from_secs(5);
/// Known damage is looked at again after so many times as long as the last look took, within these limits.
const RECHECK_INTERVAL: Duration = Duration::from_secs(5);
const LONGEST_RECHECK_INTERVAL: Duration = Duration::from_secs(60);
const RECHECK_REST_FACTOR: u32 = 20;

/// Where a scrub goes on, and when the store was last told.
struct Cursor {
    file: ObjectId,
    row: u64,
    saved: Instant,
}

pub(crate) struct Scrubs {
    pub meta: Arc<dyn Metadata>,
    pub driver: Arc<Driver>,
    pub monitor: Arc<Monitor>,
}

impl Scrubs {
    pub async fn run_on_schedule(&self) {
        loop {
            sleep(LOOK_INTERVAL).await;
            report("scrub", self.scrub_if_due().await);
        }
    }

    async fn scrub_if_due(&self) -> Result<()> {
        let logbook = self.meta.logbook();
        let status = logbook.scrub_status()?;
        if !status.is_under_way && status.interval.is_none_or(|interval| status.age < interval)
            || !self.is_calm()
        {
            return Ok(());
        }
        let (file, row) = logbook.scrub_cursor()?.unwrap_or((ObjectId(1), 0));
        logbook.set_scrub_cursor((file, row))?;
        let mut cursor = Cursor { file, row, saved: Instant::now() };
        match self.scrub_from(&mut cursor).await {
            Ok(()) => {
                tracing::info!("The scheduled scrub has checked every file.");
                Ok(logbook.note_scrub()?)
            }
            Err(error) => {
                logbook.set_scrub_cursor((cursor.file, cursor.row)).map_err(Error::from).and(Err(error))
            }
        }
    }

    /// Repairs and moves come first, and the blocks of a node that is away cannot be checked.
    fn is_calm(&self) -> bool {
        let map = &self.meta.cluster().map;
        let is_whole = |node| map.state(node) == NodeState::Up && !map.is_bypassed(node);
        map.moves.is_empty() && map.groups.iter().flatten().copied().all(is_whole)
    }

    /// Files may be made, and grow, faster than it reads them. It leaves the most of that to the next scrub.
    async fn scrub_from(&self, cursor: &mut Cursor) -> Result<()> {
        // New files come last, except at a site.
        let mut most_inodes =
            self.driver.session.call(meta_calls::overview()).await?.inodes.saturating_mul(2);
        while most_inodes > 0
            && let page @ [_, ..] =
                &inodes_after(&self.driver.session, ObjectId(cursor.file.0.saturating_sub(1))).await?[..]
        {
            most_inodes = most_inodes.saturating_sub(page.len() as u64);
            for inode in page {
                if inode.kind == Kind::File {
                    self.scrub_file(&File::new(inode)?, cursor).await?;
                }
                (cursor.file, cursor.row) = (ObjectId(inode.inode.0.saturating_add(1)), 0);
            }
        }
        Ok(())
    }

    async fn scrub_file(&self, file: &File, cursor: &mut Cursor) -> Result<()> {
        let (mut next_row, mut end_row) =
            (Some(if file.object == cursor.file { cursor.row } else { 0 }), None);
        while let Some(row) = next_row {
            (cursor.file, cursor.row) = (file.object, row);
            if cursor.saved.elapsed() >= CURSOR_INTERVAL {
                self.meta.logbook().set_scrub_cursor((cursor.file, row))?;
                cursor.saved = Instant::now();
            }
            next_row = self.mend_some(file, Rows::new(row, end_row.unwrap_or(u64::MAX))).await?;
            if next_row.is_some() && end_row.is_none() {
                end_row = Some(
                    file.layout.rows_around(&(0..self.driver.end_of_data(file, MAX_FILE_BYTES).await?)).end,
                );
            }
        }
        Ok(())
    }

    /// Returns the row to go on with, if the file has more.
    async fn mend_some(&self, file: &File, rows: Rows) -> Result<Option<u64>> {
        if !self.is_calm() {
            return Err(Error::Unavailable);
        }
        let scrubbed = match self.step(file, rows, true).await {
            // One file that finds no room must not keep the others from being checked.
            Err(Error::NoSpace) => self.step(file, rows, false).await?,
            scrubbed => scrubbed?,
        };
        if scrubbed.lacks_nodes {
            return Err(Error::Unavailable);
        }
        if scrubbed.findings != Default::default() {
            // A mend that races with a deletion can leave blocks behind it.
            self.meta.discard_if_gone(file.object)?;
            self.meta.logbook().note_damage(&[Inspection {
                file: file.object,
                checked: None,
                damage: scrubbed.damage,
            }])?;
        }
        if let count @ 1.. = scrubbed.findings.damaged_blocks {
            tracing::warn!("The scheduled scrub has found {count} damaged blocks in inode {}.", file.object);
        }
        Ok(scrubbed.next_row)
    }

    async fn step(&self, file: &File, rows: Rows, repairs: bool) -> Result<Scrubbed> {
        let began = Instant::now();
        let scrubbed = self.driver.scrub(file, Scope { rows, most_stripes: STRIPES_PER_STEP, repairs }).await;
        let factor = if self.monitor.are_clients_busy() { BUSY_REST_FACTOR } else { IDLE_REST_FACTOR };
        sleep(LONGEST_REST.min(began.elapsed() * factor)).await;
        scrubbed
    }

    /// Damage also ends when a read mends it, or when the file is overwritten.
    pub async fn recheck_known_damage(&self) {
        let mut rest = RECHECK_INTERVAL;
        loop {
            sleep(rest).await;
            let began = Instant::now();
            report("look at known damage", self.recheck_all().await);
            rest = (began.elapsed() * RECHECK_REST_FACTOR).clamp(RECHECK_INTERVAL, LONGEST_RECHECK_INTERVAL);
        }
    }

    async fn recheck_all(&self) -> Result<()> {
        let mut next = Some(ObjectId(0));
        while let Some(after) = next {
            let page = self.meta.logbook().damage(after)?;
            for damaged in page.files {
                self.recheck(damaged).await?;
            }
            next = page.last;
        }
        Ok(())
    }

    /// It mends nothing: `scrub` without `--repair` promises that.
    async fn recheck(
        &self,
        DamagedFile { file, damage: Damage { rows, .. }, .. }: DamagedFile,
    ) -> Result<()> {
        let (map, Some(inode)) = (&self.meta.cluster().map, self.meta.inode(file)?) else { return Ok(()) };
        let (file, is_there) =
            (File::new(&inode)?, |node| map.state(node).is_readable() && !map.is_bypassed(node));
        if !file.slots(map).is_some_and(|nodes| nodes.iter().copied().all(is_there)) {
            return Ok(());
        }
        let (mut all, mut next_row) = (Scrubbed::default(), Some(rows.start));
        while let Some(row) = next_row {
            let scrubbed = self.step(&file, Rows::new(row, rows.end), false).await?;
            (all.damage, next_row) = (Damage::merge(all.damage, scrubbed.damage), scrubbed.next_row);
            all.lacks_nodes |= scrubbed.lacks_nodes;
        }
        // Rows that were mended or found bad meanwhile must not be overruled.
        let now = self.meta.logbook().damage_of(file.object)?;
        if now.is_some_and(|now| now.rows == rows) {
            self.meta.logbook().note_damage(&[all.inspection(&file, rows)])?;
        }
        Ok(())
    }
}
