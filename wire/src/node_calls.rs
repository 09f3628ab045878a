//! The requests to a storage node that have a reply, each with the type of that.
//! Any other [`Operation`] is a call whose reply is `()`.

use std::ops::Range;
use std::time::Duration;

use crate::block::{Rows, Version};
use crate::call::calls;
use crate::label::{ObjectFacts, Sample};
use crate::map::Roster;
use crate::marks::{Mark, PeerMarks, StartOver};
use crate::masking::{CachedRun, Redirect, RunName};
use crate::node::Operation::Admin;
use crate::node::{
    Access, AdminOperation, Answer, BackupId, BlindWrite, LoggedWrite, Missed, NodeReply, NodeRequest,
    NodeStatus, Operation, Room, Settled, Unsettled,
};
use crate::{Call, NodeId, ObjectId, Peer, Timestamp, Transport};

pub type NodeCall<Reply> = Call<Operation, Answer, Reply>;

/// The reply to a read or a pre-write.
pub struct Found {
    pub versions: Vec<Version>,
    /// Counts the rows that are not holes.
    pub held_rows: u64,
    pub redirects: Vec<Redirect>,
}

impl From<Operation> for NodeCall<()> {
    fn from(operation: Operation) -> Self {
        Self::new(operation, |_| Some(()))
    }
}

impl From<AdminOperation> for NodeCall<()> {
    fn from(operation: AdminOperation) -> Self {
        Admin(operation).into()
    }
}

fn finding(operation: Operation) -> NodeCall<Found> {
    Call::new(operation, |answer| match answer {
        Answer::Versions { versions, held_rows, redirects } => Some(Found { versions, held_rows, redirects }),
        _ => None,
    })
}

pub fn read(access: Access) -> NodeCall<Found> {
    finding(Operation::Read(access))
}

pub fn read_here(access: Access) -> NodeCall<Found> {
    finding(Operation::ReadHere(access))
}

pub fn pre_write(access: Access, room: Room) -> NodeCall<Found> {
    finding(Operation::PreWrite(access, room))
}

pub fn read_and_pre_write(access: Access, room: Room) -> NodeCall<Found> {
    finding(Operation::ReadAndPreWrite(access, room))
}

pub fn write_blind(write: BlindWrite) -> NodeCall<Found> {
    finding(Operation::WriteBlind(write))
}

pub fn inspect(access: Access) -> NodeCall<Found> {
    finding(Operation::Inspect(access))
}

pub fn describe(access: Access) -> NodeCall<Found> {
    finding(Operation::Describe(access))
}

pub fn fetch(object: ObjectId, versions: Vec<(Rows, Timestamp)>) -> NodeCall<Found> {
    finding(Operation::Fetch { object, versions })
}

pub fn fetch_spares(object: ObjectId, versions: Vec<(Rows, Timestamp)>) -> NodeCall<Found> {
    finding(Operation::FetchSpares { object, versions })
}

/// `None` if the node does not answer.
pub async fn ask_status(
    transport: &dyn Transport,
    peer: &Peer,
    seen: Option<Mark>,
    patience: Duration,
) -> Option<NodeStatus> {
    let Call { request, reader } = status();
    let mut request = NodeRequest { seen, ..request.into() };
    let reply: NodeReply = crate::call(transport, peer, &mut request, patience).await.ok()?;
    reader.read(reply.result.ok()?).ok()
}

calls! { NodeCall:
    read_cached(owner: NodeId, runs: Vec<RunName>) -> Vec<CachedRun> =
        Operation::ReadCached { owner, runs }, Answer::Cached(runs) => runs;
    /// Replies with the rows that may hold something, and the row from which nothing is said.
    survey(access: Access, limit: u32) -> (Vec<Rows>, u64) =
        Operation::Survey { access, limit }, Answer::Occupied { ranges, surveyed_to } => (ranges, surveyed_to);
    /// Replies with the rows that were not holes, and the time of their latest version outside the log.
    log(write: LoggedWrite) -> (u64, Timestamp) =
        Operation::Log(write), Answer::Logged { held_rows, covered_through } => (held_rows, covered_through);
    status() -> NodeStatus = Operation::Status, Answer::Status(status) => *status;

    list_unsettled(after: Option<Settled>, only_abandoned: bool) -> Vec<Unsettled> =
        Admin(AdminOperation::ListUnsettled { after, only_abandoned }), Answer::Unsettled(page) => page;
    list_missed(node: NodeId, after: Option<Settled>) -> Vec<Missed> =
        Admin(AdminOperation::ListMissed { node, after }), Answer::Missed(page) => page;
    list_stale(after: Option<(ObjectId, Rows)>) -> Vec<(ObjectId, Rows)> =
        Admin(AdminOperation::ListStale { after }), Answer::Rows(page) => page;
    list_logged(after: Option<(ObjectId, Rows)>) -> Vec<(ObjectId, Rows)> =
        Admin(AdminOperation::ListLogged { after }), Answer::Rows(page) => page;
    list_shelved(after: Option<(ObjectId, Rows)>) -> Vec<(ObjectId, Rows)> =
        Admin(AdminOperation::ListShelved { after }), Answer::Rows(page) => page;
    sample(object: ObjectId) -> Vec<Sample> = Admin(AdminOperation::Sample(object)), Answer::Samples(found) => found;
    describe_objects(after: ObjectId) -> Vec<ObjectFacts> =
        Admin(AdminOperation::DescribeObjects { after }), Answer::Facts(page) => page;
    list_objects(after: ObjectId) -> Vec<ObjectId> =
        Admin(AdminOperation::ListObjects { after }), Answer::Objects(page) => page;
    /// Replies with the rows that were written, and the next cursor.
    list_changes(after: Option<u64>) -> (Vec<(ObjectId, Rows)>, u64) =
        Admin(AdminOperation::ListChanges { after }), Answer::Changes { written, cursor } => (written, cursor);
    /// Replies with whether more is left.
    delete(objects: Vec<Range<ObjectId>>) -> bool =
        Admin(AdminOperation::Delete(objects)), Answer::Step { more } => more;
    /// Replies with whether more is left.
    shelve(object: ObjectId) -> bool = Admin(AdminOperation::Shelve(object)), Answer::Step { more } => more;
    /// Replies with whether more is left.
    start_over(order: StartOver) -> bool = Admin(AdminOperation::StartOver(order)), Answer::Step { more } => more;
    get_marks() -> Option<PeerMarks> = Admin(AdminOperation::GetMarks), Answer::Marks(marks) => marks;

    /// Replies with the length of the changes since each, too.
    list_backups() -> Vec<(BackupId, u64)> = Admin(AdminOperation::ListBackups), Answer::Backups(held) => held;
    /// Replies with no bytes at the backup's end.
    get_backup(id: BackupId, offset: u64) -> Vec<u8> =
        Admin(AdminOperation::GetBackup { id, offset }), Answer::Bytes(bytes) => bytes;
    /// Replies with no bytes at their end.
    get_changes(id: BackupId, offset: u64) -> Vec<u8> =
        Admin(AdminOperation::GetChanges { id, offset }), Answer::Bytes(bytes) => bytes;
    get_roster() -> Roster = Admin(AdminOperation::GetRoster), Answer::Roster(roster) => roster;
    /// Replies with how many blocks were damaged.
    corrupt(blocks: u32) -> u32 = Admin(AdminOperation::Corrupt { blocks }), Answer::Corrupted { blocks } => blocks;
}
