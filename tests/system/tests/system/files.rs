//! What a single file can do.

use std::ffi::OsStr;
use std::fs::{self, File, OpenOptions};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};

use rustix::fs::{AtFlags, CWD, FallocateFlags, SeekFrom, XattrFlags};
use rustix::io::Errno;
use stripefs_system_tests::{Cluster, MIB, eventually, random_bytes};

fn contents(file: &File) -> Vec<u8> {
    fs::read(format!("/proc/self/fd/{}", file.as_raw_fd())).unwrap()
}

#[test]
fn holes_store_nothing_and_can_be_found() {
    let (cluster, far) = (Cluster::without_bypass(""), 1 << 40);
    let file = File::create_new(cluster.path("sparse")).unwrap();
    file.write_all_at(&random_bytes(1, 3 * MIB), 0).unwrap();
    file.write_all_at(b"end", far).unwrap();
    rustix::fs::fallocate(
        &file,
        FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE,
        4096,
        3 * MIB as u64,
    )
    .unwrap();
    drop(file);
    cluster.restart();

    let file = File::open(cluster.path("sparse")).unwrap();
    let seek = |to| rustix::fs::seek(&file, to);
    assert_eq!(
        [SeekFrom::Hole(0), SeekFrom::Data(4096), SeekFrom::Hole(far)].map(seek),
        [Ok(4096), Ok(far), Ok(far + 3)]
    );
    assert_eq!(seek(SeekFrom::Data(far + 3)), Err(Errno::NXIO));
    assert_eq!(file.metadata().unwrap().blocks(), 16);
    // Two blocks, each with its two checks.
    eventually("only the data took space", || cluster.total("used_bytes") == 6 * 4096);
}

#[test]
fn a_file_without_a_name_lives_until_it_is_closed() {
    let (cluster, bytes) = (Cluster::new(""), random_bytes(1, 2 * MIB));
    let mut unlinked = File::create_new(cluster.path("unlinked")).unwrap();
    fs::remove_file(cluster.path("unlinked")).unwrap();
    let mut unnamed =
        OpenOptions::new().read(true).write(true).custom_flags(libc::O_TMPFILE).open(&cluster.mount).unwrap();
    for file in [&mut unlinked, &mut unnamed] {
        file.write_all(&bytes).unwrap();
        file.sync_all().unwrap();
        rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
        assert_eq!(file.metadata().unwrap().nlink(), 0);
    }
    cluster.assert_sound();
    assert!(contents(&unlinked) == bytes);
    rustix::fs::linkat(
        CWD,
        format!("/proc/self/fd/{}", unnamed.as_raw_fd()),
        CWD,
        cluster.path("named"),
        AtFlags::SYMLINK_FOLLOW,
    )
    .unwrap();
    drop((unlinked, unnamed));
    eventually("the unlinked file was freed", || cluster.total("used_bytes") == 3 * MIB as u64);
    cluster.restart();
    assert!(fs::read(cluster.path("named")).unwrap() == bytes);
}

#[test]
fn names_and_attributes_are_any_bytes() {
    let cluster = Cluster::new("");
    let name: Vec<u8> = (1..=255).map(|byte| if byte == b'/' { b'x' } else { byte }).collect();
    let (path, value) = (cluster.mount.join(OsStr::from_bytes(&name)), random_bytes(1, 65_536));
    fs::write(&path, "").unwrap();
    assert_eq!(
        fs::write(cluster.path(&"x".repeat(256)), "").unwrap_err().raw_os_error(),
        Some(libc::ENAMETOOLONG)
    );
    let set = |name: &str, flags| rustix::fs::setxattr(&path, name, &value, flags);
    assert_eq!(
        [XattrFlags::REPLACE, XattrFlags::CREATE, XattrFlags::CREATE].map(|flags| set("user.a", flags)),
        [Err(Errno::NODATA), Ok(()), Err(Errno::EXIST)]
    );
    set("user.b", XattrFlags::empty()).unwrap();
    rustix::fs::removexattr(&path, "user.b").unwrap();
    cluster.restart();

    assert_eq!(fs::read_dir(&cluster.mount).unwrap().next().unwrap().unwrap().file_name().as_bytes(), name);
    let mut found = vec![0; 65_536];
    assert_eq!(rustix::fs::getxattr(&path, "user.a", &mut found[..10]), Err(Errno::RANGE));
    assert_eq!(rustix::fs::getxattr(&path, "user.a", &mut found[..]), Ok(65_536));
    assert!(found == value);
    let length = rustix::fs::listxattr(&path, &mut found[..]).unwrap();
    assert_eq!(&found[..length], b"user.a\0");
}

#[test]
fn direct_io_goes_to_the_nodes_every_time() {
    // With masking, a node that is 10 ms late has the read sent to another as well.
    let cluster = Cluster::new("--masking off");
    let file = OpenOptions::new()
        .read(true)
        .write(true)
        .create_new(true)
        .custom_flags(libc::O_DIRECT)
        .open(cluster.path("direct"))
        .unwrap();
    file.write_all_at(&[7; 4096], 0).unwrap();
    assert_eq!(cluster.total("used_bytes"), 3 * 4096);
    let reads = || {
        cluster.status()["nodes"]
            .as_array()
            .unwrap()
            .iter()
            .flat_map(|node| node["cache"].as_object().unwrap().values())
            .map(|count| count.as_u64().unwrap())
            .sum::<u64>()
    };
    let before = reads();
    (0..10).for_each(|_| file.read_exact_at(&mut [0; 4096], 0).unwrap());
    assert_eq!(reads() - before, 10);
}

#[test]
fn an_unprivileged_change_of_contents_drops_set_user_id() {
    let cluster = Cluster::new("");
    let modes = cluster.shell(
        r#"for change in 'echo x >> f' 'dd if=/dev/zero of=f count=1 oflag=direct conv=notrunc' 'truncate -s 1 f' 'fallocate -p -l 1 f'; do
               echo data > mnt/f; chmod 6777 mnt/f; echo more >> mnt/f; stat -c %a mnt/f
               (cd mnt; setpriv --reuid 65534 --regid 65534 --clear-groups sh -c "$change")
               stat --cached=never -c %a mnt/f
           done"#,
    );
    assert_eq!(modes, "6777\n777\n".repeat(4));
}

#[test]
fn a_read_beside_an_append_never_shows_zeros() {
    let cluster = Cluster::new("");
    let mut log = OpenOptions::new().append(true).create_new(true).open(cluster.path("log")).unwrap();
    let reader =
        OpenOptions::new().read(true).custom_flags(libc::O_DIRECT).open(cluster.path("log")).unwrap();
    std::thread::scope(|scope| {
        let appender = scope.spawn(move || (0..20_000).for_each(|_| log.write_all(&[1; 10]).unwrap()));
        let mut bytes = vec![0; 200_000];
        while !appender.is_finished() {
            let length = reader.read_at(&mut bytes, 0).unwrap();
            assert!(!bytes[..length].contains(&0));
        }
    });
}

#[test]
fn a_file_that_is_saved_by_renaming_can_always_be_opened() {
    let cluster = Cluster::new("");
    fs::write(cluster.path("file"), "saved").unwrap();
    std::thread::scope(|scope| {
        let save = || {
            fs::write(cluster.path("draft"), "saved")
                .and_then(|()| fs::rename(cluster.path("draft"), cluster.path("file")))
        };
        let saver = scope.spawn(move || (0..200).for_each(|_| save().unwrap()));
        while !saver.is_finished() {
            assert_eq!(fs::read(cluster.path("file")).unwrap(), b"saved");
        }
    });
}

#[test]
fn deleted_and_truncated_data_goes_back_to_the_host() {
    let cluster = Cluster::without_bypass("");
    let host_kib = || {
        cluster.shell("du -skc cluster/nodes/*/blocks-0 | tail -1 | cut -f1").trim().parse::<u64>().unwrap()
    };
    cluster.shell("head -c 32M /dev/urandom | tee mnt/one > mnt/two; sync mnt/one mnt/two");
    assert!(host_kib() >= 96 << 10);
    cluster.shell("rm mnt/one; truncate -s 1 mnt/two");
    eventually("the nodes freed the space", || cluster.total("used_bytes") == 3 * 4096);
    eventually("the host had it back", || host_kib() < 4 << 10);
}

#[test]
fn files_that_the_mount_has_dropped_to_save_memory_are_still_right() {
    let cluster = Cluster::with_two_mounts();
    cluster.shell("mkdir mnt/inner; echo old > mnt/inner/file; cat mnt/inner/file; sync mnt");
    let held =
        rustix::fs::open(cluster.path("inner/file"), rustix::fs::OFlags::PATH, rustix::fs::Mode::empty())
            .unwrap();
    cluster.shell("mkdir mnt/many; cd mnt/many; seq 70000 | xargs touch; sync ..; sleep 2; echo new > ../../other/inner/file");
    let through_the_old_inode = format!("/proc/self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(&held));
    assert_eq!(std::fs::read_to_string(through_the_old_inode).unwrap(), "new\n");
    assert_eq!(
        cluster.shell("chmod 600 mnt/many/1; rm mnt/many/2; stat -c %a other/many/1; ls other/many | wc -l"),
        "600\n69999\n"
    );
}
