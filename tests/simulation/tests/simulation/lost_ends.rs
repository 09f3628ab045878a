//! A full cluster refuses buffered writes to the end of a file, which is then given a size within them.

use std::sync::Arc;
use std::time::Duration;

use stripefs_driver::Error as DriverError;
use stripefs_files::{Allocation, Filesystem, Handle, Place, Write};
use stripefs_layout::Layout;
use stripefs_simulation::{Host, World, simulate};
use stripefs_wire::map::Policy;
use tokio::time::{sleep, timeout};

use crate::mount;

const NEW_SIZE: u64 = 7000;

async fn write_in_vain() -> (Arc<World>, Arc<Filesystem>, Handle) {
    let world = World::new(1, Layout::parse("raid1", 2, 8192).unwrap(), 2, Policy::default()).await;
    let files = mount(&world, Host::Client(1)).await;
    let file = world.create_file(&files.driver, "file").await.object;
    let handle = files.openings.open(file, true).await.unwrap();
    set_full(&world, true);
    // The nodes look at their disks only now and then.
    sleep(Duration::from_secs(5)).await;
    let write = Write { place: Place::At(0), bytes: &[1; 20_000], is_direct: false };
    files.writes.write(&handle, write).await.unwrap();
    (world, files, handle)
}

fn set_full(world: &World, is_full: bool) {
    world.nodes.iter().for_each(|node| world.set_full(Host::Node(*node), is_full));
}

#[test]
fn a_truncation_that_the_loss_overtakes_adds_no_zeros() {
    simulate(async {
        let (world, files, handle) = write_in_vain().await;
        let make_room = async {
            while handle.inode.attributes().size > 0 {
                sleep(Duration::from_millis(1)).await;
            }
            set_full(&world, false);
        };
        let outcomes = tokio::join!(
            files.sizes.truncate(&handle, NEW_SIZE),
            timeout(Duration::from_secs(60), make_room)
        );
        assert_eq!(outcomes, (Ok(()), Ok(())));
        assert_eq!(handle.inode.attributes().size, 0);
        assert_eq!(files.syncs.fsync(&handle, false).await, Err(DriverError::NoSpace.into()));
    });
}

#[test]
fn growth_over_lost_writes_reports_them_first() {
    for is_allocation in [false, true] {
        simulate(async {
            let (world, files, handle) = write_in_vain().await;
            sleep(Duration::from_secs(5)).await;
            assert_eq!(handle.inode.attributes().size, 0);
            set_full(&world, false);
            sleep(Duration::from_secs(5)).await;
            let allocation = Allocation { zeroes: false, keeps_size: false, checks_space: false };
            for (result, size) in [(Err(DriverError::NoSpace.into()), 0), (Ok(()), NEW_SIZE)] {
                let grown = match is_allocation {
                    true => files.sizes.allocate(&handle, 0, NEW_SIZE, allocation).await,
                    false => files.sizes.truncate(&handle, NEW_SIZE).await,
                };
                assert_eq!((grown, handle.inode.attributes().size), (result, size));
            }
            assert_eq!(files.syncs.fsync(&handle, false).await, Err(DriverError::NoSpace.into()));
        });
    }
}
