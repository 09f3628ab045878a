//! Refuses requests that make no sense, so that nothing further in need doubt them.

use stripefs_wire::Identity;
use stripefs_wire::block::{
    BLOCK_BYTES, Content, Linkage, MAX_LOGGED_ROWS, MAX_POSITIONS, MAX_REQUEST_ROWS, Rows, Run,
};
use stripefs_wire::map::MAX_NODES;
use stripefs_wire::masking::{MAX_REPORTS, PeerOperation};
use stripefs_wire::meta::MAX_FILE_BYTES;
use stripefs_wire::node::{
    Access, AdminOperation, LoggedWrite, MAX_LIST_ENTRIES, NodeRequest, Operation, Refusal, Settled, StandIn,
};

/// Past the last stripe of the largest file.
const END_ROW: u64 = 2 * MAX_FILE_BYTES / BLOCK_BYTES as u64;

fn rows(rows: Rows) -> bool {
    (1..=MAX_REQUEST_ROWS).contains(&rows.len()) && rows.end <= END_ROW
}

fn list<T>(entries: &[T], is_valid: impl Fn(&T) -> bool) -> bool {
    entries.len() <= MAX_LIST_ENTRIES && entries.iter().all(is_valid)
}

fn notice(notice: &Settled) -> bool {
    rows(notice.rows)
}

fn linkage(linkage: &Linkage) -> bool {
    linkage.nodes().count() <= MAX_POSITIONS
}

fn run(run: &Run) -> bool {
    let has_content = match &run.content {
        Content::Blocks(blocks) => (1..=MAX_POSITIONS).contains(&blocks.stamps.len()),
        Content::Hole => true,
        Content::Missing => false,
    };
    has_content && rows(run.rows) && run.is_whole()
}

fn column(runs: &[Run]) -> bool {
    list(runs, run) && runs.is_sorted_by(|one, next| one.rows.end <= next.rows.start)
}

fn spare(stand_in: &StandIn) -> bool {
    (stand_in.node.0 as usize) < MAX_NODES
        && usize::from(stand_in.position) < MAX_POSITIONS
        && column(&stand_in.runs)
}

fn logged(write: &LoggedWrite) -> bool {
    let is_stamped =
        matches!(&write.run.content, Content::Blocks(blocks) if blocks.stamps == [write.access.timestamp]);
    is_stamped
        && run(&write.run)
        && write.run.rows == write.access.rows
        && write.run.rows.len() <= MAX_LOGGED_ROWS
        && write.record_of.is_none_or(|position| usize::from(position) < MAX_POSITIONS)
        && linkage(&write.linkage)
}

pub fn request(request: &NodeRequest) -> Result<(), Refusal> {
    let is_valid = match &request.operation {
        Operation::Read(access)
        | Operation::ReadHere(access)
        | Operation::PreWrite(access, _)
        | Operation::ReadAndPreWrite(access, _)
        | Operation::Inspect(access)
        | Operation::Describe(access) => rows(access.rows),
        Operation::Log(write) => logged(write),
        Operation::WriteBlind(write) => {
            rows(write.access.rows)
                && linkage(&write.linkage)
                && column(&write.runs)
                && !write.runs.is_empty()
                && write.runs.iter().all(|run| write.access.rows.contains(run.rows))
        }
        Operation::Fetch { versions, .. } | Operation::FetchSpares { versions, .. } => {
            list(versions, |(wanted, _)| rows(*wanted))
                && versions.iter().map(|(wanted, _)| wanted.len()).sum::<u64>() <= MAX_REQUEST_ROWS
        }
        Operation::ReadCached { runs, .. } => {
            list(runs, |run| rows(run.rows))
                && runs.iter().map(|run| run.rows.len()).sum::<u64>() <= MAX_REQUEST_ROWS
        }
        Operation::Peer(PeerOperation::Gossip(reports)) => reports.len() <= MAX_REPORTS,
        Operation::Peer(PeerOperation::Place { runs, invalid }) => {
            list(runs, |run| rows(run.name.rows)) && list(invalid, |run| rows(run.rows))
        }
        Operation::Lock { rows, .. } => !rows.is_empty(),
        Operation::Write { linkage: nodes, runs, stand_in, .. } => {
            linkage(nodes) && column(runs) && stand_in.as_deref().is_none_or(spare)
        }
        Operation::Sync { missed } | Operation::Admin(AdminOperation::ForgetMissed(missed)) => {
            list(missed, |missed| notice(&missed.write))
        }
        Operation::Survey { access: Access { rows, .. }, limit } => {
            !rows.is_empty() && rows.end <= END_ROW && (1..=MAX_LIST_ENTRIES).contains(&(*limit as usize))
        }
        Operation::Admin(AdminOperation::Mark { doubted, stale }) => {
            list(doubted, |write| rows(write.rows) && linkage(&write.linkage)) && list(stale, notice)
        }
        Operation::Admin(AdminOperation::Delete(objects)) => list(objects, |range| !range.is_empty()),
        Operation::Admin(AdminOperation::SetRoster(roster)) => roster.is_sound(),
        Operation::Admin(AdminOperation::Remember(marks)) => marks.nodes.len() <= MAX_NODES,
        Operation::Admin(AdminOperation::Shelve(object) | AdminOperation::Sample(object)) => {
            object.0 < u64::MAX
        }
        Operation::Admin(
            AdminOperation::DropShelved(listed)
            | AdminOperation::Unshelve(listed)
            | AdminOperation::Reinstate(listed),
        ) => list(listed, |(_, shelved)| rows(*shelved)),
        Operation::Release { .. }
        | Operation::Notify
        | Operation::Confirm
        | Operation::Unlock(_)
        | Operation::Probe { .. }
        | Operation::Status
        | Operation::Admin(_) => true,
    };
    if is_valid && list(&request.settled, notice) && list(&request.secured, |secured| notice(&secured.write))
    {
        return Ok(());
    }
    Err(Refusal::Invalid("a range or a list is empty, too long or out of order".into()))
}

pub fn is_allowed(caller: Identity, request: &NodeRequest) -> bool {
    use AdminOperation::{AddFault, ClearFaults, Corrupt};
    match (&request.operation, caller) {
        (Operation::Peer(_) | Operation::Status, Identity::Node(_)) => {
            request.route.is_none() && !request.has_notices()
        }
        (_, Identity::Node(_)) | (Operation::Peer(_), _) => false,
        (Operation::Admin(AddFault(_) | ClearFaults | Corrupt { .. }), _) => caller == Identity::Admin,
        (Operation::Admin(_), _) => caller.administers(),
        _ => true,
    }
}

pub fn needs_route(request: &NodeRequest) -> bool {
    use AdminOperation::{
        AddFault, ClearFaults, Corrupt, DescribeObjects, GetBackup, GetChanges, GetMarks, GetRoster,
        ListBackups, ListObjects, ListShelved, Reinstate, Sample, SetRoster, Unshelve,
    };
    let is_about_the_node = matches!(
        request.operation,
        Operation::Status
            | Operation::Probe { .. }
            | Operation::Peer(_)
            | Operation::Admin(
                AddFault(_)
                    | ClearFaults
                    | Corrupt { .. }
                    | ListObjects { .. }
                    | DescribeObjects { .. }
                    | ListShelved { .. }
                    | Unshelve(_)
                    | Reinstate(_)
                    | GetMarks
                    | Sample(_)
                    | GetChanges { .. }
                    | ListBackups
                    | GetBackup { .. }
                    | SetRoster(_)
                    | GetRoster
            )
    );
    !is_about_the_node || request.has_notices()
}

/// A rewound node refuses these.
pub fn needs_current_store(request: &NodeRequest) -> bool {
    let starts_over = matches!(request.operation, Operation::Admin(AdminOperation::StartOver(_)));
    needs_route(request) && (!starts_over || request.has_notices())
}
