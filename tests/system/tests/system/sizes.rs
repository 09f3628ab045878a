//! The kernel keeps a size of its own for each file, which must follow the true one.

use std::fs::{self, File};
use std::io::{Seek, SeekFrom, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use rustix::fs::{FallocateFlags, fallocate};
use rustix::io::Errno;
use rustix::mount::{UnmountFlags, unmount};
use rustix::process::Signal;
use stripefs_system_tests::{Cluster, MIB, Map, aio, eventually, random_bytes, signal};

/// One file, open for writing through the first mount and for reading through the second.
fn writer_and_reader(cluster: &Cluster) -> (File, File) {
    (File::create(cluster.path("file")).unwrap(), File::open(cluster.beside("other/file")).unwrap())
}

#[track_caller]
fn assert_holds(reader: &File, expected: &[u8]) {
    let mut found = vec![0; 4 * MIB];
    let count = reader.read_at(&mut found, 0).unwrap();
    assert!(found[..count] == *expected, "read {count} bytes of {}", expected.len());
}

/// Maps the start of `file`, and gives `work` a way to fill that with one byte.
fn with_map(file: &File, length: usize, work: impl FnOnce(&dyn Fn(u8))) {
    let map = Map::new(file, length);
    work(&|byte| map.fill(byte));
    map.sync().unwrap();
}

/// Sizes span several of the kernel's reads, of which it heeds only the first that comes back short.
fn assert_reads_follow(writer: &File, reader: &File) {
    let mut random = fastrand::Rng::with_seed(1);
    for round in 0..30 {
        let mut bytes = random_bytes(round, 3 * MIB);
        writer.write_all_at(&bytes, 0).unwrap();
        assert_holds(reader, &bytes);
        bytes.truncate(random.usize(1..2 * MIB));
        writer.set_len(bytes.len() as u64).unwrap();
        assert_holds(reader, &bytes);

        // Neither the size nor the time tells of this change.
        let modified = writer.metadata().unwrap().modified().unwrap();
        bytes[0] ^= 1;
        writer.write_all_at(&bytes[..1], 0).unwrap();
        writer.set_modified(modified).unwrap();
        assert_holds(reader, &bytes);
    }
}

#[test]
fn reads_stop_where_another_mount_has_cut_the_file() {
    let cluster = Cluster::with_two_mounts();
    let (writer, reader) = writer_and_reader(&cluster);
    assert_reads_follow(&writer, &reader);
    fs::remove_file(cluster.path("file")).unwrap();
    assert_reads_follow(&writer, &reader);
}

#[test]
fn reads_follow_the_size_on_a_mount_that_has_left_its_mount_point() {
    let cluster = Cluster::with_two_mounts();
    let (writer, reader) = writer_and_reader(&cluster);
    unmount(cluster.beside("other"), UnmountFlags::DETACH).unwrap();
    assert_reads_follow(&writer, &reader);
}

#[test]
fn a_read_follows_the_size_while_the_root_is_locked() {
    let cluster = Cluster::with_two_mounts();
    cluster.shell("stripefs mount third --daemon");
    let ((mut writer, reader), bytes) = (writer_and_reader(&cluster), random_bytes(1, 100_000));
    writer.write_all(&bytes).unwrap();
    assert_holds(&reader, &bytes);

    // A new name waits, with the root locked, for the mount that has cached the root.
    let third = cluster.mount_pid("third");
    cluster.shell("stat third");
    signal(&third, Signal::STOP);
    let mut making = cluster.script("mkdir other/folder").spawn().unwrap();
    for size in [90_000, 50_000, 1] {
        writer.set_len(size as u64).unwrap();
        assert_holds(&reader, &bytes[..size]);
        std::thread::sleep(Duration::from_millis(300));
    }
    signal(&third, Signal::CONT);
    assert!(making.wait().unwrap().success());
}

#[test]
fn a_seek_finds_the_end_that_another_mount_has_set_whoever_else_is_asking() {
    let (cluster, is_done) = (Cluster::with_two_mounts(), AtomicBool::new(false));
    let (writer, reader) = writer_and_reader(&cluster);
    let mut random = fastrand::Rng::with_seed(1);
    let sizes: Vec<u64> = (0..200).map(|_| random.u64(..100_000)).collect();
    let ends: Vec<_> = std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(SeqCst) {
                reader.metadata().unwrap();
            }
        });
        let end_after = |size: &u64| writer.set_len(*size).and_then(|()| (&reader).seek(SeekFrom::End(0)));
        let ends = sizes.iter().map(end_after).collect();
        is_done.store(true, SeqCst);
        ends
    });
    assert_eq!(ends.into_iter().map(Result::unwrap).collect::<Vec<_>>(), sizes);
}

#[test]
fn a_read_leaves_what_was_stored_in_a_map_alone() {
    const SIZE: usize = 50_000;
    let cluster = Cluster::with_two_mounts();
    for (name, grower) in [("own", "mnt"), ("foreign", "other")] {
        let file = File::create_new(cluster.path(name)).unwrap();
        let growing = File::options().write(true).open(cluster.beside(grower).join(name)).unwrap();
        fallocate(&growing, FallocateFlags::empty(), 0, SIZE as u64).unwrap();
        if grower == "other" {
            assert_eq!(file.metadata().unwrap().len(), SIZE as u64);
        }
        let reader = File::open(cluster.path(name)).unwrap();
        with_map(&file, SIZE, |fill| {
            fill(7);
            // This has the kernel ask for the attributes before the next read.
            fallocate(&file, FallocateFlags::KEEP_SIZE, 0, 1).unwrap();
            reader.read_exact_at(&mut [0], 0).unwrap();
        });
        assert_holds(&File::open(cluster.beside("other").join(name)).unwrap(), &[7; SIZE]);
    }
}

#[test]
fn a_read_does_not_let_a_mapped_page_cover_what_another_mount_has_appended() {
    let cluster = Cluster::with_two_mounts();
    fs::write(cluster.path("file"), [1; 8]).unwrap();
    let file = File::options().read(true).write(true).open(cluster.path("file")).unwrap();
    let reader = File::open(cluster.path("file")).unwrap();
    let mut appender = File::options().append(true).open(cluster.beside("other/file")).unwrap();
    with_map(&file, 1, |fill| {
        let appending = std::thread::spawn(move || {
            for _ in 1..100 {
                appender.write_all(&[1; 8]).unwrap();
                std::thread::sleep(Duration::from_millis(20));
            }
        });
        while !appending.is_finished() {
            fill(1);
            std::thread::sleep(Duration::from_millis(3));
            reader.read_exact_at(&mut [0], 0).unwrap();
        }
        appending.join().unwrap();
    });
    assert_holds(&reader, &[1; 800]);
}

#[test]
fn a_growing_file_shows_no_zeros_while_it_is_read_mapped_and_looked_at() {
    let cluster = Cluster::with_two_mounts();
    assert_shows_no_zeros(&cluster.path("near"), &cluster.path("near"));
    assert_shows_no_zeros(&cluster.path("far"), &cluster.beside("other/far"));
}

fn assert_shows_no_zeros(path: &Path, appender_s_path: &Path) {
    fs::write(path, [1; 8]).unwrap();
    let (file, reader) =
        (File::options().read(true).write(true).open(path).unwrap(), File::open(path).unwrap());
    let mut appender = File::options().append(true).open(appender_s_path).unwrap();
    let is_done = AtomicBool::new(false);
    let repeat = |work: &dyn Fn()| {
        while !is_done.load(SeqCst) {
            work();
            std::thread::sleep(Duration::from_millis(1));
        }
    };
    let read = || {
        let mut found = [1; 4096];
        let count = reader.read_at(&mut found, 0).unwrap();
        let zero = found.iter().position(|byte| *byte == 0);
        assert!(count >= 8 && zero.is_none(), "{path:?} gave {count} bytes, with a zero at {zero:?}");
    };
    std::thread::scope(|threads| {
        threads.spawn(|| with_map(&file, 1, |fill| repeat(&|| fill(1))));
        for _ in 0..2 {
            threads.spawn(|| repeat(&|| _ = reader.metadata().unwrap()));
            threads.spawn(|| repeat(&read));
        }
        let appended = (1..250).try_for_each(|_| {
            std::thread::sleep(Duration::from_millis(4));
            appender.write_all(&[1; 8])
        });
        is_done.store(true, SeqCst);
        appended.unwrap();
    });
    assert_holds(&File::open(appender_s_path).unwrap(), &[1; 2000]);
}

#[test]
fn sendfile_reaches_the_size_that_was_shown_while_the_file_grows() {
    let cluster = Cluster::new("--nodes 3 --layout raid5");
    let (mut writer, copy) =
        (File::create(cluster.path("file")).unwrap(), File::create(cluster.beside("copy")).unwrap());
    writer.write_all(&[1]).unwrap();
    let reader = File::open(cluster.path("file")).unwrap();
    let writing = std::thread::spawn(move || (0..4000).for_each(|_| writer.write_all(&[1; 4096]).unwrap()));
    while !writing.is_finished() {
        let mut last = reader.metadata().unwrap().len() - 1;
        assert_eq!(rustix::fs::sendfile(&copy, &reader, Some(&mut last), 1), Ok(1));
    }
    writing.join().unwrap();
}

#[test]
fn the_names_that_a_mount_probes_by_open_nothing_for_others() {
    let cluster = Cluster::with_two_mounts();
    let (mut writer, reader) = writer_and_reader(&cluster);
    writer.write_all(b"private").unwrap();
    assert_holds(&reader, b"private");
    writer.set_len(2).unwrap();
    assert_holds(&reader, b"pr");
    for number in 0..64 {
        let refusal = File::open(cluster.beside(&format!("other/{number:0256}"))).unwrap_err();
        assert_eq!(Errno::from_io_error(&refusal), Some(Errno::NAMETOOLONG));
    }
}

/// What `sendfile` moves, which asks nothing before it goes by the kernel's size.
fn sent(cluster: &Cluster, file: &File) -> Vec<u8> {
    let copy = File::create(cluster.beside("copy")).unwrap();
    rustix::fs::sendfile(&copy, file, Some(&mut 0), 8 * MIB).unwrap();
    fs::read(cluster.beside("copy")).unwrap()
}

#[test]
fn sendfile_and_asynchronous_reads_follow_growth_and_never_show_zeros_after_a_truncation() {
    let cluster = Cluster::with_two_mounts();
    let (writer, reader) = writer_and_reader(&cluster);
    let direct =
        File::options().read(true).custom_flags(libc::O_DIRECT).open(cluster.beside("other/file")).unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    for round in 0..8 {
        let mut bytes = random_bytes(round, 3 * MIB);
        writer.write_all_at(&bytes, 0).unwrap();
        eventually("the end was found", || aio::read(&direct, &mut [0; 9], 3 * MIB as u64 - 1).unwrap() == 1);
        eventually("all was sent", || sent(&cluster, &reader) == bytes);
        // Without pages of its own, the kernel reads them all at once.
        bytes.truncate(random.usize(1..2 * MIB));
        writer.set_len(bytes.len() as u64).unwrap();
        let found = sent(&cluster, &reader);
        assert!(found == bytes, "sent {} bytes of {}", found.len(), bytes.len());
    }
}

#[test]
fn a_failed_asynchronous_write_does_not_cut_what_another_mount_has_appended() {
    let cluster = Cluster::with_two_mounts();
    let mut writer = File::create(cluster.path("file")).unwrap();
    let other =
        File::options().write(true).custom_flags(libc::O_DIRECT).open(cluster.beside("other/file")).unwrap();
    for round in 1..=5 {
        writer.write_all(&[7; 5000]).unwrap();
        // A machine may have `io_uring` switched off.
        let by_ring = (round % 2 == 0).then(|| aio::write_from_nowhere_by_ring(&other, MIB as u64)).flatten();
        let written = by_ring.unwrap_or_else(|| aio::write_from_nowhere(&other, MIB as u64));
        assert_eq!(written.unwrap_err().raw_os_error(), Some(libc::EFAULT));
        assert_eq!(fs::read(cluster.path("file")).unwrap(), vec![7; round * 5000]);
    }
    // The same request from a program is obeyed.
    let size = other.metadata().unwrap().len();
    writer.write_all(b"more").unwrap();
    other.set_len(size).unwrap();
    assert_eq!(writer.metadata().unwrap().len(), size);
}
