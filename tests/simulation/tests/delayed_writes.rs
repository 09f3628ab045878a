//! Minuet's two scenarios: a write is still on the wire when its client's lock goes to another.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use stripefs_driver::{DEFAULT_PATIENCE, Driver, File};
use stripefs_layout::Layout;
use stripefs_simulation::{Host, World, simulate};
use stripefs_wire::map::Policy;
use stripefs_wire::meta::{Hold, Query};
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
    file.exclusive(driver.session.open_for_writing(hold, Claim::Exclusive).await.unwrap().lock_session)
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
    let attributes = reader.session.attributes(Query::Attributes(file.object)).await.unwrap();
    let file = file.shared(attributes.lock_session);
    reader.fence(&file).await.unwrap();
    let front = read(&reader, &file, 0..5).await;
    delayed.await.unwrap();
    [front, read(&reader, &file, 5..10).await].concat()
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
