//! A file that this client writes beside others. Nothing is buffered.

use std::ops::Range;
use std::time::Duration;

use stripefs_driver::File;
use stripefs_wire::meta::{Attributes, Time};
use stripefs_wire::sharing::Extension;
use tokio::time::Instant;

use super::overwrites::Overwrites;

/// After this long alone or idle, the file had better be buffered and cached again.
const SHARE_LIFE: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub enum SharerEvent {
    /// Someone begins or ends using the share, which cannot be given up meanwhile.
    Taken,
    Returned,
    /// A write has ended. One that failed may have changed some of its blocks too.
    Wrote {
        range: Range<u64>,
        gained_blocks: i64,
        time: Time,
    },
    Pass {
        now: Instant,
        is_alone: bool,
    },
    /// The service has been sent the news, and has accepted that of the writes up to this count.
    NewsSent,
    NewsAccepted(u64),
    /// The share would survive a power loss at the service.
    Secured,
    ModifiedSet,
}

pub struct Sharer {
    pub file: File,
    pub users: u32,
    pub writes: u64,
    pub is_secured: bool,
    /// Not yet published.
    modified: Option<Time>,
    gained_blocks: i64,
    /// Only if there are other sites.
    written: Option<Overwrites>,
    /// Since which pass there has been no write, and no other sharer.
    idle_since: Option<Instant>,
    alone_since: Option<Instant>,
}

impl Sharer {
    pub fn new(file: File, has_sites: bool) -> Self {
        Self {
            file,
            users: 0,
            writes: 0,
            is_secured: false,
            modified: None,
            gained_blocks: 0,
            written: has_sites.then(Overwrites::default),
            idle_since: None,
            alone_since: None,
        }
    }

    pub fn overlay(&self, attributes: &mut Attributes) {
        if let Some(modified) = self.modified {
            (attributes.modified, attributes.changed) = (modified, attributes.changed.max(modified));
        }
    }

    pub fn has_outlived_its_use(&self, now: Instant) -> bool {
        [self.idle_since, self.alone_since].into_iter().flatten().any(|since| now >= since + SHARE_LIFE)
    }

    pub fn has_news(&self) -> bool {
        self.modified.is_some() || self.written.as_ref().is_some_and(|written| !written.is_empty())
    }

    /// Blocks stay in the news until it is accepted, so a later account cannot overtake an earlier.
    pub fn news(&self, size: u64, last: bool) -> Extension {
        let written = self.written.as_ref().map(|written| written.through(self.writes)).unwrap_or_default();
        Extension {
            inode: self.file.object,
            size,
            gained_blocks: self.gained_blocks,
            modified: self.modified,
            written,
            last,
            is_incomplete: false,
        }
    }

    pub(super) fn apply(&mut self, event: SharerEvent) {
        match event {
            SharerEvent::Taken => self.users += 1,
            SharerEvent::Returned => self.users -= 1,
            SharerEvent::Wrote { range, gained_blocks, time } => {
                (self.writes, self.modified, self.idle_since) = (self.writes + 1, Some(time), None);
                self.gained_blocks += gained_blocks;
                self.written.iter_mut().for_each(|written| written.note(self.writes, range.clone()));
            }
            SharerEvent::Pass { now, is_alone } => {
                self.idle_since.get_or_insert(now);
                self.alone_since = is_alone.then(|| self.alone_since.unwrap_or(now));
            }
            SharerEvent::NewsSent => (self.gained_blocks, self.modified) = (0, None),
            SharerEvent::NewsAccepted(through) => {
                self.written.iter_mut().for_each(|written| written.forget_through(through))
            }
            SharerEvent::Secured => self.is_secured = true,
            SharerEvent::ModifiedSet => self.modified = None,
        }
    }
}
