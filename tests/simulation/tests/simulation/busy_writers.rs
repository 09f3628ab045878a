//! Writers that never pause share a file with other mounts, and memory with each other.

use std::time::Duration;

use futures_util::future::join_all;
use stripefs_files::{Place, Write};
use stripefs_layout::Layout;
use stripefs_simulation::{Host, World, simulate};
use stripefs_wire::map::Policy;
use tokio::time::{sleep, timeout};

use crate::mount;

const LINES: usize = 300;

#[test]
fn two_appenders_take_turns_of_many_lines() {
    simulate(async {
        let world = World::new(1, Layout::parse("raid5", 4, 8192).unwrap(), 4, Policy::default()).await;
        let mounts = [mount(&world, Host::Client(1)).await, mount(&world, Host::Client(2)).await];
        let file = world.create_file(&mounts[0].driver, "log").await.object;
        let append = async |number: u8| {
            let files = &mounts[usize::from(number)];
            let handle = files.openings.open(file, true).await.unwrap();
            for _ in 0..LINES {
                let place = Place::End(handle.inode.attributes().size);
                files
                    .writes
                    .write(&handle, Write { place, bytes: &[number], is_direct: false })
                    .await
                    .unwrap();
                sleep(Duration::from_micros(500)).await;
            }
            files.syncs.fsync(&handle, false).await.unwrap();
        };
        tokio::join!(append(0), append(1));
        let handle = mounts[0].openings.open(file, false).await.unwrap();
        let lines = mounts[0].reads.read(&handle, 0, 4096, false).await.unwrap().concat();
        assert_eq!((lines.len(), lines.iter().filter(|line| **line == 1).count()), (2 * LINES, LINES));
        let turns = lines.chunk_by(PartialEq::eq).count();
        assert!((6..LINES / 4).contains(&turns), "{turns} turns");
    });
}

#[test]
fn room_that_is_kept_for_writers_who_have_left_goes_to_others() {
    simulate(async {
        let world = World::new(1, Layout::parse("raid1", 2, 65536).unwrap(), 2, Policy::default()).await;
        let files = mount(&world, Host::Client(1)).await;
        let file = world.create_file(&files.driver, "large").await.object;
        let (handle, bytes) = (files.openings.open(file, true).await.unwrap(), vec![1; 1 << 20]);
        let write_once = async |number: u64| {
            let write = Write { place: Place::At(number << 20), bytes: &bytes, is_direct: false };
            files.writes.write(&handle, write).await.unwrap();
            let is_held_back = files.room.needs_pause(1 << 20);
            files.room.pause(1 << 20).await;
            is_held_back
        };
        let held_back = timeout(Duration::from_secs(60), join_all((0..120).map(write_once))).await.unwrap();
        assert!(!held_back[0] && held_back[60]);
        assert_eq!(
            (files.syncs.fsync(&handle, false).await, handle.inode.attributes().size),
            (Ok(()), 120 << 20)
        );
    });
}
