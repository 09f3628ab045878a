//! Requests from one site to another, and their replies.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{ActiveView, Charter, Entry, SiteSet, Spans, Vector};
use crate::block::{BLOCK_BYTES, Rows};
use crate::marks::SiteMarks;
use crate::meta::{MetaError, Query, Time};
use crate::{Ballot, Message, ObjectId};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SiteRequest {
    pub charter: Charter,
    pub operation: SiteOperation,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum SiteOperation {
    Tell(Box<Tell>),
    /// The two phases of agreeing on a view.
    Prepare(Ballot),
    Accept(Box<ActiveView>),
    /// A forwarded read of names. The answer says how far the asker must apply the logs to see what the primary sees.
    Consult(Query),
    Fetch(Fetch),
    Write(ForwardedWrite),
    /// Asks, for each file in doubt, for the latest edition that is whole there.
    Holdings(Vec<ObjectId>),
    /// The same for files that the asker has written, with what it has applied. Those that are lacking are hurried.
    Inquire(Vec<ObjectId>, Vector),
    Page(PageRequest),
}

/// A site's count of starts, and then of reports. An overtaken report is ignored.
pub type ReportSerial = (u64, u64);

/// How a site stands.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Report {
    pub view: ActiveView,
    pub promised: Ballot,
    pub applied: Vector,
    /// What is durable there, and has been dropped from its mounts' caches.
    pub acknowledged: Vector,
    /// What is durable there with its file contents.
    pub fetched: Vector,
    pub missing_bytes: u64,
    pub hears: SiteSet,
    /// Its tree follows from the logs, as far as it has applied them.
    pub is_sound: bool,
    /// It is sound and can store what it is sent. If it is not a member, it has nearly caught up.
    pub is_fit: bool,
    pub is_active: bool,
    /// It has a new or restored store, which may lack what it once wrote.
    pub needs_dismissal: bool,
    /// Its store has held files of the filesystem, if only in the backup that it came from.
    pub has_history: bool,
}

impl Report {
    /// A site with nothing on record may have forgotten its promises.
    pub fn can_vote(&self) -> bool {
        self.applied != Vector::default()
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Tell {
    pub serial: ReportSerial,
    pub report: Report,
    /// What must be applied before these entries. They are from any site, in the order that the teller applied them.
    pub after: Vector,
    pub entries: Vec<Entry>,
    /// The teller's log does not lead on from what the hearer has.
    pub has_gap: bool,
    pub marks: SiteMarks,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Promise {
    pub accepted: ActiveView,
    pub report: Report,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Fetch {
    pub inode: ObjectId,
    pub blocks: Rows,
    /// The bytes must be of this edition or a later one.
    pub edition: u64,
    pub size: u64,
    pub applied: Vector,
    /// They are to be stored, so the asker must know of whoever may be changing them.
    pub is_kept: bool,
}

/// The first of the blocks that were asked for, up to `through`. Those that are not `held` are holes.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Data {
    pub through: u64,
    pub held: Spans,
    #[serde(skip)]
    pub bytes: Bytes,
}

impl Data {
    /// Each run of blocks with its bytes, unless this is no answer to `asked`.
    pub fn pieces(mut self, asked: Rows) -> Option<Vec<(Rows, Bytes)>> {
        let covered = Rows::new(asked.start, self.through);
        let is_sound = !covered.is_empty()
            && asked.contains(covered)
            && self.held.iter().all(|span| covered.contains(span));
        is_sound.then(|| self.held.iter().map(|span| (span, self.bytes.split_to(span.bytes()))).collect())
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ForwardedWrite {
    pub inode: ObjectId,
    /// Without one, it is appended.
    pub offset: Option<u64>,
    pub time: Time,
    pub bytes: Vec<u8>,
}

/// Asks for part of a site's tree, as it was when the first part was asked for.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PageRequest {
    /// The asker's name for this comparison.
    pub serial: ReportSerial,
    pub is_first: bool,
    /// The page starts at this key, and stays in its table.
    pub from: Vec<u8>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Page {
    pub applied: Vector,
    pub highest_inodes: Vector,
    pub entries: Vec<(Vec<u8>, Vec<u8>)>,
    /// Where the next page starts, if the table goes on.
    pub next: Option<Vec<u8>>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum SiteAnswer {
    Done,
    Report(ReportSerial, Box<Report>, SiteMarks),
    Promise(Box<Promise>),
    Applied(Vector),
    Data(Data),
    Holdings(Vec<Option<u64>>),
    Page(Page),
}

pub type SiteReply = Result<SiteAnswer, MetaError>;

impl Message for SiteRequest {}

impl Message for SiteReply {
    fn bulk_parts(&mut self) -> Vec<(&mut Bytes, usize)> {
        match self {
            Ok(SiteAnswer::Data(data)) => {
                vec![(&mut data.bytes, (data.held.blocks() as usize).saturating_mul(BLOCK_BYTES))]
            }
            _ => Vec::new(),
        }
    }
}
