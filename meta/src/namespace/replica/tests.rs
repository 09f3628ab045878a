use std::sync::Arc;

use stripefs_kv::Records;
use stripefs_kv::disk::SimulatedVolume;
use stripefs_layout::Layout;
use stripefs_wire::meta::{Change, Hold, Kind, Name, NewInode, Progress, ROOT, SessionKind, Time};
use stripefs_wire::sharing::{self, Right};
use stripefs_wire::sites::{Charter, Claim, Edition, Entry, Report, SiteSet};
use stripefs_wire::{Ballot, ClusterId, ObjectId, SessionId, SiteId};
use tokio::time::Instant;

use super::state::index_debt;
use crate::memory::Memory;
use crate::namespace::Namespace;
use crate::records::Outcome;
use crate::sites::Debt;
use crate::{Cluster, Engine, RedbEngine, SiteSettings};

fn edition(number: u64, size: u64) -> Edition {
    Edition { number, size, site: SiteId(1), entry: number }
}

fn set(sites: &[u8]) -> SiteSet {
    sites.iter().copied().map(SiteId).collect()
}

fn reindex(namespace: &mut Namespace, file: ObjectId) {
    index_debt(&namespace.inodes, namespace.memory.sites.as_deref_mut().unwrap(), file).unwrap();
}

/// Runs `test` as the healer of a site that has all of a file of 9,000 bytes.
fn with_replica(test: impl FnOnce(&mut Namespace, ObjectId)) {
    let volume = SimulatedVolume::new(0);
    RedbEngine::create(&volume, ClusterId(1), 1 << 16, 0).unwrap();
    let engine = RedbEngine::open(Arc::new(volume), ClusterId(1), 1 << 16).unwrap();
    let (mut cluster, layout) = (Cluster::default(), Layout::parse("raid0", 1, 4096).unwrap());
    cluster.set_addresses(&["node".into()]);
    cluster.add_layout(layout).unwrap();
    let (mut txn, mut memory, session) = (engine.begin().unwrap(), Memory::default(), SessionId(1));
    memory.sessions.add(session, SessionKind::Healer, true);
    let mut namespace = Namespace::new(&mut *txn, &mut memory, &cluster, Time::default());
    namespace.session = session;

    namespace.creation().make_root(0, 0, layout.spec()).unwrap();
    let charter = Charter { count: 3, ..Charter::default() };
    namespace.membership().become_site(&SiteSettings { charter, ..SiteSettings::default() }).unwrap();
    namespace.sites_mut().unwrap().standing.settings.charter = charter;
    namespace.membership().found().unwrap();

    let (at, new) = (Name { directory: ROOT, name: "a".into() }, NewInode::plain(Kind::File, 0o644, (0, 0)));
    let Ok(Outcome::Touched(made)) = namespace.change(Change::Create { at, new, open: None }) else {
        panic!()
    };
    let file = made[0].inode;
    namespace.editions().take_edition(file, edition(1, 9000), None).unwrap();
    let fill = namespace.contents().unwrap().begin_fill(file, 100).unwrap().unwrap();
    namespace.contents().unwrap().end_fill(&fill, &fill.blocks).unwrap();
    test(&mut namespace, file);
}

#[test]
fn a_healer_that_holds_a_file_while_another_site_resizes_it_keeps_the_new_size() {
    for (size, healer_dies) in [(5, false), (5, true), (20_000, false), (20_000, true)] {
        with_replica(|namespace, inode| {
            let opened = namespace
                .writing()
                .open_for_writing(Hold { inode, token: 1 }, sharing::Claim::IfIdle)
                .unwrap();
            namespace.editions().take_edition(inode, edition(2, size), None).unwrap();
            let claim = Claim { id: 1, stamp: 0, is_optional: false, targets: vec![(inode, Right::Write)] };
            namespace.site_log().unwrap().take_in_claim(SiteId(0), claim, 2).unwrap();
            if healer_dies {
                namespace.departures().take_from_writers(inode, |_| true).unwrap();
            } else {
                namespace.writing().publish(vec![Progress::unchanged(&opened)]).unwrap();
            }
            assert_eq!(namespace.inodes.attributes(inode).unwrap().size, size);
            assert_eq!(namespace.inodes.edition(inode).unwrap().size, size);
        });
    }
}

#[test]
fn a_repair_leaves_a_doubt_and_ranks_its_copy_last() {
    with_replica(|namespace, inode| {
        namespace.inodes.txn.save(crate::keys::of(crate::keys::DOUBT, inode), &());
        namespace.editions().write_off(inode, 4096).unwrap();
        reindex(namespace, inode);
        assert_eq!(namespace.inodes.debt(inode).unwrap().whole, Edition { size: 4096, ..Edition::default() });
        assert!(namespace.sites().unwrap().debts.doubted.contains(&inode));
        assert_eq!(namespace.inodes.attributes(inode).unwrap().size, 9000);
    });
}

#[test]
fn a_store_younger_than_what_it_lacks_lets_only_a_whole_copy_win_while_a_site_is_away() {
    with_replica(|namespace, inode| {
        namespace.editions().take_edition(inode, edition(5, 9000), None).unwrap();
        namespace.inodes.txn.save(crate::keys::of(crate::keys::DOUBT, inode), &());
        reindex(namespace, inode);
        let mut holding = |first_promise, members| {
            let record = &mut namespace.sites_mut().unwrap().standing.record;
            (record.first_promise, record.view.members) = (Some(Ballot(first_promise)), set(members));
            namespace.contents().unwrap().holding(inode).unwrap().unwrap()
        };
        let rank_with_all_of = |number| Debt::none(edition(number, 9000)).rank(5, false);
        assert_eq!([holding(0, &[0, 1]), holding(8, &[0, 1, 2])], [rank_with_all_of(1); 2]);
        assert!((rank_with_all_of(4) + 1..rank_with_all_of(5)).contains(&holding(8, &[0, 1])));
    });
}

#[test]
fn only_an_outsider_drops_entries_past_its_limit_that_an_unheard_member_may_lack() {
    for (members, drops) in [(set(&[0, 1, 2]), false), (set(&[1, 2]), true)] {
        with_replica(|namespace, _| {
            let (site, now) = (SiteId(1), Instant::now());
            namespace
                .site_log()
                .unwrap()
                .append(Entry { site, number: 1, previous: 0, updates: Vec::new() })
                .unwrap();
            let standing = &mut namespace.sites_mut().unwrap().standing;
            let acknowledged = standing.position.applied;
            (standing.record.view.members, standing.durable) = (members, acknowledged);
            let report = Report { acknowledged, hears: set(&[0, 2]), is_active: true, ..Report::default() };
            standing.hear(site, (1, 1), report, now);
            (standing.answered[site], standing.compared) = (Some(now), set(&[1, 2]));
            let dropped = [1 << 20, 0].map(|limit| {
                namespace.sites_mut().unwrap().standing.settings.log_bytes = limit;
                namespace.site_log().unwrap().trim_log().unwrap()
            });
            assert_eq!(dropped, [false, drops]);
        });
    }
}
