//! `fcntl` and `flock` locks between mounts.

use std::fs::{File, OpenOptions};
use std::io;
use std::os::fd::AsRawFd;

use rustix::process::Signal;
use stripefs_system_tests::{Cluster, eventually, signal};

/// Returns the kind, start and length that the call leaves in its argument.
fn fcntl(file: &File, command: i32, kind: i32, start: i64, length: i64) -> io::Result<(i32, i64, i64)> {
    let mut lock = libc::flock { l_type: kind as i16, l_whence: 0, l_start: start, l_len: length, l_pid: 0 };
    // SAFETY: the descriptor is open, and each command used here takes one `flock`.
    if unsafe { libc::fcntl(file.as_raw_fd(), command, &mut lock) } != 0 {
        return Err(io::Error::last_os_error());
    }
    Ok((lock.l_type.into(), lock.l_start, lock.l_len))
}

#[test]
fn range_locks_conflict_across_mounts_outlast_the_service_and_go_at_close() {
    use libc::{F_GETLK, F_RDLCK, F_SETLK, F_SETLKW, F_UNLCK, F_WRLCK};
    let cluster = Cluster::with_two_mounts();
    cluster.shell("touch mnt/file");
    let open = |path| OpenOptions::new().read(true).write(true).open(cluster.beside(path)).unwrap();
    let (one, other) = (open("mnt/file"), open("other/file"));
    fcntl(&one, F_SETLK, F_WRLCK, 0, 100).unwrap();
    fcntl(&one, F_SETLK, F_UNLCK, 0, 10).unwrap();
    fcntl(&other, F_SETLK, F_WRLCK, 0, 10).unwrap();

    signal(&cluster.status()["meta"]["pid"], Signal::KILL);
    cluster.up("");
    assert_eq!(fcntl(&other, F_GETLK, F_RDLCK, 50, 1).unwrap(), (F_WRLCK, 10, 90));
    assert_eq!(fcntl(&other, F_SETLK, F_RDLCK, 50, 1).unwrap_err().raw_os_error(), Some(libc::EAGAIN));
    std::thread::scope(|scope| {
        scope.spawn(|| fcntl(&other, F_SETLKW, F_WRLCK, 0, 0).unwrap());
        drop(one);
    });
}

#[test]
fn a_waiter_can_be_killed_and_a_lock_goes_with_its_holder_or_its_mount() {
    let cluster = Cluster::with_two_mounts();
    let hold = || {
        let holder =
            cluster.script("exec 3> mnt/lock; flock 3; echo $$ > new; mv new holder; exec sleep 500").spawn();
        eventually("the lock was taken", || cluster.beside("holder").exists());
        assert_eq!(cluster.shell("flock -n other/lock true || echo refused"), "refused\n");
        holder.unwrap()
    };
    let mut holder = hold();
    let ends = cluster.shell("for signal in TERM KILL; do timeout --foreground -s $signal 0.5 flock other/lock true || echo $?; done");
    assert_eq!(ends, "124\n137\n");
    cluster.shell("kill -9 $(cat holder); rm holder; flock other/lock true");
    holder.wait().unwrap();

    let mut holder = hold();
    signal(&cluster.mount_pid("mnt"), Signal::KILL);
    cluster.shell("flock other/lock true; kill -9 $(cat holder)");
    holder.wait().unwrap();
}
