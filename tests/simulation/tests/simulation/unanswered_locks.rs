//! Lock requests that reach the metadata service while its answers are lost, so that the session lives on.

use std::sync::Arc;
use std::time::Duration;

use stripefs_files::{Filesystem, Handle};
use stripefs_layout::Layout;
use stripefs_simulation::{Host, World, simulate};
use stripefs_wire::ObjectId;
use stripefs_wire::map::Policy;
use stripefs_wire::sharing::{FileLock, LockKind};
use tokio::time::sleep;

use crate::mount;

async fn open(world: &World, host: Host, inode: ObjectId) -> (Arc<Filesystem>, Handle) {
    let files = mount(world, host).await;
    let handle = files.openings.open(inode, false).await.unwrap();
    (files, handle)
}

#[test]
fn a_lock_that_failed_or_was_given_up_is_freed_and_one_that_is_held_stays() {
    simulate(async {
        let world = World::new(1, Layout::parse("raid1", 2, 8192).unwrap(), 2, Policy::default()).await;
        let inode = world.create_file(&*world.client(Host::Client(0)).await, "file").await.object;
        let (cut_off, handle) = open(&world, Host::Client(1), inode).await;
        let (rival, rival_handle) = open(&world, Host::Client(2), inode).await;
        let lock = |first, last| FileLock { inode, owner: 1, pid: 1, first, last, kind: LockKind::Exclusive };
        for held in [lock(10, 19), lock(40, 49)] {
            assert_eq!(cut_off.locks.try_set(&handle, held).await, Ok(true));
        }
        world.network.0.lock().cuts.insert((Host::Meta, Host::Client(1)));
        cut_off.locks.try_set(&handle, lock(0, 29)).await.unwrap_err();
        cut_off
            .locks
            .try_set(&handle, FileLock { kind: LockKind::Unlock, ..lock(40, 49) })
            .await
            .unwrap_err();
        world.heal().await.unwrap();
        sleep(Duration::from_secs(10)).await;
        for (first, is_free) in [(0, true), (10, false), (20, true), (40, true)] {
            assert_eq!(
                rival.locks.try_set(&rival_handle, lock(first, first + 9)).await,
                Ok(is_free),
                "at {first}"
            );
        }
    });
}
