//! What every client saw, and whether one order of the writes to each cell explains it all.
//!
//! A cell is half a block, so a write to one half must leave the other as it was. Each write has a
//! tag of its own, which makes the check exact for them. Zeros can have come from any punch.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use crate::Verdict;

pub const CELL_BYTES: u64 = 2048;
const NEVER: u64 = u64::MAX;
/// By when a write is settled in a healthy cluster, even if its writer has died.
const EXPOSURE: Duration = Duration::from_secs(15);

#[derive(Clone, Debug)]
pub struct Write {
    pub file: usize,
    pub cells: Range<u64>,
    pub is_punch: bool,
    began: u64,
    /// [`NEVER`] unless it was acknowledged.
    ended: u64,
    span: Range<Duration>,
    pub is_synced: bool,
}

#[derive(Clone, Copy, Debug)]
struct Read {
    tag: u64,
    began: u64,
    ended: u64,
}

#[derive(Default)]
pub struct History {
    events: u64,
    /// A write's tag is its index and one.
    pub writes: Vec<Write>,
    reads: BTreeMap<(usize, u64), Vec<Read>>,
    /// When a node crashed while more were in trouble than the layout tolerates. Only then may an
    /// acknowledged write vanish, and only if no sync vouched for it.
    pub hazards: Vec<Range<Duration>>,
    pub violation: Option<String>,
}

pub fn contents(tag: u64, cell: u64) -> Vec<u8> {
    let mut bytes = vec![0; CELL_BYTES as usize];
    if tag != 0 {
        fastrand::Rng::with_seed(tag << 32 | cell).fill(&mut bytes);
        bytes[..8].copy_from_slice(&tag.to_le_bytes());
    }
    bytes
}

/// The tag that each cell claims to have.
pub fn tags_in(bytes: &[u8]) -> Vec<u64> {
    bytes
        .chunks(CELL_BYTES as usize)
        .filter_map(|cell| cell.first_chunk().copied())
        .map(u64::from_le_bytes)
        .collect()
}

impl History {
    pub fn tick(&mut self) -> u64 {
        self.events += 1;
        self.events
    }

    pub fn begin_write(&mut self, file: usize, cells: Range<u64>, is_punch: bool, now: Duration) -> u64 {
        let began = self.tick();
        self.writes.push(Write {
            file,
            cells,
            is_punch,
            began,
            ended: NEVER,
            span: now..Duration::MAX,
            is_synced: false,
        });
        self.writes.len() as u64
    }

    pub fn acknowledge(&mut self, tag: u64, now: Duration) {
        let ended = self.tick();
        let write = &mut self.writes[tag as usize - 1];
        (write.ended, write.span.end) = (ended, now + EXPOSURE);
    }

    pub fn record_read(&mut self, file: usize, cells: Range<u64>, began: u64, bytes: &[u8]) {
        let ended = self.tick();
        if bytes.len() as u64 != (cells.end - cells.start) * CELL_BYTES {
            self.violation =
                Some(format!("a read of file {file} cells {cells:?} gave {} bytes", bytes.len()));
        }
        for ((cell, tag), bytes) in cells.zip(tags_in(bytes)).zip(bytes.chunks(CELL_BYTES as usize)) {
            let is_written =
                |write: &Write| write.file == file && write.cells.contains(&cell) && !write.is_punch;
            if tag != 0 && !self.writes.get(tag as usize - 1).is_some_and(is_written)
                || bytes != contents(tag, cell)
            {
                self.violation = Some(format!("file {file} cell {cell} holds bytes that nobody wrote there"));
            }
            self.reads.entry((file, cell)).or_default().push(Read { tag, began, ended });
        }
    }

    pub fn read_count(&self) -> usize {
        self.reads.values().map(Vec::len).sum()
    }

    fn must_last(&self, write: &Write) -> bool {
        write.is_synced
            || !self
                .hazards
                .iter()
                .any(|hazard| hazard.start <= write.span.end && write.span.start <= hazard.end)
    }

    pub fn check(&self) -> Verdict {
        self.violation.clone().map_or(Ok(()), Err)?;
        self.reads.iter().try_for_each(|(&(file, cell), reads)| {
            self.check_cell(file, cell, reads).map_err(|why| format!("file {file} cell {cell}: {why}"))
        })
    }

    fn check_cell(&self, file: usize, cell: u64, reads: &[Read]) -> Verdict {
        // Each write had taken effect by `in_by`, and was still in effect at `in_until`.
        let zone = |(tag, write): (u64, &Write)| {
            let readers = || reads.iter().filter(|read| read.tag == tag);
            let in_by = readers().map(|read| read.ended).fold(write.ended, u64::min);
            (
                tag,
                if self.must_last(write) { in_by } else { NEVER },
                readers().map(|read| read.began).fold(write.began, u64::max),
            )
        };
        let writes: Vec<(u64, &Write)> = (1..)
            .zip(&self.writes)
            .filter(|(_, write)| write.file == file && write.cells.contains(&cell))
            .collect();
        let zones: Vec<(u64, u64, u64)> = writes.iter().copied().map(zone).collect();
        for (index, (&(tag, in_by, in_until), (_, write))) in zones.iter().zip(&writes).enumerate() {
            for (other_index, &(other, other_by, other_until)) in zones.iter().enumerate() {
                let is_impossible = in_by < other_until && other_by < in_until;
                // A write that may vanish can still not outlive one that began after it ended.
                let has_come_back = write.ended < writes[other_index].1.began && other_by < in_until;
                if index != other_index && (is_impossible || has_come_back) {
                    return Err(format!(
                        "write {tag} was read after write {other} had replaced it: {write:?}, {:?}",
                        writes[other_index].1
                    ));
                }
            }
        }
        for read in reads.iter().filter(|read| read.tag == 0) {
            let replacement = |punch_ended: u64| {
                let replaces = |((_, in_by, _), (_, write)): &(&(u64, u64, u64), &(u64, &Write))| {
                    !write.is_punch && punch_ended < write.began && *in_by < read.began
                };
                zones.iter().zip(&writes).find(replaces).map(|(_, write)| *write)
            };
            let punches = writes
                .iter()
                .filter(|(_, write)| write.is_punch && write.began < read.ended)
                .map(|(_, write)| write.ended);
            if let Some(write) = replacement(punches.max().unwrap_or(0)) {
                return Err(format!("zeros were read in place of a write: {read:?}, {write:?}"));
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Two acknowledged writes, and then reads of these tags.
    fn check(tags: &[u64], is_hazardous: bool, is_synced: bool) -> bool {
        let mut history = History::default();
        history.hazards.extend(is_hazardous.then_some(Duration::ZERO..Duration::MAX));
        for _ in 0..2 {
            let tag = history.begin_write(0, 0..1, false, Duration::ZERO);
            history.acknowledge(tag, Duration::ZERO);
            history.writes[tag as usize - 1].is_synced = is_synced;
        }
        for tag in tags {
            let began = history.tick();
            history.record_read(0, 0..1, began, &contents(*tag, 0));
        }
        history.check().is_ok()
    }

    #[test]
    fn only_an_unsynced_write_may_vanish_and_only_in_a_hazard() {
        assert!(check(&[2, 2], false, false) && check(&[2, 1, 0], true, false));
        assert!(!check(&[1], false, false) && !check(&[0], false, false) && !check(&[3], false, false));
        assert!(!check(&[1], true, true) && !check(&[0], true, true));
    }
}
