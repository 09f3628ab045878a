//! Writes that arrive after their client's lock has gone to another. The first two are Minuet's scenarios.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use stripefs_driver::{DEFAULT_PATIENCE, Driver, File};
use stripefs_layout::Layout;
use stripefs_simulation::{Host, World, simulate};
use stripefs_wire::map::Policy;
use stripefs_wire::meta::{Change, Hold, Progress};
use stripefs_wire::meta_calls;
use stripefs_wire::node::LockSession;
use stripefs_wire::safeguard::{SWITCHED_OFF, Safeguard};
use stripefs_wire::sharing::Claim;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep};

const BLOCK: u64 = 4096;
const OLD: u8 = 1;
const DELAYED: u8 = 2;
const RECOVERED: u8 = 3;

async fn lock_exclusively(driver: &Driver, file: File) -> File {
    let hold = Hold { inode: file.object, token: driver.session.next_number() };
    file.exclusive(
        driver
            .session
            .send_change(meta_calls::open_for_writing(hold, Claim::Exclusive))
            .await
            .unwrap()
            .lock_session,
    )
}

async fn write(driver: &Driver, file: &File, blocks: Range<u64>, fill: u8) -> stripefs_driver::Result<()> {
    let bytes = vec![fill; ((blocks.end - blocks.start) * BLOCK) as usize];
    driver.write(file, blocks.start * BLOCK, bytes.into()).await?;
    driver.sync(&[file.object], DEFAULT_PATIENCE).await.into_values().next().map_or(Ok(()), Err)
}

/// The first byte of each block.
async fn read(driver: &Driver, file: &File, blocks: Range<u64>) -> Vec<u8> {
    let bytes = driver.read(file, blocks.start * BLOCK..blocks.end * BLOCK).await.unwrap().concat();
    bytes.into_iter().step_by(BLOCK as usize).collect()
}

/// Returns the second client, the file, and what ends once the first client's write has arrived.
async fn strand_a_write() -> (Arc<Driver>, File, JoinHandle<()>) {
    let world = World::new(1, Layout::parse("raid5", 4, 8192).unwrap(), 4, Policy::default()).await;
    let (first, second) = (world.client(Host::Client(1)).await, world.client(Host::Client(2)).await);
    let file = world.create_file(&first, "structure").await;
    let locked = lock_exclusively(&first, file).await;
    write(&first, &locked, 0..10, OLD).await.unwrap();
    // The healer trims whatever a dead writer has left past the published end.
    let unchanged =
        Progress::unchanged(&first.session.call(meta_calls::attributes(file.object)).await.unwrap());
    let account =
        Progress { size: 10 * BLOCK, durable_size: 10 * BLOCK, blocks: 10, last: false, ..unchanged };
    first.session.change(Change::Publish(vec![account])).await.unwrap();
    sleep(Duration::from_secs(1)).await;

    world.network.0.lock().cuts.extend([(Host::Client(1), Host::Meta), (Host::Meta, Host::Client(1))]);
    world.network.0.lock().held.insert(Host::Client(1), Instant::now() + Duration::from_secs(1));
    let session = first.session.id();
    let delayed = tokio::spawn(async move { drop(write(&first, &locked, 3..8, DELAYED).await) });
    world.end_session(session).await;
    (second, file, delayed)
}

async fn read_around_a_delayed_write() -> Vec<u8> {
    let (reader, file, delayed) = strand_a_write().await;
    let current = async || {
        file.shared(reader.session.call(meta_calls::attributes(file.object)).await.unwrap().lock_session)
    };
    reader.fence(&current().await).await.unwrap();
    // The healer may take the file to trim it, and a mount then learns the later session too.
    let read = async |blocks: Range<u64>| loop {
        match reader.read(&current().await, blocks.start * BLOCK..blocks.end * BLOCK).await {
            Err(stripefs_driver::Error::Superseded(_)) => {}
            read => break Vec::from_iter(read.unwrap().concat().into_iter().step_by(BLOCK as usize)),
        }
    };
    let front = read(0..5).await;
    delayed.await.unwrap();
    [front, read(5..10).await].concat()
}

async fn recover_before_a_delayed_write() -> Vec<u8> {
    let (recoverer, file, delayed) = strand_a_write().await;
    let file = lock_exclusively(&recoverer, file).await;
    write(&recoverer, &file, 0..10, RECOVERED).await.unwrap();
    delayed.await.unwrap();
    read(&recoverer, &file, 0..10).await
}

#[test]
fn a_reader_sees_part_of_a_delayed_write_only_without_the_guard() {
    assert_eq!(simulate(read_around_a_delayed_write()), [OLD; 10]);
    SWITCHED_OFF.set(Some(Safeguard::Guard));
    assert_eq!(simulate(read_around_a_delayed_write())[3..8], [OLD, OLD, DELAYED, DELAYED, DELAYED]);
}

#[test]
fn a_delayed_write_undoes_a_recovery_only_without_the_guard() {
    assert_eq!(simulate(recover_before_a_delayed_write()), [RECOVERED; 10]);
    SWITCHED_OFF.set(Some(Safeguard::Guard));
    assert_eq!(simulate(recover_before_a_delayed_write())[3..8], [DELAYED; 5]);
}

/// The mirror that is read has met a later session and refuses a write, or both if fenced. Then a mirror dies.
async fn read_after_a_refused_write(
    seed: u64,
    claim: Claim,
    is_fenced: bool,
    off: Option<Safeguard>,
) -> Vec<u8> {
    let world = World::new(seed, Layout::parse("raid1", 2, 8192).unwrap(), 2, Policy::default()).await;
    let (writer, reader) = (world.client(Host::Client(1)).await, world.client(Host::Client(2)).await);
    let file = world.create_file(&writer, "structure").await;
    let [earlier, later] = [1, 2].map(|number| LockSession { shared: number, exclusive: number });
    let locked = if claim == Claim::Exclusive { file.exclusive(earlier) } else { file.shared(earlier) };
    write(&writer, &locked, 0..1, OLD).await.unwrap();
    sleep(Duration::from_secs(1)).await;
    if is_fenced {
        reader.fence(&file.shared(later)).await.unwrap();
    }
    read(&reader, &file.shared(later), 0..1).await;
    SWITCHED_OFF.set(off);
    write(&writer, &locked, 0..1, DELAYED).await.unwrap_err();
    SWITCHED_OFF.set(None);
    world.crash(Host::Node(world.node_at(&file, seed as usize % 2)));
    read(&reader, &file, 0..1).await
}

#[test]
fn a_sharers_refused_write_shows_only_without_the_commit_barrier() {
    let shows =
        |off| (0..20).any(|seed| simulate(read_after_a_refused_write(seed, Claim::Any, false, off)) != [OLD]);
    assert_eq!([None, Some(Safeguard::CommitBarrier)].map(shows), [false, true]);
}

/// A write in one trip has no barrier. Whoever follows a dead writer fences first.
#[test]
fn a_lone_writers_refused_write_shows_only_without_the_fence() {
    let shows = |is_fenced| {
        (0..20).any(|seed| {
            simulate(read_after_a_refused_write(seed, Claim::Exclusive, is_fenced, None)) != [OLD]
        })
    };
    assert_eq!([true, false].map(shows), [false, true]);
}
