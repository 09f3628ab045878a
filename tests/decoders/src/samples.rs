//! Every valid value that the checks start from, and how the services are made and started.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde::Serialize;
use stripefs_kv::disk::SimulatedVolume;
use stripefs_kv::{Key, encode};
use stripefs_layout::Layout;
use stripefs_meta::{Meta, RedbEngine};
use stripefs_nasd::{DiskProfile, Node, NodeConfig};
use stripefs_wire::GroupId;
use stripefs_wire::block::{Blocks, Content, Linkage, Rows, Run, Version};
use stripefs_wire::health::{Damage, Inspection};
use stripefs_wire::label::{Label, SizeNote};
use stripefs_wire::map::Placement;
use stripefs_wire::map::{Duty, Roster};
use stripefs_wire::marks::{Mark, PeerMarks};
use stripefs_wire::masking::{CachedRun, Masking, PeerOperation, Report, RunName};
use stripefs_wire::meta::*;
use stripefs_wire::node::*;
use stripefs_wire::sharing::{Claim, Deferred, Extension, FileLock, LockKind, LockOperation};
use stripefs_wire::{
    Boot, Clock, ClusterId, Epoch, Identity, Message, NodeId, ObjectId, Serial, SessionId, Timestamp,
};

use crate::config::Config;
use crate::etcd_record::Record;
use crate::input::{RAW, SEALED, join};
use crate::records::CLUSTER_KEY;
use crate::volumes::{self, Entry, META_STORE, NEW_META, NEW_NODE, NODE_STORE, SALT, USED_META, USED_NODE};
use crate::{backups, services, settings, stores};

pub const CLUSTER: ClusterId = ClusterId(1);
pub const CHECKPOINT_BYTES: u64 = 8192;
pub const OBJECT: ObjectId = ObjectId(2);
pub const ROWS: Rows = Rows { start: 4, end: 6 };
const BACKUP: BackupId = BackupId { epoch: Epoch(1), sequence: 1, taken: Time { seconds: 1, nanos: 0 } };
const BACKUP_BODY: &[u8] = b"pages";
const NODES: usize = 3;

struct StoppedClock;

impl Clock for StoppedClock {
    fn unix_nanos(&self) -> u64 {
        0
    }
}

fn node_config() -> NodeConfig {
    NodeConfig {
        cluster: CLUSTER,
        id: NodeId(0),
        masking: Masking::Full,
        cache_bytes: 1 << 20,
        capacity_bytes: 1 << 20,
        host_sharers: 1,
        disk: DiskProfile::NONE,
        checkpoint_bytes: CHECKPOINT_BYTES,
        log_bytes: 1 << 20,
    }
}

fn addresses() -> Vec<String> {
    vec!["node".into(); NODES]
}

fn layout(text: &str, nodes: usize) -> Layout {
    Layout::parse(text, nodes, 64 << 10).unwrap()
}

pub async fn create_node(volume: &SimulatedVolume) {
    Node::create(Arc::new(volume.clone()), &node_config(), SALT, Boot(0)).await.unwrap();
}

pub async fn open_node(volume: &SimulatedVolume) -> Option<Arc<Node>> {
    Node::open(Arc::new(volume.clone()), node_config(), Arc::new(StoppedClock)).await.ok()
}

pub fn open_engine(volume: &SimulatedVolume) -> Option<RedbEngine> {
    RedbEngine::open(Arc::new(volume.clone()), CLUSTER, CHECKPOINT_BYTES).ok()
}

pub async fn format_meta(volume: &SimulatedVolume) {
    let engine = open_engine(volume).unwrap();
    Meta::format(&engine, &addresses(), &Default::default(), layout("raid5", NODES), (0, 0), Time::default())
        .await
        .unwrap();
}

pub async fn open_meta(volume: &SimulatedVolume) -> Option<Arc<Meta>> {
    Meta::open(Box::new(open_engine(volume)?), &addresses(), Default::default(), Arc::new(StoppedClock))
        .await
        .ok()
}

pub fn script(messages: &[impl Serialize]) -> Vec<u8> {
    join(messages.iter().map(encode))
}

fn after_byte(first: u8, rest: impl AsRef<[u8]>) -> Vec<u8> {
    [&[first], rest.as_ref()].concat()
}

// Requests to a node.

/// Each start's timestamps are above the ceiling that the one before left.
fn timestamp(boot: u64, step: u64) -> Timestamp {
    Timestamp { nanos: ((boot - 1) << 40) + step, client: SessionId(1) }
}

fn access(rows: Rows, timestamp: Timestamp) -> Access {
    let update = LockSession { shared: 1, exclusive: 1 };
    let annotation = Some(Annotation { verify_shared: None, verify_exclusive: 1, update });
    Access { object: OBJECT, rows, timestamp, annotation }
}

fn linkage() -> Linkage {
    Linkage { written: vec![NodeId(0), NodeId(1)], missed: vec![NodeId(2)] }
}

fn blocks(rows: Rows, stamps: Vec<Timestamp>) -> Run {
    let checksums = vec![0; rows.len() as usize];
    Run { rows, content: Content::Blocks(Blocks { stamps, checksums, bytes: Bytes::new() }) }
}

fn write_of(rows: Rows, timestamp: Timestamp) -> Settled {
    Settled { object: OBJECT, rows, timestamp }
}

pub fn placement() -> Placement {
    Placement { layout: layout("raid1", NODES).spec(), group: GroupId(0) }
}

fn missed() -> Missed {
    Missed { node: NodeId(2), write: write_of(ROWS, timestamp(1, 1)) }
}

fn to_node(boot: u64, settled: Vec<Settled>, operation: Operation) -> NodeRequest {
    let route = Route { epoch: Epoch(1), boot: Boot(boot) };
    NodeRequest {
        route: Some(route).filter(|_| !matches!(operation, Operation::Peer(_))),
        settled,
        secured: Vec::new(),
        operation,
        seen: Some(Mark::default()),
    }
}

fn node_fillers() -> Vec<NodeRequest> {
    let send = |operation| to_node(1, vec![], operation);
    let write = |rows, timestamp| {
        let runs = vec![blocks(rows, vec![timestamp])];
        let label = Some(Label { placement: placement(), note: SizeNote { size: 9, ..SizeNote::default() } });
        [
            send(Operation::PreWrite(access(rows, timestamp), Room::Ordinary)),
            send(Operation::Write {
                object: OBJECT,
                timestamp,
                linkage: linkage(),
                runs,
                stand_in: None,
                syncs: false,
                label,
            }),
        ]
    };
    let doubted =
        Unsettled { object: OBJECT, rows: Rows::new(0, 2), timestamp: timestamp(1, 3), linkage: linkage() };
    let stale = vec![write_of(Rows::new(8, 10), timestamp(1, 4))];
    let backup =
        AdminOperation::PutBackup { id: BACKUP, offset: 0, bytes: BACKUP_BODY.into(), is_last: true };
    let log = |row, record_of| {
        let (rows, written) = (Rows::new(row, row + 1), timestamp(1, 5));
        let label = Label { placement: placement(), note: SizeNote::default() };
        let (access, run) = (access(rows, written), blocks(rows, vec![written]));
        send(Operation::Log(LoggedWrite {
            access,
            is_pre_written: false,
            record_of,
            linkage: linkage(),
            run,
            syncs: false,
            label,
        }))
    };
    let secured =
        Secured { write: write_of(Rows::new(11, 12), timestamp(1, 5)), covered_through: Timestamp::ZERO };
    let (rows, written) = (Rows::new(13, 14), timestamp(1, 6));
    let runs = vec![blocks(rows, vec![written])];
    let stand_in = Some(Box::new(StandIn { node: NodeId(2), position: 1, runs: runs.clone() }));
    let (blind_rows, blind_written) = (Rows::new(14, 15), timestamp(1, 7));
    let rest = [
        send(Operation::PreWrite(access(rows, written), Room::StandIn)),
        send(Operation::Write {
            object: OBJECT,
            timestamp: written,
            linkage: linkage(),
            runs,
            stand_in,
            syncs: false,
            label: None,
        }),
        send(Operation::WriteBlind(BlindWrite {
            access: access(blind_rows, blind_written),
            needs_holes: true,
            linkage: linkage(),
            runs: vec![blocks(blind_rows, vec![blind_written])],
            syncs: false,
            label: Label { placement: placement(), note: SizeNote::default() },
        })),
        log(11, None),
        NodeRequest { secured: vec![secured], ..log(12, Some(1)) },
        send(Operation::Admin(AdminOperation::Mark { doubted: vec![doubted], stale })),
        send(Operation::Admin(backup)),
        send(Operation::Admin(AdminOperation::AppendChanges {
            id: BACKUP,
            offset: 0,
            bytes: BACKUP_BODY.into(),
        })),
        send(Operation::Admin(AdminOperation::Remember(PeerMarks {
            metadata: Mark { start: 1, id: 2, changes: 3 },
            nodes: [(NodeId(2), Mark::default())].into(),
        }))),
        send(Operation::Admin(AdminOperation::SetRoster(Roster {
            version: Epoch(1),
            addresses: addresses(),
            groups: vec![vec![NodeId(0), NodeId(2)]],
            revoked: vec![Serial(9)],
        }))),
        to_node(1, vec![missed().write], Operation::Sync { missed: vec![missed()] }),
    ];
    [&write(ROWS, timestamp(1, 1))[..], &write(Rows::new(5, 8), timestamp(1, 2)), &rest].concat()
}

fn backup_readers(boot: u64) -> Vec<NodeRequest> {
    let operations = [
        AdminOperation::ListBackups,
        AdminOperation::GetBackup { id: BACKUP, offset: 1 },
        AdminOperation::GetChanges { id: BACKUP, offset: 1 },
    ];
    operations.map(|operation| to_node(boot, vec![], Operation::Admin(operation))).into()
}

/// These store no blocks: a simulated file is not sparse, so a far address would fill the memory.
fn node_probes(boot: u64) -> Vec<NodeRequest> {
    let (all, at) = (Rows::new(0, 16), |step| timestamp(boot, step));
    let admin = Operation::Admin;
    let fault = Fault { effect: FaultEffect::Factor(2.0), after: Duration::ZERO, lasting: None };
    let looks = [
        Operation::Status,
        Operation::Peer(PeerOperation::Gossip(vec![Report {
            node: NodeId(1),
            slowness: Some(3),
            ..Report::default()
        }])),
        Operation::Peer(PeerOperation::Place {
            runs: vec![CachedRun {
                name: RunName { object: OBJECT, written: at(1), rows: ROWS },
                is_hot: true,
                bytes: vec![1; ROWS.bytes()].into(),
            }],
            invalid: Vec::new(),
        }),
        admin(AdminOperation::AddFault(fault)),
        Operation::Read(access(Rows::new(4, 7), at(10))),
        Operation::ReadHere(access(Rows::new(4, 7), at(10))),
        Operation::ReadCached {
            owner: NodeId(1),
            runs: vec![RunName { object: OBJECT, written: at(1), rows: ROWS }],
        },
        Operation::Probe { seems_slow: true },
        Operation::Survey { access: access(all, at(11)), limit: 2 },
        Operation::Describe(access(all, at(11))),
        Operation::Inspect(access(all, at(12))),
        Operation::Fetch { object: OBJECT, versions: vec![(ROWS, timestamp(1, 1))] },
        Operation::FetchSpares { object: OBJECT, versions: vec![(Rows::new(13, 14), timestamp(1, 6))] },
        Operation::Release { object: OBJECT, timestamp: at(12) },
        admin(AdminOperation::StandDown { node: NodeId(2), before: Epoch(2) }),
        admin(AdminOperation::StopAgeingHoles),
        admin(AdminOperation::ClearFaults),
        admin(AdminOperation::ListUnsettled { after: None, only_abandoned: false }),
        admin(AdminOperation::ListMissed { node: NodeId(2), after: None }),
        admin(AdminOperation::ListLogged { after: None }),
        admin(AdminOperation::ListStale { after: None }),
        admin(AdminOperation::ListChanges { after: None }),
        admin(AdminOperation::ListObjects { after: ObjectId(0) }),
        admin(AdminOperation::Corrupt { blocks: 2 }),
        admin(AdminOperation::ForgetMissed(vec![missed()])),
        admin(AdminOperation::DescribeObjects { after: ObjectId(0) }),
        admin(AdminOperation::GetMarks),
        admin(AdminOperation::Sample(OBJECT)),
        admin(AdminOperation::Shelve(OBJECT)),
        admin(AdminOperation::ListShelved { after: None }),
        admin(AdminOperation::Unshelve(vec![(OBJECT, ROWS)])),
        admin(AdminOperation::Reinstate(vec![(OBJECT, ROWS)])),
        admin(AdminOperation::DropShelved(vec![(OBJECT, ROWS)])),
    ];
    let delete = admin(AdminOperation::Delete(vec![OBJECT..ObjectId(9)]));
    let changes =
        [to_node(boot, vec![write_of(all, at(13))], delete), to_node(boot, vec![], Operation::Status)];
    looks.into_iter().map(|operation| to_node(boot, vec![], operation)).chain(changes).collect()
}

fn node_requests() -> Vec<NodeRequest> {
    [node_fillers(), backup_readers(1), node_probes(1)].concat()
}

pub fn filling_a_node() -> Vec<u8> {
    script(&node_fillers())
}

pub fn probing_a_node(boot: u64) -> Vec<u8> {
    script(&node_probes(boot))
}

pub fn reading_a_backup(boot: u64) -> Vec<u8> {
    script(&backup_readers(boot))
}

// Requests to the metadata service.

const FILE: ObjectId = ObjectId(2);
const DIRECTORY: ObjectId = ObjectId(3);
const SYMLINK: ObjectId = ObjectId(4);
const HOLD: Hold = Hold { inode: FILE, token: 1 };

fn name(directory: ObjectId, name: &str) -> Name {
    Name { directory, name: name.into() }
}

fn create(at: Name, kind: Kind) -> Change {
    let link_target = if kind == Kind::Symlink { b"target".into() } else { vec![] };
    let new = NewInode { kind, permissions: 0o755, umask: 0o022, uid: 0, gid: 0, device: 0, link_target };
    Change::Create { at, new, open: (kind == Kind::File).then_some(1) }
}

/// The owner, one more user, the group, the mask and the others.
fn acl() -> Vec<u8> {
    let entries = [0x01, 0x02, 0x04, 0x10, 0x20].into_iter().flat_map(|tag| [tag, 0, 7, 0, 1, 0, 0, 0]);
    [2, 0, 0, 0].into_iter().chain(entries).collect()
}

fn publish() -> Change {
    let changed = Some(Time::default());
    let progress = Progress {
        inode: FILE,
        size: 9,
        durable_size: 1,
        blocks: 1,
        modified: None,
        changed,
        last: false,
        then_shares: false,
        overwritten: Default::default(),
        syncs: false,
        is_incomplete: false,
    };
    Change::Publish(vec![progress])
}

fn ticketed(first_sequence: u64, changes: Vec<Change>) -> Vec<MetaOperation> {
    let ticketed =
        |(change, sequence)| MetaOperation::Change(Ticket { slot: 0, sequence }, Time::default(), change);
    changes.into_iter().zip(first_sequence..).map(ticketed).collect()
}

fn to_meta(session: u64, operations: Vec<MetaOperation>) -> Vec<MetaRequest> {
    operations.into_iter().map(|operation| MetaRequest::new(SessionId(session), operation)).collect()
}

fn meta_fillers() -> Vec<MetaRequest> {
    let changes = vec![
        create(name(ROOT, "file"), Kind::File),
        create(name(ROOT, "directory"), Kind::Directory),
        create(name(DIRECTORY, "symlink"), Kind::Symlink),
        create(name(ROOT, "orphan"), Kind::File),
        Change::Remove { at: name(ROOT, "orphan"), directory: false },
        Change::SetXattr { inode: FILE, name: b"user.a".into(), value: b"b".into(), mode: XattrMode::Any },
        publish(),
    ];
    let leave_out = LeaveOut { node: NodeId(2), epoch: Epoch(0), witnesses: vec![NodeId(0)], copies: 1 };
    let first = vec![MetaOperation::Start(SessionKind::Mount), MetaOperation::LeaveOut(leave_out)];
    to_meta(1, [first, ticketed(1, changes)].concat())
}

fn meta_probes(session: u64) -> Vec<MetaRequest> {
    let queries = [
        Query::Lookup(name(ROOT, "file")),
        Query::ReadLink(SYMLINK),
        Query::ReadDirectory { directory: ROOT, after: 0, limit: 9 },
        Query::ListXattrs(FILE),
        Query::Inodes { after: ObjectId(0), limit: 9 },
    ];
    let changes = vec![
        Change::OpenForWriting(HOLD, Claim::Any),
        publish(),
        Change::Extend(Extension {
            inode: FILE,
            size: 9,
            gained_blocks: 1,
            modified: None,
            written: Default::default(),
            last: true,
            is_incomplete: true,
        }),
        Change::RaiseLockSession(FILE, Default::default()),
        Change::Control(DIRECTORY),
        Change::ReserveInodes,
        Change::ReleaseControl(vec![DIRECTORY]),
        Change::SetLayout { directory: DIRECTORY, layout: layout("raid1", NODES).spec() },
        Change::SetXattr { inode: DIRECTORY, name: DEFAULT_ACL.into(), value: acl(), mode: XattrMode::Any },
        create(name(DIRECTORY, "new"), Kind::File),
        create(name(ROOT, "moved"), Kind::Directory),
        Change::Rename { from: name(ROOT, "moved"), to: name(DIRECTORY, "moved"), mode: RenameMode::Replace },
        Change::Remove { at: name(DIRECTORY, "moved"), directory: true },
        Change::Link { inode: SYMLINK, at: name(ROOT, "link") },
        Change::Remove { at: name(ROOT, "file"), directory: false },
        Change::Close(vec![HOLD]),
    ];
    let lock = FileLock { inode: FILE, owner: 1, pid: 1, first: 2, last: 9, kind: LockKind::Shared };
    let deferred = Deferred {
        time: Time::default(),
        subject: ROOT,
        takes_control: false,
        change: Change::SetAttributes(ROOT, AttributeChanges::default()),
    };
    let first = vec![
        MetaOperation::Start(SessionKind::Tool),
        MetaOperation::Redeclare { open: vec![HOLD], locks: vec![lock], last: true },
        MetaOperation::Watch { epoch: Epoch(0), mounts: 0 },
        MetaOperation::Overview,
        MetaOperation::Check { repair: true },
    ];
    let last = vec![
        MetaOperation::Replace { node: NodeId(1), force: true },
        MetaOperation::Discard(vec![FILE]),
        MetaOperation::AddNode("new:1".into()),
        MetaOperation::SetAddress(NodeId(3), "other:1".into()),
        MetaOperation::SetDuty(NodeId(0), Duty::Draining),
        MetaOperation::Revoke(vec![Serial(9)]),
        MetaOperation::NoteDamage(vec![Inspection {
            file: FILE,
            checked: Some(Rows::new(0, 9)),
            damage: Some(Damage { rows: Rows::new(1, 2), depth: 1, slots: 2, is_beyond_repair: false }),
        }]),
        MetaOperation::ListDamage(ObjectId(0)),
        MetaOperation::NoteScrub,
        MetaOperation::Maintain(vec![NodeId(1)], std::time::Duration::from_secs(9)),
        MetaOperation::SetRacks([("other".into(), "rack".into())].into()),
        MetaOperation::SetFloor(1),
        MetaOperation::Lock(
            FileLock { first: 4, kind: LockKind::Exclusive, ..lock },
            LockOperation::Set { sequence: 1 },
        ),
        MetaOperation::Batch(1, vec![deferred]),
        MetaOperation::StopCaching(vec![(FILE, 1)]),
        MetaOperation::RecallBelow(FILE, 128),
        MetaOperation::End(SessionId(session)),
        MetaOperation::AcknowledgeEnd(SessionId(session)),
    ];
    to_meta(session, [first, queries.map(MetaOperation::Query).into(), ticketed(20, changes), last].concat())
}

fn meta_requests() -> Vec<MetaRequest> {
    [meta_fillers(), meta_probes(1)].concat()
}

pub fn filling_the_metadata() -> Vec<u8> {
    script(&meta_fillers())
}

pub fn probing_the_metadata() -> Vec<u8> {
    script(&meta_probes(1))
}

/// A restore ends every session, so these run under the one that they start.
pub fn probing_a_restore() -> Vec<u8> {
    // A restore skips this many sessions.
    script(&meta_probes(2 + (1 << 20)))
}

// The inputs of the checks.

pub fn frame_lengths() -> Vec<Vec<u8>> {
    [[9_u32, 0], [4 << 20, 1 << 20]].map(|lengths| lengths.map(u32::to_le_bytes).concat()).into()
}

pub fn frames(messages: impl IntoIterator<Item = impl Message>) -> Vec<Vec<u8>> {
    messages.into_iter().map(|message| after_byte(0, encode(&message))).collect()
}

pub fn node_request_frames() -> Vec<Vec<u8>> {
    frames(node_requests())
}

pub fn node_reply_frames() -> Vec<Vec<u8>> {
    let (replies, _) = services::node_replies(&NEW_NODE.copy(), &script(&node_requests())).unwrap();
    frames(replies.into_iter().flatten())
}

pub fn meta_request_frames() -> Vec<Vec<u8>> {
    frames(meta_requests())
}

pub fn meta_reply_frames() -> Vec<Vec<u8>> {
    let replies = services::meta_replies(&NEW_META.copy(), &script(&meta_requests())).unwrap();
    frames(replies.into_iter().flatten().chain([Err(MetaError::Invalid("reason".into()))]))
}

pub fn stripe_replies() -> Vec<Vec<u8>> {
    let written = timestamp(1, 1);
    let reply = |stamps: usize| {
        let runs = [
            blocks(Rows::new(4, 5), vec![written; stamps]),
            Run { rows: Rows::new(5, 6), content: Content::Hole },
        ];
        let versions = runs
            .map(|run| Version {
                run,
                written,
                linkage: Some(Linkage::default()),
                outdated_by: None,
                logged: None,
                stands_in_for: None,
            })
            .into();
        encode(&NodeReply {
            credit_bytes: 0,
            slow_nodes: vec![(NodeId(1), 3)],
            newest_nanos: 1,
            log_share: 9,
            is_roomy: true,
            result: Ok(Answer::Versions { versions, held_rows: 1, redirects: Vec::new() }),
        })
    };
    let stripe = |(text, nodes, absent): (&str, usize, usize)| {
        let layout = layout(text, nodes);
        let replies = (0..layout.positions()).map(|position| match position {
            _ if position < absent => Bytes::new(),
            _ if position < layout.data_units() => reply(1),
            _ => reply(layout.data_units()),
        });
        after_byte(SEALED, join([encode(&layout.spec())].into_iter().chain(replies)))
    };
    [("raid1", 2, 0), ("raid5", 4, 0), ("raid5", 3, 1), ("raid6", 4, 2)].map(stripe).into()
}

pub fn node_scripts() -> Vec<Vec<u8>> {
    vec![script(&node_requests())]
}

pub fn meta_scripts() -> Vec<Vec<u8>> {
    vec![script(&meta_requests())]
}

pub fn labels() -> Vec<Vec<u8>> {
    [RAW, SEALED].map(|sealing| after_byte(sealing, stores::right_label())).into()
}

pub fn journals() -> Vec<Vec<u8>> {
    let records = [1_u64, 2, 3].map(|sequence| {
        let body = encode(&vec![(vec![b'k', sequence as u8], Some(vec![1_u8, 2])), (vec![b'k', 1], None)]);
        [&[0, sequence, sequence - 1].map(u64::to_le_bytes).concat(), &body[..]].concat()
    });
    let whole: Vec<u8> = records.iter().flat_map(|fields| stores::journal_record(fields)).collect();
    vec![after_byte(RAW, whole), after_byte(SEALED, join(records))]
}

/// These flip no bits. Most changes to them do.
pub fn index_damage() -> Vec<Vec<u8>> {
    vec![[9, 0, 0, 0, 64, 0, 0, 0].into(), [0, 9, 0, 0, 0, 0, 9, 0].into()]
}

fn meta_entries() -> Vec<Entry> {
    volumes::entries(&USED_META.copy(), META_STORE).unwrap()
}

pub fn node_records() -> Vec<Vec<u8>> {
    volumes::entries(&USED_NODE.copy(), NODE_STORE).unwrap().into_iter().map(join).collect()
}

pub fn namespace_records() -> Vec<Vec<u8>> {
    meta_entries().into_iter().filter(|[key, _]| key != CLUSTER_KEY).map(join).collect()
}

pub fn cluster_records() -> Vec<Vec<u8>> {
    meta_entries().into_iter().filter(|[key, _]| key == CLUSTER_KEY).map(|[_, value]| value).collect()
}

pub fn backup_pages() -> Vec<Vec<u8>> {
    let bodies = [encode(&meta_entries()), encode(&Vec::<Entry>::new())];
    let whole: Vec<u8> = bodies.iter().flat_map(|body| backups::page(body)).collect();
    vec![after_byte(SEALED, join(bodies)), after_byte(RAW, whole)]
}

pub fn backup_seals() -> Vec<Vec<u8>> {
    [RAW, SEALED].map(|sealing| after_byte(sealing, encode(&(BACKUP, BACKUP_BODY.len() as u64)))).into()
}

pub fn etcd_records() -> Vec<Vec<u8>> {
    let changes =
        [(1, Some(vec![1, 2])), (2, None)].map(|(number, value)| (Key::table(b'i').number(number), value));
    let record = Record { first: 1, changes: changes.into(), ..Record::default() };
    vec![after_byte(RAW, record.sealed()), after_byte(SEALED, encode(&record))]
}

pub fn layout_specs() -> Vec<Vec<u8>> {
    let texts = ["raid0", "raid1", "raid4", "raid5", "raid6", "rs:3+3", "chained", "interleaved"];
    texts.map(|text| encode(&layout(text, 6).spec()).into()).into()
}

/// The keys are new each time, so a failure is replayed from the input that it prints.
pub fn credentials() -> Vec<Vec<u8>> {
    let folder = tempfile::tempdir().unwrap();
    let authority = stripefs_wire::authority::Authority::create(folder.path(), CLUSTER).unwrap();
    authority.issue(folder.path(), &[Identity::Client], "test").unwrap();
    vec![join(settings::CREDENTIAL_FILES.map(|name| std::fs::read(folder.path().join(name)).unwrap()))]
}

pub fn cluster_configs() -> Vec<Vec<u8>> {
    // A configuration draws its id from this generator.
    fastrand::seed(0);
    let mut config = Config::local(6, layout("rs:3+2", 6), 20_000).unwrap();
    (config.capacity, config.disk) = (Some(1 << 30), "hdd,bandwidth=1.5m/s,seek=8ms".into());
    config.meta = Some("etcd://a,[::1]:7".parse().unwrap());
    vec![config.text().into()]
}
