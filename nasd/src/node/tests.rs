use std::sync::Arc;

use stripefs_kv::disk::SimulatedVolume;
use stripefs_wire::block::{BLOCK_BYTES, Blocks, Content, Linkage, Rows, Run};
use stripefs_wire::label::{Label, SizeNote};
use stripefs_wire::map::{LayoutSpec, Placement};
use stripefs_wire::node::{Access, AdminOperation, LoggedWrite, Room, Settled};
use stripefs_wire::{GroupId, Identity, ObjectId, SystemClock};

use super::*;

const OBJECT: ObjectId = ObjectId(2);
const CONFIG: NodeConfig = NodeConfig {
    log_bytes: 1 << 20,
    cluster: ClusterId(1),
    id: NodeId(0),
    masking: Masking::Full,
    cache_bytes: 1 << 20,
    capacity_bytes: 64 * BLOCK_BYTES as u64,
    host_sharers: 1,
    disk: DiskProfile::NONE,
    checkpoint_bytes: 4096,
};

struct Bench {
    volume: SimulatedVolume,
    node: Arc<Node>,
}

fn access(rows: Rows, nanos: u64) -> Access {
    Access { object: OBJECT, rows, timestamp: Timestamp { nanos, ..Timestamp::ZERO }, annotation: None }
}

impl Bench {
    async fn new() -> Self {
        let volume = SimulatedVolume::new(0);
        Node::create(Arc::new(volume.clone()), &CONFIG, 0, Boot(0)).await.unwrap();
        Self::start(volume).await
    }

    async fn start(volume: SimulatedVolume) -> Self {
        Self {
            node: Node::open(Arc::new(volume.clone()), CONFIG, Arc::new(SystemClock)).await.unwrap(),
            volume,
        }
    }

    async fn send(&self, epoch: u64, settled: Vec<Settled>, operation: Operation) -> Outcome {
        let route = Some(Route { epoch: Epoch(epoch), boot: self.node.status(None).boot });
        let caller = Caller { identity: Identity::Client, connection: 0 };
        self.node.answer(caller, NodeRequest { route, settled, ..operation.into() }).await
    }

    async fn write(&self, rows: Rows, nanos: u64, fill: u8) -> Outcome<Settled> {
        let timestamp = access(rows, nanos).timestamp;
        self.send(1, vec![], Operation::PreWrite(access(rows, nanos), Room::Ordinary)).await?;
        let (checksums, bytes) = (vec![0; rows.len() as usize], vec![fill; rows.bytes()].into());
        let runs = vec![Run {
            rows,
            content: Content::Blocks(Blocks { stamps: vec![timestamp], checksums, bytes }),
        }];
        self.send(
            1,
            vec![],
            Operation::Write {
                object: OBJECT,
                timestamp,
                linkage: Linkage::default(),
                runs,
                stand_in: None,
                syncs: false,
                label: None,
            },
        )
        .await?;
        Ok(Settled { object: OBJECT, rows, timestamp })
    }

    /// The first byte of each block.
    async fn read(&self, rows: Rows, nanos: u64) -> Outcome<Vec<u8>> {
        let Answer::Versions { versions, .. } =
            self.send(1, vec![], Operation::Read(access(rows, nanos))).await?
        else {
            panic!()
        };
        let fills = |run: Run| match run.content {
            Content::Blocks(blocks) => blocks.bytes.iter().step_by(BLOCK_BYTES).copied().collect(),
            _ => vec![0; run.rows.len() as usize],
        };
        Ok(versions.into_iter().flat_map(|version| fills(version.run)).collect())
    }
}

#[tokio::test(start_paused = true)]
async fn a_restart_keeps_what_was_synced_and_refuses_old_timestamps() {
    let bench = Bench::new().await;
    bench.write(Rows::new(1, 4), 10, 1).await.unwrap();
    bench.write(Rows::new(2, 3), 20, 2).await.unwrap();
    bench.node.sync().await.unwrap();
    bench.write(Rows::new(0, 5), 30, 3).await.unwrap();

    let bench = Bench::start(bench.volume.lose_power()).await;
    let Err(Refusal::Late(low_water)) = bench.write(Rows::new(0, 1), 25, 4).await else { panic!("accepted") };
    assert_eq!(bench.read(Rows::new(0, 5), low_water.nanos + 1).await.unwrap(), [0, 1, 2, 1, 0]);
}

#[tokio::test(start_paused = true)]
async fn synced_writes_of_any_size_outlive_power_losses_as_their_space_is_reused() {
    let (mut bench, mut random, mut model) = (Bench::new().await, fastrand::Rng::with_seed(1), [0; 16]);
    let mut nanos = 10;
    for fill in (1..=255).cycle().take(3000) {
        let length = [1, 1, 1, 2, 12][random.usize(..5)];
        let start = random.usize(..=model.len() - length);
        nanos += 1;
        let written =
            bench.write(Rows::new(start as u64, (start + length) as u64), nanos, fill).await.unwrap();
        bench.send(1, vec![written], Operation::Sync { missed: vec![] }).await.unwrap();
        model[start..][..length].fill(fill);
        if random.u8(..10) == 0 {
            bench = Bench::start(bench.volume.lose_power()).await;
            nanos = bench.node.state.lock().record.ceiling_nanos + 1;
            assert_eq!(bench.read(Rows::new(0, 16), nanos).await.unwrap(), model);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn one_row_cannot_take_the_whole_log() {
    let (volume, config) = (SimulatedVolume::new(0), NodeConfig { capacity_bytes: 64 << 20, ..CONFIG });
    Node::create(Arc::new(volume.clone()), &config, 0, Boot(0)).await.unwrap();
    let node = Node::open(Arc::new(volume.clone()), config, Arc::new(SystemClock)).await.unwrap();
    let bench = Bench { volume, node };
    let log = async |row, nanos| {
        let access = access(Rows::new(row, row + 1), nanos);
        let blocks =
            Blocks { stamps: vec![access.timestamp], checksums: vec![0], bytes: vec![1; BLOCK_BYTES].into() };
        let layout = LayoutSpec { scheme: 0, data_units: 2, check_units: 1, width: 3, unit_rows: 16 };
        let write = LoggedWrite {
            access,
            is_pre_written: false,
            record_of: None,
            linkage: Linkage::default(),
            run: Run { rows: access.rows, content: Content::Blocks(blocks) },
            syncs: false,
            label: Label { placement: Placement { layout, group: GroupId(0) }, note: SizeNote::default() },
        };
        bench.send(1, vec![], Operation::Log(write)).await.map(drop)
    };
    for nanos in 1..=128 {
        log(0, nanos).await.unwrap();
    }
    assert_eq!(log(0, 200).await, Err(Refusal::LogFull));
    assert_eq!(log(1, 201).await, Ok(()));
}

#[tokio::test(start_paused = true)]
async fn a_sync_after_a_small_write_touches_only_the_journal() {
    let (config, volume) = (NodeConfig { checkpoint_bytes: 1 << 20, ..CONFIG }, SimulatedVolume::new(0));
    Node::create(Arc::new(volume.clone()), &config, 0, Boot(0)).await.unwrap();
    let node = Node::open(Arc::new(volume.clone()), config, Arc::new(SystemClock)).await.unwrap();
    let bench = Bench { volume, node };
    bench.write(Rows::new(0, 1), 10, 1).await.unwrap();
    // One write and one flush.
    bench.volume.stop_after(2);
    bench.node.sync().await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_write_that_syncs_is_durable_even_if_it_is_a_repeat_of_one_that_did_not() {
    let (bench, rows) = (Bench::new().await, Rows::new(0, 1));
    let Settled { timestamp, .. } = bench.write(rows, 10, 1).await.unwrap();
    let runs = vec![Run { rows, content: Content::Hole }];
    let repeat = Operation::Write {
        object: OBJECT,
        timestamp,
        linkage: Linkage::default(),
        runs,
        stand_in: None,
        syncs: true,
        label: None,
    };
    bench.send(1, vec![], repeat).await.unwrap();
    let bench = Bench::start(bench.volume.lose_power()).await;
    let nanos = bench.node.state.lock().record.ceiling_nanos + 1;
    assert_eq!(bench.read(rows, nanos).await.unwrap(), [1]);
}

#[tokio::test(start_paused = true)]
async fn old_versions_take_space_until_a_newer_one_is_settled() {
    let (bench, rows) = (Bench::new().await, Rows::new(0, 20));
    bench.write(rows, 10, 1).await.unwrap();
    let second = bench.write(rows, 20, 2).await.unwrap();
    assert_eq!(bench.write(rows, 30, 3).await, Err(Refusal::NoSpace));
    bench.send(1, vec![second], Operation::Notify).await.unwrap();
    assert_eq!(bench.node.status(None).used_bytes, rows.bytes() as u64);
    bench.write(rows, 40, 4).await.unwrap();
    assert_eq!(bench.read(Rows::new(19, 21), 50).await.unwrap(), [4, 0]);
}

#[tokio::test(start_paused = true)]
async fn old_epochs_bad_ranges_and_a_client_s_admin_requests_are_refused() {
    let bench = Bench::new().await;
    let refusal = async |epoch, operation| bench.send(epoch, vec![], operation).await.unwrap_err();
    assert_eq!(refusal(1, Operation::Admin(AdminOperation::ClearFaults)).await, Refusal::Forbidden);
    for bad in [
        access(Rows::new(5, 5), 1),
        access(Rows::new(u64::MAX - 1, u64::MAX), 1),
        access(Rows::new(0, 1), u64::MAX),
    ] {
        assert!(matches!(refusal(2, Operation::Read(bad)).await, Refusal::Invalid(_)));
    }
    assert_eq!(refusal(1, Operation::Read(access(Rows::new(0, 1), 1))).await, Refusal::OldEpoch(Epoch(2)));
}

#[tokio::test(start_paused = true)]
async fn after_a_failed_sync_nothing_is_acknowledged() {
    // The small write fails in the journal, and the large one in its segment.
    for (rows, failure) in [(1, "I/O error: the disk has no power"), (12, "the disk has no power")] {
        let bench = Bench::new().await;
        bench.write(Rows::new(0, rows), 10, 1).await.unwrap();
        bench.volume.stop_after(0);
        assert!(bench.node.sync().await.is_err());
        bench.volume.stop_after(1000);
        assert!(matches!(bench.write(Rows::new(1, 2), 20, 2).await, Err(Refusal::Failed(_))));
        assert_eq!(bench.node.status(None).failure.unwrap(), failure);
    }
}

#[tokio::test(start_paused = true)]
async fn garbled_requests_do_not_stop_the_node() {
    let (bench, mut random, rows) = (Bench::new().await, fastrand::Rng::with_seed(1), Rows::new(1, 3));
    for nanos in 10..5000 {
        let Access { timestamp, .. } = access(rows, nanos);
        let (write, runs) =
            (Settled { object: OBJECT, rows, timestamp }, vec![Run { rows, content: Content::Hole }]);
        for operation in [
            Operation::Inspect(access(rows, nanos)),
            Operation::Fetch { object: OBJECT, versions: vec![(rows, timestamp)] },
            Operation::Write {
                object: OBJECT,
                timestamp,
                linkage: Linkage::default(),
                runs,
                stand_in: None,
                syncs: false,
                label: None,
            },
            Operation::Survey { access: access(rows, nanos), limit: 2 },
            Operation::Admin(AdminOperation::Mark { doubted: vec![], stale: vec![write] }),
        ] {
            let route = Some(Route { epoch: Epoch(1), boot: bench.node.status(None).boot });
            let mut header = NodeRequest { route, settled: vec![write], ..operation.into() }
                .to_frame()
                .unwrap()
                .header
                .to_vec();
            // The route is spared, so that the operation is reached.
            let at = random.usize(3..header.len());
            header.splice(
                at..=at,
                if random.bool() { vec![random.u8(..8)] } else { [vec![255; 9], vec![1]].concat() },
            );
            let caller = Caller { identity: Identity::Admin, connection: 0 };
            let _answered_or_refused =
                bench.node.clone().handle(caller, Frame { header: header.into(), bulk: vec![] }).await;
        }
    }
    let status = bench.node.status(None);
    assert_eq!((status.failure, status.queued_bytes), (None, 0));
}
