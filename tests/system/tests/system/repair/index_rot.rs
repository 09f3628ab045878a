//! Rot in the index of a store that is in use.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use stripefs_system_tests::{Cluster, MIB, random_bytes};

/// Flips a bit in the last byte of `prefix`, in every key that starts with it.
fn rot_keys(index: &Path, prefix: &[u8]) {
    let (stored, file) = (fs::read(index).unwrap(), File::options().write(true).open(index).unwrap());
    let starts = stored.windows(prefix.len()).enumerate().filter(|(_, bytes)| *bytes == prefix);
    let places: Vec<usize> = starts.map(|(start, _)| start + prefix.len() - 1).collect();
    assert!(!places.is_empty());
    for at in places {
        file.write_all_at(&[stored[at] ^ 0x40], at as u64).unwrap();
    }
}

/// The first start moves the journal into the index, and the second has no need to read it.
fn empty_the_caches(cluster: &Cluster) {
    (0..2).for_each(|_| cluster.restart());
}

#[test]
fn rotten_keys_in_a_running_node_are_read_around() {
    let (cluster, bytes) =
        (Cluster::without_bypass("--nodes 2 --layout raid1 --stripe-unit 4K"), random_bytes(1, 8 * MIB));
    fs::write(cluster.path("file"), &bytes).unwrap();
    let inode = fs::metadata(cluster.path("file")).unwrap().ino();
    empty_the_caches(&cluster);
    cluster.run("wait");
    rot_keys(&cluster.folder.join("nodes/1/index"), &[&b"b"[..], &inode.to_be_bytes()].concat());
    assert!(fs::read(cluster.path("file")).unwrap() == bytes);
    cluster.expect_problem("degraded", "of the index");
    cluster.shell(
        "stripefs node replace 1; stripefs node stop 0; stripefs unmount mnt; stripefs mount mnt --daemon",
    );
    assert!(fs::read(cluster.path("file")).unwrap() == bytes);
}

#[test]
fn a_rotten_name_in_the_running_metadata_is_an_error_and_not_a_missing_file() {
    let cluster = Cluster::new("--nodes 2 --layout raid1");
    cluster.shell("mkdir mnt/folder; cd mnt/folder; touch name-{1000..2000}");
    // A backup would read the whole index into the cache.
    cluster.shell("stripefs down; mkdir away; mv cluster/nodes/* away; stripefs up mnt --daemon");
    empty_the_caches(&cluster);
    let store = if cluster.folder.join("meta").exists() { "meta" } else { "mirror" };
    rot_keys(&cluster.folder.join(store).join("index"), b"name-1500");
    let error = fs::metadata(cluster.path("folder/name-1500")).unwrap_err();
    assert_eq!(error.raw_os_error(), Some(libc::EIO));
}
