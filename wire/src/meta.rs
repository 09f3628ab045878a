//! Requests to the metadata service, and its replies.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::health::{Census, DamagePage, Inspection, Problem, Upkeep};
use crate::map::{ClusterMap, Duty, LayoutSpec, Placement, Racks};
use crate::marks::Mark;
use crate::node::LockSession;
use crate::sharing::{Claim, Deferred, Extension, FileLock, HeldLock, LockOperation, Recall, Right};
use crate::sites::{Durability, SitesOperation, SitesStatus, Spans, Target};
use crate::{Boot, Epoch, Message, NodeId, ObjectId, Serial, SessionId, SiteId};

pub const ROOT: ObjectId = ObjectId(1);
pub const MAX_NAME_BYTES: usize = 255;
pub const MAX_LINK_TARGET_BYTES: usize = 4095;
pub const ACCESS_ACL: &[u8] = b"system.posix_acl_access";
pub const DEFAULT_ACL: &[u8] = b"system.posix_acl_default";
/// `.` and `..` have the cursors up to this.
pub const LAST_DOT_CURSOR: u64 = 2;
/// The most inodes that one request may name or get back.
pub const MAX_PAGE_ENTRIES: u32 = 1024;
pub const MAX_FILE_BYTES: u64 = 1 << 60;
/// How long a client may act on a cluster map after asking for it. When a machine dies with a node
/// and a mount on it, writes wait this long.
pub const LEASE: Duration = Duration::from_secs(6);
/// How many changes a session may have under way at once.
pub const TICKET_SLOTS: u8 = 64;
/// A ticket in this slot stands for the batch with its sequence number.
pub const BATCH_SLOT: u8 = TICKET_SLOTS;
/// How long after a loss of writes the file is kept from being renamed over another.
pub const INCOMPLETE_LIFE: Duration = Duration::from_secs(600);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MetaRequest {
    pub session: SessionId,
    pub operation: MetaOperation,
    /// The last change in each slot that was acknowledged and may not be durable. If a power loss
    /// has undone one, the service ends the session.
    pub after: Vec<Ticket>,
}

impl MetaRequest {
    pub fn new(session: SessionId, operation: MetaOperation) -> Self {
        Self { session, operation, after: Vec::new() }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum MetaOperation {
    /// Needs no session.
    Start(SessionKind),
    /// Needs no session.
    Overview,
    /// Ends a session: one's own, or as an admin one whose process is gone. For one that has expired,
    /// it gives up the files that were kept in case its client woke.
    End(SessionId),
    /// Renews the lease. The reply is held back a while if the caller's view is current.
    Watch {
        epoch: Epoch,
        mounts: u32,
    },
    /// Tells a restarted service what the session has open and has locked. It has given up its other rights.
    /// A mount also uses it to tell of files that it opened under the right to cache them.
    Redeclare {
        open: Vec<Hold>,
        locks: Vec<FileLock>,
        last: bool,
    },
    /// Marks a node down. Returns once no client can still read from it.
    LeaveOut(LeaveOut),
    /// Asks that writes may leave a slow node out. The request lapses unless it is repeated.
    Bypass(NodeId),
    /// Ends a bypass and refuses another for a while, since the node's blocks are needed.
    EndBypass(NodeId),
    /// Makes every acknowledged change durable.
    Sync,
    /// Returns once the data of deleted files has been freed on the nodes that are up.
    Reclaim,
    Query(Query),
    /// With the caller's time, so that one clock sets all the times that a mount sees.
    Change(Ticket, Time, Change),
    /// A session's batches are numbered from 1.
    Batch(u64, Vec<Deferred>),
    /// The reply is held back a while if there are no recalls with later serials.
    AwaitRecalls {
        after: u64,
    },
    /// Answers recalls of the right to cache, by inode and serial.
    StopCaching(Vec<(ObjectId, u64)>),
    Lock(FileLock, LockOperation),
    /// Checks the namespace. For admins, as are all that follow; they need no session.
    Check {
        repair: bool,
    },
    /// Has the nodes delete those of these objects that no file owns.
    Discard(Vec<ObjectId>),
    /// Copies the metadata onto the nodes.
    Backup,
    /// Starts a node afresh, and rebuilds it from the others.
    /// With `force`, even if it alone knows what another node missed.
    Replace {
        node: NodeId,
        force: bool,
    },
    /// Has a rewound node serve its old blocks as they are.
    Trust(NodeId),
    /// Answers with the node at this address, which is added if there is none.
    AddNode(String),
    SetAddress(NodeId, String),
    SetDuty(NodeId, Duty),
    Revoke(Vec<Serial>),
    /// For a node without a store. Answers with the number to count its starts from, if it is meant to be empty.
    Enrol,
    /// Only `Release` is for admins.
    Sites(SitesOperation),
    /// For any client: it has dropped what it cached in this session, which has ended.
    AcknowledgeEnd(SessionId),
    /// For any client, and needs no session. Only an admin's makes earlier damage forgotten.
    NoteDamage(Vec<Inspection>),
    /// For anyone: what is wrong with the servers that hold the metadata.
    InspectEngine,
    /// For admins, as are the rest: the files above this one that are known to be damaged.
    ListDamage(ObjectId),
    /// Every block has just been checked.
    NoteScrub,
    /// For this long, the nodes are not rebuilt elsewhere when they are down.
    Maintain(Vec<NodeId>, Duration),
    /// A host whose rack has no name is taken out of its rack.
    SetRacks(Racks),
    SetFloor(u8),
    /// For a mount that is emptying the directory. If others have no more than this many rights under it, and
    /// all are to cache, they are recalled at once and not one removal at a time.
    RecallBelow(ObjectId, u32),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum SessionKind {
    Mount,
    Tool,
    /// Lives inside the metadata service, and ends with it.
    Healer,
    /// A program that uses the library. It sees what mounts see, and caches nothing.
    Library,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LeaveOut {
    pub node: NodeId,
    /// The epoch under which the node was found wanting.
    pub epoch: Epoch,
    /// The nodes that will record what it misses; none if no write leaves it out.
    pub witnesses: Vec<NodeId>,
    /// How many of them hold each such record, at least.
    pub copies: u8,
}

/// Lets a change be sent again without being made twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ticket {
    pub slot: u8,
    pub sequence: u64,
}

/// Keeps a file's data while it is open. A later token outlives the close of an earlier one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hold {
    pub inode: ObjectId,
    pub token: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Query {
    Lookup(Name),
    Attributes(ObjectId),
    /// The attributes, of which only those that never change need be current.
    Placement(ObjectId),
    ReadLink(ObjectId),
    /// Entries with cursors above `after`.
    ReadDirectory {
        directory: ObjectId,
        after: u64,
        limit: u32,
    },
    GetXattr {
        inode: ObjectId,
        name: Vec<u8>,
    },
    ListXattrs(ObjectId),
    /// Opens a file for reading.
    Open(Hold),
    /// Inodes above `after`, in order.
    Inodes {
        after: ObjectId,
        limit: u32,
    },
    /// The attributes of those that exist, as last published. It disturbs no writer.
    Peek(Vec<ObjectId>),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Name {
    pub directory: ObjectId,
    pub name: Vec<u8>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Change {
    /// With `open`, the new file is also opened for writing under that token.
    Create {
        at: Name,
        new: NewInode,
        open: Option<u64>,
    },
    CreateUnnamed {
        directory: ObjectId,
        new: NewInode,
        open: u64,
    },
    Link {
        inode: ObjectId,
        at: Name,
    },
    Remove {
        at: Name,
        directory: bool,
    },
    Rename {
        from: Name,
        to: Name,
        mode: RenameMode,
    },
    SetAttributes(ObjectId, AttributeChanges),
    SetXattr {
        inode: ObjectId,
        name: Vec<u8>,
        value: Vec<u8>,
        mode: XattrMode,
    },
    RemoveXattr {
        inode: ObjectId,
        name: Vec<u8>,
    },
    SetLayout {
        directory: ObjectId,
        layout: LayoutSpec,
    },
    /// The session then has the file to itself, unless the answer counts sharers.
    OpenForWriting(Hold, Claim),
    Publish(Vec<Progress>),
    Close(Vec<Hold>),
    Extend(Extension),
    /// Reports the lock session that a node's guard holds.
    RaiseLockSession(ObjectId, LockSession),
    /// Asks for control of a directory.
    Control(ObjectId),
    ReleaseControl(Vec<ObjectId>),
    /// Gives the session numbers for new inodes, in place of any that it had.
    ReserveInodes,
    CreateLog,
    DropLog(ObjectId),
    /// Gives up a right to write that a request without an answer may have got.
    Disclaim(ObjectId),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum RenameMode {
    Replace,
    NoReplace,
    Exchange,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum XattrMode {
    Any,
    Create,
    Replace,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NewInode {
    pub kind: Kind,
    pub permissions: u16,
    /// Taken from the permissions, unless the directory has a default ACL.
    pub umask: u16,
    pub uid: u32,
    pub gid: u32,
    pub device: u32,
    pub link_target: Vec<u8>,
}

impl NewInode {
    pub fn plain(kind: Kind, permissions: u16, (uid, gid): (u32, u32)) -> Self {
        Self { kind, permissions, umask: 0, uid, gid, device: 0, link_target: Vec::new() }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct AttributeChanges {
    pub permissions: Option<u16>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub accessed: Option<Time>,
    pub modified: Option<Time>,
}

/// A writer's account of a file.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Progress {
    pub inode: ObjectId,
    pub size: u64,
    /// The size to fall back to if the writer dies: the data below it is synced.
    pub durable_size: u64,
    pub blocks: u64,
    pub modified: Option<Time>,
    /// When the contents last changed, if they have since the last account.
    pub changed: Option<Time>,
    /// The writer is done with the file.
    pub last: bool,
    /// With `last`: it goes on as a sharer. Nothing is left past the file's end.
    pub then_shares: bool,
    /// For other sites: the blocks that have durably changed since the last account, other than by growth.
    pub overwritten: Spans,
    /// The answer waits until every change so far would survive a power loss.
    pub syncs: bool,
    /// Writes to the file were lost, so it must not be renamed over another.
    pub is_incomplete: bool,
}

impl Progress {
    /// The last account of a writer that has changed nothing.
    pub fn unchanged(&Attributes { inode, size, blocks, .. }: &Attributes) -> Self {
        Self {
            inode,
            size,
            durable_size: size,
            blocks,
            modified: None,
            changed: None,
            last: true,
            then_shares: false,
            overwritten: Spans::default(),
            syncs: false,
            is_incomplete: false,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    File,
    Directory,
    Symlink,
    Fifo,
    Socket,
    CharacterDevice,
    BlockDevice,
}

/// A file time, which may lie before 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Time {
    pub seconds: i64,
    pub nanos: u32,
}

impl Time {
    /// Since 1970, within bounds that leave room to count on from it.
    pub fn micros(self) -> u64 {
        self.seconds.clamp(0, 1 << 40) as u64 * 1_000_000 + u64::from(self.nanos / 1000)
    }

    /// Zero if `earlier` is not.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_micros(self.micros().saturating_sub(earlier.micros()))
    }

    pub fn now(clock: &dyn crate::Clock) -> Self {
        let nanos = clock.unix_nanos();
        Self { seconds: (nanos / 1_000_000_000) as i64, nanos: (nanos % 1_000_000_000) as u32 }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attributes {
    pub inode: ObjectId,
    pub kind: Kind,
    pub permissions: u16,
    pub links: u32,
    pub uid: u32,
    pub gid: u32,
    pub device: u32,
    pub size: u64,
    /// Data blocks that are not holes.
    pub blocks: u64,
    pub accessed: Time,
    pub modified: Time,
    pub changed: Time,
    pub created: Time,
    /// Rises with every change, so that a late reply is known for one.
    pub revision: u64,
    /// Rises when the contents change.
    pub content_revision: u64,
    /// The bytes that extended attributes take, names included.
    pub xattr_bytes: u32,
    /// A file's placement, or the layout that a directory hands down (its group is unused).
    pub placement: Option<Placement>,
    /// The directory that names it, unless none does or it has ever had a second name.
    pub parent: Option<ObjectId>,
    /// What requests for a file's blocks tell the nodes' guards.
    pub lock_session: LockSession,
    /// How many sessions are writing it side by side.
    pub sharers: u16,
    /// A writer has died, and may have requests on their way.
    pub is_abandoned: bool,
    /// This answer grants the right to cache the inode. Never stored as true.
    pub may_cache: bool,
}

impl Attributes {
    /// An inode as it is made in `directory`. A file has yet to be given its group.
    pub fn new(inode: ObjectId, new: &NewInode, directory: Option<&Self>, now: Time) -> Self {
        const SET_GROUP_ID: u16 = 0o2000;
        let group_giver = directory.filter(|directory| directory.permissions & SET_GROUP_ID != 0);
        let inherited = if group_giver.is_some() && new.kind == Kind::Directory { SET_GROUP_ID } else { 0 };
        Self {
            inode,
            kind: new.kind,
            permissions: new.permissions & !new.umask & 0o7777 | inherited,
            links: if new.kind == Kind::Directory { 2 } else { 1 },
            uid: new.uid,
            gid: group_giver.map_or(new.gid, |directory| directory.gid),
            device: new.device,
            size: new.link_target.len() as u64,
            blocks: 0,
            accessed: now,
            modified: now,
            changed: now,
            created: now,
            revision: 0,
            content_revision: 0,
            xattr_bytes: 0,
            placement: directory
                .filter(|_| matches!(new.kind, Kind::File | Kind::Directory))
                .and_then(|directory| directory.placement),
            parent: directory.map(|directory| directory.inode),
            lock_session: LockSession::default(),
            sharers: 0,
            is_abandoned: false,
            may_cache: false,
        }
    }

    pub fn apply(&mut self, changes: &AttributeChanges) {
        self.permissions = changes.permissions.unwrap_or(self.permissions) & 0o7777;
        self.uid = changes.uid.unwrap_or(self.uid);
        self.gid = changes.gid.unwrap_or(self.gid);
        self.accessed = changes.accessed.unwrap_or(self.accessed);
        self.modified = changes.modified.unwrap_or(self.modified);
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DirectoryEntry {
    pub name: Vec<u8>,
    /// Fixed for the entry's life, and above 2, which leaves room for `.` and `..`.
    pub cursor: u64,
    pub attributes: Attributes,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct View {
    pub map: ClusterMap,
    pub mounts: u32,
    /// The service has restarted and awaits [`MetaOperation::Redeclare`].
    pub wants_open_files: bool,
    /// Present if the cluster is one of several sites.
    pub sites: Option<Durability>,
    /// The latest that each node has shown.
    pub marks: BTreeMap<NodeId, Mark>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Overview {
    pub map: ClusterMap,
    /// Every layout that a directory has been given.
    pub layouts: Vec<LayoutSpec>,
    pub root_layout: LayoutSpec,
    pub census: Census,
    /// How many nodes a layout must be able to lose for a directory to be given it.
    pub floor: u8,
    pub racks: Racks,
    /// The time that is left of each node's.
    pub maintenance: BTreeMap<NodeId, Duration>,
    pub upkeep: Upkeep,
    pub inodes: u64,
    /// Nodes with new stores that have yet to join.
    pub replaced: Vec<NodeId>,
    /// Nodes whose stores are old copies, and that have yet to start over.
    pub rewound: Vec<NodeId>,
    /// Nodes that cannot join, with the nodes that they are waiting for.
    pub awaiting: Vec<(NodeId, Vec<NodeId>)>,
    /// Slots are being moved, or are about to be.
    pub is_rebalancing: bool,
    /// Why slots that should move cannot.
    pub move_problem: Option<String>,
    /// The host and process that is answering.
    pub server: String,
    pub sites: Option<Box<SitesStatus>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum MetaAnswer {
    Done,
    Session(SessionId),
    View(View),
    Overview(Box<Overview>),
    Attributes(Attributes),
    /// The inodes that a change touched.
    Touched(Vec<Attributes>),
    Control(Right),
    Numbers(std::ops::Range<ObjectId>),
    Recalls(Vec<Recall>),
    Lock(Option<HeldLock>),
    Bytes(Vec<u8>),
    Names(Vec<Vec<u8>>),
    Problems(Vec<String>),
    Copies(u32),
    Entries {
        parent: ObjectId,
        entries: Vec<DirectoryEntry>,
    },
    Node(NodeId),
    Boot(Boot),
    /// The first of them, and how many there are.
    Controlled(Vec<Target>, u64),
    /// The inodes that a batch touched, and the places in it of the changes that were refused.
    Applied {
        touched: Vec<Attributes>,
        refused: Vec<u8>,
    },
    Damage(DamagePage),
    EngineProblems(Vec<Problem>),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum MetaError {
    #[error("no such file or directory")]
    NotFound,
    #[error("the file no longer exists")]
    Gone,
    #[error("the name is taken")]
    Exists,
    #[error("not a directory")]
    NotDirectory,
    #[error("is a directory")]
    IsDirectory,
    #[error("the directory is not empty")]
    NotEmpty,
    #[error("the name is too long")]
    NameTooLong,
    #[error("too many links")]
    TooManyLinks,
    #[error("no such extended attribute")]
    NoXattr,
    #[error("no room for more extended attributes")]
    XattrsFull,
    #[error("the layout needs {needed} nodes and the cluster has {present}")]
    TooFewNodes { needed: u16, present: u16 },
    /// The request was one that does not wait for it.
    #[error("another client or site has the right to it")]
    Busy,
    #[error("the session has expired")]
    Expired,
    #[error("this certificate's role may not do that")]
    Forbidden,
    #[error("{0}")]
    Invalid(String),
    #[error("the metadata store has failed: {0}")]
    Storage(String),
    #[error("another client has not given up its right to the file")]
    Contended,
    #[error("waiting for the lock would never end")]
    Deadlock,
    #[error("too many locks are held")]
    TooManyLocks,
    #[error("data is still on its way between sites")]
    InTransit,
    #[error("this site cannot reach a majority of the sites, and takes no writes")]
    CutOff,
    #[error("a majority of the sites could not be reached")]
    NoMajority,
    #[error("site {0} is needed, and cannot be reached")]
    SiteAway(SiteId),
    #[error("a node has come or gone since the request was made")]
    OldMap,
    #[error("another site has shortened the file")]
    Shortened,
    #[error("no other site is writing the file, so nothing was done")]
    NotForwarded,
    #[error("the site is not up to date")]
    SiteBehind,
    #[error("the site does not vote in that ballot")]
    NoVote,
    #[error("writes to the file were lost, so it cannot take another's place")]
    Incomplete,
    #[error(
        "the metadata is an old copy: node {0} has seen a later state of it; put the right store back, or stop the \
         cluster and run `stripefs restore --force`"
    )]
    Rewound(NodeId),
    #[error("this site is an old copy: site {0} has seen a later state of it; it starts again to catch up")]
    SiteRewound(SiteId),
}

pub type MetaReply = Result<MetaAnswer, MetaError>;

impl Message for MetaRequest {}
impl Message for MetaReply {}
