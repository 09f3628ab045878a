//! Folders that are moved or removed while a kernel remembers them.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::PathBuf;
use std::time::SystemTime;

use rustix::fs::{
    CWD, Mode, RenameFlags, XattrFlags, fgetxattr, fremovexattr, fsetxattr, mkdirat, renameat_with,
};
use rustix::io::Errno;
use stripefs_system_tests::Cluster;

#[test]
fn a_folder_that_one_mount_has_moved_can_be_moved_on_by_another_at_once() {
    let cluster = Cluster::with_two_mounts();
    cluster.shell("mkdir -p mnt/{new/job/{in/part,out},running,done}; ls -R other");
    let rename = |mount: &str, from: &str, to: &str| {
        fs::rename(cluster.beside(mount).join(from), cluster.beside(mount).join(to))
    };
    let (held, number) = (
        File::open(cluster.beside("other/new/job")).unwrap(),
        fs::metadata(cluster.path("new/job")).unwrap().ino(),
    );
    for _ in 0..3 {
        rename("mnt", "new/job", "running/job").unwrap();
        rename("other", "running/job/in/part", "running/job/out/part").unwrap();
        rename("other", "running/job", "done/job").unwrap();
        rename("mnt", "done/job/out/part", "done/job/in/part").unwrap();
        rename("mnt", "done/job", "running/job").unwrap();
        rename("other", "running/job", "new/job").unwrap();
    }
    mkdirat(&held, "last", Mode::RWXU).unwrap();
    for mount in ["mnt", "other"] {
        assert_eq!(fs::metadata(cluster.beside(mount).join("new/job")).unwrap().ino(), number);
        let tree = cluster.shell(&format!("cd {mount}; find . -mindepth 2 | sort | xargs"));
        assert_eq!(tree, "./new/job ./new/job/in ./new/job/in/part ./new/job/last ./new/job/out\n");
    }
}

#[test]
fn folders_can_be_moved_and_exchanged_at_random_by_two_mounts() {
    let cluster = Cluster::with_two_mounts();
    cluster.shell("mkdir mnt/{0..6}");
    let (mut random, mut paths) =
        (fastrand::Rng::with_seed(1), Vec::from_iter((0..7).map(|name| PathBuf::from(name.to_string()))));
    for step in 0..600 {
        let (from, other) = (paths[random.usize(..7)].clone(), paths[random.usize(..7)].clone());
        let exchanges = random.u8(..4) == 0;
        let name = format!("step-{step}");
        let to = if exchanges {
            other
        } else if random.u8(..5) == 0 {
            name.into()
        } else {
            other.join(name)
        };
        if to.starts_with(&from) || from.starts_with(&to) {
            continue;
        }
        let mount = cluster.beside(if random.bool() { "mnt" } else { "other" });
        let flags = if exchanges { RenameFlags::EXCHANGE } else { RenameFlags::empty() };
        assert_eq!(renameat_with(CWD, mount.join(&from), CWD, mount.join(&to), flags), Ok(()), "step {step}");
        for path in &mut paths {
            let moves = [(&from, &to), (&to, &from)];
            let moved = moves.iter().find_map(|(old, new)| Some(new.join(path.strip_prefix(old).ok()?)));
            *path = moved.map_or(path.clone(), |moved| moved.components().collect());
        }
    }
    assert!(paths.iter().all(|path| cluster.path("").join(path).is_dir()));
}

#[test]
fn a_removed_folder_that_is_open_behaves_as_on_a_local_disk_and_harms_no_other_file() {
    let cluster = Cluster::with_two_mounts();
    for remover in ["mnt", "other"] {
        cluster.shell("mkdir mnt/gone; sleep 0.3; mkdir -p mnt/kept; sleep 2");
        let (folder, path) =
            (File::open(cluster.path("gone")).unwrap(), cluster.beside(remover).join("gone"));
        ["a", "b", "c"].iter().for_each(|name| fs::create_dir(path.join(name)).unwrap());
        fs::remove_dir_all(path).unwrap();
        (0..20).for_each(|number| {
            fs::write(cluster.path(&format!("kept/{remover}-{number}")), "precious").unwrap()
        });

        folder.set_modified(SystemTime::UNIX_EPOCH).unwrap();
        folder.set_permissions(Permissions::from_mode(0o750)).unwrap();
        fsetxattr(&folder, "user.note", b"late", XattrFlags::CREATE).unwrap();
        folder.sync_all().unwrap();
        let found = folder.metadata().unwrap();
        assert_eq!((found.nlink(), found.mtime(), found.mode() & 0o777), (0, 0, 0o750));
        assert_eq!(fgetxattr(&folder, "user.note", &mut [0; 9][..]), Ok(4));
        fremovexattr(&folder, "user.note").unwrap();
        assert_eq!(mkdirat(&folder, "inner", Mode::RWXU), Err(Errno::NOENT));
        assert_eq!(cluster.shell(&format!("sync mnt; cat other/kept/{remover}-*")), "precious".repeat(20));
    }
}
