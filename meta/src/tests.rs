use std::sync::Arc;

use stripefs_kv::disk::SimulatedVolume;
use stripefs_layout::Layout;
use stripefs_wire::marks::Mark;
use stripefs_wire::meta::*;
use stripefs_wire::node::NodeStatus;
use stripefs_wire::sharing::{Claim, Deferred, Right};
use stripefs_wire::{
    Caller, ClusterId, Identity, Message, NodeId, ObjectId, Service, SessionId, SystemClock,
};

use crate::{Engine, Meta, RedbEngine, Restore, Survey, keys};

struct Bench {
    volume: SimulatedVolume,
    meta: Arc<Meta>,
    session: SessionId,
    sequence: u64,
}

fn name(directory: ObjectId, name: &str) -> Name {
    Name { directory, name: name.into() }
}

fn creation(at: Name, kind: Kind) -> Change {
    let new = NewInode::plain(kind, 0o755, (0, 0));
    Change::Create { at, new, open: (kind == Kind::File).then_some(1) }
}

async fn open(volume: &SimulatedVolume) -> Arc<Meta> {
    let engine = RedbEngine::open(Arc::new(volume.clone()), ClusterId(1), 1 << 16).unwrap();
    Meta::open(Box::new(engine), &["node".into()], Default::default(), Arc::new(SystemClock)).await.unwrap()
}

impl Bench {
    async fn new() -> Self {
        let volume = SimulatedVolume::new(0);
        RedbEngine::create(&volume, ClusterId(1), 1 << 16, 0).unwrap();
        let engine = RedbEngine::open(Arc::new(volume.clone()), ClusterId(1), 1 << 16).unwrap();
        let layout = Layout::parse("raid0", 1, 4096).unwrap();
        Meta::format(&engine, &["node".into()], &Default::default(), layout, (0, 0), Time::default())
            .await
            .unwrap();
        drop(engine);
        let mut bench = Self { meta: open(&volume).await, volume, session: SessionId(0), sequence: 0 };
        bench.start_session().await;
        bench
    }

    async fn start_session(&mut self) {
        let Ok(MetaAnswer::Session(session)) = self.send(MetaOperation::Start(SessionKind::Mount)).await
        else {
            panic!()
        };
        self.session = session;
    }

    async fn send(&self, operation: MetaOperation) -> MetaReply {
        self.send_as(Identity::Client, operation).await
    }

    async fn send_as(&self, identity: Identity, operation: MetaOperation) -> MetaReply {
        let request = MetaRequest::new(self.session, operation).to_frame().unwrap();
        let caller = Caller { identity, connection: 0 };
        MetaReply::from_frame(self.meta.clone().handle(caller, request).await.unwrap()).unwrap()
    }

    async fn change(&mut self, change: Change) -> MetaReply {
        self.sequence += 1;
        self.send(MetaOperation::Change(Ticket { slot: 0, sequence: self.sequence }, Time::default(), change))
            .await
    }

    async fn create(&mut self, at: Name, kind: Kind) -> ObjectId {
        let Ok(MetaAnswer::Touched(touched)) = self.change(creation(at, kind)).await else { panic!() };
        touched[0].inode
    }

    async fn size(&self, inode: ObjectId) -> Result<u64, MetaError> {
        let MetaAnswer::Attributes(found) = self.send(MetaOperation::Query(Query::Attributes(inode))).await?
        else {
            panic!()
        };
        Ok(found.size)
    }

    async fn is_garbage(&self, inode: ObjectId) -> bool {
        self.meta.garbage(0, 100).await.unwrap().0.iter().any(|objects| objects.contains(&inode))
    }
}

#[tokio::test(start_paused = true)]
async fn a_change_sent_again_after_a_restart_is_made_once() {
    let mut bench = Bench::new().await;
    let Ok(MetaAnswer::Touched(mut touched)) = bench.change(creation(name(ROOT, "a"), Kind::Directory)).await
    else {
        panic!()
    };
    // The right to cache was the old service's to give.
    touched.iter_mut().for_each(|attributes| assert!(std::mem::take(&mut attributes.may_cache)));
    let first = Ok(MetaAnswer::Touched(touched));
    bench.meta = open(&bench.volume.kill_process()).await;
    bench.sequence -= 1;
    assert_eq!(bench.change(creation(name(ROOT, "a"), Kind::Directory)).await, first);
    assert_eq!(bench.change(creation(name(ROOT, "a"), Kind::Directory)).await, Err(MetaError::Exists));
}

#[tokio::test(start_paused = true)]
async fn a_sync_puts_off_nothing_but_one_file_s_times_and_those_for_less_than_a_second() {
    let mut bench = Bench::new().await;
    let [file, other] =
        [bench.create(name(ROOT, "a"), Kind::File).await, bench.create(name(ROOT, "b"), Kind::File).await];
    let meta = bench.meta.clone();
    tokio::spawn(async move { meta.run_upkeep().await });
    let flushes = async |bench: &mut Bench, inode, size, syncs| {
        let Ok(MetaAnswer::Attributes(found)) =
            bench.send(MetaOperation::Query(Query::Attributes(inode))).await
        else {
            panic!()
        };
        let time = Some(Time { seconds: bench.sequence as i64, nanos: 0 });
        let account = Progress {
            size,
            durable_size: size,
            modified: time,
            changed: time,
            last: false,
            syncs,
            ..Progress::unchanged(&found)
        };
        bench.change(Change::Publish(vec![account])).await.unwrap();
        bench.meta.is_synced()
    };
    assert!(flushes(&mut bench, file, 9, true).await);
    assert!(!flushes(&mut bench, file, 9, true).await && !flushes(&mut bench, file, 9, true).await);
    assert!(flushes(&mut bench, file, 10, true).await);

    bench.create(name(ROOT, "c"), Kind::Directory).await;
    assert!(flushes(&mut bench, file, 10, true).await);
    flushes(&mut bench, other, 0, false).await;
    assert!(flushes(&mut bench, file, 10, true).await);

    assert!(!flushes(&mut bench, file, 10, true).await);
    tokio::time::sleep(std::time::Duration::from_millis(600)).await;
    assert!(bench.meta.is_synced());
}

#[tokio::test(start_paused = true)]
async fn a_watch_ends_with_its_session() {
    let mut bench = Bench::new().await;
    let Ok(MetaAnswer::Session(library)) = bench.send(MetaOperation::Start(SessionKind::Library)).await
    else {
        panic!()
    };
    bench.session = library;
    let first = MetaOperation::Watch { epoch: Default::default(), mounts: u32::MAX };
    let Ok(MetaAnswer::View(view)) = bench.send(first).await else { panic!() };
    let (watch, began) =
        (MetaOperation::Watch { epoch: view.map.epoch, mounts: view.mounts }, tokio::time::Instant::now());
    let (watched, ended) = tokio::join!(bench.send(watch), bench.send(MetaOperation::End(library)));
    assert_eq!((watched, ended), (Err(MetaError::Expired), Ok(MetaAnswer::Done)));
    assert_eq!(began.elapsed().as_secs(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_rename_never_makes_a_loop() {
    let mut bench = Bench::new().await;
    let outer = bench.create(name(ROOT, "outer"), Kind::Directory).await;
    let inner = bench.create(name(outer, "inner"), Kind::Directory).await;
    for (from, to, mode) in [
        (name(ROOT, "outer"), name(inner, "x"), RenameMode::Replace),
        (name(outer, "inner"), name(ROOT, "outer"), RenameMode::Exchange),
    ] {
        assert!(matches!(bench.change(Change::Rename { from, to, mode }).await, Err(MetaError::Invalid(_))));
    }
}

#[tokio::test(start_paused = true)]
async fn an_open_file_outlives_its_name_and_a_restart_until_it_is_closed() {
    let mut bench = Bench::new().await;
    let inode = bench.create(name(ROOT, "a"), Kind::File).await;
    bench.meta = open(&bench.volume.kill_process()).await;
    bench.change(Change::Remove { at: name(ROOT, "a"), directory: false }).await.unwrap();
    let hold = Hold { inode, token: 1 };
    bench.send(MetaOperation::Redeclare { open: vec![hold], locks: vec![], last: true }).await.unwrap();
    assert!(!bench.is_garbage(inode).await);
    bench.change(Change::Close(vec![hold])).await.unwrap();
    assert!(bench.is_garbage(inode).await);
    assert_eq!(bench.size(inode).await, Err(MetaError::Gone));
}

#[tokio::test(start_paused = true)]
async fn a_dead_writer_s_file_falls_back_to_its_durable_size() {
    let mut bench = Bench::new().await;
    let inode = bench.create(name(ROOT, "a"), Kind::File).await;
    let account = Progress {
        inode,
        size: 900,
        durable_size: 500,
        blocks: 1,
        modified: None,
        changed: None,
        last: false,
        then_shares: false,
        overwritten: Default::default(),
        syncs: false,
        is_incomplete: false,
    };
    bench.change(Change::Publish(vec![account])).await.unwrap();
    let writer = bench.session;
    bench.start_session().await;
    assert_eq!(bench.size(inode).await, Err(MetaError::Contended));
    let opening = Change::OpenForWriting(Hold { inode, token: 1 }, Claim::IfIdle);
    assert_eq!(bench.change(opening).await, Err(MetaError::Busy));
    assert_eq!(bench.send(MetaOperation::End(writer)).await, Err(MetaError::Forbidden));

    let reader = std::mem::replace(&mut bench.session, writer);
    bench.send(MetaOperation::End(writer)).await.unwrap();
    bench.session = reader;
    assert_eq!(bench.size(inode).await, Ok(500));
    assert_eq!(bench.meta.abandoned_files(ROOT), Ok(vec![inode]));
}

#[tokio::test(start_paused = true)]
async fn a_creation_lost_with_the_power_leaves_garbage_and_its_number_is_not_reused() {
    let mut bench = Bench::new().await;
    let (mut numbers, mut lost) = (std::collections::BTreeSet::new(), 0);
    for round in 0..20 {
        let inode = bench.create(name(ROOT, &round.to_string()), Kind::File).await;
        bench.volume = bench.volume.lose_power();
        bench.meta = open(&bench.volume).await;
        bench.send(MetaOperation::Redeclare { open: vec![], locks: vec![], last: true }).await.unwrap();
        let is_lost = bench.size(inode).await == Err(MetaError::Gone);
        assert!(numbers.insert(inode) && bench.is_garbage(inode).await == is_lost);
        lost += u32::from(is_lost);
    }
    assert!(lost > 0);
}

#[tokio::test(start_paused = true)]
async fn a_batch_is_applied_once_and_one_after_a_gap_ends_the_session() {
    let mut bench = Bench::new().await;
    assert_eq!(bench.change(Change::Control(ROOT)).await, Ok(MetaAnswer::Control(Right::Deep)));
    let Ok(MetaAnswer::Numbers(numbers)) = bench.change(Change::ReserveInodes).await else { panic!() };
    let number = |index| ObjectId(numbers.start.0 + index);
    let batch = |sequence, index: u64| {
        let change = creation(name(ROOT, &index.to_string()), Kind::Fifo);
        let deferred =
            Deferred { time: Time::default(), subject: number(index), takes_control: false, change };
        MetaOperation::Batch(sequence, vec![deferred])
    };
    for _ in 0..2 {
        bench.send(batch(1, 0)).await.unwrap();
    }
    let owner = bench.session;
    bench.start_session().await;
    assert_eq!(bench.size(number(0)).await, Err(MetaError::Contended));
    assert_eq!(bench.change(Change::Control(ROOT)).await, Err(MetaError::Busy));

    let other = std::mem::replace(&mut bench.session, owner);
    assert_eq!(bench.send(batch(3, 2)).await, Err(MetaError::Expired));
    bench.session = other;
    assert_eq!(bench.size(number(0)).await, Err(MetaError::Contended));
    bench.send(MetaOperation::AcknowledgeEnd(owner)).await.unwrap();
    assert_eq!([bench.size(number(0)).await, bench.size(number(2)).await], [Ok(0), Err(MetaError::Gone)]);
    assert!(bench.is_garbage(number(1)).await && !bench.is_garbage(number(0)).await);
}

#[tokio::test(start_paused = true)]
async fn a_restore_keeps_the_data_of_files_made_since_its_backup() {
    let mut bench = Bench::new().await;
    let Ok(MetaAnswer::Numbers(reserved)) = bench.change(Change::ReserveInodes).await else { panic!() };
    let (_, mut packer) = bench.meta.backup().await.unwrap();
    let later = bench.create(name(ROOT, "later"), Kind::File).await;

    let volume = SimulatedVolume::new(0);
    RedbEngine::create(&volume, ClusterId(1), 1 << 16, 0).unwrap();
    let engine = RedbEngine::open(Arc::new(volume.clone()), ClusterId(1), 1 << 16).unwrap();
    let (mut restore, mut is_last) = (Restore::new(&engine), false);
    while !is_last {
        let page;
        (page, is_last) = packer.next_page().unwrap();
        restore.feed(&page).await.unwrap();
    }
    let objects = [(later, crate::Testimony::default())].into();
    let restored = restore.finish(&Survey { objects, ..Survey::default() }, Time::default()).await.unwrap();
    assert_eq!(restored.unplaced, [later].into());
    drop(engine);
    bench.meta = open(&volume).await;
    assert_eq!([bench.is_garbage(reserved.start).await, bench.is_garbage(later).await], [false; 2]);
    for object in [reserved.start, later] {
        bench.meta.discard_if_gone(object).unwrap();
        assert!(bench.meta.is_unaccounted(object).unwrap() && !bench.is_garbage(object).await);
    }
}

#[tokio::test]
async fn a_check_finds_and_mends_a_broken_namespace() {
    let mut bench = Bench::new().await;
    let folder = bench.create(name(ROOT, "folder"), Kind::Directory).await;
    let (inner, victim) = (
        bench.create(name(folder, "inner"), Kind::Fifo).await,
        bench.create(name(ROOT, "victim"), Kind::Fifo).await,
    );
    let volume = bench.volume.kill_process();
    {
        let engine = RedbEngine::open(Arc::new(volume.clone()), ClusterId(1), 1 << 16).unwrap();
        let mut txn = engine.begin().unwrap();
        [folder, victim].into_iter().for_each(|inode| txn.delete(keys::of(keys::INODE, inode)));
        txn.commit().unwrap();
    }
    bench.meta = open(&volume.kill_process()).await;
    let problems = async |repair| match bench.send_as(Identity::Admin, MetaOperation::Check { repair }).await
    {
        Ok(MetaAnswer::Problems(problems)) => problems.len(),
        other => panic!("{other:?}"),
    };
    // Three entries lead nowhere, one inode has no name, and the root and the census count a folder too many.
    assert_eq!([problems(false).await, problems(true).await, problems(false).await], [6, 6, 0]);
    let found =
        bench.send(MetaOperation::Query(Query::Lookup(name(ROOT, &format!("lost+found-{inner}"))))).await;
    assert!(matches!(found, Ok(MetaAnswer::Attributes(attributes)) if attributes.inode == inner));
}

#[tokio::test(start_paused = true)]
async fn garbled_requests_leave_the_namespace_sound() {
    let (mut bench, mut random) = (Bench::new().await, fastrand::Rng::with_seed(1));
    let folder = bench.create(name(ROOT, "a"), Kind::Directory).await;
    let inode = bench.create(name(folder, "b"), Kind::File).await;
    let account = Progress {
        inode,
        size: 9,
        durable_size: 9,
        blocks: 1,
        modified: None,
        changed: None,
        last: false,
        then_shares: false,
        overwritten: Default::default(),
        syncs: false,
        is_incomplete: false,
    };
    let changes = [
        creation(name(folder, "c"), Kind::Directory),
        Change::Link { inode, at: name(ROOT, "d") },
        Change::Rename { from: name(ROOT, "a"), to: name(folder, "c"), mode: RenameMode::Exchange },
        Change::Remove { at: name(folder, "c"), directory: true },
        Change::SetXattr { inode, name: "user.a".into(), value: vec![1], mode: XattrMode::Any },
        Change::Publish(vec![account]),
    ];
    for sequence in 10..5000 {
        let operation = MetaOperation::Change(
            Ticket { slot: 0, sequence },
            Time::default(),
            changes[random.usize(..changes.len())].clone(),
        );
        let mut header = MetaRequest::new(bench.session, operation).to_frame().unwrap().header.to_vec();
        // The session and the ticket are spared, so that the change is reached.
        let at = random.usize(5..header.len());
        header.splice(
            at..=at,
            if random.bool() { vec![random.u8(..8)] } else { [vec![255; 9], vec![1]].concat() },
        );
        let caller = Caller { identity: Identity::Client, connection: 0 };
        let _answered_or_refused = bench
            .meta
            .clone()
            .handle(caller, stripefs_wire::Frame { header: header.into(), bulk: vec![] })
            .await;
    }
    assert_eq!(
        bench.send_as(Identity::Admin, MetaOperation::Check { repair: false }).await,
        Ok(MetaAnswer::Problems(vec![]))
    );
}

#[tokio::test(start_paused = true)]
async fn a_refused_change_in_a_batch_fails_only_itself_also_when_sent_again() {
    let mut bench = Bench::new().await;
    let taken = bench.create(name(ROOT, "taken"), Kind::Fifo).await;
    let Ok(MetaAnswer::Numbers(numbers)) = bench.change(Change::ReserveInodes).await else { panic!() };
    let (refused, made) = (numbers.start, ObjectId(numbers.start.0 + 1));
    let changes = [
        (ObjectId(99), Change::SetAttributes(ObjectId(99), AttributeChanges::default())),
        (refused, creation(name(ROOT, "taken"), Kind::Fifo)),
        (refused, Change::Remove { at: name(ROOT, "taken"), directory: false }),
        (made, creation(name(ROOT, "made"), Kind::Fifo)),
    ]
    .map(|(subject, change)| Deferred { time: Time::default(), subject, takes_control: false, change });
    for _ in 0..2 {
        let answer = bench.send(MetaOperation::Batch(1, changes.to_vec())).await;
        assert!(matches!(answer, Ok(MetaAnswer::Applied { refused, .. }) if refused == [0, 1, 2]));
    }
    assert_eq!([bench.size(taken).await, bench.size(made).await], [Ok(0), Ok(0)]);
    let problems = bench.send_as(Identity::Admin, MetaOperation::Check { repair: false }).await;
    assert_eq!(problems, Ok(MetaAnswer::Problems(vec![])));
}

#[tokio::test(start_paused = true)]
async fn an_expired_session_s_unnamed_file_is_kept_for_half_an_hour_even_over_a_restart() {
    for restarts in [false, true] {
        let mut bench = Bench::new().await;
        let inode = bench.create(name(ROOT, "a"), Kind::File).await;
        bench.change(Change::Remove { at: name(ROOT, "a"), directory: false }).await.unwrap();
        let pass = async |bench: &Bench, minutes: u64| {
            let upkeep =
                tokio::time::timeout(std::time::Duration::from_secs(60 * minutes), bench.meta.run_upkeep());
            upkeep.await.unwrap_err();
        };
        pass(&bench, 1).await;
        assert_eq!(bench.size(inode).await, Err(MetaError::Expired));
        if restarts {
            bench.meta = open(&bench.volume.lose_power()).await;
        }
        pass(&bench, 25).await;
        assert!(!bench.is_garbage(inode).await);
        pass(&bench, 6).await;
        assert!(bench.is_garbage(inode).await);
    }
}

#[tokio::test(start_paused = true)]
async fn a_mount_that_hears_no_answers_after_a_restart_holds_up_others_only_for_a_while() {
    let mut bench = Bench::new().await;
    let deaf = bench.session;
    bench.start_session().await;
    let other = bench.session;
    bench.meta = open(&bench.volume.kill_process()).await;
    bench.send(MetaOperation::Redeclare { open: vec![], locks: vec![], last: true }).await.unwrap();
    let meta = bench.meta.clone();
    tokio::spawn(async move { meta.run_upkeep().await });
    let mut renew_both_for = async |seconds| {
        for _ in 0..seconds {
            for session in [deaf, other] {
                bench.session = session;
                let renewed =
                    bench.send(MetaOperation::Watch { epoch: Default::default(), mounts: u32::MAX }).await;
                assert!(renewed.is_ok() || session == deaf);
            }
            tokio::time::sleep(std::time::Duration::from_secs(1)).await;
        }
        bench.size(ROOT).await.map(drop)
    };
    assert_eq!(renew_both_for(30).await, Err(MetaError::Contended));
    assert_eq!(renew_both_for(60).await, Ok(()));
}

#[tokio::test]
async fn a_process_resumed_from_its_memory_is_found_out_however_far_it_has_counted() {
    let (bench, node) = (Bench::new().await, NodeId(0));
    let showing = |mark| NodeStatus { metadata_mark: Some(mark), ..NodeStatus::default() };
    let told = bench.meta.marks.for_node(node).metadata;
    for _ in 0..3 {
        bench.send(MetaOperation::Start(SessionKind::Tool)).await.unwrap();
    }
    bench.meta.sync().await.unwrap();
    assert_eq!(bench.meta.marks.compare(node, &showing(told)), Ok(()));
    // The original made one more change after the snapshot, and told the node of it.
    let later = Mark { changes: told.changes + 1, ..told };
    assert_eq!(bench.meta.marks.compare(node, &showing(later)), Err(MetaError::Rewound(node)));
}
