//! Appends that the kernel cuts into pieces.

use std::fs::{self, File};
use std::io::{IoSlice, Write};

use rustix::io::{Errno, ReadWriteFlags, pwritev2};
use stripefs_system_tests::{Cluster, MIB, aio, random_bytes};

const RECORD_BYTES: usize = 3 * MIB + 1;

/// Each starts a byte into its buffer, so that it lies across pages.
fn record(number: u64) -> Vec<u8> {
    random_bytes(number, RECORD_BYTES + 1)
}

#[test]
fn large_appends_from_one_mount_are_whole_however_they_are_made() {
    let cluster = Cluster::with_two_mounts();
    File::create(cluster.path("log")).unwrap();
    let append = |number: u64| {
        let (record, mut options) = (record(number), File::options());
        let (mut file, bytes) =
            (options.write(true).append(number % 4 < 3).open(cluster.path("log")).unwrap(), &record[1..]);
        let written = match number % 4 {
            0 => aio::write(&file, bytes, 0),
            1 => file.write(bytes),
            2 => file.write_vectored(&Vec::from_iter(bytes.chunks(5000).map(IoSlice::new))),
            _ => pwritev2(&file, &[IoSlice::new(bytes)], 0, ReadWriteFlags::APPEND).map_err(Into::into),
        };
        assert_eq!(written.unwrap(), RECORD_BYTES);
    };
    std::thread::scope(|scope| {
        (0..4).for_each(|first| _ = scope.spawn(move || (first..24).step_by(4).for_each(append)))
    });
    let log = fs::read(cluster.beside("other/log")).unwrap();
    assert_eq!(log.len(), 24 * RECORD_BYTES);
    for number in 0..24 {
        let expected = record(number);
        assert!(log.chunks(RECORD_BYTES).any(|found| *found == expected[1..]), "record {number} is torn");
    }
}

#[test]
fn the_pieces_of_an_asynchronous_append_keep_their_order_when_another_mount_has_moved_the_end() {
    let cluster = Cluster::with_two_mounts();
    let open = |name| File::options().create(true).append(true).open(cluster.beside(name)).unwrap();
    let (files, mut expected) = ([open("mnt/log"), open("other/log")], Vec::new());
    for number in 0..24 {
        let (file, bytes) = (&files[number as usize % 2], random_bytes(number, 4 * MIB));
        if number % 8 == 4 {
            files[1].set_len(MIB as u64).unwrap();
            expected.truncate(MIB);
        }
        if number % 3 == 0 {
            file.metadata().unwrap();
        }
        assert_eq!(aio::write(file, &bytes, 0).unwrap(), bytes.len());
        expected.extend(bytes);
        assert!(number % 4 < 3 || fs::read(cluster.path("log")).unwrap() == expected, "append {number}");
    }
}

#[test]
fn a_call_s_own_flags_say_whether_it_appends() {
    let cluster = Cluster::with_two_mounts();
    let open =
        |name| File::options().create(true).truncate(false).write(true).open(cluster.beside(name)).unwrap();
    let (files, mut expected) = ([open("mnt/log"), open("other/log")], Vec::new());
    for number in 0..24 {
        let bytes = random_bytes(number, if number % 3 == 0 { RECORD_BYTES } else { 100 });
        let file = &files[number as usize / 2 % 2];
        let written = match number {
            0..12 => pwritev2(file, &[IoSlice::new(&bytes)], 0, ReadWriteFlags::APPEND).map_err(Into::into),
            _ => aio::append(file, &bytes),
        };
        assert_eq!(written.unwrap(), bytes.len());
        expected.extend(bytes);
    }
    let appender = File::options().append(true).open(cluster.path("log")).unwrap();
    let (offset, in_place) =
        (expected.len() + 1000, ReadWriteFlags::from_bits_retain(libc::RWF_NOAPPEND as u32));
    // Linux has had this one since 6.9.
    if pwritev2(&appender, &[IoSlice::new(&[7])], offset as u64, in_place) != Err(Errno::OPNOTSUPP) {
        expected.resize(offset, 0);
        expected.push(7);
    }
    assert!(fs::read(cluster.beside("other/log")).unwrap() == expected);
}
