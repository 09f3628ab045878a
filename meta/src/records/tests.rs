//! The stored bytes. A failure here means that existing stores would be misread.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use stripefs_kv::{Decode, Encode, Key};
use stripefs_wire::block::Rows;
use stripefs_wire::health::Damage;
use stripefs_wire::map::{
    Bypass, ClusterMap, Duty, LayoutSpec, Move, NodeEntry, NodeState, Placement, Policy,
};
use stripefs_wire::marks::{Mark, StartOver};
use stripefs_wire::masking::Masking;
use stripefs_wire::meta::{Attributes, Kind, MetaError, SessionKind, Time};
use stripefs_wire::node::LockSession;
use stripefs_wire::sharing::Right;
use stripefs_wire::sites::{ActiveView, Claim, Cut, Edition, Entry, Spans, Update, Vector};
use stripefs_wire::{Ballot, Boot, Epoch, GroupId, NodeId, ObjectId, Serial, SessionId, SiteId};

use super::format::Format2;
use super::{
    Batches, Binding, Counters, Inode, Outcome, ScrubRecord, TicketRow, Unchecked, Writers, decode, encode,
};
use crate::cluster::{Cluster, Standing, StoreFacts};
use crate::sites::{Debt, Position, Record};

const LAYOUT: LayoutSpec =
    LayoutSpec { scheme: 135, data_units: 130, check_units: 129, width: 300, unit_rows: 256 };

#[track_caller]
fn pin<T: Encode<Format2> + Decode<Format2>>(record: T, expected: &str) {
    pin_extended(record, expected, &[]);
}

/// The record may also end any of `added_bytes` early, where an added field begins.
#[track_caller]
fn pin_extended<T: Encode<Format2> + Decode<Format2>>(record: T, expected: &str, added_bytes: &[usize]) {
    let bytes = encode(&record);
    assert_eq!(String::from_iter(bytes.iter().map(|byte| format!("{byte:02x}"))), expected);
    assert_eq!(encode(&decode::<T>(&bytes).unwrap()), bytes);
    assert!(
        (0..bytes.len())
            .all(|length| decode::<T>(&bytes[..length]).is_ok()
                == added_bytes.contains(&(bytes.len() - length)))
    );
}

fn attributes() -> Attributes {
    let time = |seconds, nanos| Time { seconds, nanos };
    Attributes {
        inode: ObjectId(1000),
        kind: Kind::Symlink,
        permissions: 0o644,
        links: 3,
        uid: 1001,
        gid: 1002,
        device: 4,
        size: 1 << 40,
        blocks: 5,
        accessed: time(-6, 7),
        modified: time(8, 9),
        changed: time(10, 11),
        created: time(1_700_000_000, 999_999_999),
        revision: 12,
        content_revision: 13,
        xattr_bytes: 14,
        placement: Some(Placement { layout: LAYOUT, group: GroupId(15) }),
        parent: Some(ObjectId(16)),
        lock_session: LockSession { shared: 17, exclusive: 18 },
        sharers: 19,
        is_abandoned: true,
        may_cache: false,
    }
}

fn edition(number: u64) -> Edition {
    Edition { number, size: 90_000, site: SiteId(2), entry: 300 + number }
}

fn claim() -> Claim {
    let rights = [Right::Cache, Right::Share, Right::Write, Right::Shallow, Right::Deep];
    Claim { id: 200, stamp: 7, is_optional: true, targets: (10..).map(ObjectId).zip(rights).collect() }
}

fn spans() -> Spans {
    vec![Rows::new(1, 3), Rows::new(8, 200)].into()
}

fn vector(first: u64) -> Vector {
    let mut vector = Vector::default();
    (0..8).for_each(|site| vector[SiteId(site)] = first + u64::from(site));
    vector
}

#[test]
fn the_namespace_keeps_its_bytes() {
    use Kind::*;
    pin(
        Inode { attributes: attributes(), last_cursor: 20 },
        "e80702a40303e907ea0704808080808020050b071009140b80c49fd50cff93ebdc030c0d0e01878281ac0280020f0110\
         111213010014",
    );
    pin(vec![File, Directory, Symlink, Fifo, Socket, CharacterDevice, BlockDevice], "0700010203040506");
    pin(Binding { inode: ObjectId(1000), cursor: 3 }, "e80703");
    pin((ObjectId(1000), b"n\xffme".to_vec()), "e807046eff6d65");
    pin(Writers::One { session: SessionId(200), durable_size: 4096 }, "00c8018020");
    pin(Writers::Several([SessionId(1), SessionId(200)].into()), "010201c801");
    pin(
        Batches { unused_numbers: ObjectId(5)..ObjectId(500), count: 2, touched: vec![attributes()] },
        "05f4030201e80702a40303e907ea0704808080808020050b071009140b80c49fd50cff93ebdc030c0d0e01878281ac02\
         80020f01101112130100",
    );
    pin(
        Counters { next_inode: 200, inode_limit: 300, inodes: 3, last_session: 4, last_garbage: 5 },
        "c801ac02030405",
    );
    pin(ObjectId(5)..ObjectId(500), "05f403");
    pin(SessionId(200), "c801");
    pin((), "");
    pin(vec![SessionKind::Mount, SessionKind::Tool, SessionKind::Healer, SessionKind::Library], "0400010203");
    pin(vec![(Key::table(b'i').number(1), vec![200_u8, 2])], "010969000000000000000102c802");
}

#[test]
fn tickets_keep_their_bytes() {
    use MetaError::*;
    pin::<TicketRow>(
        (200, Ok(Outcome::Touched(vec![attributes()]))),
        "c801000501e80702a40303e907ea0704808080808020050b071009140b80c49fd50cff93ebdc030c0d0e01878281ac02\
         80020f01101112130100",
    );
    pin::<TicketRow>((1, Ok(Outcome::Control(Right::Deep))), "01000604");
    pin::<TicketRow>((2, Ok(Outcome::Numbers(ObjectId(5)..ObjectId(500)))), "02000705f403");
    pin::<TicketRow>((3, Ok(Outcome::Refused(vec![0, 255]))), "03000a0200ff");
    pin::<TicketRow>((0, Ok(Outcome::Lapsed)), "000000");
    pin::<TicketRow>((4, Err(Exists)), "040102");
    let errors = vec![
        NotFound,
        Gone,
        Exists,
        NotDirectory,
        IsDirectory,
        NotEmpty,
        NameTooLong,
        TooManyLinks,
        NoXattr,
        XattrsFull,
        TooFewNodes { needed: 300, present: 2 },
        Busy,
        Expired,
        Forbidden,
        Invalid("a".into()),
        Storage("b".into()),
        Contended,
        Deadlock,
        TooManyLocks,
        InTransit,
        CutOff,
        NoMajority,
        SiteAway(SiteId(200)),
        OldMap,
        Shortened,
        NotForwarded,
        SiteBehind,
        NoVote,
        Incomplete,
    ];
    pin(errors, "1d000102030405060708090aac02020b0c0d0e01610f016210111213141516c81718191a1b1c");
}

#[test]
fn the_cluster_keeps_its_bytes() {
    let node = NodeEntry {
        address: "host:1".into(),
        duty: Duty::Draining,
        state: NodeState::CatchingUp,
        boot: Boot(200),
        since: Epoch(3),
        bypass: Some(Bypass { since: Epoch(4), min_spare: 205 }),
    };
    let map = ClusterMap {
        epoch: Epoch(300),
        nodes: vec![node],
        groups: vec![vec![NodeId(6), NodeId(700)], vec![]],
        policy: Policy {
            masking: Masking::Full,
            min_spare: 208,
            rebuild_after: Some(Duration::new(600, 9)),
            ..Policy::default()
        },
        lapses: 10,
        moves: vec![Move { group: GroupId(11), slot: 312, from: NodeId(13), to: NodeId(14) }],
        are_moves_closing: true,
        revoked: vec![Serial(u64::MAX)],
        roster_version: Epoch(15),
    };
    let witnesses = BTreeMap::from([(vec![NodeId(16), NodeId(17)], 218)]);
    let cluster = Cluster {
        map,
        standings: vec![Standing { witnesses, joined: Epoch(19), marked_through: Some(ObjectId(20)) }],
        stores: vec![StoreFacts { size_bytes: 1 << 30, has_strays: true }],
        layouts: BTreeSet::from([LAYOUT]),
        start_overs: BTreeMap::from([(NodeId(23), StartOver { boot: Boot(24), is_trusted: true })]),
        racks: BTreeMap::from([("a".into(), "b".into())]),
        maintenance: BTreeMap::from([(NodeId(25), Time { seconds: 1, nanos: 3 })]),
        floor: 2,
        slow_nodes: BTreeSet::from([NodeId(21)]),
        given_up: BTreeSet::from([NodeId(22)]),
    };
    let (bytes, Cluster { map, standings, stores, layouts, .. }) = (encode(&cluster), cluster.clone());
    let in_format_1 = Cluster { map, standings, stores, layouts, ..Cluster::default() };
    assert_eq!(decode::<Cluster>(&bytes[..bytes.len() - 14]).unwrap(), in_format_1);
    pin(Damage { rows: Rows::new(1, 300), depth: 2, slots: 5, is_beyond_repair: true }, "01ac02020501");
    let since = Time { seconds: 1, nanos: 3 };
    pin(ScrubRecord { since, has_ever_ended: false, cursor: Some((ObjectId(4), 5)) }, "020300010405");
    pin(
        Unchecked {
            writer: 1,
            content_revision: 2,
            size: 300,
            durable_size: 4,
            is_dense: true,
            was_open: false,
        },
        "0102ac02040100",
    );
    pin(Mark { start: 1, id: 300, changes: 2 }, "01ac0202");
    pin_extended(
        cluster,
        "ac020106686f73743a310102c801030104cd020206bc050002d001d804090a010bb8020d0e0101ffffffffffffffffff\
         010f0101021011da1301140180808080040101878281ac0280020117180101016101620119020302",
        &[14, 10, 5, 1],
    );
    pin(vec![Duty::Serving, Duty::Draining, Duty::Retired], "03000102");
    pin(vec![NodeState::Down, NodeState::Joining, NodeState::CatchingUp, NodeState::Up], "0400010203");
    pin(vec![Masking::Off, Masking::Cache, Masking::Full, Masking::Paper], "0400010203");
}

#[test]
fn a_site_keeps_its_bytes() {
    let members = [0, 2, 7].map(SiteId).into_iter().collect();
    let mut view = ActiveView { ballot: Ballot(200), members, floor: vector(10), ..ActiveView::default() };
    view.cuts[SiteId(1)] = Cut { at: 20, next: 1 << 36 };
    let record = Record {
        set: 300,
        site: SiteId(2),
        starts: 3,
        is_whole: true,
        needs_dismissal: false,
        may_be_overwritten: false,
        garbage_mark: 4,
        promised: Ballot(5),
        first_promise: Some(Ballot(6)),
        accepted: ActiveView { ballot: Ballot(7), ..ActiveView::default() },
        view,
        last_membership: Ballot(8),
    };
    pin(
        record,
        "ac020203010000040501060700000000000000000000000000000000000000000000000000c801850a0b0c0d0e0f1011\
         00001480808080800200000000000000000000000008",
    );
    pin(
        Record { needs_dismissal: true, ..Record::default() },
        "000000000100000000000000000000000000000000000000000000000000000000000000000000000000000000000000\
         0000000000000000000000000000",
    );
    pin(
        Position { applied: vector(10), order: 200, log_bytes: 2, last_claim: 3, highest_inodes: vector(20) },
        "0a0b0c0d0e0f1011c80102031415161718191a1b",
    );
    let updates = vec![
        Update::Set { key: vec![b'x', 200], value: Some(vec![1]) },
        Update::Set { key: vec![b'e'], value: None },
        Update::Inode { attributes: attributes(), last_cursor: 20 },
        Update::Unlinked(ObjectId(1000)),
        Update::Content { inode: ObjectId(1001), edition: edition(1), blocks: spans() },
        Update::Claim(claim()),
        Update::Release(200),
        Update::Dismissed,
    ];
    pin(
        (500_u64, Entry { site: SiteId(2), number: 301, previous: 300, updates }),
        "f40302ad02ac0208000278c80101010001650001e80702a40303e907ea0704808080808020050b071009140b80c49fd5\
         0cff93ebdc030c0d0e01878281ac0280020f011011121301001402e80703e9070190bf0502ad0202010308c80104c801\
         0701050a000b010c020d030e0405c80106",
    );
    pin((claim(), 301_u64), "c8010701050a000b010c020d030e04ad02");
    pin(edition(1), "0190bf0502ad02");
    let mut debt = Debt::none(edition(1));
    debt.add(edition(3), spans());
    pin(debt, "0190bf0502ad02010390bf0502af020102af020201030816");
}
