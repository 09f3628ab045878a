//! The requests to the metadata service that have a reply, each with the type of that.
//! Any other [`MetaOperation`] is a call whose reply is `()`.

use std::ops::Range;

use crate::call::calls;
use crate::health::{DamagePage, Problem};
use crate::meta::MetaAnswer::{self, *};
use crate::meta::{self, Change, DirectoryEntry, Hold, MetaOperation as Operation, Name, Query, SessionKind};
use crate::sharing::{Claim, Deferred, FileLock, HeldLock, LockOperation, Recall, Right};
use crate::sites::{SitesOperation, Target};
use crate::{Call, Epoch, NodeId, ObjectId, SessionId, SiteId};

pub type MetaCall<Reply> = Call<Operation, MetaAnswer, Reply>;
/// It needs a ticket to become a [`MetaCall`].
pub type ChangeCall<Reply> = Call<Change, MetaAnswer, Reply>;

impl From<Operation> for MetaCall<()> {
    fn from(operation: Operation) -> Self {
        Self::new(operation, |_| Some(()))
    }
}

calls! { MetaCall:
    start(kind: SessionKind) -> SessionId = Operation::Start(kind), Session(id) => id;
    overview() -> meta::Overview = Operation::Overview, Overview(overview) => *overview;
    inspect_engine() -> Vec<Problem> = Operation::InspectEngine, EngineProblems(problems) => problems;
    watch(epoch: Epoch, mounts: u32) -> meta::View = Operation::Watch { epoch, mounts }, View(view) => view;
    await_recalls(after: u64) -> Vec<Recall> = Operation::AwaitRecalls { after }, Recalls(recalls) => recalls;
    /// Replies with a lock that is in the way.
    lock(lock: FileLock, operation: LockOperation) -> Option<HeldLock> =
        Operation::Lock(lock, operation), Lock(conflict) => conflict;
    /// Replies with the inodes that changed, and the places of the changes that were refused.
    batch(sequence: u64, changes: Vec<Deferred>) -> (Vec<meta::Attributes>, Vec<u8>) =
        Operation::Batch(sequence, changes), Applied { touched, refused } => (touched, refused);

    lookup(at: Name) -> meta::Attributes = Operation::Query(Query::Lookup(at)), Attributes(found) => found;
    attributes(inode: ObjectId) -> meta::Attributes =
        Operation::Query(Query::Attributes(inode)), Attributes(found) => found;
    placement(inode: ObjectId) -> meta::Attributes =
        Operation::Query(Query::Placement(inode)), Attributes(found) => found;
    open(hold: Hold) -> meta::Attributes = Operation::Query(Query::Open(hold)), Attributes(found) => found;
    inodes(after: ObjectId, limit: u32) -> Vec<meta::Attributes> =
        Operation::Query(Query::Inodes { after, limit }), Touched(page) => page;
    peek(inodes: Vec<ObjectId>) -> Vec<meta::Attributes> =
        Operation::Query(Query::Peek(inodes)), Touched(found) => found;
    read_link(inode: ObjectId) -> Vec<u8> = Operation::Query(Query::ReadLink(inode)), Bytes(target) => target;
    /// Replies with the directory's parent, and a page of its entries.
    read_directory(directory: ObjectId, after: u64, limit: u32) -> (ObjectId, Vec<DirectoryEntry>) =
        Operation::Query(Query::ReadDirectory { directory, after, limit }),
        Entries { parent, entries } => (parent, entries);
    xattr(inode: ObjectId, name: Vec<u8>) -> Vec<u8> =
        Operation::Query(Query::GetXattr { inode, name }), Bytes(value) => value;
    xattr_names(inode: ObjectId) -> Vec<Vec<u8>> = Operation::Query(Query::ListXattrs(inode)), Names(names) => names;

    /// Replies with the problems that were found.
    check(repair: bool) -> Vec<String> = Operation::Check { repair }, Problems(problems) => problems;
    /// Replies with how many nodes have the backup.
    backup() -> u32 = Operation::Backup, Copies(count) => count;
    list_damage(after: ObjectId) -> DamagePage = Operation::ListDamage(after), Damage(page) => page;
    add_node(address: String) -> NodeId = Operation::AddNode(address), Node(node) => node;
    enrol() -> crate::Boot = Operation::Enrol, Boot(boot) => boot;

    /// Replies with nothing if the bytes are on this site's nodes.
    read_elsewhere(inode: ObjectId, range: Range<u64>) -> Option<Vec<u8>> =
        Operation::Sites(SitesOperation::Read(inode, range)), Bytes(bytes) => Some(bytes), Done => None;
    /// Replies with the first things that the site controls, and how many there are.
    release_site(site: SiteId, is_confirmed: bool) -> (Vec<Target>, u64) =
        Operation::Sites(SitesOperation::Release { site, is_confirmed }),
        Controlled(targets, count) => (targets, count);
}

calls! { ChangeCall:
    /// Replies with the inodes that changed.
    change(change: Change) -> Vec<meta::Attributes> = change, Touched(touched) => touched;
    /// For a change that is about one inode. Replies with that, and the others that changed.
    change_one(change: Change) -> (meta::Attributes, Vec<meta::Attributes>) = change, Touched(touched) => {
        let mut touched = touched.into_iter();
        (touched.next()?, touched.collect())
    };
    open_for_writing(hold: Hold, claim: Claim) -> meta::Attributes =
        Change::OpenForWriting(hold, claim), Touched(mut touched) => touched.pop()?;
    create_log() -> meta::Attributes = Change::CreateLog, Touched(mut touched) => touched.pop()?;
    control(directory: ObjectId) -> Right = Change::Control(directory), Control(right) => right;
    reserve_inodes() -> Range<ObjectId> = Change::ReserveInodes, Numbers(numbers) => numbers;
}
